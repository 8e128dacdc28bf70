"""From a string's curves to each module's capacity and first state of charge, and how far they may be off.

Modules in series pass the same charge, so each voltage curve is a shifted and stretched copy of a common one. That
gives capacities only relative to the typical, that is the median, module. The scale in ampere-hours comes from
comparing the common curve with the chemistry's open-circuit voltage. A log that contradicts the chemistry or the
nominal capacity gives no ampere-hours.

This goes beyond Yang et al. Thresholds are our own choice, for the reason beside each. `x` and the shifts are fractions
of a half-cycle's charge. A half-width is half of a 90% interval, as a fraction. States of charge run from 0 to 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellsift.core import chemistry
from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.chemistry import CHEMISTRIES, MAX_SOH_PCT
from cellsift.core.messages import Message
from cellsift.fast_tests.pack_log.strings import POINTS, POLARISATION_FACTOR, HalfCycle, LoggedString
from cellsift.signals.ordinary_use import MIN_CELLS

KNOTS = 150  # of the common curve's spline: one for every two points of a module's curve
MAX_ITERATIONS, COARSE_ITERATIONS = 30, 10  # the first ones fit a coarse curve, to avoid local minima
MAX_STEP, CONVERGED_STEP = 0.04, 5e-5  # of shift or stretch in one iteration: the fit is linear only for small steps
STRETCH_SPREAD, STRETCH_RANGE = 0.15, (0.3, 4)  # the prior standard deviation and the bounds, to keep flat curves sane
MIN_OVERLAP = 0.5  # in x: curves that overlap less cannot be aligned with each other
X_ERROR, COARSE_X_ERROR = 0.0015, 0.01  # in x: where the curve is steep, this matters more than the sensor's noise
MIN_NOISE_V, FIRST_SCATTER_V = 3e-5, 0.003  # a floor for noiseless logs, and the residual assumed before the first fit
CORRELATED_POINTS = 10  # neighbouring points err together, so this many count as one
OFFSET_PENALTY = 0.1  # curves are matched by shape, and by level only this much

ODD_TIMES_USUAL, ODD_MARGIN_V = 8, 0.004  # a misfit is odd beyond this many usual ones plus this much for each cell
MIN_MODULES_FOR_QUARTILE = 20  # among fewer, two odd modules would be the upper quartile, so the median is used
SETTLING_S, MAX_SETTLING_FRACTION = 400.0, 0.15  # left out at the start, while the polarisation builds up
MIN_CURRENT_FRACTION = 0.4  # of the median current: the end of a constant-voltage phase follows another curve
MIN_OFFSET_V, OFFSET_OF_OHMIC = 0.001, 0.3  # modules' curves are offset by a sensor step, and by unequal resistances
ASSUMED_OHMIC_V = 0.01  # the ohmic drop where the log shows no resistance
HALF_WIDTH_PER_ERROR, MIN_HALF_WIDTH = 3.3, 0.002  # twice the normal 1.645, since the curves' errors are not random
EMPTY_SOC, FULL_SOC, LFP_FULL_SOC = 0.06, 0.94, 0.992  # beyond these the curve is steep, so voltage gives charge
MIN_SOC_RANGE = 0.02  # between those, the range is found by the curve's shape, and is at least this
SCALE_HALF_WIDTH, PER_UNSEEN_SOC, PER_C_RATE = 0.01, 0.6, 0.1  # a partial or fast log is further from the true scale
CONCLUSIVE_SOC_RANGE = 0.75  # on an oxide's sloping curve, a weak module shows within this range

CURVE_DOUBT_V = 0.03  # for each cell: between makes of one chemistry, and from hysteresis and polarisation
MIN_BOUNDING_SOC_RANGE = 0.05  # a log that may have covered less puts no upper limit on capacity
SENSOR_DOUBT = 0.02  # of a current sensor, or of the capacity tests of the references

NO_CURVE = "no-voltage-curve"
OXIDE_SHARE_THERE = 0.2  # of its capacity, at most, an oxide passes at those voltages


@dataclass(frozen=True, eq=False)
class Alignment:
    """Module i is at the position `shift[i] + stretch[i] × x` on the common curve.

    A module of smaller capacity has a larger stretch. The mean stretch is 1, and the mean shift is 0.
    """

    shift: Array
    stretch: Array
    stretch_error: Array  # its standard error, allowing for the misfit
    misfit_v: Array  # the residual beyond noise: how far the module's curve has another shape
    position: Array  # these two are the common curve
    voltage_v: Array

    def detached(self) -> Mask:
        """The modules outside the largest chain of curves that each overlap the next by `MIN_OVERLAP`."""
        order = np.argsort(self.shift, kind="stable")
        ends = np.maximum.accumulate((self.shift + self.stretch)[order])
        chain = np.empty(len(order), dtype=np.intp)
        chain[order] = np.append(0, np.cumsum(ends[:-1] - self.shift[order][1:] < MIN_OVERLAP))
        return np.asarray(chain != np.bincount(chain).argmax())

    def covered_by(self, modules: Mask) -> "Alignment":
        """The same alignment, with only as much of the common curve as these modules cover."""
        covered = np.linspace(self.shift[modules].min(), (self.shift + self.stretch)[modules].max(), len(self.position))
        return replace(self, position=covered, voltage_v=np.interp(covered, self.position, self.voltage_v))


def align(x: Array, voltage_v: Array, offset_spread_v: float) -> Alignment:
    """Fit one common curve, and each module's shift, stretch and voltage offset against it.

    `x` is evenly spaced and rising. `voltage_v` has a row for each module, which rises with it. The fit is by
    Gauss–Newton steps on reweighted least squares, with Gaussian priors on the modules' parameters. `offset_spread_v`
    is the prior standard deviation of the offsets, which unequal resistances cause.
    """
    # Third differences remove the curve. For white noise, their median size is three standard deviations.
    noise_v = max(float(np.median(np.abs(np.diff(voltage_v, 3, axis=1)))) / 3.0, MIN_NOISE_V)
    parameters = np.column_stack((_first_shifts(x, voltage_v), np.ones(len(voltage_v)), np.zeros(len(voltage_v))))
    shift, stretch = parameters[:, 0], parameters[:, 1]  # views, which follow each update
    precisions = np.array([1e-2, 1 / STRETCH_SPREAD**2, 1 / offset_spread_v**2])
    scatter_v = np.full(len(voltage_v), FIRST_SCATTER_V)
    slopes = np.abs(np.gradient(voltage_v, x, axis=1))
    for iteration in range(MAX_ITERATIONS):
        coarseness = max(1 - iteration / COARSE_ITERATIONS, 0)
        variance = scatter_v[:, None] ** 2 + ((X_ERROR + COARSE_X_ERROR * coarseness) * slopes) ** 2
        curve = _CommonCurve(x, voltage_v, parameters, 1 / variance, round(KNOTS * (1 - 0.75 * coarseness)))
        weighted_v = curve.residual_v * np.sqrt(curve.weights) * scatter_v[:, None]
        scatter_v = np.maximum(np.sqrt((weighted_v**2).mean(axis=1)), noise_v)
        scatter_v = np.maximum(scatter_v, np.median(scatter_v))
        step, hessians = curve.gauss_newton_step(precisions, parameters - (0, 1, 0))
        parameters += step / np.maximum(np.abs(step[:, :2]).max(axis=1, keepdims=True) / MAX_STEP, 1)
        stretch[:] = np.clip(stretch, *STRETCH_RANGE)
        parameters[:, :2] = (parameters[:, :2] - (shift.mean(), 0)) / stretch.mean()
        if not coarseness and np.quantile(np.abs(step[:, :2] - step[:, :2].mean(axis=0)), 0.95) < CONVERGED_STEP:
            break
    curve = _CommonCurve(x, voltage_v, parameters, curve.weights, KNOTS)
    # Noise averages out over neighbouring points. A misfit is smooth, and does not.
    blocks_v = weighted_v[:, : len(x) - len(x) % CORRELATED_POINTS].reshape(len(voltage_v), -1, CORRELATED_POINTS)
    misfit_v = np.sqrt(np.maximum((blocks_v.mean(axis=2) ** 2).mean(axis=1) - noise_v**2 / CORRELATED_POINTS, 0))
    inflation = (noise_v**2 + len(x) * np.maximum(misfit_v, np.median(misfit_v)) ** 2) / scatter_v**2
    stretch_error = np.sqrt(np.linalg.inv(hessians / inflation[:, None, None] + np.diag(precisions))[:, 1, 1])
    position = np.linspace(shift.min(), (shift + stretch).max(), 400)
    return Alignment(shift, stretch, stretch_error, misfit_v, position, curve.spline(np.clip(position, *curve.ends)))


def _first_shifts(x: Array, voltage_v: Array) -> Array:
    """Starting values: the shifts between modules that are neighbours in mean voltage, and so overlap most, summed."""
    order = np.argsort(voltage_v.mean(axis=1), kind="stable")
    lower_v, upper_v = voltage_v[order[:-1]], voltage_v[order[1:]]
    lags = np.arange(-len(x) // 10, len(x) // 2)
    costs_v = []
    for lag in lags.tolist():
        gap_v = lower_v[:, max(lag, 0) : len(x) + min(lag, 0)] - upper_v[:, max(-lag, 0) : len(x) - max(lag, 0)]
        offset_v = gap_v.mean(axis=1)
        costs_v.append(np.abs(gap_v - offset_v[:, None]).mean(axis=1) + OFFSET_PENALTY * np.abs(offset_v))
    shifts = np.empty(len(order))
    shifts[order] = np.append(0, np.cumsum(lags[np.argmin(costs_v, axis=0)])) * (x[1] - x[0])
    return np.asarray(shifts - shifts.mean())


class _CommonCurve:
    """The cubic spline that best fits all modules, for `parameters` with each one's shift, stretch and offset."""

    def __init__(self, x: Array, voltage_v: Array, parameters: Array, weights: Array, knots: int) -> None:
        from scipy.interpolate import BSpline

        position, target_v = parameters[:, :1] + parameters[:, 1:2] * x, voltage_v - parameters[:, 2:]
        self.x, self.weights, self.ends = x, weights, (float(position.min()), float(position.max()))
        grid = self.ends[0] + np.ptp(self.ends) * np.arange(-3, knots + 4) / knots
        grid[-4] += 1e-9
        self.basis: Any = BSpline.design_matrix(position.ravel(), grid, 3)
        weighted = self.basis.multiply(weights.reshape(-1, 1)).tocsr()
        curvature = np.diff(np.eye(knots + 3), 2, axis=0)  # a slight penalty on it bridges knots without data
        self.normal = (weighted.T @ self.basis).toarray()
        self.normal += 1e-6 * np.median(np.diag(self.normal)) * curvature.T @ curvature
        self.spline: Any = BSpline(grid, np.linalg.solve(self.normal, weighted.T @ target_v.ravel()), 3)
        self.residual_v, self.slope = target_v - self.spline(position), self.spline(position, 1)

    def gauss_newton_step(self, precisions: Array, from_prior: Array) -> tuple[Array, Array]:
        """The step of each module's parameters when the curve moves with them, and each module's 3 × 3 Hessian.

        `precisions` are those of the three priors, and `from_prior` is each parameter less its prior mean.
        """
        (modules, points), size = self.slope.shape, len(self.normal)
        jacobian = np.stack((self.slope, self.slope * self.x, np.ones_like(self.slope)), axis=2)
        weighted = jacobian * self.weights[:, :, None]
        hessians = weighted.transpose(0, 2, 1) @ jacobian
        precisions = precisions * points / CORRELATED_POINTS  # else the many correlated points would swamp the priors
        inverse = np.linalg.inv(hessians + np.diag(precisions) + 1e-6 * hessians * np.eye(3))
        gradient = np.einsum("mpk,mp->mk", weighted, self.residual_v) - precisions * from_prior
        # The modules are coupled only through the spline, so they are eliminated first (a Schur complement).
        entries = self.basis.tocoo()
        slot, terms = entries.row // points * size + entries.col, weighted.reshape(-1, 3)[entries.row].T * entries.data
        cross = np.stack([np.bincount(slot, term, modules * size) for term in terms], axis=1).reshape(modules, size, 3)
        eliminated = cross @ inverse
        reduced = self.normal - np.tensordot(eliminated, cross, axes=([0, 2], [0, 2]))
        curve_step = np.linalg.solve(reduced, -np.einsum("msk,mk->s", eliminated, gradient))
        return np.einsum("mjk,mk->mj", inverse, gradient - np.einsum("msk,s->mk", cross, curve_step)), hessians


