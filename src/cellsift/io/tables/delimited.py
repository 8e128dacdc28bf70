"""Delimited text as a sheet: decoded in blocks, so that a long file needs little memory, and parsed by polars.

In a CSV file that cellsift writes, a `'` guards any text that a spreadsheet would run as a formula. Text that starts
with such a `'` already gets a second one, so that reading it back gives the original.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import detect_encoding
from cellsift.io.context import ReadContext
from cellsift.io.source import Source
from cellsift.io.tables.sheets import HEAD_ROWS, LINE, TOTALS_LEFT_OUT, Sheet, Wanted, check_width, is_total
from cellsift.io.tables.vocabularies import CELLS, SPECTRUM, TRACE

_BLOCK_BYTES = 8 << 20  # our own choice: polars is at full speed, and memory stays small
_TOP_BYTES = 30_000  # our own choice: the first `HEAD_ROWS` lines of most files
_MAX_LINE_CHARS = 4 << 20  # our own choice: more than the widest table that is accepted needs
_MAX_FIELD_LINES = 40  # our own choice: a quote that stays open for longer is a stray one
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
_WRAPPED_LINE = re.compile(rb'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)
_REPLACEMENT = "\ufffd".encode()  # what Python puts for bytes that do not decode
_SET_ENCODING = "Save the file as UTF-8, or name its encoding with {@read.encoding}"
_DELIMITERS = "\t;|,"  # the comma comes last, since it may be a decimal mark between any of the others
_LETTER, _NUMERIC = re.compile(r"[^\W\d_]"), re.compile(r"[-+]?\d")
_COMMA_PARTS = re.compile(r",\S*,|\D,|,\D|[;|]")  # as no decimal comma stands
_USUAL_ROWS = 20  # our own choice: enough rows to show what is usual in a file
_MAX_LEAP = 2  # our own choice: times the largest recent step; a number further off the trend has lost digits
_MAX_FIELDS = 50_000_000  # in a block; our own choice: empty ones take memory too, and these a gigabyte
_TAIL_BYTES = 200_000  # our own choice: holds `_USUAL_ROWS` rows of a wide table
_FLOAT, _STRING = pl.Float64(), pl.String()
_FORMULA = r"('*[=+\-@\t\r])"


class Text:
    """The text of a file. `encoding` is detected unless it is given."""

    def __init__(self, source: Source, encoding: str | None = None) -> None:
        with source.open() as file:
            self._raw = file.read(_BLOCK_BYTES if source.packed else min(_BLOCK_BYTES, source.size))
        self.source, self.is_long = source, len(self._raw) == _BLOCK_BYTES
        data, is_ascii = self._raw, self._raw.isascii()
        # A logger that loses its power leaves zeros at the end of its file.
        self.encoding = encoding or detect_encoding(data.rstrip(b"\x00") if data.endswith(bytes(4)) else data)
        try:
            if not (is_ascii and self.encoding == "utf-8"):
                data = data.decode(self.encoding, errors="replace").encode(errors="replace") if self.encoding else b""
        except (LookupError, UnicodeError) as error:
            cause, remedy = "the encoding {name:quoted} is not known", "Correct {@read.encoding}"
            raise InputError("unknown-encoding", cause, remedy, name=encoding) from error
        data = data.removeprefix(codecs.BOM_UTF8)
        self.first_block = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
        self.wrapped = b'"' in self.first_block[:_TOP_BYTES] and _is_wrapped(self.first_block[:_TOP_BYTES])
        if self.wrapped:
            self.first_block = _unwrapped(self.first_block)
        self.top = self.first_block[:_TOP_BYTES].decode(errors="ignore")

    def blocks(self, context: ReadContext) -> Iterator[bytes]:
        """The whole text in pieces that end where a row does. Bytes that do not decode are warned of."""
        if self.encoding in ("cp1252", "gb18030"):
            context.note(f"the text was read as {self.encoding}")
        for block in self._read_blocks() if self.is_long else [self.first_block]:
            if _REPLACEMENT[0] in block and _REPLACEMENT in block and _REPLACEMENT not in self._raw:
                cause = "some of its bytes are not {encoding}, and were replaced"
                context.warn("undecodable-bytes", cause, _SET_ENCODING, encoding=self.encoding)
            yield block

    def _read_blocks(self) -> Iterator[bytes]:
        with self.source.open() as file, io.TextIOWrapper(file, self.encoding, errors="replace") as text:
            while block := text.read(_BLOCK_BYTES):
                for _ in range(_MAX_FIELD_LINES):  # a quoted field may hold line ends
                    block += _checked(text.readline(_MAX_LINE_CHARS))
                    if '"' not in block or block.count('"') % 2 == 0:
                        break
                data = block.encode(errors="replace")
                yield _unwrapped(data.removeprefix(codecs.BOM_UTF8)) if self.wrapped else data

    def first_rows(self, skip: int) -> list[str]:
        """The first rows after `skip` lines. A row is several lines if a quoted field holds line ends."""
        if not self.encoding:
            cause = "it is a binary file, of no format that cellsift knows"
            remedy = "Export it as text or CSV from the program that wrote it. If it is text, name its {@read.encoding}"
            raise InputError("binary-file", cause, remedy)
        # As in UTF-16 that was read byte by byte.
        if "\x00" in self.top and 4 * len(re.findall(r"\x00[^\x00]", self.top)) > len(self.top):
            raise InputError("not-text", "it is not text in {encoding}", _SET_ENCODING, encoding=self.encoding)
        start = _offset_of(self.first_block, skip)
        top = self.first_block[start : start + _TOP_BYTES].decode(errors="ignore") if start else self.top
        if len(lines := top.split("\n", HEAD_ROWS)) <= HEAD_ROWS:
            lines = self.first_block[start:].decode().split("\n", HEAD_ROWS)
            _checked(max(lines[:HEAD_ROWS], key=len))
        del lines[HEAD_ROWS:]
        for row, line in enumerate(lines if '"' in top else ()):
            if line.count('"') % 2 and _OPEN_QUOTE.search(line):
                ends = range(row + 2, row + _MAX_FIELD_LINES)
                end = next((end for end in ends if "".join(lines[row:end]).count('"') % 2 == 0), row + 1)
                lines[row:end] = ["\n".join(lines[row:end])]
        return lines


def _is_wrapped(top: bytes) -> bool:
    """Whether each line is a whole row in one pair of quotes, as Excel saves a table that it opened in one column."""
    lines = [line for line in top.split(b"\n")[:-1] if re.search(rb"[,;\t]", line)]
    is_list = all(re.fullmatch(rb'"\d+,\d+ ?[a-zA-Z]*"', line) for line in lines[1:])  # one column, with decimal commas
    return bool(lines) and not is_list and all(map(_WRAPPED_LINE.fullmatch, lines))


def _unwrapped(block: bytes) -> bytes:
    return _WRAPPED_LINE.sub(lambda line: line[1].replace(b'""', b'"'), block)


def _checked(line: str) -> str:
    if len(line) >= _MAX_LINE_CHARS:
        cause = "a line is longer than the limit of {limit_mb} MB"
        raise InputError("line-too-long", cause, "Export it as a table", limit_mb=_MAX_LINE_CHARS >> 20)
    return line


@dataclass(frozen=True, eq=False)
class TextSheet(Sheet):
    """The text cut at one delimiter. `rows` are its first rows, after `skip` lines. A space means any white space."""

    text: Text
    rows: Sequence[str]
    skip: int = 0
    _split: dict[str, list[str]] = field(
        default_factory=dict, init=False
    )  # each column's sample asks for the same rows

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        return (self._split.get(row) or self._split.setdefault(row, self.split(row)) for row in self.rows[start:stop])

    def split(self, row: str) -> list[str]:
        fields = row.split(self.delimiter)
        if self.delimiter == " ":
            fields = re.findall(r"\S+(?: [(\[]\S*[)\]])?", row)  # a unit in brackets stays with its name
        elif '"' in row:
            with suppress(csv.Error):
                fields = next(csv.reader([row], delimiter=self.delimiter, skipinitialspace=True))
        check_width(len(fields))
        return fields

    def blocks(self, wanted: Wanted, context: ReadContext) -> Iterator[pl.DataFrame]:
        line = self.skip + wanted.first_row + sum(row.count("\n") for row in self.rows[: wanted.first_row])
        for number, block in enumerate(self.text.blocks(context)):
            if number == 0:
                block = block[_offset_of(block, line) :]
            if wanted.log and not block.endswith(b"\n"):
                block = self._without_cut_line(block, max(wanted.columns), context)
            last = block[-_TAIL_BYTES // _USUAL_ROWS :].rstrip().rpartition(b"\n")[2]
            if wanted.log and is_total(last.decode(errors="ignore").split(self.delimiter, 1)):
                context.warn(*TOTALS_LEFT_OUT)
                block = block[: block.rfind(last)]
            if block and not block.isspace():
                yield self._parse(block, line + 1, wanted)
            line += block.count(b"\n") if self.text.is_long else 0

    def _without_cut_line(self, block: bytes, last_used: int, context: ReadContext) -> bytes:
        """The block without its last line, if that has fewer fields than the lines before it, or half a number."""
        block = block.rstrip(b"\x00\x1a")
        *before, last = map(self.split, block[-_TAIL_BYTES:].decode(errors="ignore").split("\n")[-_USUAL_ROWS - 1 :])
        before = [row for row in before[1:] if len(row) > 1]
        if not before or not "".join(last).strip():
            return block
        cut = len(last) < min(map(len, before))
        if not cut and len(last) - 1 == last_used and before[-1][-1].strip()[-1:].isdigit():
            cut = _is_cut_number(last[-1].strip(), [row[-1].strip() for row in before])
        if cut:
            context.warn("last-line-cut", "the last line is cut off, and was left out")
        return block[: block.rfind(b"\n") + 1] if cut else block

    def _parse(self, block: bytes, line: int, wanted: Wanted) -> pl.DataFrame:
        """The rows of a block that starts at that line. A line's fields are counted only if some may be missed."""
        separator, quote = self.delimiter, '"' if b'"' in block and self._quotes_fields(block) else None
        if separator == " ":
            block, separator = re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+", b"", block)), "\t"
        elif quote:
            block = block.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
        parsed = partial(_rows_of, block, separator, quote, wanted)
        if len(wanted.columns) == wanted.width:  # only then does polars object to a longer line
            with suppress(pl.exceptions.PolarsError):
                return parsed(wanted.width).with_row_index(LINE, line)
        try:
            return parsed(_width_of(block, separator, wanted.width + 1)).with_row_index(LINE, line)
        except pl.exceptions.PolarsError as error:
            cause = "the lines from {line:,} on are not a table"
            raise InputError("not-a-table", cause, "Export it again", line=line) from error

    def _quotes_fields(self, block: bytes) -> bool:
        """Whether all quotes enclose fields. One that stands for inches, or was never closed, is then only text."""
        mark = re.escape(self.delimiter.encode()) + b"\\t" * (self.delimiter == " ")
        return b'"' not in re.sub(rb'(?<![^%b\n]) ?"(?:[^"]++|"")*+"(?![^%b\n])' % (mark, mark), b"", block)


