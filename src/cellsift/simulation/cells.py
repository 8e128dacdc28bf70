"""A lot of retired cells as parameters. Every array has one entry per cell."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.chemistry import OCV_POINTS, typical_ocv

CHEMISTRIES = tuple(OCV_POINTS)
_TABLE_STEPS = 4000


def ocv_table_v(chemistry: str) -> Array:
    """At even steps of the state of charge, from 0 to 1: a monotone cubic through the typical points."""
    from scipy.interpolate import PchipInterpolator

    return np.asarray(PchipInterpolator(*typical_ocv(chemistry))(np.linspace(0, 1, _TABLE_STEPS + 1)))


@dataclass(frozen=True, eq=False)
class SimulatedCells:
    """Resistances are those at 298 K. `bend_v` bows a cell's voltage curve, as uneven ageing of its electrodes does."""

    ocv_v: Array  # the one table that all share
    nominal_ah: float
    capacity_ah: Array
    r0_ohm: Array
    r1_ohm: Array
    tau1_s: Array
    r2_ohm: Array
    tau2_s: Array
    bend_v: Array
    ambient_k: Array

    def __len__(self) -> int:
        return len(self.capacity_ah)

    def open_circuit_v(self, soc: Array) -> Array:
        """Beyond empty and full the curve carries on straight."""
        position = soc * _TABLE_STEPS
        index = np.clip(position.astype(np.intp), 0, _TABLE_STEPS - 1)
        below = self.ocv_v.take(index)
        inside = np.clip(soc, 0, 1)
        return np.asarray(
            below + (self.ocv_v.take(index + 1) - below) * (position - index) + 4 * self.bend_v * inside * (1 - inside)
        )


def retired_cells(
    soh: Array, chemistry: str, nominal_ah: float, random: np.random.Generator, variety: float = 1.0
) -> SimulatedCells:
    """Cells of the given health, as a fraction.

    Resistance grows with wear, but much of it (contacts, make, history) has nothing to do with capacity, and nor
    has the temperature of the bench. `variety` scales all that is unrelated to capacity.
    """

    def scatter(spread: float) -> Array:
        return np.exp(random.normal(0, variety * spread, len(soh)))

    wear, ohm = 1 - soh, 0.045 / nominal_ah  # 45 mV at 1C
    return SimulatedCells(
        ocv_v=ocv_table_v(chemistry),
        nominal_ah=nominal_ah,
        capacity_ah=soh * nominal_ah,
        r0_ohm=ohm * (1 + 0.8 * wear) * scatter(0.12),
        r1_ohm=0.45 * ohm * (1 + 2.0 * wear) * scatter(0.04),
        tau1_s=3.0 * (1 + wear) * scatter(0.12),
        r2_ohm=0.7 * ohm * (1 + 1.5 * wear) * scatter(0.04),
        tau2_s=45.0 * scatter(0.12),
        bend_v=random.normal(0, variety * 0.004, len(soh)) * (0.3 if chemistry == "lfp" else 1),
        ambient_k=298.0 + random.normal(0, variety * 0.7, len(soh)),
    )


def retired_health(cells: int, random: np.random.Generator) -> Array:
    """Most cells leave service between 70% and 90%, and a tail is far worse."""
    return 0.42 + 0.55 * random.beta(3.6, 2.0, cells)
