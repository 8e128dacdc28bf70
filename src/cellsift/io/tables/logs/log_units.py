"""The units of time, current and capacity in a log that states none. The thresholds are our own choice."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.records import MAX_REST_SHARE
from cellsift.io.remarks import ReadContext
from cellsift.io.tables.columns.bare_units import (
    MAX_CELL_AH,
    MAX_TIMES_NOMINAL,
    MIN_CELL_MAH,
    report_guess,
    unit_unclear,
)

_MAX_CURRENT_A = 1500  # beyond any cell tester
_HIGH_CURRENT_A = 100  # as many mA are as common a test current
_MAX_C_RATE = 100  # beyond the pulse rating of any cell
_MIN_SWING_V = 0.1  # a cell whose voltage moves less may be in storage, which can last for any time
_SLOW_RUN_S, _MAX_RUN_S = 100 * 3600, 1000 * 3600  # C/100 is the slowest test, but a standby load may last for weeks


def log_in_si_units(
    time_s: Array,
    current_a: Array,
    voltage_v: Array,
    bare: dict[str, str],
    size_ah: float | None,
    context: ReadContext,
) -> tuple[Array, Array, str | None]:
    """A log's time in seconds and its current in amperes, and the current's header if it may be in mA after all.

    Parameters
    ----------
    time_s, current_a, voltage_v
        As logged, with charge positive.
    bare
        The headers without a unit, under the keys `time` and `current`.
    size_ah
        The cell's nominal capacity or the range of its charge counter, if the log states either with a unit.
    """
    duration, charge = _longest_run(time_s, current_a, voltage_v)
    peak = float(np.abs(current_a).max())
    most_ah = MAX_TIMES_NOMINAL * size_ah if size_ah else MAX_CELL_AH
    if "time" in bare:
        in_ms = duration > _MAX_RUN_S or (duration > _SLOW_RUN_S and charge > most_ah)
        if not in_ms and not size_ah and duration > _SLOW_RUN_S and charge >= MIN_CELL_MAH:
            raise unit_unclear(bare["time"], "time_s", ("seconds", "milliseconds"))
        if in_ms:
            time_s, charge = time_s / 1000, charge / 1000
        report_guess(bare["time"], "milliseconds" if in_ms else "seconds", in_ms, context)
    if "current" not in bare:
        return time_s, current_a, None
    nominal_ah = context.labels.nominal_ah
    in_ma = charge > most_ah or peak > (_MAX_C_RATE * nominal_ah if nominal_ah else _MAX_CURRENT_A)
    report_guess(bare["current"], "milliamperes" if in_ma else "amperes", in_ma, context)
    unsettled = not in_ma and not size_ah and (charge >= MIN_CELL_MAH or peak >= _HIGH_CURRENT_A)
    return time_s, current_a / 1000 if in_ma else current_a, bare["current"] if unsettled else None


def nominal_in_ah(nominal: float, header: str, context: ReadContext) -> float:
    """A nominal capacity that a log gives without a unit."""
    report_guess(header, "mAh" if nominal > MAX_CELL_AH else "Ah", nominal > MAX_CELL_AH, context)
    return nominal / 1000 if nominal > MAX_CELL_AH else nominal


def _longest_run(time_s: Array, current_a: Array, voltage_v: Array) -> tuple[float, float]:
    """The duration [s] and the charge [Ah] of the largest charge or discharge, without its gaps; zeros if none."""
    direction = np.sign(current_a) * (np.abs(current_a) > MAX_REST_SHARE * np.abs(current_a).max())
    run = np.cumsum(np.diff(direction, prepend=0) != 0)
    rows = pl.DataFrame({"run": run, "t": time_s, "i": np.abs(current_a), "v": voltage_v}).filter(direction != 0)
    duration = pl.col("t").diff().median() * (pl.len() - 1)
    duration = pl.min_horizontal(duration, pl.col("t").max() - pl.col("t").min())
    runs = rows.group_by("run").agg(
        duration=duration, charge=duration * pl.col("i").mean() / 3600, swing=pl.col("v").max() - pl.col("v").min()
    )
    largest = runs.filter(pl.col("swing") > _MIN_SWING_V).top_k(1, by=["charge", "duration"])
    return (largest["duration"][0], largest["charge"][0]) if largest.height else (0.0, 0.0)
