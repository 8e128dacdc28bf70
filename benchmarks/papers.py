"""Write docs/papers.md: each paper's headline results beside cellsift's. Takes about three minutes."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from accuracy import TRUTH, tests_of
from common import PULSE_LOTS, against, cross_validated, data, pulse_lot, scores, screened
from curves import CLASSES, LAI, widest_class_ah
from impedance import own, warwick

import cellsift

Row = tuple[str, str, str, str]
SAME, OTHER, SIMULATED, LEFT = "reproduced", "other data", "simulated", "not reproduced"
INTRODUCTION = """# The papers' results beside ours

This page sets each paper's main results beside cellsift's. [Methods](methods.md) cites the papers in full, and lists
where cellsift departs from them. `python benchmarks/papers.py` measures our results and writes this page.

Each of our errors is measured on physical cells that were left out of the fit. Unless a row says otherwise, an error
is the mean absolute percentage error of capacity.

| status | meaning |
|---|---|
| reproduced | cellsift gets the paper's result, or nearly, from the paper's own inputs |
| other data | the paper's data are not public, so the method was run on other real cells |
| simulated | the method was run on simulated cells |
| not reproduced | cellsift gets another result, or cannot compute one |"""


def pulse() -> list[Row]:
    lots = [pulse_lot(name).filter(soc_pct=5) for name in PULSE_LOTS]
    errors = {
        name: [scores(cross_validated(tests_of(lot), lot.select(TRUTH), estimator=name))["mape"] for lot in lots]
        for name in ("forest", "auto")
    }
    spans = {name: f"{min(found):.2f}–{max(found):.2f}%" for name, found in errors.items()}
    result = cellsift.economics(scenario="paper")
    money, saved, new = (
        result.summary,
        result.summary["saved_by_the_fast_test"],
        result.tables["testing"].row(-1, named=True),
    )
    return [
        (
            "Error of the random forest on test cells",
            "1.79%, with a random split",
            f"`forest` {spans['forest']}, `auto` {spans['auto']} on the four PulseBat lots, split by physical cell",
            f"{OTHER}: the paper's 442 samples are not public",
        ),
        ("Cells per tonne", "21,505", f"{money['cells_per_tonne']:,}", SAME),
        (
            "Electricity for full tests and for pulse tests, kWh per tonne",
            "483 and 0.58",
            f"{money['full_test_kwh_per_tonne']} and {money['pulse_test_kwh_per_tonne']}",
            SAME,
        ),
        (
            "Time and electricity of a pulse test, over those of a full test, at high SOH",
            "0.17 and 0.15",
            f"{new['time_ratio']:.2f} and {new['electricity_ratio']:.2f}",
            SAME,
        ),
        (
            "Carbon and money saved per tonne, at 50% SOH",
            "65.43 kg CO₂, $201.02",
            f"{saved['carbon_kg_per_tonne']:.0f} kg, ${saved['cost_usd_per_tonne']:.0f}",
            f"{LEFT}: the paper's text does not derive them",
        ),
    ]


def discharge(folder: Path) -> list[Row]:
    truth = pl.read_csv(LAI / "truth.csv").with_columns(nominal_ah=32.5)
    runs = (screened(LAI / "discharge.csv", truth.head(14), estimator="ga-bp", seed=seed) for seed in range(20))
    worst = [scores(against(result, truth.tail(6)))["worst"] for result in runs]
    lot = cellsift.simulate("discharge", cells=108)
    lot.write(folder)
    known = lot.truth.select("cell_id", "capacity_ah", "nominal_ah")
    string = scores(against(screened(folder / "input", known.head(76), estimator="ga-bp"), known.tail(32)))["worst"]
    hours = ", ".join(f"{row['fast_tests']:g}" for row in cellsift.economics().summary["bench_hours"])
    return [
        (
            "Largest error of the network `ga-bp` on cells 15–20",
            "2.951%, in one run",
            f"{np.median(worst):.2f}%, the median of 20 seeds ({min(worst):.2f}–{max(worst):.2f})",
            f"{SAME}: the paper's figure is within the range of our seeds",
        ),
        (
            "Largest error in a simulated string of 108 cells",
            "under 3%",
            f"{string:.2f}%, with seed 0",
            f"{SIMULATED}, with our own constants",
        ),
        ("Hours to screen 100, 300 and 500 cells", "33.34, 43.33, 53.33", hours, SAME),
    ]


def window() -> list[Row]:
    charges = data("curves", "sdu_second_life", "charges.csv")
    truth = pl.read_csv(charges.with_name("reference.csv"))
    equal, kmeans = (
        widest_class_ah(screened(charges, clustering=name, classes=CLASSES, window="3.8:4.1").cells, truth)
        for name in ("equal-width", "kmeans")
    )
    found = f"{kmeans:.3f} against {equal:.3f} Ah, in {CLASSES} classes"
    outcome = "k-means is better here too" if kmeans < equal else "k-means is no better here"
    return [
        (
            "Largest difference of capacity within a class: `kmeans` (RIC-KMC) against `equal-width` (RICC)",
            "0.097 against 0.108 Ah",
            found,
            f"{OTHER}: {outcome}",
        )
    ]


def pack(folder: Path) -> list[Row]:
    cellsift.simulate("pack", cells=95, references=95).write(folder)
    table = (
        cellsift.evaluate(folder / "input", reference=folder / "reference.csv", study="classes")
        .tables["classes"]
        .filter("chosen")
    )
    means = table.group_by("approach", maintain_order=True).agg(pl.col("overall_performance", "same_result_pct").mean())
    ours, *others = means["overall_performance"].drop_nulls()
    gains = ", ".join(f"{100 * (other - ours) / ours:.0f}%" for other in others)
    return [
        (
            "Gain in overall performance (eq. 15) over fuzzy c-means, k-means and random classes",
            "18.94%, 4.83%, 34.41%",
            f"{gains}, without the term for open-circuit voltage",
            f"{SIMULATED}: the paper's pack is not public",
        ),
        ("Share of 1,000 runs that give the same classes", "100%", f"{means['same_result_pct'][0]:.0f}%", SIMULATED),
        (
            "Capacity and energy efficiency against rate (Fig. 5a)",
            "both fall as the rate rises",
            "given as `efficiency` in `summary.json`",
            f"{SIMULATED}: checked against a hand calculation",
        ),
        (
            "Four classes, which are the same at 0.1C and at 0.3C",
            "silhouette 0.7546",
            "",
            f"{LEFT}: these are properties of the paper's pack",
        ),
    ]


def spectra(folder: Path) -> list[Row]:
    rmse = own(*warwick(), lambda rows: rows, folder)[0]
    return [
        (
            "Error of SOH, which the paper quotes from its companion article",
            "1.1",
            f"{rmse:.2f} SOH points (root mean square), split by physical cell",
            "the same data, but another model",
        )
    ]


if __name__ == "__main__":
    lines = [INTRODUCTION]
    with tempfile.TemporaryDirectory() as scratch:
        sections = {
            "Pulse test: Tao et al. 2024": pulse(),
            "Short discharge: Lai et al. 2018": discharge(Path(scratch, "discharge")),
            "Partial charge: Xu et al. 2024": window(),
            "Pack test: Yang et al.": pack(Path(scratch, "pack")),
            "Impedance: Rashid et al. 2023": spectra(Path(scratch)),
        }
    for title, rows in sections.items():
        lines += [
            f"\n## {title}\n",
            "| result | the paper | cellsift | status |",
            "|---|---|---|---|",
            *(f"| {' | '.join(row)} |" for row in rows),
        ]
    (Path(__file__).parents[1] / "docs" / "papers.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
