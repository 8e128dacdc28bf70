"""Split a log into rests, charges and discharges by its current, and close up its pauses.

In a gap under load, either rows were lost, and the current flowed on; or the tester paused or its clock jumped, and no
charge passed. The voltage tells which. Thresholds are our own choice, for the reason beside each.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask, runs_of, signs_beyond, thinned
from cellsift.core.messages import Message
from cellsift.core.records import MAX_REST_SHARE, Record, Steps, StepTable, StringLog, Trace, median_cell_v
from cellsift.signals.ordinary_use import is_intermittent
from cellsift.signals.voltages import UNPLUGGED_V

MIN_REST_SHARE = 0.005  # of the peak current: less is within a sensor's error
NOISE_SAMPLES, LEVEL_SAMPLES = 2000, 1000  # of a log and of a step: more would hardly change a median
MIN_NOISE_SAMPLES = 20  # fewer say nothing of the noise
NOISE_PEAK_SIGMAS, NOISE_LEVEL_SIGMAS = 7, 3  # a current whose peak and level stay within these is only noise
MIN_CORRELATION, MIN_MOVED_SHARE = 0.7, 0.05  # of the changes, and of the voltage: neither chance nor relaxation
SIGMAS_PER_CHANGE = 1.05  # the standard deviation of white noise, in median sizes of its differences
REST_OFFSETS, REST_NOISE_STEPS = 2, 6.3  # a rest stays within twice the sensor's offset plus six standard deviations
QUIETEST_SHARE = 0.01  # of a log's rows: at least so many show the sensor's offset alone
MAX_FLICKER_ROWS = 5  # a small current that is gone after so few rows is noise
LEVEL_FRACTION, SPIKE_ONE_IN = 0.8, 50  # a step's level is found among samples near its top; the highest may be spikes
HELD_FRACTION = 0.9  # of a step's level: samples below it are ramps
MAX_RAMP_S = 2.0  # a longer fall of the current is a constant-voltage tail
SWAP_RATIO = 1.1  # under one load, a voltage leaps up by this factor only if the cell was recharged or swapped
MIN_LOAD_A = 5e-6  # even a coin cell is tested with more
FAINT_A, FAINT_V = 0.01, 0.001  # a current below the first is noise too, if the voltage stays within the second
STILL_S, STILL_V = 6 * 3600, 0.006  # no real current moves a cell this little in this long

RELAXING_SHARE, RELAXING_S = 0.07, 300.0  # of its voltage a cell may shed after a charge, and half in this time
MIN_STEP_S = 60  # a shorter step is a pulse, which neither fills nor empties a cell

MIN_GAP_S = 30.0  # less holds too little charge to matter
GAP_TIMES_USUAL = 10  # the interval on both sides: a tester that logs by change of voltage slows down only gradually
MIN_RHYTHM_GAPS, RHYTHM_RATIO = 5, 2.0  # so many gaps, within this factor of their median, are a rhythm
NOTABLE_FRACTION = 0.02  # of a step's time: fewer lost rows are not worth a warning
CURRENT_TOLERANCE = 0.1  # as a fraction: if the current changes more across a gap, the voltage shows only resistance
MIN_EXPECTED, MIN_RELAXATION = 0.002, 0.003  # of the voltage: a sensor's noise and steps hide smaller changes
STILL_OF_EXPECTED, MAX_STILL = 0.25, 0.005  # of the expected change, and of the voltage: more shows that charge passed

_GAPS = "{number:#gap} under load, {total_s:,.0f} s in all, from {start_s:,.0f} s. "
_PAUSED = "The voltage did not move on, so that was taken for a pause or a jump of the clock, and not counted"
_LOST = "The current was taken to flow on", "If it stopped, or the clock jumped, repeat the test"


def _rest_limit_a(current_a: Array, voltage_v: Array) -> float:
    """The current below which the cell counts as resting, given the sensor's offset and noise."""
    sample_a = thinned(current_a, NOISE_SAMPLES)
    peak_a = max(float(current_a.max()), -float(current_a.min()))
    if peak_a < MIN_LOAD_A or (peak_a < FAINT_A and np.ptp(voltage_v) < FAINT_V):
        return peak_a
    if len(sample_a) > MIN_NOISE_SAMPLES and _is_noise(current_a, voltage_v, peak_a):
        return peak_a
    if len(quiet_a := sample_a[np.abs(sample_a) < MAX_REST_SHARE * peak_a]) < 2 or not np.count_nonzero(quiet_a):
        return MIN_REST_SHARE * peak_a
    offset_a, step_a = _quantile_of_size(quiet_a, 0.25), _quantile_of_size(quiet_a[1:] - quiet_a[:-1], 0.5)
    limit_a = REST_OFFSETS * offset_a + REST_NOISE_STEPS * step_a
    return min(max(limit_a, MIN_REST_SHARE * peak_a), MAX_REST_SHARE * peak_a)


