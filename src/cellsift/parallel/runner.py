"""Every long loop goes through a runner, which reports progress and may use worker processes or a Dask cluster."""

import atexit
import gc
import logging
import operator
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol, TypeAlias, TypeVar, cast

from cellsift.core.errors import CellsiftError, InputError, UsageError
from cellsift.core.version import __version__

T = TypeVar("T")
R = TypeVar("R")
Progress: TypeAlias = Callable[[str, int, int], None]  # stage, done, total; it may raise to cancel the job

_OBJECTS_PER_SWEEP = 400_000  # our own choice: more than all the imports make, which live to the end
_WORTH_WORKERS_S = 2.0  # our own choice: twice the time that starting the workers takes
_TIMED_S = 0.05  # our own choice: over so long, one slow item does not mislead
_IDLE_S = 60  # our own choice: a worker stays for the next stage of a job, and then frees its memory
_CONNECT_TIMEOUT_S, _WORKER_TIMEOUT_S = 5, 15  # our own choice: a scheduler answers at once; workers may be starting


class Runner(Protocol):
    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        """Yield `work(item)` for each item, in order."""


def silent(stage: str, done: int, total: int) -> None:
    """A progress callback that does nothing."""


@dataclass(frozen=True)
class LocalRunner:
    """Runs the items in this process, and hands them to workers once the first items show that the rest is long.

    Parameters
    ----------
    jobs
        The most processes that work at once. By default, one for each core.
    progress
        Called with the stage, the number of items done and their total. It may raise an error to cancel the job.
    """

    jobs: int | None = None
    progress: Progress = silent

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        todo = list(items)
        self.progress(stage, 0, len(todo))
        for done, result in enumerate(self._results(work, todo), 1):
            yield result
            self.progress(stage, done, len(todo))  # afterwards, so that a job that it cancels has kept this result

    def _results(self, work: Callable[[T], R], todo: list[T]) -> Iterator[R]:
        taken_s = 0.0  # without the first item, which also pays for imports
        for done, item in enumerate(todo):
            left = len(todo) - done
            rest_s = taken_s / max(done - 1, 1) * left if taken_s > _TIMED_S else 0.0
            if self.jobs != 1 and left > 1 and rest_s >= _WORTH_WORKERS_S:
                yield from _in_workers(work, todo[done:], self.jobs)
                return
            start = time.perf_counter()
            result = work(item)
            taken_s += time.perf_counter() - start if done else 0.0
            yield result


def _in_workers(work: Callable[[T], R], items: list[T], jobs: int | None) -> Iterator[R]:
    from joblib import Parallel, delayed, parallel_config

    # loky starts fresh interpreters: a fork hangs once polars has started its threads.
    start = {"initializer": _set_up_worker, "initargs": (os.getpid(),), "idle_worker_timeout": _IDLE_S}
    try:
        with parallel_config("loky", inner_max_num_threads=1, max_nbytes=None, **start), _ctrl_c_put_off():
            outcomes = Parallel(jobs or -1, return_as="generator")(delayed(_outcome)(work, item) for item in items)
        try:
            for outcome in outcomes:
                if isinstance(outcome, CellsiftError):
                    raise outcome
                yield outcome
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the items that a cancelled job leaves
                outcomes.close()
    except BrokenExecutor as error:
        cause = "a worker process died, perhaps for lack of memory"
        raise CellsiftError("worker-died", cause, "Try {@jobs:1}") from error


def _outcome(work: Callable[[T], R], item: T) -> R | CellsiftError:
    """An error is raised in its turn, so that the first item's is always the one reported."""
    try:
        return work(item)
    except CellsiftError as error:
        return error


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Workers that start meanwhile inherit that, so Ctrl-C cannot break their start with a traceback."""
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


def _set_up_worker(parent_id: int) -> None:
    os.environ["POLARS_MAX_THREADS"] = "1"  # each core has a worker already
    gc.set_threshold(_OBJECTS_PER_SWEEP)
    atexit.register(gc.freeze)  # the parent waits for this worker's end, which need not sweep them either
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


def _in_same_version(version: str, work: Callable[[T], R], item: T) -> R:
    """`work(item)`, if this worker has the same version of cellsift as the machine that sent it."""
    if version != __version__:
        cause = "a worker has cellsift {worker}, and this machine has {client}"
        raise InputError("worker-version", cause, "Install the same on all", worker=__version__, client=version)
    return work(item)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        remedy = 'In the checkout, run: pip install ".[cluster]"'
        raise UsageError("missing-extra", "{@scheduler} needs the cluster extra", remedy) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its own account of a failure is a traceback
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "Start one, or check {@scheduler}, as in tcp://127.0.0.1:8786"
        raise InputError("no-scheduler", "no Dask scheduler answers at {address}", remedy, address=address) from error
    try:
        client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
    except TimeoutError as error:
        client.close()
        cause, remedy = "the scheduler at {address} has no workers", "Start some with `dask worker {address}`"
        raise InputError("no-workers", cause, remedy, address=address) from error
    return client


@dataclass(frozen=True)
class DaskRunner:
    """Runs each item as a task of the scheduler at `address`, which repeats the work of a worker that dies."""

    address: str
    progress: Callable[[str, int, int], None]

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        if not (todo := list(items)):
            return
        with _client(self.address) as client:
            from distributed import CancelledError, KilledWorker

            # Each item is wrapped in its call, since Dask would otherwise search it for references to other tasks.
            calls = [partial(_in_same_version, __version__, work, item) for item in todo]
            futures = client.map(operator.call, calls, pure=False)
            self.progress(stage, 0, len(todo))
            for done, future in enumerate(futures, 1):
                try:
                    result = future.result()
                except (KilledWorker, CancelledError, ConnectionError, ImportError) as error:
                    cause = "the cluster at {address} could not do the work ({reason})"
                    facts = {"address": self.address, "reason": type(error).__name__}
                    raise InputError("cluster-failed", cause, "See its workers' logs", **facts) from error
                future.release()
                self.progress(stage, done, len(todo))
                yield result


@cache
def _thread_pools(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    if with_scipy:
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)
    return ThreadpoolController()


def one_thread(*, with_scipy: bool = False) -> AbstractContextManager[None]:
    """A context in which BLAS uses one thread. Its sums depend on the number of threads, and results must not."""
    return cast(AbstractContextManager[None], _thread_pools(with_scipy).limit(limits=1))
