from cellsift.core.settings import ReadOptions
from cellsift.io import file_groups, hashing
from cellsift.io.discovery import file_input
from cellsift.lot.reduction import reduce_records

from helpers import pulse_steps, resistor, save


def test_groups_start_small_grow_threefold_and_shrink_towards_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(file_groups, "_GROUP_BYTES", 150_000)  # an empty file counts as 100,000 bytes
    files = [file_input(tmp_path / f"{number}.csv") for number in range(50)]
    for file in files:
        file.path.touch()
    groups = list(file_groups.file_groups(files))
    assert [file for group in groups for file in group] == files
    assert list(map(len, groups)) == [2, 5, 5, 5, 5, 4, 4, 3, 3, 2, 2, 2, 2, 2, 2, 2]


def test_each_file_keeps_its_own_rows_when_batches_mix_cached_new_and_unreadable_files(tmp_path, monkeypatch):
    paths = [save(resistor(pulse_steps(), cell_id=f"c{number}"), tmp_path) for number in range(7)]
    monkeypatch.setattr(hashing, "_BATCH_BYTES", 2.5 * paths[0].stat().st_size)
    files, settings = list(map(file_input, paths)), (reduce_records, ReadOptions(), tmp_path / "cache" / "cache.db")
    file_groups.reduce_files(files[1::3], *settings)
    paths[3].unlink()
    found = []
    for _, reduction in file_groups.reduce_files(files, *settings):
        rows = reduction.tables.get("pulse")
        found.append(rows.table["cell_id"][rows.start] if rows else reduction.problem.code)
    assert found == ["c0", "c1", "c2", "cannot-open", "c4", "c5", "c6"]
