"""The short discharge of Lai et al. 2018: ten minutes at C/3 from a full, rested cell."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record, Steps, StringLog, Trace
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.core.wording import some
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, finite_median, matrix
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.interpolation import bridged, interpolated, resampled
from cellsift.signals.steps import steps_of

LONGEST_S = 1800.0
_SHORTEST_S = 60.0
_DELAY_S = 1.0  # the paper's Δt
_KEPT = np.linspace(0, 1, 40) ** 2  # shares of the discharge at which its curve is kept: it bends most at first
_SHAPE = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])
_REBOUND_S = np.array([10.0, 50.0, 280.0, 580.0])  # a little short of the rests that people choose
_RESTLESS_MV_PER_MIN = 2.0
_NUMBERS = (
    "corrected_voltage_v",
    "resistance_mohm",
    "ocv_v",
    "current_a",
    "duration_s",
    "delta_t_s",
    "drift_mv_per_min",
    "rested_s",
)


def corrected_voltage_v(rest_v: Array, first_v: Array, last_v: Array) -> Array:
    """Voltage at the end of a discharge, without its ohmic drop (Lai et al. 2018, eq. 1)."""
    return last_v - (first_v - rest_v)


def resistance_mohm(rest_v: Array, first_v: Array, current_a: float) -> Array:
    """Lai et al. 2018, eq. 2."""
    return 1000 * np.abs((first_v - rest_v) / current_a)


class _Recipe(Section):
    current_a: float | None
    duration_s: Positive | None
    delta_t_s: Positive | None
    rest_v: Positive | None
    full_v: float
    restless_mv_per_min: Positive
    rebounds: int


class Discharge:
    name = "discharge"
    recipe_type = _Recipe
    version = 1
    precedence = 30
    method = (
        "Short discharge: the voltage curve of a few minutes at constant current, from full and rested. X. "
        "Lai et al., “A novel screening method based on a partially discharging curve using a genetic algorithm "
        "and back-propagation model for the cascade utilization of retired lithium-ion batteries”, 2018."
    )

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if isinstance(record, CellTable):
            return _from_table(record) if "corrected_voltage_v" in record.known.columns else None
        if not isinstance(record, Trace | StringLog):
            return None
        step = _chosen_step(record, options)
        return None if step is None else _from_log(record, step)

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        rest_v, end_v = finite_median(floats(lot, "ocv_v")), finite_median(floats(lot, "corrected_voltage_v"))
        lfp = (lot["chemistry"] == "lfp").any() or (
            lot["chemistry"].count() == 0 and 3.2 < (end_v or 0) < 3.42 and (rest_v or 0) < 3.66
        )
        # Modules of cells in series have no common full voltage. LFP relaxes too far to be judged against its lot.
        full_v = 3.335 if lfp else max(0.993 * (rest_v or 0), 4.05 if (rest_v or 0) < 4.5 else 0)
        return {
            **{name: finite_median(floats(lot, name)) for name in ("current_a", "duration_s", "delta_t_s")},
            "rest_v": rest_v,
            "full_v": full_v,
            "restless_mv_per_min": max(
                _RESTLESS_MV_PER_MIN, 3 * (finite_median(floats(lot, "drift_mv_per_min")) or 0) if lot.height > 4 else 0
            ),
            "rebounds": int((np.isfinite(matrix(lot, "rebound_v")).mean(axis=0) > 0.5).sum()),
        }

    def in_words(self, recipe: Recipe) -> str:
        if recipe["current_a"] is None or recipe["duration_s"] is None:
            return "corrected voltage and resistance from a table"
        return f"{recipe['duration_s']:.0f} s at {abs(recipe['current_a']):.3g} A"

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        return lot

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        corrected_v, resistance, rest_v = (floats(lot, name) for name in _NUMBERS[:3])
        duration_s, curve_v = floats(lot, "duration_s"), matrix(lot, "curve_v")
        from_log = np.isfinite(curve_v).any(axis=1)
        flags: dict[str, Mask] = {
            "not-full": rest_v < recipe["full_v"],
            "not-rested": (from_log & np.isnan(rest_v))
            | (floats(lot, "rested_s") < 120)
            | (floats(lot, "drift_mv_per_min") > recipe["restless_mv_per_min"]),
            "other-current": base.differs(floats(lot, "current_a"), recipe["current_a"], 0.03),
            "other-duration": base.differs(duration_s, recipe["duration_s"], 0.03),
            "other-sampling": base.differs(floats(lot, "delta_t_s"), recipe["delta_t_s"], 1.5),
        }
        nonconforming = np.logical_or.reduce(list(flags.values()))
        flags["incomplete"] = ~(corrected_v > 0) & ~flags["not-rested"]
        # A longer discharge is read where the others ended.
        shares = np.minimum(np.outer((recipe["duration_s"] or np.nan) / duration_s, _SHAPE), 1)
        along_v = interpolated(np.nan_to_num(shares), _KEPT, curve_v)
        rebound_v = matrix(lot, "rebound_v")[:, : recipe["rebounds"]]
        falls_v = np.diff(along_v, axis=1, prepend=curve_v[:, :1])
        end_v = np.where(from_log, corrected_voltage_v(rest_v, curve_v[:, 0], along_v[:, -1]), corrected_v)
        columns = ("cell_id", "file", "nominal_ah", "chemistry", "current_a", "duration_s", "delta_t_s", *_NUMBERS[:3])
        return Features(
            table=lot.select(columns).with_columns(base.flag_column(flags)),
            inputs={
                PAPER: corrected_v[:, None],
                "levels": np.column_stack((end_v, rebound_v - rest_v[:, None], along_v[:, -1] - along_v[:, -4])),
                "shape": np.column_stack(
                    (
                        end_v,
                        np.log(np.maximum(resistance, 1e-3)),
                        falls_v,
                        np.diff(rebound_v, axis=1, prepend=along_v[:, -1:]),
                    )
                ),
            },
            paper_names=["corrected_voltage_v"],
            health_indicator=end_v,
            usable=corrected_v > 0,
            nonconforming=nonconforming,
            duration_s=duration_s,
            warnings=(*base.flag_warnings(lot, "discharge", flags, _faults(recipe)), *_shared_headers(lot)),
        )

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        first = lot.unique("cell_id", keep="first", maintain_order=True)
        logged = first.filter(pl.col("curve_v").arr.first().is_not_nan())
        time_s = np.outer(floats(logged, "duration_s"), _KEPT)
        curves = Curves(
            "The discharge",
            "Time under load (s)",
            "Voltage (V)",
            logged["cell_id"].to_list(),
            time_s,
            matrix(logged, "curve_v"),
        )
        return Findings((curves,), first.select("cell_id", "corrected_voltage_v"))


def _faults(recipe: Recipe) -> dict[str, str]:
    return {
        "not-full": f"did not start full (from under {recipe['full_v']:.3f} V)",
        "not-rested": "did not start from a settled rest",
        "other-current": f"ran at another current than {abs(recipe['current_a'] or 0):.3g} A",
        "other-duration": f"ran for another time than {recipe['duration_s'] or 0:.0f} s",
        "other-sampling": f"had no sample near {recipe['delta_t_s'] or 0:g} s after the start",
    }


def _shared_headers(lot: Measurements) -> list[str]:
    """Strings of different cells are often all logged as V1, V2, …"""
    shared = lot.filter((pl.col("file").n_unique().over("cell_id") > 1) & (pl.len().over("file") > 1))
    if shared.is_empty():
        return []
    files = some(shared.filter(cell_id=shared["cell_id"][0])["file"].unique().sort(), 3)
    return [
        f"{files} name the same cells, such as {shared['cell_id'][0]}, and count as repeated tests. If the cells "
        "differ, so must their ids."
    ]


def _chosen_step(record: Trace | StringLog, options: ReadOptions) -> int | None:
    steps = steps_of(record)
    discharges = np.flatnonzero(steps.direction < 0)
    if not len(discharges):
        return None
    long_enough = discharges[steps.duration_s[discharges] >= _SHORTEST_S]
    alone = np.count_nonzero(steps.direction) == 1
    if not len(long_enough):
        if alone or options.test:
            raise InputError(
                f"its discharge lasts only {steps.duration_s[discharges].max():.3g} s, which is too short: "
                f"the test needs at least {_SHORTEST_S:.0f} s, and ten minutes is usual. "
                "If the file is cut off, export it again; if it is one pulse, give --test pulse."
            )
        return None
    step = int(long_enough[0])
    if options.test:
        return step
    short = steps.duration_s[step] <= LONGEST_S + 2 * steps.sampling_s[step]
    if isinstance(record, StringLog):
        return step if short and alone and step > 0 else None
    # A full discharge is a capacity, and its curve would give that away.
    full = [test.step for test in find_capacity_tests(record, options.chemistry or record.labels.chemistry)]
    # A discharge before a charge only makes room for it.
    before_charge = (
        (steps.direction[step + 1 : step + 3] > 0).any()
        and not (steps.direction[:step] > 0).any()
        and steps.last_v[step] < 0.9 * steps.first_v[step]
    )
    return step if short and step not in full and not before_charge else None


def _from_log(record: Trace | StringLog, step: int) -> Columns:
    steps, time_s = steps_of(record), record.time_s
    voltage_v = bridged(time_s, record.voltage_v.reshape(len(time_s), -1))
    cells = voltage_v.shape[1]
    first, last = int(steps.first_row[step]), int(steps.last_row[step])
    rests = step > 0 and steps.direction[step - 1] == 0
    gap_s = time_s[first] - time_s[steps.last_row[step - 1]] if step else 0.0
    start_s = time_s[first] - min(gap_s, time_s[min(first + 1, last)] - time_s[first])  # the paper's t1
    first = min(first + int(np.searchsorted(time_s[first:last], start_s + 0.95 * _DELAY_S)), last)
    last = max(first, min(last, int(np.searchsorted(time_s, start_s + LONGEST_S, "right")) - 1))
    rest_v = voltage_v[steps.last_row[step - 1]] if rests else np.full(cells, np.nan)
    span_s = time_s[last] - time_s[first]
    numbers = {
        "corrected_voltage_v": corrected_voltage_v(rest_v, voltage_v[first], voltage_v[last]),
        "resistance_mohm": resistance_mohm(rest_v, voltage_v[first], steps.current_a[step]),
        "ocv_v": rest_v,
        "current_a": steps.current_a[step],
        "duration_s": time_s[last] - start_s,
        "delta_t_s": time_s[first] - start_s,
        "drift_mv_per_min": _drift_mv_per_min(time_s, voltage_v, steps, step - 1) if rests else np.nan,
        "rested_s": steps.duration_s[step - 1] if rests and step > 1 else np.nan,
    }
    rebound_v = np.full((cells, len(_REBOUND_S)), np.nan)
    if step + 1 < len(steps) and steps.direction[step + 1] == 0 and last == steps.last_row[step]:
        rows = slice(steps.first_row[step + 1], steps.last_row[step + 1] + 1)
        rebound_v = resampled(time_s[last] + _REBOUND_S, time_s[rows], voltage_v[rows])
    cell_ids = record.cell_ids if isinstance(record, StringLog) else [record.labels.cell_id]
    curve_v = resampled(time_s[first] + span_s * _KEPT, time_s[first : last + 1], voltage_v[first : last + 1])
    return _digest(
        pl.Series("cell_id", cell_ids),
        {name: np.broadcast_to(own, cells) for name, own in numbers.items()},
        curve_v,
        rebound_v,
    )


def _drift_mv_per_min(time_s: Array, voltage_v: Array, steps: Steps, rest: int) -> Array:
    """How fast the voltage still moves in the rest's last minute, less what noise could explain."""
    last = steps.last_row[rest]
    rows = slice(max(steps.first_row[rest], min(int(np.searchsorted(time_s, time_s[last] - 60)), last - 2)), last + 1)
    minutes = (time_s[rows] - time_s[rows].mean()) / 60
    if len(minutes) < 3 or np.ptp(minutes) < 0.05:
        return np.full(voltage_v.shape[1], np.nan)
    centred_mv = 1000 * (voltage_v[rows] - voltage_v[rows].mean(axis=0))
    slope = minutes @ centred_mv / (minutes @ minutes)
    noise_mv = np.maximum((centred_mv - np.outer(minutes, slope)).std(axis=0, ddof=2), 0.3)
    return np.asarray(np.maximum(np.abs(slope) - 3.5 * noise_mv / np.sqrt(minutes @ minutes), 0))


def _from_table(record: CellTable) -> Columns:
    rows = record.known.height
    numbers = {name: floats(record.known, name) for name in _NUMBERS}
    numbers["current_a"] = -np.abs(numbers["current_a"])
    return _digest(
        record.known["cell_id"], numbers, np.full((rows, len(_KEPT)), np.nan), np.full((rows, len(_REBOUND_S)), np.nan)
    )


def _digest(cell_ids: pl.Series, numbers: dict[str, Array], curve_v: Array, rebound_v: Array) -> Columns:
    columns = {name: np.where(np.isfinite(own), own.round(9), np.nan) for name, own in numbers.items()}
    return {"cell_id": cell_ids, **columns, "curve_v": curve_v, "rebound_v": rebound_v}


TEST = Discharge()
