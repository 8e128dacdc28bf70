"""From the aligned curves to each module's share of the mean capacity, and to where it stood when the log began."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array, Mask
from cellsift.core.chemistry import typical_ocv
from cellsift.fast_tests.pack_log.alignment import Alignment, align
from cellsift.fast_tests.pack_log.half_cycles import POINTS, HalfCycle, LoggedString

_FEWEST_MODULES = 3
_ODD_TIMES, _ODD_MORE_V = 8, 0.004  # an odd misfit: so many times the usual one, and so much a cell more
_SETTLING_S = 400.0  # the voltage lags for a while after the current starts


@dataclass(frozen=True, eq=False)
class States:
    """Arrays have an entry for each module, NaN where its sensor failed or its curve lies apart from the others'."""

    share: Array  # its capacity over the pack's typical one
    share_doubt: Array  # half of a 90% interval, relative
    ahead_ah: Array  # where it began on the common curve, in ampere-hours of the typical module
    misfit_v: Array
    odd: Mask  # its curve is unlike the others'
    typical_ah: float  # the typical module's capacity
    typical_doubt: float  # relative; infinite unless the string's modules between them reach both empty and full
    anchor: tuple[float, float]  # a place on the common curve, and the state of charge there as a fraction
    window: tuple[float, float]  # the states of charge that the modules together reached
    conclusive: bool  # whether that is enough for a weak module to show

    def soc(self, typical_ah: float) -> Array:
        return self.anchor[1] + (self.ahead_ah - self.anchor[0]) / typical_ah


def states_of(pack: LoggedString, chemistry: str, cells_per_module: int) -> States | None:
    legs = [leg for leg in pack.half_cycles if leg is pack.main_half_cycle(leg.direction)]
    sound = (
        np.logical_and.reduce([np.isfinite(leg.voltage_v).all(axis=1) for leg in legs])
        if legs
        else np.zeros(0, dtype=bool)
    )
    if sound.sum() < _FEWEST_MODULES:
        return None
    # By their curves, so that the order and the names of the columns cannot matter.
    rows = np.flatnonzero(sound)
    rows = rows[np.lexsort(legs[0].voltage_v[rows][:, ::30].T)]
    fits = [_aligned(leg, pack.resistance_ohm, rows) for leg in legs]
    logs, doubts = -np.log([fit.speed for fit in fits]), np.array([fit.speed_doubt / fit.speed for fit in fits])
    logs -= np.median(logs, axis=1, keepdims=True)
    share = np.exp(np.average(logs, axis=0, weights=doubts**-2))
    # Shape errors are the same in both directions, so two legs are no surer than one; and they may disagree.
    doubt = np.hypot(3.3 * doubts.min(axis=0), max(np.quantile(np.ptp(logs, axis=0), 0.9), 0.002))
    # A sensor's offset or a bad joint looks like a module far ahead, and would stretch every capacity.
    detached = np.logical_or.reduce([fit.detached() for fit in fits])
    odd = detached | np.logical_or.reduce([_misfitting(fit.misfit_v, cells_per_module) for fit in fits])
    if (~odd).sum() < _FEWEST_MODULES:
        return None
    scales = [
        _scale(leg, fit.of(~odd), pack.resistance_ohm[rows[~odd]], rows[~odd], chemistry, cells_per_module)
        for leg, fit in zip(legs, fits, strict=True)
    ]
    best = min(range(len(legs)), key=lambda i: (scales[i].doubt, -legs[i].charge_ah))
    # The start is that of the first leg, which is the log's own when charge and discharge are separate files.
    leg, fit, scale = legs[0], fits[0], scales[0]
    to_ah = leg.charge_ah / np.median(fit.speed)
    begun_ah = (fit.start + fit.speed * (leg.direction < 0)) * to_ah - leg.before_ah / share

    def spread(values: Array) -> Array:
        every = np.full(pack.modules.height, np.nan)
        every[rows[~detached]] = values[~detached]
        return every

    misfit_v = np.mean([own.misfit_v for own in fits], axis=0)
    # On LFP's plateau a weak module looks like any other until it is nearly full or empty.
    conclusive = bool(np.isfinite(scales[best].doubt) or (chemistry != "lfp" and np.ptp(scales[best].window) >= 0.75))
    anchor = (scale.anchor[0] * to_ah, scale.anchor[1])
    return States(
        spread(share),
        spread(doubt),
        spread(begun_ah),
        spread(misfit_v),
        np.isin(np.arange(pack.modules.height), rows[odd]),
        scales[best].typical_ah,
        scales[best].doubt,
        anchor,
        scales[best].window,
        conclusive,
    )


