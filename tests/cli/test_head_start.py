import pytest

from cellsift.cli import head_start
from cellsift.parallel import workers


@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        (3, {"jobs": 4}, [3]),
        (2, {"jobs": 4}, []),
        (3, {"jobs": 1}, []),
        (3, {"jobs": 4, "config": "settings.toml"}, []),
        (3, {"jobs": 4, "scheduler": "tcp://127.0.0.1:1"}, []),
    ],
)
def test_workers_start_early_only_for_many_files_and_if_nothing_may_forbid_them(
    tmp_path, monkeypatch, files, options, expected
):
    started = []
    monkeypatch.setattr(head_start, "_MANY_FILES", 3)
    monkeypatch.setattr(workers, "start_workers", lambda number, _: started.append(number))
    for number in range(files):
        (tmp_path / f"{number}.csv").touch()
    head_start.start_workers_early([tmp_path, tmp_path / "0.csv", tmp_path / "missing"], options)
    assert started == expected
