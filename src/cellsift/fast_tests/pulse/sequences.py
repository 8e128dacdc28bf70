"""Find sequences of pulses among a log's steps, and their turning points (Tao et al. 2024, Fig. 3c)."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.steps import steps_of

MOST_PULSES = 10
LONGEST_PULSE_S = 61.0


@dataclass(frozen=True, eq=False)
class Sequences:
    """A row for each sequence. Those with fewer than `MOST_PULSES` are padded with NaN."""

    voltages_v: Array  # the rest before; then the first and last voltage of each pulse and of its rest
    currents_a: Array
    widths_s: Array  # 0 where the pulse's rest is missing or too short
    slack_s: Array  # how well the widths are known
    rest_s: Array
    charged_ah: Array  # since the cell was last empty, where the log tells


def find_sequences(record: Trace | StepTable, chemistry: str | None, fewest: int) -> Sequences | None:
    steps = steps_of(record)
    active = np.flatnonzero(steps.direction)
    short = steps.duration_s[active] <= LONGEST_PULSE_S
    if short.sum() < fewest:
        return None
    # In a sampled log the charge over the level gives the width, whatever the ramps and the rate of logging.
    level_a = np.where(steps.current_a == 0, np.nan, steps.current_a)
    widths_s = np.where(steps.sampling_s > 0, steps.charge_ah * 3600 / level_a, steps.duration_s)
    groups = [group for group in _groups(steps, widths_s, active[short]) if len(group) >= fewest]
    if not groups:
        return None
    pulses = np.full((len(groups), MOST_PULSES), -1)
    for row, group in zip(pulses, groups, strict=True):
        row[: len(group)] = group[:MOST_PULSES]
    there = pulses >= 0
    after = np.minimum(pulses + 1, len(steps) - 1)
    rested = there & (after > pulses) & (steps.direction[after] == 0)
    rests_s = np.where(rested, steps.duration_s[after], np.nan)
    # The rest after the last pulse may run on into a longer wait, so the inner ones set the length.
    followed = np.zeros_like(there)
    followed[:, :-1] = there[:, 1:]
    inner = np.where(followed, rests_s, np.nan)
    if (alone := np.isnan(inner).all(axis=1)).any():
        inner[alone] = np.nan_to_num(rests_s[alone, :1])
    rest_s = np.sort(inner, axis=1)[np.arange(len(inner)), np.isfinite(inner).sum(axis=1) // 2]
    slack_s = np.where(there, steps.sampling_s[pulses], 0).max(axis=1)
    rest_end_v = steps.last_v[after]
    if isinstance(record, Trace):
        _end_rests_on_time(record, steps, rest_end_v, after, rests_s, rest_s, there)
    last = there & ~followed
    whole = rested & ~(last & (rests_s < 0.9 * rest_s[:, None] - steps.sampling_s[after]))
    points = np.stack((steps.first_v[pulses], steps.last_v[pulses], steps.first_v[after], rest_end_v), axis=2)
    points[~there, :2] = np.nan
    points[~rested, 2:] = np.nan
    return Sequences(
        voltages_v=np.column_stack((steps.last_v[pulses[:, 0] - 1], points.reshape(len(pulses), -1))),
        currents_a=np.where(there, steps.current_a[pulses], np.nan),
        widths_s=np.where(there, np.where(whole, widths_s[pulses], 0), np.nan),
        slack_s=slack_s,
        rest_s=rest_s,
        charged_ah=_charged_ah(record, steps, chemistry, active[~short], pulses[:, 0]),
    )


def _groups(steps: Steps, widths_s: Array, pulses: Indices) -> list[list[int]]:
    """A sequence ends at a longer step, at a much longer rest, or where its programme starts again."""
    direction, current, duration, width = (
        values.tolist() for values in (steps.direction, steps.current_a, steps.duration_s, widths_s)
    )
    groups: list[list[int]] = []
    group: list[int] = []
    for pulse in pulses.tolist():
        if group:
            first = group[0]
            interrupted = any(direction[group[-1] + 1 : pulse])
            waited = len(group) > 1 and pulse - group[-1] > 1 and duration[pulse - 1] > 3 * duration[first + 1] + 1
            again = abs(current[pulse] - current[first]) < 0.1 * abs(current[first]) and (
                width[pulse] > 1.2 * max(width[i] for i in group)
                or max(abs(current[i]) for i in group) > 1.2 * abs(current[first])
            )
            if interrupted or waited or again:
                group = []
        if not group:
            if pulse == 0 or direction[pulse - 1] != 0:
                continue  # a sequence starts from rest
            groups.append(group)
        group.append(pulse)
    return groups


def _end_rests_on_time(
    trace: Trace, steps: Steps, end_v: Array, after: np.ndarray, rests_s: Array, rest_s: Array, there: np.ndarray
) -> None:
    for row in range(len(after)):
        pulse = int(there[row].sum()) - 1
        step = after[row, pulse]
        if rests_s[row, pulse] > 1.1 * rest_s[row] + steps.sampling_s[step] and pulse > 0:
            inner = after[row, 0]
            span_s = trace.time_s[steps.last_row[inner]] - trace.time_s[steps.first_row[inner]]
            rows = slice(steps.first_row[step], steps.last_row[step] + 1)
            end_v[row, pulse] = np.interp(steps.start_s[step] + span_s, trace.time_s[rows], trace.voltage_v[rows])


def _charged_ah(
    record: Trace | StepTable, steps: Steps, chemistry: str | None, long: Indices, starts: Indices
) -> Array:
    """The charge put in since the last full discharge. The pulses cancel, or nearly, and are not counted."""
    empty = np.array([test.step for test in find_capacity_tests(record, chemistry)], dtype=np.intp)
    if not len(empty):
        return np.full(len(starts), np.nan)
    moved_ah = np.zeros(len(steps))
    moved_ah[long] = steps.charge_ah[long]
    total_ah = np.cumsum(moved_ah)
    before = np.searchsorted(empty, starts) - 1
    return np.where(before >= 0, total_ah[starts] - total_ah[empty[before]], np.nan)
