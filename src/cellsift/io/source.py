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
from typing import IO, Any

from cellsift.core.errors import InputError
from cellsift.io.tables.read_ahead import ReadAhead

MAX_FILE_BYTES = 16 << 30  # our own choice: several times the longest real log
MAX_WORKBOOK_BYTES = 4 << 30  # our own choice, once unpacked: a workbook is held in memory whole
_MAX_PACKING_RATIO = 300  # our own choice: real logs pack 5 to 50 times, and a zip bomb far more
_HARMLESS_BYTES = 64 << 20  # our own choice: what unpacks to less is accepted at any ratio
_START_BYTES = 4096

_MAGIC = {
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"MATLAB ": "mat",
    b"NEWARE": "nda",
    b"BIO-LOGIC MODULAR FILE": "mpr",
}


@dataclass(frozen=True, eq=False)
class Source:
    """A file that is to be read."""

    path: Path
    content: bytes | None = None  # as stored, if the caller has read it already
    read_ahead: ReadAhead | None = None  # if it is one of several small files

    @cached_property
    def size(self) -> int:
        size = self.path.stat().st_size if self.content is None else len(self.content)
        if size > MAX_FILE_BYTES:
            cause = "it holds {size_gb} GB, and the limit is {limit_gb} GB"
            raise InputError("too-large", cause, "Split the file", size_gb=size >> 30, limit_gb=MAX_FILE_BYTES >> 30)
        return size

    def _stored(self) -> IO[bytes]:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    @cached_property
    def packed(self) -> bool:
        """Whether the file is gzipped."""
        with self._stored() as file:
            return file.read(2) == b"\x1f\x8b"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked if the file is gzipped."""
        limit = self._unpacked_limit(MAX_FILE_BYTES)
        try:
            with self._stored() as file:
                yield io.BufferedReader(_LimitedGzip(file, limit)) if self.packed else file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            cause = "the gzip archive is cut off or damaged"
            raise InputError("damaged-file", cause, "Copy or pack it again") from error

    def _unpacked_limit(self, most_bytes: int) -> int:
        return min(most_bytes, max(_HARMLESS_BYTES, _MAX_PACKING_RATIO * self.size))

    @cached_property
    def start(self) -> bytes:
        """The first few kilobytes, unpacked."""
        with self.open() as file:
            return file.read(_START_BYTES)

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
            cause = "the workbook or archive is cut off or damaged"
            raise InputError("damaged-file", cause, "Export or copy it again") from error
        if sum(entry.file_size for entry in entries) > self._unpacked_limit(MAX_WORKBOOK_BYTES):
            raise _too_large()
        names = {entry.filename for entry in entries}
        if any(name.startswith("xl/") for name in names) or "content.xml" in names:
            return "xlsx"
        return "ndax" if any(name.endswith(".ndc") for name in names) else "zip"


def _too_large() -> InputError:
    cause = "its unpacked size is beyond the limit ({ratio} times its own size, {workbook_gb} GB for a workbook, "
    facts = {"ratio": _MAX_PACKING_RATIO, "workbook_gb": MAX_WORKBOOK_BYTES >> 30, "text_gb": MAX_FILE_BYTES >> 30}
    remedy = "Export it as plain CSV, in parts if need be"
    return InputError("unpacks-too-large", cause + "{text_gb} GB for text)", remedy, **facts)


class _LimitedGzip(io.RawIOBase):
    """Unpacks a file, and raises an error once that has given more than `limit` bytes."""

    def __init__(self, file: IO[bytes], limit: int) -> None:
        self._file, self._limit = gzip.GzipFile(fileobj=file, mode="rb"), limit

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = self._file.readinto(buffer)
        if self._file.tell() > self._limit:
            raise _too_large()
        return size
