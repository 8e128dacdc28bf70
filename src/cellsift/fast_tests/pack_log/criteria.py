"""The six criteria of Yang et al.: voltage proportions, and the number of incremental-capacity peaks passed."""

import numpy as np

from cellsift.core.arrays import Array
from cellsift.fast_tests.pack_log.half_cycles import HalfCycle, LoggedString

NAMES = ("vl_charge", "vh_charge", "ic_react_charge", "vl_discharge", "vh_discharge", "ic_react_discharge")
LFP_THRESHOLDS_V = (3.2, 3.4)
LFP_SMOOTHING_V = 0.003
_GRID = 500


def voltage_proportions(first_v: Array, last_v: Array, low_v: float, high_v: float) -> tuple[Array, Array]:
    """The shares of the whole change of voltage that lie below `low_v` and above `high_v` (eq. 1)."""
    bottom_v, top_v = np.minimum(first_v, last_v), np.maximum(first_v, last_v)
    span_v = np.maximum(top_v - bottom_v, 1e-6)
    return np.clip((low_v - bottom_v) / span_v, 0, 1), np.clip((top_v - high_v) / span_v, 0, 1)


def incremental_capacity(voltage_v: Array, charge_ah: float, smoothing_v: float) -> tuple[Array, Array]:
    """A grid of voltages, and each module's dQ/dV on it in Ah/V; NaN outside the module's own range.

    The charge is spread over the voltages at which it passed, and smoothed. Dividing by the part of the kernel that
    lies within the module's range keeps a curve that ends on a peak from falling there.
    """
    low_v, high_v = np.nanquantile(voltage_v, (0.002, 0.998))
    grid_v = np.linspace(low_v - smoothing_v, high_v + smoothing_v, _GRID)
    step_v = grid_v[1] - grid_v[0]
    edges_v = np.append(grid_v, grid_v[-1] + step_v) - step_v / 2
    kernel = np.exp(-0.5 * (np.subtract.outer(grid_v, grid_v) / max(smoothing_v, step_v)) ** 2)
    passed_ah = (np.arange(voltage_v.shape[1]) + 0.5) * charge_ah / voltage_v.shape[1]
    curves = np.full((len(voltage_v), _GRID), np.nan)
    for row in np.flatnonzero(np.isfinite(voltage_v).all(axis=1)):
        own_v = np.sort(voltage_v[row])
        covered_v = np.diff(np.clip(edges_v, own_v[0], own_v[-1]))
        smoothed = kernel @ np.diff(np.interp(edges_v, own_v, passed_ah)) / np.maximum(kernel @ covered_v, 1e-12)
        curves[row] = np.where(covered_v > 0, smoothed, np.nan)
    return grid_v, curves


def _peak_regions(grid_v: Array, curves: Array, smoothing_v: float) -> list[slice]:
    """Where the string as a whole has peak ②, the large one, and peak ①, the one above it, if it has."""
    from scipy.signal import find_peaks

    covering = np.isfinite(curves).sum(axis=0)
    mean = np.convolve(
        np.nansum(curves, axis=0) / np.maximum(covering, max(1, len(curves) / 10)), np.ones(5) / 5, "same"
    )
    peaks, found = find_peaks(np.pad(mean, 1), prominence=0.04 * mean.max())
    peaks = peaks - 1
    if not len(peaks):
        return []
    large = int(mean[peaks].argmax())
    # On discharge the upper peak can be the taller. The next one down, ⑤, lies much further off.
    below_is_it = (
        large > 0
        and grid_v[peaks[large]] - grid_v[peaks[large - 1]] < 20 * smoothing_v
        and mean[peaks[large - 1]] > 0.5 * mean[peaks[large]]
    )
    if large == len(peaks) - 1 and below_is_it:
        large -= 1

    def valley(lower: int, upper: int) -> int:
        return int(peaks[lower] + mean[peaks[lower] : peaks[upper]].argmin())

    start = valley(large - 1, large) if large else 0
    if large == len(peaks) - 1:
        return [slice(start, _GRID)]
    middle = valley(large, large + 1 + int(found["prominences"][large + 1 :].argmax()))
    return [slice(start, middle + 1), slice(middle, _GRID)]


def ic_react(grid_v: Array, curves: Array, direction: int, smoothing_v: float) -> Array:
    """Table 1: 1 for each of the two peaks that a module passed whole, and 0.5 for one that it only entered."""
    scores, heights = np.zeros((2, len(curves))), np.zeros((2, len(curves)))
    for peak, region in enumerate(_peak_regions(grid_v, curves, smoothing_v)):
        heights[peak] = np.nan_to_num(curves[:, region]).max(axis=1)
        usual = np.quantile(heights[peak], 0.9)
        for row in np.flatnonzero(heights[peak] > 0):
            own = curves[row, region]
            own = own[np.isfinite(own)]
            top = int(own.argmax())
            # Whole: it falls well back on both sides, or the module went on beyond the peak's region.
            beyond = (np.isfinite(curves[row, : region.start]).any(), np.isfinite(curves[row, region.stop :]).any())
            falls = [
                side.min() < (0.9 if past else 0.6) * own[top]
                for side, past in zip((own[: top + 1], own[top:]), beyond, strict=True)
            ]
            if all(falls) and own[top] > 0.1 * usual:
                scores[peak, row] = 1
            elif all(beyond) or (own[top] > 0.3 * usual and (own[top] > 1.3 * own.min() or own[top] > 0.7 * usual)):
                scores[peak, row] = 1 if all(beyond) else 0.5
    total = scores.sum(axis=0)
    if direction < 0:
        total[(total == 2) & (heights[0] >= 2 * heights[1])] = 1.5
    return np.where(np.isfinite(curves).any(axis=1), total, np.nan)


def three_criteria(
    pack: LoggedString, leg: HalfCycle | None, thresholds_v: tuple[float, float], smoothing_v: float
) -> Array:
    """Vl, Vh and ICreact, a column each."""
    if leg is None or not np.isfinite(leg.voltage_v).any():
        return np.full((pack.modules.height, 3), np.nan)
    curves = incremental_capacity(leg.constant_current_v(pack.resistance_ohm), leg.charge_ah, smoothing_v)
    return np.column_stack(
        (*voltage_proportions(leg.first_v, leg.last_v, *thresholds_v), ic_react(*curves, leg.direction, smoothing_v))
    )


def six_criteria(pack: LoggedString, thresholds_v: tuple[float, float], smoothing_v: float) -> Array:
    return np.hstack(
        [three_criteria(pack, pack.main_half_cycle(direction), thresholds_v, smoothing_v) for direction in (1, -1)]
    )


def centred(criteria: Array) -> Array:
    """Eq. 2, without the criteria of a direction that was not logged. They are centred, not scaled."""
    known = criteria[:, np.isfinite(criteria).sum(axis=0) > len(criteria) / 2]
    return np.asarray(known - np.nanmean(known, axis=0)).round(9) if known.size else np.full((len(criteria), 1), np.nan)
