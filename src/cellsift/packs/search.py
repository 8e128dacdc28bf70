"""The pack search: put a pack's cells into groups whose totals match, by a tabu search over swaps of two cells.

The search is cellsift's own, and all its constants are our own choice. `benchmarks/regrouping.py` measures its
results. Its length is counted in swaps and never in seconds, so that every computer finds the same plan.
"""

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.packs.cells import RESISTANCE_WEIGHT, PackCells

TOTAL_SWAPS = 750e6  # candidate swaps that are scored for a whole plan, which takes some seconds
MIN_SWAPS_PER_PACK = 12e6  # however many packs share that total
STEP_OVERHEAD_SWAPS = 8000  # the fixed cost of one step, as the number of swaps that take as long to score
UNCERTAINTY_WEIGHT = 0.5  # of a group's standard deviation, against its capacity: a risk counts less than a loss
MAX_MOVABLE_CELLS = 300  # a step scores every pair of cells, so a larger pack is searched in random subsets
STEPS_PER_SUBSET = 60

SMALL_PACK_CELLS = 36  # up to this size, matching resistance can cost real capacity, so capacity is settled first
MAX_RESTARTS = 30  # from random groups, to raise a small pack's weakest group
CAPACITY_SLACK = 0.0005  # the fraction of its weakest group that a small pack may then give up for a better match
FLOOR_WEIGHT = 0.02  # of a group's shortfall below that floor, in the score of a swap

MAX_TABU_STEPS = 5  # a cell that has just moved stays put for fewer steps than this
MOVE_PENALTY = 1.5  # for a cell that moves as often as the average one, in mean squared errors of the groups
MOVE_MEMORY = 0.999  # the factor by which each cell's count of moves fades at every step


def snake_order(capacity_ah: Array, series: int) -> Indices:
    """Each cell's group when the cells are dealt by falling capacity, to and fro across the groups."""
    turn, place = np.divmod(np.argsort(np.argsort(-capacity_ah, kind="stable")), series)
    return np.where(turn % 2 == 0, place, series - 1 - place)


def contributions(cells: PackCells, series: int) -> Array:
    """What each cell adds to its group's capacity, conductance and variance, as three columns of comparable weight."""
    group_ah, variance = cells.capacity_ah.sum() / series, cells.capacity_std_ah**2
    conductance = RESISTANCE_WEIGHT * series / cells.resistance_mohm / (1 / cells.resistance_mohm).sum()
    uncertainty = UNCERTAINTY_WEIGHT * variance / max(2 * np.sqrt(variance.sum() / series), 1e-30) / group_ah
    return np.column_stack((cells.capacity_ah / group_ah, conductance, uncertainty))


def group_sums(terms: Array, groups: Indices) -> Array:
    """The cells' `contributions`, summed to one row for each group."""
    return np.column_stack([np.bincount(groups, column) for column in terms.T])


def mismatch(sums: Array) -> float:
    """How unequal the groups are: the sum of the columns' ranges, with capacity counted one and a half times."""
    ranges = sums.max(axis=0) - sums.min(axis=0)
    return float(ranges.sum() + 0.5 * ranges[0])


