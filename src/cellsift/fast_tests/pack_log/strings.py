"""The series strings of a lot, put together from the half-cycles of their logs.

Thresholds are our own choice, for the reason beside each.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.fast_tests.base import Measurements
from cellsift.fast_tests.measurements import matrix
from cellsift.fast_tests.pack_log.half_cycles import POINTS
from cellsift.signals.incremental_capacity import incremental_capacity
from cellsift.signals.resistance import MAX_DELTA_T_S

DIRECTIONS = {"charge": 1, "discharge": -1}
MAIN_AMONG_FIRST = 8  # of a log's half-cycles: by later ones, the modules have left the state in which it began
LONG_CHARGE_FRACTION = 0.7  # of the largest half-cycle: one that passes more shows as much
POLARISATION_FACTOR = 2  # by the end of a half-cycle, polarisation has about doubled the ohmic drop


@dataclass(frozen=True, eq=False)
class HalfCycle:
    """One long charge or discharge of a string, averaged over `POINTS` equal steps of charge, in order of time."""

    direction: int  # +1 for a charge, -1 for a discharge
    before_ah: float  # the net charge that had gone into the string since its log began
    charge_ah: float
    duration_s: float
    file: str
    current_a: Array
    voltage_v: Array  # a row for each module
    first_v: Array  # each module's first and last reading under load
    last_v: Array

    @property
    def median_current_a(self) -> float:
        return float(np.median(self.current_a))

    def constant_current_v(self, resistance_ohm: Array) -> Array:
        """The voltages as if the current had stayed at its median. A step in current would be a false dQ/dV peak."""
        return self.voltage_v - np.outer(resistance_ohm, self.current_a - self.median_current_a)

    def open_circuit_ends_v(self, resistance_ohm: float) -> Array:
        """Two rows: each module's first and last voltage, without the drop that the current causes."""
        drops_v = self.current_a[[0, -1]] * resistance_ohm * (1, POLARISATION_FACTOR)
        return np.array([self.first_v, self.last_v]) - drops_v[:, None]


@dataclass(frozen=True, eq=False)
class LoggedString:
    """Modules in series that were logged together, in one file or several. They are sorted by id."""

    name: str
    modules: pl.DataFrame  # cell_id, file, nominal_ah, chemistry, position, ocv_v, resistance_mohm, delta_t_s
    half_cycles: tuple[HalfCycle, ...]
    files: tuple[str, ...]

    @property
    def resistance_ohm(self) -> Array:
        """Each module's resistance; the median of the others where it is unknown, and 0 if none is known."""
        known = floats(self.modules, "resistance_mohm") / 1000
        return np.nan_to_num(known, nan=float(np.nanmedian(known)) if np.isfinite(known).any() else 0.0)

    def main_half_cycle(self, direction: int) -> HalfCycle | None:
        """The slowest half-cycle in this direction, among those that pass nearly the most charge."""
        logs = (list(cycles)[:MAIN_AMONG_FIRST] for _, cycles in groupby(self.half_cycles, lambda cycle: cycle.file))
        cycles = [cycle for log in logs for cycle in log if cycle.direction == direction]
        enough_ah = LONG_CHARGE_FRACTION * max((cycle.charge_ah for cycle in cycles), default=0)
        return max((c for c in cycles if c.charge_ah >= enough_ah), key=lambda cycle: cycle.duration_s, default=None)

    def incremental_capacity(self, cycle: HalfCycle, smoothing_v: float) -> tuple[Array, Array]:
        """A grid of voltages, and each module's dQ/dV on it during this half-cycle."""
        return incremental_capacity(cycle.constant_current_v(self.resistance_ohm), cycle.charge_ah, smoothing_v)


def logged_strings(measurements: Measurements) -> list[LoggedString]:
    """The strings in a lot. Files that share a module's id are of one string, which is named after the first."""
    string_of: dict[str, str] = {}
    files: dict[str, list[pl.DataFrame]] = {}
    for (file,), rows in sorted(measurements.partition_by("file", as_dict=True).items()):
        name = next((string_of[cell_id] for cell_id in rows["cell_id"] if cell_id in string_of), str(file))
        string_of |= dict.fromkeys(rows["cell_id"], name)
        files.setdefault(name, []).append(rows)
    return [_logged_string(name, pl.concat(frames)) for name, frames in files.items()]


def _logged_string(name: str, rows: pl.DataFrame) -> LoggedString:
    first_known = pl.col("file", "nominal_ah", "chemistry", "position", "ocv_v").drop_nulls().first()
    loads_first = rows.sort(pl.col("direction") == 0, maintain_order=True)
    known = pl.col("resistance_mohm").is_not_null()
    quick = known & (pl.col("delta_t_s") <= MAX_DELTA_T_S)
    resistance = pl.col("resistance_mohm", "delta_t_s").filter(quick | (known & ~quick.any())).mean()
    modules = loads_first.group_by("cell_id").agg(first_known, resistance).sort("cell_id")
    cycles = []
    for _, cycle in sorted(rows.filter(pl.col("direction") != 0).partition_by("file", "start_s", as_dict=True).items()):
        voltage_v = np.full((modules.height, POINTS + 2), np.nan)  # a module may be missing from one of the files
        logged_v = np.column_stack((floats(cycle, "first_v"), matrix(cycle, "curve_v"), floats(cycle, "last_v")))
        voltage_v[modules["cell_id"].search_sorted(cycle["cell_id"]).to_numpy()] = logged_v
        shared = cycle.select("direction", "before_ah", "charge_ah", "duration_s", "file").row(0, named=True)
        first_v, curve_v, last_v = voltage_v[:, 0], voltage_v[:, 1:-1], voltage_v[:, -1]
        current_a = matrix(cycle, "curve_a")[0]
        cycles.append(HalfCycle(current_a=current_a, voltage_v=curve_v, first_v=first_v, last_v=last_v, **shared))
    return LoggedString(name, modules, tuple(cycles), tuple(rows["file"].unique().sort()))
