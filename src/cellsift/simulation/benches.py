"""Each fast test as a bench would run it on a simulated lot, logged as plain tables.

Numbers without a source are our own choice of typical values.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.fast_tests import pack_log, test_named
from cellsift.fast_tests.schedule import Choices, Rating, Schedule, Step
from cellsift.simulation.circuit import Circuit, SimulatedCells, cells_of_modules, retired_cells, sensed

MAX_STRING_CELLS = 108  # in one log of the discharge test; a larger lot is split into several strings
ARRIVING_SOC = (0.2, 0.6)

SWITCHING_S = 0.1  # from the row that reaches a limit to the first row of the next step
REST_INTERVAL_S = 1.0  # a rest is logged no faster, which keeps large lots small

Readings = tuple[Array, Array, Array]  # times [s], currents [A], and voltages [V] with a column for each cell
ChannelLog = Callable[[int], Readings]


@dataclass(frozen=True)
class LotSpec:
    """What to simulate. `seed` alone decides the capacities, so one lot can be put through several tests."""

    cells: int
    chemistry: str
    nominal_ah: float
    seed: int
    series: int = 1  # above 1, each of the `cells` is a module

    @cached_property
    def cell_ids(self) -> list[str]:
        return [f"SIM-{number:0{max(3, len(str(self.cells)))}d}" for number in range(1, self.cells + 1)]

    def random(self, *stream: int) -> np.random.Generator:
        """A random generator that is independent of those with other `stream` numbers."""
        return np.random.default_rng([self.seed, *stream])

    def draw_cells(self, variety: float = 1.0) -> SimulatedCells:
        """The lot's single cells, module by module, which are the same at every call."""
        random = self.random(0)
        soh = 0.42 + 0.55 * random.beta(3.6, 2.0, self.cells)  # mostly 0.7 to 0.9, with a tail that is far worse
        return self.as_modules(retired_cells(soh, self.chemistry, self.nominal_ah, random, variety))

    def schedule(self, test: str) -> Schedule:
        """What `programme` writes for these cells by default."""
        return test_named(test).schedule(Rating.usual(self.nominal_ah, self.chemistry, self.series), Choices())

    def on_arrival(self, cells: SimulatedCells) -> Circuit:
        return Circuit(cells, self.soc_of(cells, self.random(1).uniform(*ARRIVING_SOC, self.cells)))

    def as_modules(self, cells: SimulatedCells) -> SimulatedCells:
        return cells_of_modules(cells, self.series, self.chemistry, self.random(6)) if self.series > 1 else cells

    def by_module(self, values: Array) -> Array:
        """The single cells' values, with a last axis for the cells of each module."""
        return values.reshape(*values.shape[:-1], self.cells, self.series)

    def soc_of(self, cells: SimulatedCells, module_soc: Array) -> Array:
        """Each single cell's state of charge. A module is balanced when full, and empty when its weakest cell is."""
        drawn_ah = (1 - module_soc) * self.by_module(cells.capacity_ah).min(axis=1)
        return module_soc if self.series == 1 else 1 - drawn_ah.repeat(self.series) / cells.capacity_ah


