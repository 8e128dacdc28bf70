"""Worker processes that share a queue of items with this one, and end with it."""

import gc
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import TypeVar

from cellsift.core.errors import CellsiftError

T = TypeVar("T")
R = TypeVar("R")

_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def with_workers(work: Callable[[T], R], items: Sequence[T], workers: int, depth: int) -> Iterator[R]:
    """The results in order. Each worker holds `depth` items at a time, and a thread here waits for each of those."""
    from multiprocessing import resource_tracker

    from joblib.externals.loky import get_reusable_executor

    # loky starts fresh interpreters: a fork hangs once polars has started its threads.
    pool = get_reusable_executor(workers, env=_ONE_THREAD, timeout=60, initializer=_begin, initargs=(os.getpid(),))
    results: deque[Future[R]] = deque(Future() for _ in items)
    queue = deque(zip(items, results, strict=True))

    def take(run: Callable[[T], R]) -> None:
        with suppress(IndexError):  # another has taken the last
            item, result = queue.popleft()
            try:
                result.set_result(run(item))
            except Exception as error:  # raised in its turn, so that the first item's error is always the one told
                result.set_exception(error)

    def feed() -> None:
        if sys.platform != "win32":  # the workers start from here and inherit this, so Ctrl-C cannot break their start
            resource_tracker.ensure_running()  # its own start would undo it
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        while queue:
            take(lambda item: pool.submit(_run, work, item).result())

    try:
        for _ in range(workers * depth):
            threading.Thread(target=feed, daemon=True).start()
        while results:
            while queue and not results[0].done():
                take(work)
            yield results.popleft().result()
    except BrokenExecutor as error:
        raise CellsiftError("a worker process died, perhaps for lack of memory. Try --jobs 1.") from error
    except KeyboardInterrupt:
        queue.clear()
        pool.shutdown(kill_workers=True)
        raise
    finally:
        queue.clear()


def _begin(parent_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_end_with, args=(parent_id,), daemon=True).start()


def _end_with(parent_id: int) -> None:
    """A parent that was killed cannot stop its workers."""
    from multiprocessing import parent_process

    if sys.platform == "win32" and (parent := parent_process()):
        parent.join()
    else:
        while os.getppid() == parent_id:
            time.sleep(0.5)
    os._exit(1)


def _run(work: Callable[[T], R], item: T) -> R:
    if not gc.get_freeze_count():
        gc.freeze()  # or every collection of garbage walks through all that was imported
    return work(item)
