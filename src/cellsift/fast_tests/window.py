"""The partial charge of Xu et al. 2024: the charge that passes between two voltages."""

from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from cellsift.core.arrays import Array, Columns, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.records import Record, Steps, Trace
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, finite_median, matrix
from cellsift.signals.interpolation import interpolated
from cellsift.signals.steps import steps_of

_SHORTEST_S = 60.0
_POINTS = 256
_BINS = 10
_REACHED_V = 0.003  # a charger that holds 4.198 V has reached 4.2 V
_SETTLING_S = 90.0  # after a start from rest, the voltage says more of resistance than of charge


class _Recipe(Section):
    lower_v: Positive
    upper_v: Positive
    current_a: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower_v >= self.upper_v:
            raise ValueError("the window is empty")
        return self


class Window:
    name = "window"
    recipe_type = _Recipe
    version = 1
    precedence = 50
    method = (
        "Partial charge: the charge that passes within a voltage window. X. "
        "Xu et al., “An improved relative integral capacity-K-means clustering method "
        "for capacity pre-sorting of decommissioned power batteries”, J. Phys.: Conf. Ser. 2853, 012057, 2024."
    )

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if not isinstance(record, Trace):
            return None
        steps = steps_of(record)
        charges = [own for own in _charges(steps) if steps.duration_s[own].sum() >= _SHORTEST_S][-3:]
        if not charges:
            return None
        charge = max(charges, key=lambda own: steps.last_v[own[-1]] - steps.first_v[own[0]])
        return _digest(record, steps, charge)

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        lower_v, upper_v = settings.window or _covered_window(lot)
        return {"lower_v": lower_v, "upper_v": upper_v, "current_a": finite_median(floats(lot, "current_a"))}

    def in_words(self, recipe: Recipe) -> str:
        return f"{recipe['lower_v']:g} to {recipe['upper_v']:g} V at {recipe['current_a']:.3g} A"

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        if settings.window not in (None, (recipe["lower_v"], recipe["upper_v"])):
            raise InputError(
                f"the model's window is {self.in_words(recipe)}. "
                "Leave out --window, or fit a new model with --reference."
            )
        if _outside(lot, recipe).all():
            voltage_v = matrix(lot, "curve_v")
            raise InputError(
                f"no charge enters the window {recipe['lower_v']:g} to {recipe['upper_v']:g} V: they run "
                f"from {voltage_v.min():.3f} to {voltage_v.max():.3f} V. Choose another --window, or leave it out."
            )
        return lot

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        lower_v, upper_v = recipe["lower_v"], recipe["upper_v"]
        curve_v, rest_v = matrix(lot, "curve_v"), floats(lot, "ocv_v")
        edges_v = np.linspace(lower_v, upper_v, _BINS + 1)
        bins_ah = np.diff(interpolated(edges_v, curve_v, matrix(lot, "curve_ah")), axis=1)  # eq. 1, bin by bin
        outside = _outside(lot, recipe)
        late, early = curve_v[:, 0] > lower_v + _REACHED_V, curve_v[:, -1] < upper_v - _REACHED_V
        # A worn cell jumps past the lower voltage, and truly takes nothing there. One that rested above that voltage,
        # or stopped early, was not measured there at all.
        unmeasured = (rest_v > lower_v)[:, None] & (edges_v[:-1] < floats(lot, "settled_v")[:, None])
        unmeasured |= edges_v[1:] > curve_v[:, -1:] + _REACHED_V
        whole = ~outside & ~early & ~(rest_v > lower_v)
        charge_ah = np.where(whole, bins_ah.sum(axis=1), np.nan)
        bins_ah[unmeasured] = np.nan
        relative = charge_ah / charge_ah[charge_ah > 0].min(initial=np.inf)  # eq. 2
        other_current = base.differs(floats(lot, "current_a"), recipe["current_a"], 0.1)
        flags = {"partial-window": (late | early) & ~outside, "outside-window": outside, "other-current": other_current}
        table = lot.select("cell_id", "file", "nominal_ah", "chemistry", "current_a").with_columns(
            pl.lit(lower_v).alias("window_lower_v"),
            pl.lit(upper_v).alias("window_upper_v"),
            nullable("start_v", curve_v[:, 0]),
            nullable("end_v", curve_v[:, -1]),
            nullable("window_charge_ah", charge_ah),
            nullable("relative_charge", relative),
            *(nullable(f"bin{i}_ah", own) for i, own in enumerate(bins_ah.T, 1)),
            lot["resistance_mohm"],
            lot["ocv_v"],
            base.flag_column(flags),
        )
        start_v = np.where(rest_v > lower_v, np.nan, np.maximum(curve_v[:, 0], lower_v))
        from_top_ah = np.cumsum(bins_ah[:, ::-1], axis=1)
        completed_ah = _completed(bins_ah, charge_ah)
        usable = ~outside & (np.isfinite(bins_ah).sum(axis=1) > 1)
        return Features(
            table=table,
            inputs={
                PAPER: charge_ah[:, None],
                "totals": np.column_stack((from_top_ah, start_v, floats(lot, "resistance_mohm"))),
                "bins": np.column_stack((bins_ah, start_v)),
            },
            paper_names=["window_charge_ah"],
            health_indicator=completed_ah,
            usable=usable,
            nonconforming=other_current,
            duration_s=3600 * np.nansum(bins_ah, axis=1) / floats(lot, "current_a"),
            class_points=np.where(usable, completed_ah, np.nan)[:, None],
            warnings=_warnings(lot, recipe, flags),
        )

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        rows = lot["cell_id"].is_first_distinct()
        first = lot.filter(rows)
        curve_v, curve_ah = matrix(first, "curve_v"), matrix(first, "curve_ah")
        since_ah = curve_ah - interpolated(np.array([recipe["lower_v"]]), curve_v, curve_ah)
        kept = np.linspace(0, _POINTS - 1, 64).round().astype(int)
        label = f"Charge since {recipe['lower_v']:g} V (Ah)"
        curves = Curves(
            "The charge", label, "Voltage (V)", first["cell_id"].to_list(), since_ah[:, kept], curve_v[:, kept]
        )
        return Findings(
            (curves,),
            features.table.filter(rows).select("cell_id", "window_charge_ah", "relative_charge"),
        )


