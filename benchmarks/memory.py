"""Peak memory: of `convert` and `inspect` on one huge log, and of `screen --model` on a table of many cells."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
from common import print_table, timed
from speed import table

import cellsift


def write_log(path: Path, size_bytes: float) -> None:
    """Three short columns: the worst case, since the numbers take as much room as their text."""
    with path.open("wb") as file:
        start = 0
        while file.tell() < size_bytes:
            row = np.arange(start, start + 1_000_000)
            current_a = np.array([0, 1.25, 0, -1.25])[row // 50_000 % 4]
            block = {
                "time_s": row / 10,
                "current_a": current_a,
                "voltage_v": (3.7 + 0.04 * current_a + row % 7 / 1e4).round(4),
            }
            pl.DataFrame(block).write_csv(file, include_header=start == 0)
            start += len(row)


def measured(rounds: int, folder: Path, *arguments: object) -> list[float]:
    """The median seconds and peak MB of a command, each time with an empty cache."""
    runs = [timed("-m", "cellsift", *arguments, XDG_CACHE_HOME=tempfile.mkdtemp(dir=folder)) for _ in range(rounds)]
    return [median(values) for values in zip(*runs, strict=True)]


def huge_log(folder: Path, size_gb: float, rounds: int) -> None:
    write_log(log := folder / "log.csv", size_gb * 1e9)
    size_mb = log.stat().st_size / 1e6
    jobs = {"inspect": ["inspect", log], "convert": ["convert", log, "-o", folder / "out.csv", "--force"]}
    runs = ((name, measured(rounds, folder, *arguments)) for name, arguments in jobs.items())
    print_table(
        ["job", "log, MB", "seconds", "peak, MB", "ratio"],
        ([name, size_mb, s, mb, mb / size_mb] for name, (s, mb) in runs),
    )


def many_cells(folder: Path, cells: int, rounds: int) -> None:
    lot, reference = table(folder, 100, 100)
    cellsift.screen(lot, reference=reference).write(folder / "model")
    job = ("screen", table(folder, cells, 0)[0], "--model", folder / "model" / "model.cellsift", "-o", folder / "out")
    row = [f"`screen --model`, a table of {cells:,} cells", *measured(rounds, folder, *job)]
    print_table(["job", "seconds", "peak, MB"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gigabytes", nargs="?", type=float, default=2.0, help="the size of the log")
    parser.add_argument("--cells", type=int, default=1_000_000, help="the size of the table")
    parser.add_argument("--only", choices=("log", "table"))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "table":
            huge_log(Path(scratch), options.gigabytes, options.rounds)
        if options.only != "log":
            many_cells(Path(scratch), options.cells, options.rounds)
