"""A file to be read: its bytes, their kind of container, the limits on their size, and its failures as our errors."""

import gzip
import hashlib
import io
import traceback
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from cellsift.core.errors import CellsiftError, InputError
from cellsift.io.provenance import sha256_of

MAX_FILE_BYTES = 16 << 30  # our own choice: several times the longest real log
MAX_WORKBOOK_BYTES = 4 << 30  # our own choice, once unpacked: a workbook is held in memory whole
_MAX_PACKING_RATIO = 300  # our own choice: real logs pack 5 to 50 times, and a zip bomb far more
_HARMLESS_BYTES = 16 << 20  # our own choice: what unpacks to less is accepted at any ratio
_SMALL_BYTES = 8 << 20  # our own choice: such a file is read from the disk only once
START_BYTES = 4096  # our own choice: enough to tell the kinds of container apart
_IN_PARTS = "Export it as plain CSV, in parts if need be"
_ZIP = b"PK\x03\x04"
_MAGIC = {
    _ZIP: "zip",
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

    @cached_property
    def size(self) -> int:
        size = self.path.stat().st_size
        if size > MAX_FILE_BYTES:
            cause = "it holds {size_gb} GB, and the limit is {limit_gb} GB"
            raise InputError("too-large", cause, "Split the file", size_gb=size >> 30, limit_gb=MAX_FILE_BYTES >> 30)
        return size

    @cached_property
    def _content(self) -> bytes | None:
        return self.path.read_bytes() if self.size < _SMALL_BYTES else None

    def _stored(self) -> IO[bytes]:
        return self.path.open("rb") if self._content is None else io.BytesIO(self._content)

    def sha256(self) -> str:
        """Of the file as it is stored."""
        return sha256_of(self.path) if self._content is None else hashlib.sha256(self._content).hexdigest()

    @cached_property
    def packed(self) -> bool:
        """Whether the file is gzipped. One that is damaged or unpacks too large is refused before it is parsed."""
        with self._stored() as file:
            if file.read(2) != b"\x1f\x8b":
                return False
            file.seek(0)
            with damage_as("the gzip archive is cut off or damaged", "Copy or pack it again"), gzip.open(file) as text:
                while text.read(1 << 20):
                    check_unpacked(text.tell(), file.tell(), MAX_FILE_BYTES)
        return True

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked if the file is gzipped."""
        with self._stored() as file:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if self.packed else file

    @cached_property
    def start(self) -> bytes:
        """The first few kilobytes, unpacked."""
        with self.open() as file:
            return file.read(START_BYTES)

    def whole(self) -> bytes:
        with self.open() as file:
            return file.read()

    @cached_property
    def parts(self) -> dict[str, int]:
        """The unpacked size of each part of a ZIP archive, by name. Any other file has none."""
        if not self.start.startswith(_ZIP):
            return {}
        with (
            damage_as("the workbook or archive is cut off or damaged", "Export or copy it again"),
            zipfile.ZipFile(io.BytesIO(self.whole()) if self.packed else self.path) as archive,
        ):
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        check_unpacked(sum(sizes.values()), self.size)
        return sizes

    @cached_property
    def container(self) -> str:
        """`text`, or the binary kind that the first bytes show."""
        if any(name.startswith("xl/") or name == "content.xml" for name in self.parts):
            return "xlsx"
        if any(name.endswith(".ndc") for name in self.parts):
            return "ndax"
        return next((kind for magic, kind in _MAGIC.items() if self.start.startswith(magic)), "text")


def check_unpacked(size_bytes: int, packed_bytes: int, most_bytes: int = MAX_WORKBOOK_BYTES) -> None:
    """Refuse content that is too large, or out of proportion to its file."""
    if size_bytes > min(most_bytes, max(_HARMLESS_BYTES, _MAX_PACKING_RATIO * packed_bytes)):
        cause = "its unpacked size is beyond the limit ({ratio} times its own size, and {limit_gb} GB)"
        raise InputError("unpacks-too-large", cause, _IN_PARTS, ratio=_MAX_PACKING_RATIO, limit_gb=most_bytes >> 30)


def _is_failure(error: BaseException) -> bool:
    """Each library that is written in Rust has a PanicException of its own, and none of them is an Exception."""
    return isinstance(error, Exception) or type(error).__name__ == "PanicException"


@contextmanager
def damage_as(cause: str, remedy: str, code: str = "damaged-file") -> Iterator[None]:
    """A damaged file may make a library fail in any way. This names the cause, unless that is the system's."""
    try:
        yield
    except BaseException as error:
        if not _is_failure(error) or isinstance(error, InputError | MemoryError | PermissionError):
            raise
        # The frames may hold a map of the file, and Windows neither moves nor deletes a mapped file.
        traceback.clear_frames(error.__traceback__)
        raise InputError(code, cause, remedy) from error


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
        raise InputError("out-of-memory", "there is not enough memory to read it", _IN_PARTS) from error
    except BaseException as error:
        if not _is_failure(error):
            raise
        cause = "reading it failed ({kind}: {detail:quoted})"
        remedy = "Export it again. If the file is sound, report this as a fault of cellsift"
        raise InputError("reading-failed", cause, remedy, kind=type(error).__name__, detail=str(error)) from error
