"""What every fast test provides, and the plain data that it hands on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Mask
from cellsift.core.errors import InputError
from cellsift.core.flags import joined_flags
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions, Section, Settings
from cellsift.core.wording import count, some

# One row per test: `cell_id`, small values and thinned curves. For a whole lot the loader adds `file`, `nominal_ah`
# and `chemistry`, and sorts the rows by cell. A digest never holds a capacity.
Measurements: TypeAlias = pl.DataFrame
Recipe: TypeAlias = Mapping[str, Any]  # JSON, stored in the model

# Two names among the matrices that a test hands to the estimators.
PAPER = "paper"  # the published features, for the published estimators
TREND = "trend"  # what physics says that the logarithm of capacity goes with


@dataclass(frozen=True, eq=False)
class Features:
    """One row per test, in `table` and in every array.

    `table` is what `features` writes: `cell_id`, `file`, conditions, named features, `resistance_mohm`, `ocv_v`
    and `flags`. `inputs` are the estimators' matrices: `PAPER` for the published ones, the rest for `auto`. A value
    that a test lacks is NaN, and that test is estimated from the columns that it has.
    """

    table: pl.DataFrame
    inputs: Mapping[str, Array]
    paper_names: Sequence[str]  # of the columns of `PAPER`
    health_indicator: Array  # the test's best sign of capacity, higher for a healthier cell
    usable: Mask  # the others are never estimated from
    nonconforming: Mask  # estimated, but never learnt from and never trusted
    duration_s: Array
    conditions: Mapping[str, tuple[Array, float]] = field(default_factory=dict)  # values, and the leeway around them
    interval_factor: Array | None = None
    direct_capacity_ah: Array | None = None  # where the test itself determines it: capacity, low and high end
    class_points: Array | None = None  # what the test's paper sorts cells by, if it does
    other_class_points: Mapping[str, Array] = field(default_factory=dict)  # the same under other arbitrary choices
    clustering: str | None = None  # how, if that is to be the default
    warnings: tuple[str, ...] = ()
    workings: Any = None  # whatever the test wants back in `describe`


@dataclass(frozen=True, eq=False)
class Curves:
    """A plot with a line for each row of `y`. `x` is one row for all, or a row for each."""

    title: str
    x_label: str
    y_label: str
    cell_ids: Sequence[str]
    x: Array
    y: Array
    colour_by: Literal["soh", "class"] = "soh"
    log_x: bool = False


@dataclass(frozen=True, eq=False)
class Positions:
    """A plot of cells in their order in a string: a map of `values`, or bars from `values` to `ends`."""

    title: str
    label: str
    cell_ids: Sequence[str]
    values: Array
    ends: Array | None = None


Plot: TypeAlias = Curves | Positions


@dataclass(frozen=True, eq=False)
class Findings:
    """What a test has to say besides its features."""

    plots: tuple[Plot, ...] = ()
    cells: pl.DataFrame | None = None  # `cell_id`, and further columns for cells.csv
    summary: Mapping[str, Any] = field(default_factory=dict)  # goes first in summary.json


class FastTest(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def version(self) -> int:
        """Raised whenever `extract` gives other numbers than stored models have learnt from."""

    @property
    def precedence(self) -> int:
        """A record goes to the first test, in this order, that recognises it."""

    @property
    def recipe_type(self) -> type[Section]:
        """The recipe's fields, to check a loaded model by."""

    @property
    def method(self) -> str:
        """A sentence on the method, with its source, for the report."""

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        """Per file, in a worker. None if the record is not this test; an `InputError` if it is, but unusable."""

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        """The choices that are made for the whole lot."""

    def in_words(self, recipe: Recipe) -> str:
        """Those choices for the user, as a phrase."""

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        """The tests that the user asked for, with the conditions that the user stated."""

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        """With a stored model, the recipe is the model's."""

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        """`cells` has the estimates, flags, routes and classes."""


@dataclass(frozen=True)
class Procedure:
    """How a lot's tests of one kind become features: a version of the test, and its recipe. A model stores both."""

    test: FastTest
    recipe: Recipe


def flag_column(flags: Mapping[str, Mask]) -> pl.Series:
    """Each row's flags, joined by `|`; null where it has none."""
    return pl.select(joined_flags({name: pl.lit(pl.Series(raised)) for name, raised in flags.items()})).to_series()


def flag_warnings(lot: Measurements, noun: str, flags: Mapping[str, Mask], words: Mapping[str, str]) -> tuple[str, ...]:
    """A sentence for each flag that was raised, with the first cell that has it."""
    first = {flag: lot.select("cell_id", "file").row(int(flags[flag].argmax())) for flag in words if flags[flag].any()}
    return tuple(
        f"{count(int(flags[flag].sum()), noun)} {words[flag]} (flag {flag}); the first is {cell_id} in {file}."
        for flag, (cell_id, file) in first.items()
    )


def texts(*values: str | None) -> np.ndarray:
    """A column of text."""
    return np.array(values, dtype=object)


def matrix(lot: Measurements, name: str) -> Array:
    """A digest's column of equally long rows."""
    return np.asarray(lot[name].to_numpy(), dtype=np.float64)


def finite_median(values: Array) -> float | None:
    """The median of the finite values, ready for a recipe."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else None


def differs(values: Array, expected: float | None, share: float) -> Mask:
    """Where a known value is off a known expectation by more than `share` of it."""
    if expected is None:
        return np.zeros(len(values), dtype=bool)
    return np.abs(values - expected) > share * abs(expected)


def at_soc(lot: Measurements, soc_pct: float | None, noun: str) -> Measurements:
    """The tests at that state of charge. Tests that state none are taken to be there."""
    if soc_pct is None:
        return lot
    chosen = lot.with_columns(pl.col("soc_pct").fill_null(soc_pct)).filter((pl.col("soc_pct") - soc_pct).abs() <= 1)
    if chosen.is_empty():
        levels = some((f"{level:g}" for level in lot["soc_pct"].unique().sort()), 12)
        raise InputError(f"no {noun} is at {soc_pct:g}% state of charge. Give --soc one of {levels}.")
    return chosen