@dataclass(frozen=True)
class Scale:
    """How the common curve of one half-cycle maps to ampere-hours and to states of charge."""

    typical_ah: float  # the typical module's capacity
    half_width: float  # of that; infinite unless some module reaches empty and some module full
    anchor: tuple[float, float]  # a position on the common curve, and the state of charge there
    soc_range: float  # between the lowest and the highest that any module reached


@dataclass(frozen=True, eq=False)
class ModuleEstimates:
    """Each array has an entry for each module. It is NaN if the sensor failed, or the curve is far from the others."""

    relative_capacity: Array  # over the typical module's
    half_width: Array  # of that
    start_ah: Array  # how far above `anchor_soc` it was when the log began, in ampere-hours of the typical module
    misfit_v: Array  # how far its curve's shape differs from the common one
    odd: Mask  # whether its curve is unlike the others
    scale: Scale  # from the half-cycle that gives it best
    anchor_soc: float
    conclusive: bool  # whether the log covers enough for a weak module to show


def estimate_modules(string: LoggedString) -> ModuleEstimates | None:
    """Estimate each module's capacity and starting state of charge from the string's main charge and discharge.

    None unless at least `MIN_CELLS` modules have complete curves that resemble each other. Where one of several logs
    surely shows less, that counts: the pack may have aged between them.
    """
    estimates, files = _fitted(string), sorted({cycle.file for cycle in string.half_cycles})
    for file in files if len(files) > 1 else ():
        alone = _fitted(replace(string, half_cycles=tuple(cycle for cycle in string.half_cycles if cycle.file == file)))
        estimates = _worse(estimates, alone) if estimates and alone else estimates
    return estimates