def search_groups(cells: PackCells, series: int, pack_count: int, seed: int) -> Indices:
    """Put one pack's cells into groups of equal capacity, resistance and uncertainty.

    The search starts from snake order. In a small pack it first raises the weakest group as far as it can.

    Parameters
    ----------
    cells
        Exactly the cells of one pack.
    series
        The number of groups.
    pack_count
        How many packs the plan has. They share `TOTAL_SWAPS`.
    seed
        The seed of the random restarts and tabu times.

    Returns
    -------
    Each cell's group, counted from 0.
    """
    groups, count = snake_order(cells.capacity_ah, series), len(cells.capacity_ah)
    if series in (1, count):
        return groups
    terms, random, everyone = contributions(cells, series), np.random.default_rng(seed), np.arange(count)
    swaps = max(TOTAL_SWAPS / pack_count, MIN_SWAPS_PER_PACK)
    steps = int(swaps / (min(count, MAX_MOVABLE_CELLS) ** 2 + STEP_OVERHEAD_SWAPS))
    if count <= SMALL_PACK_CELLS:
        starts = (groups, *(random.permutation(groups) for _ in range(min(steps // (8 * count), MAX_RESTARTS))))
        found = (_tabu_search(terms * (1, 0, 0), start, everyone, 5 * count, random, lift=True) for start in starts)
        groups = max(found, key=lambda candidate: float(group_sums(terms, candidate)[:, 0].min()))
        floor = float(group_sums(terms, groups)[:, 0].min()) * (1 - CAPACITY_SLACK)
        groups = _tabu_search(terms, groups, everyone, min(steps, 60 * count), random, floor=floor)
    elif count <= MAX_MOVABLE_CELLS:
        groups = _tabu_search(terms, groups, everyone, max(steps, count), random)
    else:
        for _ in range(max(steps // STEPS_PER_SUBSET, series // 2)):
            subset = random.permutation(count)[:MAX_MOVABLE_CELLS]
            groups = _tabu_search(terms, groups, subset, STEPS_PER_SUBSET, random)
    return _match_time_constants(cells, terms, groups) if count <= 2 * MAX_MOVABLE_CELLS else groups


def _tabu_search(
    terms: Array,
    groups: Indices,
    movable: Indices,
    steps: int,
    random: np.random.Generator,
    floor: float = 0.0,
    lift: bool = False,
) -> Indices:
    """The best grouping that `steps` swaps among the `movable` cells reach.

    Each step makes the best swap, even if that makes the pack worse. Two rules keep the search out of loops: a cell
    that has just moved is tabu for a few steps, and a cell that moves often pays a penalty.

    `terms` are the cells' `contributions`. A group's error is its sum of them, less the mean of all groups.
    No group may end below `floor`, a fraction of the mean group's capacity. With `lift`, the only aim is to raise the
    weakest group.
    """
    errors = group_sums(terms, groups)
    mean = errors.mean(axis=0)
    errors -= mean
    current, moving, count = groups[movable], terms[movable], len(movable)
    distance = ((moving[:, None] - moving) ** 2).sum(axis=2)
    distance[distance == 0] = np.inf  # swapping equal cells changes nothing
    capacity_gain = moving[:, 0] - moving[:, :1]
    tabu_until, moves = np.zeros(count, dtype=np.intp), np.zeros(count)
    tabu_steps = random.integers(1, max(3, min(count // 4, MAX_TABU_STEPS)), (steps, 2))
    distance_between_groups = np.where(current[:, None] == current, np.inf, distance)

    def cost() -> float:
        weakest = float(errors[:, 0].min() + mean[0])
        if lift:
            return -weakest
        if count < len(terms):  # a subset may have no cell in the worst groups, so the range would not guide it
            return float((errors**2).sum())
        return mismatch(errors) + (1e3 if weakest < floor else 0)

    best, best_cost = current.copy(), cost()
    for step in range(steps):
        # Swapping cells i and j, with terms t and group errors e, changes the sum of squared errors by twice
        # (t_j − t_i)·(e_i − e_j) + |t_j − t_i|². `one_side` is the part that falls on the group of i.
        one_side = errors[current] @ moving.T
        one_side -= one_side.diagonal().copy()[:, None]
        if floor or lift:  # favour swaps that bring a group up to the floor, or above the best weakest group so far
            shortfall = (1e-6 - best_cost if lift else floor) - mean[0] - errors[current, :1]
            added_shortfall = np.maximum(shortfall - capacity_gain, 0) - np.maximum(shortfall, 0)
            one_side += added_shortfall * (1.0 if lift else FLOOR_WEIGHT)
        moves *= MOVE_MEMORY
        one_side += (moves * (MOVE_PENALTY * (errors**2).sum() / len(errors) / (moves.mean() + 1)))[:, None]
        change = one_side + one_side.T
        change += distance_between_groups
        tabu = tabu_until > step
        change[tabu], change[:, tabu] = np.inf, np.inf
        i, j = divmod(int(change.argmin()), count)
        if not np.isfinite(change[i, j]):
            continue
        errors[current[i]] += moving[j] - moving[i]
        errors[current[j]] -= moving[j] - moving[i]
        current[i], current[j] = current[j], current[i]
        tabu_until[i], tabu_until[j] = step + 1 + tabu_steps[step]
        for cell in (i, j):
            moves[cell] += 1
            row = np.where(current == current[cell], np.inf, distance[cell])
            distance_between_groups[cell] = distance_between_groups[:, cell] = row
        if (new_cost := cost()) < best_cost - 1e-12:
            best, best_cost = current.copy(), new_cost
    groups = groups.copy()
    groups[movable] = best
    return groups


def _match_time_constants(cells: PackCells, terms: Array, groups: Indices) -> Indices:
    """The groups after swaps that put cells of similar capacity × resistance in parallel.

    Such cells share the current in proportion to their capacities. No swap widens the range of the groups' totals.
    """
    groups, sums = groups.copy(), group_sums(terms, groups)
    log_tau = np.log(cells.capacity_ah * cells.resistance_mohm)
    lowest, highest = sums.min(axis=0) - 1e-12, sums.max(axis=0) + 1e-12
    first, second = np.nonzero(np.triu((np.abs(terms[:, None] - terms) <= highest - lowest).all(axis=2), 1))
    moved, shift = terms[second] - terms[first], log_tau[second] - log_tau[first]
    for _ in range(len(terms) if len(first) else 0):
        a, b, group_log_tau = groups[first], groups[second], np.bincount(groups, log_tau)
        after = sums[a] + moved, sums[b] - moved
        allowed = (a != b) & np.logical_and.reduce([((lowest <= new) & (new <= highest)).all(axis=1) for new in after])
        gain = np.where(allowed, shift * (group_log_tau[a] - group_log_tau[b]) + shift**2, 0)
        if gain[best := int(gain.argmax())] < 1e-9:
            break
        sums[a[best]], sums[b[best]] = after[0][best], after[1][best]
        groups[first[best]], groups[second[best]] = b[best], a[best]
    return groups
