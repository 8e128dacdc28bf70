"""From a lot's pulse sequences to its recipe, flags and features. All but the `PAPER` features go beyond the paper.

Thresholds without a source are our own choice, for the reason beside each.
"""

import numpy as np
import polars as pl

from cellsift.cells.tables import holds_pulses
from cellsift.core.arrays import Array, Columns, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, Severity
from cellsift.core.large_tables import Derived, by_slices, sorted_by
from cellsift.core.records import CellTable, Record, StepTable, Trace
from cellsift.core.settings import ReadOptions, Settings
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, Curves, Features, Findings, Measurements, Recipe, differs, matrix
from cellsift.fast_tests.pulse import protocol
from cellsift.fast_tests.pulse.protocol import PAPER_PULSES, other_width, stated_currents
from cellsift.fast_tests.pulse.sequences import MAX_PULSES, VOLTAGE_COLUMNS, from_log, from_table

PULSE_COUNT_QUANTILE = 0.75  # a pulse is offered if a quarter of the tests have it whole: the others may be cut short
SOC_MARGIN_PCT = 2.5  # half of PulseBat's step between states of charge

SOC_BIN_PCT = 5  # PulseBat's step between states of charge; tests within one bin are ranked against each other
MIN_REST_SPREAD_V = 0.008  # smaller differences between rest voltages say little about capacity
MAX_REST_SPREAD_V = 0.08  # cells whose rest voltages spread further were not all charged alike
PARTS = ("jump", "creep", "drop", "relaxation")  # of a pulse's response: from each turning point to the next
MAX_Z_SCORE = 4  # so that one wild value cannot decide a cell's rank
RESIDUAL_WEIGHT, CREEP_WEIGHT, REST_WEIGHT = 1.0, 0.5, 2.5  # the rest voltage shows capacity best


