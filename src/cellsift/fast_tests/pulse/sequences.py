"""Find the sequences of pulses, and their turning points: in a log, or in a table such as PulseBat's.

Thresholds without a source are our own choice, for the reason beside each.
"""

import math
from collections.abc import Mapping
from statistics import median_high

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Indices, floats
from cellsift.core.errors import InputError
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.fast_tests.base import starting_temperature_c
from cellsift.io.tables.units import MAX_VOLTAGE_V
from cellsift.signals.full_tests import emptying_steps, find_capacity_tests
from cellsift.signals.steps import steps_of

MAX_PULSES = 10  # in one sequence, as in the PulseBat data; later ones are ignored
MAX_PULSE_S = 61.0  # a longer step changes the state of charge; the extra second allows for sampling
MIN_LAST_REST, MAX_LAST_REST = 0.9, 1.1  # times the other rests: a shorter one is cut off, and a longer one runs on
WAIT_TIMES_REST = 3  # a rest this many times the first one is a wait between two sequences
SAME_CURRENT_TOLERANCE, RESTART_RATIO = 0.1, 1.2  # a restart has the first current again, but wider or after stronger
LINEAR_RISE_V = 0.002  # larger rises count by their logarithm, or a nearly full cell's would swamp the others
_CHARGE_SHARES = np.linspace(0.2, 1, 9)  # of the preparation's charge; before them the cell is still polarising

VOLTAGE_COLUMNS = [f"u{i}_v" for i in range(1, 4 * MAX_PULSES + 2)]


