"""The pack test of Yang et al.: every module of an unopened pack, from one log of the string."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, floats, nullable
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.flags import has_flag
from cellsift.core.records import Record, StringLog
from cellsift.core.settings import Positive, ReadOptions, Section, Settings
from cellsift.fast_tests.base import (
    PAPER,
    TREND,
    Curves,
    Features,
    Findings,
    Measurements,
    Plot,
    Positions,
    Recipe,
    flag_column,
    flag_warnings,
    matrix,
)
from cellsift.fast_tests.pack_log import criteria, half_cycles
from cellsift.fast_tests.pack_log.states import States, states_of
from cellsift.fast_tests.pack_log.verdicts import summarised, verdict

_MOST_DOUBT = 0.12  # a capacity that the log leaves vaguer than this is not given
_PLOTTED_PACKS = 3


class _Recipe(Section):
    chemistry: Literal["lfp", "nmc", "nca", "lmo", "lco"]
    cells_per_module: int
    low_v: Positive
    high_v: Positive
    smoothing_v: Positive
    directions: list[Literal["charge", "discharge"]]


@dataclass(frozen=True, eq=False)
class _Analysis:
    pack: half_cycles.LoggedString
    states: States | None


class PackTest:
    name = "pack"
    recipe_type = _Recipe
    version = 1
    precedence = 40
    method = (
        "Pack test: the modules' voltage proportions and incremental-capacity peaks in one log of the string, "
        "sorted by adaptive affinity propagation. S. Yang et al., “Fast screening of lithium-ion batteries for "
        "second use with pack-level testing and machine learning”. State of charge and capacity go beyond that paper: "
        "they come from fitting each module's curve as a shifted and stretched copy of a common one."
    )

    def reduce(self, record: Record, options: ReadOptions) -> Columns | None:
        return half_cycles.measure_half_cycles(record).to_dict() if isinstance(record, StringLog) else None

    def plan(self, lot: Measurements, settings: Settings) -> Recipe:
        voltage_v = matrix(lot, "curve_v")
        voltage_v = voltage_v[np.isfinite(voltage_v)]
        low_v, middle_v, high_v = (
            np.quantile(voltage_v, (0.1, 0.5, 0.9)).round(3).tolist() if len(voltage_v) else (3.2, 3.3, 3.4)
        )
        named = next((name for name in lot["chemistry"].drop_nulls().unique().sort() if name in CHEMISTRIES), None)
        cells = max(1, round(middle_v / (3.3 if named == "lfp" else 3.75 if named else 3.55)))
        chemistry = named or ("lfp" if 3.1 < middle_v / cells < 3.45 and (high_v - low_v) / cells < 0.3 else "nmc")
        # For other chemistries the plateau is where the middle 80% of the charge passed.
        if chemistry == "lfp":
            low_v, high_v = (cells * own for own in criteria.LFP_THRESHOLDS_V)
        return {
            "chemistry": chemistry,
            "cells_per_module": cells,
            "low_v": low_v,
            "high_v": high_v,
            "smoothing_v": cells * criteria.LFP_SMOOTHING_V * (1 if chemistry == "lfp" else 4),
            "directions": [name for name, sign in (("charge", 1), ("discharge", -1)) if sign in lot["direction"]],
        }

    def in_words(self, recipe: Recipe) -> str:
        if not recipe["directions"]:
            return "a rest only"
        logged = (
            "charge and discharge, six criteria"
            if len(recipe["directions"]) == 2
            else f"a {recipe['directions'][0]} only, so three criteria"
        )
        return f"{logged}; thresholds {recipe['low_v']:g} and {recipe['high_v']:g} V"

    def select(self, lot: Measurements, recipe: Recipe, settings: Settings) -> Measurements:
        return lot

    def extract(self, lot: Measurements, recipe: Recipe) -> Features:
        analyses = [
            _Analysis(pack, states_of(pack, recipe["chemistry"], recipe["cells_per_module"]))
            for pack in half_cycles.logged_strings(lot)
        ]
        table = pl.concat(_table(own, recipe) for own in analyses).with_row_index()
        order = table.sort("cell_id")["index"].to_numpy()
        table = table[order]
        thresholds_v = recipe["low_v"], recipe["high_v"]
        other_smoothings = {
            f"{1000 * factor * recipe['smoothing_v']:g} mV of smoothing": criteria.centred(
                np.vstack(
                    [criteria.six_criteria(own.pack, thresholds_v, factor * recipe["smoothing_v"]) for own in analyses]
                )[order]
            )
            for factor in (2 / 3, 5 / 3)
        }
        six = table.select(criteria.NAMES).to_numpy()
        share, capacity_ah, doubt = (floats(table, name) for name in ("relative_capacity", "own_ah", "own_doubt"))
        odd = {"odd-curve": table.select(has_flag("odd-curve")).to_series().to_numpy()}
        known = (doubt <= _MOST_DOUBT) & ~odd["odd-curve"]
        # Unless the log gives the capacities themselves, what is learnt on one pack's shares holds for no other pack.
        alone = np.isinf(doubt)
        size = np.where(alone, share, capacity_ah / np.nan_to_num(floats(table, "nominal_ah"), nan=1.0))
        return Features(
            table=table.drop("index", "own_ah", "own_doubt", "pack_key", "duration_s"),
            inputs={
                PAPER: six,
                TREND: np.log(size)[:, None],
                "place": np.column_stack((floats(table, "ahead_pct"), np.log(floats(table, "misfit_mv") + 0.1))),
            },
            paper_names=criteria.NAMES,
            health_indicator=share,
            usable=np.isfinite(share),
            nonconforming=odd["odd-curve"],
            duration_s=floats(table, "duration_s"),
            conditions={"pack": (np.where(alone, floats(table, "pack_key"), 0.0), 0.0)},
            direct_capacity_ah=np.where(
                known[:, None], capacity_ah[:, None] * (1 + np.outer(np.where(known, doubt, 0), (0, -1, 1))), np.nan
            ),
            class_points=criteria.centred(six),
            other_class_points=other_smoothings,
            clustering="affinity",
            warnings=flag_warnings(table, "module", odd, {"odd-curve": "followed another curve than the rest"}),
            workings=analyses,
        )

    def describe(self, lot: Measurements, recipe: Recipe, features: Features, cells: pl.DataFrame) -> Findings:
        plots: list[Plot] = []
        verdicts, columns = [], []
        analyses: list[_Analysis] = features.workings
        for number, own in enumerate(analyses):
            modules = own.pack.modules.select("cell_id", "position").join(
                cells, "cell_id", "left", maintain_order="left"
            )
            capacity_ah, soc, basis = _best_knowledge(modules, own.states)
            verdicts.append(verdict(own.pack.name, modules, own.states, capacity_ah, soc, basis))
            columns.append(modules.select("cell_id", "position", soc_start_pct=nullable("", 100 * soc)))
            if number < _PLOTTED_PACKS:
                plots += _plots(own.pack, recipe, capacity_ah, soc, f" ({own.pack.name})" if len(analyses) > 1 else "")
        shares = features.table.select("cell_id", "relative_capacity")
        return Findings(tuple(plots), pl.concat(columns).join(shares, "cell_id"), summarised(verdicts))


def _table(own: _Analysis, recipe: Recipe) -> pl.DataFrame:
    pack, states = own.pack, own.states
    six = criteria.six_criteria(pack, (recipe["low_v"], recipe["high_v"]), recipe["smoothing_v"])
    fitted: Mapping[str, Array] = dict.fromkeys(
        ("relative_capacity", "ahead_pct", "misfit_mv", "own_ah", "own_doubt"), np.full(len(six), np.nan)
    )
    if states:
        fitted = {
            "relative_capacity": states.share,
            "ahead_pct": 100 * (states.ahead_ah - np.nanmedian(states.ahead_ah)) / states.typical_ah,
            "misfit_mv": 1000 * states.misfit_v,
            "own_ah": states.share * states.typical_ah,
            "own_doubt": states.share_doubt + states.typical_doubt,
        }
    key = (
        zlib.crc32(np.sort(np.nan_to_num(pack.half_cycles[0].first_v)).tobytes()) + 1.0 if pack.half_cycles else np.nan
    )
    return pack.modules.select("cell_id", "file", "nominal_ah", "chemistry", "position").with_columns(
        *(nullable(name, column) for name, column in (*zip(criteria.NAMES, six.T, strict=True), *fitted.items())),
        pack.modules["resistance_mohm"],
        pack.modules["ocv_v"],
        flags=flag_column({"odd-curve": states.odd if states else np.zeros(len(six), dtype=bool)}),
        pack_key=key,
        duration_s=sum(leg.duration_s for leg in pack.half_cycles) / len(six),  # all modules share one channel
    )


def _best_knowledge(modules: pl.DataFrame, states: States | None) -> tuple[Array, Array, str]:
    """Each module's capacity and starting state of charge, and what their scale rests on."""
    if states is None:
        return np.full(modules.height, np.nan), np.full(modules.height, np.nan), ""
    known_ah = floats(modules, "capacity_ah")
    measured = (modules["capacity_source"] == "measured").to_numpy() & np.isfinite(known_ah * states.share)
    typical_ah, basis = states.typical_ah, "log" if np.isfinite(states.typical_doubt) else "typical curve"
    if measured.any():
        typical_ah, basis = float(np.median((known_ah / states.share)[measured])), "references"
    capacity_ah = np.where(np.isfinite(known_ah * states.share), known_ah, states.share * typical_ah)
    return capacity_ah, states.soc(typical_ah), basis


