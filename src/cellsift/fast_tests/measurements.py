"""What all fast tests do with their measurements: read columns, compare conditions, and raise flags."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, Severity, joined_flags
from cellsift.core.large_tables import is_large_and_constant
from cellsift.core.messages import Message
from cellsift.core.records import StepTable, StringLog, Trace
from cellsift.core.wording import some
from cellsift.fast_tests.base import Measurements

SOC_TOLERANCE_PCT = 1.0  # our own choice: a state of charge that was counted from the current is rarely a round number
TEMPERATURE_MARGIN_C = 3.0  # our own choice: so much changes a cell's overpotential by about a tenth

RaisedFlags: TypeAlias = Mapping[Flag, Mask]  # for each flag, the rows that get it


def single_row(**values: str | float | Array | None) -> Columns:
    """The columns of one test, from texts, numbers and curves. None becomes NaN."""
    return {name: np.array([value], object if isinstance(value, str) else float) for name, value in values.items()}


def matrix(measurements: Measurements, name: str) -> Array:
    """A column of curves as a matrix, with one row for each test."""
    if is_large_and_constant(measurements, name):
        first = matrix(measurements.head(1), name)
        return np.broadcast_to(first, (measurements.height, *first.shape[1:]))
    return np.asarray(measurements[name].to_numpy(), dtype=np.float64)


def finite_median(values: Array) -> float | None:
    """The median of the finite values. None if there are none, since a recipe cannot hold NaN."""
    return float(np.median(finite)) if len(finite := values[np.isfinite(values)]) else None


def differs(values: Array, expected: float | None, tolerance: float) -> Mask:
    """Where a value is off `expected` by more than the fraction `tolerance`. False where either is unknown."""
    return np.zeros(len(values), bool) if expected is None else np.abs(values - expected) > tolerance * abs(expected)


def starting_temperature_c(log: Trace | StringLog | StepTable, row: int) -> float:
    """The temperature logged last before this row, else the log's first, else the one in the file's name.

    Readings after a test's start include its own heat, of which a worn cell makes more.
    """
    if isinstance(log, StepTable) or log.temperature_c is None:
        return np.nan if log.labels.temperature_c is None else log.labels.temperature_c
    read = np.flatnonzero(np.isfinite(log.temperature_c))
    return float(log.temperature_c[read[read <= row].max(initial=read[0])])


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


def flag_column(flags: RaisedFlags) -> pl.Series:
    """Each row's flags, joined by `|`; null where it has none."""
    return pl.select(joined_flags({flag: pl.lit(pl.Series(raised)) for flag, raised in flags.items()})).to_series()


def has_severity(flags: RaisedFlags, severity: Severity) -> Mask:
    """The rows that have a flag of this severity."""
    return np.asarray(np.any([raised & (flag.severity is severity) for flag, raised in flags.items()], axis=0))


def flag_warnings(
    tests: pl.DataFrame, noun: str, flags: RaisedFlags, causes: Mapping[Flag, str], **facts: object
) -> tuple[Message, ...]:
    """A warning for each flag in `causes` that was raised, such as "2 charges ran at another current".

    `noun` is the word for one row of `tests`. Each cause is a `Message` template, which `facts` fill in.
    """
    warnings = []
    for flag, cause in causes.items():
        if len(flagged := tests.select("cell_id", "file").filter(flags[flag])):
            template = "{number:#" + noun + "} " + cause + " (flag {flag}); the first is {cell_id} in {file}"
            first = flagged.row(0, named=True)
            warnings.append(Message(flag.value, template, number=len(flagged), flag=flag.value, **first, **facts))
    return tuple(warnings)
