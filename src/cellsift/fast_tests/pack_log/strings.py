"""Reduce each log of a series string, and put a lot's strings together from their logs.

A log gives half-cycles, which are its long charges and discharges, and how each module stands against the rest.
Thresholds without a source are our own choice, for the reason beside each.
"""

from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import DAY_S, BmsClaims, Steps, StringLog, median_cell_v
from cellsift.fast_tests.base import Measurements, Recipe, finite_median, matrix
from cellsift.signals.ordinary_use import drift_of, is_intermittent, quiet_rows, steadiest_stretch
from cellsift.signals.resistance import MAX_DELTA_T_S, relative_resistance, step_resistance_mohm
from cellsift.signals.steps import only_rests, steps_of
from cellsift.signals.voltages import fill_dropouts, incremental_capacity

DIRECTIONS = {"charge": 1, "discharge": -1}
MAIN_AMONG_FIRST = 8  # of a log's half-cycles: by later ones, the modules have left the state in which it began
LONG_CHARGE_FRACTION = 0.7  # of the largest half-cycle: one that passes more shows as much
POLARISATION_FACTOR = 2  # by the end of a half-cycle, polarisation has about doubled the ohmic drop

POINTS, MAX_HALF_CYCLES = 300, 24  # kept of each curve, and of each log: they bound the memory
MIN_DURATION_S, MIN_ROWS = 300.0, 5  # a shorter half-cycle shows no curve
MAX_BLIP_S = 30  # so brief a current, as from regenerative braking, does not end a half-cycle
MIN_CHARGE_FRACTION = 0.1  # of the largest half-cycle: less is a top-up

STANDING_COLUMNS = ("offset_mv", "drift_mv_per_day", "relative_resistance")  # to cells.csv
OFFSET_DAYS = 7.0  # at the log's end; our own choice: a week of use visits the usual states of charge
_CLAIMS = {f"bms_{claim.name}": claim.name for claim in fields(BmsClaims)}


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
    nominal_ah: float | None
    chemistry: str
    series: int  # the cells in series in each module
    plateau_v: tuple[float, float]  # the lower and the upper end of a module's voltage plateau
    smoothing_v: float  # of dQ/dV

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

    def incremental_capacity(self, cycle: HalfCycle) -> tuple[Array, Array]:
        """A grid of voltages, and each module's dQ/dV on it during this half-cycle."""
        return incremental_capacity(cycle.constant_current_v(self.resistance_ohm), cycle.charge_ah, self.smoothing_v)


def logged_strings(measurements: Measurements, recipe: Recipe) -> list[LoggedString]:
    """The strings in a lot. Files that share a module's id are of one string, which is named after the first."""
    string_of: dict[str, str] = {}
    files: dict[str, list[pl.DataFrame]] = {}
    for (file,), rows in sorted(measurements.partition_by("file", as_dict=True).items()):
        name = next((string_of[cell_id] for cell_id in rows["cell_id"] if cell_id in string_of), str(file))
        string_of |= dict.fromkeys(rows["cell_id"], name)
        files.setdefault(name, []).append(rows)
    return [_logged_string(name, pl.concat(frames), recipe) for name, frames in files.items()]


def _logged_string(name: str, rows: pl.DataFrame, recipe: Recipe) -> LoggedString:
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
    files, plateau_v = tuple(rows["file"].unique().sort()), (recipe["low_v"], recipe["high_v"])
    planned = recipe["chemistry"], recipe["cells_per_module"], plateau_v, recipe["smoothing_v"]
    return LoggedString(name, modules, tuple(cycles), files, finite_median(floats(modules, "nominal_ah")), *planned)


