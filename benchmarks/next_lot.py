"""A stored model on the next delivery: unchecked, and after the five spot checks that it asks for.

Each PulseBat lot is sorted by id, which follows production batches, and cut into thirds. The model of each third
screens the other two. Arguments: the states of charge [%]; by default 5. Takes about a minute for each.
"""

import sys
import tempfile
from collections.abc import Iterator
from itertools import permutations
from pathlib import Path

import numpy as np
import polars as pl
from common import PULSE_LOTS, against, print_table, pulse_lot, scores, screened, tests_of

FAMILIAR = ~pl.col("flags").str.contains("unfamiliar").fill_null(False)


def next_lots(lot: pl.DataFrame, folder: Path) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The estimates over all six ordered pairs of thirds: unchecked, and checked."""
    thirds = [lot.sort("cell_id")[rows] for rows in np.array_split(np.arange(lot.height), 3)]
    tests = [tests_of(third) for third in thirds]
    truths = [third.select("cell_id", "nominal_ah", "capacity_ah") for third in thirds]
    for number in range(3):
        screened(tests[number], truths[number]).write(folder / str(number))
    unchecked, checked = [], []
    for first, later in permutations(range(3), 2):
        model, truth = folder / str(first) / "model.cellsift", truths[later]
        result = screened(tests[later], model=model)
        is_check = pl.col("cell_id").is_in(result.summary["suggested"])
        unchecked.append(against(result, truth))
        checked.append(against(screened(tests[later], truth.filter(is_check), model=model), truth.filter(~is_check)))
    return pl.concat(unchecked), pl.concat(checked)


def rows(soc_pct: int, folder: Path) -> Iterator[list[object]]:
    for name in list(PULSE_LOTS)[:3]:  # the fourth holds the ageing states of a few cells, and has no batches
        row: list[object] = [name]
        both = next_lots(pulse_lot(name).filter(soc_pct=soc_pct), folder)
        for cells in both:
            familiar = scores(cells.filter(FAMILIAR))
            row += [100 - scores(cells)["unfamiliar"], familiar["mape"], familiar["half_width"], familiar["coverage"]]
        yield [*row, 100 * both[0]["flags"].str.contains("lot-shifted").sum() / both[0].height]


if __name__ == "__main__":
    figures = ["familiar, %", "error, %", "half-width", "coverage, %"]
    for soc_pct in map(int, sys.argv[1:] or [5]):
        with tempfile.TemporaryDirectory() as folder:
            header = [
                f"lot at {soc_pct}% SOC",
                *(f"{when}: {figure}" for when in ("unchecked", "checked") for figure in figures),
            ]
            print_table([*header, "shifted, %"], rows(soc_pct, Path(folder)))
