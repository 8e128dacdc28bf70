"""A kill, a full disk or a second program leaves each change whole or undone. Backups restore."""

import errno
import functools
import itertools
import os
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from types import SimpleNamespace

import mishaps
import polars as pl
import pytest
from mishaps import CHANGES, KILLED, before_each_step, content, make

import cellsift
from cellsift.stock.schema import open_store

from helpers import ROOT


def measured(prefix, cells):
    ids, capacities_ah = [f"{prefix}{i}" for i in range(cells)], [1.8 + i / 2000 for i in range(cells)]
    return cellsift.screen(pl.DataFrame({"cell_id": ids, "capacity_ah": capacities_ah}), nominal=2, chemistry="nmc")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """For a change: the `folder` to start from, and the database's content `before` and `after`."""
    new, first, second = map(tmp_path_factory.mktemp, ("new", "first", "second"))
    stock = cellsift.Workspace(new / "stock")
    stock.add(measured("a", 24), "first")
    (new / "placed.txt").write_text(stock.plan("2s2p", packs=1).assignments["cell_id"][0])
    stock.add(measured("a", 25), "first")
    (new / "found.csv").write_text("cell_id,note\n" + "".join(f"a{i},{'leaking ' * 30}\n" for i in range(24)))
    measured("b", 24).write(new / "second")
    for name in ("report.html", "cells.xlsx"):
        (new / "second" / name).unlink()
    unread = shutil.ignore_patterns("*.cellsift", "view", "files", "[2-5]")
    shutil.copytree(ROOT / "tests" / "frozen" / "workspace-1", first / "stock", ignore=unread)
    (second / "stock").mkdir()
    shutil.copy(ROOT / "tests" / "frozen" / "workspace-2.sqlite", second / "stock" / "workspace.sqlite")

    @functools.cache
    def of(change):
        folder = {"migrate 1": first, "migrate 2": second}.get(change, new)
        make(change, done := shutil.copytree(folder, tmp_path_factory.mktemp("after") / "done"))
        before, after = content(folder), content(done)
        assert before != after
        return SimpleNamespace(folder=folder, before=before, after=after)

    return of


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".cellsift-lock")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def assert_whole_or_undone(change, folder, case, *, again=True):
    """Gives whether the change was made. The user then runs it again, unless that would make a second one."""
    made = (found := content(folder)) == case(change).after
    assert made or found == case(change).before
    assert made or not [*folder.glob("sheet/[!.]*"), *folder.glob("stock/lots/2/results/[!.]*")]
    if again and (not made or change.startswith(("add", "migrate"))):
        make(change, folder)
        assert content(folder)["history"].total() == case(change).after["history"].total()
    if again and change == "add":
        (results,) = folder.glob("stock/lots/[!1]/results/summary.json")
        assert results.with_name("cells.csv").read_bytes() == (folder / "second" / "cells.csv").read_bytes()
    return made


