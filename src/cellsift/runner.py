"""Every long loop goes through a runner, which reports progress and may use more processes."""

import gc
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar

from cellsift.errors import CellsiftError

T = TypeVar("T")
R = TypeVar("R")
Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total; it may raise to cancel the job

_WORTH_WORKERS_S = 2.0  # starting them takes about a second
_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Runner(Protocol):
    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        """Yield `work(item)` for each item, in order."""


def silent(stage: str, done: int, total: int) -> None:
    """Progress that nobody watches."""


@dataclass(frozen=True)
class LocalRunner:
    """Works in this process, which others join once the rest proves long: `jobs` in all (default: all cores)."""

    jobs: int | None = None
    progress: Progress = silent

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        todo = list(items)
        self.progress(stage, 0, len(todo))
        for done, result in enumerate(self._results(work, todo), 1):
            self.progress(stage, done, len(todo))
            yield result

    def _results(self, work: Callable[[T], R], todo: list[T]) -> Iterator[R]:
        usual_s, workers = 0.0, (self.jobs or _cores()) - 1
        for done, item in enumerate(todo):
            left = len(todo) - done
            # The first item also pays for imports, so it speaks only for very many others.
            known = done > 1 or (left > 25 and usual_s * left > 2 * _WORTH_WORKERS_S)
            if known and left > 1 and workers and usual_s * left > _WORTH_WORKERS_S:
                # After a short item a worker must find the next one waiting; a long one must not wait behind another.
                yield from _with_workers(work, todo[done:], workers, depth=2 if usual_s < 1 else 1)
                return
            start = time.perf_counter()
            result = work(item)
            taken_s = time.perf_counter() - start
            usual_s = taken_s if done < 2 else (usual_s + taken_s) / 2
            yield result


def _with_workers(work: Callable[[T], R], todo: list[T], workers: int, depth: int) -> Iterator[R]:
    """This process and the workers take items from one queue. A thread waits for each item that a worker holds."""
    # loky starts fresh interpreters: a fork hangs once polars has started its threads.
    from joblib.externals.loky import get_reusable_executor

    pool = get_reusable_executor(workers, env=_ONE_THREAD, timeout=60)
    results: deque[Future[R]] = deque(Future() for _ in todo)
    queue = deque(zip(todo, results, strict=True))

    def take(run: Callable[[T], R], caught: type[BaseException]) -> None:
        with suppress(IndexError):  # another has taken the last
            item, result = queue.popleft()
            try:
                result.set_result(run(item))
            except caught as error:  # raised in its turn, so that the first item's error is always the one told
                result.set_exception(error)

    def feed() -> None:
        while queue:
            take(lambda item: pool.submit(_in_worker, work, item).result(), BaseException)

    try:
        for _ in range(workers * depth):
            threading.Thread(target=feed, daemon=True).start()
        while results:
            while queue and not results[0].done():
                take(work, Exception)
            yield results.popleft().result()
    except BrokenExecutor as error:
        raise CellsiftError("a worker process died, perhaps for lack of memory. Try --jobs 1.") from error
    finally:
        queue.clear()


def _in_worker(work: Callable[[T], R], item: T) -> R:
    if not gc.get_freeze_count():
        gc.freeze()  # or every collection of garbage walks through all that was imported
    return work(item)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
