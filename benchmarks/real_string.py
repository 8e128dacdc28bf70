"""The pack test on real curves: the 86 Shandong cells, set side by side as one string. Takes about a minute.

The cells were charged one by one at the same current, so their curves are those that a string would show.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
from common import against, data, print_table, scores, screened

SEEDS, REFERENCES = range(6), 20
FIRST_CHARGES, MAX_DROPPED_ROWS, ROW_S, CURRENT_A, NOMINAL_AH = 3, 40, 10.0, 1.2, 2.4


def shandong_string(seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A log and, in random order, its cells' measured capacities.

    Each cell gives one of its first three charges, less 0 to 40 rows at the start. All are cut to the shortest.
    """
    random, folder = np.random.default_rng(seed), data("curves", "sdu_second_life")
    charges = pl.read_csv(folder / "charges.csv").partition_by("cell_id", as_dict=True)
    cells = pl.read_csv(folder / "reference.csv").sort("cell_id").partition_by("physical_cell")
    truth = pl.concat(tests[int(random.integers(FIRST_CHARGES))] for tests in cells)
    curves_v = {
        cell: charges[test,]["voltage_v"][int(random.integers(MAX_DROPPED_ROWS + 1)) :]
        for test, cell in truth.select("cell_id", "physical_cell").rows()
    }
    rows = min(map(len, curves_v.values()))
    log = pl.DataFrame({"time_s": ROW_S * np.arange(rows), "current_a": CURRENT_A})
    truth = truth.select("capacity_ah", cell_id="physical_cell", nominal_ah=NOMINAL_AH)
    return log.with_columns(**{cell: v[:rows] for cell, v in curves_v.items()}), truth[random.permutation(len(truth))]


def accuracy(seed: int) -> list[float]:
    log, truth = shandong_string(seed)
    known, unknown = truth.head(REFERENCES), truth.tail(-REFERENCES)
    cells = against(screened(log, known, nominal=NOMINAL_AH), unknown)
    # The method and its settings were chosen by the errors of the odd-numbered cells.
    score, unseen = scores(cells), scores(cells.filter(pl.col("cell_id").str.contains("[02468]$")))
    by_mean = 100 * np.abs(known["capacity_ah"].to_numpy().mean() / unknown["capacity_ah"].to_numpy() - 1).mean()
    return [
        *(score[name] for name in ("mape", "worst", "coverage", "half_width", "unfamiliar")),
        unseen["mape"],
        by_mean,
    ]


def rows() -> Iterator[list[object]]:
    runs = np.array([accuracy(seed) for seed in SEEDS])
    yield from ([seed, *run] for seed, run in zip(SEEDS, runs, strict=True))
    yield ["mean", *runs.mean(axis=0)]


if __name__ == "__main__":
    header = ["seed", "error, %", "worst, %", "coverage, %", "half-width, SOH points", "unfamiliar, %"]
    print_table([*header, "error, even-numbered cells, %", "error of the references' mean, %"], rows())
