"""`screen`: from a lot's fast tests to a grade and a route for every cell."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl

from cellsift.grading import ROUTES
from cellsift.jobs import deciding
from cellsift.jobs.classing import centres_of, with_classes
from cellsift.jobs.common import paths_of, runner_for, summary_of
from cellsift.jobs.modelling import Modelled, model_lot, precedent_of
from cellsift.jobs.suggesting import USUAL_NUMBER, to_fill_in, worth_measuring
from cellsift.lots.files import Inputs, input_file
from cellsift.lots.loading import Skipped
from cellsift.lots.lot import Lot, open_lot
from cellsift.models.model import LotStatistics, Model
from cellsift.models.storage import load_model, model_bytes
from cellsift.models.validation import accuracy
from cellsift.output.staging import write_results
from cellsift.output.tables import csv_bytes
from cellsift.output.workbooks import workbook_bytes
from cellsift.protocols import test_named
from cellsift.protocols.base import Findings
from cellsift.report.screening import Evidence, screening_report
from cellsift.runner import Progress, Runner
from cellsift.settings import Options, PathLike, Settings, load_settings

_SUGGESTED = "suggested.csv"
_WORKBOOK_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Screening:
    """`cells` is cells.csv as a polars DataFrame, and `summary` is summary.json without the files written."""

    cells: pl.DataFrame
    summary: Mapping[str, Any]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]
    evidence: Evidence = field(repr=False)
    _model: Model | None = field(repr=False)

    def report(self) -> str:
        """The text of report.html."""
        return screening_report(self.cells, self.summary, self.evidence)

    def write(self, folder: PathLike, *, force: bool = False) -> list[Path]:
        contents: dict[str, Callable[[], bytes]] = {"cells.csv": lambda: csv_bytes(self.cells)}
        if self.cells.height < _WORKBOOK_ROWS:
            contents["cells.xlsx"] = lambda: workbook_bytes(self.cells, "cells")
        contents["report.html"] = lambda: self.report().encode(errors="replace")
        if model := self._model:
            contents["model.cellsift"] = lambda: model_bytes(model)
        if suggested := self.summary["suggested"]:
            contents[_SUGGESTED] = lambda: csv_bytes(to_fill_in(suggested))
        return write_results(Path(folder), contents, self.summary, self.inputs, force=force, optional=[_SUGGESTED])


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
    stored = load_model(Path(model)) if model else None
    lot = open_lot(inputs, settings, runner, reference=reference, intake=intake, precedent=precedent_of(stored))
    if model:
        lot = replace(lot, files=(*lot.files, input_file(Path(model))))
    return screen_lot(lot, stored, settings, runner)


def graded(
    lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True
) -> tuple[pl.DataFrame, Modelled, dict[str, Any]]:
    """The cells with their estimates, routes and classes; the model; and how the classes were found."""
    modelled = model_lot(lot, stored, settings, runner, learn=learn)
    cells = deciding.with_estimates(deciding.with_tests(lot), lot.features.values(), modelled)
    cells = deciding.with_routes(
        deciding.with_flags(cells, stored.lot.resistance_mohm if stored else {}, settings), settings
    )
    cells, classing = with_classes(
        cells, lot.features, stored.lot.class_centres if stored else None, modelled.quantity, settings
    )
    return cells, modelled, classing


def screen_lot(lot: Lot, stored: Model | None, settings: Settings, runner: Runner) -> Screening:
    cells, modelled, classing = graded(lot, stored, settings, runner)
    model, quantity = modelled.model, modelled.quantity
    findings = {
        name: test_named(name).describe(digest, lot.recipes[name], lot.features[name], cells)
        for name, digest in lot.digests.items()
    }
    cells = deciding.with_findings(cells, findings.values())
    if model and modelled.fitted:
        model = replace(model, lot=LotStatistics(deciding.usual_resistances(cells), centres_of(cells, quantity)))

    warnings = [*lot.warnings, *modelled.warnings, *_nominal_needed(cells)]
    summary = (
        _verdicts(findings.values())
        | summary_of("screen", settings, lot.files, lot.skipped, warnings)
        | {
            "counts": _counts(cells, len(lot.skipped)),
            "validation": _validation(modelled),
            "model": model
            and {
                "estimator": model.estimator,
                "quantity": quantity,
                "fitted": modelled.fitted,
                "references": len(model.references.value),
            },
            "tests": {
                name: {
                    "count": lot.features[name].table.height,
                    "description": test_named(name).in_words(recipe),
                    **recipe,
                }
                for name, recipe in lot.recipes.items()
            },
            "classes": classing,
            "safety_checks": deciding.safety_checks(cells),
            "suggested": _suggested(lot, cells, model, settings.seed),
        }
    )
    table = deciding.as_written(cells, lot.carried)
    evidence = _evidence(lot, modelled, findings)
    return Screening(
        table, summary, lot.skipped, tuple(warnings), paths_of(lot.files), evidence, model if modelled.fitted else None
    )


def _verdicts(findings: Iterable[Findings]) -> dict[str, Any]:
    """Each pack's verdict, and before them the gravest."""
    verdicts = [verdict for own in findings for verdict in own.verdicts]
    if not verdicts:
        return {}
    gravest = min(verdicts, key=lambda own: ("open", "cannot-tell", "balance", "keep").index(own.verdict))
    packs = [
        {"pack": own.subject, "verdict": own.verdict, "reason": own.reason, "settled_by": own.settled_by, **own.figures}
        for own in verdicts
    ]
    return {"verdict": gravest.verdict, "verdict_reason": gravest.reason, "packs": packs}


