"""`screen`: from a lot's fast tests to a grade and a route for every cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import polars as pl

from cellsift.api.common import paths_of, runner_for, summary_of
from cellsift.api.results import FolderResult
from cellsift.api.suggest import USUAL_NUMBER, to_fill_in
from cellsift.core.settings import Options, PathLike, Settings, load_settings
from cellsift.fast_tests.base import Findings, Plot
from cellsift.grading import lot_warnings as doubts
from cellsift.grading import pipeline as deciding
from cellsift.grading.classes import centres_of, with_classes
from cellsift.grading.columns import as_written
from cellsift.grading.routes import ROUTES
from cellsift.io.discovery import Inputs, as_inputs, hashed
from cellsift.io.writing.workbooks import workbook_bytes
from cellsift.lot.assembly import Lot, open_lot
from cellsift.parallel.runner import Progress, Runner
from cellsift.report.screening import Evidence, screening_report
from cellsift.safety.checks import FEWEST_FOR_LOT, usual_resistances
from cellsift.soh.estimating import left_out
from cellsift.soh.lot_estimates import LotEstimates, estimate_lot, model_defaults
from cellsift.soh.model import LotStatistics, Model
from cellsift.soh.model_file import load_model, model_bytes
from cellsift.soh.suggestion import worth_measuring
from cellsift.soh.validation import accuracy

_SUGGESTED = "suggested.csv"
MODEL_FILE = "model.cellsift"
_WORKBOOK_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Screening(FolderResult):
    """`cells` is cells.csv as a polars DataFrame."""

    cells: pl.DataFrame
    _evidence: Evidence = field(repr=False)
    _model: Model | None = field(repr=False)
    _TO_EDIT = (_SUGGESTED,)

    def report(self) -> str:
        return screening_report(self.cells, self.summary, self._evidence)

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        suggested = self.summary["suggested"]
        return {"cells.csv": self.cells} | ({_SUGGESTED: to_fill_in(suggested)} if suggested else {})

    def _others(self) -> dict[str, Callable[[], bytes]]:
        others: dict[str, Callable[[], bytes]] = {}
        if self.cells.height < _WORKBOOK_ROWS:
            others["cells.xlsx"] = partial(workbook_bytes, self.cells, "cells")
        if self._model:
            others[MODEL_FILE] = partial(model_bytes, self._model)
        return others


def plots_of(result: Screening) -> tuple[Plot, ...]:
    return result._evidence.plots


def screen(
    inputs: Inputs,
    *,
    reference: Inputs | None = None,
    model: PathLike | None = None,
    intake: Inputs | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Screening:
    """Estimate, grade, route and class every cell in `inputs`: files or folders.

    `reference` gives measured capacities, `model` is the model file of an earlier lot, and `intake` has what was
    noted on arrival. With neither references nor a model, capacities stay unknown and the rest is still done.
    """
    settings = load_settings(options)
    runner = runner_for(settings, progress)
    model_files = as_inputs(model)[:1]
    stored = load_model(model_files[0].path) if model_files else None
    lot = open_lot(inputs, settings, runner, reference=reference, intake=intake, defaults=model_defaults(stored))
    return _screened(replace(lot, files=(*lot.files, *map(hashed, model_files))), stored, settings, runner)


def graded(
    lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True
) -> tuple[pl.DataFrame, LotEstimates, dict[str, Any]]:
    """The cells with their estimates, routes and classes; the model; and how the classes were found."""
    modelled = estimate_lot(lot, stored, settings, runner, learn=learn)
    cells = deciding.with_estimates(deciding.with_tests(lot), lot.features.values(), modelled)
    cells = deciding.with_routes(
        deciding.with_flags(cells, stored.lot.resistance_mohm if stored else {}, settings), settings
    )
    cells, classing = with_classes(
        cells, lot.features, stored.lot.class_centres if stored else None, modelled.quantity, settings
    )
    return cells, modelled, classing


def _screened(lot: Lot, stored: Model | None, settings: Settings, runner: Runner) -> Screening:
    cells, modelled, classing = graded(lot, stored, settings, runner)
    model, validation = modelled.model, _validation(modelled)
    findings = {
        name: procedure.test.describe(lot.measurements[name], procedure.recipe, lot.features[name], cells)
        for name, procedure in lot.procedures.items()
    }
    cells = deciding.with_findings(cells, findings.values())
    if model and modelled.fitted:
        model = replace(model, lot=_statistics(cells, model.quantity, stored))
    warnings = [*lot.warnings, *modelled.warnings, *doubts.of_results(cells, stored, validation, settings.safety)]
    summary = {
        **{key: value for own in findings.values() for key, value in own.summary.items()},
        **summary_of("screen", settings, lot.files, lot.skipped, warnings),
        "counts": _counts(cells, len(lot.skipped)),
        "validation": validation,
        "model": _about(model, modelled.fitted) if model else None,
        "tests": {
            name: {"count": lot.features[name].table.height, "description": own.test.in_words(own.recipe), **own.recipe}
            for name, own in lot.procedures.items()
        },
        "classes": classing,
        "safety_checks": deciding.safety_checks(cells),
        "suggested": _suggested(lot, cells, model, settings.seed),
    }
    table, evidence = as_written(cells, lot.carried), _evidence(lot, modelled, findings)
    return Screening(summary, paths_of(lot.files), table, evidence, model if modelled.fitted else None)


def _statistics(cells: pl.DataFrame, quantity: str, stored: Model | None) -> LotStatistics:
    """A few new cells say too little of what is usual, so those of the stored model's lot then stay."""
    earlier = stored.lot if stored else LotStatistics()
    few = cells.height < FEWEST_FOR_LOT and len(earlier.class_centres)
    centres = earlier.class_centres if few else centres_of(cells, quantity)
    return LotStatistics({**earlier.resistance_mohm, **usual_resistances(cells)}, centres)