def measure_half_cycles(log: StringLog) -> Measurements:
    """A row for each module and half-cycle. A log that has none gets one row for each module, with direction 0."""
    steps, time_s, resting = steps_of(log), log.time_s, log.has_current and only_rests(log)
    if is_intermittent(log) and not resting:
        resistance_mohm, delta_t_s = step_resistance_mohm(time_s, log.current_a, log.voltage_v)
        resistance_mohm[np.isnan(relative_resistance(log))] = np.nan  # its cells were not read at one instant
        stretch = steadiest_stretch(log)
        found = measure_half_cycles(stretch) if stretch and _half_cycle_rows(steps_of(stretch)) else _as_rest(log)
        repeated = np.tile(resistance_mohm, found.height // len(resistance_mohm))
        return found.with_columns(nullable("resistance_mohm", repeated), delta_t_s=delta_t_s)
    if not (cycles := [np.array([0, len(time_s) - 1])] if resting else _half_cycle_rows(steps)):
        if np.ptp(time_s) >= MIN_DURATION_S or not log.has_current:
            return _as_rest(log)
        cause = "no charge or discharge of its string lasts {minutes:.0f} minutes"
        raise InputError("no-half-cycle", cause, "Log a whole slow charge or discharge", minutes=MIN_DURATION_S / 60)
    voltage_v, unknown = fill_dropouts(time_s, log.voltage_v), np.full(len(log.cell_ids), np.nan)
    passed_ah = np.append(0.0, np.cumsum(np.diff(time_s) * (log.current_a[1:] + log.current_a[:-1]) / 7200))
    mohm, delta_t_s = (unknown, np.nan) if resting else step_resistance_mohm(time_s, log.current_a, log.voltage_v)
    modules = pl.DataFrame({"cell_id": log.cell_ids, "position": np.arange(1, len(log.cell_ids) + 1)}).with_columns(
        nullable("resistance_mohm", mohm),
        nullable("ocv_v", voltage_v[steps.last_row[0]] if resting or steps.direction[0] == 0 else unknown),
        delta_t_s=delta_t_s,
    )

    def measure(rows: Indices) -> Measurements:
        flowing = np.diff(rows) == 1  # nothing flows in a pause
        charge_ah = np.append(0.0, np.cumsum(np.abs(np.diff(passed_ah[rows])) * flowing))
        curves = _means_over_charge(charge_ah, np.column_stack((log.current_a[rows], voltage_v[rows])))
        return modules.with_columns(
            direction=pl.lit(0 if resting else int(np.sign(log.current_a[rows].sum())), pl.Int64),
            start_s=float(time_s[rows[0]]),
            before_ah=float(steps.charge_ah[steps.last_row < rows[0]].sum()),
            charge_ah=float(charge_ah[-1]),
            duration_s=float((np.diff(time_s[rows]) * flowing).sum()),
            first_v=nullable("", voltage_v[rows[0]]),
            last_v=nullable("", voltage_v[rows[-1]]),
            curve_a=pl.Series(np.tile(curves[0], (modules.height, 1))),
            curve_v=pl.Series(curves[1:]),
        )

    return pl.concat(map(measure, cycles))


def _as_rest(log: StringLog) -> Measurements:
    """The rows of a rest, for a log that shows neither curves nor rest voltages."""
    resting = measure_half_cycles(replace(log, current_a=np.zeros(len(log.time_s))))
    return resting.with_columns(ocv_v=pl.lit(None, pl.Float64))


def _half_cycle_rows(steps: Steps) -> list[Indices]:
    """The log's rows under load in each half-cycle. Rests and brief reverse currents do not end one."""
    loads = np.flatnonzero((steps.direction != 0) & (steps.duration_s > MAX_BLIP_S))
    runs = np.split(loads, np.flatnonzero(np.diff(steps.direction[loads])) + 1)
    rows = steps.last_row - steps.first_row
    runs = [run for run in runs if steps.duration_s[run].sum() >= MIN_DURATION_S and rows[run].sum() >= MIN_ROWS]
    enough_ah = MIN_CHARGE_FRACTION * max((abs(steps.charge_ah[run].sum()) for run in runs), default=0)
    runs = [run for run in runs if abs(steps.charge_ah[run].sum()) >= enough_ah][:MAX_HALF_CYCLES]
    return [np.concatenate([np.arange(steps.first_row[i], steps.last_row[i] + 1) for i in run]) for run in runs]


def _means_over_charge(charge_ah: Array, columns: Array) -> Array:
    """A row for each column, with its means over `POINTS` equal steps of charge. Means resolve less than 1 mV."""
    if not charge_ah[-1]:
        return np.full((columns.shape[1], POINTS), np.nan)
    edges_ah, widths_ah = np.linspace(0, charge_ah[-1], POINTS + 1), np.diff(charge_ah)[:, None]
    areas = np.vstack((np.zeros(columns.shape[1]), np.cumsum(widths_ah * (columns[1:] + columns[:-1]) / 2, axis=0)))
    row = np.clip(np.searchsorted(charge_ah, edges_ah, "right") - 1, 0, len(charge_ah) - 2)
    into_ah = (edges_ah - charge_ah[row])[:, None]
    slopes = (columns[row + 1] - columns[row]) / np.maximum(widths_ah[row], 1e-12)
    at_edges = areas[row] + into_ah * (columns[row] + slopes * into_ah / 2)
    return np.ascontiguousarray((np.diff(at_edges, axis=0) / edges_ah[1]).T)


def measure_standing(log: StringLog) -> pl.DataFrame:
    """A row for each module: the `STANDING_COLUMNS` columns, the log's length, and the BMS's claims."""
    rows, unknown = quiet_rows(log), np.full(len(log.cell_ids), np.nan)
    offset_v = median_cell_v(rows.offset_v[rows.day >= rows.day[-1] - OFFSET_DAYS].T) if len(rows.day) else unknown
    drift = drift_of(rows)
    values = (1000 * offset_v).round(1), drift.mv_per_day.round(2) if drift else unknown, relative_resistance(log)
    columns = [nullable(name, value + 0.0) for name, value in zip(STANDING_COLUMNS, values, strict=True)]  # no -0.0
    claims = {column: pl.lit(getattr(log.claims, name), pl.Float64) for column, name in _CLAIMS.items()}
    return pl.DataFrame(columns).with_columns(logged_days=float(np.ptp(log.time_s)) / DAY_S, **claims)


def standing_of(measurements: pl.DataFrame) -> pl.DataFrame:
    """A row for each module. Each figure comes from the longest of its logs that gives it."""
    known = pl.col(*STANDING_COLUMNS, "logged_days", *_CLAIMS).fill_nan(None).drop_nulls().first()
    return measurements.sort("logged_days", "file", descending=True).group_by("cell_id").agg(known)


def bms_claims(modules: pl.DataFrame) -> dict[str, Any]:
    """The figures that the string's BMS logged, by their names in `BmsClaims`."""
    return {name: modules[column].drop_nulls()[0] for column, name in _CLAIMS.items() if modules[column].count()}
