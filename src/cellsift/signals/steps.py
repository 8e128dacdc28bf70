"""Split a log into rests, charges and discharges by its current."""

from functools import lru_cache

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.records import Steps, StepTable, StringLog, Trace, median_cell_v

_QUIET = 0.04  # of the peak current: nothing above this is a rest
_HELD = 0.9  # of a step's level: samples below it are ramps
_RAMP_S = 2.0  # a longer fall of the current is a constant-voltage tail
_STILL_S, _STILL_V = 6 * 3600, 0.006  # our own choice: no real current moves a cell this little in this long


def rest_limit_a(current_a: Array) -> float:
    """The current below which the cell rests: a real sensor has an offset and noise."""
    sample = current_a[:: max(1, len(current_a) // 2000)]
    peak = max(float(current_a.max()), -float(current_a.min()))
    noise = 1.05 * _middle(np.abs(sample[1:] - sample[:-1])) if len(sample) > 20 else 0.0
    if peak < 7 * noise and abs(float(sample.mean())) < 3 * noise and _middle(np.abs(sample)) < 3 * noise:
        return peak  # nothing but noise
    quiet = sample[np.abs(sample) < _QUIET * peak]
    if len(quiet) < 2:
        return 0.005 * peak
    offset = _middle(np.abs(quiet), 4)
    return min(max(2 * offset + 6.3 * _middle(np.abs(quiet[1:] - quiet[:-1])), 0.005 * peak), _QUIET * peak)


def _middle(values: Array, parts: int = 2) -> float:
    """The median, or with four `parts` the lower quartile. It reorders `values`."""
    values.partition(len(values) // parts)
    return float(values[len(values) // parts])


def _runs(direction: np.ndarray) -> tuple[Indices, Indices]:
    first = np.concatenate(([0], np.flatnonzero(direction[1:] != direction[:-1]) + 1))
    return first, np.concatenate((first[1:], [len(direction)])) - 1


def split_steps(time_s: Array, current_a: Array, voltage_v: Array) -> Steps:
    limit = rest_limit_a(current_a)
    direction = (current_a > limit).astype(np.int8) - (current_a < -limit)
    first, last = _runs(direction)
    peaks = np.maximum(np.maximum.reduceat(current_a, first), -np.minimum.reduceat(current_a, first))
    flicker = (direction[first] != 0) & (peaks < _QUIET * peaks.max()) & (last - first < 5)
    if flicker.any():
        direction[np.repeat(flicker, last - first + 1)] = 0
        first, last = _runs(direction)
    sign = direction[first].astype(np.float64)

    # A step begins and ends somewhere between two rows; testers log at either edge, or at both.
    span_s = time_s[last] - time_s[first]
    gaps_s = np.concatenate(([np.inf], time_s[first[1:]] - time_s[last[:-1]], [np.inf]))
    edge_s = np.minimum(gaps_s[:-1], gaps_s[1:])
    edge_s[np.isinf(edge_s)] = 0  # the log is one step
    sampling_s = np.where(last > first, span_s / np.maximum(last - first, 1), edge_s)
    edge_s = np.minimum(edge_s, sampling_s)
    level, charge_as = np.zeros(len(first)), np.zeros(len(first))
    held_first, held_last = first.copy(), last.copy()
    for i, (way, start, end) in enumerate(zip(sign.tolist(), first.tolist(), last.tolist(), strict=True)):
        if not way:
            continue
        time, current = time_s[start : end + 1], current_a[start : end + 1]
        level[i] = level_a = way * _level(np.abs(current[:: max(1, len(current) // 1000)]))
        held = current >= _HELD * level_a if way > 0 else current <= _HELD * level_a
        up, down = int(held.argmax()), len(held) - 1 - int(held[::-1].argmax())
        if up and time[up] - time[0] <= _RAMP_S:
            held_first[i] = start + up
        if start + down < end and time[-1] - time[down] <= _RAMP_S:
            held_last[i] = start + down
        charge_as[i] = _integral(time, current)
    charge_as += np.abs(sign) * edge_s * (current_a[first] + current_a[last]) / 2
    duration_s = span_s + edge_s
    between = np.flatnonzero(sign[1:-1] == 0) + 1  # a rest fills the time between its neighbours, however it was logged
    duration_s[between] = time_s[first[between + 1]] - time_s[first[between - 1]] - duration_s[between - 1]
    return Steps(
        direction=sign,
        start_s=time_s[first],
        duration_s=duration_s,
        current_a=level,
        last_current_a=current_a[held_last],
        first_v=voltage_v[held_first],
        last_v=voltage_v[held_last],
        charge_ah=charge_as / 3600,
        sampling_s=sampling_s,
        first_row=held_first,
        last_row=held_last,
    )


def _level(size: Array) -> float:
    """The middle of the samples near the top, less spikes. In a long constant-voltage tail they are a minority."""
    size.sort()
    lowest = int(size.searchsorted(0.8 * size[-1 - len(size) // 50]))
    return float(size[lowest + (len(size) - lowest) // 2])


def _integral(time_s: Array, values: Array, block: int = 1 << 20) -> float:
    """The trapezoid rule in blocks, so that a huge log is not copied."""
    if len(values) > block + 1:
        return sum(
            _integral(time_s[i : i + block + 1], values[i : i + block + 1]) for i in range(0, len(values) - 1, block)
        )
    return float(((time_s[1:] - time_s[:-1]) * (values[1:] + values[:-1])).sum()) / 2


@lru_cache(maxsize=1)  # each protocol in turn asks for the same record
def steps_of(record: Trace | StringLog | StepTable) -> Steps:
    """A record's steps. Those of a string carry its middle cell's voltage."""
    if isinstance(record, StepTable):
        return record.steps
    if isinstance(record, Trace):
        return split_steps(record.time_s, record.current_a, record.voltage_v)
    return split_steps(record.time_s, record.current_a, median_cell_v(record.voltage_v))


def only_rests(log: Trace | StringLog) -> bool:
    """Whether no current flows in the log. A sensor's offset does not count: real current would move the voltage."""
    steps = steps_of(log)
    still = np.ptp(log.time_s) > _STILL_S and np.ptp(np.concatenate((steps.first_v, steps.last_v))) < _STILL_V
    return not steps.direction.any() or bool(still)
