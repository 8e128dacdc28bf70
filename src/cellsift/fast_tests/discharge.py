"""The short discharge of Lai et al. (2018): ten minutes at C/3 from a full, rested cell.

Thresholds without a source are our own choice, for the reason beside each. Tolerances are fractions.
"""

from itertools import pairwise

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, floats
from cellsift.core.chemistry import CHARGER_TOLERANCE_V, LFP, chemistry_of, looks_like_lfp
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, Severity
from cellsift.core.records import CellTable, Record, Steps, StringLog, Trace
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, differs, matrix
from cellsift.fast_tests.schedule import SETTLING_S, Choices, Rating, Schedule, rest
from cellsift.signals.full_tests import emptying_steps, find_capacity_tests
from cellsift.signals.resistance import row_after, step_start_s
from cellsift.signals.steps import steps_of
from cellsift.signals.voltages import fill_dropouts, interpolate_columns, interpolate_rows

C_RATE, DURATION_S, LOG_EVERY_S = 11 / 32.5, 600.0, 1.0  # as in the paper, whose cells of 32.5 Ah take 11 A
MIN_DURATION_S, MAX_DURATION_S = 60.0, 1800.0  # a shorter one is a pulse; a longer one is no fast test
EMPTYING_VOLTAGE_RATIO = 0.9  # a discharge that falls this far, and comes before a charge, only empties the cell
MIN_REST_S = 120.0  # after a shorter rest the cell still relaxes from its last load
MAX_DRIFT_MV_PER_MIN = 2.0  # a rest voltage that moves faster has not settled
DRIFT_TIMES_MEDIAN, MIN_TESTS_FOR_MEDIAN = 3, 5  # a lot that drifts as a whole is judged against its median instead
DRIFT_SPAN_S, MIN_DRIFT_SPAN_S = 60.0, 3.0  # drift is fitted to the end of the rest, if enough of that was logged
MIN_NOISE_MV, DRIFT_STANDARD_ERRORS = 0.3, 3.5  # drift that a 1 mV sensor's noise could explain does not count
CURRENT_TOLERANCE = DURATION_TOLERANCE = 0.03  # the end voltage depends on the charge drawn
DELTA_T_TOLERANCE = 1.5  # loose, since the ohmic drop depends only weakly on Δt
FULL_REST_FRACTION = 0.993  # of the lot's median rest voltage: a cell below this is not full. LFP relaxes too unevenly

_CURVE_FRACTIONS = np.linspace(0, 1, 40) ** 2  # of the duration: the curve is kept densest where it bends most
_FEATURE_FRACTIONS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])  # of the duration
_REBOUND_TIMES_S = np.array([10.0, 50.0, 280.0, 580.0])  # after the load: a little short of the usual rests
_RESULTS = ("corrected_voltage_v", "resistance_mohm", "ocv_v")
_PROGRAMME = ("current_a", "duration_s", "delta_t_s")
_SCALARS = (*_RESULTS, *_PROGRAMME, "drift_mv_per_min", "rested_s", "temperature_c")
_FLAG_CAUSES = {
    Flag.NOT_FULL: "did not start full (from under {full_v:.3f} V)",
    Flag.NOT_RESTED: "did not start from a settled rest",
    Flag.OTHER_CURRENT: "ran at another current than {current_a:.3g} A",
    Flag.OTHER_DURATION: "ran for another time than {duration_s:.0f} s",
    Flag.OTHER_SAMPLING: "had no sample near {delta_t_s:g} s after the start",
}


def corrected_voltage_v(rest_v: Array, first_v: Array, last_v: Array) -> Array:
    """Voltage at the end of a discharge, without its ohmic drop.

    Parameters
    ----------
    rest_v, first_v, last_v
        Voltage before the load, about 1 s into it, and at its end [V].

    Returns
    -------
    Array
        The corrected voltage [V]. It is higher for a cell of larger capacity.

    References
    ----------
    Lai et al. (2018), eq. 1.
    """
    return last_v - (first_v - rest_v)


class _Recipe(Section):
    current_a: float | None  # these four are the lot's medians
    duration_s: Positive | None
    delta_t_s: Positive | None
    rest_v: Positive | None
    full_v: float  # the lowest rest voltage of a full cell
    restless_mv_per_min: Positive  # the fastest drift of a settled rest
    rebounds: int  # how many of `_REBOUND_TIMES_S` most logs reach