def run_steps(circuit: Circuit, steps: Sequence[Step], rated_series: int, wired_series: int) -> ChannelLog:
    """Run steps that were declared for `rated_series` cells on channels of `wired_series`, and give each one's log.

    A step ends when any cell of the channel reaches its share of the voltage limit, as the sheet demands for modules.
    """
    logged, start_s = [], np.zeros(channels := len(circuit.soc) // wired_series)
    for step in steps:
        wanted_s = step.log_every_s if step.current_a else max(step.log_every_s, min(REST_INTERVAL_S, step.duration_s))
        readings = max(1, round(step.duration_s / wanted_s))
        interval_s, voltages_v = step.duration_s / readings, list[Array]()
        running, rows = np.ones(channels, bool), np.zeros(channels, np.intp)
        while len(voltages_v) < readings and running.any():
            voltages_v.append(circuit.voltage_v(step.current_a).reshape(channels, wired_series))
            rows += running
            if step.until_voltage_v:
                beyond_v = np.sign(step.current_a) * (voltages_v[-1] - step.until_voltage_v / rated_series)
                running &= beyond_v.max(axis=1) < 0
            circuit.advance(step.current_a, interval_s if running.all() else interval_s * running.repeat(wired_series))
        logged.append((start_s, interval_s, step.current_a, np.stack(voltages_v), rows))
        start_s = start_s + np.where(running, step.duration_s, (rows - 1) * interval_s + SWITCHING_S)

    def log(i: int) -> Readings:
        parts = [
            (start_s[i] + interval_s * np.arange(rows[i]), np.full(rows[i], current_a), voltage_v[: rows[i], i])
            for start_s, interval_s, current_a, voltage_v, rows in logged
        ]
        time_s, current_a, voltage_v = map(np.concatenate, zip(*parts, strict=True))
        return time_s.round(6), current_a, voltage_v

    return log


@dataclass(frozen=True, eq=False)
class BenchOutput:
    """The cells that were tested, and their logs."""

    cells: SimulatedCells
    logs: Mapping[str, Callable[[], pl.DataFrame]]  # by file name; each is made when called
    truth: Mapping[str, Array] = field(default_factory=dict)  # columns for truth.csv, besides capacity and resistance


def cell_log(spec: LotSpec, time_s: Array, current_a: Array, voltage_v: Array, *, cell: int) -> pl.DataFrame:
    """The log of the cell or module with that index, with the noise and the current offset of its channel."""
    random = spec.random(2, cell)
    logged_a = sensed(current_a + random.normal(0, 2e-4 * spec.nominal_ah), 3e-4 * spec.nominal_ah, 1e-4, random)
    taps_v = voltage_v.reshape(len(time_s), -1)
    log = {"time_s": time_s, "current_a": logged_a, "voltage_v": sensed(taps_v.sum(axis=1), 1e-4, 1e-4, random)}
    taps = enumerate(taps_v.T if spec.series > 1 else (), 1)
    return pl.DataFrame(log | {f"tap_{number}_v": sensed(tap_v, 1e-4, 1e-4, random) for number, tap_v in taps})


def _string_log(spec: LotSpec, readings: Readings, cells: slice, resolution_v: float) -> pl.DataFrame:
    """The log of some cells in series: one current, and a column of voltages for each cell."""
    (time_s, current_a, voltage_v), random = readings, spec.random(4, cells.start)
    logged_v = sensed(spec.by_module(voltage_v)[:, cells].sum(axis=2), 0.3 * resolution_v + 7e-5, resolution_v, random)
    log = pl.DataFrame({"time_s": time_s, "current_a": sensed(current_a, 3e-4 * spec.nominal_ah, 1e-3, random)})
    return log.hstack(pl.DataFrame(logged_v, spec.cell_ids[cells], orient="row"))


def on_channels(spec: LotSpec, steps: Sequence[Step], prepared: Circuit | None = None) -> BenchOutput:
    """Each cell or module on a channel of its own. Unless they are `prepared`, they begin as they arrive."""
    circuit = prepared or spec.on_arrival(spec.draw_cells())
    readings = run_steps(circuit, steps, spec.series, spec.series)

    def log(cell: int) -> pl.DataFrame:
        return cell_log(spec, *readings(cell), cell=cell)

    return BenchOutput(circuit.cells, {f"{name}.csv": partial(log, i) for i, name in enumerate(spec.cell_ids)})


def discharge(spec: LotSpec) -> BenchOutput:
    """As in Lai et al. (2018), cells are filled one by one and tested in strings, and differ in little but wear."""
    circuit, schedule = spec.on_arrival(spec.draw_cells(variety=0.2)), spec.schedule("discharge")
    run_steps(circuit, schedule.preparation, spec.series, spec.series)
    if spec.cells == 1 or spec.series > 1:
        return on_channels(spec, schedule.test, circuit)
    readings = run_steps(circuit, schedule.test, 1, spec.cells)(0)
    parts = np.array_split(np.arange(spec.cells), -(-spec.cells // MAX_STRING_CELLS))
    logs = [partial(_string_log, spec, readings, slice(part[0], part[-1] + 1), 1e-4) for part in parts]
    return BenchOutput(circuit.cells, {f"string-{number:03d}.csv": log for number, log in enumerate(logs, 1)})


def impedance(spec: LotSpec) -> BenchOutput:
    """A spectrum from 10 kHz to 10 mHz near half charge.

    To the cell's circuit it adds a fast arc for the surface film, and the contacts and leads, which differ by cell.
    """
    cells, random, count = spec.draw_cells(), spec.random(5), spec.cells * spec.series
    frequency_hz = 10 ** (np.arange(40, -21, -1) / 10)
    jw, soc = 2j * np.pi * frequency_hz[:, None], random.normal(0.5, 0.02, count)
    film_ohm = 0.012 / spec.nominal_ah * (2.5 - 1.5 * cells.capacity_ah / spec.nominal_ah)
    film_ohm *= random.lognormal(0, 0.04, count)
    arcs = ((film_ohm, 0.004), (cells.r1_ohm, cells.tau1_s), (cells.r2_ohm, cells.tau2_s))
    arcs_ohm = sum(ohm / (1 + jw * tau_s) for ohm, tau_s in arcs) * random.lognormal(0, 0.02, count)
    ocv_slope_v = (cells.open_circuit_v(soc + 0.01) - cells.open_circuit_v(soc - 0.01)) / 0.02
    z_ohm = arcs_ohm + ocv_slope_v / (3600 * cells.capacity_ah * jw)
    z_ohm += cells.r0_ohm * random.uniform(0.7, 0.9, count) + jw * random.uniform(4e-7, 8e-7, count) / spec.nominal_ah
    z_ohm += 0.001 * np.abs(z_ohm) * (random.standard_normal(z_ohm.shape) + 1j * random.standard_normal(z_ohm.shape))
    z_ohm = spec.by_module(z_ohm).sum(axis=2)

    def spectrum(cell: int) -> pl.DataFrame:
        parts = {"frequency_hz": frequency_hz, "z_real_ohm": z_ohm[:, cell].real, "z_imag_ohm": z_ohm[:, cell].imag}
        return pl.DataFrame(parts).select(pl.all().round_sig_figs(6), temperature_c=25, soc_pct=50)

    return BenchOutput(cells, {f"{cell_id}.csv": partial(spectrum, i) for i, cell_id in enumerate(spec.cell_ids)})


def pack(spec: LotSpec) -> BenchOutput:
    """A pack like that of Yang et al.: 49.46 ± 1.5 Ah left of 60, and states of charge 30 points apart."""
    random = spec.random(0)
    soh = random.normal(49.46, 1.5, spec.cells) / 60
    cells = retired_cells(soh, spec.chemistry, spec.nominal_ah, random, variety=0.5)
    cells = spec.as_modules(replace(cells, bend_v=np.zeros(spec.cells)))
    return cycle_string(spec, cells, spec.soc_of(cells, random.uniform(0.005, 0.305, spec.cells)))


def cycle_string(spec: LotSpec, cells: SimulatedCells, soc: Array, rate: float = 0.1) -> BenchOutput:
    """The log of a string's pack test, at the C-rate `rate`. The cut-off is that of the cells' true capacities.

    Before the log starts, the string is discharged from the states of charge `soc` until one module is empty.
    """
    soc = soc - (soc * cells.capacity_ah).min() / cells.capacity_ah + 0.002
    rating = replace(Rating.usual(spec.nominal_ah, spec.chemistry), min_v=cells.ocv_v[0])

    @cache
    def log() -> pl.DataFrame:
        steps = pack_log.TEST.schedule(rating, Choices(), rate).test
        readings = run_steps(Circuit(cells, soc), steps, 1, len(cells))(0)
        return _string_log(spec, readings, slice(0, spec.cells), 1e-3)

    return BenchOutput(cells, {"pack.csv": log}, {"soc_start_pct": 100 * spec.by_module(soc).min(axis=1)})


@dataclass(frozen=True)
class Bench:
    """A simulated test, with the defaults for its lot and the numbers of cells that it accepts."""

    run: Callable[[LotSpec], BenchOutput]
    chemistry: str = "nmc"
    nominal_ah: float = 32.5
    references: int = 20
    cells: range = range(1, 100_001)


BENCHES = {
    "pulse": Bench(lambda spec: on_channels(spec, spec.schedule("pulse").steps)),
    "discharge": Bench(discharge),
    "window": Bench(lambda spec: on_channels(spec, spec.schedule("window").steps)),
    "impedance": Bench(impedance),
    "pack": Bench(pack, "lfp", 60.0, 10, range(3, 2001)),
}
