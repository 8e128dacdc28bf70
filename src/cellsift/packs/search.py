"""Deal a pack's cells to its series groups, so that the groups match: a tabu search over swaps of two cells."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.packs.selection import RESISTANCE_WEIGHT

_DOUBT_WEIGHT = 0.5
_MOST_MOVABLE = 300  # a swap's table has the square of this many entries
_SMALL = 36  # in so small a pack, matching resistance can cost real capacity, so capacity is settled first
_SLACK = 0.0005  # and only this share of it may be given up afterwards


@dataclass(frozen=True, eq=False)
class PackCells:
    capacity_ah: Array
    resistance: Array  # in any unit; all ones where it is not known
    doubt_ah: Array  # the standard deviation of the capacity

    def __getitem__(self, rows: Indices) -> "PackCells":
        return PackCells(self.capacity_ah[rows], self.resistance[rows], self.doubt_ah[rows])


def snake(capacity_ah: Array, series: int) -> Indices:
    """The usual way: by falling capacity, to and fro across the groups."""
    turn, place = np.divmod(np.argsort(np.argsort(-capacity_ah, kind="stable")), series)
    return np.where(turn % 2 == 0, place, series - 1 - place)


def shares(cells: PackCells, series: int) -> Array:
    """What each cell adds to its group, weighted so that a unit of each column matters equally.

    The columns are capacity, conductance and variance. Even variances keep the uncertain cells apart.
    """
    group_ah, variance = cells.capacity_ah.sum() / series, cells.doubt_ah**2
    conductance = RESISTANCE_WEIGHT * series / cells.resistance / (1 / cells.resistance).sum()
    doubt = _DOUBT_WEIGHT * variance / max(2 * np.sqrt(variance.sum() / series), 1e-30) / group_ah
    return np.column_stack((cells.capacity_ah / group_ah, conductance, doubt))


def totals(x: Array, groups: Indices) -> Array:
    return np.column_stack([np.bincount(groups, column) for column in x.T])


def mismatch(sums: Array) -> float:
    spreads = sums.max(axis=0) - sums.min(axis=0)
    return float(spreads.sum() + 0.5 * spreads[0])  # capacity comes first


def assign(cells: PackCells, series: int, effort: float, seed: int) -> Indices:
    """Each cell's group. `effort` is in millions of swaps to look at, so the result never depends on a clock."""
    groups, size = snake(cells.capacity_ah, series), len(cells.capacity_ah)
    if series in (1, size):
        return groups
    x, random = shares(cells, series), np.random.default_rng(seed)
    steps = max(int(effort * 1e6 / (min(size, _MOST_MOVABLE) ** 2 + 8000)), size if size <= _MOST_MOVABLE else 0)
    if size <= _SMALL:
        starts = (groups, *(random.permutation(groups) for _ in range(min(steps // (8 * size), 30))))
        found = (_search(x * (1, 0, 0), own, np.arange(size), 5 * size, random, raising=True) for own in starts)
        groups = max(found, key=lambda own: float(totals(x, own)[:, 0].min()))
        floor = float(totals(x, groups)[:, 0].min()) * (1 - _SLACK)
        groups = _search(x, groups, np.arange(size), min(steps, 60 * size), random, floor=floor)
    elif size <= _MOST_MOVABLE:
        groups = _search(x, groups, np.arange(size), steps, random)
    else:
        for _ in range(max(steps // 60, series // 2)):
            groups = _search(x, groups, random.permutation(size)[:_MOST_MOVABLE], 60, random)
    return _alike_in_parallel(cells, x, groups) if size <= 2 * _MOST_MOVABLE else groups


def _search(
    x: Array,
    groups: Indices,
    movable: Indices,
    steps: int,
    random: np.random.Generator,
    floor: float = 0.0,
    raising: bool = False,
) -> Indices:
    """Always the best swap, even uphill, but not of cells that have just moved.

    No group's capacity may end below `floor`. If `raising`, the floor follows the best yet, to raise the weakest group.
    """
    errors = totals(x, groups)
    mean = errors.mean(axis=0)
    errors -= mean
    own, y = groups[movable].copy(), x[movable]
    size = len(y)
    apart = ((y[:, None] - y) ** 2).sum(axis=2)
    apart[apart == 0] = np.inf  # swapping equal cells goes nowhere
    gain_ah = y[:, 0] - y[:, :1]
    free_at, tenures = np.zeros(size, dtype=np.intp), random.integers(1, max(3, min(size // 4, 5)), (steps, 2))
    blocked = np.where(own[:, None] == own, np.inf, apart)

    def worth() -> float:
        weakest = float(errors[:, 0].min() + mean[0])
        if raising:
            return -weakest
        if size < len(x):  # this part of the cells may not reach the worst groups at all
            return float((errors**2).sum())
        return mismatch(errors) + (1e3 if weakest < floor else 0)

    best, best_worth, moves = own.copy(), worth(), np.zeros(size)
    for step in range(steps):
        # Swapping i and j changes the sum of squares by twice (y_j − y_i)·(e_i − e_j) + |y_j − y_i|².
        pull = errors[own] @ y.T
        pull -= pull.diagonal().copy()[:, None]
        if floor or raising:
            short = (1e-6 - best_worth if raising else floor) - mean[0] - errors[own, :1]
            hinge = np.maximum(short - gain_ah, 0) - np.maximum(short, 0)
            pull += hinge * (1.0 if raising else 0.02)
        # Cells that keep moving pay for it, which drives the search out of its loops.
        moves *= 0.999
        pull += (moves * (1.5 * (errors**2).sum() / len(errors) / (moves.mean() + 1)))[:, None]
        change = pull + pull.T
        change += blocked
        resting = free_at > step
        change[resting], change[:, resting] = np.inf, np.inf
        i, j = divmod(int(change.argmin()), size)
        if not np.isfinite(change[i, j]):
            continue
        errors[own[i]] += y[j] - y[i]
        errors[own[j]] -= y[j] - y[i]
        own[i], own[j] = own[j], own[i]
        moves[i] += 1
        moves[j] += 1
        free_at[i], free_at[j] = step + 1 + tenures[step]
        for moved in (i, j):
            blocked[moved] = blocked[:, moved] = np.where(own == own[moved], np.inf, apart[moved])
        if (now := worth()) < best_worth - 1e-12:
            best, best_worth = own.copy(), now
    groups = groups.copy()
    groups[movable] = best
    return groups


def _alike_in_parallel(cells: PackCells, x: Array, groups: Indices) -> Indices:
    """Bring cells with like time constants together, by swaps that leave every total within the range it has.

    Cells in parallel share the current fairly if capacity × resistance is the same for all.
    """
    groups = groups.copy()
    trait = np.log(cells.capacity_ah * cells.resistance)
    sums = totals(x, groups)
    lowest, highest = sums.min(axis=0) - 1e-12, sums.max(axis=0) + 1e-12
    near = (np.abs(x[:, None] - x) <= highest - lowest).all(axis=2)
    first, second = np.nonzero(np.triu(near, 1))
    moved, shift = x[second] - x[first], trait[second] - trait[first]
    for _ in range(len(x) if len(first) else 0):
        a, b = groups[first], groups[second]
        traits = np.bincount(groups, trait)
        after = sums[a] + moved, sums[b] - moved
        allowed = (a != b) & np.logical_and.reduce([((lowest <= own) & (own <= highest)).all(axis=1) for own in after])
        gain = np.where(allowed, shift * (traits[a] - traits[b]) + shift**2, 0)
        if gain[best := int(gain.argmax())] < 1e-9:
            break
        sums[a[best]], sums[b[best]] = after[0][best], after[1][best]
        groups[first[best]], groups[second[best]] = b[best], a[best]
    return groups
