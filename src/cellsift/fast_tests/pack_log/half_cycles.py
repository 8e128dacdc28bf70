"""A string log as legs: each long charge or discharge, thinned to even steps of charge."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import Steps, StringLog, median_cell_v
from cellsift.fast_tests.base import Measurements, matrix
from cellsift.signals.interpolation import bridged
from cellsift.signals.steps import only_rests, steps_of

POINTS = 300
_SHORTEST_S = 300.0
_MOST_LEGS = 8


@dataclass(frozen=True, eq=False)
class HalfCycle:
    """`voltage_v` has a row for each module of the pack, at the middles of even steps of charge, in time's order."""

    direction: int
    before_ah: float  # what had gone into the string since its log began
    charge_ah: float
    duration_s: float
    current_a: Array
    voltage_v: Array
    first_v: Array
    last_v: Array
    file: str

    @property
    def median_current_a(self) -> float:
        return float(np.median(self.current_a))

    def constant_current_v(self, resistance_ohm: Array) -> Array:
        """The voltages as if the current had held its usual level. A step in it would make a false peak."""
        return self.voltage_v - np.outer(resistance_ohm, self.current_a - self.median_current_a)


@dataclass(frozen=True, eq=False)
class LoggedString:
    """Modules that were logged together, sorted by id."""

    name: str
    modules: pl.DataFrame  # cell_id, file, nominal_ah, chemistry, position, resistance_mohm, ocv_v
    half_cycles: tuple[HalfCycle, ...]

    @property
    def resistance_ohm(self) -> Array:
        known = floats(self.modules, "resistance_mohm") / 1000
        return np.nan_to_num(known, nan=float(np.nanmedian(known)) if np.isfinite(known).any() else 0.0)

    def main_half_cycle(self, direction: int) -> HalfCycle | None:
        """The slowest of the long ones."""
        own = [leg for leg in self.half_cycles if leg.direction == direction]
        long = [leg for leg in own if leg.charge_ah >= 0.7 * max(leg.charge_ah for leg in own)]
        return max(long, key=lambda leg: leg.duration_s, default=None)


def measure_half_cycles(log: StringLog) -> Measurements:
    """A row for each module and leg. A log without a leg gets one row for each module, of direction 0."""
    steps, time_s = steps_of(log), log.time_s
    voltage_v = bridged(time_s, log.voltage_v)
    passed_ah = np.concatenate(([0.0], np.cumsum(np.diff(time_s) * (log.current_a[1:] + log.current_a[:-1]) / 7200)))
    resting = only_rests(log)
    legs = [] if resting else _leg_rows(steps)
    if not legs and not resting:
        raise InputError(
            f"no charge or discharge of its string lasts {_SHORTEST_S / 60:.0f} minutes. "
            "Log a whole slow charge or discharge."
        )
    rests = resting or steps.direction[0] == 0
    shared = pl.DataFrame(
        [
            pl.Series("cell_id", log.cell_ids),
            pl.Series("position", np.arange(1, len(log.cell_ids) + 1)),
            nullable(
                "resistance_mohm",
                np.full(len(log.cell_ids), np.nan) if resting else _resistance_mohm(time_s, log.current_a, voltage_v),
            ),
            nullable("ocv_v", voltage_v[steps.last_row[0]] if rests else np.full(len(log.cell_ids), np.nan)),
        ]
    )
    frames = []
    for rows in legs or [np.array([0, len(time_s) - 1])]:
        joins = np.diff(rows) == 1  # nothing flows in a pause
        charge_ah = np.concatenate(([0.0], np.cumsum(np.abs(np.diff(passed_ah[rows])) * joins)))
        thinned = _thinned(charge_ah, np.column_stack((log.current_a[rows], voltage_v[rows])))
        frames.append(
            shared.with_columns(
                direction=pl.lit(int(np.sign(log.current_a[rows].sum())) if legs else 0, pl.Int64),
                start_s=float(time_s[rows[0]]),
                before_ah=float(steps.charge_ah[steps.last_row < rows[0]].sum()),
                charge_ah=float(charge_ah[-1]),
                duration_s=float((np.diff(time_s[rows]) * joins).sum()),
                first_v=nullable("", voltage_v[rows[0]]),
                last_v=nullable("", voltage_v[rows[-1]]),
                curve_a=pl.Series(np.tile(thinned[0], (shared.height, 1))),
                curve_v=pl.Series(thinned[1:]),
            )
        )
    return pl.concat(frames)


def _leg_rows(steps: Steps) -> list[Indices]:
    """The rows under current of each leg. Rests, and brief currents the other way, do not end one."""
    runs: list[list[int]] = []
    for step in np.flatnonzero((steps.direction != 0) & (steps.duration_s > 30)).tolist():
        if runs and steps.direction[step] == steps.direction[runs[-1][0]]:
            runs[-1].append(step)
        else:
            runs.append([step])
    runs = [
        run
        for run in runs
        if steps.duration_s[run].sum() >= _SHORTEST_S and (steps.last_row - steps.first_row)[run].sum() > 4
    ]
    sizes_ah = [abs(steps.charge_ah[run].sum()) for run in runs]
    runs = [run for run, size_ah in zip(runs, sizes_ah, strict=True) if size_ah >= 0.1 * max(sizes_ah)][:_MOST_LEGS]
    return [
        np.concatenate([np.arange(steps.first_row[step], steps.last_row[step] + 1) for step in run]) for run in runs
    ]


