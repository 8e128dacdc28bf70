import datetime
import os
import sqlite3
from contextlib import closing

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.settings import ReadOptions
from cellsift.io import cache, loading, source
from cellsift.io.discovery import file_input
from cellsift.lot.reduction import reduce_records
from cellsift.parallel.runner import DaskRunner, LocalRunner, silent

from helpers import pulse_steps, resistor, save


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """The names of the files that are really read."""
    monkeypatch.setattr(cache, "cache_file", lambda: tmp_path / "cache" / "cache.db")
    names, reduce = [], loading.reduce_inputs
    monkeypatch.setattr(
        loading, "reduce_inputs", lambda entries, *rest: names.append(entries[0].name) or reduce(entries, *rest)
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


def test_an_interrupted_run_resumes(tmp_path, reads):
    def interrupt(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cellsift.features(tmp_path / "lot", progress=interrupt)
    cellsift.features(tmp_path / "lot")
    assert reads == ["c0.csv", "c1.csv", "c2.csv"]


def test_a_machine_of_a_cluster_fills_its_own_cache(tmp_path, reads, monkeypatch):
    monkeypatch.setattr(DaskRunner, "map", lambda _, work, items, stage: [work(item) for item in items][:0])
    files = [file_input(tmp_path / "lot" / "c0.csv")]
    for runner in (DaskRunner("", silent), LocalRunner(1)):  # no result of the first reaches this machine
        loading.reduce_files(files, reduce_records, ReadOptions(), runner)
    assert reads == ["c0.csv"]


def test_a_damaged_cache_costs_only_time(tmp_path, reads):
    first = cellsift.features(tmp_path / "lot").table
    cache.cache_file().write_bytes(b"rubbish" * 1000)
    assert all(cellsift.features(tmp_path / "lot").table.equals(first) for _ in range(2))
    assert len(reads) == 6


def test_a_change_that_hides_its_time_is_seen(tmp_path, reads):
    cellsift.features(tmp_path / "lot")
    path = tmp_path / "lot" / "c0.csv"
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(b",3.", b",4."))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert cellsift.features(tmp_path / "lot").table["u1_v"].to_list() == [4.6, 3.6, 3.6]


def test_a_file_that_grows_while_it_is_read_is_not_kept(tmp_path, reads, monkeypatch):
    path, reduce = tmp_path / "lot" / "c0.csv", loading.reduce_inputs
    hashed = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(source, "_SMALL_BYTES", 1)  # as large files are: read again after hashing
        grown = resistor(pulse_steps(), ohm=0.125, cell_id="c0")
        patch.setattr(loading, "reduce_inputs", lambda *given: save(grown, path.parent) and reduce(*given))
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


def test_another_reducer_does_not_get_the_first_ones_results(tmp_path, reads):
    def reducer(records, options):
        return {"": [{"cell_id": np.array(["other"], object)}]}, []

    files = [file_input(save(resistor(pulse_steps()), tmp_path))]
    for chosen, expected in ((reduce_records, "cell"), (reducer, "other")):
        tables = loading.load(files, chosen, ReadOptions(), LocalRunner(1)).tables
        assert {table["cell_id"][0] for table in tables.values()} == {expected}


def test_each_file_keeps_its_own_rows_among_cached_new_and_unreadable_files(tmp_path, reads):
    files = [file_input(tmp_path / "lot" / f"c{number}.csv") for number in (0, 9, 1, 2)]
    loading.load(files[2:3], reduce_records, ReadOptions(), LocalRunner(1))
    loaded = loading.load(files, reduce_records, ReadOptions(), LocalRunner(1))
    assert loaded.tables["pulse"].select("cell_id", "file").rows() == [(f"c{i}", f"c{i}.csv") for i in range(3)]
    assert [(entry.file, entry.reason.code) for entry in loaded.skipped] == [("c9.csv", "cannot-open")]


def test_every_kind_of_column_comes_back_from_the_cache():
    days = np.array(["2026-03-01", None], "datetime64[D]")
    part = {"id": np.array(["007", None], object), "v": np.array([0.1, np.nan]), "day": days, "n": pl.Series([1, None])}
    stored = loading.Reduction({"t": [part | {"curve": np.eye(2)}]}).as_bytes()
    assert loading.combine({"a.csv": loading.Reduction.from_bytes(stored)}).tables["t"].rows() == [
        ("007", 0.1, datetime.date(2026, 3, 1), 1, [1, 0], "a.csv"),
        (None, None, None, None, [0, 1], "a.csv"),
    ]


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
