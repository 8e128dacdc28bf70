"""The features of each module's curves: the six criteria of Yang et al., and how their shape differs from the rest.

The criteria are two voltage proportions and a count of dQ/dV peaks, on charge and on discharge. The paper calls the
large peak ②, and the one just above it ①. It does not say when a peak is complete, so the thresholds for that are our
own choice, like all others here. The usual height of a peak is its 90th percentile over the modules.

The shape is evidence that the alignment cannot use: an aged cell's dQ/dV peaks also flatten and move. The charge
between fixed voltages shows that, wherever the module began.
"""

import numpy as np

from cellsift.core.arrays import Array
from cellsift.fast_tests.pack_log.capacities import ModuleEstimates
from cellsift.fast_tests.pack_log.strings import DIRECTIONS, POINTS, HalfCycle, LoggedString
from cellsift.signals.ordinary_use import MIN_CELLS

NAMES = ("vl_charge", "vh_charge", "ic_react_charge", "vl_discharge", "vh_discharge", "ic_react_discharge")
MIN_PROMINENCE, MIN_MODULE_SHARE = 0.04, 0.1  # a peak that is smaller, or that fewer modules reach, is noise
MAX_PEAK_DISTANCE, MIN_LOWER_PEAK = 20, 0.5  # in smoothing widths, and of the taller: ② and ① are near and alike
COMPLETE_FALL, PASSED_FALL = 0.6, 0.9  # of its top: a complete peak falls so far, or less if the module went beyond it
MIN_COMPLETE_HEIGHT, MIN_HALF_HEIGHT = 0.1, 0.3  # of the usual height: a lower one is only the floor of the curve
MIN_HALF_RISE, CLEAR_HALF_HEIGHT = 1.3, 0.7  # a half peak also rises by this factor, or reaches this of the usual

BINS = 24  # of equal width in voltage; from 16 to 32 the error hardly changes
MIN_SHARE = 0.25  # of the modules must pass a bin, and of the bins a module: less leaves too much to fill in
FILLING_ROUNDS, VARIANCE_FLOOR = 20, 0.01  # the floor, of the mean variance, lets a short string have many bins
SHAPE_NAMES = [f"log_{name}_in_voltage_bin{i}_ratio" for name in DIRECTIONS for i in range(1, BINS + 1)]


def voltage_proportions(first_v: Array, last_v: Array, low_v: float, high_v: float) -> tuple[Array, Array]:
    """The fractions of each module's change in voltage that lie below and above the plateau.

    Parameters
    ----------
    first_v, last_v
        Each module's voltage at the start and at the end of a half-cycle [V].
    low_v, high_v
        The ends of the plateau [V].

    Returns
    -------
    tuple of Array
        The paper's Vl and Vh, each from 0 to 1.

    References
    ----------
    Yang et al., eq. 1.
    """
    bottom_v, top_v = np.minimum(first_v, last_v), np.maximum(first_v, last_v)
    span_v = np.maximum(top_v - bottom_v, 1e-6)
    return np.clip((low_v - bottom_v) / span_v, 0, 1), np.clip((top_v - high_v) / span_v, 0, 1)


def ic_react(grid_v: Array, dq_dv: Array, direction: int, smoothing_v: float) -> Array:
    """The paper's ICreact: how much of the main dQ/dV peak (②) and the next above it (①) each module passed.

    Parameters
    ----------
    grid_v, dq_dv
        Voltages [V], and each module's incremental capacity there [Ah/V].
    direction
        +1 for a charge, -1 for a discharge.
    smoothing_v
        The smoothing with which `dq_dv` was computed [V].

    Returns
    -------
    Array
        1 for each complete peak, plus 0.5 for one that the module only entered. On discharge, two complete peaks
        count 1.5 if ② is twice as high as ①. NaN for a module without a curve.

    References
    ----------
    Yang et al., Table 1.
    """
    total, heights = np.zeros(len(dq_dv)), np.zeros((2, len(dq_dv)))
    for peak, region in enumerate(_peak_regions(grid_v, dq_dv, smoothing_v)):
        heights[peak] = np.nan_to_num(dq_dv[:, region]).max(axis=1)
        usual_height = np.quantile(heights[peak], 0.9)
        for row in np.flatnonzero(heights[peak] > 0):
            total[row] += _peak_score(dq_dv[row], region, usual_height)
    total[(direction < 0) & (total == 2) & (heights[0] >= 2 * heights[1])] = 1.5
    return np.where(np.isfinite(dq_dv).any(axis=1), total, np.nan)


def _peak_score(dq_dv: Array, region: slice, usual_height: float) -> float:
    """1 if one module's curve holds the complete peak in this region, 0.5 if it holds a part, and otherwise 0."""
    peak = dq_dv[region][np.isfinite(dq_dv[region])]
    top, height = int(peak.argmax()), peak.max()
    passed = [np.isfinite(beyond).any() for beyond in (dq_dv[: region.start], dq_dv[region.stop :])]
    falls = (peak[: top + 1].min(), peak[top:].min()) < np.where(passed, PASSED_FALL, COMPLETE_FALL) * height
    if all(passed) or (falls.all() and height > MIN_COMPLETE_HEIGHT * usual_height):
        return 1
    distinct = height > min(MIN_HALF_RISE * peak.min(), CLEAR_HALF_HEIGHT * usual_height)
    return 0.5 if distinct and height > MIN_HALF_HEIGHT * usual_height else 0


