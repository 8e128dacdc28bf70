"""What a pack's buyer asks: whether it needs opening, what it delivers, which cells are weak, and what is not shown.

Thresholds without a source are our own choice, for the reason beside each. Voltages are those of one cell.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.chemistry import CHEMISTRIES, OTHER_CHEMISTRY
from cellsift.core.flags import SAFETY_FLAGS, Flag, Severity, has_flag
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED, strictness
from cellsift.core.wording import count, some
from cellsift.fast_tests.pack_log import capacities
from cellsift.fast_tests.pack_log.capacities import NO_CURVE, SENSOR_DOUBT, ModuleEstimates
from cellsift.fast_tests.pack_log.strings import DIRECTIONS, HalfCycle, LoggedString, bms_claims

WEAK_FRACTION = 0.88  # of the typical capacity: a module below it is worth the labour of replacing
MAYBE_WEAK_FRACTION = 0.95 * WEAK_FRACTION  # an interval that reaches this low cannot rule out a weak module
MAX_MEDIAN_HALF_WIDTH = 0.06  # half the distance to a weak module; with wider intervals one could hide
WORTH_BALANCING = 0.05  # of the balanced capacity: a smaller gain does not repay the labour
REPLACE_ONE_IN = 20  # modules, for the figure that shows what a repair would gain

_MOST_SERIOUS_FIRST = ("open", "cannot-tell", "balance", "keep")
FULL_CYCLE = "one slow charge (C/10 to C/3) from the pack's lower cut-off to its upper one, with a rest before it"
Verdict: TypeAlias = dict[str, Any]  # one entry of `packs` in summary.json

LOW_OFFSET_MV = -30.0  # for each cell: about where a BMS starts to balance
NOTABLE_RESISTANCE_RATIO = 1.3  # to the typical module's: temperature and busbars explain less
_WEEKS = "a minute of every cell's voltage at rest, every few days for two weeks, at a like charge and in one file"
_JUMPS = "ten sharp changes of load, such as hard accelerations, with the current and every cell read each second"
_FAULTY_SENSOR = (Flag.SENSOR_DEAD, Flag.SENSOR_STUCK, Flag.ODD_CURVE)
_NO_CAPACITY = {  # by the code of the doubt
    OTHER_CHEMISTRY: "The voltages do not look like {chemistry}",
    NO_CURVE: "cellsift has no voltage curve for {chemistry}",
    "impossible-capacity": "The log does not fit a nominal capacity of {nominal_ah:g} Ah",
}

SAME_RATE = 0.1  # currents within this fraction are one rate
CUT_OFF_V, OXIDE_TOP_V = 0.15, 0.05  # so near counts as the same cut-off; less at an oxide's top, which is not steep
MAX_END_SOC = 0.2  # a discharge that ends fuller than this was stopped by hand or by a timer, not by a cut-off
MAX_EFFICIENCY = 1.02  # beyond the error of a current sensor, the charge cannot have been a full one
FULL_CHARGE = 0.8  # of the largest charge: one that passed less is no candidate for the slowest full one


def string_capacity(ids: pl.Series, capacity_ah: Array, soc: Array) -> Verdict:
    """What a string delivers whose modules have these capacities and states of charge (0 to 1). NaN is ignored.

    It stops charging at its first full module, and discharging at its first empty one. `replaced_ah` is after
    balancing, and replacing the `worst_modules` by ones no weaker than the rest.
    """
    room_ah, held_ah = capacity_ah * (1 - soc), capacity_ah * soc
    order = np.argsort(capacity_ah, kind="stable")
    weakest = order[: max(1, round(np.isfinite(capacity_ah).sum() / REPLACE_ONE_IN))]
    return {
        "usable_ah": round(max(float(np.nanmin(room_ah) + np.nanmin(held_ah)), 0.0), 2),
        "balanced_ah": round(float(capacity_ah[order[0]]), 2),
        "replaced_ah": round(float(capacity_ah[order[len(weakest)]]), 2),
        "limits_top": ids[int(np.nanargmin(room_ah))],
        "limits_bottom": ids[int(np.nanargmin(held_ah))],
        "worst_modules": ids.gather(weakest).to_list(),
        "soc_spread_pct": round(100 * float(np.nanmax(soc) - np.nanmin(soc)), 1),
    }


class GradedString:
    """A string with the best values for each of its `modules`, which are its graded cells with their standing.

    The scale of `capacity_ah` and `soc` (0 to 1) rests on the `basis`: "references", "log" or "typical curve".
    `relative` is capacity over the typical module's, and its `half_width` is 0 if it was measured. A `doubt` says why
    the log gives no scale although it has curves.
    """

    def __init__(
        self, string: LoggedString, modules: pl.DataFrame, estimates: ModuleEstimates | None, doubt: Message | None
    ) -> None:
        self.string, self.modules, self.estimates, self.doubt, self.basis = string, modules, estimates, doubt, ""
        self.capacity_ah = self.soc = self.relative = self.half_width = np.full(modules.height, np.nan)
        if estimates is None:
            return
        graded_ah, relative, scale = floats(modules, "capacity_ah"), estimates.relative_capacity, estimates.scale
        measured = (modules["capacity_source"] == "measured").to_numpy() & np.isfinite(graded_ah)
        typical_ah, basis = scale.typical_ah, "log" if scale.half_width < np.inf else "typical curve"
        if (references := measured & np.isfinite(relative)).any():
            typical_ah, basis = float(np.median((graded_ah / relative)[references])), "references"
        self.capacity_ah = np.where(np.isfinite(graded_ah * relative), graded_ah, relative * typical_ah)
        self.relative = self.capacity_ah / np.nanmedian(self.capacity_ah)
        self.half_width = np.where(measured, 0, estimates.half_width)
        if not doubt:
            self.basis, self.soc = basis, estimates.anchor_soc + estimates.start_ah / typical_ah

    @property
    def most_relative(self) -> Array:
        return np.asarray(self.relative * (1 + self.half_width))


def verdict_on(pack: GradedString) -> Verdict:
    """The string's entry in summary.json."""
    verdict, efficiency = _judge(pack), [] if pack.doubt else efficiency_by_rate(pack.string)
    return verdict | _buyers_answers(verdict, pack) | {"efficiency": efficiency}


