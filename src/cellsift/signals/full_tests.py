"""Full capacity tests in a log. A capacity is the net charge from full to empty, whatever the load did between.

Thresholds are our own choice, for the reason beside each. The voltage limits are in `cellsift.core.chemistry`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from cellsift.core.arrays import Indices, Mask
from cellsift.core.chemistry import CHARGER_TOLERANCE_V, LFP, UNKNOWN, Chemistry, chemistry_of, looks_like_lfp
from cellsift.core.messages import Message
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.signals.resistance import MAX_DELTA_T_S
from cellsift.signals.steps import MIN_STEP_S, steps_of

TAPERED_FRACTION = 0.5  # of its current: a charge that ends below this had a constant-voltage phase
MAX_LAST_STAGE_RATIO = 2  # to the mean current: a heavier load may touch the cut-off long before empty
MIN_TAIL_RATIO = 0.9  # to the current at the cut-off: a gentler stage after it draws charge that a test leaves in
MIN_REFILL = 0.05  # of the most that a log passes: a smaller charge near the top is a pulse, and ends no test
MAX_PUT_BACK = 1.0  # of the capacity: with more charge in between, the counting errors and the ageing add up
COUNTER_RATIOS, MAX_COUNTER_TICK = (0.6, 1.4), 0.005  # beyond these, a counter is in another unit; or is too coarse
_PLATEAU_SHARES = (0.2, 0.7)  # of a discharge, between which its curve tells LFP from the oxides
_LIMITS = ("empty_v", "stored_v", "nominal_v", "rested_full_v", "charged_v")


@dataclass(frozen=True)
class CapacityTest:
    """A discharge that may be one from full to the cut-off. Its capacity and current are positive."""

    step: int  # the index of the step that reached the cut-off
    capacity_ah: float
    start_v: float
    cutoff_v: float
    current_a: float
    stages: tuple[int, ...]  # the indices of all its discharge steps
    short_of_full_v: float  # by how much it missed each end
    short_of_empty_v: float
    may_be_full: bool  # a load or a short rest could explain the voltage at its start
    follows_charge: bool
    sag_mohm: float  # as the load begins; 0 without a rest before it, in coarse rows, or on LFP's steep top

    def missed_end(self) -> Message:
        cause = "its discharge of {capacity_ah:.4g} Ah is no full capacity test: "
        ends = (
            ("it starts at {start_v:.4g} V, {full_v:.2g} V short of full", self.short_of_full_v),
            ("it ends at {end_v:.4g} V, {empty_v:.2g} V above empty", self.short_of_empty_v),
        )
        remedy = "Check {@chemistry} and {@series}. If that is the cell's capacity, type it into a table"
        voltages = {"full_v": self.short_of_full_v, "empty_v": self.short_of_empty_v, "end_v": self.cutoff_v}
        cause += ", and ".join(words for words, short_v in ends if short_v)
        return Message("no-test-in-log", cause, remedy, capacity_ah=self.capacity_ah, start_v=self.start_v, **voltages)


def find_capacity_tests(record: Trace | StepTable, options: ReadOptions) -> list[CapacityTest]:
    """Every discharge from full to the cut-off in one cell's log or step table, in order.

    The options' chemistry and cells in series set the voltages that count as full and as empty. If the chemistry is
    unknown, the curve tells LFP from the oxides. An unstated series is the fewest that reach the log's top voltage.
    """
    return [test for test in _discharges(record, options) if not (test.short_of_full_v or test.short_of_empty_v)]


def counting_test(record: Trace | StepTable, options: ReadOptions) -> CapacityTest | None:
    """The last test. Those with no charge logged between them may be of several cells, so their lowest counts."""
    tests = find_capacity_tests(record, options)
    since = max((number for number, test in enumerate(tests) if test.follows_charge), default=0)
    return min(tests[since:], key=lambda test: test.capacity_ah, default=None)


def largest_discharge(record: Trace | StepTable, options: ReadOptions) -> CapacityTest | None:
    """For a log without a full test: what comes nearest to one."""
    return max(_discharges(record, options), key=lambda test: test.capacity_ah, default=None)


def emptying_steps(record: Trace | StepTable, options: ReadOptions) -> list[int]:
    """The discharges, from any state of charge, that end at the cut-off and come before a long charge."""
    steps = _as_limited(record)
    loads = steps.direction.nonzero()[0].tolist()
    return [
        step
        for step, after in pairwise(loads)
        if step == loads[0] or steps.duration_s[step] > MIN_STEP_S  # a pulse may touch the cut-off too
        if steps.direction[step] < 0 < steps.direction[after] and steps.duration_s[after] > MIN_STEP_S
        if steps.last_v[step] <= _limits_for(record, np.array([step]), options).empty_v
    ]


def _as_limited(record: Trace | StepTable) -> Steps:
    """The steps. A module is empty when any of its cells is, and full likewise, so that tap gives their voltages."""
    steps = steps_of(record)
    if isinstance(record, StepTable) or record.taps_v is None:
        return steps
    taps_v = record.taps_v[steps.last_row]
    limiting_v = np.where(steps.direction < 0, np.fmin.reduce(taps_v, axis=1), np.fmax.reduce(taps_v, axis=1))
    return replace(steps, last_v=taps_v.shape[1] * limiting_v)


def _discharges(record: Trace | StepTable, options: ReadOptions) -> Iterator[CapacityTest]:
    """Between each two charges to the top: from where the cell held most, to where it was first empty."""
    steps = _as_limited(record)
    discharges, is_long = np.flatnonzero(steps.direction < 0), steps.duration_s > MIN_STEP_S
    if steps.duration_s[discharges].sum() <= MIN_STEP_S:
        return
    held_ah, long_charge = np.cumsum(steps.charge_ah), is_long & (steps.direction > 0)  # after each step
    runs = np.split(discharges, np.searchsorted(discharges, np.flatnonzero(long_charge)))
    limits = _limits_for(record, min(filter(len, runs), key=lambda run: steps.charge_ah[run].sum()), options)
    to_top = long_charge & (steps.last_v >= limits.charged_v)
    to_top &= steps.charge_ah > MIN_REFILL * np.ptp(np.append(held_ah, 0))
    rests = np.flatnonzero(steps.direction == 0)
    rest_v = steps.last_v[rests]
    # A rest voltage shows a charge too, even one that was made elsewhere.
    to_top[rests[1:]] = (rest_v[1:] >= limits.rested_full_v) & (rest_v[:-1] < _nearly_full_v(limits))
    # So does any voltage near the top that follows a low one.
    near_top = np.where(
        steps.direction == 0, steps.last_v >= limits.rested_full_v, steps.first_v >= _nearly_full_v(limits)
    )
    was_low = steps.last_v <= np.where(steps.direction == 0, limits.nominal_v, limits.stored_v)
    to_top[1:] |= near_top[1:] & (steps.direction[1:] <= 0) & was_low[:-1]
    for run in filter(len, np.split(discharges, np.searchsorted(discharges, np.flatnonzero(to_top)))):
        if (end := _first_empty(steps, run, limits)) is None:
            end = int(run[held_ah[run].argmin()])
            if steps.last_v[end] <= limits.empty_v:  # only under a load that is too heavy
                continue
        before = run[run <= end]
        stages = before[(held_ah - steps.charge_ah)[before].argmax() :]
        stages = np.append(
            stages,
            _tail(steps, end, run[run > end], long_charge | (steps.first_v > limits.nominal_v) & (steps.direction < 0)),
        ).astype(np.intp)
        passed_ah = steps.charge_ah[stages[0] : stages[-1] + 1]
        is_net_discharge = 0 <= passed_ah.clip(0).sum() < -MAX_PUT_BACK * passed_ah.sum()
        if steps.duration_s[stages].sum() > MIN_STEP_S and is_net_discharge:
            yield _measured(record, steps, stages, end, limits)


def _first_empty(steps: Steps, run: Indices, limits: Chemistry) -> int | None:
    """The first step that ends at the cut-off, under no heavier a load than the mean so far allows."""
    drawn_ah, loaded_s = np.cumsum(steps.charge_ah[run]), np.cumsum(steps.duration_s[run])
    gentle = steps.last_current_a[run] * loaded_s >= MAX_LAST_STAGE_RATIO * 3600 * drawn_ah
    ends = run[(steps.last_v[run] <= limits.empty_v) & gentle & (loaded_s > MIN_STEP_S)]
    return int(ends[0]) if len(ends) else None


def _tail(steps: Steps, end: int, later: Indices, refilled: Mask) -> Indices:
    """The discharges after `end`, up to the last that presses on to a lower voltage still."""
    later = later.compress(np.cumsum(refilled)[later] == refilled[: end + 1].sum())
    as_heavy = steps.last_current_a[later] <= MIN_TAIL_RATIO * steps.last_current_a[end]
    lower = np.flatnonzero(as_heavy & (steps.last_v[later] <= steps.last_v[end]))
    return later[: int(lower.max(initial=-1)) + 1]


def _measured(record: Trace | StepTable, steps: Steps, stages: Indices, end: int, limits: Chemistry) -> CapacityTest:
    first, last, charge_ah = int(stages[0]), int(stages[-1]), steps.charge_ah[stages]
    start_v, cutoff_v = _start_v(record, steps, first), float(steps.last_v[last])
    is_full = _was_filled(steps, first, limits) or start_v >= limits.rested_full_v
    maybe_full_v = limits.stored_v if limits.is_flat else _nearly_full_v(limits)
    shows_sag = first and not (steps.direction[first - 1] or limits.is_flat or steps.sampling_s[first] > MAX_DELTA_T_S)
    return CapacityTest(
        step=end,
        capacity_ah=_counted_ah(record, steps, first, last),
        start_v=start_v,
        cutoff_v=cutoff_v,
        current_a=-float(steps.current_a[stages] @ charge_ah / charge_ah.sum()),
        stages=tuple(stages.tolist()),
        short_of_full_v=0.0 if is_full else limits.rested_full_v - start_v,
        short_of_empty_v=max(0.0, float(steps.last_v[end]) - limits.empty_v),
        may_be_full=start_v >= maybe_full_v,
        sag_mohm=1000 * (steps.first_v[first] - start_v) / steps.current_a[first] if shows_sag else 0.0,
        follows_charge=bool(len(_charges_before(steps, first))),
    )


def _counted_ah(record: Trace | StepTable, steps: Steps, first: int, last: int) -> float:
    """The net charge drawn. The device's own counter has seen what happened between the rows, so it goes first."""
    passed_ah = steps.charge_ah[first : last + 1]
    integral_ah = -float(passed_ah.sum())
    if isinstance(record, StepTable) or record.counter_ah is None or (passed_ah > 0).any():
        return integral_ah
    start = steps.last_row[first - 1] if first else 0
    counter_ah = np.abs(record.counter_ah[start : steps.last_row[last] + 1])
    if len(counter_ah := counter_ah[np.isfinite(counter_ah)]) < 2:
        return integral_ah
    restarts = counter_ah[1:] < counter_ah[:-1] / 2  # as with each step
    ticks_ah = np.where(restarts, counter_ah[1:], np.abs(np.diff(counter_ah)))
    counted_ah = float(ticks_ah.sum())
    is_fine = ticks_ah[ticks_ah > 0].min(initial=np.inf) < MAX_COUNTER_TICK * integral_ah
    return counted_ah if is_fine and COUNTER_RATIOS[0] < counted_ah / integral_ah < COUNTER_RATIOS[1] else integral_ah


