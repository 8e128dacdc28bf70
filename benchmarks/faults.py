"""What cellsift does with another batch, a drifting tester, picked or wrong references, and notes of hazards."""

import json
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations, product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import rounds
from common import (
    LAI,
    POINTS,
    PULSE_LOTS,
    TRUTH,
    against,
    data,
    print_table,
    pulse_lot,
    run,
    scores,
    scratch,
    screened,
    tests_of,
)

import cellsift
from cellsift.core.settings import load_settings
from cellsift.grading.graded_lot import with_references
from cellsift.lot.opening import Lot, open_lot
from cellsift.parallel.runner import LocalRunner
from cellsift.planner.rounds import first_cells
from cellsift.soh.lot_estimates import estimate_lot

FAMILIAR = ~pl.col("flags").str.contains("unfamiliar").fill_null(False)
TRIALS = 20
SHIFTS = [("none", 0)] + [
    (kind, sign * size)
    for kind, size in (("gain", 0.02), ("offset", 0.005), ("contact", 0.2), ("overpotential", 0.1))
    for sign in (1, -1)
]
# A charge at one current does not show the Shandong cells' resistances. These are usual for such 18650 cells.
OHMIC_OHM, TOTAL_OHM = 0.04, 0.07
SETTINGS, RUNNER = load_settings({}), LocalRunner(1)
SLIPS = ("weakest × 1.58", "any × 1.3", "any × 0.7", "weakest and strongest swapped")
OUTCOMES = ("quarantine", "hold", "reuse")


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


def batch_rows(folder: Path) -> Iterator[list[object]]:
    for name in list(PULSE_LOTS)[:3]:  # the fourth holds the ageing states of a few cells, and has no batches
        row: list[object] = [name]
        both = next_lots(pulse_lot(name).filter(soc_pct=5), folder)
        for cells in both:
            familiar = scores(cells.filter(FAMILIAR))
            row += [100 - scores(cells)["unfamiliar"], familiar["mape"], familiar["half_width"], familiar["coverage"]]
        yield [*row, 100 * both[0]["flags"].str.contains("lot-shifted").sum() / both[0].height]


def batches() -> None:
    """A stored model on another production batch, before and after its five spot checks."""
    figures = ["familiar, %", "error, %", "half-width", "coverage, %"]
    header = [f"{when}: {figure}" for when in ("unchecked", "checked") for figure in figures]
    print_table(["lot", *header, "shifted, %"], batch_rows(scratch()))


def fitted(tests: pl.DataFrame, truth: pl.DataFrame, folder: Path, **options: object) -> Path:
    screened(tests, truth, **options).write(folder / "model")
    return folder / "model" / "model.cellsift"


def is_shifted(result: cellsift.Screening) -> bool:
    return bool(result.cells["flags"].str.contains("lot-shifted").any())


def wrongly_reused(result: cellsift.Screening, truth: pl.DataFrame, limit_pct: float) -> int:
    bad = truth.filter(100 * pl.col("capacity_ah") / pl.col("nominal_ah") < limit_pct)
    return result.cells.filter(route="reuse").join(bad, "cell_id", "semi").height


def other_soc(folder: Path) -> Iterator[list[object]]:
    """Half of the LMO cells make the model, in turn from its first round and from 20 random references."""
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


def soc() -> None:
    """A lot that was tested at a lower state of charge than the model's."""
    header = [f"LMO, {TRIALS} trials", "called shifted", "cells under 60% reused", "same SOC called shifted"]
    print_table(header, other_soc(scratch()))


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


def tester() -> None:
    """Real pulses and charges, with a simulated error of the tester."""
    folder = scratch()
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


def picked_rounds(lot: rounds.Lot, limit: float, measured: list[str], **options: Any) -> Iterator[Any]:
    """After each round, for reuse and for recycle: the estimated cells, those that are wrong, and their risks."""
    tests, truth = lot
    while True:
        reference = truth.filter(pl.col("cell_id").is_in(measured)).with_columns(confirmed=True) if measured else None
        result = cellsift.screen(tests, reference=reference, reuse_limit=limit, jobs=1, **options)
        cells = result.cells.join(truth.select("cell_id", rounds.SOH), "cell_id").filter(capacity_source="estimated")
        is_bad, risk = pl.col("true_pct") < limit, pl.col("risk_pct") / 100
        yield [
            cells.filter(route=route).select(pl.len(), wrong=wrong.sum(), stated=stated.sum()).row(0)
            for route, wrong, stated in (("reuse", is_bad, risk), ("recycle", ~is_bad, 1 - risk))
        ]
        if not result.summary["suggested"]:
            return
        measured = measured + result.summary["suggested"]


