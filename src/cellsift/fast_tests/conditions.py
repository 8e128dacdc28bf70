"""The temperature and the state of charge at which tests were made."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.core.errors import InputError
from cellsift.core.records import StepTable, StringLog, Trace
from cellsift.core.wording import some
from cellsift.fast_tests.base import Measurements

SOC_TOLERANCE_PCT = 1.0  # our own choice: a state of charge that was counted from the current is rarely a round number
TEMPERATURE_MARGIN_C = 3.0  # our own choice: so much changes a cell's overpotential by about a tenth


def starting_temperature_c(log: Trace | StringLog | StepTable, rows: Indices) -> Array:
    """The temperature logged last before each of these rows, else the log's first, else the one in the file's name.

    Readings after a test's start include its own heat, of which a worn cell makes more.
    """
    if isinstance(log, StepTable) or log.temperature_c is None:
        return np.full(len(rows), log.labels.temperature_c, dtype=np.float64)
    read = np.flatnonzero(np.isfinite(log.temperature_c))
    return log.temperature_c[read[np.maximum(np.searchsorted(read, rows, "right") - 1, 0)]]


def temperature_condition(measurements: Measurements) -> dict[str, tuple[Array, float]]:
    """The tests' temperature, for `Features.conditions`."""
    return {"temperature_c": (floats(measurements, "temperature_c"), TEMPERATURE_MARGIN_C)}


def temperature_column(measurements: Measurements) -> list[str]:
    """The column of temperatures for `Features.table`, if any test states one."""
    return ["temperature_c"] if np.isfinite(floats(measurements, "temperature_c")).any() else []


def at_soc(measurements: Measurements, soc_pct: float | None, noun: str) -> Measurements:
    """The tests at this state of charge, and those that state none. `noun` names one test in the error."""
    if soc_pct is None:
        return measurements
    stated = pl.col("soc_pct").fill_null(soc_pct)
    if (chosen := measurements.with_columns(stated).filter((stated - soc_pct).abs() <= SOC_TOLERANCE_PCT)).is_empty():
        levels = some((f"{level:g}" for level in measurements["soc_pct"].unique().sort()), 12)
        cause, remedy = "no {noun} is at {soc_pct:g}% state of charge", "Give {@soc} one of {levels}"
        raise InputError("no-test-at-soc", cause, remedy, noun=noun, soc_pct=soc_pct, levels=levels)
    return chosen
