"""How far a test lies from those that a model has learnt from."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array, blocks
from cellsift.soh.estimators.gaussian import subsample
from cellsift.soh.estimators.predictors import Projection, finite, require, squared_distances, whitening

# All our own choices. Distances are in standard deviations per feature.
MAX_CENTRES = 1500  # bounds the model's size and the time of a prediction
WHITENING_FLOOR = 0.3  # keeps directions that hold only noise from dominating the distance
MIN_USUAL_DISTANCE = 0.25  # with one or two features a test is nearly always very close to another
LIMIT_QUANTILE, LIMIT_FACTOR = 0.9, 1.25  # the limit lies a little beyond most of the held-out references
LIMIT_RANGE = (2, 4)  # in usual distances: one odd reference must not make every test familiar


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The training tests as points (`centres`) in a whitened feature space."""

    projection: Projection
    centres: Array

    def __post_init__(self) -> None:
        require(self.centres.shape[1:] == self.projection.matrix.shape[1:], "a neighbourhood's shapes differ")
        require(len(self.centres) and finite(self.centres), "a neighbourhood is empty")

    def distance(self, x: Array) -> Array:
        """The distance from each row to the nearest training test."""
        nearest = [squared_distances(self.projection(x[block]), self.centres).min(axis=1) for block in blocks(len(x))]
        return np.asarray(np.sqrt(np.concatenate([np.empty(0), *nearest])))


def fit_neighbourhood(x: Array, seed: int) -> Neighbourhood:
    projection = whitening(x, WHITENING_FLOOR).times(1 / np.sqrt(x.shape[1]))
    return Neighbourhood(projection, projection(x[subsample(len(x), MAX_CENTRES, seed)]))


def distance_limits(held_out_distances: Array) -> tuple[float, float]:
    """The usual distance of a new test, and the distance beyond which it is unfamiliar."""
    usual = max(float(np.median(held_out_distances)), MIN_USUAL_DISTANCE)
    limit = LIMIT_FACTOR * np.quantile(held_out_distances, LIMIT_QUANTILE)
    return usual, float(np.clip(limit, LIMIT_RANGE[0] * usual, LIMIT_RANGE[1] * usual))
