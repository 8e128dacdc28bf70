"""Make a workbook safe to load: one stray cell at XFD1048576 makes a sheet of 17 thousand million fields.

An .xlsx whose cells all lie in a rectangle of a fitting size is loaded as it is. Any other loses its stray cells, and
is tried in another process first. So are the other kinds of workbook, whose cells cannot be found so cheaply.
"""

import io
import re
import struct
import zipfile
from functools import reduce

import numpy as np

from cellsift.core.arrays import Indices
from cellsift.core.errors import InputError
from cellsift.io.trial import survives

try:
    from isal import isal_zlib as zlib  # three times as fast, but not built for every processor
except ImportError:
    import zlib  # type: ignore[no-redef]

_HARMLESS_FIELDS = 1_000_000  # our own choice: a sheet of so many loads in a fraction of a second, however empty
_MAX_FIELDS_PER_CELL = 20  # our own choice: no table is emptier
_GAP_ROWS, _GAP_COLUMNS = 1000, 100  # our own choice: no table has so many empty ones inside it
_MAX_STRAYS = 100  # our own choice: Excel's Solver leaves a few; more may be a table, which must not be lost
_USUAL_CORNER = b"CZ", b"9999"  # tried for a sheet that declares no believable size: about `_HARMLESS_FIELDS`
_TOP_BYTES = 4096  # holds a part's root element and its dimension
_SLICE_BYTES = 256 << 10  # our own choice: stays in the processor's cache
_ENTRY = struct.Struct("<26xHH")  # a zip entry's header ends in the lengths of the two texts before its data
_CORNER = re.compile(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"')
_MANY_STRINGS = re.compile(rb"uniqueCount=.\d{7}")  # room for them is allocated before any is read
_CELL = re.compile(rb"""<((?:\w+:)?c)\s(?:[^<>]*?\s)?r=["']([A-Z]{1,3})(\d{1,9})["'][^<>]*+(?<!/)>(?!</)""")


def safe_to_load(content: bytes) -> tuple[bytes, list[str]]:
    """The workbook without its stray cells, and their places. Raises an `InputError` if it is still too large."""
    strays: list[str] = []
    unpacked_bytes = len(content)
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = {entry.filename: _unpacked(content, entry) for entry in archive.infolist()}
        sheets = [name for name, part in parts.items() if b"worksheet" in part[:_TOP_BYTES] and b"sheetData" in part]
        doubtful = [name for name in sheets if not _is_compact(parts[name])]
        if sheets and not doubtful and not any(_MANY_STRINGS.search(part, 0, _TOP_BYTES) for part in parts.values()):
            return content, []
        for name in doubtful:
            parts[name], places = _without_strays(parts[name])
            strays += places
        content, unpacked_bytes = _archive_of(parts) if strays else content, sum(map(len, parts.values()))
    if not survives("workbook", content, unpacked_bytes):
        cause = "a sheet is too large to load: it has cells far outside its table, or the workbook is damaged"
        remedy = "Copy the table into a new workbook, or save it as CSV. In the sheet, Ctrl+End shows the last cell"
        raise InputError("sheet-too-large", cause, remedy)
    return content, strays


def _unpacked(content: bytes, entry: zipfile.ZipInfo) -> bytes:
    """One part of an archive. Why not by zipfile: with it, reading a Nebula step table takes a tenth longer."""
    start = entry.header_offset + _ENTRY.size + sum(_ENTRY.unpack_from(content, entry.header_offset))
    part = content[start : start + entry.compress_size]
    if entry.compress_type != zipfile.ZIP_STORED:
        part = zlib.decompressobj(-zlib.MAX_WBITS).decompress(part, entry.file_size + 1)
    if len(part) != entry.file_size or zlib.crc32(part) != entry.CRC:
        raise zipfile.BadZipFile(entry.filename)
    return part


def _archive_of(parts: dict[str, bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return buffer.getvalue()


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _is_compact(sheet: bytes) -> bool:
    """Whether the sheet declares a size that fits its length, and no row or cell lies far beyond that."""
    declared = _CORNER.search(sheet, 0, _TOP_BYTES)
    column, row = declared.groups() if declared else _USUAL_CORNER
    if _column_number(column) * int(row) > max(_HARMLESS_FIELDS, len(sheet) // _MAX_FIELDS_PER_CELL):
        column, row = _USUAL_CORNER
    # With NumPy, since a regular expression takes three times as long.
    text = np.frombuffer(sheet, np.uint8)
    for start in range(0, len(text), _SLICE_BYTES):
        piece = text[start : start + _SLICE_BYTES + 2]
        at = start + np.flatnonzero((piece[:-2] <= ord(" ")) & (piece[1:-1] == ord("r")) & (piece[2:] == ord("=")))
        at += len(' r="')  # where a place such as AB12 begins, or a row's number
        first = text.take(at, mode="clip")
        for _ in column:
            at += (is_letter := text.take(at, mode="clip") >= ord("A"))
        too_wide = (text.take(at, mode="clip") >= ord("A")) | (is_letter & (first > column[0]) & (len(column) > 1))
        too_long = np.all([text.take(at + i, mode="clip") >= ord("0") for i in range(len(row) + 1)], axis=0)
        if too_wide.any() or too_long.any():
            return False
    return True


def _without_strays(sheet: bytes) -> tuple[bytes, list[str]]:
    """The sheet without the few cells beyond a wide gap, if they make it huge, and their places."""
    places = [(_column_number(cell[2]), int(cell[3]), cell.start()) for cell in _CELL.finditer(sheet)]
    columns, rows, starts = np.array(places, np.intp).reshape(-1, 3).T
    if columns.max(initial=0) * rows.max(initial=0) <= max(_HARMLESS_FIELDS, _MAX_FIELDS_PER_CELL * len(rows)):
        return sheet, []
    far = starts[(rows > _before_gap(rows, _GAP_ROWS)) | (columns > _before_gap(columns, _GAP_COLUMNS))]
    if len(far) > _MAX_STRAYS:
        return sheet, []
    kept, strays, position = [], [], 0
    for cell in filter(None, (_CELL.match(sheet, start) for start in far.tolist())):
        kept.append(sheet[position : cell.start()])
        position = sheet.index(end := b"</%b>" % cell[1], cell.end()) + len(end)
        strays.append((cell[2] + cell[3]).decode())
    return b"".join([*kept, sheet[position:]]), strays


def _before_gap(numbers: Indices, gap: int) -> int:
    """The last of the rows or columns in use before the first wide gap, counted from the sheet's edge."""
    used = np.unique(np.append(numbers, 0))
    return int(used[np.argmax(np.diff(used, append=used[-1] + gap + 1) > gap)])
