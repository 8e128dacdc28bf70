"""The pack test on simulated packs, and the speed of adaptive affinity propagation. Takes about five minutes."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from common import against, data, print_table, scores, screened, timed
from sklearn.cluster import AffinityPropagation

import cellsift
from cellsift.fast_tests.pack_log.criteria import NAMES
from cellsift.grading.clustering import classify
from cellsift.simulation import benches

SEEDS = range(8)


def simulated(chemistry: str, bend_mv: float, seed: int) -> list[float]:
    """`bend_mv` is the spread of the bows in the modules' curves."""
    order = benches.LotSpec(95, chemistry, 60.0, seed)
    plain = benches.pack(order)
    cells = replace(plain.cells, bend_v=order.random(9).normal(0, bend_mv / 1000, 95))
    run = benches.cycle_string(order, cells, plain.truth["soc_start_pct"] / 100)
    log = run.logs["pack.csv"]()
    truth = pl.DataFrame({"cell_id": order.cell_ids, "capacity_ah": cells.capacity_ah, "nominal_ah": 60.0})
    result = screened(log, truth.head(10))
    known, alone = scores(against(result, truth.tail(85))), screened(log, nominal=60)
    given = truth.filter(alone.cells["capacity_source"] == "estimated")
    unchecked = scores(against(alone, given)) if given.height else dict.fromkeys(known, np.nan)
    soc_error = np.ptp(result.cells["soc_start_pct"].to_numpy() - run.truth["soc_start_pct"])
    return [
        known["mape"],
        soc_error,
        known["coverage"],
        known["half_width"],
        given.height / 0.95,
        *(unchecked[k] for k in ("mape", "coverage")),
    ]


def accuracy() -> Iterator[list[object]]:
    for chemistry, bends_mv in (("lfp", (0, 1, 3)), ("nmc", (0, 3, 10))):
        for bend_mv in bends_mv:
            runs = np.array([simulated(chemistry, bend_mv, seed) for seed in SEEDS])
            means = np.ma.masked_invalid(runs[:, 2:]).mean(axis=0).filled(np.nan)
            yield [chemistry.upper(), bend_mv, *runs[:, :2].max(axis=0), *means]


def speed() -> Iterator[list[object]]:
    henan = cellsift.features(data("pack", "henan", "charge.csv")).table.select(NAMES[:3]).to_numpy()
    cloud = np.random.default_rng(0).normal(size=(1000, 6))
    for name, points in (("Henan's 252", henan), ("252 normal", cloud[:252]), ("1,000 normal", cloud)):
        start = time.perf_counter()
        classify(points, "affinity", None, 0)
        middle = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            for seed in range(5):
                AffinityPropagation(random_state=seed).fit(points)
        yield [name, middle - start, 5 * (middle - start) / (time.perf_counter() - middle)]


if __name__ == "__main__":
    print_table(["points", "scan, s", "in runs of scikit-learn's"], speed())
    print_table(
        [
            "simulated pack",
            "bow, mV",
            "error, %, worst seed",
            "SOC differences, points, worst",
            "coverage, %",
            "half-width, SOH points",
            "no references: modules estimated, %",
            "error, %",
            "coverage, %",
        ],
        accuracy(),
    )
    with tempfile.TemporaryDirectory() as scratch:
        lot = np.random.default_rng(0).normal((2, 30), (0.2, 4), (20_000, 2))
        pl.DataFrame(lot, ["capacity_ah", "resistance_mohm"], orient="row").with_row_index("cell_id").write_csv(
            Path(scratch, "lot.csv")
        )
        jobs = {
            "Henan's charge": [data("pack", "henan", "charge.csv")],
            "20,000 cells": [Path(scratch, "lot.csv"), "--clustering", "affinity", "--nominal", 2],
        }
        print_table(
            ["job", "seconds", "peak, MB"],
            (
                [name, *timed("-m", "cellsift", "screen", *own, "-o", Path(scratch, "out"))]
                for name, own in jobs.items()
            ),
        )
