"""The long jobs of the lots, run one at a time beside the server."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import polars as pl

from cellsift.api.desk import Desk
from cellsift.core.errors import CellsiftError, ConflictError
from cellsift.parallel.runner import Progress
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

    def screen(self, desk: Desk, lot: int) -> Job:
        return self._start(desk, lot, partial(_screen, desk, lot))

    def plan(self, desk: Desk, lot: int, layout: str, packs: int | None) -> Job:
        return self._start(desk, lot, partial(_plan, desk, lot, layout, packs))

    def cancel(self, lot: int) -> None:
        if job := self._by_lot.get(lot):
            job.cancelling = True

    def stop(self) -> None:
        for lot in self._by_lot:
            self.cancel(lot)
        self._pool.shutdown()

    def _start(self, desk: Desk, lot: int, work: Callable[[Progress], None]) -> Job:
        self.require_idle(lot)
        job = self._by_lot[lot] = Job()
        self._pool.submit(_run, desk, job, work)
        return job


def _why(error: BaseException, desk: Desk) -> str:
    return for_page(error.message, desk) if isinstance(error, CellsiftError) else _OUR_FAULT


def _run(desk: Desk, job: Job, work: Callable[[Progress], None]) -> None:
    try:
        job.progress("Starting", 0, 1)
        work(job.progress)
        job.state = "done"
    except _CancelledError:
        job.state = "cancelled"
    except (Exception, pl.exceptions.PanicException) as error:
        if not isinstance(error, CellsiftError):
            logging.getLogger(__name__).exception("a job failed")
        job.error, job.state = _why(error, desk), "failed"


def _screen(desk: Desk, lot: int, progress: Progress) -> None:
    """A failure is kept with the lot, so that it outlasts a reload and a restart."""
    try:
        desk.uploads(lot).screen(progress)
    except _CancelledError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        with suppress(CellsiftError):
            desk.update_lot(lot, problem=f"The last screening failed: {_why(error, desk)}")
        raise


def _plan(desk: Desk, number: int, layout: str, packs: int | None, progress: Progress) -> None:
    """Plan from the lot's free cells. Results that are out of date are made anew first."""
    while (lot := desk.lot(number)).screened != lot.revision:
        _screen(desk, number, progress)
    plan = partial(desk.workspace.plan, force=True, operator=desk.operator, progress=progress)
    plan(layout, desk.store.of(number, "packs"), packs=packs, lot=lot.name)
    desk.update_lot(number, regrouped=lot.revision)
