"""Features computed from the turning points of pulse sequences. They go beyond the paper.

Thresholds and weights are our own choice, for the reason beside each.
"""

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.large_tables import by_slices

SOC_BIN_PCT = 5  # PulseBat's step between states of charge; tests within one bin are ranked against each other
MIN_REST_SPREAD_V = 0.008  # smaller differences between rest voltages say little about capacity
MAX_REST_SPREAD_V = 0.08  # cells whose rest voltages spread further were not all charged alike
PARTS = ("jump", "creep", "drop", "relaxation")  # of a pulse's response: from each turning point to the next
MAX_Z_SCORE = 4  # so that one wild value cannot decide a cell's rank
RESIDUAL_WEIGHT, CREEP_WEIGHT, REST_WEIGHT = 1.0, 0.5, 2.5  # the rest voltage shows capacity best


def contrasts(voltages_v: Array, currents: Array, *, ohmic: bool = True) -> Array:
    """Summarise the pulses by what they have in common and by how they differ.

    The response to a pulse has five parts: the jump at its start, the creep under load, the drop at its end, the
    relaxation, and the residual after the rest. Per unit of current, all pulses give nearly the same value for each
    part, and that value is mostly contact resistance. The small differences between pulses show the slope and the
    curvature of the open-circuit voltage, and so capacity.

    Parameters
    ----------
    voltages_v
        The turning points, with a row for each test [V].
    currents
        The current of each pulse, in amperes or as a C-rate.
    ohmic
        Whether to keep the mean jump and the mean drop. No other column changes with the resistance of the contacts.

    Returns
    -------
    Array
        A row for each test. It starts with the rest voltage. Then come, for each part, its weighted mean, the
        difference between charge and discharge, and the change from the first to the last pulse of each direction.
        It ends with creep less relaxation, jump less drop, and the change of rest voltage before the last pulse.
    """
    changes = _changes_per_current(voltages_v, currents)
    jump, creep, drop, relaxation = changes[:, :, 0], changes[:, :, 1], -changes[:, :, 2], -changes[:, :, 3]
    weights = currents**2 / (currents**2).sum()  # a stronger pulse is measured better
    patterns, unit = [weights], np.eye(len(currents))
    charges, discharges = np.flatnonzero(currents > 0), np.flatnonzero(currents < 0)
    if pairs := min(len(charges), len(discharges)):
        charge, discharge = (weights[i] / weights[i].sum() @ unit[i] for i in (charges[:pairs], discharges[:pairs]))
        patterns.append(charge - discharge)
    patterns += [unit[pulses[-1]] - unit[pulses[0]] for pulses in (charges, discharges) if len(pulses) > 1]
    parts = [part @ np.column_stack(patterns) for part in (jump, creep, drop, relaxation, changes.sum(axis=2))]
    if not ohmic:
        parts[0], parts[2] = parts[0][:, 1:], parts[2][:, 1:]
    drift_v = voltages_v[:, -5] - voltages_v[:, 0]
    return np.column_stack((voltages_v[:, 0], *parts, (creep - relaxation) @ weights, (jump - drop) @ weights, drift_v))


def contrast_names(currents: Array, unit: str) -> list[str]:
    """The names of the columns of `contrasts` without `ohmic`, after the first. `unit` is volts per unit of current."""
    charges, discharges = (currents > 0).sum(), (currents < 0).sum()
    patterns = {"mean": True, "asymmetry": charges and discharges}
    patterns |= {"charge_trend": charges > 1, "discharge_trend": discharges > 1}
    names = [f"{part}_{pattern}" for part in (*PARTS, "residual") for pattern, present in patterns.items() if present]
    names = [name for name in names if name not in ("jump_mean", "drop_mean")]
    return [*(f"{name}_{unit}" for name in (*names, "creep_less_relaxation", "jump_less_drop")), "rest_drift_v"]


def health_indicator(voltages_v: Array, currents: Array, soc_pct: Array) -> Array:
    """A score that ranks cells by capacity without any reference; higher is healthier.

    The same charge moves the voltage of a smaller cell further. That shows in the residual after each pulse, in the
    creep under it, and in the rest voltage if all cells got the same charge from empty. The score is minus a weighted
    sum of robust z-scores of these three. Resistance is left out, because it is mostly that of the contacts.
    """
    indicators = by_slices(lambda rows_v: _residual_creep_and_rest(rows_v, currents), voltages_v)
    health = np.full(len(indicators), np.nan)
    bins = np.where(np.isfinite(indicators).all(axis=1), np.nan_to_num(soc_pct / SOC_BIN_PCT, nan=-1).round(), np.nan)
    for soc_bin in np.unique(bins[np.isfinite(bins)]):
        low, median, high = np.quantile(indicators[bins == soc_bin], (0.16, 0.5, 0.84), axis=0)
        spread = np.maximum((high - low) / 2, (1e-9, 1e-9, MIN_REST_SPREAD_V))
        charged_alike = soc_bin >= 0 or spread[2] < MAX_REST_SPREAD_V  # bin -1 holds the unknown states of charge
        z_scores = np.clip((indicators[bins == soc_bin] - median) / spread, -MAX_Z_SCORE, MAX_Z_SCORE)
        health[bins == soc_bin] = -z_scores @ (RESIDUAL_WEIGHT, CREEP_WEIGHT, REST_WEIGHT * charged_alike)
    return health


def _residual_creep_and_rest(voltages_v: Array, currents: Array) -> Array:
    changes = _changes_per_current(voltages_v, currents)
    return np.column_stack((changes.sum(axis=2).mean(axis=1), changes[:, :, 1].mean(axis=1), voltages_v[:, 0]))


def _changes_per_current(voltages_v: Array, currents: Array) -> Array:
    """The change from each turning point to the next, over its pulse's current, in the shape (tests, pulses, 4)."""
    return np.diff(voltages_v, axis=1).reshape(len(voltages_v), len(currents), 4) / currents[:, None]