class DischargeTest(base.FastTest):
    """Reads the log of one cell or of a string, or a table of corrected voltages.

    Its feature matrices for `auto` are "levels" (the corrected voltage, the rebound after the load, and the fall late
    in the load) and "shape" (the change of voltage in each interval of the load and of the rebound).
    """

    name = "discharge"
    recipe_type = _Recipe
    version = 2
    precedence = 30
    method = (
        "Short discharge: the voltage curve of a few minutes at constant current, from full and rested. X. "
        "Lai et al., “A novel screening method based on a partially discharging curve using a genetic algorithm "
        "and back-propagation model for the cascade utilization of retired lithium-ion batteries”, 2018."
    )

    def schedule(self, rating: Rating, choices: Choices) -> Schedule:
        recipe = choices.recipe or {}
        c_rate = -abs(recipe.get("current_a") or C_RATE * rating.nominal_ah) / rating.nominal_ah
        # A weaker current draws the same charge in a longer time.
        duration_s = recipe.get("duration_s") or min(DURATION_S / rating.allowed_share(c_rate), MAX_DURATION_S)
        settled = rest(SETTLING_S, LOG_EVERY_S)
        load = rating.load("the test", c_rate, float(round(duration_s)), LOG_EVERY_S)
        return Schedule(rating.filling(), (settled, load, settled))

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if isinstance(record, CellTable) and "corrected_voltage_v" in record.known.columns:
            scalars = {name: floats(record.known, name) for name in _SCALARS}
            return _columns(record.known["cell_id"], scalars | {"current_a": -np.abs(scalars["current_a"])})
        if isinstance(record, Trace | StringLog) and (step := _find_discharge(record, options)) is not None:
            return _from_log(record, step)
        return None

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        medians = {name: base.finite_median(floats(measurements, name)) for name in _SCALARS}
        rest_v, end_v, drift = (medians[name] or 0 for name in ("ocv_v", "corrected_voltage_v", "drift_mv_per_min"))
        series = int(measurements["cells_in_series"].mode().sort()[0])
        name = measurements["chemistry"].mode().sort()[-1]
        on_plateau = looks_like_lfp(end_v / series) and rest_v / series <= LFP.full_v + CHARGER_TOLERANCE_V
        chemistry = LFP if name is None and on_plateau else chemistry_of(name)
        lot_limit = DRIFT_TIMES_MEDIAN * drift if len(measurements) >= MIN_TESTS_FOR_MEDIAN else 0
        return {name: medians[name] for name in _PROGRAMME} | {
            "rest_v": medians["ocv_v"],
            "full_v": max(series * chemistry.relaxed_full_v, 0 if chemistry.is_flat else FULL_REST_FRACTION * rest_v),
            "restless_mv_per_min": max(MAX_DRIFT_MV_PER_MIN, lot_limit),
            "rebounds": int((np.isfinite(matrix(measurements, "rebound_v")).mean(axis=0) > 0.5).sum()),
        }

    def in_words(self, recipe: Recipe) -> str:
        if recipe["current_a"] is None or recipe["duration_s"] is None:
            return "corrected voltage and resistance from a table"
        return f"{recipe['duration_s']:.0f} s at {abs(recipe['current_a']):.3g} A"

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        corrected_v, ohmic_mohm, rest_v = (floats(measurements, name) for name in _RESULTS)
        current_a, duration_s, delta_t_s = (floats(measurements, name) for name in _PROGRAMME)
        curve_v = matrix(measurements, "curve_v")
        from_log = np.isfinite(curve_v).any(axis=1)
        drifting = floats(measurements, "drift_mv_per_min") > recipe["restless_mv_per_min"]
        not_rested = (from_log & np.isnan(rest_v)) | (floats(measurements, "rested_s") < MIN_REST_S) | drifting
        flags = {
            Flag.NOT_FULL: rest_v < recipe["full_v"],
            Flag.NOT_RESTED: not_rested,
            Flag.OTHER_CURRENT: differs(current_a, recipe["current_a"], CURRENT_TOLERANCE),
            Flag.OTHER_DURATION: differs(duration_s, recipe["duration_s"], DURATION_TOLERANCE),
            Flag.OTHER_SAMPLING: differs(delta_t_s, recipe["delta_t_s"], DELTA_T_TOLERANCE),
            Flag.INCOMPLETE: ~(corrected_v > 0) & ~not_rested,
        }
        # A discharge that ran longer than the recipe's is read at the recipe's times.
        fractions = np.minimum(np.outer((recipe["duration_s"] or np.nan) / duration_s, _FEATURE_FRACTIONS), 1)
        loaded_v = interpolate_rows(np.nan_to_num(fractions), _CURVE_FRACTIONS, curve_v)
        rebound_v = matrix(measurements, "rebound_v")[:, : recipe["rebounds"]]
        changes_v = np.diff(np.hstack((curve_v[:, :1], loaded_v, rebound_v)), axis=1)
        end_v = np.where(from_log, corrected_voltage_v(rest_v, curve_v[:, 0], loaded_v[:, -1]), corrected_v)
        expected = {name: abs(recipe[name] or 0) for name in ("full_v", *_PROGRAMME)}
        warnings = base.flag_warnings(measurements, "discharge", flags, _FLAG_CAUSES, **expected)
        conditions = *_PROGRAMME, *base.temperature_column(measurements)
        return Features(
            table=measurements.select(*base.CELL_COLUMNS, *conditions, *_RESULTS, base.flag_column(flags)),
            inputs={
                PAPER: corrected_v[:, None],
                "levels": np.column_stack((end_v, rebound_v - rest_v[:, None], loaded_v[:, -1] - loaded_v[:, -4])),
                "shape": np.column_stack((end_v, np.log(np.maximum(ohmic_mohm, 1e-3)), changes_v)),
            },
            paper_names=["corrected_voltage_v"],
            health_indicator=end_v,
            usable=corrected_v > 0,
            nonconforming=base.has_severity(flags, Severity.NONCONFORMING),
            duration_s=duration_s,
            conditions=base.temperature_condition(measurements) if self.version > 1 else {},
            warnings=warnings,
        )

    def input_names(self, recipe: Recipe) -> base.InputNames:
        shares_pct, times_s = 100 * _FEATURE_FRACTIONS, _REBOUND_TIMES_S[: recipe["rebounds"]]
        loaded = [f"load_{start:g}_to_{end:g}pct_change_v" for start, end in pairwise((0, *shares_pct))]
        rebounds = [f"rebound_{start:g}_to_{end:g}s_change_v" for start, end in pairwise((0, *times_s))]
        levels = [f"rebound_{time_s:g}s_less_rest_v" for time_s in times_s]
        return {
            "levels": ["corrected_end_v", *levels, f"load_{shares_pct[-4]:g}_to_100pct_change_v"],
            "shape": ["corrected_end_v", "log_resistance_mohm", *loaded, *rebounds],
        }

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        first = measurements.unique("cell_id", keep="first", maintain_order=True)
        logged = first.filter(pl.col("curve_v").arr.first().is_not_nan())
        ids, time_s = logged["cell_id"].to_list(), np.outer(floats(logged, "duration_s"), _CURVE_FRACTIONS)
        curves = Curves("The discharge", "Time under load (s)", "Voltage (V)", ids, time_s, matrix(logged, "curve_v"))
        return Findings((curves,), first.select("cell_id", "corrected_voltage_v"))