def _worse(ours: ModuleEstimates, other: ModuleEstimates) -> ModuleEstimates:
    lower = other.relative_capacity * (1 + other.half_width) < ours.relative_capacity * (1 - ours.half_width)
    upper_ah = other.scale.typical_ah * (1 + other.scale.half_width)
    return replace(
        ours,
        relative_capacity=np.where(lower, other.relative_capacity, ours.relative_capacity),
        half_width=np.where(lower, other.half_width, ours.half_width),
        scale=other.scale if upper_ah < ours.scale.typical_ah * (1 - ours.scale.half_width) else ours.scale,
    )


def _fitted(string: LoggedString) -> ModuleEstimates | None:
    cycles = [cycle for cycle in string.half_cycles if cycle is string.main_half_cycle(cycle.direction)]
    rows = np.flatnonzero(np.all([np.isfinite(cycle.voltage_v).all(axis=1) for cycle in cycles], axis=0))
    if len(rows) < MIN_CELLS:
        return None
    # Sorted by their curves, so that the order and the names of the log's columns cannot matter.
    rows = rows[np.lexsort(cycles[0].voltage_v[rows][:, ::30].T)]
    fits = [_aligned(cycle, string.resistance_ohm, rows) for cycle in cycles]
    log_capacities = -np.log([fit.stretch for fit in fits])
    log_capacities -= np.median(log_capacities, axis=1, keepdims=True)
    errors = np.array([fit.stretch_error / fit.stretch for fit in fits])
    relative_capacity = np.exp(np.average(log_capacities, axis=0, weights=errors**-2))
    # Errors of shape are the same in both directions, so two half-cycles are no surer than one. They may also disagree.
    disagreement = max(np.quantile(np.ptp(log_capacities, axis=0), 0.9), MIN_HALF_WIDTH)
    half_width = np.hypot(HALF_WIDTH_PER_ERROR * errors.min(axis=0), disagreement)
    # A sensor's offset or a bad joint looks like a module far ahead, and would distort every capacity.
    detached = np.any([fit.detached() for fit in fits], axis=0)
    misfits_v = np.array([fit.misfit_v for fit in fits])  # their median may be nearly zero, so it serves less
    usual_v = np.quantile(misfits_v, 0.75 if len(rows) >= MIN_MODULES_FOR_QUARTILE else 0.5, axis=1, method="lower")
    odd = detached | (misfits_v > ODD_TIMES_USUAL * usual_v[:, None] + ODD_MARGIN_V * string.series).any(axis=0)
    if len(regular := rows[~odd]) < MIN_CELLS:
        return None
    scales = [_scale(string, cycle, fit.covered_by(~odd), regular) for cycle, fit in zip(cycles, fits, strict=True)]
    scale = scales[min(range(len(cycles)), key=lambda i: (scales[i].half_width, -cycles[i].charge_ah))]
    # Only the first half-cycle tells where the log began, since a later one may be in another file.
    cycle, fit = cycles[0], fits[0]
    to_ah, position = cycle.charge_ah / np.median(fit.stretch), fit.shift + fit.stretch * (cycle.direction < 0)
    start_ah = (position - scales[0].anchor[0]) * to_ah - cycle.before_ah / relative_capacity
    values = np.full((4, string.modules.height), np.nan)
    values[:, rows] = np.where(detached, np.nan, [relative_capacity, half_width, start_ah, misfits_v.mean(axis=0)])
    is_odd = np.isin(np.arange(string.modules.height), rows[odd])
    # On LFP's plateau a weak module looks like any other until it is nearly full or empty.
    sloping = not CHEMISTRIES[string.chemistry].is_flat
    conclusive = bool(np.isfinite(scale.half_width) or (sloping and scale.soc_range >= CONCLUSIVE_SOC_RANGE))
    return ModuleEstimates(values[0], values[1], values[2], values[3], is_odd, scale, scales[0].anchor[1], conclusive)


