"""What summary.json says of a graded lot: its figures, and signs that an input is not what the user meant."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.observations import Quantity
from cellsift.core.chemistry import MAX_LIKELY_SOH_PCT, OTHER_CHEMISTRY
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.routes import CAPACITY_SOURCES, Route
from cellsift.core.settings import Safety, Settings, estimator_name
from cellsift.grading.assess import Assessment, record_warnings
from cellsift.grading.cell_types import with_apparent_types
from cellsift.grading.graded_lot import GradedLot
from cellsift.lot.opening import Lot
from cellsift.planner.fair_sample import picked_warning
from cellsift.planner.rounds import next_round, standing_of, with_asked
from cellsift.results.summary import Judged, Screened
from cellsift.soh.estimating import left_out
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.model import UNITS, Model
from cellsift.soh.model_file import NOT_STORED, can_be_stored
from cellsift.soh.next_lot import lot_deviation
from cellsift.soh.validation import accuracy

# These bear on every estimate.
FOREMOST_WARNINGS = (
    OTHER_CHEMISTRY, "unchecked-lot", Flag.LOT_SHIFTED, "simulated-model", "references-may-be-picked", "little-saved",
)  # fmt: skip
_LOWEST_BEST_SOH_PCT = 25  # our own choice: what is plausible for a lot's best retired cell


def judged_summary(assessment: Assessment) -> Judged:
    cells = assessment.cells
    tallies = {"route": [route.value for route in Route], "capacity_source": CAPACITY_SOURCES}
    counts = {name: int((cells[column] == name).sum()) for column, names in tallies.items() for name in names}
    checked, flagged = Counter[str](), Counter[str]()
    for tally, column in ((checked, "checks"), (flagged, "flags")):
        for text, number in cells[column].value_counts().drop_nulls().rows():
            tally.update(dict.fromkeys(text.split("|"), number))
    reasons = cells.group_by("route", "rule").len().sort("len", "rule", "route", descending=True)
    unused = assessment.observations.of(Quantity.FIELD, Quantity.DETAIL).select("file", "column")
    return {
        "counts": {"cells": cells.height, **counts},
        "reasons": [{"route": route, "rule": rule, "cells": number} for route, rule, number in reasons.rows()],
        "safety_checks": {flag.value: {"checked": checked[flag], "flagged": flagged[flag]} for flag in SAFETY_FLAGS},
        "questions": assessment.questions.height,
        "unused_columns": unused.unique().drop_nulls().sort("file", "column").to_dicts(),
    }


def summarise(lot: Lot, graded: GradedLot, settings: Settings) -> Screened:
    cells, classes, model = graded.cells, graded.classes, _model_entry(graded)
    judged, as_measured = judged_summary(graded.assessment), replace(lot, cells=graded.estimated.cells)
    suggested = next_round(as_measured, graded.estimated, cells, graded.allowance.checks, settings)
    # The rows of an earlier round's sheet that are still blank.
    on_sheet = lot.observations.of(Quantity.MENTIONED).filter(pl.col("file").str.contains(r"(?i)(^|/)suggested[^/]*$"))
    suggested = with_asked(cells, suggested, on_sheet["cell_id"].to_list())
    class_count = cells["class_id"].drop_nulls().n_unique()
    return {
        **judged,
        "counts": {**judged["counts"], "classes": class_count, "skipped_files": len(lot.skipped)},
        "validation": _validation(graded.estimated),
        "model": model,
        "tests": {
            name: {"count": len(lot.features[name].usable), "description": how.test.in_words(how.recipe), **how.recipe}
            for name, how in lot.procedures.items()
        },
        "classes": {
            "method": classes.method,
            "silhouettes": {str(number): round(score, 4) for number, score in classes.silhouettes.items()},
            "agreement_pct": classes.agreement_pct,
        },
        "suggested": suggested,
        "standing": standing_of(cells, suggested, model),
    }


def _model_entry(graded: GradedLot) -> dict[str, Any] | None:
    if (model := graded.estimated.model) is None:
        return None
    half_width = (pl.col("soh_high_pct") - pl.col("soh_low_pct")) / 2
    return {
        "estimator": estimator_name(model.estimator),
        "quantity": model.quantity,
        "fitted": graded.estimated.fitted,
        "references": len(model.references.value),
        "cell_type": model.cell_type or None,
        "simulated": model.simulated,
        "checked_on_this_lot": not graded.estimated.estimates["unchecked"].any(),
        "half_width_soh_points": graded.cells.select(half_width.mean().round(3)).item(),
        "unit": UNITS[model.quantity],
        "lot_deviation": round(lot_deviation(model), 4),
        "track_record": _track_record(model, graded.estimated),
    }


def _track_record(model: Model, estimated: LotEstimates) -> list[dict[str, Any]]:
    references = np.bincount(model.references.lot, minlength=len(model.track_record))
    present = set(np.unique(estimated.lot_numbers))
    return [
        {
            "date": record.date or None,
            "cells": record.cells,
            "references": int(references[number]),
            "spot_checks": record.spot_checks,
            "bias": None if record.bias is None else round(record.bias, 4),
            "coverage_pct": None if record.coverage_pct is None else round(record.coverage_pct, 1),
            "shifted": record.shifted,
            "this_lot": number in present,
        }
        for number, record in enumerate(model.track_record)
    ]


def _validation(estimated: LotEstimates) -> dict[str, Any]:
    if (model := estimated.model) is None or estimated.left_out is None:
        return dict.fromkeys(("mape_pct", "max_error_pct", "rmse_soh_points", "coverage_pct"))
    # The figure of all tests together must not stand for a cell that had only one.
    alone = {test: left_out(model, [test]) if len(model.tests) > 1 else estimated.left_out for test in model.tests}
    by_test = {test: accuracy(estimates, model.quantity)["mape_pct"] for test, estimates in alone.items()}
    return {
        **accuracy(estimated.left_out, model.quantity),
        "mape_pct_by_test": by_test,
        "references_left_out": len(estimated.contradicted),
    }


def lot_warnings(graded: GradedLot, validation: Mapping[str, Any], limits: Safety) -> Iterator[Message]:
    yield from record_warnings(graded.assessment)
    yield from _on_nominal_capacity(graded.cells)
    yield from with_apparent_types(graded.cells, mix_sizes=False)[1]
    flagged = graded.cells.drop_nulls("flags")
    if (cells := flagged.filter(has_flag(Flag.TESTS_DISAGREE))).height:
        cause = "The tests of {cells:some} disagree too far to be of one cell (flag tests-disagree)"
        cause += "; the first is in {file}"
        remedy = "If different cells share a name, give each an id of its own"
        yield Message(Flag.TESTS_DISAGREE, cause, remedy, cells=cells["cell_id"], file=cells["files"][0])
    if (cells := flagged.filter(has_flag(Flag.CHECK_CAPACITY))).height:
        cause = "The measured capacity of {cells:some} is far from what its fast test shows (flag check-capacity)"
        cause += ". Such a cell goes to retest, and is left out of the fit and its validation"
        remedy = "Look for a slip, or swapped cells. If it is right, write yes in a column confirmed beside it"
        yield Message(Flag.CHECK_CAPACITY, cause, remedy, cells=cells["cell_id"])
    if validation["mape_pct"] is not None and validation["mape_pct"] >= validation["mean_only_mape_pct"]:
        remedy = "Check that each capacity stands beside its own id, and that they are of this lot. "
        remedy += "If so, the cells are too alike, or this test too weak"
        yield Message("no-skill", "The model does no better than guessing the references' mean", remedy)
    if graded.estimated.model and graded.estimated.fitted and not can_be_stored(graded.estimated.model):
        yield NOT_STORED
    if graded.allowance.checks:
        yield picked_warning(len(graded.allowance.checks))
    if graded.stored:
        yield from _on_stored_model(graded, graded.stored, limits)


def _on_nominal_capacity(cells: pl.DataFrame) -> Iterator[Message]:
    has_figures = any(cells[name].count() for name in ("soh_pct", "nominal_ah", "resistance_mohm"))
    if (cells["capacity_ah"].is_not_null() & cells["soh_pct"].is_null()).any():
        cause = "Without a nominal capacity there is no SOH, so cells get no grade and go to retest"
        yield Message("no-nominal", cause, "Give {@nominal}")
    elif cells["class_id"].count() and not has_figures:
        remedy = "Give {@nominal}: SOH needs it, and so may the resistance"
        yield Message("no-nominal", "The nominal capacity is not known", remedy)
    measured = cells.select("cell_id", "capacity_source", "soh_pct").filter(capacity_source="measured").drop_nulls()
    best_pct = measured.select(pl.max("soh_pct")).item()
    if (high := measured.filter(pl.col("soh_pct") > MAX_LIKELY_SOH_PCT)).height:
        cause = "The measured SOH of {cells:some} is up to {soh_pct:.0f}%"
        remedy = "Check the nominal capacity: one that is too small lets bad cells pass"
        yield Message("soh-too-high", cause, remedy, cells=high["cell_id"], soh_pct=best_pct)
    elif measured.height > 2 and best_pct < _LOWEST_BEST_SOH_PCT:
        remedy = "Check the nominal capacity, and the references' unit"
        yield Message("soh-too-low", "No measured SOH is over {soh_pct:.3g}%", remedy, soh_pct=best_pct)


def _on_stored_model(graded: GradedLot, model: Model, limits: Safety) -> Iterator[Message]:
    if model.simulated:
        cause = "The model was fitted to simulated cells, so its estimates say nothing about real ones"
        yield Message("simulated-model", cause, "For real cells, fit a new model with {@reference} alone")
    estimated = graded.cells.select("capacity_source", "flags").filter(capacity_source="estimated")
    unfamiliar = estimated.filter(has_flag(Flag.UNFAMILIAR), ~has_flag(Flag.TESTS_DISAGREE)).height
    if 2 * unfamiliar > estimated.height:
        cause = "{unfamiliar:,} of {cells:#cell is/cells are} unlike the {kind} that the model knows"
        cause += ", so their estimates and grades mean little"
        remedy = "Check the cell type, the state of charge and the units, "
        remedy += "or measure some and give them with {@reference}"
        kind = f"{model.cell_type} cells".strip()
        yield Message("unfamiliar-lot", cause, remedy, unfamiliar=unfamiliar, cells=estimated.height, kind=kind)
    for test in sorted(graded.usual_resistance.keys() & model.lot.resistance_mohm.keys()):
        if (ratio := graded.usual_resistance[test][0] / model.lot.resistance_mohm[test][0]) > limits.resistance_ratio:
            cause = "The lot's resistance is {ratio:.1f} times that of the model's lot"
            cause += ". Cells are flagged only against their own lot"
            remedy = "Check the contacts, and whether the whole lot is unsound"
            yield Message("lot-resistance", cause, remedy, ratio=ratio)
