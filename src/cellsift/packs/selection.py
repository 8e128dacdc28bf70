"""Which cells go into which pack: similar cells together, and outliers left over.

The cells come sorted by capacity. A pack is a run of neighbours in that order, and is known by the row at which it
starts. `max_spread` is the fraction by which the capacities in one pack may differ. The constants are our own choice.
"""

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.statistics import median_and_deviation
from cellsift.packs.cells import RESISTANCE_WEIGHT, PackCells

LARGER_PACK_BONUS = 0.1  # on the logarithm of capacity: of two equally even packs, build the one that holds more
OUTLIER_STDS = 3  # a cell whose resistance is this many standard deviations from the median is left over first
MIN_RESISTANCE_STD = 0.02  # of the logarithm of resistance, so that a few percent never make an outlier
EQUAL_CAPACITY_FRACTION = 0.02  # packs this close are as good as equal, so resistance may sort their cells
MAX_OFFSETS = 2000  # starts that are tried for each pack, which bounds the memory


def select_cells(cells: PackCells, pack_size: int, pack_count: int, max_spread: float) -> list[Indices]:
    """The rows of each pack's cells, the strongest pack first."""
    capacity_ah, resistance_mohm, rows = cells.capacity_ah, cells.resistance_mohm, np.arange(len(cells.capacity_ah))
    median, deviation = median_and_deviation(np.log(resistance_mohm))
    stds = np.abs(np.log(resistance_mohm) - median) / max(deviation, MIN_RESISTANCE_STD)
    spare_count = len(rows) - pack_count * pack_size
    outliers = np.argsort(-stds, kind="stable")[: min(int((stds > OUTLIER_STDS).sum()), spare_count)]
    if len(earliest_starts(np.delete(capacity_ah, outliers), pack_size, max_spread)) >= pack_count:
        rows = np.delete(rows, outliers)
    costs = _run_costs(capacity_ah[rows], resistance_mohm[rows], pack_size, max_spread)
    starts = _cheapest_starts(costs, pack_size, pack_count) or earliest_starts(capacity_ah[rows], pack_size, max_spread)
    # Packs of nearly equal capacity form a band, whose cells are dealt out again by resistance.
    bands: list[Indices] = []
    for run in (rows[start : start + pack_size] for start in starts[-pack_count:]):
        if bands and capacity_ah[run[-1]] <= capacity_ah[bands[-1][0]] * (1 + min(EQUAL_CAPACITY_FRACTION, max_spread)):
            bands[-1] = np.concatenate((bands[-1], run))
        else:
            bands.append(run)
    by_resistance = np.concatenate([band[np.argsort(-resistance_mohm[band], kind="stable")] for band in bands])
    return list(np.sort(by_resistance.reshape(-1, pack_size))[::-1])


def earliest_starts(capacity_ah: Array, pack_size: int, max_spread: float) -> list[int]:
    """The starts of as many packs as these capacities allow, each taken as early as possible."""
    starts: list[int] = []
    if len(capacity_ah) >= pack_size:
        costs = _run_costs(capacity_ah, np.ones(len(capacity_ah)), pack_size, max_spread)
        for start in np.flatnonzero(np.isfinite(costs)).tolist():
            if not starts or start >= starts[-1] + pack_size:
                starts.append(start)
    return starts


def _run_costs(capacity_ah: Array, resistance_mohm: Array, pack_size: int, max_spread: float) -> Array:
    """For each start, how uneven and how small that pack would be; infinite if it exceeds `max_spread`."""

    def running_mean_and_std(values: Array) -> tuple[Array, Array]:
        centred = values - values.mean()
        sums = (np.concatenate(([0.0], np.cumsum(power))) for power in (centred, centred**2))
        mean, mean_square = ((total[pack_size:] - total[:-pack_size]) / pack_size for total in sums)
        return mean + values.mean(), np.sqrt(np.maximum(mean_square - mean**2, 0))

    mean_ah, std_ah = running_mean_and_std(capacity_ah)
    resistance_std = running_mean_and_std(np.log(resistance_mohm))[1]
    costs = std_ah / mean_ah + RESISTANCE_WEIGHT * resistance_std - LARGER_PACK_BONUS * np.log(mean_ah)
    return np.where(capacity_ah[pack_size - 1 :] - capacity_ah[: len(mean_ah)] <= max_spread * mean_ah, costs, np.inf)


def _cheapest_starts(costs: Array, pack_size: int, pack_count: int) -> list[int]:
    """The starts of the packs with the least total cost; empty if none were found."""
    # Dynamic programming over a pack's offset, which is the number of cells that are left over before it.
    spare_count = len(costs) - 1 - (pack_count - 1) * pack_size
    offsets = np.unique(np.linspace(0, spare_count, min(spare_count + 1, MAX_OFFSETS)).round().astype(np.intp))
    totals = np.empty((pack_count, len(offsets)))
    for pack in range(pack_count):
        totals[pack] = costs[pack * pack_size + offsets] + (np.minimum.accumulate(totals[pack - 1]) if pack else 0)
    if not np.isfinite(totals[-1]).any():
        return []
    starts, last = [], len(offsets) - 1
    for pack in reversed(range(pack_count)):
        last = int(totals[pack, : last + 1].argmin())
        starts.append(pack * pack_size + int(offsets[last]))
    return starts[::-1]