def child(folder, change, mishap, number=0):
    command = [sys.executable, "-B", mishaps.__file__, folder, change, mishap, str(number)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("change", CHANGES)
def test_a_kill_among_the_statements_or_before_any_file_operation(case, change, tmp_path):
    """A kill leaves the files as they are at that moment, so one run shows all. Two kills are made in earnest."""
    folder, states, steps = shutil.copytree(case(change).folder, tmp_path / "run"), {}, itertools.count(1)

    statements = itertools.count()

    def look():
        step, seen = next(steps), files_in(folder)
        if not states or seen != next(reversed(states.values())):
            states[step] = seen

    def glance():  # a statement is reported for each of its rows and triggers
        look() if next(statements) % 50 == 0 else next(steps)

    with pytest.MonkeyPatch.context() as patch:
        before_each_step(patch, glance, look)
        make(change, folder)
    look()
    outcomes = {}
    for step, files in states.items():
        for name, data in files.items():
            (path := tmp_path / str(step) / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        again = len(outcomes) % (4 if change == "add" else 20) == 1
        outcomes[step] = assert_whole_or_undone(change, tmp_path / str(step), case, again=again)
        shutil.rmtree(tmp_path / str(step))
    assert list(outcomes.values()) == sorted(outcomes.values()) and set(outcomes.values()) == {False, True}
    if change not in ("add", "migrate 2"):  # these show that a real kill leaves what is seen here
        return
    folder = shutil.copytree(case(change).folder, tmp_path / "killed")
    with child(folder, change, "kill", max(step for step, made in outcomes.items() if not made)) as process:
        assert process.wait() == KILLED
    assert_whole_or_undone(change, folder, case)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on the size of files")
def test_a_kill_in_the_middle_of_a_commit(case, tmp_path):
    folder = shutil.copytree(case("record").folder, tmp_path / "run")
    database = folder / "stock" / "workspace.sqlite"
    before = database.read_bytes()
    with child(folder, "record", "limit", len(before) + 100) as process:
        assert process.wait() < 0
    assert database.read_bytes()[: len(before)] != before
    cellsift.Workspace(folder / "stock")
    assert database.read_bytes() == before


@pytest.mark.parametrize("change", ["add", "record", "migrate 1", "migrate 2"])
def test_a_database_that_cannot_grow(case, change, tmp_path):
    folder = shutil.copytree(case(change).folder, tmp_path / "run")
    pages = (folder / "stock" / "workspace.sqlite").stat().st_size // 4096
    with pytest.MonkeyPatch.context() as patch, pytest.raises(cellsift.OutputError, match="room on the disk"):
        before_each_step(patch, lambda: None, lambda: None, pages)
        make(change, folder)
    assert not assert_whole_or_undone(change, folder, case)


@pytest.mark.parametrize("change", ["add", "plan", "migrate 2"])
def test_a_disk_that_fills_up_among_the_file_operations(case, change, tmp_path):
    for room in itertools.count(0, 2):
        folder, steps, said = shutil.copytree(case(change).folder, tmp_path / str(room)), itertools.count(), None

        def use_room(steps=steps, room=room):
            if next(steps) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")

        with pytest.MonkeyPatch.context() as patch:
            before_each_step(patch, lambda: None, use_room)
            try:
                make(change, folder)
            except cellsift.CellsiftError as error:
                said = str(error)
        made = assert_whole_or_undone(change, folder, case, again=change == "add" and bool(said))
        assert made == (said is None or "the stock has" in said)
        assert made or "No space left" in said
        if said is None:
            break


@pytest.mark.parametrize("change", ["plan", "migrate 2"])
def test_two_programs_at_once(case, change, tmp_path):
    """Both have read the stock, and chosen the same cells or seen the old format, before either writes."""
    folder = shutil.copytree(case(change).folder, tmp_path / "run")
    with child(folder, change, "together") as first, child(folder, change, "together") as second:
        assert [process.stdout.readline() for process in (first, second)] == ["ready\n"] * 2
        for process in (first, second):
            print(file=process.stdin, flush=True)
        assert (first.wait(), second.wait()) == (0, 0)
    if change == "migrate 2":
        assert content(folder) == case(change).after
    else:
        reserved = cellsift.Workspace(folder / "stock").list(status="reserved").table
        assert sorted(reserved["pack_serial"].value_counts()["count"]) == [2, 2, 2, 2, 4]


@pytest.fixture
def folder(case, tmp_path):
    return shutil.copytree(case("plan").folder, tmp_path / "run")


@pytest.mark.parametrize("name", ["stock.zip", "stock.sqlite"])
def test_a_backup_beside_a_writer_is_restored_as_the_manual_says(case, folder, name):
    stock, home = cellsift.Workspace(folder / "stock"), folder / "stock"
    with open_store(home).writing() as database:
        database.execute("UPDATE packs SET status = 'cancelled'")
        backup = stock.backup(folder / name)
        database.rollback()
    assert stock.plan("2s2p", packs=1).assignments["pack_serial"][0] == "PACK-00002"
    stock.add(folder / "second", "second")
    shutil.unpack_archive(backup, home) if zipfile.is_zipfile(backup) else shutil.copy(
        backup, home / "workspace.sqlite"
    )
    assert content(folder) == case("plan").before
    assert stock.plan("2s2p", packs=1).assignments["pack_serial"][0] == "PACK-00003"
    assert stock.add(folder / "second", "second").entries == 24


@pytest.mark.parametrize("text", [b"41", b"\xef\xbb\xbf41\r\n", "41".encode("utf-16"), b"PACK-00041"])
def test_the_last_number_may_be_typed(folder, text):
    (folder / "stock" / "last-pack-number.txt").write_bytes(text)
    assert make("plan", folder).assignments["pack_serial"][0] == "PACK-00042"


def test_an_unreadable_last_number_is_not_passed_over(folder):
    (folder / "stock" / "last-pack-number.txt").write_bytes(b"\0\0\0")
    with pytest.raises(cellsift.InputError, match="number of your last pack"):
        make("plan", folder)


def changed(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as database:
            database.execute(statement)

    return change


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (changed("PRAGMA user_version = 4"), "Upgrade cellsift"),
        (changed("PRAGMA user_version = 0"), "from a backup"),
        (changed("PRAGMA user_version = -1"), "from a backup"),
        (changed("DROP TABLE history"), "from a backup"),
        (lambda path: path.write_bytes(b"no database" * 100), "from a backup"),
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "from a backup"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'{"status"', b"{'status'")), "from a backup"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'{"status"', b'{"st\xfftus"')), "from a backup"),
    ],
)
def test_a_later_or_damaged_database_is_refused_and_left_alone(folder, run, spoil, said):
    spoil(folder / "stock" / "workspace.sqlite")
    before = files_in(folder)
    result = run("stock", "set", "PACK-1", "--status", "built", "--workspace", folder / "stock")
    assert result.status and said in " ".join(result.err.split()) and "Traceback" not in result.err
    assert files_in(folder) == before


