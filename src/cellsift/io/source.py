"""A file to be read: its bytes, what kind of container they are, and the limits on their size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from cellsift.core.errors import InputError
from cellsift.io.tables.company import Company

MAX_FILE_BYTES = 16 << 30
MAX_WORKBOOK_BYTES = 4 << 30  # unpacked; a workbook is held in memory whole
MAX_PACKING_RATIO = 300  # real logs pack 5 to 50 times
MAX_COLUMNS = 20_000
MAX_LINE_CHARS = 4 << 20

_MAGIC = {
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"MATLAB ": "mat",
    b"NEWARE": "nda",
    b"BIO-LOGIC MODULAR FILE": "mpr",
}
_START = 4096
_SMALL = 64 << 20  # below this, no packing ratio is suspect


@dataclass(frozen=True, eq=False)
class Source:
    path: Path
    content: bytes | None = None  # as stored, if the caller has read it already
    company: Company | None = None

    @cached_property
    def size(self) -> int:
        size = self.path.stat().st_size if self.content is None else len(self.content)
        if size > MAX_FILE_BYTES:
            raise InputError(f"it holds {size >> 30} GB, and the limit is {MAX_FILE_BYTES >> 30} GB. Split the file.")
        return size

    @cached_property
    def _stored_start(self) -> bytes:
        with self._stored() as file:
            return file.read(_START)

    def _stored(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    @property
    def packed(self) -> bool:
        return self._stored_start.startswith(b"\x1f\x8b")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked if the file is gzipped."""
        limit = min(MAX_FILE_BYTES, max(_SMALL, MAX_PACKING_RATIO * self.size))
        if not self.packed:
            with self._stored() as file:
                yield file
            return
        try:
            with self._stored() as file, gzip.open(file) as packed:
                yield io.BufferedReader(_Limited(cast(IO[bytes], packed), limit))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError("the gzip archive is cut off or damaged. Copy or pack it again.") from error

    @cached_property
    def start(self) -> bytes:
        if not self.packed:
            return self._stored_start
        with self.open() as file:
            return file.read(_START)

    def whole(self) -> bytes:
        with self.open() as file:
            return file.read()

    @cached_property
    def container(self) -> str:
        """`text`, or the binary kind that the first bytes show."""
        kind = next((kind for magic, kind in _MAGIC.items() if self.start.startswith(magic)), "text")
        return self._zip_kind() if kind == "zip" else kind

    def _zip_kind(self) -> str:
        try:
            with zipfile.ZipFile(io.BytesIO(self.whole()) if self.packed else self.path) as archive:
                entries = archive.infolist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise InputError("the workbook or archive is cut off or damaged. Export or copy it again.") from error
        unpacked = sum(entry.file_size for entry in entries)
        if unpacked > min(MAX_WORKBOOK_BYTES, max(_SMALL, MAX_PACKING_RATIO * self.size)):
            raise _too_large()
        names = {entry.filename for entry in entries}
        if any(name.startswith("xl/") for name in names) or "content.xml" in names:
            return "xlsx"
        return "ndax" if any(name.endswith(".ndc") for name in names) else "zip"


def _too_large() -> InputError:
    return InputError(
        f"its unpacked size is beyond the limit ({MAX_PACKING_RATIO} times its own size, {MAX_WORKBOOK_BYTES >> 30} GB "
        f"for a workbook, {MAX_FILE_BYTES >> 30} GB for text). Export it as plain CSV, in parts if need be."
    )


class _Limited(io.RawIOBase):
    def __init__(self, file: IO[bytes], limit: int) -> None:
        self._file, self._left = file, limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: object) -> int:
        view = cast(memoryview, buffer)
        data = self._file.read(len(view))
        self._left -= len(data)
        if self._left < 0:
            raise _too_large()
        view[: len(data)] = data
        return len(data)
