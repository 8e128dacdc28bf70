"""A runner that hands the work to a Dask scheduler."""

import logging
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from cellsift.core.errors import InputError, UsageError
from cellsift.core.version import __version__

T = TypeVar("T")
R = TypeVar("R")
_CONNECT_TIMEOUT_S, _WORKER_TIMEOUT_S = 5, 15  # our own choice: a scheduler answers at once; workers may be starting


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