def _charges(steps: Steps) -> list[list[int]]:
    """The steps of each charge. A pause does not end one."""
    charges: list[list[int]] = [[]]
    for step in np.flatnonzero(steps.direction).tolist():
        if steps.direction[step] > 0:
            charges[-1].append(step)
        elif charges[-1]:
            charges.append([])
    return charges


def _digest(trace: Trace, steps: Steps, charge: list[int]) -> Columns | None:
    spans = [slice(steps.first_row[step], steps.last_row[step] + 1) for step in charge]
    time_s, current_a, voltage_v = (
        np.concatenate([own[span] for span in spans]) for own in (trace.time_s, trace.current_a, trace.voltage_v)
    )
    passed_ah = np.diff(time_s, prepend=time_s[0]) * (current_a + np.roll(current_a, 1)) / 7200
    passed_ah[np.cumsum([span.stop - span.start for span in spans[:-1]], dtype=np.intp)] = 0  # nothing flows in a pause
    rows = _before_tail(current_a, voltage_v)
    if rows < 2 or voltage_v[:rows].max() <= voltage_v[0]:
        return None
    curve_v, curve_ah = _rising_curve(voltage_v[:rows], passed_ah[:rows])
    rests = charge[0] > 0 and steps.direction[charge[0] - 1] == 0
    rest_v = steps.last_v[charge[0] - 1] if rests else np.nan
    numbers = {
        "current_a": np.average(current_a[:rows], weights=passed_ah[:rows] + 1e-30),
        "ocv_v": rest_v,
        "resistance_mohm": 1000 * (voltage_v[0] - rest_v) / current_a[0],
        "settled_v": np.interp(time_s[0] + _SETTLING_S, time_s, voltage_v) if rests else curve_v[0],
    }
    return {
        "cell_id": base.texts(trace.labels.cell_id),
        **{name: np.array([value], dtype=np.float64) for name, value in numbers.items()},
        "curve_v": curve_v[None],
        "curve_ah": curve_ah[None],
    }


def _before_tail(current_a: Array, voltage_v: Array) -> int:
    """The number of rows up to where a constant-voltage tail begins. That is when the top voltage is crossed."""
    held_v = float(np.median(voltage_v[-5:]))
    tail = np.abs(voltage_v - held_v) <= _REACHED_V
    if tail.sum() < 3 or current_a[-1] > 0.9 * current_a[tail].max():
        return len(voltage_v)
    reached = int((voltage_v >= held_v - 1e-9).argmax())
    falling = int((tail & (current_a < 0.97 * current_a[tail.argmax()])).argmax())
    return min(reached + 1, falling or len(voltage_v))


