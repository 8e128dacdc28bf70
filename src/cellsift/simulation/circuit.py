"""The cell model of Lai et al. (2018), for many cells at once: two RC pairs, heat, and ageing.

The parameters of a retired lot are our own choice of typical values.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.chemistry import CHEMISTRIES

_TABLE_STEPS = 4000
_WEAK_SHARE, _WEAKER_BY = 0.25, (0.05, 0.25)  # of the modules have one weak cell, which lacks this share of capacity
_SOH_WITHIN, _VARIETY_WITHIN = 0.005, 0.3  # the cells of one module were made and used together

GAS_CONSTANT = 8.314  # J / (mol K)
REFERENCE_K = 298.0
THROUGHPUT_EXPONENT = 0.55  # Lai et al., eq. 9
FADE_ACTIVATION_J_PER_MOL, FADE_J_PER_MOL_PER_C_RATE = 31700, 370.3  # Lai et al., eq. 9
FADE_LAW_CELL_AH = 2.0  # eq. 9 was fitted to cells of this size, so throughput is counted as theirs would be


@dataclass(frozen=True, eq=False)
class SimulatedCells:
    """An equivalent circuit for each cell: an ohmic resistance R0 and two RC pairs, all at 298 K.

    `bend_v` is how far a cell's voltage curve is bowed at half charge, as by uneven ageing of its electrodes.
    """

    ocv_v: Array  # at even steps of the state of charge, for all cells; the others have an entry for each cell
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
        """Each cell's open-circuit voltage at its state of charge, extended linearly beyond empty and full."""
        position = soc * _TABLE_STEPS
        index = np.minimum(np.maximum(position.astype(np.intp), 0), _TABLE_STEPS - 1)
        below, inside = self.ocv_v.take(index), np.minimum(np.maximum(soc, 0), 1)
        shared_v = below + (self.ocv_v.take(index + 1) - below) * (position - index)
        return np.asarray(shared_v + 4 * self.bend_v * inside * (1 - inside))


def retired_cells(
    soh: Array, chemistry: str, nominal_ah: float, random: np.random.Generator, variety: float = 1.0
) -> SimulatedCells:
    """Random cells with the given states of health, which are fractions.

    Resistance grows with wear. It also scatters for other reasons, such as contacts and make, and so does the
    temperature of the bench. `variety` scales all such scatter.
    """
    from scipy.interpolate import PchipInterpolator

    def scatter(spread: float) -> Array:
        return np.exp(random.normal(0, variety * spread, len(soh)))

    wear, new_ohm = 1 - soh, 0.045 / nominal_ah  # 45 mV at 1C
    return SimulatedCells(
        ocv_v=PchipInterpolator(*CHEMISTRIES[chemistry].ocv_curve())(np.linspace(0, 1, _TABLE_STEPS + 1)),
        nominal_ah=nominal_ah,
        capacity_ah=soh * nominal_ah,
        r0_ohm=new_ohm * (1 + 0.8 * wear) * scatter(0.12),
        r1_ohm=0.45 * new_ohm * (1 + 2.0 * wear) * scatter(0.04),
        tau1_s=3.0 * (1 + wear) * scatter(0.12),
        r2_ohm=0.7 * new_ohm * (1 + 1.5 * wear) * scatter(0.04),
        tau2_s=45.0 * scatter(0.12),
        bend_v=random.normal(0, variety * 0.004, len(soh)) * (0.3 if CHEMISTRIES[chemistry].is_flat else 1),
        ambient_k=298.0 + random.normal(0, variety * 0.7, len(soh)),
    )


def cells_of_modules(
    modules: SimulatedCells, series: int, chemistry: str, random: np.random.Generator
) -> SimulatedCells:
    """For each of these a module of like cells, one after the other. In a quarter, one cell is far weaker."""
    count, soh = len(modules), modules.capacity_ah / modules.nominal_ah
    own_soh = soh[:, None] * random.normal(1, _SOH_WITHIN, (count, series))
    weak = random.permutation(count)[: round(_WEAK_SHARE * count)]
    own_soh[weak, random.integers(series, size=len(weak))] *= 1 - random.uniform(*_WEAKER_BY, len(weak))
    cells = retired_cells(own_soh.ravel(), chemistry, modules.nominal_ah, random, _VARIETY_WITHIN)
    typical = retired_cells(soh, chemistry, modules.nominal_ah, random, variety=0)
    scatter: dict[str, Any] = {
        name: getattr(cells, name) * (getattr(modules, name) / getattr(typical, name)).repeat(series)
        for name in ("r0_ohm", "r1_ohm", "tau1_s", "r2_ohm", "tau2_s")
    }
    bend_v = cells.bend_v + modules.bend_v.repeat(series)
    return replace(cells, **scatter, bend_v=bend_v, ambient_k=modules.ambient_k.repeat(series))


