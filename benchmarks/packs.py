"""Unopened packs, judged from their logs; and planned packs, how even they are and whether their figures hold."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import POINTS, against, data, print_table, pulse_lot, run, scores, scratch, screened, timed
from scipy.optimize import Bounds, LinearConstraint, milp

import cellsift
from cellsift.core.records import Labels, StringLog
from cellsift.core.settings import Safety
from cellsift.safety import drifting
from cellsift.simulation import benches

STRING_SEEDS, REFERENCES = range(6), 20
FIRST_CHARGES, MAX_DROPPED_ROWS, ROW_S, CURRENT_A, NOMINAL_AH = 3, 40, 10.0, 1.2, 2.4
SIMULATED_SEEDS = range(8)
FIRST_SEED = 100  # of the draws of references; lower ones were looked at while the search was written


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


def string_errors(seed: int) -> list[float]:
    log, truth = shandong_string(seed)
    known, unknown = truth.head(REFERENCES), truth.tail(-REFERENCES)
    cells = against(screened(log, known, nominal=NOMINAL_AH), unknown)
    # The method and its settings were chosen by the errors of the odd-numbered cells.
    score, unseen = scores(cells), scores(cells.filter(pl.col("cell_id").str.contains("[02468]$")))
    by_mean = 100 * np.abs(known["capacity_ah"].to_numpy().mean() / unknown["capacity_ah"].to_numpy() - 1).mean()
    return [
        *(score[name] for name in ("mape", "coverage")),
        unseen["mape"],
        by_mean,
    ]


def string() -> None:
    """The 86 Shandong cells side by side. They were charged at one current, as the cells of a string are."""
    runs = np.array([string_errors(seed) for seed in STRING_SEEDS])
    header = ["seed", "error, %", "coverage, %", "error, even-numbered cells, %", "error of the references' mean, %"]
    rows = [[seed, *figures] for seed, figures in zip(STRING_SEEDS, runs, strict=True)]
    print_table(header, [*rows, ["mean", *runs.mean(axis=0)]])


def simulated_errors(chemistry: str, bend_mv: float, seed: int) -> list[float]:
    """`bend_mv` is the spread of the bows in the modules' curves."""
    order = benches.LotSpec(95, chemistry, 60.0, seed)
    plain = benches.pack(order)
    cells = replace(plain.cells, bend_v=order.random(9).normal(0, bend_mv / 1000, 95))
    cycle = benches.cycle_string(order, cells, plain.truth["soc_start_pct"] / 100)
    log = cycle.logs["pack.csv"]()
    truth = pl.DataFrame({"cell_id": order.cell_ids, "capacity_ah": cells.capacity_ah, "nominal_ah": 60.0})
    result = screened(log, truth.head(10))
    known, alone = scores(against(result, truth.tail(85))), screened(log, nominal=60)
    given = truth.filter(alone.cells["capacity_source"] == "estimated")
    unchecked = scores(against(alone, given)) if given.height else dict.fromkeys(known, np.nan)
    soc_error = np.ptp(result.cells["soc_start_pct"].to_numpy() - cycle.truth["soc_start_pct"])
    return [
        known["mape"],
        soc_error,
        known["coverage"],
        given.height / 0.95,
        *(unchecked[k] for k in ("mape", "coverage")),
    ]


def simulated_rows() -> Iterator[list[object]]:
    for chemistry, bends_mv in (("lfp", (0, 3)), ("nmc", (0, 10))):
        for bend_mv in bends_mv:
            runs = np.array([simulated_errors(chemistry, bend_mv, seed) for seed in SIMULATED_SEEDS])
            means = np.ma.masked_invalid(runs[:, 2:]).mean(axis=0).filled(np.nan)
            yield [chemistry.upper(), bend_mv, *runs[:, :2].max(axis=0), *means]


def simulated() -> None:
    """Simulated packs of 95 modules, with ten references and with none. Takes a few minutes."""
    header = ["pack", "bend, mV", "worst error, %", "worst SOC error, points", "coverage, %"]
    print_table([*header, "no references: estimated, %", "error, %", "coverage, %"], simulated_rows())


