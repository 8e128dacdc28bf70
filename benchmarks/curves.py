"""Accuracy of the short discharge and of the partial charge, on cells left out of the fit. Takes about five minutes."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import against, cross_validated, data, print_table, scores, screened

import cellsift

LAI = Path(__file__).parents[1] / "examples" / "lai-2018"
CLASSES = 8


def lai() -> None:
    truth = pl.read_csv(LAI / "truth.csv").with_columns(nominal_ah=32.5)

    def worst(**options: object) -> float:
        return float(
            scores(against(screened(LAI / "discharge.csv", truth.head(14), **options), truth.tail(6)))["worst"]
        )

    network = [worst(estimator="ga-bp", seed=seed) for seed in range(20)]
    each = screened(LAI / "discharge.csv", truth).summary["validation"]  # twenty references are left out one at a time
    print_table(
        ["Lai's 20 cells", "error, %"],
        [
            ["`ga-bp`, largest on cells 15–20: median of 20 seeds", float(np.median(network))],
            ["its range", f"{min(network):.2f}–{max(network):.2f}"],
            ["`auto`, largest on cells 15–20", worst()],
            ["`auto`, mean with one cell left out at a time", each["mape_pct"]],
        ],
    )


def simulated(folder: Path) -> None:
    rows = []
    for seed in range(5):
        lot = cellsift.simulate("discharge", cells=108, seed=seed)
        lot.write(folder)
        truth = lot.truth.select("cell_id", "capacity_ah", "nominal_ah")
        runs = (screened(folder / "input", truth.head(76), estimator=name) for name in ("ga-bp", "auto"))
        rows.append([seed, *(scores(against(result, truth.tail(32)))["worst"] for result in runs)])
    print_table(["simulated string of 108, seed", "`ga-bp`, largest error, %", "`auto`"], rows)


def widest_class_ah(cells: pl.DataFrame, truth: pl.DataFrame) -> float:
    both = cells.select("cell_id", "class_id").join(truth, "cell_id")
    return float(
        both.group_by("class_id").agg(spread=pl.col("capacity_ah").max() - pl.col("capacity_ah").min())["spread"].max()
    )


def sdu() -> None:
    charges = data("curves", "sdu_second_life", "charges.csv")
    truth = pl.read_csv(charges.with_name("reference.csv")).with_columns(nominal_ah=2.4)
    options = {"window": "3.8:4.1", "nominal": 2.4}
    runs = {name: cross_validated(charges, truth, estimator=name, **options) for name in ("linear", "auto")}
    print_table(
        ["602 charges", "error, %", "coverage, %", "half-width, SOH points"],
        [
            [f"`{name}`", *(scores(cells)[key] for key in ("mape", "coverage", "half_width"))]
            for name, cells in runs.items()
        ],
    )
    # The default classes are made from capacities, so each cell's must be its left-out estimate.
    estimated = runs["auto"].select("cell_id", "soh_pct")
    sortings = {
        "RICC (`equal-width`)": screened(charges, clustering="equal-width", classes=CLASSES, **options),
        "RIC-KMC (`kmeans`)": screened(charges, clustering="kmeans", classes=CLASSES, **options),
        "default, on left-out estimates": screened(estimated, classes=CLASSES, nominal=2.4),
    }
    print_table(
        [f"{CLASSES} classes", "largest difference within a class, Ah"],
        [[name, f"{widest_class_ah(result.cells, truth):.3f}"] for name, result in sortings.items()],
    )


if __name__ == "__main__":
    lai()
    with tempfile.TemporaryDirectory() as scratch:
        simulated(Path(scratch))
    sdu()
