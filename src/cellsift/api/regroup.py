"""`regroup`: from screened cells to packs that can be built."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self, Unpack

import polars as pl

from cellsift.api.earlier_results import lost_hazards, refuse_forgetting
from cellsift.api.results import FolderResult, cells_of, each, paths_of, runner_for, summary_of
from cellsift.cells.questions import QUESTIONS_FILE, to_answer
from cellsift.core.errors import InputError, OutputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED, Route
from cellsift.core.settings import Options, PathLike, load_settings
from cellsift.core.wording import count
from cellsift.grading.assess import Assessment
from cellsift.grading.cell_types import APPARENT_TYPE, with_apparent_types
from cellsift.grading.routes import stricter_route
from cellsift.grading.stored_results import (
    ASSIGNMENTS_FILE,
    RECORD_FILE,
    SPARES_FILE,
    record_table,
    tables_of,
    write_record,
)
from cellsift.grading.summary import judged_summary
from cellsift.grading.taken_out import TAKEN_OUT_FILE, add_taken_out, read_taken_out
from cellsift.io.discovery import Input, Inputs, as_inputs, frame_input
from cellsift.io.provenance import result_files
from cellsift.packs.cells import PLACE, exceeded_limit, exclusion_reason, pack_cells, parse_layout
from cellsift.packs.inventory import (
    EarlierPlan,
    Inventory,
    read_earlier_plan,
    read_inventory,
    screenings_behind,
)
from cellsift.packs.planning import plan_packs
from cellsift.packs.repair import replace_cells
from cellsift.packs.summary import pack_summaries, pack_warnings
from cellsift.parallel.runner import Progress
from cellsift.report.build_sheet import build_sheet
from cellsift.results.csv_json import csv_bytes, write_csv
from cellsift.results.staging import Contents, free_name, write_file
from cellsift.results.summary import StoredSummary

# The errors that cells on hold may be the cause of.
_FOR_WANT_OF_CELLS = ("too-few-cells", "too-few-of-one-type", "no-spare", "unfit-cell-in-pack")


class HeldCellsError(InputError):
    """There is no plan while cells are on hold. `questions` is the table to answer, as for `Regrouping`."""

    questions: pl.DataFrame

    def written_to(self, folder: Path, inputs: Sequence[Path]) -> InputError:
        """Write the questions into the folder, and give the error that names their file."""
        sheet = folder / free_name(folder, QUESTIONS_FILE, () if inputs else result_files(folder))
        write_file(sheet, partial(write_csv, self.questions), "regroup", inputs, force=True)
        return InputError(self.code, *self.message.templates, **{**self.facts, "sheet": sheet})


@dataclass(frozen=True, eq=False, repr=False)
class Regrouping(FolderResult):
    """The result of `regroup`.

    Attributes
    ----------
    assignments : polars.DataFrame
        Each placed cell, with its `pack`, `series_position` and `slot`.
    spares : polars.DataFrame
        Every other cell, with the `reason` why it was not placed.
    questions : polars.DataFrame
        As for `Screening`.
    summary : dict
        summary.json. Its ``"packs"`` has the figures of each pack.
    """

    assignments: pl.DataFrame
    spares: pl.DataFrame
    questions: pl.DataFrame
    _inventory: Inventory | None = None  # a stock keeps its own record
    _outdated: Sequence[Path] = ()  # the folders of the plans that must learn of this repair
    _TO_EDIT = (QUESTIONS_FILE,)

    def report(self) -> str:
        return build_sheet(self.assignments, self.spares, self.summary)

    def _in_place_of(self, earlier: StoredSummary, folder: Path, *, force: bool) -> Self:
        if self._inventory is None:
            return self
        now = self._inventory.assessment
        lost = lost_hazards(folder / SPARES_FILE, earlier, now, self.summary["inputs"]) + read_taken_out(folder)
        barred = self._inventory.with_found(lost).assessment.cells.filter(BARRED) if lost else now.cells.clear()
        if (freed := barred.join(now.cells.filter(BARRED), "cell_id", "anti")).height:
            cause = "the plan in {folder} has {cells:some} as unsafe or on hold, and this one would not"
            remedy = "Give every {@intake} again, and repair from the latest plan. For other cells, use a new folder"
            raise OutputError("hazard-forgotten", cause, remedy, folder=folder, cells=freed["cell_id"].sort())
        lots = [*zip((lot.observations for lot in self._inventory.lots), self._inventory.judged, strict=True)]
        refuse_forgetting(folder, earlier, self.summary, lots, force=force)
        return self

    def _when_staged(self, folder: Path) -> None:
        for outdated in self._outdated:
            if self._inventory and outdated != folder.resolve():
                add_taken_out(outdated, self._inventory.assessment)

    def _headline(self) -> str:
        counts = self.summary["counts"]
        return f"{count(counts['packs'], 'pack')} of {self.summary['layout']}, {count(counts['spares'], 'spare')}"

    def _as_input(self) -> Input:
        return dataclasses.replace(frame_input(self.spares, "spares"), summary=self.summary, record=self._record())

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        asked = {QUESTIONS_FILE: self.questions} if self.questions.height else {}
        return {ASSIGNMENTS_FILE: self.assignments, SPARES_FILE: self.spares, **asked}

    def _others(self) -> Contents:
        packs = self.assignments.partition_by("pack", as_dict=True)
        records = {f"records/pack-{pack:03d}.csv": partial(csv_bytes, rows) for (pack,), rows in packs.items()}
        record = self._record()
        return records if record is None else {**records, RECORD_FILE: lambda: partial(write_record, record)}

    def _record(self) -> pl.DataFrame | None:
        return record_table(lot.observations for lot in self._inventory.lots) if self._inventory else None


def regroup(
    cells: Inputs | FolderResult | Iterable[FolderResult] | None = None,
    layout: str | None = None,
    *,
    packs: int | None = None,
    intake: Inputs | None = None,
    answers: Inputs | None = None,
    replace: str | Iterable[str] | None = None,
    earlier: PathLike | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Regrouping:
    """Plan balanced packs from screened cells, or replace a failed cell in an earlier plan.

    Parameters
    ----------
    cells : result, frame or path, or a list of them
        A `Screening`, the spares of a `Regrouping`, or tables with a capacity for each cell, such as cells.csv.
        Only cells fit for reuse are placed.
    layout : str
        The groups in series and the cells in each, as ``"14s4p"``.
    packs : int, optional
        How many packs to plan. By default, as many as the cells allow.
    intake : path or frame, or a list of them, optional
        Further notes on the cells: damage, storage checks, and whether they are still available.
    answers : path or frame, or a list of them, optional
        As for `screen`.
    replace : str or list of str, optional
        The ids of failed cells. Each is swapped for the best spare, or for one of `cells`, and nothing else moves.
    earlier : path, optional
        The folder of the plan in which to replace them.
    progress : callable, optional
        As for `screen`.
    **options
        Settings, as for `screen`.

    Returns
    -------
    Regrouping

    Raises
    ------
    InputError
        If there are too few cells. Where some are on hold, its `questions` can be filled in and given as `answers`.
    """
    settings, tables = load_settings(options), cells_of(cells)
    failed = each(replace)
    if isinstance(earlier, FolderResult):
        raise UsageError("not-a-path", "{@earlier} is the folder of a plan", "Write the plan, and give that folder")
    if bool(failed) != bool(earlier):
        remedy = "Name the failed cell, and the folder of its plan"
        raise UsageError("missing-option", "{@replace} and {@earlier} go together", remedy)
    if not earlier and (not tables or not layout or (packs is not None and packs < 1)):
        cause = "give a table of cells and {@layout:14s4p}, say; {@packs} must be at least 1"
        raise UsageError("missing-option", cause)
    noted, answered = as_inputs(intake, "intake"), as_inputs(answers, "answers")
    tables = tables_of(tables, [*noted, *answered]) if tables else []
    replacements: dict[str, str] = {}
    if plan := read_earlier_plan(Path(earlier), layout, settings) if earlier else None:
        shape, settings = plan.layout, plan.settings
        inventory = read_inventory(tables, settings, noted, answered, plan.tables).with_failed(failed)
    else:
        shape, inventory = parse_layout(layout or ""), read_inventory(tables, settings, noted, answered)
    try:
        if plan:
            assignments, spares, replacements = _repaired(plan, inventory.table(), failed)
            outdated, remarks = _to_be_told(plan.folders, sources := screenings_behind(inventory))
        else:
            typed, remarks = with_apparent_types(inventory.table(), mix_sizes=settings.regroup.mix_sizes)
            assignments, spares = plan_packs(typed, shape, packs, settings, runner_for(settings, progress))
            assignments, spares, outdated = assignments.drop(APPARENT_TYPE), spares.drop(APPARENT_TYPE), []
    except InputError as error:
        raise _with_questions(error, inventory.assessment) from None
    figures, judged = pack_summaries(assignments, shape, settings), judged_summary(assessment := inventory.assessment)
    warnings = (*inventory.warnings, *remarks, *pack_warnings(assignments, figures, settings.regroup))
    counts = {"packs": len(figures), "placed": assignments.height, "spares": spares.height}
    summary = summary_of("regroup", settings, inventory.files, (), warnings) | dict(judged)
    summary |= {"layout": str(shape), "counts": judged["counts"] | counts, "replaced": replacements, "packs": figures}
    summary |= {"outdates": [*map(str, dict.fromkeys((*plan.folders, *sources)))]} if plan else {}
    placed, left = in_written_order(assignments, *PLACE), in_written_order(spares, "reason")
    questions = to_answer(assessment.questions)
    return Regrouping(summary, paths_of(inventory.files), placed, left, questions, inventory, outdated)


def _with_questions(error: InputError, assessment: Assessment) -> InputError:
    """Without a plan there is no questions.csv, so the error brings the questions."""
    if error.code not in _FOR_WANT_OF_CELLS or (questions := assessment.questions).is_empty():
        return error
    cause, remedy = error.message.templates
    remedy += ". To free the cells on hold, fill in {sheet} and give that as {@answers}"
    held = HeldCellsError(error.code, cause, remedy, **error.facts, sheet="this error's `questions`")
    held.questions = to_answer(questions)
    return held


def _to_be_told(folders: Sequence[Path], sources: Sequence[Path]) -> tuple[list[Path], list[Message]]:
    """The folder of the repaired plan, its `sources`, and its forerunners that are still where they were."""
    there = [folders[0], *sources, *(folder for folder in folders[1:] if (folder / TAKEN_OUT_FILE).is_file())]
    locked = [folder for folder in there if not os.access(folder, os.W_OK)]
    cause, remedy = "{folder} is read-only, so its plan cannot be marked as outdated", "Do not repair from it again"
    warnings = [Message("plan-not-marked", cause, remedy, folder=folder) for folder in locked]
    return [folder for folder in there if folder not in locked], warnings


def _repaired(
    plan: EarlierPlan, cells: pl.DataFrame, failed: list[str]
) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, str]]:
    """The placed cells, the spares and the replacements. A plan on paper is refused unless it can be built as it is."""
    limits, placed = plan.settings.regroup, cells.join(plan.places, "cell_id").sort(PLACE)
    free = cells.join(plan.places, "cell_id", "anti").filter(stricter_route(plan.demands) == pl.col("route"))
    placed, replacements = replace_cells(placed, failed, free, limits)
    if (unfit := placed.filter(pl.col("route") != Route.REUSE)).height:
        cause = "{cell_ids:some} would stay in a pack, though now {reasons:some}"
        remedy = "Name each with {@replace} too"
        if (plan.folders[0] / TAKEN_OUT_FILE).is_file():
            remedy = "That plan was repaired before: give {@earlier} the latest one"
            remedy += ". If that repair was a mistake, delete the {taken_out} that it left"
        facts = {"cell_ids": unfit["cell_id"], "reasons": unfit["reason"].unique().sort(), "taken_out": TAKEN_OUT_FILE}
        raise InputError("unfit-cell-in-pack", cause, remedy, **facts)
    for cell_id, new_id in replacements.items():
        pack = placed.filter(pl.col("pack") == placed.filter(cell_id=new_id)["pack"].first())
        groups = pack["series_position"].to_numpy() - 1
        if pack.height and (exceeded := exceeded_limit(pack_cells(pack), groups, limits)):
            cause = "with the best spare for cell {cell_id}, {exceeded}"
            remedy = "Raise that limit, or give further cells"
            raise InputError("spare-over-limit", cause, remedy, cell_id=cell_id, exceeded=exceeded)
    taken_out = "failed, and was replaced by " + pl.col("cell_id").replace_strict(replacements, default=None)
    spares = cells.join(placed, "cell_id", "anti", maintain_order="left")
    spares = spares.with_columns(reason=pl.coalesce(taken_out, exclusion_reason(limits), pl.lit("not needed")))
    return placed.drop("reason"), spares, replacements


def in_written_order(rows: pl.DataFrame, *leading: str) -> pl.DataFrame:
    """Every column that holds something stays, so that each cell can be traced, and used again."""
    first = ("cell_id", *leading, "capacity_ah", "resistance_mohm", "route")
    return rows.select(*first, *(name for name in rows.columns if name not in first and rows[name].count()))