def _thinned(charge_ah: Array, columns: Array) -> Array:
    """Each column's mean over even steps of charge, as a row. Means see through a sensor's 1 mV steps."""
    edges_ah = np.linspace(0, charge_ah[-1], POINTS + 1)
    if not charge_ah[-1]:
        return np.full((columns.shape[1], POINTS), np.nan)
    widths_ah = np.diff(charge_ah)[:, None]
    areas = np.vstack((np.zeros(columns.shape[1]), np.cumsum(widths_ah * (columns[1:] + columns[:-1]) / 2, axis=0)))
    row = np.clip(np.searchsorted(charge_ah, edges_ah, "right") - 1, 0, len(charge_ah) - 2)
    into_ah = (edges_ah - charge_ah[row])[:, None]
    slopes = (columns[row + 1] - columns[row]) / np.maximum(widths_ah[row], 1e-12)
    at_edges = areas[row] + into_ah * (columns[row] + slopes * into_ah / 2)
    return np.ascontiguousarray((np.diff(at_edges, axis=0) / edges_ah[1]).T)


def _resistance_mohm(time_s: Array, current_a: Array, voltage_v: Array) -> Array:
    """From the sharp steps of the current. A row is skipped after each: voltages may be read a moment later."""
    change_a = np.abs(np.diff(current_a))
    sharp = (change_a > 0.15 * np.abs(current_a).max()) & (np.diff(time_s) <= max(90, 1.5 * np.median(np.diff(time_s))))
    before = np.flatnonzero(sharp & ~np.append(False, sharp[:-1]))
    after = np.minimum(before + np.where(np.diff(time_s, append=np.inf)[before + 1] <= 5, 2, 1), len(time_s) - 1)
    step_a = current_a[after] - current_a[before]
    clear = np.flatnonzero(np.abs(step_a) > max(0.5 * np.abs(step_a).max(initial=0), 0.15 * np.abs(current_a).max()))[
        :50
    ]
    if not len(clear):
        return np.full(voltage_v.shape[1], np.nan)
    jumps_v = voltage_v[after[clear]] - voltage_v[before[clear]]
    # Near empty or full a module's voltage moves by itself between two rows, and that is no resistance.
    first, later, earlier = (
        before[clear],
        np.minimum(after[clear] + 3, len(time_s) - 1),
        np.maximum(before[clear] - 3, 0),
    )
    drifts_v = sum(
        np.abs(voltage_v[b] - voltage_v[a])
        * ((time_s[after[clear]] - time_s[first]) / np.maximum(time_s[b] - time_s[a], 1e-9))[:, None]
        for a, b in ((earlier, first), (after[clear], later))
    )
    steady = drifts_v < 0.35 * np.abs(jumps_v) + 0.001
    if np.isfinite(jumps_v).any() and np.nanmedian(np.abs(jumps_v)) < 0.008:  # a few of the sensor's steps: average
        sides = [
            (slice(max(b - 9, 0), b + 1), slice(a, a + 10)) for b, a in zip(before[clear], after[clear], strict=True)
        ]
        jumps_v = np.array([voltage_v[late].mean(axis=0) - voltage_v[early].mean(axis=0) for early, late in sides])
    resistance_ohm = median_cell_v(np.where(steady, jumps_v / step_a[clear, None], np.nan).T)
    return np.where(resistance_ohm > 0, 1000 * resistance_ohm, np.nan)


def logged_strings(lot: Measurements) -> list[LoggedString]:
    """Files that name the same modules are of one pack."""
    leaders: dict[str, str] = {}
    groups: dict[str, list[pl.DataFrame]] = {}
    for (file,), rows in sorted(lot.partition_by("file", as_dict=True).items()):
        leader = next((leaders[cell_id] for cell_id in rows["cell_id"] if cell_id in leaders), str(file))
        leaders |= dict.fromkeys(rows["cell_id"], leader)
        groups.setdefault(leader, []).append(rows)
    return [_pack(name, pl.concat(frames)) for name, frames in groups.items()]


def _pack(name: str, rows: pl.DataFrame) -> LoggedString:
    firsts = (pl.col(own).drop_nulls().first() for own in ("file", "nominal_ah", "chemistry", "position", "ocv_v"))
    modules = (
        rows.sort(pl.col("direction") == 0, maintain_order=True)
        .group_by("cell_id")
        .agg(*firsts, pl.col("resistance_mohm").mean())
        .sort("cell_id")
    )
    legs = []
    for _, own in sorted(rows.filter(pl.col("direction") != 0).partition_by("file", "start_s", as_dict=True).items()):
        head = own.row(0, named=True)
        place = modules["cell_id"].search_sorted(own["cell_id"]).to_numpy()
        voltage_v = np.full((modules.height, POINTS + 2), np.nan)
        voltage_v[place] = np.column_stack((floats(own, "first_v"), matrix(own, "curve_v"), floats(own, "last_v")))
        sizes = {key: head[key] for key in ("direction", "before_ah", "charge_ah", "duration_s", "file")}
        legs.append(
            HalfCycle(
                current_a=np.array(head["curve_a"]),
                voltage_v=voltage_v[:, 1:-1],
                first_v=voltage_v[:, 0],
                last_v=voltage_v[:, -1],
                **sizes,
            )
        )
    return LoggedString(name, modules, tuple(legs))
