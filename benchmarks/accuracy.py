"""Accuracy of the pulse test on the four PulseBat lots, in five folds by physical cell. Takes about ten minutes.

`--published` adds the paper's estimators.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from common import (
    POINTS,
    PULSE_LOTS,
    against,
    cross_validated,
    data,
    print_table,
    pulse_lot,
    scores,
    screened,
    tests_of,
    with_folds,
)
from sklearn.ensemble import RandomForestRegressor

import cellsift

TRUTH = ("cell_id", "physical_cell", "nominal_ah", "capacity_ah")


def plain_forest(lot: pl.DataFrame) -> float:
    x, y, fold = lot.select(POINTS).to_numpy(), lot["capacity_ah"].to_numpy(), with_folds(lot)["fold"].to_numpy()
    estimate = np.empty(len(y))
    for k in range(5):
        estimate[fold == k] = (
            RandomForestRegressor(random_state=0).fit(x[fold != k], y[fold != k]).predict(x[fold == k])
        )
    return 100 * float(np.mean(np.abs(estimate / y - 1)))


def with_suggested(lot: pl.DataFrame, folder: Path) -> pl.DataFrame:
    tests_of(lot).write_csv(folder / "lot.csv")
    chosen = pl.col("cell_id").is_in(cellsift.suggest(folder / "lot.csv", 20).table["cell_id"].implode())
    return against(screened(tests_of(lot), lot.filter(chosen).select(TRUTH)), lot.filter(~chosen).select(TRUTH))


def strangers_flagged(lots: dict[str, pl.DataFrame], folder: Path) -> Iterator[float]:
    """The other lot does not state its nominal capacity, which alone would give it away."""
    for name, lot in lots.items():
        screened(tests_of(lot), lot.select(TRUTH)).write(folder / name)
        for other in lots.values():
            if other is not lot:
                cells = screened(tests_of(other).drop("nominal_ah"), model=folder / name / "model.cellsift").cells
                yield 100 * cells["flags"].str.contains("unfamiliar").sum() / cells.height


def cut_at_a_limit(tests: pl.DataFrame) -> pl.DataFrame:
    """The tests as if a lower voltage limit had cut the last pulse of half the cells, and earlier ones of some."""
    limit_v = tests["u39_v"].median()
    cut = (pl.when(pl.col(f"u{4 * pulse - 1}_v") < limit_v).then(pl.lit(str(pulse))) for pulse in (6, 8, 10))
    return tests.with_columns(cut_pulses=pl.concat_str(cut, separator="|", ignore_nulls=True))


def ten_pulses() -> Iterator[list[object]]:
    whole = pl.read_csv(data("pulse", "LFP_35Ah_ten_pulses.csv")).with_columns(physical_cell="cell_id")
    for soc_pct in (5, 50):
        lot = whole.filter(soc_pct=soc_pct)
        tests, truth = lot.select("cell_id", "nominal_ah", r"^u\d+_v$"), lot.select(TRUTH)
        for name, table in (("five", tests_of(lot)), ("ten", tests), ("ten, half cut short", cut_at_a_limit(tests))):
            found = scores(cross_validated(table, truth))
            yield [soc_pct, name, found["mape"], found["coverage"], found["half_width"], found["unfamiliar"]]


def main(folder: Path) -> None:
    whole = {name: pulse_lot(name) for name in PULSE_LOTS}
    low = {name: lot.filter(soc_pct=5) for name, lot in whole.items()}
    known = {name: cross_validated(tests_of(lot), lot.select(TRUTH)) for name, lot in low.items()}
    few = {name: with_suggested(lot, folder) for name, lot in low.items() if "2.1" not in name}

    def rows() -> Iterator[list[object]]:
        for name, lot in whole.items():
            each = lot.with_columns(cell_id=pl.format("{} at {}", "cell_id", "soc_pct"))
            unknown = scores(cross_validated(tests_of(each), each.select(TRUTH)))
            every = scores(
                cross_validated(lot.select("cell_id", "nominal_ah", "soc_pct", *POINTS), low[name].select(TRUTH))
            )
            own, forest = scores(known[name]), plain_forest(low[name])
            suggested = scores(few[name]) if name in few else dict.fromkeys(own, "")
            yield [
                name,
                forest,
                own["mape"],
                own["mape"] / forest,
                unknown["mape"],
                suggested["mape"],
                every["mape"],
                own["half_width"],
            ]
            details.append(
                [
                    name,
                    own["coverage"],
                    unknown["coverage"],
                    suggested["coverage"],
                    every["coverage"],
                    own["unfamiliar"],
                ]
            )

    details: list[list[object]] = []
    print_table(
        [
            "lot",
            "plain forest, 5% SOC",
            "`auto`, 5% SOC",
            "ratio",
            "one test, unknown SOC",
            "20 suggested references",
            "ten tests, known SOC",
            "half-width, SOH points",
        ],
        rows(),
    )
    own, suggested = scores(pl.concat(known.values())), scores(pl.concat(few.values()))
    details.append(["together", own["coverage"], "", suggested["coverage"], "", own["unfamiliar"]])
    print_table(
        ["lot", "coverage, 5% SOC", "unknown SOC", "20 suggested", "ten tests", "own cells `unfamiliar`"], details
    )
    print(f"Of another lot's cells, at least {min(strangers_flagged(low, folder)):.1f}% are unfamiliar.\n")
    print_table(["SOC, %", "pulses", "error, %", "coverage, %", "half-width", "`unfamiliar`, %"], ten_pulses())
    if "--published" in sys.argv:
        names = ("forest", "gp", "linear", "svm", "mlp")
        print_table(
            ["lot", *(f"`{name}`" for name in names), "`auto`"],
            (
                [
                    name,
                    *(scores(cross_validated(tests_of(lot), lot.select(TRUTH), estimator=e))["mape"] for e in names),
                    scores(known[name])["mape"],
                ]
                for name, lot in low.items()
            ),
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