def _rows_of(block: bytes, separator: str, quote: str | None, wanted: Wanted, width: int) -> pl.DataFrame:
    """The wanted columns and those beyond them, up to this width. One with a field that is no number comes as text."""
    scan = pl.scan_csv(
        block,
        has_header=False,
        separator=separator,
        quote_char=quote,
        schema={str(i): _FLOAT if i in wanted.numeric else _STRING for i in range(width)},
        ignore_errors=True,
        truncate_ragged_lines=width > wanted.width,
        missing_columns="insert",
        extra_columns="ignore" if width > wanted.width else "raise",
    )
    columns = sorted({*wanted.columns, *range(wanted.width, width)})
    frame = (scan.select(map(str, columns)) if len(columns) < width else scan).collect(engine="in-memory")
    if len(plain := [i for i in wanted.numeric if not frame.get_column(str(i)).null_count()]) < len(wanted.numeric):
        return _rows_of(block, separator, quote, wanted._replace(numeric=plain), width)
    return frame


def _width_of(block: bytes, separator: str, least: int) -> int:
    """The most fields that a line may have. Where there are no words, those beyond the `least` say nothing."""
    text = np.frombuffer(block, np.uint8)
    if text.max() < ord("A"):
        return least
    ends = np.append(np.flatnonzero(text == ord("\n")), len(text))
    width = 1 + int(np.diff(np.flatnonzero(text == ord(separator)).searchsorted(ends), prepend=0).max())
    if width * len(ends) > _MAX_FIELDS:
        cause, remedy = "a line has {width:,} fields, far more than the others", "Delete those beyond the table"
        raise InputError("too-many-columns", cause, remedy, width=width)
    check_width(width)
    return max(width, least)