def _rising_curve(voltage_v: Array, passed_ah: Array) -> tuple[Array, Array]:
    """The charge that passed below each voltage. On a rising curve that is the charge up to its crossing.

    Noise and steps in the current make real curves cross a voltage many times, so the rows are sorted by voltage.
    """
    if (np.diff(voltage_v) < 0).any():
        order = np.argsort(voltage_v, kind="stable")
        voltage_v, passed_ah = voltage_v[order], passed_ah[order]
    charge_ah = np.cumsum(passed_ah)
    levels_v, level = np.unique(voltage_v, return_inverse=True)  # a coarse sensor repeats each value
    middle_ah = np.bincount(level, charge_ah) / np.bincount(level)
    middle_ah[[0, -1]] = 0, charge_ah[-1]
    if len(levels_v) <= _POINTS:
        return np.pad(levels_v, (0, _POINTS - len(levels_v)), "edge"), np.pad(
            middle_ah, (0, _POINTS - len(levels_v)), "edge"
        )
    # Even steps along the curve keep both its steep and its flat parts.
    along = (levels_v - levels_v[0]) / np.ptp(levels_v) + middle_ah / max(middle_ah[-1], 1e-30)
    places = np.linspace(0, along[-1], _POINTS)
    return np.interp(places, along, levels_v), np.interp(places, along, middle_ah)


def _covered_window(lot: Measurements) -> tuple[float, float]:
    """The window that holds most charge and leaves few charges out, in steps of 10 mV."""
    sample = lot[np.unique(np.linspace(0, lot.height - 1, 1000).round().astype(int))]
    starts_v, curve_v, curve_ah = floats(sample, "settled_v"), matrix(sample, "curve_v"), matrix(sample, "curve_ah")
    ends_v = curve_v[:, -1]
    shares = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1)
    lowers = np.unique(np.ceil(100 * np.quantile(starts_v, shares, method="higher") - 0.01) / 100)
    uppers = np.unique(np.floor(100 * (-np.quantile(-ends_v, shares, method="higher") + _REACHED_V)) / 100)

    def worth(window: tuple[float, float]) -> float:
        covering = (starts_v <= window[0] + _REACHED_V) & (ends_v >= window[1] - _REACHED_V)
        inside_ah = np.diff(interpolated(np.array(window), curve_v, curve_ah))[covering]
        # Without a rest before it, a late start counts as a jump, which no other window would mend.
        return float((covering | np.isnan(floats(sample, "ocv_v"))).mean() * inside_ah.sum())

    windows = [(float(lower), float(upper)) for lower in lowers for upper in uppers if lower < upper]
    return max(windows, key=worth) if windows else (float(np.median(curve_v[:, 0])), float(np.median(ends_v)))


def _outside(lot: Measurements, recipe: Recipe) -> Mask:
    curve_v = matrix(lot, "curve_v")
    return np.asarray((curve_v[:, -1] <= recipe["lower_v"]) | (curve_v[:, 0] >= recipe["upper_v"]))


def _completed(bins_ah: Array, charge_ah: Array) -> Array:
    """The window's charge, for classes. A cell with bins missing gets that of the cell most like it in the others."""
    whole = np.flatnonzero(np.isfinite(charge_ah))
    if not len(whole):
        return np.asarray(np.nansum(bins_ah[:, np.isfinite(bins_ah).mean(axis=0) > 0.9], axis=1))
    whole = whole[:: 1 + len(whole) // 500]
    completed_ah = charge_ah.copy()
    for row in np.flatnonzero(np.isnan(charge_ah) & np.isfinite(bins_ah).any(axis=1)):
        known = np.isfinite(bins_ah[row])
        twin = whole[np.abs(bins_ah[np.ix_(whole, known)] - bins_ah[row, known]).sum(axis=1).argmin()]
        completed_ah[row] = charge_ah[twin] * bins_ah[row, known].sum() / max(bins_ah[twin, known].sum(), 1e-12)
    return completed_ah


def _warnings(lot: Measurements, recipe: Recipe, flags: dict[str, Mask]) -> tuple[str, ...]:
    window = f"the window {recipe['lower_v']:g} to {recipe['upper_v']:g} V"
    faults = {
        "partial-window": f"covered only part of {window}",
        "outside-window": f"never entered {window}, and cannot be estimated",
        "other-current": f"ran at another current than {recipe['current_a']:.3g} A, and cannot be trusted",
    }
    return base.flag_warnings(lot, "charge", flags, faults)


TEST = Window()
