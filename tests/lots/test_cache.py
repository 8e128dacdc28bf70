import pytest

import cellsift
from cellsift.lots import cache, loading

from helpers import pulse_steps, resistor, save


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """The names of the files that are really read."""
    monkeypatch.setattr(cache, "cache_file", lambda: tmp_path / "cache" / "features.sqlite")
    names, reduce_files = [], loading.reduce_files
    monkeypatch.setattr(
        loading,
        "reduce_files",
        lambda entries, options: names.append(entries[0].name) or reduce_files(entries, options),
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
    monkeypatch.setattr(loading, "_BATCH_BYTES", 1)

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