def _find_discharge(record: Trace | StringLog, options: ReadOptions) -> int | None:
    """The index of the step that is a short discharge test; None if the log holds none."""
    steps = steps_of(record)
    discharges = np.flatnonzero(steps.direction < 0)
    long_enough = discharges[steps.duration_s[discharges] >= MIN_DURATION_S]
    only_load = np.count_nonzero(steps.direction) == 1
    if not len(long_enough):
        if len(discharges) and (only_load or options.test):
            cause = "its discharge lasts only {duration_s:.3g} s, which is too short: "
            cause += "the test needs at least {minimum_s:.0f} s, and ten minutes is usual"
            remedy = "If the file is cut off, export it again; if it is one pulse, give {@test:pulse}"
            longest_s = steps.duration_s[discharges].max()
            raise InputError("discharge-too-short", cause, remedy, duration_s=longest_s, minimum_s=MIN_DURATION_S)
        return None
    step = int(long_enough[0])
    if options.test:
        return step
    short = steps.duration_s[step] <= MAX_DURATION_S + 2 * steps.sampling_s[step]
    if isinstance(record, StringLog):
        return step if short and only_load and step > 0 else None
    # A full discharge measures the capacity, which must never get into the features.
    # Of two stages, the first is a short test and the second draws the rest. More are a programme of their own.
    full = any(
        step in (test.stages if (steps.duration_s[[*test.stages]] >= MIN_DURATION_S).sum() > 2 else [test.step])
        for test in find_capacity_tests(record, options)
    )
    before_first_charge = 1 in steps.direction[step + 1 : step + 3] and 1 not in steps.direction[:step]
    falls = steps.last_v[step] < EMPTYING_VOLTAGE_RATIO * steps.first_v[step]
    emptying = (before_first_charge and falls) or step in emptying_steps(record, options)
    return step if short and not full and not emptying else None


