"""Try a file in another process before it is loaded in this one, since nothing can catch a crash in a library.

fastexcel allocates the whole rectangle around a sheet's cells, and aborts if it cannot. polars aborts on some damaged
Parquet files, and SciPy crashes on some damaged MATLAB files. This module is also the other process's script, so it
imports nothing from cellsift. That process stays for the next file, since its start takes longer than a small file.
"""

import atexit
import io
import struct
import sys
import threading
from contextlib import suppress
from subprocess import DEVNULL, PIPE, Popen
from typing import Literal

_BASE_BYTES = 180 << 20  # our own choice: the interpreter, and a sheet of some four million fields
_BYTES_PER_BYTE = 100  # our own choice: a field takes at least 4 bytes in a file, and about 80 while it is loaded
_FIELD_BYTES = 32  # what fastexcel allocates for a field, empty or not
_REQUEST = struct.Struct("<QQ")  # the bytes that follow, and the bytes of memory that loading them may take
_FITS, _TOO_LARGE = b"y", b"n"
_ONE_AT_A_TIME = threading.Lock()
_processes: dict[str, Popen[bytes]] = {}


def survives(kind: Literal["workbook", "parquet", "matlab"], content: bytes, unpacked_bytes: int = 0) -> bool:
    """Whether loading the file ends without a crash, be it sound or not. A workbook gets memory by its size."""
    with _ONE_AT_A_TIME:
        if kind in _processes and _processes[kind].poll() is not None:
            _stop(kind)
        if kind not in _processes:
            command = [sys.executable, "-P", __file__, kind]  # -P: the modules beside this one must not hide others
            _processes[kind] = Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
        process, answer = _processes[kind], b""
        assert process.stdin and process.stdout
        try:
            with suppress(OSError):  # it has crashed already
                process.stdin.write(_REQUEST.pack(len(content), _BASE_BYTES + _BYTES_PER_BYTE * unpacked_bytes))
                process.stdin.write(content)
                process.stdin.flush()
                answer = process.stdout.read(1)
        finally:
            if answer != _FITS:
                _stop(kind)
        return answer == _FITS


@atexit.register
def _stop(*kinds: str) -> None:
    for kind in kinds or list(_processes):
        with suppress(OSError), _processes.pop(kind) as process:
            process.kill()


def _limit_memory(most_bytes: int) -> None:
    """Windows has no such limit. There the allocation fails of itself, or the count of the fields shows it."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _workbook_bytes(content: bytes) -> int:
    import fastexcel

    book = fastexcel.read_excel(content)
    sheets = [book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names]
    return _FIELD_BYTES * sum(sheet.width * sheet.total_height for sheet in sheets)


def _parquet(content: bytes) -> None:
    import polars as pl

    table = pl.scan_parquet(content)
    most_rows = _BASE_BYTES // _FIELD_BYTES // len(table.collect_schema())
    (table if table.select(pl.len()).collect().item() <= most_rows else table.head(most_rows)).collect()


def _matlab(content: bytes) -> None:
    from scipy.io import loadmat, whosmat

    for name, *_ in whosmat(io.BytesIO(content)):
        with suppress(Exception):  # the next variable may be the one that is wanted
            loadmat(io.BytesIO(content), variable_names=[name])


def _answer_requests(kind: str) -> None:
    while request := sys.stdin.buffer.read(_REQUEST.size):
        size, most_bytes = _REQUEST.unpack(request)
        content, fits = sys.stdin.buffer.read(size), True
        with suppress(BaseException):  # an error that can be caught is for the caller to meet, and to report
            if kind == "workbook":
                _limit_memory(most_bytes)
                fits = _workbook_bytes(content) <= most_bytes
            else:
                {"parquet": _parquet, "matlab": _matlab}[kind](content)
        sys.stdout.buffer.write(_FITS if fits else _TOO_LARGE)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _answer_requests(sys.argv[1])
