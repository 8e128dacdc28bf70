"""Each fast test as a bench would run it on a simulated lot, logged as plain tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.simulation.cells import SimulatedCells, retired_cells, retired_health
from cellsift.simulation.circuit import respond, sensed


@dataclass(frozen=True)
class LotSpec:
    """What to simulate. `seed` alone decides the capacities, so one lot can be put through several tests."""

    cells: int
    chemistry: str
    nominal_ah: float
    seed: int

    @cached_property
    def cell_ids(self) -> list[str]:
        return [f"SIM-{number:0{max(3, len(str(self.cells)))}d}" for number in range(1, self.cells + 1)]

    def random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def draw_cells(self, variety: float = 1.0) -> SimulatedCells:
        random = self.random(0)
        return retired_cells(retired_health(self.cells, random), self.chemistry, self.nominal_ah, random, variety)


@dataclass(frozen=True, eq=False)
class BenchOutput:
    cells: SimulatedCells
    logs: Mapping[str, Callable[[], pl.DataFrame]]  # by file name
    truth: Mapping[str, Array] = field(default_factory=dict)  # besides capacity and resistance


def programme(steps: Sequence[tuple[float, float, float]]) -> tuple[Array, Array]:
    """Times and currents for steps of (current, duration, sampling interval)."""
    starts = np.cumsum([0.0, *(duration for _, duration, _ in steps)])
    times = [
        start + every * np.arange(round(duration / every))
        for start, (_, duration, every) in zip(starts, steps, strict=False)
    ]
    currents = [np.full(len(own), step[0]) for own, step in zip(times, steps, strict=True)]
    return np.concatenate(times).round(6), np.concatenate(currents)


def cell_log(spec: LotSpec, time_s: Array, current_a: Array, voltage_v: Array, cell: int) -> pl.DataFrame:
    random = np.random.default_rng([spec.seed, 2, cell])
    size_a = spec.nominal_ah
    return pl.DataFrame({
        "time_s": time_s,
        "current_a": sensed(current_a + random.normal(0, 2e-4 * size_a), 3e-4 * size_a, 1e-4, random),
        "voltage_v": sensed(voltage_v, 1e-4, 1e-4, random),
    })  # fmt: skip


def pulse(spec: LotSpec) -> BenchOutput:
    """The five pulses of the PulseBat data, after a quarter of the nominal charge has gone into each empty cell."""
    cells = spec.draw_cells()
    steps = [(0.0, 10.0, 1.0)]
    for rate in (0.5, -0.5, 1.0, -1.0, 1.5):
        steps += [(rate * spec.nominal_ah, 5.0, 0.1), (0.0, 1.0, 0.1), (0.0, 74.0, 1.0)]
    time_s, current_a = programme(steps)
    soc = spec.random(1).normal(0.04, 0.015, spec.cells) + 0.25 * spec.nominal_ah / cells.capacity_ah
    voltage_v = respond(cells, soc, time_s, current_a).voltage_v
    logs = {
        f"{name}.csv": partial(cell_log, spec, time_s, current_a, voltage_v[:, i], i)
        for i, name in enumerate(spec.cell_ids)
    }
    return BenchOutput(cells, logs)


def _string(
    spec: LotSpec, time_s: Array, current_a: Array, voltage_v: Array, cells: slice, resolution_v: float
) -> pl.DataFrame:
    random = np.random.default_rng([spec.seed, 4, cells.start])
    logged_v = sensed(voltage_v[:, cells], 0.3 * resolution_v + 7e-5, resolution_v, random)
    logged_a = sensed(current_a, 3e-4 * spec.nominal_ah, 1e-3, random)
    return pl.DataFrame({"time_s": time_s, "current_a": logged_a}).hstack(
        pl.DataFrame(logged_v, spec.cell_ids[cells], orient="row")
    )


def discharge(spec: LotSpec) -> BenchOutput:
    """Lai's test, in strings of up to 108 cells: ten minutes each of rest, 11 A for every 32.5 Ah, and rest.

    As in the paper's simulation, the cells differ in little but their wear.
    """
    cells = spec.draw_cells(variety=0.2)
    time_s, current_a = programme([(0.0, 601.0, 1.0), (-11 * spec.nominal_ah / 32.5, 600.0, 1.0), (0.0, 600.0, 1.0)])
    voltage_v = respond(cells, np.ones(spec.cells), time_s, current_a).voltage_v
    logs = {
        f"string-{number:03d}.csv": partial(
            _string, spec, time_s, current_a, voltage_v, slice(int(own[0]), int(own[-1]) + 1), 1e-4
        )
        for number, own in enumerate(np.array_split(np.arange(spec.cells), -(-spec.cells // 108)), 1)
    }
    if spec.cells == 1:
        logs = {f"{spec.cell_ids[0]}.csv": partial(cell_log, spec, time_s, current_a, voltage_v[:, 0], 0)}
    return BenchOutput(cells, logs)


def window(spec: LotSpec) -> BenchOutput:
    """A charge at C/2 from a low, unknown state of charge, until the cell reaches its top voltage."""
    cells = spec.draw_cells()
    time_s, current_a = programme([(0.0, 60.0, 10.0), (0.5 * spec.nominal_ah, 7200.0, 10.0)])
    voltage_v = respond(cells, spec.random(1).uniform(0.03, 0.25, spec.cells), time_s, current_a).voltage_v
    ends = (voltage_v >= (3.6 if spec.chemistry == "lfp" else 4.2)).argmax(axis=0) + 1
    logs = {
        f"{name}.csv": partial(cell_log, spec, time_s[:end], current_a[:end], voltage_v[:end, i], i)
        for i, (name, end) in enumerate(zip(spec.cell_ids, ends, strict=True))
    }
    return BenchOutput(cells, logs)


def impedance(spec: LotSpec) -> BenchOutput:
    """10 kHz to 10 mHz near half charge. Each cell has its own contact and leads, and a fast arc within its R0."""
    cells, random = spec.draw_cells(), spec.random(5)
    frequency_hz = 10 ** (np.arange(40, -21, -1) / 10)
    jw, soc = 2j * np.pi * frequency_hz[:, None], random.normal(0.5, 0.02, spec.cells)
    film_ohm = (
        0.012
        / spec.nominal_ah
        * (2.5 - 1.5 * cells.capacity_ah / spec.nominal_ah)
        * random.lognormal(0, 0.04, spec.cells)
    )
    slope_v = (cells.open_circuit_v(soc + 0.01) - cells.open_circuit_v(soc - 0.01)) / 0.02
    arcs = ((film_ohm, 0.004), (cells.r1_ohm, cells.tau1_s), (cells.r2_ohm, cells.tau2_s))
    z_ohm = sum(ohm / (1 + jw * tau_s) for ohm, tau_s in arcs) * random.lognormal(0, 0.02, spec.cells) + slope_v / (
        3600 * cells.capacity_ah * jw
    )
    z_ohm += (
        cells.r0_ohm * random.uniform(0.7, 0.9, spec.cells)
        + jw * random.uniform(4e-7, 8e-7, spec.cells) / spec.nominal_ah
    )
    z_ohm += 0.001 * np.abs(z_ohm) * (random.standard_normal(z_ohm.shape) + 1j * random.standard_normal(z_ohm.shape))

    def spectrum(cell: int) -> pl.DataFrame:
        parts = {"frequency_hz": frequency_hz, "z_real_ohm": z_ohm[:, cell].real, "z_imag_ohm": z_ohm[:, cell].imag}
        return pl.DataFrame(parts).select(pl.all().round_sig_figs(6), temperature_c=25, soc_pct=50)

    return BenchOutput(cells, {f"{name}.csv": partial(spectrum, i) for i, name in enumerate(spec.cell_ids)})


def pack(spec: LotSpec) -> BenchOutput:
    """A pack like that of Yang et al.: 49.46 ± 1.5 Ah of 60, and 30 points apart in state of charge."""
    random = spec.random(0)
    soh = random.normal(49.46, 1.5, spec.cells) / 60
    cells = retired_cells(soh, spec.chemistry, spec.nominal_ah, random, variety=0.5)
    return cycle_string(spec, replace(cells, bend_v=np.zeros(spec.cells)), random.uniform(0.005, 0.305, spec.cells))


def cycle_string(spec: LotSpec, cells: SimulatedCells, soc: Array, rate: float = 0.1) -> BenchOutput:
    """Discharge the string until one module is empty; then log a charge until one is full, and a discharge again."""
    soc = soc - (soc * cells.capacity_ah).min() / cells.capacity_ah + 0.002
    current_a = rate * spec.nominal_ah
    lasts_s = 10 * int(((0.999 - soc) * cells.capacity_ah).min() / current_a * 360)
    rest = (0.0, 600.0, 10.0)
    time_s, current = programme(
        [rest, (current_a, lasts_s, 10.0), (0.0, 1800.0, 10.0), (-current_a, lasts_s, 10.0), rest]
    )
    voltage_v = respond(cells, soc, time_s, current).voltage_v
    log = partial(_string, spec, time_s, current, voltage_v, slice(0, spec.cells), 1e-3)
    return BenchOutput(cells, {"pack.csv": log}, {"soc_start_pct": 100 * soc})


@dataclass(frozen=True)
class Bench:
    """A test, and the lot that it simulates unless told otherwise."""

    run: Callable[[LotSpec], BenchOutput]
    chemistry: str = "nmc"
    nominal_ah: float = 32.5
    references: int = 20
    cells: range = range(1, 100_001)


BENCHES = {
    "pulse": Bench(pulse),
    "discharge": Bench(discharge),
    "window": Bench(window),
    "impedance": Bench(impedance),
    "pack": Bench(pack, "lfp", 60.0, 10, range(3, 2001)),
}