class PulseTest(base.FastTest):
    """Reads one cell's log or step table, or a table of turning points.

    Its feature matrices for `auto` are "rises" (the rest voltage, and the change from each turning point to the
    next) and "contrasts" (see `contrasts`). Each also holds the state of charge.

    A test needs the first five pulses. Later ones are stronger, and often meet a voltage limit. From the first of those
    that is not sound its features are NaN, so it is estimated from the pulses before.
    """

    name = "pulse"
    recipe_type = protocol.PulseRecipe
    version = 2  # the first needs every pulse of its recipe, keeps the ohmic contrasts, and knows no temperature
    precedence = 10
    method = (
        "Pulse test: the voltage at the turning points of a few short charge and discharge pulses. S. Tao et al., "
        "“Rapid and sustainable battery health diagnosis for recycling pretreatment using fast pulse test and random "
        "forest machine learning”, 2024."
    )

    schedule = staticmethod(protocol.pulse_schedule)

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if isinstance(record, CellTable):
            return None if "u5_v" in record.known and not holds_pulses(record) else from_table(record.known)
        return from_log(record, options) if isinstance(record, Trace | StepTable) else None

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        if settings.pulse_rates:
            protocol.check_rates(measurements, settings.pulse_rates)
        width_s = protocol.chosen_width_s(measurements, settings.pulse_width)
        measurements = protocol.with_programme(measurements.filter(~other_width(measurements, width_s)), settings)
        planned_widths = protocol.planned_relative_widths(measurements)
        has_rest = np.isfinite(matrix(measurements, "voltages_v")[:, 4::4])
        whole = ~protocol.cut_pulses(measurements, planned_widths) & has_rest
        most = max(int(np.quantile(whole.cumprod(axis=1).sum(axis=1), PULSE_COUNT_QUANTILE, method="higher")), 1)
        first, pulses = settings.pulses or (1, most)
        if pulses > most:
            cause, remedy = "the tests have only {most:#whole pulse}", "Give {@pulses} no more than P{most}"
            raise InputError("too-few-pulses", cause, remedy, most=most)
        currents_a = matrix(measurements, "currents_a").T[:pulses]
        c_rates = [base.finite_median(c_rate) for c_rate in currents_a / floats(measurements, "nominal_ah")]
        return {
            "pulse_width_s": width_s,
            "rest_s": base.finite_median(floats(measurements, "rest_s")),
            "first_pulse": first,
            "pulses": pulses,
            "last_rest": pulses >= min(most, PAPER_PULSES),
            "width_shares": planned_widths,
            "currents_a": [base.finite_median(current_a) for current_a in currents_a],
            "c_rates": list(settings.pulse_rates[:pulses]) if settings.pulse_rates else c_rates,
        }

    def in_words(self, recipe: Recipe) -> str:
        start = f", from P{recipe['first_pulse']} on" if recipe["first_pulse"] > 1 else ""
        return f"{recipe['pulses']} {protocol.protocol_in_words(recipe, recipe['pulses'])}{start}"

    def select(self, measurements: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        other_pulses = settings.pulses not in (None, (recipe["first_pulse"], recipe["pulses"]))
        wanted_s = np.array([settings.pulse_width or np.nan])
        if other_pulses or differs(wanted_s, recipe["pulse_width_s"], 2 * protocol.WIDTH_TOLERANCE)[0]:
            cause, remedy = "the model uses {protocol}", "Leave out {option}, or fit a new model with {@reference}"
            option = "pulses" if other_pulses else "pulse_width"
            raise InputError("other-pulses", cause, remedy, protocol=self.in_words(recipe), option=option)
        if settings.pulse_rates:
            protocol.check_model_rates(recipe, settings.pulse_rates)
        soc_pct = pl.col("soc_pct").fill_null((100 * pl.col("charged_ah") / pl.col("nominal_ah")).round(1))
        chosen = base.at_soc(measurements.with_columns(soc_pct), settings.soc, "pulse test")
        # A cell with no sequence of the right width keeps its others, so that it is flagged and not lost.
        chosen = chosen.with_columns(fits=pl.Series(~other_width(chosen, recipe["pulse_width_s"])))
        chosen = chosen.filter(pl.col("fits") | ~pl.col("fits").any().over("cell_id")).drop("fits")
        chosen = protocol.with_programme(_without_duplicates(chosen), settings)
        return sorted_by(chosen, "cell_id", "soc_pct")

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        first, pulses, needed = recipe["first_pulse"] - 1, recipe["pulses"], self.needed_pulses(recipe)
        all_v, all_a = matrix(measurements, "voltages_v"), matrix(measurements, "currents_a")
        soc_pct, width_s, rest_s = (floats(measurements, name) for name in ("soc_pct", "pulse_width_s", "rest_s"))
        cut = protocol.cut_pulses(measurements, recipe["width_shares"])
        other_current = protocol.other_currents(measurements, recipe, cut)
        written = max(4 * pulses + 1, int(np.flatnonzero(np.isfinite(all_v).any(axis=0)).max(initial=0)) + 1)
        all_v = np.asfortranarray(all_v[:, :written])  # column by column, so that the table needs no copy of its own
        voltages_v = _sound_voltages_v(all_v[:, : 4 * pulses + 1], cut[:, :pulses] | other_current, needed)
        cut_short = np.asarray(cut[:, :needed].any(axis=1))
        other = other_width(measurements, recipe["pulse_width_s"]) | other_current[:, :needed].any(axis=1)
        other |= differs(rest_s, recipe["rest_s"], protocol.REST_TOLERANCE)
        incomplete = np.isnan(voltages_v[:, : 4 * needed + 1]).any(axis=1) & ~cut_short & ~other
        flags = {Flag.CUT_SHORT: cut_short, Flag.INCOMPLETE: incomplete, Flag.OTHER_PROTOCOL: other}

        stated, currents = stated_currents(recipe, needed)
        # Resistance comes from the pulse nearest to a 1C charge, or from the middle one if C-rates are unknown.
        pulse = needed // 2 if stated == "currents_a" else int(np.abs(currents - 1).argmin())
        c_rate = protocol.ASSUMED_C_RATES[pulse] if stated == "currents_a" else round(currents[pulse], 2)
        assumed_a = floats(measurements, "nominal_ah") * c_rate
        current_a = np.where(np.isnan(all_a[:, pulse]), assumed_a, all_a[:, pulse])
        resistance_mohm = 1000 * (voltages_v[:, 4 * pulse + 2] - voltages_v[:, 4 * pulse]) / current_a
        table = measurements.select(
            pl.col("cell_id", "file", "soc_pct", "pulse_width_s", "rest_s", "nominal_ah", "chemistry"),
            *base.temperature_column(measurements),
            _joined_numbers("pulse_currents_a", all_a, 4),
            *map(nullable, VOLTAGE_COLUMNS[:written], all_v.T),
            nullable("resistance_mohm", np.where(cut[:, pulse], np.nan, resistance_mohm)),
            nullable("ocv_v", voltages_v[:, 0]),
            _joined_numbers("cut_pulses", np.where(cut, np.arange(1.0, MAX_PULSES + 1), np.nan), 0),
            base.flag_column(flags),
        )
        used_v = paper_v = voltages_v[:, 4 * first :]
        if not recipe["last_rest"]:  # a shortened test ends with its last pulse, as in the paper's Table 2
            paper_v = used_v[:, :-1]
            used_v = np.column_stack((paper_v, paper_v[:, -1]))
        rest_s = np.where(np.isnan(rest_s), protocol.ASSUMED_REST_PER_WIDTH * width_s, rest_s)
        applied = np.maximum(np.isfinite(all_v[:, 1 : 4 * pulses : 4]).sum(axis=1), needed) - first
        needed_v = used_v[:, : 4 * (needed - first) + 1]
        temperature = base.temperature_condition(measurements) if self.version > 1 else {}
        rises = Derived(lambda v, soc: np.column_stack((v[:, 0], np.diff(v, axis=1), soc)), (used_v, soc_pct))
        contrasted = Derived(lambda v, soc: np.column_stack((self.contrasts(v, recipe), soc)), (used_v, soc_pct))
        return Features(
            table=table,
            inputs={PAPER: paper_v, "rises": rises, "contrasts": contrasted},
            paper_names=VOLTAGE_COLUMNS[4 * first :][: paper_v.shape[1]],
            health_indicator=health_indicator(needed_v, currents[first:], soc_pct),
            usable=~base.has_severity(flags, Severity.UNUSABLE),
            nonconforming=base.has_severity(flags, Severity.NONCONFORMING),
            duration_s=applied * width_s + (applied - 1) * rest_s,
            conditions={"soc_pct": (soc_pct, SOC_MARGIN_PCT), **temperature},
            tap_inputs={"charge": matrix(measurements, "charge_rises")},
            warnings=protocol.protocol_warnings(measurements, recipe, other),
        )

    def needed_pulses(self, recipe: Recipe) -> int:
        """The number of the last pulse without which a test gives no estimate."""
        needs_all = self.version == 1 or recipe["first_pulse"] > 1
        return int(recipe["pulses"] if needs_all else min(recipe["pulses"], PAPER_PULSES))

    def contrasts(self, voltages_v: Array, recipe: Recipe) -> Array:
        """The contrasts of the needed pulses, and then of all. Only "rises" shows the resistance of the contacts."""
        parts = []
        for last in sorted({self.needed_pulses(recipe), recipe["pulses"]}):
            currents = stated_currents(recipe, last)[1][recipe["first_pulse"] - 1 :]
            parts.append(contrasts(voltages_v[:, : 4 * len(currents) + 1], currents, ohmic=self.version == 1))
        for later in parts[1:]:
            later[np.isnan(voltages_v).any(axis=1)] = np.nan
        return np.hstack([parts[0], *(later[:, 1:] for later in parts[1:])])  # the rest voltage only once

    def input_names(self, recipe: Recipe) -> base.InputNames:
        first = recipe["first_pulse"]
        rest, contrasts = f"rest_before_p{first}_v", []
        rises = [f"p{pulse}_{part}_v" for pulse in range(first, recipe["pulses"] + 1) for part in PARTS]
        for last in sorted({self.needed_pulses(recipe), recipe["pulses"]}):
            stated, currents = stated_currents(recipe, last)
            names = contrast_names(currents[first - 1 :], "ohm" if stated == "currents_a" else "v_per_c_rate")
            contrasts += [f"p{first}_to_p{last}_{name}" for name in names]
        return {"rises": [rest, *rises, "soc_pct"], "contrasts": [rest, *contrasts, "soc_pct"]}

    def better_test(self, recipe: Recipe) -> str:
        more = "ten pulses near half charge halve the error of five on nearly empty LFP cells"
        return more if recipe["pulses"] < MAX_PULSES else "a partial charge may tell them apart better"

    def kept_to_describe(self, measurements: Measurements) -> Measurements:
        return pl.DataFrame(schema=measurements.schema)  # the table of features holds the voltages too

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        names = VOLTAGE_COLUMNS[: 4 * recipe["pulses"] + 1]
        first = features.table.select("cell_id", *names).filter(pl.col("cell_id").is_first_distinct())
        points, columns_v = np.arange(1.0, len(names) + 1), tuple(floats(first, name) for name in names)
        rise_mv = Derived(lambda *point_v: 1000 * (np.column_stack(point_v) - point_v[0][:, None]), columns_v)
        labels = "Response to the pulses", "Turning point", "Above the rest voltage (mV)"
        return Findings((Curves(*labels, first["cell_id"].to_list(), points, rise_mv),))


def _sound_voltages_v(voltages_v: Array, unsound: Mask, needed: int) -> Array:
    """The turning points, with NaN from the first pulse after the `needed` ones that is unsound or lacks a point."""
    lacking = np.isnan(voltages_v[:, 1:]).reshape(*unsound.shape, 4).any(axis=2)
    lost = np.logical_or.accumulate((unsound | lacking)[:, needed:], axis=1)
    if not lost.any():
        return voltages_v
    sound_v = voltages_v.copy()
    sound_v[:, 4 * needed + 1 :][lost.repeat(4, axis=1)] = np.nan
    return sound_v


def _without_duplicates(measurements: Measurements) -> Measurements:
    """Each test once, even if it is both in a log and in a table made from that log. The log's row is kept."""
    if measurements["cell_id"].n_unique() == len(measurements):
        return measurements
    keys = {f"point{i}": pl.col("voltages_v").arr.get(i).round(4) for i in range(9)}  # the first two pulses
    logs_first = measurements.with_columns(**keys).sort(pl.col("rest_s").is_null(), maintain_order=True)
    return logs_first.unique(["cell_id", *keys], keep="first", maintain_order=True).drop(*keys)


def _joined_numbers(name: str, values: Array, decimals: int) -> pl.Series:
    """A column of text with each row's finite values, joined by `|`; null where there are none."""
    if np.isnan(values).all():
        return pl.Series(name, [], dtype=pl.String).extend_constant(None, len(values))
    texts = [pl.lit(nullable("", column.round(decimals))).cast(pl.String).str.strip_suffix(".0") for column in values.T]
    return pl.select(pl.concat_str(texts, separator="|", ignore_nulls=True).replace("", None).alias(name)).to_series()


def contrasts(voltages_v: Array, currents: Array, *, ohmic: bool = True) -> Array:
    """Summarise the pulses by what they have in common and by how they differ. Currents are amperes or C-rates.

    The response to a pulse has five parts: the jump at its start, the creep under load, the drop at its end, the
    relaxation, and the residual after the rest. Per unit of current, all pulses give nearly the same value for each
    part, and that value is mostly contact resistance. The small differences between pulses show the slope and the
    curvature of the open-circuit voltage, and so capacity.

    A test's row starts with the rest voltage. Then come, for each part, its weighted mean, the difference between
    charge and discharge, and the change from the first to the last pulse of each direction. It ends with creep less
    relaxation, jump less drop, and the change of rest voltage before the last pulse. Without `ohmic`, the mean jump and
    the mean drop are left out. No other column changes with the resistance of the contacts.
    """
    changes = _changes_per_current(voltages_v, currents)
    jump, creep, drop, relaxation = changes[:, :, 0], changes[:, :, 1], -changes[:, :, 2], -changes[:, :, 3]
    weights = currents**2 / (currents**2).sum()  # a stronger pulse is measured better
    patterns, unit = [weights], np.eye(len(currents))
    charges, discharges = np.flatnonzero(currents > 0), np.flatnonzero(currents < 0)
    if pairs := min(len(charges), len(discharges)):
        charge, discharge = (weights[i] / weights[i].sum() @ unit[i] for i in (charges[:pairs], discharges[:pairs]))
        patterns.append(charge - discharge)
    patterns += [unit[pulses[-1]] - unit[pulses[0]] for pulses in (charges, discharges) if len(pulses) > 1]
    parts = [part @ np.column_stack(patterns) for part in (jump, creep, drop, relaxation, changes.sum(axis=2))]
    if not ohmic:
        parts[0], parts[2] = parts[0][:, 1:], parts[2][:, 1:]
    drift_v = voltages_v[:, -5] - voltages_v[:, 0]
    return np.column_stack((voltages_v[:, 0], *parts, (creep - relaxation) @ weights, (jump - drop) @ weights, drift_v))


def contrast_names(currents: Array, unit: str) -> list[str]:
    """The names of the columns of `contrasts` without `ohmic`, after the first. `unit` is volts per unit of current."""
    charges, discharges = (currents > 0).sum(), (currents < 0).sum()
    patterns = {"mean": True, "asymmetry": charges and discharges}
    patterns |= {"charge_trend": charges > 1, "discharge_trend": discharges > 1}
    names = [f"{part}_{pattern}" for part in (*PARTS, "residual") for pattern, present in patterns.items() if present]
    names = [name for name in names if name not in ("jump_mean", "drop_mean")]
    return [*(f"{name}_{unit}" for name in (*names, "creep_less_relaxation", "jump_less_drop")), "rest_drift_v"]


def health_indicator(voltages_v: Array, currents: Array, soc_pct: Array) -> Array:
    """A score that ranks cells by capacity without any reference; higher is healthier.

    The same charge moves the voltage of a smaller cell further. That shows in the residual after each pulse, in the
    creep under it, and in the rest voltage if all cells got the same charge from empty. The score is minus a weighted
    sum of robust z-scores of these three. Resistance is left out, because it is mostly that of the contacts.
    """
    changes = by_slices(lambda rows_v: _changes_per_current(rows_v, currents).mean(axis=1), voltages_v)
    indicators = np.column_stack((changes.sum(axis=1), changes[:, 1], voltages_v[:, 0]))
    health = np.full(len(indicators), np.nan)
    bins = np.where(np.isfinite(indicators).all(axis=1), np.nan_to_num(soc_pct / SOC_BIN_PCT, nan=-1).round(), np.nan)
    for soc_bin in np.unique(bins[np.isfinite(bins)]):
        low, median, high = np.quantile(indicators[bins == soc_bin], (0.16, 0.5, 0.84), axis=0)
        spread = np.maximum((high - low) / 2, (1e-9, 1e-9, MIN_REST_SPREAD_V))
        charged_alike = soc_bin >= 0 or spread[2] < MAX_REST_SPREAD_V  # bin -1 holds the unknown states of charge
        z_scores = np.clip((indicators[bins == soc_bin] - median) / spread, -MAX_Z_SCORE, MAX_Z_SCORE)
        health[bins == soc_bin] = -z_scores @ (RESIDUAL_WEIGHT, CREEP_WEIGHT, REST_WEIGHT * charged_alike)
    return health


def _changes_per_current(voltages_v: Array, currents: Array) -> Array:
    """The change from each turning point to the next, over its pulse's current, in the shape (tests, pulses, 4)."""
    return np.diff(voltages_v, axis=1).reshape(len(voltages_v), len(currents), 4) / currents[:, None]