def _judge(pack: GradedString) -> Verdict:
    """Decide whether a pack should be opened, balanced or kept as it is. The first rule that applies decides.

    If the verdict is "cannot-tell", `settled_by` names the deciding test.
    """
    modules, estimates, doubt = pack.modules, pack.estimates, pack.doubt
    ids, figures = modules["cell_id"], dict[str, Any](modules=modules.height)
    if doubt:
        figures["no_capacity_because"] = _NO_CAPACITY[doubt.code].format(**doubt.facts)
    elif estimates is not None:
        figures |= {"basis": pack.basis, **string_capacity(ids, pack.capacity_ah, pack.soc)}

    def verdict(word: str, reason: str, settled_by: str | None = None) -> Verdict:
        return {"pack": pack.string.name, "verdict": word, "reason": reason, "settled_by": settled_by, **figures}

    if len(unsafe := modules.filter(has_flag(*SAFETY_FLAGS))):
        subject = count(len(unsafe), "cell")
        return verdict("open", f"{subject} may be unsafe: {some(unsafe['cell_id'])}. Do not use the pack as it is.")
    if estimates is None:
        reason = "The log holds no charge or discharge of three or more like modules, so capacities cannot be compared."
        return verdict("cannot-tell", reason, FULL_CYCLE)
    if len(weak := ids.filter(pack.most_relative < WEAK_FRACTION)):
        reason = f"{count(len(weak), 'module holds', 'modules hold')} far less than the rest, the weakest "
        reason += f"{np.nanmin(pack.relative):.0%} of the typical one: {some(weak)}. Balancing cannot give that back."
        return verdict("open", reason)
    if len(worn := modules.filter(route="recycle")["cell_id"]):
        return verdict("open", f"{count(len(worn), 'module is', 'modules are')} below the reuse limit: {some(worn)}.")
    if len(unread := modules.filter(has_flag(Flag.SENSOR_DEAD, Flag.SENSOR_STUCK))["cell_id"]):
        reason = f"The voltage of {some(unread)} was not read. A dead sensor and a shorted module look alike in a log."
        test = "the same log, after those modules were checked with a meter and their sensors repaired"
        return verdict("cannot-tell", reason, test)
    if len(odd := modules.filter(has_flag(Flag.ODD_CURVE))["cell_id"]):
        reason = f"The curve of {some(odd)} is unlike the others'. The module, a joint or a sensor is at fault."
        test = "the same log, after those modules' voltages and joints were checked with a meter"
        return verdict("cannot-tell", reason, test)
    if doubt:
        test = "the same log, with the right chemistry and nominal capacity"
        return verdict("cannot-tell", "The log seems to be of other cells than those stated.", test)
    apart = f"{count(round(figures['soc_spread_pct']), 'percentage point')} apart in state of charge"
    hidden = f"so a weak module could hide in it. The modules look about {apart}."
    if not estimates.conclusive:
        return verdict("cannot-tell", f"The log does not take modules both to empty and to full, {hidden}", FULL_CYCLE)
    if np.nanmedian(pack.half_width) > MAX_MEDIAN_HALF_WIDTH:
        return verdict("cannot-tell", f"The log shows curves too unlike each other, {hidden}", FULL_CYCLE)
    if len(maybe_weak := ids.filter(pack.relative * (1 - pack.half_width) < MAYBE_WEAK_FRACTION)):
        reason = f"The log cannot rule out a far lower capacity in {some(maybe_weak)} than in the rest."
        return verdict("cannot-tell", reason, f"{FULL_CYCLE}; or a full capacity test of those modules")
    if (lost := max(1 - figures["usable_ah"] / figures["balanced_ah"], 0)) > WORTH_BALANCING:
        reason = f"The modules are alike in capacity, but {apart}. That costs {lost:.0%} of what the pack could give."
        return verdict("balance", reason)
    reason = f"The modules are alike in capacity and in state of charge. Balancing would add only {lost:.1%}."
    return verdict("keep", reason)