def _peak_regions(grid_v: Array, dq_dv: Array, smoothing_v: float) -> list[slice]:
    """The parts of the grid that hold peak ② and peak ① of the string's mean curve, as far as it has them."""
    from scipy.signal import find_peaks

    modules = np.maximum(np.isfinite(dq_dv).sum(axis=0), max(1, MIN_MODULE_SHARE * len(dq_dv)))
    mean = np.convolve(np.nansum(dq_dv, axis=0) / modules, np.ones(5) / 5, "same")
    padded_peaks, found = find_peaks(np.pad(mean, 1), prominence=MIN_PROMINENCE * mean.max())
    if not len(peaks := padded_peaks - 1):
        return []
    large = int(mean[peaks].argmax())
    # On discharge ① can be the taller. A near peak below it is then ②: the next one down lies much further off.
    if 0 < large == len(peaks) - 1 and grid_v[peaks[-1]] - grid_v[peaks[-2]] < MAX_PEAK_DISTANCE * smoothing_v:
        large -= int(mean[peaks[-2]] > MIN_LOWER_PEAK * mean[peaks[-1]])

    def valley(lower: int, upper: int) -> int:
        return int(peaks[lower] + mean[peaks[lower] : peaks[upper]].argmin())

    start = valley(large - 1, large) if large else 0
    if large == len(peaks) - 1:
        return [slice(start, len(grid_v))]
    middle = valley(large, large + 1 + int(found["prominences"][large + 1 :].argmax()))
    return [slice(start, middle + 1), slice(middle, len(grid_v))]


def three_criteria(string: LoggedString, cycle: HalfCycle | None) -> Array:
    """Vl, Vh and ICreact of one half-cycle, with a row for each module; NaN if it was not logged."""
    if cycle is None or not np.isfinite(cycle.voltage_v).any():
        return np.full((string.modules.height, 3), np.nan)
    peaks = ic_react(*string.incremental_capacity(cycle), cycle.direction, string.smoothing_v)
    return np.column_stack((*voltage_proportions(cycle.first_v, cycle.last_v, *string.plateau_v), peaks))


def six_criteria(string: LoggedString) -> Array:
    """For each module, the `NAMES` of the main charge and discharge. The paper sorts modules by them (its eq. 2)."""
    return np.hstack([three_criteria(string, string.main_half_cycle(direction)) for direction in DIRECTIONS.values()])


def centred(criteria: Array) -> Array:
    """The criteria less their means, and not scaled, as in the paper. Those that most modules lack are left out."""
    known = criteria[:, np.isfinite(criteria).sum(axis=0) > len(criteria) / 2]
    return np.asarray(known - np.nanmean(known, axis=0)).round(9) if known.size else np.full((len(criteria), 1), np.nan)


def shape_features(string: LoggedString, estimates: ModuleEstimates | None) -> Array:
    """The logarithm of each module's charge in each voltage bin, per unit of its capacity and less the string's median.

    There are `BINS` columns for the charge, and as many for the discharge. A stretched copy of the typical curve has
    zeros. What was not logged, and a module with an odd curve, has NaN.
    """
    shapes = np.full((string.modules.height, len(DIRECTIONS), BINS), np.nan)
    for side, direction in enumerate(DIRECTIONS.values()):
        if estimates and (cycle := string.main_half_cycle(direction)):
            regular = np.isfinite(estimates.relative_capacity) & ~estimates.odd
            voltage_v = cycle.constant_current_v(string.resistance_ohm)[regular]
            shapes[regular, side] = _shapes(voltage_v, np.log(estimates.relative_capacity[regular]))
    return shapes.reshape(len(shapes), -1)


def _shapes(voltage_v: Array, log_capacity: Array) -> Array:
    shapes = np.full((len(voltage_v), BINS), np.nan)
    rising_v = np.sort(voltage_v, axis=1)  # then a voltage's rank is the charge passed below it, despite noise
    edges_v = np.linspace(np.quantile(rising_v[:, 0], MIN_SHARE), np.quantile(rising_v[:, -1], 1 - MIN_SHARE), BINS + 1)
    charges = np.diff([np.interp(edges_v, curve_v, np.arange(POINTS), np.nan, np.nan) for curve_v in rising_v])
    passed = charges > 0
    rows = passed.mean(axis=1) >= MIN_SHARE
    if (bins := passed[rows].sum(axis=0) >= max(MIN_SHARE * len(rows), MIN_CELLS)).any():
        logs = np.log(np.where(passed, charges, np.nan))[np.ix_(rows, bins)]
        per_capacity = _filled(np.column_stack((logs, log_capacity[rows])))[:, :-1] - log_capacity[rows, None]
        shapes[np.ix_(rows, bins)] = per_capacity - np.median(per_capacity, axis=0)
    return shapes.round(9)  # so that the order of the modules cannot matter


def _filled(values: Array) -> Array:
    """Each NaN replaced by its mean given the rest of its row, under a normal law fitted by expectation–maximisation.

    Modules begin and end at different voltages, so most miss some bins. The whole string shows how bins vary together,
    and that needs no measured capacity.
    """
    missing, size = np.isnan(values), values.shape[1]
    filled, unseen = np.where(missing, np.nanmean(values, axis=0), values), np.zeros((size, size))
    gaps = [(gap, (missing == gap).all(axis=1)) for gap in np.unique(missing, axis=0) if gap.any()]
    for _ in range(FILLING_ROUNDS):
        mean, covariance = filled.mean(axis=0), np.cov(filled.T) + unseen
        precision = np.linalg.inv(covariance + (VARIANCE_FLOOR * np.trace(covariance) / size + 1e-12) * np.eye(size))
        unseen = np.zeros((size, size))  # the covariance that the filled values lack
        for gap, rows in gaps:
            spread = np.linalg.inv(precision[gap][:, gap])
            filled[np.ix_(rows, gap)] = mean[gap] - (filled[rows] - mean)[:, ~gap] @ precision[~gap][:, gap] @ spread
            unseen[np.ix_(gap, gap)] += rows.mean() * spread
    return filled
