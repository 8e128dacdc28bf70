"""Every long loop goes through a runner, which reports progress and may use more processes."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar

from cellsift.parallel.workers import with_workers, worker_count

T = TypeVar("T")
R = TypeVar("R")
Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total; it may raise to cancel the job

_WORTH_WORKERS_S = 2.0  # our own choice: twice the time that starting the workers takes
_MANY_ITEMS = 25  # our own choice: with so many, waiting for a second timing would waste too much
_LONG_ITEM_S = 1.0  # our own choice: next to such an item, the time to send it does not count


class Runner(Protocol):
    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        """Yield `work(item)` for each item, in order."""


def silent(stage: str, done: int, total: int) -> None:
    """A progress callback that does nothing."""


@dataclass(frozen=True)
class LocalRunner:
    """Runs the items in this process, and starts workers to help once the first items show that the rest is long.

    Parameters
    ----------
    jobs
        The most processes to use, this one included. By default, one for each core.
    progress
        Called with the stage, the number of items done and their total. It may raise an error to cancel the job.
    """

    jobs: int | None = None
    progress: Progress = silent

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        todo = list(items)
        self.progress(stage, 0, len(todo))
        for done, result in enumerate(self._results(work, todo), 1):
            self.progress(stage, done, len(todo))
            yield result

    def _results(self, work: Callable[[T], R], todo: list[T]) -> Iterator[R]:
        usual_s, workers = 0.0, worker_count(self.jobs)
        for done, item in enumerate(todo):
            left = len(todo) - done
            # The first item also pays for imports, so its time alone is trusted only if much work is left.
            timed = done > 1 or (left > _MANY_ITEMS and usual_s * left > 2 * _WORTH_WORKERS_S)
            if timed and left > 1 and workers and usual_s * left > _WORTH_WORKERS_S:
                # After a short item a worker must find the next one waiting; a long one must not wait behind another.
                yield from with_workers(work, todo[done:], workers, 2 if usual_s < _LONG_ITEM_S else 1)
                return
            start = time.perf_counter()
            result = work(item)
            taken_s = time.perf_counter() - start
            usual_s = taken_s if done < 2 else (usual_s + taken_s) / 2
            yield result