def _misfitting(misfit_v: Array, cells: int) -> Mask:
    # Half of the modules may fit all but exactly. Among few, though, two odd ones would be the upper quartile.
    usual_v = np.quantile(misfit_v, 0.75 if len(misfit_v) >= 20 else 0.5, method="lower")
    return np.asarray(misfit_v > _ODD_TIMES * usual_v + _ODD_MORE_V * cells)


def _aligned(leg: HalfCycle, resistance_ohm: Array, rows: np.ndarray) -> Alignment:
    x = (np.arange(POINTS) + 0.5) / POINTS
    # The end of a constant-voltage tail, where the current has fallen away, follows another curve too.
    used = (x > min(_SETTLING_S / leg.duration_s, 0.15)) & (
        x <= x[np.abs(leg.current_a) > 0.4 * abs(leg.median_current_a)].max()
    )
    voltage_v = leg.constant_current_v(resistance_ohm)[rows][:, used]
    ohmic_v = abs(leg.median_current_a) * float(np.median(resistance_ohm)) or 0.01
    if leg.direction < 0:
        return align(1 - x[used][::-1], voltage_v[:, ::-1], 0.001 + 0.3 * ohmic_v)
    return align(x[used], voltage_v, 0.001 + 0.3 * ohmic_v)


@dataclass(frozen=True)
class _Scale:
    typical_ah: float
    doubt: float
    anchor: tuple[float, float]
    window: tuple[float, float]


def _scale(
    leg: HalfCycle, fit: Alignment, resistance_ohm: Array, rows: np.ndarray, chemistry: str, cells: int
) -> _Scale:
    """How much of a capacity the common curve spans. Its ends tell, if they are steep; else its shape, roughly."""
    soc, ocv_v = typical_ocv(chemistry)
    ocv_v = ocv_v * cells
    span_ah = np.ptp(fit.place) * leg.charge_ah / np.median(fit.speed)
    ohmic_v = float(np.median(resistance_ohm))
    # The lag behind the ohmic drop, which has built up by the end of the leg, is about as large again.
    first_v, last_v = leg.first_v[rows] - leg.current_a[0] * ohmic_v, leg.last_v[rows] - 2 * leg.current_a[-1] * ohmic_v
    low, high = np.interp((min(first_v.min(), last_v.min()), max(first_v.max(), last_v.max())), ocv_v, soc).tolist()
    bottom, top = low < 0.06, high > (0.992 if chemistry == "lfp" else 0.94)
    if not (bottom and top):
        lows, highs = ([own] if sure else np.linspace(0, 1, 51) for own, sure in ((low, bottom), (high, top)))
        windows = np.array([(a, b) for a in lows for b in highs if b > a + 0.02])
        along = np.linspace(0, 1, len(fit.place))
        gaps_v = (
            fit.voltage_v
            - 2 * leg.median_current_a * ohmic_v
            - np.interp(windows[:, :1] + np.diff(windows) * along, soc, ocv_v)
        )
        offset_v = np.median(gaps_v, axis=1, keepdims=True)
        low, high = windows[(np.abs(gaps_v - offset_v).mean(axis=1) + 0.1 * np.abs(offset_v[:, 0])).argmin()].tolist()
    # The faster the leg, the further its curves lie from those at rest.
    doubt = 0.01 + 0.6 * (low + 1 - high) + 0.1 * abs(leg.median_current_a) / span_ah if bottom and top else np.inf
    anchor = (float(fit.place[-1]), high) if top or (not bottom and high > 1 - low) else (float(fit.place[0]), low)
    return _Scale(float(span_ah / (high - low)), doubt, anchor, (low, high))