def _start_v(record: Trace | StepTable, steps: Steps, step: int) -> float:
    """The voltage of the rest before the step, or else that of its very first row."""
    if step and (steps.direction[step - 1] == 0 or (step == 1 and not steps.last_row[0])):  # one row is no load
        return float(steps.last_v[step - 1])
    return float(steps.first_v[step] if isinstance(record, StepTable) or step else record.voltage_v[0])


def _charges_before(steps: Steps, step: int) -> Indices:
    since = int(np.flatnonzero(steps.direction[:step] < 0).max(initial=0))
    return since + np.flatnonzero(steps.direction[since:step] > 0)


def _was_filled(steps: Steps, step: int, limits: Chemistry) -> bool:
    """Whether the charges just before this step ended full. A charger may switch on and off at the end."""
    charges = _charges_before(steps, step)
    if not len(charges) or steps.last_v[charges[-1]] < limits.charged_v:
        return False
    tapered = steps.last_current_a[charges[-1]] < TAPERED_FRACTION * steps.current_a[charges].max()
    # On LFP's steep top a constant current alone fills the cell.
    return bool(tapered or (limits.is_flat and steps.duration_s[charges].sum() > MIN_STEP_S))


def _limits_for(record: Trace | StepTable, stages: Indices, options: ReadOptions) -> Chemistry:
    """The named chemistry; else LFP if this discharge runs along its plateau, else an oxide. Scaled to a module."""
    steps, name = steps_of(record), options.chemistry or record.labels.chemistry
    top_v = float(np.fmax.reduce(np.fmax(steps.first_v, steps.last_v)))

    def series(own: Chemistry) -> int:
        fewest = math.ceil(top_v / (own.full_v + CHARGER_TOLERANCE_V)) if top_v >= UNKNOWN.module_v else 1
        return options.series or fewest

    own = chemistry_of(name)
    if own is UNKNOWN and isinstance(record, Trace):
        first, last = steps.first_row[stages], steps.last_row[stages]
        drawn_ah = np.cumsum(np.concatenate(([0], -steps.charge_ah[stages])))
        places = np.interp(drawn_ah[-1] * np.array(_PLATEAU_SHARES), drawn_ah, np.arange(len(drawn_ah)))
        stage = np.minimum(places.astype(int), len(stages) - 1)
        rows = (first[stage] + (places - stage) * (last - first)[stage]).astype(int)
        early_v, late_v = record.voltage_v[rows] / series(LFP)
        own = LFP if looks_like_lfp(early_v, (early_v - late_v) * 0.8 / np.ptp(_PLATEAU_SHARES)) else own
    scaled: dict[str, Any] = {limit: series(own) * getattr(own, limit) for limit in _LIMITS}
    return replace(own, **scaled)


def _nearly_full_v(limits: Chemistry) -> float:
    return (limits.rested_full_v + limits.nominal_v) / 2
