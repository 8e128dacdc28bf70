"""The voltages that cells hold for some time, as against those of a pulse or of one stray reading."""

import numpy as np

from cellsift.core.arrays import Array

MIN_HELD_ROWS = 3  # our own choice: fewer readings may all be the sensor's


def held_voltages_v(time_s: Array, voltage_v: Array, held_s: float, extreme: np.ufunc) -> Array:
    """Each cell's `extreme` (`np.fmin` or `np.fmax`) in each stretch of `held_s`; NaN where it has too few readings.

    `time_s` only gives the usual interval between rows, and must hold two different times.
    """
    intervals_s = time_s[1:] - time_s[:-1]
    # If the log cannot fill two stretches even at its longest interval, as in a pulse test, it is one stretch.
    if len(voltage_v) < 2 * round(held_s / intervals_s.max()) and np.isfinite(voltage_v).all():
        return np.asarray(extreme.reduce(voltage_v, keepdims=True))
    intervals_s.sort()  # among equal values this is several times as fast as `np.median`
    intervals_s = intervals_s[intervals_s.searchsorted(0, "right") :]
    usual_s = (intervals_s[(len(intervals_s) - 1) // 2] + intervals_s[len(intervals_s) // 2]) / 2
    rows = max(MIN_HELD_ROWS, round(held_s / usual_s))
    starts = np.arange(0, max(len(voltage_v) - rows, 0) + 1, rows)
    read = np.add.reduceat(np.isfinite(voltage_v), starts, dtype=np.int32) >= min(MIN_HELD_ROWS, len(voltage_v))
    return np.where(read, extreme.reduceat(voltage_v, starts), np.nan)
