"""Peak memory of `convert` and `inspect` on one huge log, as a ratio to its size. Give that in GB (default 2)."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import print_table, timed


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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "log.csv")
        write_log(log, float(sys.argv[1]) * 1e9 if sys.argv[1:] else 2e9)
        size_mb = log.stat().st_size / 1e6
        jobs = {"inspect": ["inspect", log], "convert": ["convert", log, "-o", Path(scratch, "out.csv")]}
        runs = ((name, timed("-m", "cellsift", *arguments)) for name, arguments in jobs.items())
        print_table(
            ["job", "log, MB", "seconds", "peak, MB", "ratio"],
            ([name, size_mb, s, mb, mb / size_mb] for name, (s, mb) in runs),
        )
