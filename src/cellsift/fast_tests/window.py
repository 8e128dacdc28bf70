"""The partial charge of Xu et al. (2024): the charge that passes between two voltages, which are called the window.

Thresholds without a source are our own choice, for the reason beside each.
"""

from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from cellsift.core.arrays import Array, Columns, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, Severity
from cellsift.core.records import Record, Trace
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, differs, matrix
from cellsift.fast_tests.schedule import USUAL_SHARE, Choices, Rating, Schedule
from cellsift.signals.resistance import row_after, step_start_s
from cellsift.signals.steps import steps_of
from cellsift.signals.voltages import interpolate_rows

C_RATE = 0.5  # nearly every cell allows this charge, and its curve is still close to the open-circuit one
MIN_DURATION_S = 60.0  # a shorter charge is a pulse
RECENT_CHARGES = 3  # only the last charges of a cycling log show the cell as it is now
CURVE_POINTS, BINS = 256, 10  # the points kept of each curve, and the equal parts into which the window is divided
VOLTAGE_TOLERANCE_V = 0.003  # a charger that holds 4.198 V has reached 4.2 V
CURRENT_TOLERANCE = 0.1  # as a fraction: another current shifts the curve against the window
SETTLING_S = 90.0  # until then, after a start from rest, the voltage shows resistance more than charge
TAPER_START, TAPER_END = 0.97, 0.9  # of the current: a constant-voltage phase begins at the first and passes the second
COVERAGE_QUANTILES = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1)  # a candidate limit is one that this share of charges reaches
COMMON_BIN_SHARE = 0.9  # of the charges: bins that so many cover can rank the cells when none covers the whole window
MAX_PLANNING_TESTS, MAX_NEIGHBOURS = 1000, 500  # a larger lot is sampled, to bound the time
LAST_ROWS, MIN_HELD_ROWS = 5, 3  # the last rows give the voltage that a charger holds, if enough rows are at it
PLOTTED_POINTS = 64  # of each curve, to keep the report small

_FLAG_CAUSES = {
    Flag.PARTIAL_WINDOW: "covered only part of the window {lower_v:g} to {upper_v:g} V",
    Flag.OUTSIDE_WINDOW: "never entered the window {lower_v:g} to {upper_v:g} V, and cannot be estimated",
    Flag.OTHER_CURRENT: "ran at another current than {current_a:.3g} A, and cannot be trusted",
}


def charge_between_ah(edges_v: Array, curve_v: Array, curve_ah: Array) -> Array:
    """The charge that each cell takes between successive voltages.

    Parameters
    ----------
    edges_v
        Rising voltages [V].
    curve_v, curve_ah
        A row for each cell: its rising voltage [V], and the charge passed up to there [Ah].

    Returns
    -------
    Array
        A row for each cell, and a column for each interval of `edges_v` [Ah].

    References
    ----------
    Xu et al. (2024), eq. 1, which has one interval.
    """
    return np.diff(interpolate_rows(edges_v, curve_v, curve_ah), axis=1)


class _Recipe(Section):
    lower_v: Positive
    upper_v: Positive
    current_a: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower_v >= self.upper_v:
            raise ValueError("the window is empty")
        return self