def added_leaks() -> None:
    table = pl.read_csv(data("pack", "cars", "car4.csv.gz"), infer_schema_length=None)
    time_s, current_a, read_v = table["time_s"].to_numpy(), table["current_a"].to_numpy(), table[:, 2:].to_numpy()
    voltage_v = np.where((read_v > 0) & (read_v < 5), read_v, np.nan)
    log, rows = StringLog(Labels(), tuple(table.columns[2:]), time_s, current_a, voltage_v), []
    for mv_per_day in (1.0, 0.5):
        found = 0
        for cell in np.eye(len(log.cell_ids), dtype=bool):
            leaking = replace(log, voltage_v=voltage_v - np.outer(time_s / 86400 * mv_per_day / 1000, cell))
            *_, readings = drifting.CHECK.from_log(leaking)
            found += np.array_equal(readings.values > Safety().drifting_mv_per_day, cell)
        rows.append((mv_per_day, f"{found} of {len(log.cell_ids)}"))
    print_table(("leak added to one cell of car 4, mV a day", "that cell alone is found"), rows)


def cars() -> None:
    """The cells quarantined in two cars, and simulated leaks added to the sound car."""
    rows = []
    for car in ("car2", "car4"):
        cells = cellsift.screen(data("pack", "cars", f"{car}.csv.gz")).cells
        quarantined = ", ".join(cells.filter(route="quarantine")["cell_id"]) or "none"
        rows.append((car, quarantined, *cells["drift_mv_per_day"].sort().head(2)))
    print_table(("car", "quarantined", "lowest drift, mV a day", "next lowest"), rows)
    added_leaks()


def synthetic(cells: int, seed: int) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    sizes = {
        "capacity_ah": random.normal(2.2, 0.2, cells),
        "resistance_mohm": 40 * random.normal(1, 0.15, cells).clip(0.3),
    }
    return pl.DataFrame(sizes).with_row_index("cell_id").with_columns(route=pl.lit("reuse"), chemistry=pl.lit("nmc"))


def real(name: str) -> pl.DataFrame:
    lot = pulse_lot(name).filter(soc_pct=5)
    return lot.with_columns(
        resistance_mohm=1000 * (pl.col("u11_v") - pl.col("u9_v")) / pl.col("nominal_ah"), route=pl.lit("reuse")
    )


def regrouped(cells: pl.DataFrame, layout: str, folder: Path) -> Any:
    cells.write_parquet(folder / "cells.parquet")
    return cellsift.regroup(folder / "cells.parquet", layout, reuse_limit=10)  # every cell is to be placed


def evenness_rows(folder: Path) -> Iterator[list[object]]:
    cases = {
        "14s4p, simulated, worst of 10": ("14s4p", [synthetic(56, seed) for seed in range(10)]),
        "14s20p, simulated, worst of 10": ("14s20p", [synthetic(280, seed) for seed in range(10)]),
        "19s5p, the real LMO cells": ("19s5p", [real("LMO 10 Ah")]),
        "14s4p, the real LFP cells": ("14s4p", [real("LFP 35 Ah")]),
    }
    for name, (layout, lots) in cases.items():
        packs = [regrouped(lot, layout, folder).summary["packs"][0] for lot in lots]
        worst = (
            [max(own[f"{key}_spread_pct"] for own in side) for key in ("capacity", "resistance")]
            for side in ([p["snake_order"] for p in packs], packs)
        )
        yield [name, *(f"{capacity:.3f}, {resistance:.2f}" for capacity, resistance in worst)]


def evenness() -> None:
    """The spreads of planned packs, beside those of snake order."""
    print_table(["spread of capacity, resistance, %", "snake order", "cellsift"], evenness_rows(scratch()))