def _is_noise(current_a: Array, voltage_v: Array, peak_a: float) -> bool:
    """Whether the current's peak and level lie within its noise, and the voltage follows neither."""
    sample_a = thinned(current_a, NOISE_SAMPLES)
    noise_a = SIGMAS_PER_CHANGE * _quantile_of_size(sample_a[1:] - sample_a[:-1], 0.5)
    if peak_a >= NOISE_PEAK_SIGMAS * noise_a:
        return False
    if max(abs(float(sample_a.mean())), _quantile_of_size(sample_a, 0.5)) >= NOISE_LEVEL_SIGMAS * noise_a:
        return False
    changes_a, changes_v = np.diff(current_a[:NOISE_SAMPLES]), np.nan_to_num(np.diff(voltage_v[:NOISE_SAMPLES]))
    follows = abs(changes_a @ changes_v) > MIN_CORRELATION * np.linalg.norm(changes_a) * np.linalg.norm(changes_v)
    return not (follows or np.sign(current_a.mean()) * (voltage_v[-1] - voltage_v[0]) > MIN_MOVED_SHARE * voltage_v[0])


def _quantile_of_size(values: Array, fraction: float) -> float:
    sizes, rank = np.abs(values), int(len(values) * fraction)
    sizes.partition(rank)
    return float(sizes[rank])


def _step_rows(current_a: Array, voltage_v: Array, limit_a: float) -> tuple[Array, Indices, Indices]:
    """Each step's direction, and its first and last row. Below `limit_a` the cell rests."""
    direction = signs_beyond(current_a, limit_a)
    first, last = runs_of(direction[1:] != direction[:-1])
    if np.count_nonzero(short := last - first < MAX_FLICKER_ROWS):
        peaks_a = np.maximum(np.maximum.reduceat(current_a, first), -np.minimum.reduceat(current_a, first))
        direction[np.repeat(short & (peaks_a < MAX_REST_SHARE * peaks_a.max()), last - first + 1)] = 0
        first, last = runs_of(direction[1:] != direction[:-1])
    for row in (voltage_v[1:] > SWAP_RATIO * voltage_v[:-1]).nonzero()[0].tolist():
        before_a, after_a = current_a[row : row + 2]
        if direction[row] == direction[row + 1] < 0 and abs(after_a - before_a) < -CURRENT_TOLERANCE * before_a:
            first, last = np.union1d(first, [row + 1]), np.union1d(last, [row])
    return direction[first].astype(np.float64), first, last