class WindowTest(base.FastTest):
    """Reads the log of one cell's charge.

    Its feature matrices for `auto` are "bins" (the charge in each part of the window) and "totals" (the same, summed
    from the top of the window down).
    """

    name = "window"
    recipe_type = _Recipe
    version = 2
    precedence = 50
    method = (
        "Partial charge: the charge that passes within a voltage window. X. "
        "Xu et al., “An improved relative integral capacity-K-means clustering method "
        "for capacity pre-sorting of decommissioned power batteries”, J. Phys.: Conf. Ser. 2853, 012057, 2024."
    )

    def schedule(self, rating: Rating, choices: Choices) -> Schedule:
        c_rate = choices.recipe["current_a"] / rating.nominal_ah if choices.recipe else C_RATE
        return Schedule(rating.emptying(), (rating.to_limit("the test", c_rate, USUAL_SHARE),))

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        return _from_log(record, charge) if isinstance(record, Trace) and (charge := _find_charge(record)) else None

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        lower_v, upper_v = settings.window or _best_window(measurements)
        current_a = base.finite_median(floats(measurements, "current_a"))
        return {"lower_v": lower_v, "upper_v": upper_v, "current_a": current_a}

    def in_words(self, recipe: Recipe) -> str:
        return f"{recipe['lower_v']:g} to {recipe['upper_v']:g} V at {recipe['current_a']:.3g} A"

    def select(self, measurements: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        if settings.window not in (None, (recipe["lower_v"], recipe["upper_v"])):
            remedy = "Leave out {@window}, or fit a new model with {@reference}"
            raise InputError("other-window", "the model's window is {window}", remedy, window=self.in_words(recipe))
        if _outside_window(curve_v := matrix(measurements, "curve_v"), recipe).all():
            cause = "no charge enters the window {lower_v:g} to {upper_v:g} V: they run from {low:.3f} to {high:.3f} V"
            remedy = "Choose another {@window}, or leave it out"
            raise InputError("window-not-reached", cause, remedy, low=curve_v.min(), high=curve_v.max(), **recipe)
        return measurements

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        lower_v, upper_v = recipe["lower_v"], recipe["upper_v"]
        curve_v, current_a = matrix(measurements, "curve_v"), floats(measurements, "current_a")
        edges_v = np.linspace(lower_v, upper_v, BINS + 1)
        bins_ah = charge_between_ah(edges_v, curve_v, matrix(measurements, "curve_ah"))
        outside, rested_above = _outside_window(curve_v, recipe), floats(measurements, "ocv_v") > lower_v
        starts_late = curve_v[:, 0] > lower_v + VOLTAGE_TOLERANCE_V
        ends_early = curve_v[:, -1] < upper_v - VOLTAGE_TOLERANCE_V
        # A worn cell jumps past the lower voltage as the current starts, so its charge there really is zero.
        # For a cell that rested above that voltage, or stopped early, the charge in the missed bins is unknown.
        charge_ah = np.where(outside | ends_early | rested_above, np.nan, bins_ah.sum(axis=1))
        bins_ah[rested_above[:, None] & (edges_v[:-1] < floats(measurements, "settled_v")[:, None])] = np.nan
        bins_ah[edges_v[1:] > curve_v[:, -1:] + VOLTAGE_TOLERANCE_V] = np.nan
        flags = {
            Flag.PARTIAL_WINDOW: (starts_late | ends_early) & ~outside,
            Flag.OUTSIDE_WINDOW: outside,
            Flag.OTHER_CURRENT: differs(current_a, recipe["current_a"], CURRENT_TOLERANCE),
        }
        table = measurements.select(
            pl.col(*base.CELL_COLUMNS, "current_a", *base.temperature_column(measurements)),
            pl.lit(lower_v).alias("window_lower_v"),
            pl.lit(upper_v).alias("window_upper_v"),
            nullable("start_v", curve_v[:, 0]),
            nullable("end_v", curve_v[:, -1]),
            nullable("window_charge_ah", charge_ah),
            nullable("relative_charge", charge_ah / charge_ah[charge_ah > 0].min(initial=np.inf)),  # δ, in eq. 2
            *(nullable(f"bin{i}_ah", bin_ah) for i, bin_ah in enumerate(bins_ah.T, 1)),
            *("resistance_mohm", "delta_t_s", "ocv_v", base.flag_column(flags)),
        )
        start_v = np.where(rested_above, np.nan, np.maximum(curve_v[:, 0], lower_v))
        from_top_ah = np.cumsum(bins_ah[:, ::-1], axis=1)
        imputed_ah = _imputed_charge_ah(bins_ah, charge_ah)
        usable = ~base.has_severity(flags, Severity.UNUSABLE) & (np.isfinite(bins_ah).sum(axis=1) > 1)
        return Features(
            table=table,
            inputs={
                PAPER: charge_ah[:, None],
                "totals": np.column_stack((from_top_ah, start_v, floats(measurements, "first_jump_mohm"))),
                "bins": np.column_stack((bins_ah, start_v)),
            },
            paper_names=["window_charge_ah"],
            health_indicator=imputed_ah,
            usable=usable,
            nonconforming=base.has_severity(flags, Severity.NONCONFORMING),
            duration_s=3600 * np.nansum(bins_ah, axis=1) / current_a,
            conditions=base.temperature_condition(measurements) if self.version > 1 else {},
            class_points=np.where(usable, imputed_ah, np.nan)[:, None],
            warnings=base.flag_warnings(measurements, "charge", flags, _FLAG_CAUSES, **recipe),
        )

    def input_names(self, recipe: Recipe) -> base.InputNames:
        edges_v, name = np.linspace(recipe["lower_v"], recipe["upper_v"], BINS + 1), "charge_{:g}_to_{:g}v_ah".format
        return {
            "totals": [*(name(edge_v, edges_v[-1]) for edge_v in edges_v[-2::-1]), "window_start_v", "resistance_mohm"],
            "bins": [*(name(*ends_v) for ends_v in pairwise(edges_v)), "window_start_v"],
        }

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        first = measurements["cell_id"].is_first_distinct()
        columns = features.table.filter(first).select("cell_id", "window_charge_ah", "relative_charge")
        curve_v, curve_ah = (matrix(measurements.filter(first), name) for name in ("curve_v", "curve_ah"))
        since_ah = curve_ah - interpolate_rows(np.array([recipe["lower_v"]]), curve_v, curve_ah)
        shown = np.linspace(0, CURVE_POINTS - 1, PLOTTED_POINTS).round().astype(int)
        labels = "The charge", f"Charge since {recipe['lower_v']:g} V (Ah)", "Voltage (V)"
        curves = Curves(*labels, columns["cell_id"].to_list(), since_ah[:, shown], curve_v[:, shown])
        return Findings((curves,), columns)


def _find_charge(trace: Trace) -> list[int]:
    """The steps of the recent charge that spans most voltage. A charge ends at a discharge, but not at a pause."""
    steps = steps_of(trace)
    between_discharges = np.split(np.arange(len(steps)), np.flatnonzero(steps.direction < 0))
    charges = [run[steps.direction[run] > 0].tolist() for run in between_discharges]
    recent = [charge for charge in charges if steps.duration_s[charge].sum() >= MIN_DURATION_S][-RECENT_CHARGES:]
    return max(recent, key=lambda charge: steps.last_v[charge[-1]] - steps.first_v[charge[0]], default=[])


def _from_log(trace: Trace, charge: list[int]) -> Columns | None:
    """The measurements of the charge that consists of these steps; None if its voltage never rises."""
    steps = steps_of(trace)
    rows = np.concatenate([np.arange(steps.first_row[step], steps.last_row[step] + 1) for step in charge])
    time_s, current_a, voltage_v = trace.time_s[rows], trace.current_a[rows], trace.voltage_v[rows]
    passed_ah = np.diff(time_s, prepend=time_s[0]) * (current_a + np.roll(current_a, 1)) / 7200
    passed_ah[np.searchsorted(rows, steps.first_row[charge[1:]])] = 0  # nothing flows in a pause
    end = _rows_before_constant_voltage(current_a, voltage_v)
    if end < 2 or voltage_v[:end].max() <= voltage_v[0]:
        return None
    curve_v, curve_ah = _monotonic_curve(voltage_v[:end], passed_ah[:end])
    rested = charge[0] > 0 and steps.direction[charge[0] - 1] == 0
    rest_v = steps.last_v[charge[0] - 1] if rested else np.nan
    start_s = step_start_s(trace.time_s, rows[0], rows[-1])
    read = min(row_after(time_s, start_s).item(), end - 1)
    return base.single_row(
        cell_id=trace.labels.cell_id,
        current_a=np.average(current_a[:end], weights=passed_ah[:end] + 1e-30),
        ocv_v=rest_v,
        temperature_c=base.starting_temperature_c(trace, rows[0]),
        first_jump_mohm=1000 * (voltage_v[0] - rest_v) / current_a[0],
        resistance_mohm=1000 * (voltage_v[read] - rest_v) / current_a[read],
        delta_t_s=time_s[read] - start_s if rested else np.nan,
        settled_v=np.interp(time_s[0] + SETTLING_S, time_s, voltage_v) if rested else curve_v[0],
        curve_v=curve_v,
        curve_ah=curve_ah,
    )


def _rows_before_constant_voltage(current_a: Array, voltage_v: Array) -> int:
    """The number of rows of a charge up to its constant-voltage phase; all of them if it has none."""
    held_v = float(np.median(voltage_v[-LAST_ROWS:]))
    held = np.abs(voltage_v - held_v) <= VOLTAGE_TOLERANCE_V
    if held.sum() < MIN_HELD_ROWS or current_a[-1] > TAPER_END * current_a[held].max():
        return len(voltage_v)
    reached = int((voltage_v >= held_v - 1e-9).argmax())
    tapering = int((held & (current_a < TAPER_START * current_a[held.argmax()])).argmax())
    return min(reached + 1, tapering or len(voltage_v))


def _monotonic_curve(voltage_v: Array, passed_ah: Array) -> tuple[Array, Array]:
    """`CURVE_POINTS` rising voltages, and the charge that passed below each. `passed_ah` is the charge of each row.

    Noise and steps in the current make real curves cross a voltage many times, so the rows are sorted by voltage.
    """
    order = np.argsort(voltage_v, kind="stable")
    charge_ah = np.cumsum(passed_ah[order])
    levels_v, level = np.unique(voltage_v[order], return_inverse=True)  # a coarse sensor repeats each value
    levels_ah = np.bincount(level, charge_ah) / np.bincount(level)
    levels_ah[[0, -1]] = 0, charge_ah[-1]
    if (missing := CURVE_POINTS - len(levels_v)) >= 0:
        return np.pad(levels_v, (0, missing), "edge"), np.pad(levels_ah, (0, missing), "edge")
    # Even steps along the curve's length keep both its steep and its flat parts.
    length = (levels_v - levels_v[0]) / np.ptp(levels_v) + levels_ah / max(levels_ah[-1], 1e-30)
    kept = np.linspace(0, length[-1], CURVE_POINTS)
    return np.interp(kept, length, levels_v), np.interp(kept, length, levels_ah)


def _best_window(measurements: Measurements) -> tuple[float, float]:
    """The window, in steps of 10 mV, that holds most charge while few of the lot's charges fail to cover it."""
    sample = measurements[np.unique(np.linspace(0, len(measurements) - 1, MAX_PLANNING_TESTS).round().astype(int))]
    starts_v, curve_v, curve_ah = floats(sample, "settled_v"), matrix(sample, "curve_v"), matrix(sample, "curve_ah")
    ends_v = curve_v[:, -1]
    lowers_v = np.unique(np.ceil(100 * np.quantile(starts_v, COVERAGE_QUANTILES, method="higher") - 0.01) / 100)
    reached_v = -np.quantile(-ends_v, COVERAGE_QUANTILES, method="higher") + VOLTAGE_TOLERANCE_V
    uppers_v = np.unique(np.floor(100 * reached_v) / 100)

    def score(window: tuple[float, float]) -> float:
        covering = (starts_v <= window[0] + VOLTAGE_TOLERANCE_V) & (ends_v >= window[1] - VOLTAGE_TOLERANCE_V)
        inside_ah = charge_between_ah(np.array(window), curve_v, curve_ah)[covering]
        # A late start with no rest before it is read as a worn cell's jump, so it does not count against the window.
        return float((covering | np.isnan(floats(sample, "ocv_v"))).mean() * inside_ah.sum())

    windows = [(float(lower_v), float(upper_v)) for lower_v in lowers_v for upper_v in uppers_v if lower_v < upper_v]
    return max(windows, key=score, default=(float(np.median(curve_v[:, 0])), float(np.median(ends_v))))


def _outside_window(curve_v: Array, recipe: Recipe) -> Mask:
    return np.asarray((curve_v[:, -1] <= recipe["lower_v"]) | (curve_v[:, 0] >= recipe["upper_v"]))


def _imputed_charge_ah(bins_ah: Array, charge_ah: Array) -> Array:
    """The window's charge for every cell. If bins are missing, it is scaled from the most similar complete cell."""
    if not len(complete := np.flatnonzero(np.isfinite(charge_ah))):
        return np.asarray(np.nansum(bins_ah[:, np.isfinite(bins_ah).mean(axis=0) > COMMON_BIN_SHARE], axis=1))
    complete = complete[:: 1 + len(complete) // MAX_NEIGHBOURS]
    imputed_ah = charge_ah.copy()
    for row in np.flatnonzero(np.isnan(charge_ah) & np.isfinite(bins_ah).any(axis=1)):
        known = np.isfinite(bins_ah[row])
        nearest = complete[np.abs(bins_ah[np.ix_(complete, known)] - bins_ah[row, known]).sum(axis=1).argmin()]
        imputed_ah[row] = charge_ah[nearest] * bins_ah[row, known].sum() / max(bins_ah[nearest, known].sum(), 1e-12)
    return imputed_ah


TEST = WindowTest()