def _about(model: Model, fitted: bool) -> dict[str, Any]:
    return {
        "estimator": model.estimator,
        "quantity": model.quantity,
        "fitted": fitted,
        "references": len(model.references.value),
        "cell_type": model.cell_type or None,
    }


def _counts(cells: pl.DataFrame, skipped: int) -> dict[str, int]:
    counts = {"cells": cells.height}
    for column, names in (("route", ROUTES), ("capacity_source", ("measured", "estimated", "unknown"))):
        counts |= {name: int((cells[column] == name).sum()) for name in names}
    return counts | {"classes": cells["class_id"].drop_nulls().n_unique(), "skipped_files": skipped}


def _validation(modelled: LotEstimates) -> Mapping[str, Any]:
    if modelled.model is None or modelled.left_out is None:
        return dict.fromkeys(("mape_pct", "max_error_pct", "rmse_soh_points", "coverage_pct"))
    model = modelled.model
    # The figure of all tests together must not stand for a cell that had only one.
    alone = {test: left_out(model, [test]) if len(model.tests) > 1 else modelled.left_out for test in model.tests}
    by_test = {test: accuracy(own, model.quantity)["mape_pct"] for test, own in alone.items()}
    return {**accuracy(modelled.left_out, model.quantity), "mape_pct_by_test": by_test}


def _suggested(lot: Lot, cells: pl.DataFrame, model: Model | None, seed: int) -> list[str]:
    """Enough cells to bring the references up to the usual number."""
    measured = cells["capacity_source"] == "measured"
    have = len(np.unique(model.references.groups)) if model else cells["physical_cell"].filter(measured).n_unique()
    wanted = have < USUAL_NUMBER and (model is not None or (cells["capacity_source"] == "unknown").any())
    return worth_measuring(lot, cells, measured, USUAL_NUMBER - have, seed) if wanted else []


def _evidence(lot: Lot, modelled: LotEstimates, findings: Mapping[str, Findings]) -> Evidence:
    return Evidence(
        left_out=modelled.left_out,
        plots=tuple(plot for own in findings.values() for plot in own.plots),
        methods=tuple(procedure.test.method for procedure in lot.procedures.values()),
        fast_test_s=sum(float(np.nansum(own.duration_s)) for own in lot.features.values()),
    )
