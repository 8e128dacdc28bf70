"""Which cells go into which pack: alike ones together, and odd ones left over."""

import numpy as np

from cellsift.core.arrays import Array, Indices

RESISTANCE_WEIGHT = 0.15  # against capacity, both as relative differences
_LARGER_IS_BETTER = 0.1  # of two equally even packs, build the one that holds more
_MOST_OFFSETS = 2000
_BAND = 0.02  # capacities within this share are as good as equal, so resistance may sort them


def _windows(capacity_ah: Array, resistance: Array, size: int, widest: float) -> Array:
    """The cost of a pack of the `size` cells from each place on; infinite where they differ by more than `widest`."""

    def moments(values: Array) -> tuple[Array, Array]:
        centred = values - values.mean()
        first, second = (np.concatenate(([0.0], np.cumsum(power))) for power in (centred, centred**2))
        mean = (first[size:] - first[:-size]) / size
        return mean + values.mean(), np.sqrt(np.maximum((second[size:] - second[:-size]) / size - mean**2, 0))

    mean_ah, spread_ah = moments(capacity_ah)
    costs = (
        spread_ah / mean_ah + RESISTANCE_WEIGHT * moments(np.log(resistance))[1] - _LARGER_IS_BETTER * np.log(mean_ah)
    )
    return np.where(capacity_ah[size - 1 :] - capacity_ah[: len(mean_ah)] <= widest * mean_ah, costs, np.inf)


def most_packs(capacity_ah: Array, size: int, widest: float) -> int:
    """How many packs the sorted capacities allow, if a pack's cells may differ by `widest`."""
    return len(_earliest(capacity_ah, size, widest))


def _earliest(capacity_ah: Array, size: int, widest: float) -> list[int]:
    starts: list[int] = []
    if len(capacity_ah) >= size:
        for start in np.flatnonzero(
            np.isfinite(_windows(capacity_ah, np.ones(len(capacity_ah)), size, widest))
        ).tolist():
            if not starts or start >= starts[-1] + size:
                starts.append(start)
    return starts


def choose(capacity_ah: Array, resistance: Array, size: int, packs: int, widest: float) -> list[Indices]:
    """The cells of each pack, the strongest pack first. The cells come sorted by capacity."""
    rows = np.arange(len(capacity_ah))
    logs = np.log(resistance)
    odd = np.abs(logs - np.median(logs)) / max(1.4826 * float(np.median(np.abs(logs - np.median(logs)))), 0.02)
    dropped = np.argsort(-odd, kind="stable")[: min(int((odd > 3).sum()), len(rows) - packs * size)]
    if most_packs(np.delete(capacity_ah, dropped), size, widest) >= packs:
        rows = np.delete(rows, dropped)
    starts = _best_starts(_windows(capacity_ah[rows], resistance[rows], size, widest), size, packs)
    starts = starts or _earliest(capacity_ah[rows], size, widest)[-packs:]
    chosen: list[Indices] = []
    band: list[Indices] = []
    for own in (*(rows[start : start + size] for start in starts), None):
        if band and (own is None or capacity_ah[own[-1]] > capacity_ah[band[0][0]] * (1 + min(_BAND, widest))):
            cells = np.concatenate(band)
            chosen += [
                np.sort(part) for part in np.split(cells[np.argsort(-resistance[cells], kind="stable")], len(band))
            ]
            band = []
        if own is not None:
            band.append(own)
    return chosen[::-1]


def _best_starts(costs: Array, size: int, packs: int) -> list[int]:
    """Dynamic programming over how many cells have been passed over before each pack."""
    spare = len(costs) - 1 - (packs - 1) * size
    offsets = np.unique(np.linspace(0, spare, min(spare + 1, _MOST_OFFSETS)).round().astype(np.intp))
    totals = np.empty((packs, len(offsets)))
    for pack in range(packs):
        totals[pack] = costs[pack * size + offsets] + (np.minimum.accumulate(totals[pack - 1]) if pack else 0)
    if not np.isfinite(totals[-1]).any():
        return []
    starts, last = [], len(offsets) - 1
    for pack in reversed(range(packs)):
        last = int(totals[pack, : last + 1].argmin())
        starts.append(pack * size + int(offsets[last]))
    return starts[::-1]
