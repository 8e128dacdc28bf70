import os
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import cellsift
from cellsift.core.settings import ReadOptions
from cellsift.io import cache, file_groups, hashing
from cellsift.io.discovery import file_input
from cellsift.lot.reduction import reduce_records

from helpers import pulse_steps, resistor, save


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """The names of the files that are really read."""
    monkeypatch.setattr(cache, "cache_file", lambda: tmp_path / "cache" / "cache.db")
    names, reduce = [], file_groups.reduce_to_parts
    monkeypatch.setattr(
        file_groups, "reduce_to_parts", lambda entries, *rest: names.append(entries[0].name) or reduce(entries, *rest)
    )
    for i in range(3):
        save(resistor(pulse_steps(), ohm=0.05 + i / 100, cell_id=f"c{i}"), tmp_path / "lot")
    return names


def test_only_what_has_changed_is_read_again(tmp_path, reads, monkeypatch):
    folder = tmp_path / "lot"
    first = cellsift.features(folder).table
    assert cellsift.features(folder).table.equals(first)
    save(resistor(pulse_steps(), ohm=0.1, cell_id="c1"), folder)
    (folder / "c2.csv").rename(folder / "d.csv")
    assert cellsift.features(folder).table.select("cell_id", "resistance_mohm").rows() == [
        ("c0", 50),
        ("c1", 100),
        ("d", 70),
    ]
    assert reads[3:] == ["c1.csv", "d.csv"]
    cellsift.features(folder, id_pattern="(.)$")
    monkeypatch.setattr(cache, "code_version", lambda: "later")
    cellsift.features(folder)
    assert len(reads) == 11


def test_an_interrupted_run_resumes(tmp_path, reads, monkeypatch):
    monkeypatch.setattr(file_groups, "_GROUP_BYTES", 1)

    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cellsift.features(tmp_path / "lot", progress=interrupt)
    cellsift.features(tmp_path / "lot")
    assert reads == ["c0.csv", "c1.csv", "c2.csv"]


def test_a_damaged_cache_costs_only_time(tmp_path, reads):
    first = cellsift.features(tmp_path / "lot").table
    cache.cache_file().write_bytes(b"rubbish" * 1000)
    assert all(cellsift.features(tmp_path / "lot").table.equals(first) for _ in range(2))
    assert len(reads) == 6


def test_a_file_is_hashed_again_only_after_a_change_even_one_that_hides_its_time(tmp_path, reads, monkeypatch):
    hashed, really = [], hashing._hashed
    monkeypatch.setattr(hashing, "_hashed", lambda path: hashed.append(path.name) or really(path))
    cellsift.features(tmp_path / "lot")
    cellsift.features(tmp_path / "lot")
    assert len(hashed) == 6  # written a moment ago, so their times prove nothing yet
    monkeypatch.setattr(hashing, "_SETTLED_S", -1)
    cellsift.features(tmp_path / "lot")
    path, hashed[:] = tmp_path / "lot" / "c0.csv", []
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns and os.name == "posix":
        path.touch()
    path.write_bytes(path.read_bytes().replace(b",3.", b",4."))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert cellsift.features(tmp_path / "lot").table["u1_v"].to_list() == [4.6, 3.6, 3.6]
    assert hashed == ["c0.csv"] or os.name == "nt"


def test_a_file_that_grows_while_it_is_read_is_not_kept(tmp_path, reads, monkeypatch):
    path, reduce = tmp_path / "lot" / "c0.csv", file_groups.reduce_to_parts
    hashed = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(hashing, "_BATCH_BYTES", 1)  # as large files are: read again after hashing
        grown = resistor(pulse_steps(), ohm=0.125, cell_id="c0")
        patch.setattr(file_groups, "reduce_to_parts", lambda *given: save(grown, path.parent) and reduce(*given))
        cellsift.features(path)
    path.write_bytes(hashed)
    assert cellsift.features(path).table["resistance_mohm"].to_list() == [50]


def test_files_that_were_stored_together_are_found_apart(tmp_path, reads):
    cellsift.features(tmp_path / "lot")
    save(resistor(pulse_steps(), ohm=0.1, cell_id="c1"), tmp_path / "lot")
    for names, expected in ((["c2"], [70]), (["c0", "c2"], [50, 70]), (["c0", "c1", "c2"], [50, 100, 70])):
        table = cellsift.features([tmp_path / "lot" / f"{name}.csv" for name in names]).table
        assert table["resistance_mohm"].to_list() == expected
    assert reads[3:] == ["c1.csv"]


def test_another_reducer_does_not_get_the_first_ones_results(tmp_path):
    def reducer(records, options):
        return {"": [{"cell_id": np.array(["other"], object)}]}, []

    files = [file_input(save(resistor(pulse_steps()), tmp_path))]
    for chosen, expected in ((reduce_records, "cell"), (reducer, "other")):
        ((_, reduction),) = file_groups.reduce_files(files, chosen, ReadOptions(), tmp_path / "cache.db")
        assert {rows.table["cell_id"][0] for rows in reduction.tables.values()} == {expected}


@pytest.mark.parametrize("damage", ["value = zeroblob(length(value))", "value = 7", "mode = 4, value = x'80'"])
def test_a_damaged_entry_is_neither_used_nor_unpickled(tmp_path, reads, damage):
    first = cellsift.features(tmp_path / "lot").table
    with closing(sqlite3.connect(cache.cache_file())) as database, database:
        database.execute(f"UPDATE Cache SET {damage} WHERE typeof(value) = 'blob'")
    assert cellsift.features(tmp_path / "lot").table.equals(first)
    assert len(reads) == 6


def test_a_cache_folder_that_cannot_be_made_costs_only_time(tmp_path, reads):
    (tmp_path / "cache").write_text("a file")
    assert cellsift.features(tmp_path / "lot").table.height == 3
