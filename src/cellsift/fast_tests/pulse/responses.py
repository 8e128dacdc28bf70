"""From the turning points of a pulse sequence to what the estimators see."""

import numpy as np

from cellsift.core.arrays import Array

# The programme of the public PulseBat tables, which hold no current. It is assumed for every such table.
ASSUMED_C_RATES = (0.5, -0.5, 1.0, -1.0, 1.5, -1.5, 2.0, -2.0, 2.5, -2.5)


def rises_v(voltages_v: Array) -> Array:
    """The rest voltage, and each change from one turning point to the next."""
    return np.column_stack((voltages_v[:, 0], np.diff(voltages_v, axis=1)))


def contrasts(voltages_v: Array, currents: Array) -> Array:
    """Each part of the response per unit of current: its level, and how it changes with the current's sign and size.

    The parts are the jump at the start of a pulse, the creep during it, the jump at its end, the relaxation, and
    what is left after the rest. All pulses say nearly the same of each, and what they agree on is mostly contact
    resistance; the small differences carry the slope and the bend of the open-circuit voltage, and so capacity.
    """
    rows, pulses = len(voltages_v), len(currents)
    changes = np.diff(voltages_v, axis=1).reshape(rows, pulses, 4) / currents[:, None]
    jump, creep, drop, relax = changes[:, :, 0], changes[:, :, 1], -changes[:, :, 2], -changes[:, :, 3]
    weights = currents**2 / (currents**2).sum()  # a stronger pulse is measured better
    patterns = [weights]
    sides = [np.flatnonzero(currents > 0), np.flatnonzero(currents < 0)]
    paired = min(map(len, sides))
    if paired:
        asymmetry = np.zeros(pulses)
        for side in sides:
            asymmetry[side[:paired]] = (
                np.sign(currents[side[:paired]]) * weights[side[:paired]] / weights[side[:paired]].sum()
            )
        patterns.append(asymmetry)
    for side in sides:
        if len(side) > 1:
            growth = np.zeros(pulses)
            growth[side[[0, -1]]] = -1, 1
            patterns.append(growth)
    basis = np.column_stack(patterns)
    parts = [part @ basis for part in (jump, creep, drop, relax, changes.sum(axis=2))]
    drift_v = voltages_v[:, -5] - voltages_v[:, 0]
    return np.column_stack((voltages_v[:, 0], *parts, (creep - relax) @ weights, (jump - drop) @ weights, drift_v))


def resistance_mohm(voltages_v: Array, currents_a: Array, pulse: int) -> Array:
    """From the rest before pulse number `pulse` (from 0) to its end, over its current."""
    return 1000 * (voltages_v[:, 4 * pulse + 2] - voltages_v[:, 4 * pulse]) / currents_a[:, pulse]


def health_indicator(voltages_v: Array, currents: Array, soc_pct: Array) -> Array:
    """A guess at the order of capacities, without any reference. Resistance is a poor one: it is mostly contacts.

    The same charge moves a smaller cell further. That shows in what each pulse leaves behind, in the creep under it,
    and best in the rest voltage, if all cells got the same charge from empty.
    """
    changes = np.diff(voltages_v, axis=1).reshape(len(voltages_v), len(currents), 4) / currents[:, None]
    signs = np.column_stack((changes.sum(axis=2).mean(axis=1), changes[:, :, 1].mean(axis=1), voltages_v[:, 0]))
    health = np.full(len(signs), np.nan)
    levels = np.where(np.isfinite(signs).all(axis=1), np.nan_to_num(soc_pct / 5, nan=-1).round(), np.nan)
    for level in np.unique(levels[np.isfinite(levels)]):
        own = signs[levels == level]
        low, middle, high = np.quantile(own, (0.16, 0.5, 0.84), axis=0)
        spread = np.maximum((high - low) / 2, (1e-9, 1e-9, 0.008))
        prepared = level >= 0 or spread[2] < 0.08
        health[levels == level] = -np.clip((own - middle) / spread, -4, 4) @ (1.0, 0.5, 2.5 * prepared)
    return health
