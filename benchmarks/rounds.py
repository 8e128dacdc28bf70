"""Play a user who measures what `screen` asks for, until no cell is at retest."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import data, print_table, pulse_lot, run, tests_of

import cellsift

ORDERS, CHANNELS = 3, 4
LEVELS_PCT = (5, 10, 20, 35, 50)
SHARES_BELOW = (0.05, 0.15, 0.3, 0.5)  # the reuse limits tried for a programme, by the share of the lot below each
SOH = (100 * pl.col("capacity_ah") / pl.col("nominal_ah")).alias("true_pct")
HEADER = [
    "full tests, %",
    "first forecast, %",
    "reused",
    "below the limit",
    "as stated",
    "wrongly recycled",
    "coverage, %",
]
Lot = tuple[pl.DataFrame, pl.DataFrame]  # the fast tests, and each cell's capacity


def real_lots() -> dict[str, Lot]:
    lots = {name: pulse_lot(name).filter(soc_pct=5) for name in ("LMO 10 Ah", "NMC 21 Ah", "LFP 35 Ah")}
    found = {name: (tests_of(lot), lot) for name, lot in lots.items()}
    ten = pl.read_csv(data("pulse", "LFP_35Ah_ten_pulses.csv")).filter(soc_pct=50)
    found["LFP, ten pulses at 50% SOC"] = ten.select("cell_id", "nominal_ah", r"^u\d+_v$"), ten
    truth = pl.read_csv(data("curves", "sdu_second_life", "reference.csv")).with_columns(nominal_ah=2.4)
    truth = truth.filter(
        (pl.col("physical_cell").rank("dense") - 1) % 7 == pl.int_range(pl.len()).over("physical_cell")
    )
    charges = pl.read_csv(data("curves", "sdu_second_life", "charges.csv")).join(truth, "cell_id", "semi")
    found["Shandong"] = charges.with_columns(nominal_ah=2.4), truth
    return {
        name: (tests, truth.select("cell_id", "nominal_ah", "capacity_ah")) for name, (tests, truth) in found.items()
    }


def renamed(lot: Lot, seed: int) -> Lot:
    """cellsift sorts by id, so another order of the input needs other ids."""
    ids = lot[1]["cell_id"]
    names = pl.col("cell_id").replace_strict(
        ids, [f"c{n:05}" for n in np.random.default_rng(seed).permutation(len(ids))]
    )
    return lot[0].with_columns(names), lot[1].with_columns(names)


def settle(lot: Lot, limit: float, start: tuple[str, ...] = (), **options: Any) -> dict[str, Any]:
    tests, truth = lot
    measured, forecasts = list(start), []
    while True:
        # A careful user checks a doubted capacity, and finds it right.
        reference = truth.filter(pl.col("cell_id").is_in(measured)).with_columns(confirmed=pl.lit("yes"))
        result = cellsift.screen(
            tests,
            reference=reference if measured else None,
            reuse_limit=limit,
            jobs=1,
            **{"channels": CHANNELS} | options,
        )
        if not result.summary["suggested"]:
            break
        if (to_go := result.summary["standing"]["full_tests_to_go"]) is not None:
            forecasts.append(len(measured) + to_go)
        measured += result.summary["suggested"]
    cells = result.cells.join(truth.select("cell_id", SOH), "cell_id")
    assert "retest" not in cells["route"]
    route, true_pct = pl.col("route"), pl.col("true_pct")
    return cells.select(
        cells=pl.len(),
        tests=len(measured),
        reused=(route == "reuse").sum(),
        bad=((route == "reuse") & (true_pct < limit)).sum(),
        stated=result.summary["standing"]["expected_below_limit"],
        scrapped=((route == "recycle") & (true_pct >= limit)).sum(),
        estimated=pl.col("soh_low_pct").count(),
        covered=true_pct.is_between("soh_low_pct", "soh_high_pct").sum(),
        forecast=forecasts[0] if forecasts else len(measured),
    ).row(0, named=True) | {"model": result.model}


def figures(runs: list[dict[str, Any]]) -> list[object]:
    total = {key: sum(run[key] for run in runs) for key in runs[0] if key != "model"}
    shares = (float(np.mean([100 * run[key] / run["cells"] for run in runs])) for key in ("tests", "forecast"))
    counts = (total[key] for key in ("reused", "bad", "stated", "scrapped"))
    return [*shares, *counts, 100 * total["covered"] / max(total["estimated"], 1)]


def full_tests(lots: dict[str, Lot]) -> Iterator[list[object]]:
    limits, every = ((60, 70, 80), (90,), (80,), (80,), (65,)), []
    for (name, lot), own in zip(lots.items(), limits, strict=True):
        for limit in own:
            every += (runs := [settle(renamed(lot, seed), limit) for seed in range(ORDERS)])
            yield [f"{name} at {limit}%", *figures(runs)]
    yield ["together", *figures(every)]


def real() -> None:
    """The share of full tests on the real lots. Takes about five minutes."""
    print_table(["lot and limit", *HEADER], full_tests(real_lots()))


def simulated(cells: int, seed: int, test: str = "pulse") -> Lot:
    lot = cellsift.simulate(test, cells=cells, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        lot.write(folder)
        table = cellsift.features(Path(folder, "input"), nominal=32.5).table
    return table.select("cell_id", "nominal_ah", r"^u\d+_v$"), lot.truth.select("cell_id", "nominal_ah", "capacity_ah")


def with_hidden_group(seed: int) -> Lot:
    """Some 150 cells above 76% SOH, and five below 66%."""
    tests, truth = simulated(300, seed)
    truth = pl.concat([truth.filter(SOH > 76), truth.filter(SOH < 66).head(5)])
    return tests.join(truth, "cell_id", "semi"), truth


def risk_rows(lots: dict[str, Lot]) -> Iterator[list[object]]:
    for name, lot in lots.items():
        limits = np.quantile(lot[1].select(SOH).to_numpy(), (0.03, 0.1, 0.25, 0.5, 0.8)).round(1)
        yield [f"{name}, five limits", *figures([settle(lot, limit) for limit in limits.tolist()])]
    yield ["simulated, a hidden group", *figures([settle(with_hidden_group(seed), 70) for seed in range(4)])]
    for name, above, limit in (("LFP 35 Ah", 84, 80), ("LMO 10 Ah", 85, 70)):
        good = lots[name][1].filter(above < SOH)["cell_id"]
        runs = [settle(lots[name], limit, tuple(good.sample(20, seed=seed))) for seed in range(4)]
        yield [f"{name}, from 20 good cells", *figures(runs)]


def risks() -> None:
    """Whether the stated risks hold at many limits, with hidden bad cells, and with picked references."""
    print_table(["lot", *HEADER], risk_rows(real_lots()))


def large() -> None:
    """A simulated lot of 10,000 cells."""
    print_table(HEADER, [figures([settle(simulated(10_000, 0), 60, channels=128)])])


def next_lot_rows(lots: dict[str, Lot]) -> Iterator[list[object]]:
    for (name, (tests, truth)), limit in zip(lots.items(), (70, 90, 80, 80, 65), strict=True):
        halves = [(tests.join(half, "cell_id", "semi"), half) for half in (truth[::2], truth[1::2])]
        alone = [settle(half, limit) for half in halves]
        after = [settle(half, limit, model=other["model"]) for half, other in zip(halves, alone[::-1], strict=True)]
        yield [f"{name} at {limit}%", figures(alone)[0], *figures(after)]


def next_lot() -> None:
    """Half of each lot, alone and with the model of the other half."""
    print_table(["lot", "full tests alone, %", *HEADER], next_lot_rows(real_lots()))


def programme_rows(chemistry: str, lot: pl.DataFrame, pulses: int) -> Iterator[list[object]]:
    truth = lot.filter(soc_pct=5).select("cell_id", "nominal_ah", "capacity_ah")
    limits = np.quantile(truth.select(SOH).to_numpy(), SHARES_BELOW).round(1).tolist()
    points = [f"u{i}_v" for i in range(1, 4 * pulses + 2)]
    for level_pct in (*LEVELS_PCT, None):
        runs = []
        for seed, limit in enumerate(limits):
            # Without preparation, each cell is at one of its states of charge, and nobody knows which.
            any_level = lot.filter(pl.col("soc_pct") <= 50).sample(fraction=1, shuffle=True, seed=seed)
            tests = lot.filter(soc_pct=level_pct) if level_pct else any_level.unique("cell_id", keep="first")
            runs.append(settle((tests.select("cell_id", "nominal_ah", *points), truth), limit))
        share = float(np.mean([run["tests"] / run["cells"] for run in runs]))
        choice = {"soc": level_pct, "preparation": bool(level_pct), "pulses": f"P1-P{pulses}"}
        times = cellsift.programme("pulse", nominal=truth["nominal_ah"][0], chemistry=chemistry, **choice).summary
        hours = times["hours"] + share * times["full_test_hours"]
        mistakes = (sum(run[key] for run in runs) for key in ("reused", "bad"))
        yield [chemistry.upper(), pulses, level_pct or "as it arrives", 100 * share, hours, *mistakes]


def programmes() -> None:
    """The channel hours that each pulse programme takes to settle a real lot. Takes about ten minutes."""
    lfp = pl.read_csv(data("pulse", "LFP_35Ah_ten_pulses.csv"))
    lots = ("lmo", pulse_lot("LMO 10 Ah"), 5), ("nmc", pulse_lot("NMC 21 Ah"), 5), ("lfp", lfp, 5), ("lfp", lfp, 10)
    header = ["lot", "pulses", "SOC, %", "full tests, %", "channel hours per cell", "reused", "below the limit"]
    print_table(header, (row for lot in lots for row in programme_rows(*lot)))


if __name__ == "__main__":
    run(__doc__, real, risks, large, next_lot, programmes)
