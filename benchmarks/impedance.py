"""Accuracy on the 360 Warwick spectra, each alone, in five folds by cell; and fusion on simulated lots."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl
from common import against, data, print_table, scores, screened, with_folds
from sklearn.ensemble import ExtraTreesRegressor

import cellsift

HERTZ, REAL, IMAG = pl.col("frequency_hz"), pl.col("z_real_ohm"), pl.col("z_imag_ohm")
Change = Callable[[pl.DataFrame], pl.DataFrame]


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


def shifted(spectra: pl.DataFrame) -> pl.DataFrame:
    return spectra.with_columns(REAL + 0.001)


def seven_points(spectra: pl.DataFrame, folder: Path) -> np.ndarray:
    spectra.write_parquet(folder / "spectra.parquet")
    return (
        cellsift.features(folder / "spectra.parquet").table.select(r"^f\d_.*$", "temperature_c", "soc_pct").to_numpy()
    )


def published(spectra: pl.DataFrame, truth: pl.DataFrame, change: Change, folder: Path) -> float:
    x, changed = seven_points(spectra, folder), seven_points(change(spectra), folder)
    y, fold, estimate = truth["soh_pct"].to_numpy(), truth["fold"].to_numpy(), np.empty(truth.height)
    for k in range(5):
        estimate[fold == k] = (
            ExtraTreesRegressor(random_state=0).fit(x[fold != k], y[fold != k]).predict(changed[fold == k])
        )
    return float(np.sqrt(np.mean((estimate - y) ** 2)))


def own(spectra: pl.DataFrame, truth: pl.DataFrame, change: Change, folder: Path) -> list[object]:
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
    return [scores(pl.concat(parts))[key] for key in ("rmse", "coverage", "unfamiliar")]


def accuracy(folder: Path) -> Iterator[list[object]]:
    spectra, truth = warwick()
    for name, change in {"as measured": lambda rows: rows, "1 mΩ added": shifted}.items():
        yield [name, published(spectra, truth, change, folder), *own(spectra, truth, change, folder)]
    changes: dict[str, Change] = {
        "1 Hz and above": lambda rows: rows.filter(HERTZ >= 1),
        "0.5 µH added": lambda rows: rows.with_columns(IMAG + 2 * np.pi * 5e-7 * HERTZ),
        "every third frequency": lambda rows: rows.filter(pl.int_range(pl.len()).over("cell_id") % 3 == 0),
        "no temperature, no state of charge": lambda rows: rows.drop("temperature_c", "soc_pct"),
    }
    for name, change in changes.items():
        yield [name, "", *own(spectra, truth, change, folder)]
    yield ["50% SOC and above only", "", *own(spectra, truth.filter(pl.col("level") >= 50), lambda rows: rows, folder)]


def fusion(folder: Path) -> Iterator[list[object]]:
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
        yield [seed, *(run["rmse"] for run in runs), runs[-1]["coverage"]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            ["test spectra", "F1–F7, extra trees", "default", "coverage, %", "`unfamiliar`, %"], accuracy(Path(scratch))
        )
        print_table(["simulated lot, seed", "pulse", "impedance", "both", "coverage of both, %"], fusion(Path(scratch)))
    start = time.perf_counter()
    cellsift.screen(data("eis", "warwick", "spectra"))
    print(f"Fitting and validating on the 360 published files took {time.perf_counter() - start:.0f} s.")
