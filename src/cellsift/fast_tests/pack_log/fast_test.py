"""From the logs of series strings to the recipe, features and findings of the pack test.

Thresholds without a source are our own choice, for the reason beside each. Voltages are those of one cell.
"""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from cellsift.core.arrays import Columns, floats, nullable
from cellsift.core.chemistry import CHEMISTRIES, LFP, LFP_PLATEAU_V, looks_like_lfp
from cellsift.core.flags import Flag, Severity
from cellsift.core.records import Record, StringLog
from cellsift.core.settings import ChemistryName, Positive, ReadOptions, Section, Settings
from cellsift.fast_tests import base
from cellsift.fast_tests.base import PAPER, TREND, Features, Findings, Measurements, Recipe, StringPlot, matrix
from cellsift.fast_tests.pack_log import criteria, strings
from cellsift.fast_tests.pack_log.capacities import ModuleEstimates, doubt_about, estimate_modules
from cellsift.fast_tests.pack_log.strings import DIRECTIONS, POINTS, STANDING_COLUMNS, LoggedString
from cellsift.fast_tests.pack_log.verdicts import WEAK_FRACTION, GradedString, Verdict, summary, verdict_on
from cellsift.fast_tests.schedule import FULL_REST_S, SETTLING_S, USUAL_SHARE, Choices, Rating, Schedule, rest

C_RATE = 0.1  # as in the paper: so slow a load shows the peaks of dQ/dV
LOG_EVERY_S = 5.0  # its small jumps in voltage are averaged over several rows, which must still show the resistance
PLATEAU_QUANTILES = (0.1, 0.5, 0.9)  # for other chemistries, the plateau is where the middle 80% of the charge passed
LFP_SMOOTHING_V, OXIDE_SMOOTHING_FACTOR = 0.003, 4  # for dQ/dV: a few of a sensor's 1 mV steps; oxides' peaks are wider
OTHER_SMOOTHING_FACTORS = (2 / 3, 5 / 3)  # 2 and 5 mV for LFP, to show how far the classes depend on the smoothing
MAX_HALF_WIDTH = 0.12  # of a capacity's interval, as a fraction: a vaguer capacity would not tell one grade
MAX_PLOTTED_STRINGS = 3  # to keep the report small
MIN_SHOWN_FRACTION, MAX_SHOWN_POINTS = 0.04, 200  # of the highest dQ/dV: the flat ends would squeeze the peaks

_FITTED = ("relative_capacity", "ahead_pct", "misfit_mv", "fitted_ah", "half_width")
_UNWRITTEN = ("index", "fitted_ah", "half_width", "odd", "string_key", "duration_s")


class _Recipe(Section):
    chemistry: ChemistryName
    cells_per_module: int
    low_v: Positive  # the ends of a module's voltage plateau
    high_v: Positive
    smoothing_v: Positive
    directions: list[Literal["charge", "discharge"]]


