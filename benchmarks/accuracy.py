"""The error of each fast test, on physical cells that were left out of the fit."""

import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl
from common import (
    LAI,
    POINTS,
    PULSE_LOTS,
    TRUTH,
    against,
    cross_validated,
    data,
    print_table,
    pulse_lot,
    run,
    scores,
    scratch,
    screened,
    tests_of,
    with_folds,
)
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

import cellsift

PULSE_TRUTH = (*TRUTH, "physical_cell")
HERTZ, REAL = pl.col("frequency_hz"), pl.col("z_real_ohm")
MODULES, MODULE_REFERENCES, MODULE_SEEDS = 80, 20, range(3)
Change = Callable[[pl.DataFrame], pl.DataFrame]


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
    return against(
        screened(tests_of(lot), lot.filter(chosen).select(PULSE_TRUTH)), lot.filter(~chosen).select(PULSE_TRUTH)
    )


def strangers_flagged(lots: dict[str, pl.DataFrame], folder: Path) -> Iterator[float]:
    """The other lot does not state its nominal capacity, which alone would give it away."""
    for name, lot in lots.items():
        screened(tests_of(lot), lot.select(PULSE_TRUTH)).write(folder / name)
        for other in lots.values():
            if other is not lot:
                cells = screened(tests_of(other).drop("nominal_ah"), model=folder / name / "model.cellsift").cells
                yield 100 * cells["flags"].str.contains("unfamiliar").sum() / cells.height


def error_and_coverage(cells: pl.DataFrame) -> str:
    return "{mape:.2f}, {coverage:.1f}".format(**scores(cells))


def pulse() -> None:
    """Five pulses on the four PulseBat lots. Takes about ten minutes."""
    folder, whole = scratch(), {name: pulse_lot(name) for name in PULSE_LOTS}
    low = {name: lot.filter(soc_pct=5) for name, lot in whole.items()}
    known = {name: cross_validated(tests_of(lot), lot.select(PULSE_TRUTH)) for name, lot in low.items()}

    def row(name: str, lot: pl.DataFrame) -> list[object]:
        each = lot.with_columns(cell_id=pl.format("{} at {}", "cell_id", "soc_pct"))
        unknown = cross_validated(tests_of(each), each.select(PULSE_TRUTH))
        every = cross_validated(lot.select("cell_id", "nominal_ah", "soc_pct", *POINTS), low[name].select(PULSE_TRUTH))
        suggested = "" if "2.1" in name else error_and_coverage(with_suggested(low[name], folder))
        fields = error_and_coverage(known[name]), error_and_coverage(unknown), suggested, error_and_coverage(every)
        return [name, plain_forest(low[name]), *fields, scores(known[name])["half_width"]]

    header = ["lot", "plain forest", "5% SOC", "unknown SOC", "20 suggested", "tests at ten SOCs"]
    print_table([*header, "half-width at 5% SOC"], (row(name, lot) for name, lot in whole.items()))
    print(f"Of a lot's own cells, {scores(pl.concat(known.values()))['unfamiliar']:.1f}% are unfamiliar.")
    print(f"Of another lot's cells, at least {min(strangers_flagged(low, folder)):.1f}% are.")


def ten_pulses() -> None:
    """Ten pulses against five, on the LFP lot."""
    whole = pl.read_csv(data("pulse", "LFP_35Ah_ten_pulses.csv")).with_columns(physical_cell="cell_id")

    def row(soc_pct: int, pulses: int) -> list[object]:
        lot = whole.filter(soc_pct=soc_pct)
        tests = tests_of(lot) if pulses == 5 else lot.select("cell_id", "nominal_ah", r"^u\d+_v$")
        return [soc_pct, pulses, error_and_coverage(cross_validated(tests, lot.select(PULSE_TRUTH)))]

    print_table(["SOC, %", "pulses", "error and coverage, %"], (row(*case) for case in ((5, 10), (50, 10), (50, 5))))


