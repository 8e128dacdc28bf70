"""`features`, `suggest` and `evaluate`: what a lot's fast tests show, before any cell is routed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Unpack

import polars as pl

from cellsift.api.results import FolderResult, TableResult, each, paths_of, runner_for, summary_of, to_fill_in
from cellsift.core.arrays import nullable
from cellsift.core.errors import InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED
from cellsift.core.settings import Options, load_settings, require_choice
from cellsift.core.wording import count
from cellsift.fast_tests.base import Features, Procedure
from cellsift.grading.assess import record_warnings
from cellsift.grading.graded_lot import judged, with_references
from cellsift.io.discovery import Inputs
from cellsift.lot.opening import IS_MEASURED, open_lot
from cellsift.parallel.runner import Progress
from cellsift.planner.rounds import worth_measuring
from cellsift.report.analyses import Outcome, studies_report
from cellsift.report.figures import Figure
from cellsift.results.csv_json import rounded
from cellsift.studies import STUDIES
from cellsift.studies.trials import SPLITS, NotApplicableError, StudyContext, contradiction_warnings, left_out_estimates


def features(
    inputs: Inputs, *, engineered: bool = False, progress: Progress | None = None, **options: Unpack[Options]
) -> TableResult:
    """Extract the features of every fast test. A capacity is never among them.

    Parameters
    ----------
    inputs : path or frame, or a list of them
        The files of the fast tests, or folders to search for them.
    engineered : bool
        Give the numbers that the estimator `auto` reads, in place of the measured ones. Every numeric column is then
        an input for `SohRegressor`, or for an estimator of your own. A value that a test lacks is null.
    progress : callable, optional
        As for `screen`.
    **options
        Settings, as for `screen`.

    Returns
    -------
    TableResult
        A row for each test: its cell, its conditions and its features.
    """
    settings = load_settings(options)
    lot = with_references(open_lot(inputs, settings, runner_for(settings, progress)), settings)
    if not lot.features:
        cause = "the input holds capacities but no fast test, so there are no features"
        raise InputError("no-fast-test", cause, "Give the tests' files")
    tables = [
        (_engineered(found, lot.procedures[name]) if engineered else found.table).with_columns(test=pl.lit(name))
        for name, found in lot.features.items()
    ]
    table = pl.concat(tables, how="diagonal").sort("cell_id", maintain_order=True)
    if (lot.cells["physical_cell"] != lot.cells["cell_id"]).any():
        table = table.join(lot.cells.select("cell_id", "physical_cell"), "cell_id", "left", maintain_order="left")
    table = table.select("cell_id", "test", pl.exclude("cell_id", "test", "flags", "file"), "flags", "file")
    return TableResult(rounded(table, 9), lot.skipped, lot.warnings, paths_of(lot.files), "features")


def _engineered(found: Features, procedure: Procedure) -> pl.DataFrame:
    """The inputs of `auto` under their names, each once."""
    columns = {
        name: nullable(name, values)
        for feature_set, names in procedure.test.input_names(procedure.recipe).items()
        for name, values in zip(names, found.inputs[feature_set][:].T, strict=True)
    }
    return found.table.select("cell_id", "flags", "file").hstack(list(columns.values()))


def suggest(
    inputs: Inputs,
    n: int = 20,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    answers: Inputs | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> TableResult:
    """Name the cells whose full capacity test would teach a model most.

    Parameters
    ----------
    inputs : path or frame, or a list of them
        The files of the fast tests, or folders to search for them.
    n : int
        How many cells to name.
    reference : path or frame, or a list of them, optional
        Capacities that are measured already. Those cells are not named again.
    intake : path or frame, or a list of them, optional
        Notes on arrival. A cell that is unsafe or on hold is never named.
    answers : path or frame, or a list of them, optional
        As for `screen`.
    progress : callable, optional
        As for `screen`.
    **options
        Settings, as for `screen`.

    Returns
    -------
    TableResult
        A reference table to fill in, the most useful cell first.
    """
    if n < 1:
        raise UsageError("bad-option", "option {@n} cannot be {value}: it should be at least 1", value=n)
    runner = runner_for(settings := load_settings(options), progress)
    lot = open_lot(inputs, settings, runner, reference=reference, intake=intake, answers=answers)
    lot = with_references(lot, settings)
    barred, measured = judged(lot, settings).cells.select(BARRED).to_series(), lot.cells.select(IS_MEASURED).to_series()
    # A lot that is measured throughout, such as a published one, still shows which cells would have been chosen.
    known = lot.cells["cell_id"].filter(measured & (bool(reference) or not measured.all())).to_list()
    if not (chosen := worth_measuring(lot, ~barred, known, n, settings.seed)):
        cause = "no cell is left to suggest: each is measured already, is unsafe or on hold, or has no usable fast test"
        raise InputError("nothing-to-suggest", cause)
    fewer = [Message("few-to-suggest", "Only {cells:#cell} can be suggested", cells=len(chosen))] * (len(chosen) < n)
    return TableResult(to_fill_in(chosen), lot.skipped, (*lot.warnings, *fewer), paths_of(lot.files), "suggest")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(FolderResult):
    """The result of `evaluate`.

    Attributes
    ----------
    tables : dict of polars.DataFrame
        Each study's results, by its name.
    estimates : polars.DataFrame or None
        estimates.csv: each reference cell's estimate by the fit that had not seen it. None with too few references.
    summary : dict
        summary.json. Its ``"conclusions"`` has each study's answer in a sentence.
    """

    tables: Mapping[str, pl.DataFrame]
    _outcomes: Mapping[str, Outcome] = field(repr=False)
    estimates: pl.DataFrame | None = None

    def report(self) -> str:
        return studies_report(self._outcomes, self.summary)

    def _headline(self) -> str:
        return f"{', '.join(self.tables)}, on {count(self.summary['counts']['measured'], 'measured cell')}"

    def _figures(self) -> Mapping[str, Figure]:
        return {caption: plot for study in self._outcomes.values() for caption, plot in study.figures.items()}

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        tables = {**self.tables, "estimates": self.estimates}
        return {f"{name}.csv": table for name, table in tables.items() if table is not None}


def evaluate(
    inputs: Inputs,
    *,
    reference: Inputs | None = None,
    study: str | Iterable[str] | None = None,
    split: str = "cell",
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Evaluation:
    """Study a lot with references: which test, which estimator, how many references.

    Parameters
    ----------
    inputs : path or frame, or a list of them
        The files of the fast tests, or folders to search for them.
    reference : path or frame, or a list of them, optional
        The measured capacities, unless the input holds them.
    study : str or list of str, optional
        ``"models"``, ``"pulses"``, ``"features"``, ``"train-size"``, ``"batches"``, ``"sweep"`` or ``"classes"``. By
        default, all that fit the lot.
    split : {"cell", "blocks", "random"}
        How tests are left out of the fit. ``"blocks"`` leaves out runs of consecutive ids, which is more like a new
        delivery. ``"random"`` is the pulse paper's 8:2, which is optimistic.
    progress : callable, optional
        As for `screen`.
    **options
        Settings, as for `screen`.

    Returns
    -------
    Evaluation
    """
    named = each(study)
    for name in named:
        require_choice("study", name, STUDIES)
    require_choice("split", split, SPLITS)
    settings = load_settings(options)
    runner = runner_for(settings, progress)
    lot = with_references(open_lot(inputs, settings, runner, reference=reference), settings)
    context = StudyContext(lot, settings, runner, split)
    outcomes, left_out = {}, {}
    for name, run in STUDIES.items():
        if name in named or not named:
            try:
                outcomes[name] = run(context)
            except NotApplicableError as error:
                left_out[name] = error.message
    if not outcomes:
        reasons = {f"reason_{i}": why.at(name) for i, (name, why) in enumerate(left_out.items())}
        cause = "\n  ".join(["no study fits this input.", *(f"{{{key}}}" for key in reasons)])
        raise InputError("no-study", cause, **reasons)
    cause = "The study {name} was left out: {why}"
    omitted = [Message("study-left-out", cause, name=name, why=why) for name, why in left_out.items() if named]
    cells = left_out_estimates(context)
    doubts = *record_warnings(judged(lot, settings)), *contradiction_warnings(context, cells)
    measured = lot.cells.filter(IS_MEASURED).height
    text = "{text} (Random split: optimistic)" if split == "random" else "{text}"
    summary = summary_of("evaluate", settings, lot.files, lot.skipped, (*lot.warnings, *doubts, *omitted)) | {
        "split": split,
        "counts": {"cells": lot.cells.height, "measured": measured, "studies": len(outcomes)},
        "conclusions": {
            name: Message("conclusion", text, text=outcome.conclusion) for name, outcome in outcomes.items()
        },
        "notes": {name: list(outcome.notes) for name, outcome in outcomes.items()},
        "left_out": left_out,
    }
    tables = {name: rounded(outcome.table.fill_nan(None)) for name, outcome in outcomes.items()}
    return Evaluation(summary, paths_of(lot.files), tables, outcomes, None if cells is None else rounded(cells))