def in_words(totals: Any) -> list[str]:
    return [f"{wrong:,.0f} of {routed:,.0f}; {stated:.1f}" for routed, wrong, stated in totals]


def calibration_row(lot: rounds.Lot, correlation: float, picked: bool, lots: int) -> list[str]:
    """Each lot has 56 real tests, and simulated capacities that correlate so with the real ones."""
    totals = np.zeros((4, 3))
    for seed in range(lots):
        truth = lot[1].sample(56, seed=seed)
        real = truth["capacity_ah"].to_numpy()
        noise = np.sqrt(1 - correlation**2) * np.random.default_rng(seed).normal(size=len(real))
        soh_pct = 80 + 5 * (correlation * (real - real.mean()) / real.std() + noise)
        truth = truth.with_columns(capacity_ah=pl.col("nominal_ah") * pl.Series(soh_pct) / 100)
        # By turns the lot is mostly good and the user picks good cells, or both are the other way round.
        ranked = np.argsort(soh_pct)[:: -1 if seed % 2 else 1]
        place = round((0.1, 0.2, 0.35, 0.5)[seed // 2 % 4] * len(real))
        limit = round(float(soh_pct[ranked[place - 1 : place + 1]].mean()), 2)
        ids = truth["cell_id"].gather(ranked[len(real) // 2 :]).sample(20 * picked, seed=seed).to_list()
        states = list(picked_rounds((lot[0].join(truth, "cell_id", "semi"), truth), limit, ids))
        totals += np.vstack((states[-1], np.sum(states, axis=0)))
    return in_words(totals)


def calibration(lots: int = 40) -> None:
    """Whether the stated risks are true where the fast test is weak. Takes about ten minutes."""
    lot = rounds.real_lots()["LMO 10 Ah"]
    header = ["correlation", "picked", "reuse", "recycle", "reuse, all rounds", "recycle, all rounds"]
    cases = product((0.6, 0.9), (False, True))
    print_table(header, ([*case, *calibration_row(lot, *case, lots)] for case in cases))


def picked_row(lot: rounds.Lot, limit: float, good: int, bad: int, draws: int) -> list[str]:
    """The references are drawn from the lot's better half and from its worse one."""
    (tests, truth), totals = lot, np.zeros((3, 3))
    ranked = truth.sort(rounds.SOH)["cell_id"]
    for seed in range(draws):
        half = len(ranked) // 2
        ids = [*ranked.tail(half).sample(good, seed=seed), *ranked.head(half).sample(bad, seed=seed)]
        chosen = pl.col("cell_id").is_in(ids)
        options = {"reference": truth.filter(chosen).with_columns(confirmed=True), "reuse_limit": limit, "jobs": 1}
        models = (cellsift.screen(first, **options).model for first in (tests, tests.filter(chosen)))
        rest = tests.filter(~chosen), truth.filter(~chosen)
        runs = picked_rounds(lot, limit, ids), *(picked_rounds(rest, limit, [], model=model) for model in models)
        totals += [np.sum(list(states), axis=(0, 1)) for states in runs]
    return in_words(totals)


def picked(draws: int = 5) -> None:
    """References that the user picked, and a user who may stop after any round. Takes about ten minutes."""
    lots = rounds.real_lots() | {"simulated, a hidden group": rounds.with_hidden_group(0)}
    cases = [(name, limit, 20, 0) for name, limit in zip(lots, (70, 90, 80, 80, 65, 70), strict=True)]
    cases.append(("LFP 35 Ah", 88, 0, 20))
    header = ["lot", "limit, %", "good", "bad", "as references", "as a stored model", "as an earlier lot"]
    print_table(header, ([name, *case, *picked_row(lots[name], *case, draws)] for name, *case in cases))


def measured_lots() -> Iterator[tuple[str, Lot]]:
    for name in PULSE_LOTS:
        with tempfile.TemporaryDirectory() as folder:
            pulse_lot(name).write_parquet(path := Path(folder, "lot.parquet"))
            yield name, open_lot(path, load_settings({"soc": 5}), RUNNER)
    shandong = data("curves", "sdu_second_life")
    yield "Shandong", open_lot(shandong / "charges.csv", SETTINGS, RUNNER, reference=shandong / "reference.csv")
    yield "Lai", open_lot(LAI / "discharge.csv", SETTINGS, RUNNER, reference=LAI / "reference.csv")


def flagged(lot: Lot, factors: dict[str, float]) -> frozenset[str]:
    """The flagged ids, with these cells as references and their capacities so multiplied."""
    factor = pl.col("cell_id").replace_strict(factors, default=None, return_dtype=pl.Float64)
    typed = replace(lot, cells=lot.cells.with_columns(pl.col("capacity_ah", "soh_pct") * factor))
    return estimate_lot(typed, None, SETTINGS, RUNNER).contradicted


def slips_row(name: str, lot: Lot, draws: int) -> list[object]:
    """The first draw is of the suggested cells, and the others are random."""
    lot = with_references(lot, SETTINGS)
    truth, tally = dict(lot.cells.select("cell_id", "capacity_ah").drop_nulls().rows()), defaultdict(int)
    number = min(20, len(truth) - 2)
    suggested = first_cells(lot, lot.cells["capacity_ah"].is_not_null(), 0, number)[:number]
    for draw in range(draws):
        random = np.random.default_rng(draw)
        ids = sorted(random.choice(list(truth), number, replace=False).tolist() if draw else suggested, key=truth.get)
        true, ratio, one = dict.fromkeys(ids, 1.0), truth[ids[-1]] / truth[ids[0]], ids[random.integers(len(ids))]
        found = flagged(lot, true)
        tally["true"] += len(ids)
        tally["false"] += len(found)
        faults = ({ids[0]: 8.19 / 5.19}, {one: 1.3}, {one: 0.7}, {ids[0]: ratio, ids[-1]: 1 / ratio})
        for fault, factors in zip(SLIPS, faults, strict=True):
            found = flagged(lot, true | factors)
            tally[fault] += found >= factors.keys()
            tally["bystanders"] += len(found - factors.keys())
    caught = (tally[fault] for fault in SLIPS)
    return [name, *caught, tally["bystanders"], f"{tally['false']} of {tally['true']}"]


def references(draws: int = 5) -> None:
    """How often a mistyped or swapped reference is caught, and how often a true one is flagged."""
    header = ("lot", *SLIPS, "true ones flagged beside them", "flagged in clean draws")
    print_table(header, (slips_row(name, lot, draws) for name, lot in measured_lots()))


def outcome(case: dict, folder: Path) -> str:
    """What becomes of a column whose first field is the one in question, and whose others are of sound cells."""
    fields = [case["value"], *case["others"]]
    cell_ids = [f"c{number}" for number in range(len(fields))]
    pl.DataFrame({"cell_id": cell_ids, case["header"]: fields}).write_csv(folder / "intake.csv")
    cells = pl.DataFrame({"cell_id": cell_ids, "capacity_ah": 2.4, "nominal_ah": 2.6, "chemistry": "nmc"})
    result = screened(cells, intake=folder / "intake.csv")
    routes = set(result.cells["route"].head(1 if case["hazard"] else len(fields)))
    return next(route for route in OUTCOMES if route in routes)


def hazards() -> None:
    """What becomes of hazards and of harmless entries in an intake table.

    Both sets are model-labelled: a language model wrote them without sight of cellsift's vocabulary. hazards.json has
    since served to extend that, so hazard_notes.json says more of how new wordings fare.
    """
    folder = scratch()
    cases, notes = (
        json.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))
        for name in ("hazards.json", "hazard_notes.json")
    )
    sets = {
        "columns and notes: hazard": [case for case in cases if case["hazard"]],
        "columns and notes: harmless": [case for case in cases if not case["hazard"]],
    }
    for kind, texts in notes.items():
        sets[f"later notes: {kind}"] = [{"hazard": True, "header": "Notes", "value": t, "others": []} for t in texts]
    counts = {name: Counter(outcome(case, folder) for case in own) for name, own in sets.items()}
    print_table(["entries", *OUTCOMES], ([name, *(own[key] for key in OUTCOMES)] for name, own in counts.items()))


if __name__ == "__main__":
    run(__doc__, batches, soc, tester, calibration, picked, references, hazards)