def worst_of_lai(**options: object) -> float:
    """The largest error on Lai's cells 15 to 20, with the others as references."""
    truth = pl.read_csv(LAI / "truth.csv").with_columns(nominal_ah=32.5)
    return scores(against(screened(LAI / "discharge.csv", truth.head(14), **options), truth.tail(6)))["worst"]


def worst_of_strings(estimator: str) -> str:
    """The largest error in each of five simulated strings of 108 cells, with 76 references."""
    found = []
    for seed in range(5):
        lot = cellsift.simulate("discharge", cells=108, seed=seed)
        lot.write(folder := scratch())
        truth = lot.truth.select(TRUTH)
        found.append(scores(against(screened(folder / "input", truth.head(76), estimator=estimator), truth.tail(32))))
    return ", ".join(f"{each['worst']:.2f}" for each in found)


def discharge() -> None:
    """The short discharge, on Lai's cells and on simulated strings."""
    truth = pl.read_csv(LAI / "truth.csv").with_columns(nominal_ah=32.5)
    each = screened(LAI / "discharge.csv", truth).summary["validation"]  # twenty references are left out one at a time
    rows = [
        ["mean, with one of Lai's cells left out at a time", each["mape_pct"]],
        ["largest on Lai's cells 15–20", worst_of_lai()],
        ["largest in each simulated string", worst_of_strings("auto")],
    ]
    print_table(["error", "%"], rows)


def window() -> None:
    """The partial charge, on the 602 Shandong charges."""
    charges = data("curves", "sdu_second_life", "charges.csv")
    truth = pl.read_csv(charges.with_name("reference.csv")).with_columns(nominal_ah=2.4)

    def row(estimator: str) -> list[object]:
        found = scores(cross_validated(charges, truth, estimator=estimator, window="3.8:4.1", nominal=2.4))
        return [estimator, found["mape"], found["coverage"], found["half_width"]]

    print_table(["estimator", "error, %", "coverage, %", "half-width"], map(row, ("auto", "linear")))


def warwick() -> tuple[pl.DataFrame, pl.DataFrame]:
    spectra, truth = [], []
    for path in sorted(data("eis", "warwick", "spectra").iterdir()):
        cell, _, celsius, soc_pct, soh = map(int, re.findall(r"\d+", path.stem))
        sheet = fastexcel.read_excel(path).load_sheet(
            0, header_row=None, column_names=["frequency_hz", "z_real_ohm", "z_imag_ohm"]
        )
        spectra.append(
            sheet.to_polars().with_columns(cell_id=pl.lit(path.stem), temperature_c=celsius, soc_pct=soc_pct)
        )
        truth.append({"cell_id": path.stem, "physical_cell": f"{cell:02d}", "soh_pct": soh / 100, "level": soc_pct})
    return pl.concat(spectra), with_folds(pl.DataFrame(truth))


def seven_points(spectra: pl.DataFrame, folder: Path) -> np.ndarray:
    spectra.write_parquet(folder / "spectra.parquet")
    return (
        cellsift.features(folder / "spectra.parquet").table.select(r"^f\d_.*$", "temperature_c", "soc_pct").to_numpy()
    )


def by_seven_points(spectra: pl.DataFrame, truth: pl.DataFrame, change: Change, folder: Path) -> float:
    x, changed = seven_points(spectra, folder), seven_points(change(spectra), folder)
    y, fold, estimate = truth["soh_pct"].to_numpy(), truth["fold"].to_numpy(), np.empty(truth.height)
    for k in range(5):
        estimate[fold == k] = (
            ExtraTreesRegressor(random_state=0).fit(x[fold != k], y[fold != k]).predict(changed[fold == k])
        )
    return float(np.sqrt(np.mean((estimate - y) ** 2)))


