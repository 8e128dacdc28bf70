"""`screen`: from a lot's fast tests to a grade and a route for every cell."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
import polars as pl

from cellsift.api.earlier_results import (
    kept_warning,
    lost_from_screening,
    lost_hazards,
    model_to_keep,
    refuse_forgetting,
)
from cellsift.api.load_model import Model
from cellsift.api.results import SUGGESTED_FILE, FolderResult, paths_of, runner_for, summary_of, to_fill_in
from cellsift.cells.observations import Observations
from cellsift.cells.questions import QUESTIONS_FILE, refuse_unusable_answers, to_answer
from cellsift.core.errors import UsageError
from cellsift.core.routes import Route
from cellsift.core.settings import Options, PathLike, Settings, load_settings
from cellsift.core.wording import count
from cellsift.costs.time_and_energy import hours_summary
from cellsift.grading.assess import Assessment, assess_as_recorded
from cellsift.grading.columns import as_written
from cellsift.grading.graded_lot import as_figures, grade_lot
from cellsift.grading.stored_results import (
    CELLS_FILE,
    RECORD_FILE,
    WORKBOOK_FILE,
    edited_tables,
    record_table,
    write_lot,
)
from cellsift.grading.summary import FOREMOST_WARNINGS, judged_summary, lot_warnings, summarise
from cellsift.io.discovery import Input, Inputs, as_inputs, frame_input, hashed
from cellsift.io.provenance import EARLIER_MODEL_FILE, MODEL_FILE, any_simulated
from cellsift.lot.opening import for_screening, open_lot
from cellsift.parallel.runner import Progress
from cellsift.planner.rounds import saving_warnings, standing_of, with_asked
from cellsift.report.figures import Figure
from cellsift.report.screening import ReportExtras, screening_figures, screening_report
from cellsift.results.exports import workbook_bytes
from cellsift.results.staging import Content, Contents
from cellsift.results.summary import StoredSummary
from cellsift.soh.lot_estimates import model_defaults
from cellsift.soh.model_file import can_be_stored, load_model, model_bytes

_MAX_WORKBOOK_ROWS = 100_000  # our own choice: a larger workbook is too slow to open


@dataclass(frozen=True, eq=False, repr=False)
class Screening(FolderResult):
    """The result of `screen`.

    Attributes
    ----------
    cells : polars.DataFrame
        cells.csv: a row for each cell, with its route, its grade and its state of health.
    model : Model or None
        The model that gave the estimates, whether it was fitted in this run or given.
    questions : polars.DataFrame
        questions.csv: what holds the cells that are routed to ``hold``. Fill in `answer`, and give it as `answers`.
    summary : dict
        summary.json: the counts, the validation of the model, the settings and the inputs.
    """

    cells: pl.DataFrame
    _extras: ReportExtras = field(repr=False)
    model: Model | None
    questions: pl.DataFrame
    _assessment: Assessment = field(repr=False)
    _observations: Observations = field(repr=False)
    _earlier_model: Path | None = field(default=None, repr=False)
    _TO_EDIT = (SUGGESTED_FILE, QUESTIONS_FILE)

    def report(self) -> str:
        return screening_report(self.cells, self.summary, self._extras, self.questions)

    def _as_simulated(self) -> Self:
        marked = super()._as_simulated()
        if self.model is None or not self.summary["model"]["fitted"]:
            return marked
        summary = {**marked.summary, "model": self.summary["model"] | {"simulated": True}}
        return replace(marked, summary=summary, model=Model(replace(self.model._fitted, simulated=True)))

    def _in_place_of(self, earlier: StoredSummary, folder: Path, *, force: bool) -> Self:
        kept = None if MODEL_FILE in self._others() else model_to_keep(folder, earlier, self.inputs)
        warnings = [*lost_from_screening(folder, earlier, self.summary, kept), *self.warnings]
        result = replace(self, summary={**self.summary, "warnings": warnings}, _earlier_model=kept)
        if {entry.sha256 for entry in earlier.inputs} & {entry["sha256"] for entry in self.summary["inputs"]}:
            result = result._with_earlier_round(earlier.suggested)
        tables = sorted({folder / CELLS_FILE, *edited_tables(folder, earlier)})
        lost = Observations.joined(lost_hazards(t, earlier, self._assessment, self.summary["inputs"]) for t in tables)
        observations = self._observations + lost.entered(self._observations.last_source())
        assessment = assess_as_recorded(observations) if lost else self._assessment
        refuse_forgetting(folder, earlier, self.summary, [(observations, assessment)], force=force)
        if not lost:
            return result
        judged = judged_summary(assessment)
        summary = {**result.summary, **judged, "counts": self.summary["counts"] | judged["counts"]}
        summary["suggested"] = with_asked(assessment.cells, (), summary["suggested"])
        summary["standing"] = standing_of(assessment.cells, summary["suggested"], summary["model"])
        summary["warnings"] = [*kept_warning(folder, self._assessment, assessment), *warnings]
        anew = {"cells": as_written(assessment), "questions": to_answer(assessment.questions)}
        return replace(result, summary=summary, _assessment=assessment, _observations=observations, **anew)  # type: ignore[arg-type]

    def _with_earlier_round(self, asked: Sequence[str]) -> Self:
        """The result, whose list keeps the cells that the lot's last screening asked for."""
        due = with_asked(cells := self._assessment.cells, self.summary["suggested"], asked)
        standing = standing_of(cells, due, self.summary["model"])
        return replace(self, summary={**self.summary, "suggested": due, "standing": standing})

    def _headline(self) -> str:
        routes = ", ".join(f"{self.summary['counts'][route]:,} {route}" for route in Route)
        return f"{count(self.summary['counts']['cells'], 'cell')}, of which {routes}"

    def _figures(self) -> Mapping[str, Figure]:
        return dict(screening_figures(self.cells, self.summary, self._extras).values())

    def _as_input(self) -> Input:
        record = record_table([self._observations])
        return replace(frame_input(self.cells, "cells"), summary=self.summary, record=record)

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        to_edit = {SUGGESTED_FILE: to_fill_in(self.summary["suggested"]), QUESTIONS_FILE: self.questions}
        return {CELLS_FILE: self.cells} | {name: table for name, table in to_edit.items() if table.height}

    def _others(self) -> dict[str, Callable[[], Content]]:
        others: dict[str, Callable[[], Content]] = {}
        if self._observations:
            others[RECORD_FILE] = lambda: partial(write_lot, self._observations)
        if self.cells.height < _MAX_WORKBOOK_ROWS:
            others[WORKBOOK_FILE] = partial(workbook_bytes, self.cells, "cells")
        if self.model and self.summary["model"]["fitted"] and can_be_stored(self.model._fitted):
            others[MODEL_FILE] = partial(model_bytes, self.model._fitted)
        if self._earlier_model:
            others[EARLIER_MODEL_FILE] = self._earlier_model.read_bytes
        return others


