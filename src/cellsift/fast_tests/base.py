"""The interface of a fast test, the data that it returns, and helpers for writing one. Start at `FastTest`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, Severity, joined_flags
from cellsift.core.large_tables import Rows, is_large_and_constant
from cellsift.core.messages import Message
from cellsift.core.records import Record, StepTable, StringLog, Trace
from cellsift.core.settings import ReadOptions, Section, Settings
from cellsift.core.wording import some
from cellsift.fast_tests.schedule import Choices, Rating, Schedule

Measurements: TypeAlias = pl.DataFrame  # what `FastTest.reduce` kept of each record, for a whole lot
Recipe: TypeAlias = Mapping[str, Any]  # what `FastTest.plan` chose for the lot, as JSON data
InputNames: TypeAlias = Mapping[str, Sequence[str]]  # for each feature matrix, the names of its columns

PAPER = "paper"  # the name of the matrix of published features, which the published estimators use
TREND = "trend"  # the name of an optional matrix in which, by physics, the logarithm of capacity is linear
RELATIVE = "relative"  # of an optional column beside `TREND`: the part of it by which a module differs from its string
SHAPE = "string shape"  # of an optional matrix beside those two: log charges in voltage bins, less `RELATIVE`
OF_TAP = "tap "  # before the name of a matrix: the same features of a module's weakest tap
CELL_COLUMNS = ("cell_id", "file", "nominal_ah", "chemistry")  # in the measurements of every test

SOC_TOLERANCE_PCT = 1.0  # our own choice: a state of charge that was counted from the current is rarely a round number
TEMPERATURE_MARGIN_C = 3.0  # our own choice: so much changes a cell's overpotential by about a tenth

RaisedFlags: TypeAlias = Mapping[Flag, Mask]  # for each flag, the rows that get it


@dataclass(frozen=True, eq=False)
class Features:
    """The features of a lot's tests of one kind. The table and every array have one row for each test."""

    # What `cellsift features` writes: `CELL_COLUMNS`, the test conditions, named features, `resistance_mohm`, `ocv_v`
    # and `flags`. If the resistance comes from two rows of a log, `delta_t_s` is the time between them.
    table: pl.DataFrame
    # The feature matrices, by name. The published estimators use `PAPER`, and `auto` uses all the others. A missing
    # value is NaN, and that test is estimated from its other columns. Model files store these names.
    inputs: Mapping[str, Rows]
    paper_names: Sequence[str]  # of the columns of the `PAPER` matrix
    health_indicator: Array  # the one number that best ranks the cells without any reference; higher is healthier
    usable: Mask  # false for a test that gives no estimate
    nonconforming: Mask  # it departs from the recipe, so it is estimated, but never trained on and never trusted
    duration_s: Array  # for which the test occupies a channel of the tester
    # For each condition, such as temperature: its values, and how far they may lie from those of the reference cells.
    # Model files store these names.
    conditions: Mapping[str, tuple[Array, float]] = field(default_factory=dict)
    # Further matrices, which count only for a module's weakest tap.
    tap_inputs: Mapping[str, Array] = field(default_factory=dict)
    interval_factor: Array | None = None  # widens the interval of a test that is less precise than the recipe's
    direct_capacity_ah: Array | None = None  # if the test itself determines capacity: it, and both ends of its interval
    class_points: Array | None = None  # the coordinates by which the test's paper sorts cells into classes, if it does
    # The same coordinates under other settings, by a label for each. They show how stable the classes are.
    other_class_points: Mapping[str, Array] = field(default_factory=dict)
    clustering: str | None = None  # the default method for `class_points`
    warnings: tuple[Message, ...] = ()
    intermediate: Any = None  # costly results that the test needs again in `FastTest.describe`


@dataclass(frozen=True, eq=False)
class Curves:
    """A plot with one line for each cell. `y` has a row for each; `x` has too, or is one row for all."""

    title: str
    x_label: str
    y_label: str
    cell_ids: Sequence[str]
    x: Array
    y: Rows
    colour_by: Literal["soh", "class"] = "soh"
    log_x: bool = False


@dataclass(frozen=True, eq=False)
class StringPlot:
    """A plot of cells in their order in a string: a heat map of `values`, or bars from `values` to `ends`."""

    title: str
    label: str
    cell_ids: Sequence[str]
    values: Array
    ends: Array | None = None


Plot: TypeAlias = Curves | StringPlot


@dataclass(frozen=True, eq=False)
class Findings:
    """What a test adds to the report, to cells.csv and to summary.json."""

    plots: tuple[Plot, ...] = ()
    cells: pl.DataFrame | None = None  # `cell_id`, and further columns for cells.csv
    summary: Mapping[str, Any] = field(default_factory=dict)  # goes first in summary.json


class FastTest(Protocol):
    """One kind of fast test, from a file's records to the features of a lot.

    cellsift calls the methods in this order::

        record ─reduce→ measurements ─plan→ recipe ─select, extract→ Features ─(grading)→ describe → Findings

    With a stored model `plan` is skipped, and the model's recipe is used. A test keeps no state between calls.
    """

    name: str  # in options, results and model files
    version: int  # raise it when the features change. For a stored model it is set back, and must give the old ones
    precedence: int  # each record is offered to the tests in rising order of this number, until one accepts it
    recipe_type: type[Section]  # the fields of the recipe; that in a model file is checked against it
    method: str  # a sentence on the method, with its source, for the report

    def schedule(self, rating: Rating, choices: Choices) -> Schedule:
        """The steps that a tester runs for this test, with its preparation. The simulator runs the same."""

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        """Keep the little of one record that the test needs. This runs in a worker, and its result is cached.

        The result has a row for each test in the record: `cell_id`, single values, and curves of a fixed length. It
        never includes a measured capacity. It is None if the record is not this kind of test; if it is, but cannot
        be used, raise `InputError`. `options.test` is set if the user named this test.
        """

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        """Make the choices that hold for the whole lot, such as a voltage window or the expected current.

        The measurements are the rows from `reduce` for all files, sorted by cell, with the `CELL_COLUMNS` and
        `cells_in_series` added. The recipe is JSON data with the fields of `recipe_type`. A model stores it, so that
        later lots get the same features.
        """

    def in_words(self, recipe: Recipe) -> str:
        """The recipe as a phrase for the user, such as "600 s at 11 A"."""

    def select(self, measurements: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        """The rows that the user's settings ask for, such as those at one state of charge. By default, all rows."""
        return measurements

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        """The features and flags of the rows from `select`, by the recipe from `plan` or from a stored model."""

    def input_names(self, recipe: Recipe) -> InputNames:
        """What `features` calls the columns of each matrix that `auto` reads.

        A name says what the column is, and ends with its unit. Columns that hold the same numbers share a name.
        """

    def better_test(self, recipe: Recipe) -> str:
        """What to do on a lot whose cells this recipe tells apart poorly, as a phrase; empty if nothing is known."""
        return ""

    def kept_to_describe(self, measurements: Measurements) -> Measurements:
        """What `describe` needs of the rows from `select`. By default, all of them; the rest is freed."""
        return measurements

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        """The test's plots and further results. `cells` is the graded lot: estimates, flags, routes and classes.

        By now the `inputs` of the features have been freed.
        """


@dataclass(frozen=True)
class Procedure:
    """How a lot's tests of one kind become features: a version of the test, and its recipe. A model stores both."""

    test: FastTest
    recipe: Recipe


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
