"""What a pack's buyer asks: which cells are weak and how, what the log cannot show, and which log would.

Thresholds are our own choice, for the reason beside each.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.flags import Flag, Severity
from cellsift.fast_tests.pack_log.capacity_range import SENSOR_DOUBT
from cellsift.fast_tests.pack_log.standing import bms_claims
from cellsift.fast_tests.pack_log.verdicts import FULL_CYCLE, WEAK_FRACTION, Verdict

LOW_OFFSET_MV = -30.0  # for each cell: about where a BMS starts to balance
NOTABLE_RESISTANCE_RATIO = 1.3  # to the typical module's: temperature and busbars explain less
_WEEKS = "a minute of every cell's voltage at rest, every few days for two weeks, at a like charge and in one file"
_JUMPS = "ten sharp changes of load, such as hard accelerations, with the current and every cell read each second"
_FAULTY_SENSOR = (Flag.SENSOR_DEAD, Flag.SENSOR_STUCK, Flag.ODD_CURVE)


def answers(
    verdict: Verdict,
    modules: pl.DataFrame,
    max_relative_capacity: Array,
    factors: tuple[float, float] | None,
    passed_ah: float,
    cells_per_module: int,
) -> dict[str, Any]:
    """The entries that follow a pack's verdict in summary.json.

    Parameters
    ----------
    verdict
        From `verdicts.judge`.
    modules
        The string's rows of the graded lot, with their standing.
    max_relative_capacity
        The upper end of each module's capacity over the typical one's; NaN if it is unknown.
    factors
        From `capacity_factors`, if the verdict has capacities.
    passed_ah
        The most charge that the string passed in one half-cycle.
    cells_per_module
        The number of cells in series within one module.
    """
    weak = [
        {"cell_id": row["cell_id"], "how": "; ".join(how)}
        for row in modules.with_columns(max_relative_capacity=max_relative_capacity)
        .sort(pl.col("route") != "quarantine", "offset_mv", "cell_id", nulls_last=True)
        .iter_rows(named=True)
        if (how := list(_weaknesses(row, cells_per_module)))
    ]
    return {
        **(_intervals(verdict, factors, passed_ah) if factors else {}),
        "logged_days": round(modules.select(pl.max("logged_days")).item(), 2),
        "bms_claims": bms_claims(modules),
        "weak_cells": weak,
        "not_shown": [{"what": what, "log": log} for what, log in _not_shown(verdict, modules)],
    }


def _weaknesses(module: dict[str, Any], cells_per_module: int) -> Iterator[str]:
    for flag in (flag for flag in Flag if flag in (module["flags"] or "").split("|")):
        if flag is Flag.DRIFTING and (module["drift_mv_per_day"] or 0) < 0:
            yield f"{flag.meaning}, by {-module['drift_mv_per_day']:.2g} mV a day over the whole log"
        elif flag.severity is Severity.UNSAFE or flag in _FAULTY_SENSOR:
            yield flag.meaning
    if module["max_relative_capacity"] < WEAK_FRACTION:
        yield f"it holds at most {module['max_relative_capacity']:.0%} of what the typical one does"
    elif module["route"] == "recycle":
        yield "its capacity is below the reuse limit"
    if (module["offset_mv"] or 0) <= LOW_OFFSET_MV * cells_per_module:
        yield f"it lies {-module['offset_mv']:.0f} mV below the typical one"
    if (module["relative_resistance"] or 0) >= NOTABLE_RESISTANCE_RATIO:
        yield f"its resistance, with its joints, is {module['relative_resistance']:.1f} times the typical one's"


def _not_shown(verdict: Verdict, modules: pl.DataFrame) -> Iterator[tuple[str, str]]:
    if verdict.get("basis") not in ("log", "references"):
        yield "How much the pack and each cell hold" + (", except roughly" if "basis" in verdict else ""), FULL_CYCLE
    if not modules["drift_mv_per_day"].count():
        yield "Whether a cell slowly loses charge", _WEEKS
    if max(modules[name].count() for name in ("relative_resistance", "resistance_mohm")) < modules.height / 2:
        yield "Whether a cell has a high resistance", _JUMPS


def _intervals(verdict: Verdict, factors: tuple[float, float], passed_ah: float) -> dict[str, float | None]:
    """Both ends of each capacity, rounded outward. The upper end is None where the log sets no limit."""
    ends: dict[str, float | None] = {}
    for name in ("usable", "balanced", "replaced"):
        ah = verdict[f"{name}_ah"]
        # The string has shown that it holds what it passed.
        low_ah, high_ah = max(ah * factors[0], min(passed_ah, ah) * (1 - SENSOR_DOUBT)), max(ah * factors[1], passed_ah)
        ends[f"{name}_low_ah"] = math.floor(10 * low_ah) / 10
        ends[f"{name}_high_ah"] = math.ceil(10 * high_ah) / 10 if np.isfinite(high_ah) else None
    return ends
