"""How far a test lies from those that a model has learnt from."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array
from cellsift.soh.estimators.gaussian import spread_out
from cellsift.soh.estimators.predictors import Projection, blocks, finite, require, squared_distances, whitening

_MOST_CENTRES = 1500


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    projection: Projection
    centres: Array

    def __post_init__(self) -> None:
        require(self.centres.shape[1:] == self.projection.matrix.shape[1:], "a neighbourhood's shapes differ")
        require(len(self.centres) and finite(self.centres), "a neighbourhood is empty")

    def distance(self, x: Array) -> Array:
        """To the nearest centre."""
        nearest = [squared_distances(self.projection(x[block]), self.centres).min(axis=1) for block in blocks(len(x))]
        return np.asarray(np.sqrt(np.concatenate([np.empty(0), *nearest])))


def neighbourhood(x: Array, seed: int) -> Neighbourhood:
    projection = whitening(x, 0.3)
    # In one or two dimensions a cell is nearly always close to another; the floor in `limits` is on this scale.
    projection = projection.times(1 / np.sqrt(x.shape[1]))
    return Neighbourhood(projection, projection(x[spread_out(len(x), _MOST_CENTRES, seed)]))


def limits(left_out: Array) -> tuple[float, float]:
    """From the distances of left-out cells: the usual one, and the one beyond which a test is unfamiliar."""
    usual = max(float(np.median(left_out)), 0.25)
    # One odd reference must not open the door to every stranger.
    return usual, float(np.clip(1.25 * np.quantile(left_out, 0.9), 2 * usual, 4 * usual))


def widening(distance: Array, usual: float) -> Array:
    """The factor on a test's interval: errors grow away from the references."""
    return np.sqrt(np.maximum(distance / usual, 1))