def _is_cut_number(last: str, before: Sequence[str]) -> bool:
    """Whether a column's last number has lost digits. Few decimals alone are no proof: Excel writes 3.60 as 3.6."""
    if not last[-1:].isdigit():
        return True
    decimals = [len(re.split(r"[.,]", text + ".")[1]) for text in (*before, last)]
    if decimals[-1] >= min(decimals[:-1]):
        return False
    if any(text.endswith("0") for text in before):  # so the writer keeps its zeros
        return True
    try:
        steps = np.diff([float(text.replace(",", ".")) for text in (before[0], *before, last)])
    except ValueError:
        return True
    return bool(before[-1].startswith(last) and abs(steps[-1] - steps[-2]) > _MAX_LEAP * np.abs(steps[:-1]).max())


def text_sheet(text: Text, skip: int = 0) -> TextSheet:
    """The text at the delimiter that parts a header's known names, or else at the one that parts most rows alike."""
    rows = text.first_rows(skip)
    last = [row.strip() for row in rows[-_USUAL_ROWS:] if row.strip()]
    marks = [mark for mark in _DELIMITERS if mark in "".join(last)]
    if 2 * sum(map(_is_spaced, last)) > len(last):
        marks.insert(len(marks) - ("," in marks), " ")
    sheets = [TextSheet("", text, rows, skip, delimiter=mark) for mark in marks or ","]
    if len(sheets) == 1:
        return sheets[0]
    for row, sheet in product(filter(_LETTER.search, rows), (sheet for sheet in sheets if sheet.delimiter != " ")):
        fields = sheet.split(row) if sheet.delimiter in row.strip() else ()
        if sum(any(known.match(name) for known in (TRACE, CELLS, SPECTRUM)) for name in fields) > 1:
            return sheet
    return max(sheets, key=_rows_alike)


def _is_spaced(row: str) -> bool:
    """Whether it is mostly numbers between spaces. In `cell 1,2450` the comma is the likelier delimiter."""
    words = row.split() if not _COMMA_PARTS.search(row) else []
    return len(words) > 1 and 2 * sum(bool(_NUMERIC.match(word)) for word in words) >= len(words) + ("," in row)


def _rows_alike(sheet: TextSheet) -> int:
    """How many rows have the most usual number of several fields."""
    widths = Counter(len(sheet.split(row.strip())) for row in sheet.rows)
    return max((rows for width, rows in widths.items() if width > 1), default=0)


def _offset_of(text: bytes, line: int) -> int:
    """Where that line starts, counting lines from 0; the end of the text if it has fewer."""
    position = 0
    for _ in range(line):
        position = text.find(b"\n", position) + 1 or len(text)
    return position


def with_formula_guard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^{_FORMULA}", "'$1")


def without_formula_guard(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'{_FORMULA}", "$1")


def header_without_guard(header: str) -> str:
    return re.sub(f"^'{_FORMULA}", r"\1", header)
