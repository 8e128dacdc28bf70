"""The long jobs of a lot, run one at a time beside the server, through the library's own functions."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import polars as pl

import cellsift
from cellsift.api.results import ResultT, for_interface
from cellsift.core.messages import worded
from cellsift.core.settings import Options
from cellsift.io.discovery import Input, file_input, frame_input
from cellsift.parallel.runner import Progress
from cellsift.web.views import save_view
from cellsift.web.wording import web_field
from cellsift.workspace.store import ConflictError, LotRow, Workspace


class _CancelledError(Exception):
    pass


@dataclass
class Job:
    state: str = "running"  # then done, failed or cancelled
    stage: str = "Waiting"
    done: int = 0
    total: int = 0
    error: str | None = None
    cancelling: bool = False

    def progress(self, stage: str, done: int, total: int) -> None:
        if self.cancelling:
            raise _CancelledError
        if total:
            self.stage, self.done, self.total = stage, done, total


class Jobs:
    def __init__(self) -> None:
        self.by_lot: dict[int, Job] = {}
        self._pool = ThreadPoolExecutor(1)

    def start(self, lot: int, work: Callable[[Progress], None]) -> Job:
        if lot in self.by_lot and self.by_lot[lot].state == "running":
            raise ConflictError("busy", "the lot is busy", "Wait for its job, or cancel it")
        job = self.by_lot[lot] = Job()
        self._pool.submit(_run, job, work)
        return job

    def stop(self) -> None:
        for job in self.by_lot.values():
            job.cancelling = True
        self._pool.shutdown()


def _run(job: Job, work: Callable[[Progress], None]) -> None:
    try:
        job.progress("Starting", 0, 1)
        work(job.progress)
        job.state = "done"
    except _CancelledError:
        job.state = "cancelled"
    except cellsift.CellsiftError as error:
        job.error, job.state = worded(error.message, web_field), "failed"
    except (Exception, pl.exceptions.PanicException):
        logging.getLogger(__name__).exception("a job failed")
        job.error, job.state = "Something went wrong inside cellsift; the server's window has the details.", "failed"


def earlier_model(workspace: Workspace, lot: int) -> Path:
    return workspace.of(lot, "earlier.cellsift")


def intake_inputs(workspace: Workspace, lot: int) -> list[Input]:
    """The uploaded list, and the cells that were marked as damaged."""
    marked = [
        {"cell_id": cell_id, "damaged": "yes"} for cell_id, *_, damaged in workspace.manual_entries(lot) if damaged
    ]
    uploaded = [file_input(path) for path in sorted(workspace.of(lot, "intake").glob("*"))]
    return [*uploaded, frame_input(pl.DataFrame(marked), "damage marks")] if marked else uploaded


def reference_inputs(workspace: Workspace, lot: int) -> list[Input]:
    """The typed capacities, and what came with them."""
    notes = workspace.notes(lot)
    rows = [
        {
            "cell_id": cell_id,
            "capacity_ah": capacity_ah,
            "soh_pct": soh_pct,
            **{name: str(value) for name, value in notes.get(cell_id, {}).items()},
        }
        for cell_id, capacity_ah, soh_pct, _ in workspace.manual_entries(lot)
        if (capacity_ah, soh_pct) != (None, None) or cell_id in notes
    ]
    return [frame_input(pl.DataFrame(rows, infer_schema_length=None), "capacities")] if rows else []


def _of_lot(result: ResultT, row: LotRow) -> ResultT:
    """The result in the web app's words, with the lot's name for its report."""
    named = replace(result, summary={**result.summary, "lot": row.name})
    return for_interface(named, web_field, simulated=row.simulated)


def screen_stored(workspace: Workspace, lot: int, progress: Progress) -> None:
    row = workspace.lot(lot)
    if not workspace.of(lot, "files").is_dir():
        raise cellsift.InputError("no-input", "the lot has no files yet", "Add the tester's files first")
    result = cellsift.screen(
        workspace.of(lot, "files"),
        reference=reference_inputs(workspace, lot),
        intake=intake_inputs(workspace, lot),
        model=earlier_model(workspace, lot) if row.model_from else None,
        progress=progress,
        **cast(Options, row.settings),
    )
    progress("Writing the results", 0, 1)
    _of_lot(result, row).write(workspace.of(lot, "results"))
    save_view(result, workspace.of(lot, "view"))
    workspace.set_screened(lot, row.revision)


def regroup_stored(workspace: Workspace, lot: int, layout: str, packs: int | None, progress: Progress) -> None:
    """Results that are out of date are made anew first: a cell may have been marked as damaged since."""
    while (row := workspace.lot(lot)).screened != row.revision:
        screen_stored(workspace, lot, progress)
    result = cellsift.regroup(workspace.of(lot, "results", "cells.csv"), layout, packs=packs, progress=progress)
    progress("Writing the build sheet", 0, 1)
    _of_lot(result, row).write(workspace.of(lot, "packs"))
    workspace.set_regrouped(lot, row.revision)
