"""A fitted model as plain data. Each record checks itself, since it may come from a stranger's file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.fast_tests import stored_version
from cellsift.fast_tests.base import PAPER, TREND, Procedure
from cellsift.soh.estimators.predictors import Predictor, Views, finite, require
from cellsift.soh.novelty import Neighbourhood

FEWEST_REFERENCES = 5


@dataclass(frozen=True, eq=False)
class References:
    """The measured cells that the model has learnt from, sorted by id."""

    cell_id: tuple[str, ...]
    physical_cell: tuple[str, ...]
    value: Array  # in the model's quantity
    nominal_ah: Array
    chemistry: tuple[str, ...]  # empty where not known
    fold: Indices  # validation leaves out one fold at a time; it never splits a physical cell

    def __post_init__(self) -> None:
        shape = (len(self.cell_id),)
        require(self.value.shape == self.nominal_ah.shape == self.fold.shape == shape, "the references' shapes differ")
        require(len(self.physical_cell) == len(self.chemistry) == shape[0] > 0, "the references' shapes differ")
        require(finite(self.value) and (self.value > 0).all(), "a reference has no capacity")

    @property
    def groups(self) -> Indices:
        return np.unique(np.array(self.physical_cell), return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Examples:
    """The references' tests of one kind, a row each, sorted by reference."""

    version: int
    recipe: Mapping[str, Any]
    reference: Indices
    inputs: Mapping[str, Array]
    conditions: Mapping[str, Array]

    def __post_init__(self) -> None:
        rows = len(self.reference)
        require(self.reference.ndim == 1 and rows and (np.diff(self.reference) >= 0).all(), "examples are out of order")
        require(all(x.ndim == 2 and len(x) == rows for x in self.inputs.values()), "the examples' shapes differ")
        require(all(x.shape == (rows,) for x in self.conditions.values()), "the examples' shapes differ")


@dataclass(frozen=True, eq=False)
class Member:
    """A predictor for one kind of test with one set of columns, and how it did on the examples left out."""

    test: str
    columns: Mapping[str, Mask]  # by view
    predictor: Predictor
    neighbourhood: Neighbourhood
    usual_distance: float
    distance_limit: float
    rows: Indices  # the examples that have these columns
    left_out: Array
    left_out_distance: Array
    replay: Array  # its estimates of the first few examples, to check a loaded file by

    def __post_init__(self) -> None:
        require(self.rows.ndim == 1 and len(self.rows) and (np.diff(self.rows) > 0).all(), "a member has no examples")
        require(self.rows.shape == self.left_out.shape == self.left_out_distance.shape, "a member's shapes differ")
        require(finite(self.left_out, self.left_out_distance, self.distance_limit), "a member is not finite")
        require(self.usual_distance > 0 and len(self.replay) and self.predictor.parts, "a member is incomplete")
        for part in self.predictor.parts:
            require(part.function.inputs == sum(self.columns[view].sum() for view in part.views), "its inputs differ")


@dataclass(frozen=True)
class Calibration:
    """For cells with `tests[i]` tests under member `members[i]`: their weights, and the interval's half-width."""

    members: tuple[int, ...]
    tests: tuple[int, ...]
    weights: tuple[float, ...]
    half_width: float | None

    def __post_init__(self) -> None:
        require(len(self.members) == len(self.tests) == len(self.weights) > 0, "a calibration's shapes differ")
        require(abs(sum(self.weights) - 1) < 1e-6 and 0 <= (self.half_width or 0) < np.inf, "a calibration is wrong")


@dataclass(frozen=True, eq=False)
class LotStatistics:
    """What the model's own lot was like, for flagging and classing cells that come too few to judge by themselves."""

    resistance_mohm: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by test: median, log spread
    class_centres: Array = field(default_factory=lambda: np.empty((0, 2)))  # the model's quantity, and resistance


@dataclass(frozen=True, eq=False)
class Model:
    quantity: str  # `soh_pct`, or `capacity_ah` where the references had no nominal capacity
    estimator: str
    seed: int
    references: References
    examples: Mapping[str, Examples]  # by test
    members: tuple[Member, ...] = ()
    calibrations: tuple[Calibration, ...] = ()
    lot: LotStatistics = field(default_factory=LotStatistics)

    def __post_init__(self) -> None:
        require(self.quantity in ("soh_pct", "capacity_ah"), "its quantity is not known")
        for examples in self.examples.values():
            require(
                0 <= examples.reference[0] <= examples.reference[-1] < len(self.references.value),
                "a reference is not there",
            )
        for member in self.members:
            examples = self.examples[member.test]
            require(0 <= member.rows[0] <= member.rows[-1] < len(examples.reference), "an example is not there")
            require(
                all(m.shape == examples.inputs[v].shape[1:] for v, m in member.columns.items()), "its columns differ"
            )
        for calibration in self.calibrations:
            require(all(0 <= index < len(self.members) for index in calibration.members), "a member is not there")

    @property
    def tests(self) -> list[str]:
        """Those that it has a member for."""
        return sorted({member.test for member in self.members})

    @property
    def procedures(self) -> dict[str, Procedure]:
        """How the features of each test must be made for this model."""
        tests = {name: stored_version(name, examples.version) for name, examples in self.examples.items()}
        return {name: Procedure(test, self.examples[name].recipe) for name, test in tests.items() if test}

    @property
    def nominal_ah(self) -> float | None:
        """The nominal capacity that all references share, if they do."""
        distinct = np.unique(self.references.nominal_ah)
        return float(distinct[0]) if len(distinct) == 1 and np.isfinite(distinct[0]) else None

    @property
    def chemistry(self) -> str | None:
        distinct = set(self.references.chemistry)
        return (distinct.pop() or None) if len(distinct) == 1 else None

    @property
    def cell_type(self) -> str:
        """Those two in words, as far as they are known."""
        return f"{(self.chemistry or '').upper()} {f'{self.nominal_ah:g} Ah' if self.nominal_ah else ''}".strip()


def quantity_of(cells: pl.DataFrame) -> str:
    """SOH carries over between cell sizes, so it is learnt wherever the references have it."""
    return "soh_pct" if cells["soh_pct"].count() >= max(cells["capacity_ah"].count(), 1) else "capacity_ah"


def chosen(inputs: Views, columns: Mapping[str, Mask], rows: Indices) -> dict[str, Array]:
    """These rows and columns of each view that keeps a column."""
    return {view: inputs[view][np.ix_(rows, mask)] for view, mask in columns.items() if mask.any()}


def for_estimator(views: Views, estimator: str) -> dict[str, Array]:
    """A published estimator gets its paper's features, and `auto` the others."""
    return {name: x for name, x in views.items() if (name == PAPER) != (estimator == "auto")}


def for_novelty(views: Views) -> Array:
    """Familiarity is judged alike for every estimator."""
    own = [x for name, x in views.items() if name not in (PAPER, TREND)]
    return np.hstack(own or list(views.values()))
