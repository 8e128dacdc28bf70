"""Each fast test as a bench would run it on a simulated lot, logged as plain tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from cellsift.records import Array
from cellsift.simulation.cells import Cells, retired_cells, retired_health
from cellsift.simulation.circuit import respond, sensed


@dataclass(frozen=True)
class Order:
    """What to simulate. `seed` alone decides the cells, so one lot can be put through several tests."""

    cells: int
    chemistry: str
    nominal_ah: float
    seed: int

    @property
    def cell_ids(self) -> list[str]:
        return [f"SIM-{number:0{max(3, len(str(self.cells)))}d}" for number in range(1, self.cells + 1)]

    def random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    def lot(self) -> Cells:
        random = self.random(0)
        return retired_cells(retired_health(self.cells, random), self.chemistry, self.nominal_ah, random)


@dataclass(frozen=True, eq=False)
class Run:
    cells: Cells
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


def _trace(order: Order, time_s: Array, current_a: Array, voltage_v: Array, cell: int) -> pl.DataFrame:
    random = np.random.default_rng([order.seed, 2, cell])
    size_a = order.nominal_ah
    return pl.DataFrame({
        "time_s": time_s,
        "current_a": sensed(current_a + random.normal(0, 2e-4 * size_a), 3e-4 * size_a, 1e-4, random),
        "voltage_v": sensed(voltage_v, 1e-4, 1e-4, random),
    })  # fmt: skip


def pulse(order: Order) -> Run:
    """The five pulses of the PulseBat data, after a quarter of the nominal charge has gone into each empty cell."""
    cells = order.lot()
    steps = [(0.0, 10.0, 1.0)]
    for rate in (0.5, -0.5, 1.0, -1.0, 1.5):
        steps += [(rate * order.nominal_ah, 5.0, 0.1), (0.0, 1.0, 0.1), (0.0, 74.0, 1.0)]
    time_s, current_a = programme(steps)
    soc = order.random(1).normal(0.04, 0.015, order.cells) + 0.25 * order.nominal_ah / cells.capacity_ah
    voltage_v = respond(cells, soc, time_s, current_a).voltage_v
    logs = {
        f"{name}.csv": partial(_trace, order, time_s, current_a, voltage_v[:, i], i)
        for i, name in enumerate(order.cell_ids)
    }
    return Run(cells, logs)


BENCHES: Mapping[str, Callable[[Order], Run]] = {"pulse": pulse}