def split_steps(time_s: Array, current_a: Array, voltage_v: Array, rows_close_intervals: bool = False) -> Steps:
    """Split a log into rests, charges and discharges, wherever its current starts, stops or reverses.

    A step's first and last voltage are read where its current holds its level, so not on the ramps. If
    `rows_close_intervals`, each step is known to begin at the last row of the step before.
    """
    signs, first, last = _step_rows(current_a, voltage_v, _rest_limit_a(current_a, voltage_v))

    # A step begins and ends somewhere between two rows; testers log at either edge, or at both.
    start_s, end_s, intervals = time_s[first], time_s[last], last - first
    span_s = end_s - start_s
    gaps_s = np.concatenate(([np.inf], start_s[1:] - end_s[:-1], [np.inf]))
    edge_s = np.minimum(gaps_s[:-1], np.inf if rows_close_intervals else gaps_s[1:])
    edge_s[np.isinf(edge_s)] = 0  # the log is one step
    sampling_s = np.divide(span_s, intervals, out=edge_s.copy(), where=intervals > 0)
    edge_s = np.minimum(edge_s, sampling_s)
    levels_a, charge_as = np.zeros(len(first)), np.zeros(len(first))
    held_first, held_last = first.copy(), last.copy()
    for i, (sign, start, end) in enumerate(zip(signs.tolist(), first.tolist(), last.tolist(), strict=True)):
        if not sign:
            continue
        time, current = time_s[start : end + 1], current_a[start : end + 1]
        # Its level is the median of the samples near its top, which ignores a constant-voltage tail.
        sizes_a = np.sort(np.abs(thinned(current, LEVEL_SAMPLES)))
        near_top_a = sizes_a[sizes_a >= LEVEL_FRACTION * sizes_a[-1 - len(sizes_a) // SPIKE_ONE_IN]]
        level_a = near_top_a[len(near_top_a) // 2]
        levels_a[i], charge_as[i] = sign * level_a, np.trapezoid(current, time)
        if min(sign * current[0], sign * current[-1]) < HELD_FRACTION * level_a:
            held = sign * current >= HELD_FRACTION * level_a
            up, down = int(held.argmax()), len(held) - 1 - int(held[::-1].argmax())
            if time[up] - time[0] <= MAX_RAMP_S:
                held_first[i] = start + up
            if time[-1] - time[down] <= MAX_RAMP_S:
                held_last[i] = start + down
    charge_as += np.abs(signs) * edge_s * (current_a[first] + current_a[last]) / 2
    duration_s = span_s + edge_s
    # A rest lasts from load to load, however it was logged.
    np.copyto(duration_s[1:-1], start_s[2:] - start_s[:-2] - duration_s[:-2], where=signs[1:-1] == 0)
    return Steps(
        direction=signs,
        start_s=start_s,
        duration_s=duration_s,
        current_a=levels_a,
        last_current_a=current_a[held_last],
        first_v=voltage_v[held_first],
        last_v=voltage_v[held_last],
        charge_ah=charge_as / 3600,
        sampling_s=sampling_s,
        first_row=held_first,
        last_row=held_last,
    )


@lru_cache(maxsize=1)  # each fast test in turn asks for the same record
def steps_of(record: Trace | StringLog | StepTable) -> Steps:
    """A record's steps. Those of a string carry the median of its cells' voltages."""
    if isinstance(record, StepTable):
        return record.steps
    if isinstance(record, Trace):
        return split_steps(record.time_s, record.current_a, record.voltage_v, record.reading.rows_close_intervals)
    return split_steps(record.time_s, record.current_a, median_cell_v(record.voltage_v))


def relaxing_share(rested_s: Array) -> Array:
    """The most by which a cell's voltage may still relax, so long after a load."""
    return RELAXING_SHARE / (1 + rested_s / RELAXING_S)


def open_circuit_ranges_v(steps: Steps) -> tuple[Array, Array]:
    """The lowest and the highest voltage to which the cell could have relaxed, before each step and after it.

    A load that has tapered leaves little to relax. A rest beside a load shows the voltage for both.
    """
    is_rest, sizes_a = steps.direction == 0, np.abs(steps.current_a)
    usual_a = sizes_a[steps.duration_s > MIN_STEP_S].max(initial=0) or sizes_a.max() or 1
    load = (steps.last_current_a / usual_a).clip(-1, 1) * ~is_rest
    share = np.where(is_rest, np.append(0, load[:-1]) * relaxing_share(steps.duration_s), load * RELAXING_SHARE)
    own = np.sort(np.column_stack((steps.last_v, steps.last_v * (1 - share))))
    begun = np.sort(np.column_stack((steps.first_v, steps.first_v * (1 - steps.direction * RELAXING_SHARE))))
    shows = (is_rest & (steps.last_v > UNPLUGGED_V))[:, None]
    before = np.vstack((np.where(shows[:1], own[:1], begun[:1]), np.where(shows[:-1], own[:-1], begun[1:])))
    return before, np.vstack((np.where(shows[1:], own[1:], own[:-1]), own[-1:]))


def only_rests(log: Trace | StringLog) -> bool:
    """Whether no current flows in the log. A sensor's offset does not count: real current would move the voltage."""
    steps = steps_of(log)
    still = log.time_s[-1] - log.time_s[0] > STILL_S and np.ptp(np.append(steps.first_v, steps.last_v)) < STILL_V
    return not steps.direction.any() or bool(still)


def has_faint_load(log: Trace | StringLog, rest: slice) -> bool:
    """Whether the rows of a rest draw more than the sensor's offset, as a standby does, or a slow step among pulses."""
    current_a, offset_a = log.current_a[rest], _quantile_of_size(thinned(log.current_a, NOISE_SAMPLES), QUIETEST_SHARE)
    noise_a = np.median(np.abs(np.diff(current_a, prepend=0)))
    return bool(-current_a.mean() > REST_OFFSETS * offset_a + REST_NOISE_STEPS * noise_a + MIN_LOAD_A)


def without_pauses(record: Record) -> Record:
    """The record without the pauses under load in its time, and with warnings about them and about lost rows.

    Counted as charge, they would make a weak cell look good. Only logs of a cell or of a string can change.
    """
    if not isinstance(record, Trace | StringLog) or (record.time_s[1:] - record.time_s[:-1]).max(initial=0) < MIN_GAP_S:
        return record
    if isinstance(record, StringLog) and (not record.has_current or is_intermittent(record)):
        return record  # no charge is counted across its gaps, and drift needs the true time
    steps, intervals_s = steps_of(record), np.diff(record.time_s)
    rows, paused, lost = np.flatnonzero(intervals_s >= MIN_GAP_S), [], []
    around_s = intervals_s[np.clip(rows[:, None] + [-3, -2, -1, 1, 2, 3], 0, len(intervals_s) - 1)]
    usual_s = np.sort(around_s, axis=1)[:, -2]  # the longest may be another gap
    is_gap = (intervals_s[rows] > GAP_TIMES_USUAL * usual_s) & (usual_s > 0)
    rows, usual_s = rows[is_gap], usual_s[is_gap]
    is_usual = _in_rhythm(intervals_s[rows], float(np.ptp(record.time_s)))
    for gap, (row, step) in enumerate(np.column_stack((rows, np.searchsorted(steps.last_row[:-1], rows))).tolist()):
        first, last = steps.first_row[step], steps.last_row[step]
        if steps.direction[step] and first <= row < last:
            if _is_pause(record, row, first, last, steps.direction[step], is_usual[gap]):
                paused.append(gap)
            elif not is_usual[gap] and intervals_s[row] > NOTABLE_FRACTION * steps.duration_s[step]:
                lost.append(gap)
    if not (paused or lost):
        return record
    warnings = list(record.reading.warnings)
    for code, cause, remedy, at in (("pause", _PAUSED, "", rows[paused]), ("lost-rows", *_LOST, rows[lost])):
        if len(at):
            facts = {"number": len(at), "total_s": intervals_s[at].sum(), "start_s": record.time_s[at[0]]}
            warnings.append(Message(code, _GAPS + cause, remedy, **facts))
    time_s = record.time_s.copy()
    for gap in paused:
        time_s[rows[gap] + 1 :] -= intervals_s[rows[gap]] - usual_s[gap]
    reading = replace(record.reading, warnings=tuple(warnings))
    return replace(record, time_s=np.maximum.accumulate(time_s, out=time_s), reading=reading)


def _in_rhythm(gaps_s: Array, whole_s: float) -> Mask:
    """Which gaps are how the log is sampled: it has many like them, and they make up most of its time."""
    usual_s = np.median(gaps_s) if len(gaps_s) else 0
    alike: Mask = (gaps_s < RHYTHM_RATIO * usual_s) & (usual_s < RHYTHM_RATIO * gaps_s)
    return alike & bool(alike.sum() >= MIN_RHYTHM_GAPS and 2 * gaps_s[alike].sum() > whole_s)


def _is_pause(log: Trace | StringLog, row: int, first: int, last: int, direction: float, is_usual: bool) -> bool:
    """Whether the voltage relaxed across the gap after `row`, or moved far less than in as long on either side."""
    gap_s = log.time_s[row + 1] - log.time_s[row]
    outer = np.clip(np.searchsorted(log.time_s, [log.time_s[row] - gap_s, log.time_s[row + 1] + gap_s]), first, last)
    marks = np.array([outer[0], row, row + 1, outer[1]])
    voltage_v = median_cell_v(log.voltage_v[marks].reshape(4, -1))
    if not (voltage_v > 0).all() or not np.isclose(log.current_a[row], log.current_a[row + 1], rtol=CURRENT_TOLERANCE):
        return False
    spans_s = np.diff(log.time_s[marks])
    before, across, after = direction * np.diff(voltage_v / voltage_v[1]) / np.where(spans_s, spans_s / gap_s, np.nan)
    expected = np.fmin(before, after)
    still = not is_usual and expected > MIN_EXPECTED and across < min(STILL_OF_EXPECTED * expected, MAX_STILL)
    return bool(still or across < -MIN_RELAXATION)
