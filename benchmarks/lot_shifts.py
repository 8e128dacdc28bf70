"""What a stored model does with a lot that was tested differently, and with references that were picked by hand.

The cells are real, and the bench shifts are simulated. Takes about five minutes.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from common import POINTS, against, data, print_table, pulse_lot, scores, screened, tests_of

import cellsift

TRUTH = ("cell_id", "nominal_ah", "capacity_ah")
TRIALS = 20
SHIFTS = [("none", 0)] + [
    (kind, sign * size)
    for kind, size in (("gain", 0.02), ("offset", 0.005), ("contact", 0.2), ("overpotential", 0.1))
    for sign in (1, -1)
]
# A charge at one current does not show the Shandong cells' resistances. These are usual for such 18650 cells.
OHMIC_OHM, TOTAL_OHM = 0.04, 0.07


def fitted(tests: pl.DataFrame, truth: pl.DataFrame, folder: Path, **options: object) -> Path:
    screened(tests, truth, **options).write(folder / "model")
    return folder / "model" / "model.cellsift"


def is_shifted(result: cellsift.Screening) -> bool:
    return bool(result.cells["flags"].str.contains("lot-shifted").any())


def wrongly_reused(result: cellsift.Screening, truth: pl.DataFrame, limit_pct: float) -> int:
    bad = truth.filter(100 * pl.col("capacity_ah") / pl.col("nominal_ah") < limit_pct)
    return result.cells.filter(route="reuse").join(bad, "cell_id", "semi").height


def other_soc(folder: Path) -> Iterator[list[object]]:
    """Half of the LMO cells make the model, with 20 references: in turn the suggested ones, and random ones."""
    lot = pulse_lot("LMO 10 Ah")
    for soc_pct in (15, 30, 40):
        counts = np.zeros(3, dtype=int)
        for seed in range(TRIALS):
            first = lot.filter(soc_pct=soc_pct).sample(48, shuffle=True, seed=seed)
            chosen = first["cell_id"].head(20).to_list() if seed % 2 else screened(tests_of(first)).summary["suggested"]
            model = fitted(tests_of(first), first.filter(pl.col("cell_id").is_in(chosen)).select(TRUTH), folder)
            same, lower = (lot.filter(soc_pct=soc).join(first, "cell_id", "anti") for soc in (soc_pct, soc_pct - 5))
            result = screened(tests_of(lower), model=model)
            false_alarm = is_shifted(screened(tests_of(same), model=model))
            counts += is_shifted(result), wrongly_reused(result, lower, 60), false_alarm
        yield [f"{soc_pct}%, then {soc_pct - 5}%", *counts]


def shifted_pulses(lot: pl.DataFrame, kind: str, size: float) -> pl.DataFrame:
    """A pulse has four turning points: its start, its end, the start of its rest, and the end of that."""
    voltages_v = lot.select(POINTS).to_numpy()
    rises_v, jumps_v = voltages_v - voltages_v[:, :1], np.diff(voltages_v)[:, ::4]
    ohmic_v = np.zeros_like(voltages_v)
    ohmic_v[:, 1::4] = ohmic_v[:, 2::4] = jumps_v
    change_v = {"gain": rises_v, "offset": 1, "contact": ohmic_v, "overpotential": rises_v, "none": 0}[kind]
    return tests_of(lot).with_columns(pl.DataFrame(voltages_v + size * change_v, POINTS, orient="row"))


def shifted_charges(log: pl.DataFrame, kind: str, size: float) -> pl.DataFrame:
    current_a = pl.col("current_a")
    if kind == "gain":
        return log.with_columns(current_a * (1 + size))
    change_v = {"offset": 1, "contact": OHMIC_OHM * current_a, "overpotential": TOTAL_OHM * current_a, "none": 0}[kind]
    return log.with_columns(pl.col("voltage_v") + size * change_v)


def bench_shifts(
    model: Path, shifted: Callable[[str, float], pl.DataFrame], truth: pl.DataFrame, limit_pct: float
) -> Iterator[list[object]]:
    for kind, size in SHIFTS:
        tests = shifted(kind, size)
        before = screened(tests, model=model, reuse_limit=limit_pct)
        checks = truth.filter(pl.col("cell_id").is_in(before.summary["suggested"]))
        after = screened(tests, checks, model=model, reuse_limit=limit_pct)
        row: list[object] = [
            f"{kind} {1000 * size:+g} mV" if kind == "offset" else f"{kind} {size:+.0%}" if size else kind
        ]
        row.append("yes" if is_shifted(before) else "no")
        for result in (before, after):
            known = truth.join(result.cells.filter(capacity_source="estimated"), "cell_id", "semi")
            figures = scores(against(result, known))
            row += [
                f"{figures['coverage']:.0f}",
                f"{figures['half_width']:.1f}",
                wrongly_reused(result, truth, limit_pct),
            ]
        yield row


def picked_references() -> Iterator[list[object]]:
    lot = pulse_lot("LFP 35 Ah").filter(soc_pct=5)
    truth, good = lot.select(TRUTH), lot.filter(pl.col("capacity_ah") > 0.84 * pl.col("nominal_ah"))
    for seed in range(5):
        references = good.sample(20, seed=seed).select(TRUTH)
        before = screened(tests_of(lot), references, reuse_limit=80)
        checks = truth.filter(pl.col("cell_id").is_in(before.summary["suggested"]))
        after = screened(tests_of(lot), pl.concat([references, checks]), reuse_limit=80)
        warned = any(warning.code == "references-may-be-picked" for warning in before.warnings)
        yield [seed, warned, wrongly_reused(before, truth, 80), checks.height, wrongly_reused(after, truth, 80)]


def main(folder: Path) -> None:
    print_table(
        ["LFP, picked references", "warned", "bad cells reused", "checks", "bad cells reused after"],
        picked_references(),
    )
    header = [
        "shifted",
        *(
            f"{when}: {name}"
            for when in ("unchecked", "checked")
            for name in ("coverage, %", "half-width", "wrongly reused")
        ),
    ]
    lot = pulse_lot("LMO 10 Ah").filter(soc_pct=5).sort("cell_id")
    first, later = lot.gather_every(2), lot.gather_every(2, 1)
    model = fitted(tests_of(first), first.select(TRUTH), folder)
    print_table(
        ["pulses", *header], bench_shifts(model, lambda *shift: shifted_pulses(later, *shift), later.select(TRUTH), 80)
    )

    charges = pl.read_csv(data("curves", "sdu_second_life", "charges.csv"))
    truth = pl.read_csv(data("curves", "sdu_second_life", "reference.csv")).with_columns(nominal_ah=2.4)
    # One ageing state of each physical cell, and every other cell to each lot.
    truth = (
        truth.sample(fraction=1, shuffle=True, seed=0)
        .unique("physical_cell", keep="first")
        .sort("cell_id")
        .select(TRUTH)
    )
    first, later = truth.gather_every(2), truth.gather_every(2, 1)
    model = fitted(charges.join(first, "cell_id", "semi"), first, folder, window="3.8:4.1")
    logs = charges.join(later, "cell_id", "semi")
    print_table(
        ["partial charges", *header], bench_shifts(model, lambda *shift: shifted_charges(logs, *shift), later, 80)
    )
    print_table(
        [f"LMO, {TRIALS} trials", "called shifted", "cells under 60% reused", "same SOC called shifted"],
        other_soc(folder),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
