"""The time to grade one simulated pulse log with a loaded model, beside the time for pandas to read that log."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from common import print_table

import cellsift


def median_ms(job: Callable[[Path], object], paths: list[Path]) -> float:
    times_ms = []
    for path in paths:
        start_s = time.perf_counter()
        job(path)
        times_ms.append(1000 * (time.perf_counter() - start_s))
    return statistics.median(times_ms)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        first, later = Path(scratch, "first"), Path(scratch, "later")
        cellsift.simulate("pulse", cells=40, references=20).write(first)
        cellsift.simulate("pulse", cells=100, seed=1).write(later)
        model = cellsift.screen(first / "input", reference=first / "reference.csv").model
        logs = sorted((later / "input").iterdir())
        grade_ms, read_ms = median_ms(model.grade, logs), median_ms(pd.read_csv, logs)
    print_table(["`Model.grade`, ms", "`pandas.read_csv`, ms", "ratio"], [[grade_ms, read_ms, grade_ms / read_ms]])
