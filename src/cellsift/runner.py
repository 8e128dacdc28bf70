"""Every long loop goes through a runner, which reports progress and may use more processes."""

import gc
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

from cellsift.errors import CellsiftError

T = TypeVar("T")
R = TypeVar("R")
Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total; it may raise to cancel the job

_WORTH_WORKERS_S = 4.0  # starting them costs a second or two
_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Runner(Protocol):
    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        """Yield `work(item)` for each item, in order."""


def silent(stage: str, done: int, total: int) -> None:
    """Progress that nobody watches."""


@dataclass(frozen=True)
class LocalRunner:
    """Works in this process until the rest proves long enough to pay for `jobs` workers (default: all cores)."""

    jobs: int | None = None
    progress: Progress = silent

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        todo = list(items)
        self.progress(stage, 0, len(todo))
        for done, result in enumerate(self._results(work, todo), 1):
            self.progress(stage, done, len(todo))
            yield result

    def _results(self, work: Callable[[T], R], todo: list[T]) -> Iterator[R]:
        usual_s = 0.0
        for done, item in enumerate(todo):
            left = len(todo) - done
            # The first item also pays for imports, so it speaks only for very many others.
            known = done > 1 or (left > 50 and usual_s * left > 4 * _WORTH_WORKERS_S)
            if known and left > 1 and self.jobs != 1 and usual_s * left > _WORTH_WORKERS_S and _cores() > 1:
                yield from self._in_workers(work, todo[done:])
                return
            start = time.perf_counter()
            result = work(item)
            taken_s = time.perf_counter() - start
            usual_s = taken_s if done < 2 else (usual_s + taken_s) / 2
            yield result

    def _in_workers(self, work: Callable[[T], R], todo: list[T]) -> Iterator[R]:
        # loky starts fresh interpreters: a fork hangs once polars has started its threads.
        from joblib.externals.loky import get_reusable_executor

        workers = self.jobs or _cores()
        pool = get_reusable_executor(workers, env=_ONE_THREAD, timeout=60)
        pending: deque[Any] = deque()
        try:
            for item in todo:
                pending.append(pool.submit(_in_worker, work, item))
                if len(pending) > 4 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BrokenExecutor as error:
            raise CellsiftError("a worker process died, perhaps for lack of memory. Try --jobs 1.") from error
        finally:
            for future in pending:
                future.cancel()


def _in_worker(work: Callable[[T], R], item: T) -> R:
    if not gc.get_freeze_count():
        gc.freeze()  # or every collection of garbage walks through all that was imported
    return work(item)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
