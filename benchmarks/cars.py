"""Packs in ordinary use: the cells quarantined in two cars, the cost of that, and leaks added to the sound car."""

import resource
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from common import data, print_table, timed

from cellsift.core.records import Labels, StringLog
from cellsift.core.settings import Safety
from cellsift.safety import drifting


def cars() -> None:
    rows = []
    for car in ("car2", "car4"):
        with tempfile.TemporaryDirectory() as folder:
            before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            log, results = data("pack", "cars", f"{car}.csv.gz"), Path(folder, "results")
            _, peak_mb = timed("-m", "cellsift", "screen", log, "-o", results, XDG_CACHE_HOME=f"{folder}/cache")
            cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s
            cells = pl.read_csv(results / "cells.csv")
        quarantined = ", ".join(cells.filter(route="quarantine")["cell_id"]) or "none"
        rows.append((car, quarantined, *cells["drift_mv_per_day"].sort().head(2), cpu_s, round(peak_mb)))
    print_table(("car", "quarantined", "lowest drift, mV a day", "next lowest", "CPU, s", "peak, MB"), rows)


def added_leaks() -> None:
    table = pl.read_csv(data("pack", "cars", "car4.csv.gz"), infer_schema_length=None)
    time_s, current_a, read_v = table["time_s"].to_numpy(), table["current_a"].to_numpy(), table[:, 2:].to_numpy()
    voltage_v = np.where((read_v > 0) & (read_v < 5), read_v, np.nan)
    log, rows = StringLog(Labels(), tuple(table.columns[2:]), time_s, current_a, voltage_v), []
    for mv_per_day in (1.0, 0.5):
        found = 0
        for cell in np.eye(len(log.cell_ids), dtype=bool):
            leaking = replace(log, voltage_v=voltage_v - np.outer(time_s / 86400 * mv_per_day / 1000, cell))
            (readings,) = drifting.CHECK.from_log(leaking)
            found += np.array_equal(readings.values > Safety().drifting_mv_per_day, cell)
        rows.append((mv_per_day, f"{found} of {len(log.cell_ids)}"))
    print_table(("leak added to one cell of car 4, mV a day", "that cell alone is found"), rows)


if __name__ == "__main__":
    cars()
    added_leaks()