def test_a_damaged_database_does_not_replace_the_last_backup(folder):
    stock, database = cellsift.Workspace(folder / "stock"), folder / "stock" / "workspace.sqlite"
    good = stock.backup(folder / "stock.zip").read_bytes()
    database.write_bytes(database.read_bytes()[:-4096] + bytes(4096))
    with pytest.raises(cellsift.InputError, match="damaged"):
        stock.backup(folder / "stock.zip")
    assert (folder / "stock.zip").read_bytes() == good


@pytest.mark.parametrize("name", ["stock.zip", "stock.sqlite"])
def test_a_backup_replaces_only_one_whose_entries_it_has(folder, name):
    stock, file, other = cellsift.Workspace(folder / "stock"), folder / name, cellsift.Workspace(folder / "other")
    behind = cellsift.Workspace(shutil.copytree(folder / "stock", folder / "behind"))
    other.add(measured("a", 24), "first")
    stock.backup(file)
    make("record", folder)
    good = stock.backup(file).read_bytes()
    for wrong in (other, behind, cellsift.Workspace(folder / "empty")):
        with pytest.raises(cellsift.OutputError, match="another stock"):
            wrong.backup(file)
    assert file.read_bytes() == good
    assert other.backup(file, force=True).read_bytes() != good


@pytest.mark.parametrize("name", ["stock.zip", "stock.sqlite"])
def test_the_printed_advice_restores_a_backup_after_a_crash(case, folder, run, name):
    home, new = folder / "stock", folder / "restored" / "stock"
    advice = " ".join(run("stock", "backup", folder / name, "--workspace", home).out.split())
    make("plan", folder)
    with closing(sqlite3.connect(home / "workspace.sqlite")) as database:  # as a crash in this change leaves it
        database.execute("PRAGMA cache_size = 1")
        database.execute("UPDATE cells SET reason = zeroblob(9000)")
        crashed = shutil.copytree(home, folder / "crashed")
    assert (crashed / "workspace.sqlite-journal").read_bytes()[:8].strip(b"\0")
    assert "into a new, empty folder" in advice and "Copy last-pack-number.txt there" in advice
    new.mkdir(parents=True)
    if "unpack it" in advice:
        shutil.unpack_archive(folder / name, new)
    else:
        shutil.copy(folder / name, new / "workspace.sqlite")
    shutil.copy(crashed / "last-pack-number.txt", new)
    assert content(new.parent) == case("plan").before
    assert cellsift.Workspace(new).plan("2s2p", packs=1).assignments["pack_serial"][0] == "PACK-00004"