class PackTest(base.FastTest):
    """Reads the log of a series string.

    Its feature matrices for `auto` are `TREND` (the logarithm of the capacity that the curves' alignment gives),
    `RELATIVE` and `SHAPE`. "place" (how far a module's state of charge is ahead of the others, and how badly its curve
    fits theirs) tells which modules are unfamiliar.
    """

    name = "pack"
    recipe_type = _Recipe
    version = 2
    precedence = 40
    method = (
        "Pack test: the modules' voltage proportions and incremental-capacity peaks in one log of the string, "
        "sorted by adaptive affinity propagation. S. Yang et al., “Fast screening of lithium-ion batteries for "
        "second use with pack-level testing and machine learning”. State of charge and capacity go beyond that paper: "
        "they come from fitting each module's curve as a shifted and stretched copy of a common one, and, given "
        "references, from how its shape differs."
    )

    def schedule(self, rating: Rating, choices: Choices, c_rate: float = C_RATE) -> Schedule:
        """One cycle of the whole string, from where its first cell is empty."""
        rate, settled = c_rate * rating.allowed_share(c_rate), rest(SETTLING_S, LOG_EVERY_S)
        charge, discharge = (rating.to_limit("the test", sign * rate, USUAL_SHARE, LOG_EVERY_S) for sign in (1, -1))
        cycle = settled, charge, rest(FULL_REST_S, LOG_EVERY_S), discharge, settled
        return Schedule(rating.emptying(rate)[:-1], cycle, rating.storing(rate))

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        if not isinstance(record, StringLog):
            return None
        standing = strings.measure_standing(record).with_columns(cell_id=pl.Series(record.cell_ids))
        return strings.measure_half_cycles(record).join(standing, "cell_id", maintain_order="left").to_dict()

    def plan(self, measurements: Measurements, settings: Settings) -> Recipe:
        curve_v = matrix(measurements, "curve_v")
        cells = int(measurements["cells_in_series"].mode().sort()[0])
        low_v, high_v = plateau_v = [cells * end_v for end_v in LFP_PLATEAU_V]
        median_v = cells * LFP.nominal_v  # for a log of a rest only
        if (logged := np.isfinite(curve_v)).any():
            low_v, median_v, high_v = np.quantile(curve_v[logged], PLATEAU_QUANTILES).round(3).tolist()
        guessed = "lfp" if looks_like_lfp(median_v / cells, (high_v - low_v) / cells) else "nmc"
        chemistry = min(CHEMISTRIES.keys() & set(measurements["chemistry"]), default=guessed)
        if is_flat := CHEMISTRIES[chemistry].is_flat:
            low_v, high_v = plateau_v
        return {
            "chemistry": chemistry,
            "cells_per_module": cells,
            "low_v": low_v,
            "high_v": high_v,
            "smoothing_v": cells * LFP_SMOOTHING_V * (1 if is_flat else OXIDE_SMOOTHING_FACTOR),
            "directions": [name for name, direction in DIRECTIONS.items() if direction in measurements["direction"]],
        }

    def in_words(self, recipe: Recipe) -> str:
        if not (names := recipe["directions"]):
            return "no long charge or discharge"
        return "a charge and a discharge" if len(names) == 2 else f"a {names[0]} only"

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        fits = [(string, estimate_modules(string)) for string in strings.logged_strings(measurements, recipe)]
        table = pl.concat(_module_table(*fit) for fit in fits).with_row_index().sort("cell_id")
        other_class_points = {}
        for factor in OTHER_SMOOTHING_FACTORS:
            smoothing_v = factor * recipe["smoothing_v"]
            points = np.vstack([criteria.six_criteria(replace(string, smoothing_v=smoothing_v)) for string, _ in fits])
            other_class_points[f"{1000 * smoothing_v:g} mV of smoothing"] = criteria.centred(points[table["index"]])
        relative_capacity, ahead_pct, misfit_mv, fitted_ah, half_width = (floats(table, name) for name in _FITTED)
        flags = {Flag.ODD_CURVE: table["odd"].to_numpy()}
        precise = np.where((half_width <= MAX_HALF_WIDTH) & ~flags[Flag.ODD_CURVE], half_width, np.nan)
        # If a log gives only relative capacities, what is learnt on its string holds for no other string.
        only_relative = np.isinf(half_width)
        size = np.where(only_relative, relative_capacity, fitted_ah / np.nan_to_num(floats(table, "nominal_ah"), nan=1))
        six_criteria = table.select(criteria.NAMES).to_numpy()
        place = np.column_stack((ahead_pct, np.log(misfit_mv + 0.1)))
        shape = np.vstack([criteria.shape_features(*fit) for fit in fits])[table["index"]]
        in_string = {base.RELATIVE: np.log(relative_capacity)[:, None], base.SHAPE: shape} if self.version > 1 else {}
        doubts = [doubt_about(*fit) for fit in fits]
        causes = {Flag.ODD_CURVE: "followed another curve than the rest"}
        return Features(
            table=table.drop(_UNWRITTEN).with_columns(base.flag_column(flags)),
            inputs={PAPER: six_criteria, TREND: np.log(size)[:, None], "place": place, **in_string},
            paper_names=criteria.NAMES,
            health_indicator=relative_capacity,
            usable=np.isfinite(relative_capacity),
            nonconforming=base.has_severity(flags, Severity.NONCONFORMING),
            duration_s=floats(table, "duration_s"),
            conditions={"pack": (np.where(only_relative, floats(table, "string_key"), 0.0), 0.0)},
            direct_capacity_ah=fitted_ah[:, None] * (1 + np.outer(precise, (0, -1, 1))),
            class_points=criteria.centred(six_criteria),
            other_class_points=other_class_points,
            clustering="affinity",
            warnings=(*filter(None, doubts), *base.flag_warnings(table, "module", flags, causes)),
            intermediate=fits,
        )

    def input_names(self, recipe: Recipe) -> base.InputNames:
        return {
            TREND: ["log_fitted_capacity_ratio"],
            "place": ["ahead_pct", "log_misfit_mv"],
            base.RELATIVE: ["log_capacity_to_string_ratio"],
            base.SHAPE: criteria.SHAPE_NAMES,
        }

    def describe(self, measurements: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        plots: list[base.Plot] = []
        judged, columns, standing = list[Verdict](), [], strings.standing_of(measurements)
        for number, (string, estimates) in enumerate(features.intermediate):
            modules = string.modules.select("cell_id", "position").join(cells, "cell_id", "left", maintain_order="left")
            modules = modules.join(standing, "cell_id", "left", maintain_order="left")
            pack = GradedString(string, modules, estimates, doubt_about(string, estimates))
            judged.append(verdict_on(pack))
            soc_pct = nullable("soc_start_pct", 100 * pack.soc)
            columns.append(modules.select("cell_id", "position", soc_pct, *STANDING_COLUMNS))
            if number < MAX_PLOTTED_STRINGS:
                suffix = f" ({string.name})" if len(features.intermediate) > 1 else ""
                plots += (replace(plot, title=plot.title + suffix) for plot in _plots(pack))
        table = pl.concat(columns).join(features.table.select("cell_id", "relative_capacity"), "cell_id")
        return Findings(tuple(plots), table, summary(judged))


def _module_table(string: LoggedString, estimates: ModuleEstimates | None) -> pl.DataFrame:
    """The features of one string's modules, with the `_UNWRITTEN` columns that only `extract` needs."""
    six_criteria = criteria.six_criteria(string)
    fitted = np.full((len(_FITTED), len(six_criteria)), np.nan)
    if estimates:
        relative, typical_ah = estimates.relative_capacity, estimates.scale.typical_ah
        ahead_pct = 100 * (estimates.start_ah - np.nanmedian(estimates.start_ah)) / typical_ah
        half_width = estimates.half_width + estimates.scale.half_width
        fitted = np.array([relative, ahead_pct, 1000 * estimates.misfit_v, relative * typical_ah, half_width])
    cycles = string.half_cycles
    return string.modules.select(*base.CELL_COLUMNS, "position").with_columns(
        *map(nullable, (*criteria.NAMES, *_FITTED), (*six_criteria.T, *fitted)),
        *string.modules.select("resistance_mohm", "delta_t_s", "ocv_v"),
        odd=pl.Series(estimates.odd) if estimates else False,
        # A number that identifies this log, whatever its file and its modules are called.
        string_key=zlib.crc32(np.sort(np.nan_to_num(cycles[0].first_v)).tobytes()) + 1.0 if cycles else np.nan,
        duration_s=sum(cycle.duration_s for cycle in cycles) / len(six_criteria),  # all modules share one channel
    )


def _plots(pack: GradedString) -> Iterator[base.Plot]:
    """How each module stands against the typical one, as far as the log shows it; then each one's curves."""
    string, ids = pack.string, pack.modules["cell_id"].to_list()
    order = np.argsort(floats(string.modules, "position"))
    in_order = [ids[i] for i in order]
    for name, title, label in (
        ("drift_mv_per_day", "drift against the typical module", "mV a day"),
        ("offset_mv", "offset from the typical module", "mV"),
        ("relative_resistance", "resistance against the typical module's", "Ratio"),
    ):
        if pack.modules[name].count():
            yield StringPlot(f"The string: {title}", label, in_order, floats(pack.modules, name)[order])
    if pack.basis in ("log", "references") or (pack.most_relative < WEAK_FRACTION).any():
        yield StringPlot("The string: capacity against the typical module's", "%", in_order, 100 * pack.relative[order])
    if np.isfinite(pack.soc).any():
        cycles = [cycle for cycle in string.half_cycles if cycle.file == string.half_cycles[0].file]
        ends_ah = np.array([(cycle.before_ah, cycle.before_ah + cycle.direction * cycle.charge_ah) for cycle in cycles])
        low, high = (100 * (pack.soc + end_ah / pack.capacity_ah)[order] for end_ah in (ends_ah.min(), ends_ah.max()))
        yield StringPlot("Each module's range of state of charge", "State of charge (%)", in_order, low, high)
    elif string.modules["ocv_v"].count():
        yield StringPlot("The string: rest voltage", "V", in_order, floats(string.modules, "ocv_v")[order])
    for name, direction in DIRECTIONS.items():
        if (cycle := string.main_half_cycle(direction)) and np.isfinite(cycle.voltage_v).any():
            passed_ah = (np.arange(POINTS) + 0.5) * cycle.charge_ah / POINTS
            labels = f"Voltage on {name}", "Charge (Ah)", "Voltage (V)"
            yield base.Curves(*labels, ids, passed_ah[::2], cycle.voltage_v[:, ::2], "class")
            grid_v, dq_dv = string.incremental_capacity(cycle)
            shown = np.flatnonzero(np.nan_to_num(dq_dv).max(axis=0) > MIN_SHOWN_FRACTION * np.nanmax(dq_dv))
            shown = np.arange(shown[0], shown[-1] + 1, 1 + np.ptp(shown) // MAX_SHOWN_POINTS)
            labels = f"Incremental capacity on {name}", "Voltage (V)", "dQ/dV (Ah/V)"
            yield base.Curves(*labels, ids, grid_v[shown], dq_dv[:, shown], "class")