def _aligned(cycle: HalfCycle, resistance_ohm: Array, rows: Indices) -> Alignment:
    """The alignment of these modules over the settled part of a half-cycle. A discharge is reversed, so as to rise."""
    x, current_a = (np.arange(POINTS) + 0.5) / POINTS, abs(cycle.median_current_a)
    last_x = x[np.abs(cycle.current_a) > MIN_CURRENT_FRACTION * current_a].max()
    used = (x > min(SETTLING_S / cycle.duration_s, MAX_SETTLING_FRACTION)) & (x <= last_x)
    x, voltage_v = x[used], cycle.constant_current_v(resistance_ohm)[rows][:, used]
    offset_v = MIN_OFFSET_V + OFFSET_OF_OHMIC * (current_a * float(np.median(resistance_ohm)) or ASSUMED_OHMIC_V)
    return align(1 - x[::-1], voltage_v[:, ::-1], offset_v) if cycle.direction < 0 else align(x, voltage_v, offset_v)


def _scale(string: LoggedString, cycle: HalfCycle, fit: Alignment, rows: Indices) -> Scale:
    """Which states of charge the common curve spans: from its end voltages if they are steep, or else its shape."""
    own, current_a = CHEMISTRIES[string.chemistry], cycle.median_current_a
    span_ah = np.ptp(fit.position) * cycle.charge_ah / np.median(fit.stretch)
    if not own.curve:  # all that is known is that the typical module holds at least this
        return Scale(float(span_ah), np.inf, (fit.position[0], 0.0), 0.0)
    soc, ocv_v = own.ocv_curve()
    ocv_v, resistance_ohm = ocv_v * string.series, float(np.median(string.resistance_ohm[rows]))
    ends_v = cycle.open_circuit_ends_v(resistance_ohm)[:, rows]
    low, high = np.interp((ends_v.min(), ends_v.max()), ocv_v, soc).tolist()
    empty, full = low < EMPTY_SOC, high > (LFP_FULL_SOC if own.is_flat else FULL_SOC)
    half_width = SCALE_HALF_WIDTH + PER_UNSEEN_SOC * (low + 1 - high) + PER_C_RATE * abs(current_a) / span_ah
    if not (empty and full):
        lows, highs = ([end] if known else np.linspace(0, 1, 51) for end, known in ((low, empty), (high, full)))
        ranges = np.array([(a, b) for a in lows for b in highs if b > a + MIN_SOC_RANGE])
        expected_v = np.interp(ranges[:, :1] + np.diff(ranges) * np.linspace(0, 1, len(fit.position)), soc, ocv_v)
        errors_v = fit.voltage_v - POLARISATION_FACTOR * current_a * resistance_ohm - expected_v
        offset_v = np.median(errors_v, axis=1)
        costs_v = np.abs(errors_v - offset_v[:, None]).mean(axis=1) + OFFSET_PENALTY * np.abs(offset_v)
        (low, high), half_width = ranges[costs_v.argmin()].tolist(), np.inf
    anchor = (fit.position[-1], high) if full or (not empty and high > 1 - low) else (fit.position[0], low)
    return Scale(float(span_ah / (high - low)), half_width, anchor, high - low)