def _nominal_needed(cells: pl.DataFrame) -> list[str]:
    if cells.filter(pl.col("capacity_ah").is_not_null() & pl.col("soh_pct").is_null()).height:
        return ["Without a nominal capacity there is no SOH, so cells get no grade and go to retest. Give --nominal."]
    if not any(cells[name].count() for name in ("soh_pct", "nominal_ah", "resistance_mohm")) and cells["sign"].count():
        return ["The nominal capacity is not known. Give --nominal: SOH needs it, and so may the resistance."]
    return []


def _counts(cells: pl.DataFrame, skipped: int) -> dict[str, int]:
    counts = {"cells": cells.height}
    for column, names in (("route", ROUTES), ("capacity_source", ("measured", "estimated", "unknown"))):
        counts |= {name: int((cells[column] == name).sum()) for name in names}
    return counts | {"classes": cells["class_id"].drop_nulls().n_unique(), "skipped_files": skipped}


def _validation(modelled: Modelled) -> Mapping[str, Any]:
    if modelled.model is None or modelled.left_out is None:
        return dict.fromkeys(("mape_pct", "max_error_pct", "rmse_soh_points", "coverage_pct"))
    return accuracy(modelled.left_out, modelled.model.quantity)


def _suggested(lot: Lot, cells: pl.DataFrame, model: Model | None, seed: int) -> list[str]:
    """Enough cells to bring the references up to the usual number."""
    measured = cells["capacity_source"] == "measured"
    have = len(np.unique(model.references.groups)) if model else cells["physical_cell"].filter(measured).n_unique()
    wanted = have < USUAL_NUMBER and (model is not None or (cells["capacity_source"] == "unknown").any())
    return worth_measuring(lot, cells, measured, USUAL_NUMBER - have, seed) if wanted else []


def _evidence(lot: Lot, modelled: Modelled, findings: Mapping[str, Findings]) -> Evidence:
    return Evidence(
        left_out=modelled.left_out,
        plots=tuple(plot for own in findings.values() for plot in own.plots),
        methods=tuple(test_named(name).method for name in lot.features),
        fast_test_s=sum(float(np.nansum(own.duration_s)) for own in lot.features.values()),
    )
