"""The long jobs of a lot, run one at a time beside the server, through the library's own functions."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import polars as pl

import cellsift
from cellsift.api.results import for_interface
from cellsift.api.workspace import shell_workspace
from cellsift.core.messages import worded
from cellsift.core.settings import Options
from cellsift.io.discovery import Input, file_input, frame_input
from cellsift.parallel.runner import Progress
from cellsift.web.views import save_curves
from cellsift.web.wording import SOURCE, web_field
from cellsift.workspace.adding import add_results
from cellsift.workspace.errors import ConflictError
from cellsift.workspace.flags import flags_by_hand
from cellsift.workspace.history import stamp_of
from cellsift.workspace.lots import lot_numbered, set_regrouped, set_screened
from cellsift.workspace.results import read_results
from cellsift.workspace.store import Store
from cellsift.workspace.typed_capacities import capacities_of, notes_of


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


def earlier_model(store: Store, lot: int) -> Path:
    return store.of(lot, "earlier.cellsift")


def intake_inputs(store: Store, lot: int) -> list[Input]:
    """The uploaded lists, and the safety flags that the stock holds for the lot's cells."""
    uploaded = [file_input(path) for path in sorted(store.of(lot, "intake").glob("*"))]
    with store.reading() as database:
        marked = flags_by_hand(database, lot)
    return [*uploaded, frame_input(marked, "damage marks")] if marked.height else uploaded


def reference_inputs(store: Store, lot: int) -> list[Input]:
    """The typed capacities, and what came with them."""
    with store.reading() as database:
        notes, sizes = notes_of(database, lot), {row[0]: row[1:] for row in capacities_of(database, lot)}
    rows = [
        {"cell_id": cell_id, **dict(zip(("capacity_ah", "soh_pct"), sizes.get(cell_id, (None, None)), strict=True))}
        | {name: str(value) for name, value in notes.get(cell_id, {}).items()}
        for cell_id in sorted({*sizes, *notes})
    ]
    return [frame_input(pl.DataFrame(rows, infer_schema_length=None), "capacities")] if rows else []


def screen_stored(store: Store, lot: int, progress: Progress) -> None:
    with store.reading() as database:
        row = lot_numbered(database, lot)
    if not store.of(lot, "files").is_dir():
        raise cellsift.InputError("no-input", "the lot has no files yet", "Add the tester's files first")
    result = cellsift.screen(
        store.of(lot, "files"),
        reference=reference_inputs(store, lot),
        intake=intake_inputs(store, lot),
        model=earlier_model(store, lot) if row.model_from else None,
        progress=progress,
        **cast(Options, row.settings),
    )
    progress("Writing the results", 0, 1)
    named = replace(result, summary={**result.summary, "lot": row.name})
    for_interface(named, web_field, simulated=row.simulated).write(store.of(lot, "results"), force=True)
    save_curves(result, store.of(lot, "view"))
    results = read_results(file_input(store.of(lot, "results")))
    with store.writing() as database:
        add_results(database, row, results, stamp_of(SOURCE), whole_lot=True)
        set_screened(database, lot, row.revision)


def regroup_stored(store: Store, lot: int, layout: str, packs: int | None, progress: Progress) -> None:
    """Plan from the lot's free cells. Results that are out of date are made anew first."""
    while True:
        with store.reading() as database:
            row = lot_numbered(database, lot)
        if row.screened == row.revision:
            break
        screen_stored(store, lot, progress)
    stock = shell_workspace(store.folder, SOURCE, web_field)
    stock.plan(layout, store.of(lot, "packs"), packs=packs, lot=row.name, force=True, progress=progress)
    with store.writing() as database:
        set_regrouped(database, lot, row.revision)