def optimum_ah(capacity_ah: np.ndarray, series: int) -> float:
    """An upper bound that `milp` proves: the largest t that every group's capacity reaches."""
    size = len(capacity_ah)
    rows = np.vstack(
        [
            np.kron(np.ones(series), np.eye(size)),
            np.kron(np.eye(series), np.ones(size)),
            np.kron(np.eye(series), capacity_ah),
        ]
    )
    rows = np.column_stack((rows, [0] * (size + series) + [-1] * series))
    counts = [1] * size + [size // series] * series
    limits = LinearConstraint(rows, counts + [0] * series, counts + [np.inf] * series)
    whole = np.append(np.ones(size * series), 0)
    found = milp(
        whole - 1,
        constraints=limits,
        integrality=whole,
        bounds=Bounds(0, np.where(whole, 1, np.inf)),
        options={"time_limit": 10, "mip_rel_gap": 1e-4},
    )
    return -float(found.mip_dual_bound)


def optimality(folder: Path) -> Iterator[list[object]]:
    for series, parallel in ((4, 2), (3, 3), (4, 3), (5, 3), (4, 4), (4, 6)):
        lots = [synthetic(series * parallel, seed) for seed in range(5)]
        ours = [regrouped(lot, f"{series}s{parallel}p", folder).summary["packs"][0]["usable_ah"] for lot in lots]
        gaps = [
            1 - own / optimum_ah(lot["capacity_ah"].to_numpy(), series) for own, lot in zip(ours, lots, strict=True)
        ]
        yield [f"{series}s{parallel}p", f"{100 * max(gaps):.3f}"]


def optimum() -> None:
    """How near small packs come to a proven upper bound."""
    print_table(["layout, worst of 5", "short of the bound, %"], optimality(scratch()))


def judged_packs(cells: pl.DataFrame, lot: pl.DataFrame, layout: str, folder: Path) -> Iterator[dict[str, float]]:
    """Each pack's planned figures, beside what the measured capacities give."""
    series, parallel = map(int, layout.removesuffix("p").split("s"))
    if cells.filter(route="reuse").height < series * parallel:
        return
    plan = regrouped(cells, layout, folder)
    seated = plan.assignments.join(lot.select("cell_id", true_ah="capacity_ah"), "cell_id")
    for pack, rows in zip(plan.summary["packs"], seated.sort("pack", "cell_id").partition_by("pack"), strict=True):
        turn, place = np.divmod(np.argsort(np.argsort(-rows["capacity_ah"].to_numpy())), series)
        orders = (rows["series_position"].to_numpy() - 1, np.where(turn % 2, series - 1 - place, place))
        own_ah, snake_ah = (np.bincount(order, rows["true_ah"].to_numpy()) for order in orders)
        spread_pct = 100 * np.ptp(own_ah) / own_ah.mean()
        yield {
            "planned": pack["capacity_spread_pct"],
            "expected": pack["expected_spread_pct"],
            "true": spread_pct,
            "spread held": 100.0 * (round(spread_pct, 4) <= pack["expected_spread_high_pct"]),
            "capacity held": 100.0 * (round(own_ah.min(), 4) >= pack["usable_low_ah"]),
            "lead": 100 * (own_ah.min() / snake_ah.min() - 1),
        }


def estimate_rows(folder: Path, draws: int) -> Iterator[list[object]]:
    def row(name: str, layout: str, packs: pl.DataFrame) -> list[object]:
        # The packs of one draw share a model, so the standard error is taken over the draws.
        sums = packs.group_by("lot", "seed").agg((pl.col("lead") - packs["lead"].mean()).sum())["lead"].to_numpy()
        *means, lead = packs.drop("lot", "layout", "seed").mean().row(0)
        return [name, layout, packs.height, *means, f"{lead:+.2f} ± {np.linalg.norm(sums) / packs.height:.2f}"]

    found = []
    for name in ("LMO 10 Ah", "NMC 21 Ah", "LFP 35 Ah"):
        lot = real(name)
        for seed in range(FIRST_SEED, FIRST_SEED + draws):
            reference = lot.sample(20, seed=seed).select("cell_id", "capacity_ah")
            cells = screened(lot.select("cell_id", "nominal_ah", *POINTS), reference).cells
            for layout in ("7s2p", "7s4p", "14s4p"):
                case = {"lot": name, "layout": layout, "seed": seed}
                found += [case | pack for pack in judged_packs(cells, lot, layout, folder)]
    for (name, layout), packs in pl.DataFrame(found).group_by("lot", "layout", maintain_order=True):
        yield row(name, layout, packs)
    yield row("all", "", pl.DataFrame(found))


def estimates(draws: int = 16) -> None:
    """Packs planned on estimates from 20 references, and judged by the measured capacities."""
    header = ["lot", "layout", "packs", "spread, %: by the estimates", "expected", "true"]
    header += ["90% bound held, %: spread", "capacity", "true capacity above snake order, %"]
    print_table(header, estimate_rows(scratch(), draws))


def speed(rounds: int = 5) -> None:
    """The whole command `regroup` on simulated cells, as the median of the rounds."""

    def row(cells: int) -> list[object]:
        synthetic(cells, 0).write_csv(lot := scratch() / "lot.csv")
        runs = [timed("-m", "cellsift", "regroup", lot, "--layout", "14s10p", "-o", scratch()) for _ in range(rounds)]
        return [f"{cells:,}", *map(statistics.median, zip(*runs, strict=True))]

    print_table(["cells into 14s10p", "seconds", "peak, MB"], map(row, (10_000, 100_000)))


if __name__ == "__main__":
    run(__doc__, string, simulated, cars, evenness, optimum, estimates, speed)
