"""A runner that hands the work to a Dask scheduler."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from cellsift.core.errors import InputError, UsageError
from cellsift.core.version import __version__

T = TypeVar("T")
R = TypeVar("R")
_PATIENCE_S = 5


def _same_version(version: str, work: Callable[[T], R], item: T) -> R:
    if version != __version__:
        raise InputError(
            f"a worker has cellsift {__version__}, and this machine has {version}. Install the same on all."
        )
    return work(item)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise UsageError(
            '--scheduler needs the cluster extra. In the checkout, run: pip install ".[cluster]"'
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its own account of a failure is a traceback
    try:
        client = Client(address, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}. Start one, or check --scheduler, as in tcp://127.0.0.1:8786."
        ) from error
    try:
        client.wait_for_workers(1, timeout=3 * _PATIENCE_S)
    except TimeoutError as error:
        client.close()
        raise InputError(
            f"the scheduler at {address} has no workers. Start some with `dask worker {address}`."
        ) from error
    return client


@dataclass(frozen=True)
class DaskRunner:
    """The scheduler repeats the work of a worker that dies."""

    address: str
    progress: Callable[[str, int, int], None]

    def map(self, work: Callable[[T], R], items: Iterable[T], *, stage: str) -> Iterator[R]:
        if not (todo := list(items)):
            return
        with _client(self.address) as client:
            from distributed import CancelledError, KilledWorker

            # Each task is one opaque call, since Dask would otherwise look into the items for keys of its own.
            futures = client.map(
                _called, [_Call(partial(_same_version, __version__, work, item)) for item in todo], pure=False
            )
            self.progress(stage, 0, len(todo))
            for done, future in enumerate(futures, 1):
                try:
                    result = future.result()
                except (KilledWorker, CancelledError, ConnectionError, ImportError) as error:
                    raise InputError(
                        f"the cluster at {self.address} could not do the work ({type(error).__name__}). "
                        "See its workers' logs."
                    ) from error
                future.release()
                self.progress(stage, done, len(todo))
                yield result


class _Call:
    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function


def _called(call: _Call) -> Any:
    return call.function()