def capacity_factors(string: LoggedString, estimates: ModuleEstimates, basis: str) -> tuple[float, float]:
    """The lowest and highest factor by which the true capacities may differ from ours. The highest may be infinite.

    Voltage does not tell NMC from LMO, and users often guess. So the range covers the curve of every oxide, whichever
    was named.
    """
    doubt = SENSOR_DOUBT + float(np.nanmedian(estimates.half_width))
    factors = [1.0]
    if basis == "log":
        factors += [1 - estimates.scale.half_width, 1 + estimates.scale.half_width]
    own = CHEMISTRIES[string.chemistry]
    if own.curve and (basis == "typical curve" or (basis == "log" and not own.is_flat)):
        # The least and most that the typical module holds, by its voltages at both ends of the largest half-cycle.
        cycle = max(string.half_cycles, key=lambda cycle: cycle.charge_ah)
        ends_v = cycle.open_circuit_ends_v(float(np.median(string.resistance_ohm)))
        ends_v = np.sort(np.nanmedian(ends_v, axis=1)) / string.series
        curves = [other.ocv_curve() for other in CHEMISTRIES.values() if other.curve and other.full_v == own.full_v]
        doubts_v = np.array([[-1, 1], [1, -1]]) * CURVE_DOUBT_V
        ranges = np.diff([np.interp(ends_v + doubts_v, ocv_v, soc) for soc, ocv_v in curves])
        seen = cycle.charge_ah / estimates.scale.typical_ah
        factors.append(seen / ranges.min() if ranges.min() >= MIN_BOUNDING_SOC_RANGE else np.inf)
        factors.append(seen / max(ranges.max(), MIN_BOUNDING_SOC_RANGE))
    return max(min(factors) * (1 - doubt), 0.0), max(factors) * (1 + doubt)