def for_stock(result: Screening) -> tuple[Observations, Mapping[str, Any], Contents]:
    """Its own observations, its summary with its model's checksum, and the files that a lot keeps of it."""
    files = {name: make for name, make in result._contents().items() if name in (CELLS_FILE, RECORD_FILE, MODEL_FILE)}
    given = [entry["sha256"] for entry in result.summary["inputs"] if entry["file"].endswith(".cellsift")]
    model = files[MODEL_FILE]() if MODEL_FILE in files else None
    sha256 = hashlib.sha256(model).hexdigest() if isinstance(model, bytes) else next(iter(given), None)
    return result._observations, {**result.summary, "model_sha256": sha256}, files


def screen(
    inputs: Inputs,
    *,
    reference: Inputs | None = None,
    model: Model | PathLike | None = None,
    intake: Inputs | None = None,
    answers: Inputs | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Screening:
    """Estimate, grade, route and class every cell of a lot.

    With neither references nor a model, capacities stay unknown, and the rest is still done.

    Parameters
    ----------
    inputs : path or frame, or a list of them
        The files of the fast tests, or folders to search for them.
    reference : path or frame, or a list of them, optional
        Measured capacities of some cells: tables, or logs of full capacity tests. A model is fitted to them.
    model : Model or path, optional
        The model of an earlier lot. It is unchecked on a new lot, so its intervals are wider. With spot checks
        as `reference`, it is refitted.
    intake : path or frame, or a list of them, optional
        Tables of what was noted on arrival: damage, insulation, dated voltages.
    answers : path or frame, or a list of them, optional
        The questions of an earlier run, with their answers filled in.
    progress : callable, optional
        Called with the stage's name, the steps done and their total. If it raises, the job stops.
    **options
        Settings, such as ``nominal="21Ah"`` or ``reuse_limit=70``. docs/commands.md lists them.

    Returns
    -------
    Screening

    Raises
    ------
    InputError
        If the input cannot give a result.
    UsageError
        If a setting is wrong.
    """
    given = {"reference": reference, "intake": intake, "answers": answers}
    return screen_lot(inputs, given, model, load_settings(options), progress)


def screen_lot(
    inputs: Inputs,
    beside: Mapping[str, Any],
    model: Model | PathLike | Input | None,
    settings: Settings,
    progress: Progress | None,
) -> Screening:
    """`screen`, where `beside` has the keywords of `open_lot`, and so may include what a stock knows."""
    if not isinstance(model, Model | str | os.PathLike | Input | None):
        cause, remedy = "{@model} is a {kind}", "Give a result's `model`, or the path of a model file"
        raise UsageError("not-a-path", cause, remedy, kind=type(model).__name__)
    model_files = [] if isinstance(model, Model) else as_inputs(model, "model")[:1]
    stored = model._fitted if isinstance(model, Model) else load_model(model_files[0].path) if model_files else None
    runner = runner_for(settings, progress)
    lot = for_screening(open_lot(inputs, settings, runner, defaults=model_defaults(stored), **beside))
    graded = grade_lot(lot, stored, settings, runner)
    refuse_unusable_answers(lot.observations, questions := graded.assessment.questions)
    figures, files = summarise(lot, graded, settings), (*lot.files, *map(hashed, model_files))
    # In a large lot the plots need the room of the estimators' inputs.
    lot = replace(lot, features={name: replace(features, inputs={}) for name, features in lot.features.items()})
    findings = [
        procedure.test.describe(lot.measurements[name], procedure.recipe, lot.features[name], graded.cells)
        for name, procedure in lot.procedures.items()
    ]
    warnings = [
        *lot.warnings,
        *graded.estimated.warnings,
        *lot_warnings(graded, figures["validation"], settings.safety),
        *saving_warnings(lot, graded.cells, figures["standing"], settings.reuse_limit),
    ]
    warnings.sort(key=lambda warning: warning.code not in FOREMOST_WARNINGS)
    verdicts = {key: value for found in findings for key, value in found.summary.items()}
    summary = verdicts | summary_of("screen", settings, files, lot.skipped, warnings) | dict(figures)
    for found in findings:
        graded = graded if found.cells is None else graded.with_figures(as_figures(found.cells, lot.source))
    extras = ReportExtras(
        left_out=graded.estimated.left_out,
        plots=tuple(plot for found in findings for plot in found.plots),
        methods=tuple(procedure.test.method for procedure in lot.procedures.values()),
    )
    cells = as_written(graded.assessment)
    logged_s = sum(float(np.nansum(features.duration_s)) for features in lot.features.values())
    summary["channel_hours"] = hours_summary(cells, logged_s, lot.procedures.values(), settings)
    used = graded.model_to_store() or graded.estimated.model
    public, asked = Model(used) if used else None, to_answer(questions)
    result = Screening(summary, paths_of(files), cells, extras, public, asked, graded.assessment, graded.observations)
    simulated = any_simulated((file.input.path for file in lot.files), (file.sha256 for file in lot.files))
    return result._as_simulated() if simulated else result