def _from_log(record: Trace | StringLog, step: int) -> Columns:
    """The measurements of each cell in the log, from the discharge at index `step` and the rests around it."""
    steps, time_s = steps_of(record), record.time_s
    logged_v = record.voltage_v.reshape(len(time_s), -1)
    voltage_v = fill_dropouts(time_s, logged_v)
    cell_ids = pl.Series("cell_id", record.cell_ids if isinstance(record, StringLog) else [record.labels.cell_id])
    first, last = int(steps.first_row[step]), int(steps.last_row[step])
    rested = step > 0 and steps.direction[step - 1] == 0
    start_s = step_start_s(time_s, first, last)  # the paper's t1
    first = min(first + row_after(time_s[first:last], start_s).item(), last)
    last = max(first, min(last, int(np.searchsorted(time_s, start_s + MAX_DURATION_S, "right")) - 1))
    rest_v = voltage_v[steps.last_row[step - 1]] if rested else np.full(len(cell_ids), np.nan)
    ohmic_v = logged_v[first] - logged_v[steps.last_row[step - 1]]  # an interpolated reading would make it too small
    scalars = {
        "corrected_voltage_v": corrected_voltage_v(rest_v, voltage_v[first], voltage_v[last]),
        "resistance_mohm": 1000 * np.abs(ohmic_v / steps.current_a[step]) if rested else np.nan,  # the paper's eq. 2
        "ocv_v": rest_v,
        "current_a": steps.current_a[step],
        "duration_s": time_s[last] - start_s,
        "delta_t_s": time_s[first] - start_s,
        "drift_mv_per_min": _drift_mv_per_min(time_s, voltage_v, steps, step - 1) if rested else np.nan,
        "rested_s": steps.duration_s[step - 1] if rested and step > 1 else np.nan,
        "temperature_c": base.starting_temperature_c(record, steps.first_row[step]),
    }
    curve_s = time_s[first] + (time_s[last] - time_s[first]) * _CURVE_FRACTIONS
    curves = {"curve_v": interpolate_columns(curve_s, time_s[first : last + 1], voltage_v[first : last + 1])}
    if step + 1 < len(steps) and steps.direction[step + 1] == 0 and last == steps.last_row[step]:
        rows = slice(steps.first_row[step + 1], steps.last_row[step + 1] + 1)
        curves["rebound_v"] = interpolate_columns(time_s[last] + _REBOUND_TIMES_S, time_s[rows], voltage_v[rows])
    return _columns(cell_ids, scalars) | curves


def _drift_mv_per_min(time_s: Array, voltage_v: Array, steps: Steps, step: int) -> Array:
    """How fast each cell's voltage still moves at the end of this rest, less what noise could explain."""
    last = steps.last_row[step]
    first = max(steps.first_row[step], min(int(np.searchsorted(time_s, time_s[last] - DRIFT_SPAN_S)), last - 2))
    time_s, voltage_v = time_s[first : last + 1], voltage_v[first : last + 1]
    minutes = (time_s - time_s.mean()) / 60
    if len(minutes) < 3 or np.ptp(minutes) < MIN_DRIFT_SPAN_S / 60:
        return np.full(voltage_v.shape[1], np.nan)
    centred_mv = 1000 * (voltage_v - voltage_v.mean(axis=0))
    slope = minutes @ centred_mv / (minutes @ minutes)
    noise_mv = np.maximum((centred_mv - np.outer(minutes, slope)).std(axis=0, ddof=2), MIN_NOISE_MV)
    return np.asarray(np.maximum(np.abs(slope) - DRIFT_STANDARD_ERRORS * noise_mv / np.sqrt(minutes @ minutes), 0))


def _columns(cell_ids: pl.Series, scalars: dict[str, Array]) -> dict[str, np.ndarray | pl.Series]:
    """Measurements with these single values, rounded, and with curves that are still empty."""
    rounded = {name: np.where(np.isfinite(values), np.round(values, 9), np.nan) for name, values in scalars.items()}
    return {
        "cell_id": cell_ids,
        **{name: np.full(len(cell_ids), values) for name, values in rounded.items()},
        "curve_v": np.full((len(cell_ids), len(_CURVE_FRACTIONS)), np.nan),
        "rebound_v": np.full((len(cell_ids), len(_REBOUND_TIMES_S)), np.nan),
    }


TEST = DischargeTest()