def _plots(pack: half_cycles.LoggedString, recipe: Recipe, capacity_ah: Array, soc: Array, suffix: str) -> list[Plot]:
    ids, order = pack.modules["cell_id"].to_list(), np.argsort(floats(pack.modules, "position"))
    in_order = [ids[i] for i in order]
    plots: list[Plot] = []
    if np.isfinite(soc).any():
        moved_ah = [
            leg.before_ah + sign * leg.direction * leg.charge_ah
            for leg in pack.half_cycles
            if leg.file == pack.half_cycles[0].file
            for sign in (0, 1)
        ]
        low, high = (100 * (soc + end_ah / capacity_ah)[order] for end_ah in (min(moved_ah), max(moved_ah)))
        plots.append(
            Positions(
                f"The string: capacity against the typical module's{suffix}",
                "%",
                in_order,
                100 * capacity_ah[order] / np.nanmedian(capacity_ah),
            )
        )
        plots.append(
            Positions(f"Each module's range of state of charge{suffix}", "State of charge (%)", in_order, low, high)
        )
    else:
        plots.append(
            Positions(f"The string: rest voltage{suffix}", "V", in_order, floats(pack.modules, "ocv_v")[order])
        )
    for name, direction in (("charge", 1), ("discharge", -1)):
        if (leg := pack.main_half_cycle(direction)) and np.isfinite(leg.voltage_v).any():
            passed_ah = (np.arange(half_cycles.POINTS) + 0.5) * leg.charge_ah / half_cycles.POINTS
            grid_v, peaks = criteria.incremental_capacity(
                leg.constant_current_v(pack.resistance_ohm), leg.charge_ah, recipe["smoothing_v"]
            )
            shown = np.flatnonzero(np.nan_to_num(peaks).max(axis=0) > 0.04 * np.nanmax(peaks))
            shown = np.arange(shown[0], shown[-1] + 1, 1 + np.ptp(shown) // 200)
            plots.append(
                Curves(
                    f"Voltage on {name}{suffix}",
                    "Charge (Ah)",
                    "Voltage (V)",
                    ids,
                    passed_ah[::2],
                    leg.voltage_v[:, ::2],
                    "class",
                )
            )
            plots.append(
                Curves(
                    f"Incremental capacity on {name}{suffix}",
                    "Voltage (V)",
                    "dQ/dV (Ah/V)",
                    ids,
                    grid_v[shown],
                    peaks[:, shown],
                    "class",
                )
            )
    return plots


TEST = PackTest()