def summary(verdicts: list[Verdict]) -> dict[str, Any]:
    """The entries for summary.json: the most serious verdict, and then that of each pack."""
    worst = min(verdicts, key=lambda verdict: _MOST_SERIOUS_FIRST.index(verdict["verdict"]))
    return {"verdict": worst["verdict"], "verdict_reason": worst["reason"], "packs": verdicts}


def _buyers_answers(verdict: Verdict, pack: GradedString) -> Verdict:
    """The entries that follow a pack's verdict in summary.json."""
    string, modules = pack.string, pack.modules
    intervals = _intervals(verdict, pack, pack.estimates) if pack.estimates and pack.basis else {}
    used = sorted({cycle.file for cycle in map(string.main_half_cycle, DIRECTIONS.values()) if cycle})
    weak, only_low = list[dict[str, str]](), list[dict[str, str]]()
    rows = modules.with_columns(max_relative_capacity=pack.most_relative)
    barred_first = pl.when(BARRED).then(-strictness(pl.col("route")).cast(pl.Int8))
    for row in rows.sort(barred_first, "offset_mv", "cell_id", nulls_last=True).to_dicts():
        faults, is_low = list(_weaknesses(row)), (row["offset_mv"] or 0) <= LOW_OFFSET_MV * string.series
        if how := faults + ([f"it lies {-row['offset_mv']:.0f} mV below the typical one"] if is_low else []):
            (weak if faults else only_low).append({"cell_id": row["cell_id"], "how": "; ".join(how)})
    gaps = list(_not_shown(verdict, modules))
    return {
        **intervals,
        "logged_days": round(modules.select(pl.max("logged_days")).item(), 2),
        "bms_claims": bms_claims(modules),
        "weak_cells": weak,
        "low_cells": only_low,
        "loses_charge": _any_has(modules, Flag.SELF_DISCHARGE, Flag.DRIFTING),
        "not_shown": [{"what": what, "log": log} for what, log in gaps],
        "next_log": _one_log(verdict["settled_by"], [log for _, log in gaps], unsafe=_any_has(modules, *SAFETY_FLAGS)),
        **({"capacity_from": used} if intervals and len(used) < len(string.files) else {}),
    }


