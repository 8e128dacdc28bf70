"""A fitted model as plain data. It may come from an untrusted file, so each record checks what a trial would miss."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, blocks
from cellsift.core.large_tables import Rows
from cellsift.core.settings import Estimator
from cellsift.fast_tests import stored_version
from cellsift.fast_tests.base import PAPER, RELATIVE, SHAPE, TREND, Procedure
from cellsift.soh import predictors
from cellsift.soh.predictors import FeatureSets, Predictor, Projection, require

T = TypeVar("T")
FEWEST_REFERENCES = 5  # physical cells; our own choice: with fewer, cross-validation says nothing
FEWEST_SPOT_CHECKS = 3  # physical cells; our own choice: one or two may be right by luck
UNITS = {"soh_pct": "SOH points", "capacity_ah": "Ah"}  # of an error, by the model's quantity
EARLIER = " (earlier)"  # added to the name of a reference when a later lot uses that name for another cell

# All our own choices. A test's distance from those that were learnt is in standard deviations per feature.
MAX_CENTRES = 1500  # bounds the model's size and the time of a prediction
WHITENING_FLOOR = 0.3  # keeps directions that hold only noise from dominating the distance


def finite(*arrays: Array | float) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


@dataclass(frozen=True, eq=False)
class References:
    """The measured cells that the model has learnt from, sorted by id."""

    cell_id: tuple[str, ...]
    physical_cell: tuple[str, ...]
    value: Array  # in the model's quantity
    nominal_ah: Array
    chemistry: tuple[str, ...]  # empty where not known
    fold: Indices  # validation leaves out one fold at a time; it never splits a physical cell
    lot: Indices  # its lot's place in the model's track record

    def __post_init__(self) -> None:
        shape = (len(self.cell_id),)
        require(self.value.shape == self.nominal_ah.shape == self.fold.shape == shape, "the references' shapes differ")
        require(len(self.physical_cell) == len(self.chemistry) == shape[0] > 0, "the references' shapes differ")
        require(self.lot.shape == shape and self.lot.min() >= 0, "a reference has no lot")
        require(finite(self.value) and (self.value > 0).all(), "a reference has no capacity")

    @cached_property
    def groups(self) -> Indices:
        """Each reference's physical cell, as a number."""
        return np.unique(np.array(self.physical_cell), return_inverse=True)[1]

    def table(self, quantity: str) -> pl.DataFrame:
        """`cell_id`, `capacity_ah` and `soh_pct`, as the user once gave them."""
        per_point_ah = self.nominal_ah / 100
        values = {"capacity_ah": self.value * per_point_ah, "soh_pct": self.value / per_point_ah, quantity: self.value}
        given_id = pl.Series(self.cell_id).str.replace_all(EARLIER, "", literal=True)
        return pl.DataFrame({"cell_id": given_id, **values}, nan_to_null=True)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The references' tests of one kind, a row each, sorted by reference."""

    version: int  # of the fast test
    recipe: Mapping[str, Any]
    reference: Indices  # each row's index in `References`
    inputs: FeatureSets
    conditions: Mapping[str, Array]

    def __post_init__(self) -> None:
        rows = len(self.reference)
        in_order = self.reference.ndim == 1 and rows and (np.diff(self.reference) >= 0).all()
        require(in_order, "its tests are out of order")
        require(all(x.ndim == 2 and len(x) == rows for x in self.inputs.values()), "a training set's shapes differ")
        require(all(x.shape == (rows,) for x in self.conditions.values()), "a training set's shapes differ")


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The training tests as points (`centres`) in a whitened feature space."""

    projection: Projection
    centres: Array

    @classmethod
    def of(cls, x: Array, seed: int) -> Self:
        projection = predictors.whitening(x, WHITENING_FLOOR).times(1 / np.sqrt(x.shape[1]))
        return cls(projection, projection(x[predictors.subsample(len(x), MAX_CENTRES, seed)]))

    def distance(self, x: Array) -> Array:
        """The distance from each row to the nearest training test."""
        squared = np.empty(len(x))
        for block in blocks(len(x)):
            squared[block] = predictors.squared_distances(self.projection(x[block]), self.centres).min(axis=1)
        return np.sqrt(squared)


@dataclass(frozen=True, eq=False)
class Submodel:
    """A predictor for one kind of test with one choice of features, and its cross-validation results."""

    test: str
    columns: Mapping[str, Mask]  # which columns of each feature set it reads
    predictor: Predictor
    neighbourhood: Neighbourhood
    usual_distance: float  # from a held-out test to the nearest training test
    distance_limit: float  # beyond it a test is unfamiliar
    rows: Indices  # the rows of the training set that have these columns
    held_out_estimates: Array  # of each of those rows, by the fit that had not seen it
    held_out_distances: Array
    held_out_half_widths: Array  # as its predictor gave them; unused if it gives none
    check_estimates: Array  # of the first few rows; a loaded model must reproduce them

    def __post_init__(self) -> None:
        estimates, distances = self.held_out_estimates, self.held_out_distances
        require(self.rows.ndim == 1 and len(self.rows) and (np.diff(self.rows) > 0).all(), "a submodel has no rows")
        shapes = {values.shape for values in (self.rows, estimates, distances, self.held_out_half_widths)}
        require(len(shapes) == 1, "a submodel's shapes differ")
        require(finite(estimates, distances, self.distance_limit) and self.usual_distance > 0, "a submodel is wrong")
        require(not self.predictor.processes or (self.held_out_half_widths > 0).all(), "an interval is wrong")

    def widening(self, distances: Array, half_widths: Array) -> Array:
        """What the calibration's half-width is multiplied by. It grows with distance, where no process says how."""
        if self.predictor.processes:  # they have not been tried beyond the limit
            return half_widths * np.sqrt(np.maximum(distances / self.distance_limit, 1))
        return np.sqrt(np.maximum(distances / self.usual_distance, 1))


