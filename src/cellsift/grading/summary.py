"""The figures of a graded lot, for summary.json."""

from typing import Any

import numpy as np

from cellsift.grading.graded_lot import GradedLot
from cellsift.grading.routes import Route
from cellsift.lot.assembly import Lot
from cellsift.soh.estimating import left_out
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.suggestion import worth_measuring
from cellsift.soh.validation import accuracy

USUAL_REFERENCES = 20  # our own choice: on the public lots, more add little


def summarise(lot: Lot, graded: GradedLot, seed: int) -> dict[str, Any]:
    cells, classes, model = graded.cells, graded.classes, graded.estimated.model
    tallies = {"route": [route.value for route in Route], "capacity_source": ("measured", "estimated", "unknown")}
    return {
        "counts": {
            "cells": cells.height,
            **{name: int((cells[column] == name).sum()) for column, names in tallies.items() for name in names},
            "classes": cells["class_id"].drop_nulls().n_unique(),
            "skipped_files": len(lot.skipped),
        },
        "validation": _validation(graded.estimated),
        "model": model and {
            "estimator": model.estimator,
            "quantity": model.quantity,
            "fitted": graded.estimated.fitted,
            "references": len(model.references.value),
            "cell_type": model.cell_type or None,
        },
        "tests": {
            name: {"count": len(lot.features[name].usable), "description": how.test.in_words(how.recipe), **how.recipe}
            for name, how in lot.procedures.items()
        },
        "classes": {
            "method": classes.method,
            "silhouettes": {str(number): round(score, 4) for number, score in classes.silhouettes.items()},
            "agreement_pct": classes.agreement_pct,
        },
        "safety_checks": {
            flag.value: {"checked": graded.safety.checked[flag], "flagged": int(raised.sum())}
            for flag, raised in graded.safety.raised.items()
        },
        "unused_columns": lot.unused_columns.select("file", "column").to_dicts(),
        "suggested": _suggested(lot, graded, seed),
    }  # fmt: skip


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


def _suggested(lot: Lot, graded: GradedLot, seed: int) -> list[str]:
    """Enough cells to bring the references up to the usual number."""
    cells, model, measured = graded.cells, graded.estimated.model, graded.cells["capacity_source"] == "measured"
    have = len(np.unique(model.references.groups)) if model else cells["physical_cell"].filter(measured).n_unique()
    wanted = have < USUAL_REFERENCES and (model is not None or (cells["capacity_source"] == "unknown").any())
    return worth_measuring(lot, cells, measured, USUAL_REFERENCES - have, seed) if wanted else []