def _any_has(modules: pl.DataFrame, *flags: Flag) -> bool:
    return not modules.filter(has_flag(*flags)).is_empty()


def _weaknesses(module: dict[str, Any]) -> Iterator[str]:
    for flag in (flag for flag in Flag if flag in (module["flags"] or "").split("|")):
        if flag is Flag.DRIFTING and (module["drift_mv_per_day"] or 0) < 0:
            yield f"{flag.meaning}, by {-module['drift_mv_per_day']:.2g} mV a day over the whole log"
        elif flag.severity is Severity.UNSAFE or flag in _FAULTY_SENSOR:
            yield flag.meaning
    if module["max_relative_capacity"] < WEAK_FRACTION:
        yield f"it holds at most {module['max_relative_capacity']:.0%} of what the typical one does"
    elif module["route"] == "recycle":
        yield "its capacity is below the reuse limit"
    if (module["relative_resistance"] or 0) >= NOTABLE_RESISTANCE_RATIO:
        yield f"its resistance, with its joints, is {module['relative_resistance']:.1f} times the typical one's"


def _not_shown(verdict: Verdict, modules: pl.DataFrame) -> Iterator[tuple[str, str]]:
    if verdict.get("basis") not in ("log", "references") and "no_capacity_because" not in verdict:
        yield "How much the pack and each cell hold" + (", except roughly" if "basis" in verdict else ""), FULL_CYCLE
    if not modules["drift_mv_per_day"].count():
        found = _any_has(modules, Flag.SELF_DISCHARGE, Flag.DRIFTING)
        what = "other cells lose charge too, more slowly" if found else "a cell slowly loses charge"
        yield f"Whether {what}", _WEEKS
    if max(modules[name].count() for name in ("relative_resistance", "resistance_mohm")) < modules.height / 2:
        which = "another" if _any_has(modules, Flag.HIGH_RESISTANCE) else "a"
        yield f"Whether {which} cell has a high resistance", _JUMPS


def _one_log(settled_by: str | None, logs: list[str], *, unsafe: bool) -> str | None:
    """A single log that holds all of these. The step from rest into a full charge is a sharp change of load."""
    steps = [settled_by] if settled_by else []
    if FULL_CYCLE in logs and FULL_CYCLE not in (settled_by or ""):
        steps.append(FULL_CYCLE)
    if _JUMPS in logs and FULL_CYCLE in steps[-1:]:
        steps[-1] += ", read every second or two"
    elif _JUMPS in logs:
        steps.append(_JUMPS)
    log = "; then ".join(steps + [_WEEKS] * (_WEEKS in logs))
    return "once the unsafe cells are replaced, " * unsafe + log if log else None


def _intervals(verdict: Verdict, pack: GradedString, estimates: ModuleEstimates) -> Verdict:
    """Both ends of each capacity, rounded outward. An upper end or a best guess that no module can hold is None."""
    factors, limit_ah = capacities.capacity_factors(pack.string, estimates, pack.basis), capacities.most_ah(pack.string)
    passed_ah, ends = max(cycle.charge_ah for cycle in pack.string.half_cycles), Verdict()
    for name in ("usable", "balanced", "replaced"):
        ah = verdict[f"{name}_ah"]
        # The string has shown that it holds what it passed.
        low_ah, high_ah = max(ah * factors[0], min(passed_ah, ah) * (1 - SENSOR_DOUBT)), max(ah * factors[1], passed_ah)
        ends[f"{name}_low_ah"] = math.floor(10 * min(low_ah, limit_ah)) / 10
        ends[f"{name}_high_ah"] = math.ceil(10 * high_ah) / 10 if high_ah < limit_ah else None
        ends[f"{name}_ah"] = ah if ah <= limit_ah else None
    return ends


