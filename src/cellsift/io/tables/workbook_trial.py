"""Try a workbook in another process, with little memory, before it is loaded in this one.

fastexcel allocates the whole rectangle around a sheet's cells, and any size that a damaged file claims. If it cannot,
it aborts the process, which nothing can catch. This file is also that other process's script, so it imports nothing
from cellsift. The process stays for the next workbook, since starting it takes far longer than a small file does.
"""

import atexit
import struct
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

_BASE_BYTES = 180 << 20  # our own choice: the interpreter, and a sheet of some four million fields
_BYTES_PER_BYTE = 100  # our own choice: a field takes at least 4 bytes in a file, and about 80 while it is loaded
_FIELD_BYTES = 32  # what fastexcel allocates for a field, empty or not
_REQUEST = struct.Struct("<QQ")  # the bytes that follow, and the bytes of memory that loading them may take
_FITS, _TOO_LARGE = b"y", b"n"
_ONE_AT_A_TIME = threading.Lock()


def fits_in_memory(content: bytes, unpacked_bytes: int) -> bool:
    """Whether loading the workbook takes memory in proportion to its size, be it sound or not."""
    with _ONE_AT_A_TIME:
        if _process().poll() is not None:
            _stop()
        process, answer = _process(), b""
        assert process.stdin and process.stdout
        try:
            with suppress(OSError):  # it has aborted already
                process.stdin.write(_REQUEST.pack(len(content), _BASE_BYTES + _BYTES_PER_BYTE * unpacked_bytes))
                process.stdin.write(content)
                process.stdin.flush()
                answer = process.stdout.read(1)
        finally:
            if answer != _FITS:
                _stop()
        return answer == _FITS


@cache
def _process() -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", __file__]  # -P: the modules beside this one must not hide any others
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


@atexit.register
def _stop() -> None:
    if _process.cache_info().currsize:
        with suppress(OSError), _process() as process:
            process.kill()
        _process.cache_clear()


def _limit_memory(most_bytes: int) -> None:
    """Windows has no such limit. There the allocation fails of itself, or the count of the fields shows it."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # a lower limit is in force
            resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _answer_requests() -> None:
    import fastexcel

    while request := sys.stdin.buffer.read(_REQUEST.size):
        size, most_bytes = _REQUEST.unpack(request)
        _limit_memory(most_bytes)
        content, fields = sys.stdin.buffer.read(size), 0
        with suppress(BaseException):  # an error that can be caught is for the caller to meet, and to report
            book = fastexcel.read_excel(content)
            for name in book.sheet_names:
                sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
                fields += sheet.width * sheet.total_height
        book = sheet = None  # type: ignore[assignment]
        sys.stdout.buffer.write(_FITS if fields * _FIELD_BYTES <= most_bytes else _TOO_LARGE)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _answer_requests()
