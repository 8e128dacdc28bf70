"""What a pack can be expected to give. A balanced pack gives what its weakest group holds."""

from functools import lru_cache

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.packs.cells import PackCells

DRAWS = 2000  # our own choice: enough to fix the lower bound to a twentieth of a standard deviation
SHARED_VARIANCE = 0.3  # a fraction; our own choice: all estimates come from one model, so they partly err together
UNCHECKED_SHARED_VARIANCE = 0.9  # our own choice: an unchecked model's bias on a lot is the same for all its cells
LOWER_QUANTILE = 0.1  # our own choice: a bound that holds nine times in ten, as the cells' intervals do


@lru_cache(maxsize=1)
def _normal_draws(series: int) -> Array:
    """Standard normal numbers: a column for the shared error, then one for each group."""
    return np.random.default_rng(0).standard_normal((DRAWS, series + 1))


def usable_ah(cells: PackCells, groups: Indices, shared: float = SHARED_VARIANCE) -> tuple[float, float]:
    """The capacity of a pack's weakest group, given that some capacities are only estimates.

    Parameters
    ----------
    cells
        The pack's cells. Their errors are taken as normal, and as partly shared.
    groups
        Each cell's group, counted from 0.
    shared
        The fraction of the errors' variance that all cells share.

    Returns
    -------
    The expected capacity, and the capacity that the pack exceeds nine times in ten [Ah].
    """
    capacity_ah = np.bincount(groups, cells.capacity_ah)
    if not cells.capacity_std_ah.any():
        return float(capacity_ah.min()), float(capacity_ah.min())
    draws = _normal_draws(len(capacity_ah))
    independent_ah = np.sqrt((1 - shared) * np.bincount(groups, cells.capacity_std_ah**2))
    shared_ah = np.sqrt(shared) * np.bincount(groups, cells.capacity_std_ah)
    weakest_ah = np.maximum((capacity_ah + draws[:, 1:] * independent_ah + draws[:, :1] * shared_ah).min(axis=1), 0)
    return min(float(weakest_ah.mean()), float(capacity_ah.min())), float(np.quantile(weakest_ah, LOWER_QUANTILE))


def best_possible_ah(capacity_ah: Array, series: int) -> Array:
    """An upper bound on the weakest group's capacity, however the cells are grouped; one for each row of cells."""
    # The k weakest cells lie in at most k groups. At best, the strongest cells fill the rest of those groups.
    ordered, parallel, k = np.sort(capacity_ah), capacity_ah.shape[-1] // series, np.arange(1, series + 1)
    weakest_ah, strongest_ah = ordered.cumsum(axis=-1), np.insert(ordered[..., ::-1], 0, 0, axis=-1).cumsum(axis=-1)
    return np.asarray(((weakest_ah[..., k - 1] + strongest_ah[..., k * (parallel - 1)]) / k).min(axis=-1))