def by_stored_model(spectra: pl.DataFrame, truth: pl.DataFrame, change: Change, folder: Path) -> list[object]:
    """A stored model of the other folds is given the changed spectra."""
    parts = []
    for k in range(5):
        held = pl.col("cell_id").is_in(truth.filter(fold=k)["cell_id"].implode())
        model = folder / f"{k}-{truth.height}" / "model.cellsift"
        if not model.exists():
            screened(
                spectra.filter(~held).join(truth, "cell_id", "semi"), truth.filter(~held).drop("fold", "level")
            ).write(model.parent)
        parts.append(against(screened(change(spectra.filter(held)), model=model), truth.filter(held)))
    return [scores(pl.concat(parts))[key] for key in ("rmse", "coverage")]


def impedance() -> None:
    """The 360 Warwick spectra, each alone."""
    folder, (spectra, truth) = scratch(), warwick()
    compared: dict[str, Change] = {
        "as measured": lambda rows: rows,
        "1 mΩ added": lambda rows: rows.with_columns(REAL + 0.001),
    }
    others: dict[str, Change] = {
        "only 1 Hz and above": lambda rows: rows.filter(HERTZ >= 1),
        "every third frequency": lambda rows: rows.filter(pl.int_range(pl.len()).over("cell_id") % 3 == 0),
        "no temperature or SOC": lambda rows: rows.drop("temperature_c", "soc_pct"),
    }

    def row(name: str, change: Change) -> list[object]:
        published = by_seven_points(spectra, truth, change, folder) if name in compared else ""
        return [name, published, *by_stored_model(spectra, truth, change, folder)]

    header = ["estimated spectra", "error, F1–F7", "error", "coverage, %"]
    print_table(header, (row(name, change) for name, change in (compared | others).items()))


def combined_rows(folder: Path) -> Iterator[list[object]]:
    for seed in range(4):
        for test in ("pulse", "impedance"):
            lot = cellsift.simulate(test, cells=200, references=40, seed=seed)
            lot.write(folder / test)
        unseen = lot.truth.join(lot.reference, "cell_id", "anti")
        inputs = (
            [folder / "pulse" / "input"],
            [folder / "impedance" / "input"],
            [folder / t / "input" for t in ("pulse", "impedance")],
        )
        runs = [scores(against(screened(own, lot.reference), unseen)) for own in inputs]
        yield [seed, *("{rmse:.2f}, {coverage:.1f}".format(**run) for run in runs)]


def combined() -> None:
    """Pulses and spectra of the same simulated cells, alone and together: the error and the coverage."""
    print_table(["simulated lot", "pulses", "spectra", "both"], combined_rows(scratch()))


def module_rows(test: str, chemistry: str) -> Iterator[list[object]]:
    for taps in (True, False):
        found = []
        for seed in MODULE_SEEDS:
            lot = cellsift.simulate(
                test, cells=MODULES, references=MODULE_REFERENCES, chemistry=chemistry, series=8, seed=seed
            )
            with tempfile.TemporaryDirectory() as folder:
                for name, log in lot.logs.items():
                    (log() if taps else log().drop("^tap_.*$")).write_csv(Path(folder, name))
                result = cellsift.screen(folder, reference=lot.reference.with_columns(confirmed=True), series=8)
            estimated = result.cells.filter(capacity_source="estimated")
            found.append(against(result, lot.truth.join(estimated, "cell_id", "semi")))
        figures, missing = (
            scores(pl.concat(found)),
            len(MODULE_SEEDS) * (MODULES - MODULE_REFERENCES) - sum(map(len, found)),
        )
        yield [test, chemistry.upper(), taps, figures["mape"], figures["coverage"], missing]


def modules() -> None:
    """Simulated modules of eight cells, with their taps and without. A quarter have one weak cell."""
    lots = ("pulse", "nmc"), ("pulse", "lfp"), ("discharge", "nmc"), ("window", "nmc")
    header = ["test", "chemistry", "taps", "error, %", "coverage, %", "no estimate"]
    print_table(header, (row for lot in lots for row in module_rows(*lot)))


if __name__ == "__main__":
    run(__doc__, pulse, ten_pulses, discharge, window, impedance, combined, modules)