@dataclass(frozen=True)
class Physics:
    """The constants that the paper's equations leave open. They are our own choice of typical values."""

    heat_capacity_j_per_k_ah: float = 25.0  # m Cm of eq. 8, for each nominal ampere-hour
    cooling_w_per_k_ah: float = 0.015  # q A of eq. 8
    resistance_activation_j_per_mol: float = 20_000.0  # a warm cell conducts better
    fade_factor: float = 30_000.0  # B of eq. 9
    past_throughput_cycles: float = 2000.0  # a retired cell is far along the curve of eq. 9
    efficiency_per_k: float = 2e-4  # kη of eq. 10
    growth_per_s: float = 1e-3  # kr of eq. 11, as a share of the ohmic resistance
    growth_activation_j_per_mol: float = 30_000.0  # Ea of eq. 11


def capacity_loss_pct(throughput_ah: float, c_rate: float, temperature_k: Array, factor: float) -> Array:
    """The capacity that a cell has lost through cycling.

    Parameters
    ----------
    throughput_ah
        All the charge that has passed through the cell [Ah].
    c_rate
        The current, as a multiple of the nominal capacity [1/h].
    temperature_k
        The cell's temperature [K].
    factor
        The pre-exponential factor B.

    Returns
    -------
    The loss [% of the nominal capacity].

    References
    ----------
    Lai et al. (2018), eq. 9.
    """
    activation_j_per_mol = FADE_ACTIVATION_J_PER_MOL - FADE_J_PER_MOL_PER_C_RATE * c_rate
    arrhenius = np.exp(-activation_j_per_mol / (GAS_CONSTANT * temperature_k))
    return np.asarray(factor * arrhenius * throughput_ah**THROUGHPUT_EXPONENT)


class Circuit:
    """The state of many cells, which start at rest and at their ambient temperature. Charge current is positive.

    Parameters
    ----------
    cells, soc
        The cells, and each one's state of charge at the start, as a fraction.
    physics
        The thermal and ageing constants; typical ones by default.

    References
    ----------
    Lai et al. (2018), section 3.1, eq. 7 to 11. The efficiency of eq. 10 is capped at 1.
    """

    def __init__(self, cells: SimulatedCells, soc: Array, physics: Physics | None = None) -> None:
        self.cells, self.physics = cells, physics or Physics()
        self.soc, self.temperature_k = soc.copy(), cells.ambient_k.copy()
        self.capacity_ah, self.r0_ohm = cells.capacity_ah.copy(), cells.r0_ohm.copy()
        self._rc1_v, self._rc2_v = np.zeros(len(cells)), np.zeros(len(cells))
        self._throughput_ah = FADE_LAW_CELL_AH * self.physics.past_throughput_cycles

    def _scaled_a(self, current_a: float) -> Array:
        """All resistances change with temperature by one factor, so it is applied to the current instead."""
        activation_k = self.physics.resistance_activation_j_per_mol / GAS_CONSTANT
        return np.asarray(current_a * np.exp(activation_k * (1 / self.temperature_k - 1 / REFERENCE_K)))

    def voltage_v(self, current_a: float) -> Array:
        """Equation 7."""
        return self.cells.open_circuit_v(self.soc) + self._scaled_a(current_a) * self.r0_ohm + self._rc1_v + self._rc2_v

    def advance(self, current_a: float, step_s: Array | float) -> None:
        """Let the current flow for this time, which is one for all cells, or one for each."""
        cells, physics, scaled_a = self.cells, self.physics, self._scaled_a(current_a)
        heat_w = current_a * (scaled_a * self.r0_ohm + self._rc1_v + self._rc2_v)
        self._rc1_v += (self._rc1_v - scaled_a * cells.r1_ohm) * np.expm1(-step_s / cells.tau1_s)
        self._rc2_v += (self._rc2_v - scaled_a * cells.r2_ohm) * np.expm1(-step_s / cells.tau2_s)
        if current_a:
            efficiency = np.minimum(1 + physics.efficiency_per_k * (self.temperature_k - REFERENCE_K), 1)  # eq. 10
            self.soc += (efficiency if current_a > 0 else 1) * current_a * step_s / 3600 / self.capacity_ah
            c_rate = abs(current_a) / cells.nominal_ah
            step_ah = FADE_LAW_CELL_AH * c_rate * step_s / 3600
            loss_pct = capacity_loss_pct(self._throughput_ah, c_rate, self.temperature_k, physics.fade_factor)
            loss_growth = (1 + step_ah / self._throughput_ah) ** THROUGHPUT_EXPONENT - 1
            self.capacity_ah -= loss_pct * (loss_growth * cells.nominal_ah / 100)
            self._throughput_ah += step_ah if isinstance(step_ah, float) else float(step_ah.mean())
        growth = np.exp(-physics.growth_activation_j_per_mol / (GAS_CONSTANT * self.temperature_k))
        self.r0_ohm += cells.r0_ohm * physics.growth_per_s * step_s * growth  # eq. 11
        settled_k = cells.ambient_k + heat_w / (physics.cooling_w_per_k_ah * cells.nominal_ah)  # eq. 8, over the step
        heat_decay = np.exp(-step_s * physics.cooling_w_per_k_ah / physics.heat_capacity_j_per_k_ah)
        self.temperature_k = settled_k + (self.temperature_k - settled_k) * heat_decay


def sensed(values: Array, noise: float, resolution: float, random: np.random.Generator) -> Array:
    """The values as a sensor would log them: with normal noise, and rounded to its resolution."""
    return np.round(random.normal(values, noise) / resolution) / round(1 / resolution) + 0.0  # no minus zero