def most_ah(string: LoggedString) -> float:
    """The most that one of its modules can hold. It is infinite without a nominal capacity."""
    return (string.nominal_ah or np.inf) * MAX_SOH_PCT / 100


def doubt_about(string: LoggedString, estimates: ModuleEstimates | None) -> Message | None:
    """The warning, if the string's voltages or its capacity cannot be those of the stated cells."""
    cycles = [cycle for cycle in string.half_cycles if np.isfinite(cycle.voltage_v).any()]
    if not (cycle := max(cycles, key=lambda cycle: cycle.charge_ah, default=None)):
        return None
    curves_v = cycle.voltage_v[np.isfinite(cycle.voltage_v).any(axis=1)] / string.series
    low_v, high_v = np.median(np.nanquantile(curves_v, (0.1, 0.9), axis=1), axis=1)
    own, nominal_ah = CHEMISTRIES[string.chemistry], string.nominal_ah
    nearly_empty = nominal_ah and cycle.charge_ah <= OXIDE_SHARE_THERE * nominal_ah
    like_lfp = not (own.is_flat or nearly_empty) and chemistry.looks_like_lfp((low_v + high_v) / 2, high_v - low_v)
    too_high = own.full_v < chemistry.UNKNOWN.full_v and high_v > own.full_v + chemistry.CHARGER_TOLERANCE_V
    if too_high or like_lfp:
        cause = "its voltages do not look like {chemistry}: most of the charge passed between {low_v:.2f} and "
        cause += "{high_v:.2f} V a cell, which is " + ("too high" if too_high else "where LFP works")
        facts = {"chemistry": string.chemistry.upper(), "low_v": low_v, "high_v": high_v}
        remedy = "Check {@chemistry}: capacities and safety limits depend on it"
        return Message(chemistry.OTHER_CHEMISTRY, cause, remedy, place=string.name, **facts)
    if not own.curve:
        cause = "cellsift has no voltage curve for {chemistry}, so the log gives capacities only against each other"
        return Message(NO_CURVE, cause, "Measure a few modules", place=string.name, chemistry=string.chemistry.upper())
    if estimates is None:
        return None
    least_ah = estimates.scale.typical_ah
    if np.isinf(estimates.scale.half_width):
        least_ah *= capacity_factors(string, estimates, "typical curve")[0]
    if max(least_ah, cycle.charge_ah) <= most_ah(string):
        return None
    cause = "by this log, its modules would hold over {most_pct}% of their nominal {nominal_ah:g} Ah, which cannot be"
    remedy = "Check {@nominal}, which is that of all the cells in parallel; {@chemistry}; and the current's unit"
    return Message("impossible-capacity", cause, remedy, place=string.name, most_pct=MAX_SOH_PCT, nominal_ah=nominal_ah)
