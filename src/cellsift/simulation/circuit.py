"""The cell model of Lai et al. 2018: two RC pairs, heat, fade, efficiency and resistance growth; vectorised."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array
from cellsift.simulation.cells import SimulatedCells

GAS_CONSTANT = 8.314  # J / (mol K)
REFERENCE_K = 298.0


@dataclass(frozen=True)
class Physics:
    """The paper gives the equations, and of the constants only those inside eq. 9. The others are typical values."""

    heat_capacity_j_per_k_ah: float = 25.0  # m Cm of eq. 8, for each nominal ampere-hour
    cooling_w_per_k_ah: float = 0.015  # q A of eq. 8
    resistance_activation_j_per_mol: float = 20_000.0  # a warm cell conducts better
    fade_factor: float = 30_000.0  # B of eq. 9
    past_throughput_cycles: float = 2000.0  # a retired cell is far along the curve of eq. 9
    efficiency_per_k: float = 2e-4  # kη of eq. 10
    growth_per_s: float = 1e-3  # kr of eq. 11, as a share of the ohmic resistance
    growth_activation_j_per_mol: float = 30_000.0  # Ea of eq. 11


@dataclass(frozen=True, eq=False)
class Response:
    """`voltage_v` has a row for each time; the rest is the cells' state at the end."""

    voltage_v: Array
    soc: Array
    temperature_k: Array
    capacity_ah: Array
    r0_ohm: Array


def capacity_loss_pct(
    throughput_ah: Array | float, c_rate: Array | float, temperature_k: Array, factor: float
) -> Array:
    """Lai et al. 2018, eq. 9."""
    return np.asarray(factor * np.exp((-31700 + 370.3 * c_rate) / (GAS_CONSTANT * temperature_k)) * throughput_ah**0.55)


def respond(
    cells: SimulatedCells, soc: Array, time_s: Array, current_a: Array, physics: Physics | None = None
) -> Response:
    """Row k of `current_a` (one for all cells, or one each) flows from `time_s[k]` to the next time (eq. 7)."""
    physics = physics or Physics()
    soc, temperature_k = soc.copy(), cells.ambient_k.copy()
    capacity_ah, r0_ohm = cells.capacity_ah.copy(), cells.r0_ohm.copy()
    first_v, second_v = np.zeros(len(cells)), np.zeros(len(cells))
    heat_j_per_k = physics.heat_capacity_j_per_k_ah * cells.nominal_ah
    cooling_w_per_k = physics.cooling_w_per_k_ah * cells.nominal_ah
    # Eq. 9 was fitted to cells of 2 Ah, so throughput is counted as theirs would be.
    throughput_ah = 2.0 * physics.past_throughput_cycles
    voltage_v = np.empty((len(time_s), len(cells)))
    last_step_s = np.nan
    for row, step_s in enumerate(np.diff(time_s, append=time_s[-1]).round(9).tolist()):
        if step_s != last_step_s:
            keeps_1, keeps_2 = np.exp(-step_s / cells.tau1_s), np.exp(-step_s / cells.tau2_s)
            gain_1, gain_2 = cells.r1_ohm * (1 - keeps_1), cells.r2_ohm * (1 - keeps_2)
            keeps_heat, last_step_s = np.exp(-step_s * cooling_w_per_k / heat_j_per_k), step_s
        current = current_a[row]
        coldness = 1 / (GAS_CONSTANT * temperature_k)
        scaled_a = current * np.exp(
            physics.resistance_activation_j_per_mol * (coldness - 1 / (GAS_CONSTANT * REFERENCE_K))
        )
        voltage_v[row] = cells.open_circuit_v(soc) + scaled_a * r0_ohm + first_v + second_v
        heat_w = current * (scaled_a * r0_ohm + first_v + second_v)
        first_v, second_v = first_v * keeps_1 + scaled_a * gain_1, second_v * keeps_2 + scaled_a * gain_2
        if np.any(current):
            efficiency = np.minimum(1 + physics.efficiency_per_k * (temperature_k - REFERENCE_K), 1)  # eq. 10
            soc += np.where(current > 0, efficiency, 1) * current * (step_s / 3600) / capacity_ah
            rate = np.abs(current) / cells.nominal_ah
            more_ah = 2.0 * float(np.mean(rate)) * step_s / 3600
            gained = (1 + more_ah / throughput_ah) ** 0.55 - 1
            capacity_ah -= capacity_loss_pct(throughput_ah, rate, temperature_k, physics.fade_factor) * (
                gained * cells.nominal_ah / 100
            )
            throughput_ah += more_ah
        r0_ohm += (
            cells.r0_ohm * physics.growth_per_s * step_s * np.exp(-physics.growth_activation_j_per_mol * coldness)
        )  # eq. 11
        settled_k = cells.ambient_k + heat_w / cooling_w_per_k  # eq. 8, solved over the step
        temperature_k = settled_k + (temperature_k - settled_k) * keeps_heat
    return Response(voltage_v, soc, temperature_k, capacity_ah, r0_ohm)


def sensed(values: Array, noise: float, resolution: float, random: np.random.Generator) -> Array:
    """What a sensor would log."""
    logged = random.standard_normal(values.shape)
    logged *= noise
    logged += values
    logged /= resolution
    np.round(logged, out=logged)
    logged /= round(1 / resolution)
    logged += 0.0  # no minus zero
    return logged