def from_log(record: Trace | StepTable, options: ReadOptions) -> Columns | None:
    """A row for each sequence of pulses in one cell's log (Tao et al. 2024, Fig. 3c); None if there is none.

    A lone pulse may be a discharge that broke off, so it counts only if `options.test` asks for pulses.

    - `charged_ah`: the charge put in since the cell was last empty, if the log shows that.
    - `charge_rises`: of a module, how its cells rose in that charge. On LFP this tells more than the pulses do.
    - `temperature_c`: the temperature as the sequence starts, if it is known.
    - `pulse_width_s`, `rest_s`: the programmed length of a pulse and of a rest.
    - `sampling_s`: the time between samples under load, which limits how well widths are known.
    - `voltages_v`, `currents_a`, `widths_s`: the turning points, and each pulse's current and width, padded with NaN.
      A width is 0 if the rest after it is missing or too short.
    """
    steps, min_pulses = steps_of(record), 1 if options.test else 2
    loads = steps.direction.nonzero()[0]
    is_pulse = steps.duration_s[loads] <= MAX_PULSE_S
    if np.count_nonzero(is_pulse) < min_pulses:
        return None
    capacity_tests = find_capacity_tests(record, options)
    # The last stages of a full discharge are short only because the cell is empty.
    tails = [stage for test in capacity_tests for stage in test.stages if stage > test.step]
    if tails:
        is_pulse[np.searchsorted(loads, tails)] = False
    width_s = {pulse: _width_s(steps, pulse) for pulse in loads[is_pulse].tolist()}
    sequences = [found[:MAX_PULSES] for found in _sequences(steps, width_s) if len(found) >= min_pulses]
    sequences = [found for found in sequences if options.test or not _is_one_load(steps, found)]
    if not sequences:
        return None
    emptied = {*emptying_steps(record, options), *(test.stages[-1] for test in capacity_tests)}
    rows = [_prepared(record, emptied, loads[~is_pulse], own[0]) | _measured(record, own, width_s) for own in sequences]
    cell_ids = np.array([record.labels.cell_id] * len(rows), object)
    return {"cell_id": cell_ids} | {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def _prepared(record: Trace | StepTable, emptied: set[int], long_loads: Indices, start: int) -> dict[str, object]:
    """The state in which the sequence that begins with the step `start` finds its cell. Pulses cancel out."""
    steps, rises = steps_of(record), np.full(len(_CHARGE_SHARES) - 1, np.nan)
    empty = max((step for step in emptied if step < start), default=start)
    since = long_loads[(empty < long_loads) & (long_loads < start)]
    if isinstance(record, Trace) and record.taps_v is not None and steps.direction[since].tolist() == [1]:
        moments_s = steps.start_s[since] + steps.duration_s[since] * _CHARGE_SHARES
        rows = slice(steps.first_row[since[0]], steps.last_row[since[0]] + 1)
        module_v = np.interp(moments_s, record.time_s[rows], record.voltage_v[rows])
        rises = np.arcsinh(np.diff(module_v) / record.taps_v.shape[1] / LINEAR_RISE_V)
    return {
        "soc_pct": record.labels.soc_pct,
        "charged_ah": steps.charge_ah[since].sum() if empty < start else None,
        "charge_rises": rises,
        "temperature_c": starting_temperature_c(record, steps.first_row[start]),
    }


def _is_one_load(steps: Steps, pulses: list[int]) -> bool:
    """Whether these are a single load that is only broken off, as by a charger that chatters or measures resistance."""
    loaded_s, currents_a = steps.duration_s[pulses[:-1]].sum(), steps.current_a[pulses]
    rested_s = steps.start_s[pulses[-1]] - steps.start_s[pulses[0]] - loaded_s
    return bool(rested_s < loaded_s and np.ptp(currents_a) < SAME_CURRENT_TOLERANCE * np.abs(currents_a).max())


def _width_s(steps: Steps, pulse: int) -> float:
    """A pulse's width. In a sampled log, charge over current gives it, whatever the ramps and the rate of logging."""
    if steps.sampling_s.item(pulse) > 0:
        return steps.charge_ah.item(pulse) * 3600 / (steps.current_a.item(pulse) or math.nan)
    return steps.duration_s.item(pulse)


def _measured(record: Trace | StepTable, pulses: list[int], width_s: Mapping[int, float]) -> dict[str, object]:
    """What one sequence of pulses gives for the columns of `from_log`, from `pulse_width_s` on."""
    steps, last = steps_of(record), pulses[-1]
    before_a_rest = (pulse for pulse in pulses if pulse + 1 < len(steps) and steps.direction[pulse + 1] == 0)
    rests_s = {pulse: steps.duration_s.item(pulse + 1) for pulse in before_a_rest}
    # The rest after the last pulse may run on into a longer wait, so the median of the others is the programmed rest.
    inner_s = [seconds for pulse, seconds in rests_s.items() if pulse != last and math.isfinite(seconds)]
    rest_s = median_high(inner_s) if inner_s else rests_s.get(pulses[0], 0.0)
    voltages_v, widths_s = [steps.last_v.item(pulses[0] - 1)], []
    for pulse in pulses:
        voltages_v += steps.first_v.item(pulse), steps.last_v.item(pulse)
        voltages_v += (steps.first_v[pulse + 1], steps.last_v[pulse + 1]) if pulse in rests_s else (math.nan, math.nan)
        widths_s.append(width_s[pulse] if pulse in rests_s else 0.0)
    if last in rests_s:
        leeway_s = steps.sampling_s.item(last + 1)
        if rests_s[last] < MIN_LAST_REST * rest_s - leeway_s:
            widths_s[-1] = 0.0
        elif rests_s[last] > MAX_LAST_REST * rest_s + leeway_s and len(pulses) > 1 and isinstance(record, Trace):
            time_s, rows = record.time_s, slice(steps.first_row[last + 1], steps.last_row[last + 1] + 1)
            usual_s = time_s[steps.last_row[pulses[0] + 1]] - time_s[steps.first_row[pulses[0] + 1]]
            voltages_v[-1] = float(np.interp(steps.start_s[last + 1] + usual_s, time_s[rows], record.voltage_v[rows]))
    padding = [math.nan] * (MAX_PULSES - len(pulses))
    return {
        # A voltage limit may cut many pulses short, but hardly all.
        "pulse_width_s": _two_digits(max(filter(math.isfinite, widths_s), default=0.0)),
        "rest_s": _two_digits(rest_s),
        "sampling_s": max(map(steps.sampling_s.item, pulses)),
        "voltages_v": voltages_v + 4 * padding,
        "currents_a": [*map(steps.current_a.item, pulses), *padding],
        "widths_s": widths_s + padding,
    }


def _two_digits(seconds: float) -> float:
    """A time rounded to two significant digits, since 4.98 s and 5.02 s are the same setting."""
    return float(f"{seconds:.2g}") if seconds > 0 else math.nan


def _sequences(steps: Steps, width_s: Mapping[int, float]) -> list[list[int]]:
    """The pulses, given with their widths, in sequences. One ends at a longer load, a long wait, or a restart."""
    direction, current_a, duration_s = steps.direction.tolist(), steps.current_a.tolist(), steps.duration_s.tolist()
    sequences: list[list[int]] = [[]]
    for pulse in width_s:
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


def from_table(table: pl.DataFrame) -> Columns | None:
    """The same columns as `from_log` gives, for each row; None if the table holds no turning points."""
    present = [name in table.columns for name in VOLTAGE_COLUMNS]
    if not all(present[:3]):
        return None
    if not all(present[: max(sum(present), 5)]):  # one whole pulse at least, and no column skipped
        cause, column = "the column {column} is missing from its pulse voltages", VOLTAGE_COLUMNS[present.index(False)]
        raise InputError("missing-pulse-voltage", cause, "Export them all", column=column)
    voltages_v = np.column_stack([floats(table, name) for name in VOLTAGE_COLUMNS])
    voltages_v[~((voltages_v > 0) & (voltages_v < MAX_VOLTAGE_V))] = np.nan  # placeholders
    width_s = floats(table, "pulse_width_s")
    widths_s = np.where(np.isfinite(voltages_v[:, 1::4]), np.nan_to_num(width_s, nan=1.0)[:, None], np.nan)
    widths_s[(_split_numbers(table, "cut_pulses")[:, :, None] == np.arange(1, MAX_PULSES + 1)).any(axis=1)] = 0
    return {
        "cell_id": table["cell_id"],
        "soc_pct": floats(table, "soc_pct"),
        "charged_ah": np.full(table.height, np.nan),
        "charge_rises": np.full((table.height, len(_CHARGE_SHARES) - 1), np.nan),
        "temperature_c": floats(table, "temperature_c"),
        "pulse_width_s": width_s,
        "rest_s": floats(table, "rest_s"),
        "sampling_s": np.zeros(table.height),
        "voltages_v": voltages_v,
        "currents_a": _split_numbers(table, "pulse_currents_a"),
        "widths_s": widths_s,
    }


def _split_numbers(table: pl.DataFrame, name: str) -> Array:
    """A column of numbers joined by `|`, as a matrix of `MAX_PULSES` columns that is padded with NaN."""
    if name not in table.columns:
        return np.full((table.height, MAX_PULSES), np.nan)
    numbers = table[name].str.split("|").cast(pl.List(pl.Float64), strict=False)
    return np.column_stack([numbers.list.get(i, null_on_oob=True).to_numpy() for i in range(MAX_PULSES)])
