"""Worker processes that share a queue of items with this one, and end with it.

The pool is joblib's (loky), but not through `joblib.Parallel`. With that, Ctrl-C while the workers start prints their
tracebacks, and this process idles meanwhile: on 1,500 logs and two cores it took 1.1 times the processor time.
"""

import gc
import importlib
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from cellsift.core.errors import CellsiftError

T = TypeVar("T")
R = TypeVar("R")

_IDLE_S = 60  # our own choice: a worker stays for the next stage of a job, and then frees its memory
_ONE_THREAD = dict.fromkeys(("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def worker_count(jobs: int | None) -> int:
    """How many workers help this process, if there are to be `jobs` processes. By default each core has one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return (jobs or cores) - 1


def start_workers(workers: int, module: str) -> None:
    """Have the workers that `with_workers` will use import that module now, without waiting for them."""
    pool = _pool(workers)
    with _ctrl_c_blocked():
        for _ in range(workers):
            pool.submit(_import, module)


def with_workers(work: Callable[[T], R], items: Sequence[T], workers: int, per_worker: int) -> Iterator[R]:
    """`work(item)` for each item, in order. This process works too, and each worker is sent `per_worker` at a time."""
    pool = _pool(workers)
    results: deque[Future[R]] = deque(Future() for _ in items)
    queue = deque(zip(items, results, strict=True))

    def run_next(run: Callable[[T], R]) -> None:
        with suppress(IndexError):  # another thread has taken the last item
            item, result = queue.popleft()
            try:
                result.set_result(run(item))
            except Exception as error:  # raised in its turn, so that the first item's error is always the one reported
                result.set_exception(error)

    def feed_a_worker(reserve: int) -> None:
        with _ctrl_c_blocked():
            while len(queue) > reserve:
                run_next(lambda item: pool.submit(_run, work, item).result())

    try:
        for number in range(workers * per_worker):
            # One of the last items must not wait for a busy worker while another process has nothing to do.
            reserve = 0 if number < workers else workers + 1
            threading.Thread(target=feed_a_worker, args=(reserve,), daemon=True).start()
        while results:
            while queue and not results[0].done():
                run_next(work)
            yield results.popleft().result()
    except BrokenExecutor as error:
        cause = "a worker process died, perhaps for lack of memory"
        raise CellsiftError("worker-died", cause, "Try {@jobs:1}") from error
    except KeyboardInterrupt:
        queue.clear()
        pool.shutdown(kill_workers=True)
        raise
    finally:
        queue.clear()


def _pool(workers: int) -> Any:
    from joblib.externals.loky import get_reusable_executor

    # loky starts fresh interpreters: a fork hangs once polars has started its threads.
    return get_reusable_executor(
        workers, env=_ONE_THREAD, timeout=_IDLE_S, initializer=_set_up, initargs=(os.getpid(),)
    )


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Put off Ctrl-C in this thread. The workers that it starts inherit that, so Ctrl-C cannot break their start."""
    from multiprocessing import resource_tracker

    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # first, because its start unblocks Ctrl-C
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def _import(module: str) -> None:
    importlib.import_module(module)  # not returned, since sending it back would import it there too


def _set_up(parent_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    threading.Thread(target=_exit_with_parent, args=(parent_id,), daemon=True).start()


def _exit_with_parent(parent_id: int) -> None:
    """End this worker when its parent has gone, since a parent that was killed cannot stop it."""
    from multiprocessing import parent_process

    if sys.platform == "win32" and (parent := parent_process()):
        parent.join()
    else:
        while os.getppid() == parent_id:
            time.sleep(0.5)
    os._exit(1)


# Or every collection of garbage walks through all that was imported. So does asking whether that is frozen already.
_freeze_once = cache(gc.freeze)


def _run(work: Callable[[T], R], item: T) -> R:
    _freeze_once()
    return work(item)
