"""The long jobs of the lots, run one at a time beside the server."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

from cellsift.api.desk import Desk
from cellsift.core.errors import CellsiftError, ConflictError
from cellsift.web.wording import for_page

_OUR_FAULT = "Something went wrong inside cellsift; the server's window has the details."


class _CancelledError(Exception):
    pass


@dataclass
class Job:
    state: Literal["running", "done", "failed", "cancelled"] = "running"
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
        self._by_lot: dict[int, Job] = {}
        self._pool = ThreadPoolExecutor(1)

    def last(self, lot: int) -> Job | None:
        """A copy, which stays as it is while the job goes on."""
        return replace(job) if (job := self._by_lot.get(lot)) else None

    def running(self, lot: int) -> Job | None:
        return job if (job := self.last(lot)) and job.state == "running" else None

    def require_idle(self, lot: int) -> None:
        if self.running(lot):
            raise ConflictError("busy", "the lot is busy", "Wait for its job, or cancel it")

    def start(self, desk: Desk, lot: int, plan: tuple[str, int | None] | None = None) -> Job:
        """Screen the lot; or `plan` a layout and a number of packs, after screening the lot if that is due."""
        self.require_idle(lot)
        job = self._by_lot[lot] = Job()
        self._pool.submit(_run, desk, job, lot, plan)
        return job

    def cancel(self, lot: int) -> None:
        if job := self._by_lot.get(lot):
            job.cancelling = True

    def stop(self) -> None:
        for lot in self._by_lot:
            self.cancel(lot)
        self._pool.shutdown()


def _run(desk: Desk, job: Job, number: int, plan: tuple[str, int | None] | None) -> None:
    """A screening's failure is kept with the lot, so that it outlasts a reload and a restart."""
    is_screening = True
    try:
        job.progress("Starting", 0, 1)
        if not plan:
            desk.uploads(number).screen(job.progress)
        else:
            while (lot := desk.lot(number)).screened != lot.revision:
                desk.uploads(number).screen(job.progress)
            is_screening, (layout, packs) = False, plan
            options: dict[str, Any] = {"force": True, "operator": desk.operator, "progress": job.progress}
            desk.workspace.plan(layout, desk.store.of(number, "packs"), packs=packs, lot=lot.name, **options)
            desk.update_lot(number, regrouped=lot.revision)
        job.state = "done"
    except _CancelledError:
        job.state = "cancelled"
    except (Exception, pl.exceptions.PanicException) as error:
        if not isinstance(error, CellsiftError):
            logging.getLogger(__name__).exception("a job failed")
        why = for_page(error.message, desk) if isinstance(error, CellsiftError) else _OUR_FAULT
        if is_screening:
            with suppress(CellsiftError):
                desk.update_lot(number, problem=f"The last screening failed: {why}")
        job.error, job.state = why, "failed"