@dataclass(frozen=True)
class Calibration:
    """The fusion weights and the half-width before widening, for cells with `repeats[i]` tests of `submodels[i]`."""

    submodels: tuple[int, ...]
    repeats: tuple[int, ...]
    weights: tuple[float, ...]
    half_width: float | None

    def __post_init__(self) -> None:
        require(len(self.submodels) == len(self.repeats) == len(self.weights) > 0, "a calibration's shapes differ")
        require(abs(sum(self.weights) - 1) < 1e-6 and 0 <= (self.half_width or 0) < np.inf, "a calibration is wrong")


@dataclass(frozen=True, eq=False)
class LotStatistics:
    """Statistics of the lot that the model was fitted to. They stand in where a new lot is too small for them."""

    resistance_mohm: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by test: median, log spread
    class_centres: Array = field(default_factory=lambda: np.empty((0, 2)))  # the model's quantity, and resistance
    distances: Array = field(default_factory=lambda: np.empty(0))  # of some estimated cells, in usual distances
    picked_variances: tuple[float, ...] = (0.0, 0.0)  # on that lot, as `planner.fair_sample.Allowance` has them


@dataclass(frozen=True, eq=False)
class LotRecord:
    """A lot that the model was fitted to or checked on. The figures are from before it learnt the spot checks."""

    date: str  # as YYYY-MM-DD; empty if it is not known
    cells: int
    fingerprints: Indices  # of its tests, by which its cells are recognised
    profile: Mapping[str, Array]  # a sample of its rest voltages, resistances and temperatures
    spot_checks: int = 0  # none for the lot that the model was first fitted to
    bias: float | None = None  # estimated minus measured, in the model's quantity
    coverage_pct: float | None = None
    deviation: float | None = None  # the root mean square error beyond the model's usual one
    shifted: bool = False

    def __post_init__(self) -> None:
        samples = list(self.profile.values())
        require(self.fingerprints.ndim == 1 and all(x.ndim == 1 and len(x) for x in samples), "a lot's record is wrong")
        require(finite(*samples, self.bias or 0, self.coverage_pct or 0, self.deviation or 0), "it is not finite")


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that is needed to estimate new cells, and to refit with further references. It never changes."""

    quantity: str  # `soh_pct`, or `capacity_ah` where the references had no nominal capacity
    estimator: Estimator
    seed: int
    references: References
    training_sets: Mapping[str, TrainingSet]  # by test
    submodels: tuple[Submodel, ...] = ()
    calibrations: tuple[Calibration, ...] = ()
    lot: LotStatistics = field(default_factory=LotStatistics)
    track_record: tuple[LotRecord, ...] = ()
    simulated: bool = False  # whether it has learnt from any simulated cell

    def __post_init__(self) -> None:
        require(self.quantity in UNITS, "its quantity is not known")
        for data in self.training_sets.values():
            require(0 <= data.reference[0] <= data.reference[-1] < len(self.references.value), "a reference is missing")
        for submodel in self.submodels:
            data = self.training_sets[submodel.test]
            require(0 <= submodel.rows[0] <= submodel.rows[-1] < len(data.reference), "a training row is not there")
            for name, mask in submodel.columns.items():
                require(mask.shape == data.inputs[name].shape[1:], "its columns differ")
        for calibration in self.calibrations:
            require(all(0 <= i < len(self.submodels) for i in calibration.submodels), "a submodel is not there")

    @property
    def tests(self) -> list[str]:
        """The kinds of test that it has a submodel for."""
        return sorted({submodel.test for submodel in self.submodels})

    def reference_of(self, submodel: Submodel) -> Indices:
        """For each test that the submodel has learnt, its index in the references."""
        return self.training_sets[submodel.test].reference[submodel.rows]

    @property
    def procedures(self) -> dict[str, Procedure]:
        """How the features of each test must be made for this model."""
        tests = {name: stored_version(name, data.version) for name, data in self.training_sets.items()}
        return {name: Procedure(test, self.training_sets[name].recipe) for name, test in tests.items() if test}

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
        """The chemistry and the nominal capacity, such as `LMO 10 Ah`, as far as they are known."""
        return f"{(self.chemistry or '').upper()} {f'{self.nominal_ah:g} Ah' if self.nominal_ah else ''}".strip()


def quantity_of(cells: pl.DataFrame) -> str:
    """The column to learn: `soh_pct` where the references have it, since it carries over between cell sizes."""
    return "soh_pct" if cells["soh_pct"].count() >= max(cells["capacity_ah"].count(), 1) else "capacity_ah"


def select_features(inputs: Mapping[str, Rows], columns: Mapping[str, Mask], rows: Indices) -> FeatureSets:
    """These rows and columns, without the feature sets that keep no column."""
    return {name: inputs[name][rows].compress(mask, axis=1) for name, mask in columns.items() if mask.any()}


def estimator_inputs(inputs: Mapping[str, T], estimator: Estimator) -> dict[str, T]:
    """The feature sets that an estimator reads: a published one reads its paper's, and any other the rest."""
    published = isinstance(estimator, str) and estimator != "auto"
    return {name: x for name, x in inputs.items() if (name == PAPER) == published}


def novelty_inputs(inputs: FeatureSets) -> Array:
    """The features in which the distance between tests is measured. They are the same for every estimator."""
    # `SHAPE` is left out since its bins follow each string's own voltages: another sound string would look far away.
    unused = (PAPER, TREND, RELATIVE, SHAPE)
    return np.hstack([x for name, x in inputs.items() if name not in unused] or list(inputs.values()))
