"""Find the sequences of pulses in a log, and their turning points.

Thresholds are our own choice, for the reason beside each.
"""

import numpy as np

from cellsift.core.arrays import Array, Columns, Indices
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.fast_tests.conditions import starting_temperature_c
from cellsift.signals.full_tests import CapacityTest, find_capacity_tests
from cellsift.signals.steps import steps_of

MAX_PULSES = 10  # in one sequence, as in the PulseBat data; later ones are ignored
MAX_PULSE_S = 61.0  # a longer step changes the state of charge; the extra second allows for sampling
MIN_LAST_REST, MAX_LAST_REST = 0.9, 1.1  # times the other rests: a shorter one is cut off, and a longer one runs on
WAIT_TIMES_REST = 3  # a rest this many times the first one is a wait between two sequences
SAME_CURRENT_TOLERANCE, RESTART_RATIO = 0.1, 1.2  # a restart has the first current again, but wider or after stronger


def from_log(record: Trace | StepTable, options: ReadOptions) -> Columns | None:
    """Measure each sequence of pulses in a log.

    Parameters
    ----------
    record
        One cell's log, or the tester's table of its steps.
    options
        A lone pulse may be a discharge that broke off, so it counts only if `options.test` asks for pulses.

    Returns
    -------
    Columns or None
        A row for each sequence, or None if there is none. The last three columns are padded with NaN.

        - `charged_ah`: the charge put in since the cell was last empty, if the log shows that [Ah].
        - `temperature_c`: the temperature as the sequence starts, if it is known [°C].
        - `pulse_width_s`, `rest_s`: the programmed length of a pulse and of a rest [s].
        - `sampling_s`: the time between samples under load, which limits how well widths are known [s].
        - `voltages_v`: the turning points [V].
        - `currents_a`: the current of each pulse [A].
        - `widths_s`: the width of each pulse [s]. It is 0 if the rest after it is missing or too short.

    References
    ----------
    Tao et al. (2024), Fig. 3c.
    """
    steps, min_pulses = steps_of(record), 1 if options.test else 2
    loads = np.flatnonzero(steps.direction)
    is_pulse = steps.duration_s[loads] <= MAX_PULSE_S
    if is_pulse.sum() < min_pulses:
        return None
    capacity_tests = find_capacity_tests(record, options.chemistry or record.labels.chemistry)
    # The last stages of a full discharge are short only because the cell is empty.
    tails = [stage for test in capacity_tests for stage in test.stages if stage > test.step]
    if tails:
        is_pulse[np.searchsorted(loads, tails)] = False
    # In a sampled log, charge over current gives the width, whatever the ramps and the rate of logging.
    current_a = np.where(steps.current_a == 0, np.nan, steps.current_a)
    step_widths_s = np.where(steps.sampling_s > 0, steps.charge_ah * 3600 / current_a, steps.duration_s)
    sequences = [found for found in _sequences(steps, step_widths_s, loads[is_pulse]) if len(found) >= min_pulses]
    if not sequences:
        return None
    pulses = np.array([(sequence + [-1] * MAX_PULSES)[:MAX_PULSES] for sequence in sequences])  # indices of steps
    present = pulses >= 0
    is_last = pulses == pulses.max(axis=1, keepdims=True)
    rests = np.minimum(pulses + 1, len(steps) - 1)
    rested = present & (rests > pulses) & (steps.direction[rests] == 0)
    rests_s = np.where(rested, steps.duration_s[rests], np.nan)
    # The rest after the last pulse may run on into a longer wait, so the median of the others is the programmed rest.
    inner_s = np.where(is_last, np.nan, rests_s)
    inner_s.sort(axis=1)
    inner = np.isfinite(inner_s).sum(axis=1)
    only_s = np.where(rested[:, 0], rests_s[:, 0], 0)
    rest_s = np.where(inner, inner_s[np.arange(len(inner_s)), inner // 2], only_s)
    cut_off = is_last & (rests_s < MIN_LAST_REST * rest_s[:, None] - steps.sampling_s[rests])
    runs_on = is_last & (rests_s > MAX_LAST_REST * rest_s[:, None] + steps.sampling_s[rests])
    points_v = np.array((steps.first_v[pulses], steps.last_v[pulses], steps.first_v[rests], steps.last_v[rests]))
    points_v = points_v.transpose(1, 2, 0)
    for row, pulse in zip(*runs_on.nonzero(), strict=True):
        if pulse and isinstance(record, Trace):
            points_v[row, pulse, 3] = _voltage_after_rest_v(record, rests[row, pulse], as_long_as=rests[row, 0])
    points_v[~present, :2] = points_v[~rested, 2:] = np.nan
    widths_s = np.where(present, np.where(rested & ~cut_off, step_widths_s[pulses], 0), np.nan)
    return {
        "cell_id": np.full(len(pulses), record.labels.cell_id, dtype=object),
        "soc_pct": np.full(len(pulses), record.labels.soc_pct, dtype=np.float64),
        "charged_ah": _charged_ah(steps, capacity_tests, loads[~is_pulse], pulses[:, 0]),
        "temperature_c": starting_temperature_c(record, steps.first_row[pulses[:, 0]]),
        "pulse_width_s": _two_digits(np.fmax.reduce(widths_s, axis=1)),  # a voltage limit may cut many, but hardly all
        "rest_s": _two_digits(rest_s),
        "sampling_s": np.where(present, steps.sampling_s[pulses], 0).max(axis=1),
        "voltages_v": np.concatenate((steps.last_v[pulses[:, :1] - 1], points_v.reshape(len(pulses), -1)), axis=1),
        "currents_a": np.where(present, steps.current_a[pulses], np.nan),
        "widths_s": widths_s,
    }


def _two_digits(seconds: Array) -> Array:
    """Times rounded to two significant digits, since 4.98 s and 5.02 s are the same setting."""
    return np.array([float(f"{value:.2g}") if value > 0 else np.nan for value in seconds.tolist()])


def _sequences(steps: Steps, step_widths_s: Array, pulses: Indices) -> list[list[int]]:
    """The pulses, split into sequences. One ends at a longer load, at a long wait, or where its programme restarts."""
    direction, current_a, duration_s, width_s = (
        values.tolist() for values in (steps.direction, steps.current_a, steps.duration_s, step_widths_s)
    )
    sequences: list[list[int]] = [[]]
    for pulse in pulses.tolist():
        if sequence := sequences[-1]:
            first_a, between = current_a[sequence[0]], direction[sequence[-1] + 1 : pulse]
            long_rest = len(sequence) > 1 and duration_s[pulse - 1] > WAIT_TIMES_REST * duration_s[sequence[0] + 1] + 1
            restarted = abs(current_a[pulse] - first_a) < SAME_CURRENT_TOLERANCE * abs(first_a) and (
                width_s[pulse] > RESTART_RATIO * max(width_s[i] for i in sequence)
                or max(abs(current_a[i]) for i in sequence) > RESTART_RATIO * abs(first_a)
            )
            if any(between) or (between and long_rest) or restarted:
                sequences.append([])
        if sequences[-1] or (pulse > 0 and direction[pulse - 1] == 0):  # a sequence starts from rest
            sequences[-1].append(pulse)
    return sequences


def _voltage_after_rest_v(trace: Trace, rest: int, as_long_as: int) -> float:
    """The voltage in the step `rest`, once it has lasted as long as the step `as_long_as`."""
    steps = steps_of(trace)
    span_s = trace.time_s[steps.last_row[as_long_as]] - trace.time_s[steps.first_row[as_long_as]]
    rows = slice(steps.first_row[rest], steps.last_row[rest] + 1)
    return float(np.interp(steps.start_s[rest] + span_s, trace.time_s[rows], trace.voltage_v[rows]))


def _charged_ah(steps: Steps, capacity_tests: list[CapacityTest], long_loads: Indices, starts: Indices) -> Array:
    """The charge put in from the last full discharge to each of the steps `starts`. Pulses cancel, so do not count."""
    if not capacity_tests:
        return np.full(len(starts), np.nan)
    emptied = np.array([test.stages[-1] for test in capacity_tests])
    total_ah = np.cumsum(np.where(np.isin(np.arange(len(steps)), long_loads), steps.charge_ah, 0))
    latest = np.searchsorted(emptied, starts) - 1
    return np.where(latest >= 0, total_ah[starts] - total_ah[emptied[latest]], np.nan)
