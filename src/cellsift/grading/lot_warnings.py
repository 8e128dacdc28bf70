"""What to warn of in a lot's references and estimates."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.flags import UNFAMILIAR, has_flag
from cellsift.core.settings import Safety
from cellsift.core.wording import count, some
from cellsift.safety.checks import usual_resistances
from cellsift.soh.model import Model

_PLAUSIBLE_PCT = (25, 115)  # for the SOH of the best retired cell of a lot


def _nominal_needed(cells: pl.DataFrame) -> list[str]:
    if cells.filter(pl.col("capacity_ah").is_not_null() & pl.col("soh_pct").is_null()).height:
        return ["Without a nominal capacity there is no SOH, so cells get no grade and go to retest. Give --nominal."]
    if not any(cells[name].count() for name in ("soh_pct", "nominal_ah", "resistance_mohm")) and cells["sign"].count():
        return ["The nominal capacity is not known. Give --nominal: SOH needs it, and so may the resistance."]
    return []


def of_results(cells: pl.DataFrame, stored: Model | None, validation: Mapping[str, Any], limits: Safety) -> list[str]:
    """Signs that a reference, a nominal capacity or the model is not what the user meant to give."""
    warnings = [*_nominal_needed(cells), *_implausible(cells), *_flagged(cells)]
    if validation["mape_pct"] is not None and validation["mape_pct"] >= validation["mean_only_mape_pct"]:
        warnings.append(
            "The model does no better than guessing the references' mean. Check that each capacity stands beside "
            "its own id, and that they are of this lot. If so, the cells are too alike, or this test too weak."
        )
    return [*warnings, *(_other_lot(cells, stored, limits) if stored else ())]


def _implausible(cells: pl.DataFrame) -> list[str]:
    measured = cells.select("cell_id", "capacity_source", "soh_pct").filter(capacity_source="measured").drop_nulls()
    if (high := measured.filter(pl.col("soh_pct") > _PLAUSIBLE_PCT[1])).height:
        return [
            f"The measured SOH of {some(high['cell_id'])} is up to {floats(high, 'soh_pct').max():.0f}%. "
            "Check the nominal capacity: one that is too small lets bad cells pass."
        ]
    if measured.height > 2 and (top_pct := floats(measured, "soh_pct").max()) < _PLAUSIBLE_PCT[0]:
        return [f"No measured SOH is over {top_pct:.3g}%. Check the nominal capacity, and the references' unit."]
    return []


def _flagged(cells: pl.DataFrame) -> list[str]:
    warnings, flagged = [], cells.drop_nulls("flags")
    if (torn := flagged.filter(has_flag("tests-disagree"))).height:
        warnings.append(
            f"The tests of {some(torn['cell_id'])} disagree too far to be of one cell (flag tests-disagree); the first "
            f"is in {torn['files'][0]}. If different cells share a name, give each an id of its own."
        )
    if (odd := flagged.filter(has_flag("check-capacity"))).height:
        warnings.append(
            f"The measured capacity of {some(odd['cell_id'])} is far from what its fast test shows "
            "(flag check-capacity). It was used as given: check it for a slip of the pen, or a mixed-up cell."
        )
    return warnings


def _other_lot(cells: pl.DataFrame, model: Model, limits: Safety) -> list[str]:
    warnings, estimated = [], cells.select("capacity_source", "flags").filter(capacity_source="estimated")
    if 2 * (strange := estimated.filter(has_flag(UNFAMILIAR), ~has_flag("tests-disagree")).height) > estimated.height:
        kind = f"{model.cell_type} cells".strip()
        warnings.append(
            f"{strange:,} of {count(estimated.height, 'cell is', 'cells are')} unlike the {kind} that the model knows, "
            "so their estimates and grades mean little. "
            "Check the cell type, the state of charge and the units, or measure some and give them with --reference."
        )
    for test, (median_mohm, _) in usual_resistances(cells).items():
        if test in model.lot.resistance_mohm:
            ratio = median_mohm / model.lot.resistance_mohm[test][0]
            if ratio > limits.resistance_ratio:
                warnings.append(
                    f"The lot's resistance is {ratio:.1f} times that of the model's lot. Cells are flagged only "
                    "against their own lot, so check the contacts, and whether the whole lot is unsound."
                )
    return warnings
