"""Whatever goes wrong with one file is that file's problem, and not the run's."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from cellsift.core.errors import CellsiftError, InputError


@contextmanager
def as_input_error() -> Iterator[None]:
    """Turn any failure, even a panic in a library written in Rust, into an `InputError`."""
    try:
        yield
    except CellsiftError:
        raise
    except OSError as error:
        remedy, reason = "Check the path, and close other programs", error.strerror or str(error)
        raise InputError("cannot-open", "it cannot be opened ({reason})", remedy, reason=reason) from error
    except MemoryError as error:
        cause, remedy = "there is not enough memory to read it", "Export it as plain CSV, in parts if need be"
        raise InputError("out-of-memory", cause, remedy) from error
    except BaseException as error:
        # Each Rust library has a PanicException of its own, and none of them is an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != pl.exceptions.PanicException.__name__:
            raise
        cause = "reading it failed ({kind}: {detail:quoted})"
        remedy = "Export it again. If the file is sound, report this as a fault of cellsift"
        raise InputError("reading-failed", cause, remedy, kind=type(error).__name__, detail=str(error)) from error