def efficiency_by_rate(string: LoggedString) -> list[dict[str, float | None]]:
    """The entries of `efficiency` in summary.json, by rising current. Discharges at one rate are averaged.

    Each efficiency is what a discharge delivered, over what the slowest full charge put in, as in Yang et al. (section
    3.3 and Fig. 5a). Their cycles all run between the same cut-offs, but a user's need not. So only a discharge from
    the chemistry's upper cut-off to its lower one counts. The list is empty unless two rates have one.
    """
    cycles = [cycle for cycle in string.half_cycles if np.isfinite(cycle.voltage_v).all(axis=1).any()]
    pairs = [(a, b) for a, b in pairwise(cycles) if a.direction > 0 > b.direction]
    if len(pairs) < 2 or not (own := CHEMISTRIES[string.chemistry]).curve:
        return []
    top_v = max(_end_v(charge) for charge, _ in pairs)
    top_v -= string.series * (CUT_OFF_V if own.is_flat else OXIDE_TOP_V)
    bottom_v = min(_end_v(discharge) for _, discharge in pairs) + string.series * CUT_OFF_V
    bottom_v = min(bottom_v, string.series * float(np.interp(MAX_END_SOC, *own.ocv_curve())))
    full = sorted((b for a, b in pairs if _end_v(a) >= top_v and _end_v(b) <= bottom_v), key=_current_a)
    charges = [cycle for cycle in cycles if cycle.direction > 0 and _end_v(cycle) >= top_v]
    charges = [cycle for cycle in charges if cycle.charge_ah >= FULL_CHARGE * max(c.charge_ah for c in charges)]
    slowest = [cycle for cycle in charges if _current_a(cycle) <= (1 + SAME_RATE) * min(map(_current_a, charges))]
    put_in = max(slowest, key=lambda cycle: cycle.charge_ah, default=None)
    rates = np.split(np.arange(len(full)), np.flatnonzero(np.diff(np.log([*map(_current_a, full)])) > SAME_RATE) + 1)
    if put_in is None or len(rates) < 2 or max(cycle.charge_ah for cycle in full) > MAX_EFFICIENCY * put_in.charge_ah:
        return []
    figures = np.array([(_current_a(cycle), cycle.charge_ah, _energy_wh(cycle)) for cycle in full])
    return [
        {
            "current_a": round(current_a, 3),
            "c_rate": round(current_a / string.nominal_ah, 3) if string.nominal_ah else None,
            "capacity_ah": round(capacity_ah, 3),
            "energy_wh": round(energy_wh, 1),
            "capacity_efficiency_pct": round(100 * capacity_ah / put_in.charge_ah, 1),
            "energy_efficiency_pct": round(100 * energy_wh / _energy_wh(put_in), 1),
        }
        for current_a, capacity_ah, energy_wh in (figures[rows].mean(axis=0).tolist() for rows in rates)
    ]


def _current_a(cycle: HalfCycle) -> float:
    return abs(cycle.median_current_a)


def _end_v(cycle: HalfCycle) -> float:
    """The last voltage of the module that ended the half-cycle: the highest on charge, and the lowest on discharge."""
    return cycle.direction * float(np.nanmax(cycle.direction * cycle.last_v))


def _energy_wh(cycle: HalfCycle) -> float:
    """The curves are at equal steps of charge, so their mean gives the energy. An unread module counts as the mean."""
    return cycle.charge_ah * len(cycle.voltage_v) * float(np.nanmean(cycle.voltage_v.mean(axis=1)))
