"""What a pack can be expected to give, and how even it is."""

from functools import lru_cache

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.packs.search import PackCells

_DRAWS = 2000
_SHARED = 0.3  # of each estimate's variance: all come from one model, so they err together in part


def spread_pct(values: Array) -> float:
    return 100 * float(np.ptp(values) / values.mean())


def group_totals(cells: PackCells, groups: Indices) -> tuple[Array, Array]:
    """Each group's capacity, and the resistance of its cells in parallel."""
    return np.bincount(groups, cells.capacity_ah).astype(np.float64), 1 / np.bincount(groups, 1 / cells.resistance)


@lru_cache(maxsize=1)
def _draws(series: int) -> Array:
    return np.random.default_rng(0).standard_normal((_DRAWS, series + 1))


def usable_ah(cells: PackCells, groups: Indices) -> tuple[float, float]:
    """The expected capacity of the weakest group, and the value that it exceeds nine times in ten."""
    capacity_ah = np.bincount(groups, cells.capacity_ah)
    if not cells.doubt_ah.any():
        return float(capacity_ah.min()), float(capacity_ah.min())
    draws = _draws(len(capacity_ah))
    own, shared = (
        np.sqrt((1 - _SHARED) * np.bincount(groups, cells.doubt_ah**2)),
        np.sqrt(_SHARED) * np.bincount(groups, cells.doubt_ah),
    )
    weakest = np.maximum((capacity_ah + draws[:, 1:] * own + draws[:, :1] * shared).min(axis=1), 0)
    return min(float(weakest.mean()), float(capacity_ah.min())), float(np.quantile(weakest, 0.1))


def best_possible_ah(capacity_ah: Array, series: int) -> float:
    """No assignment of these capacities does better: the k weakest cells lie in at most k groups."""
    ordered, parallel = np.sort(capacity_ah), len(capacity_ah) // series
    rising, falling = np.cumsum(ordered), np.concatenate(([0.0], np.cumsum(ordered[::-1])))
    k = np.arange(1, series + 1)
    return float(((rising[k - 1] + falling[k * (parallel - 1)]) / k).min())
