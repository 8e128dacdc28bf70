"""Delimited text in any encoding and with any line end, read in blocks so that memory stays flat."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from cellsift.errors import InputError
from cellsift.readers.remarks import Remarks
from cellsift.readers.sheets import HEAD_ROWS, LINE, TOTALS_LEFT_OUT, check_width, is_total
from cellsift.readers.source import MAX_LINE_CHARS, Source

_BLOCK = 8 << 20
_BOMS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_FLOAT, _TEXT = pl.Float64(), pl.String()
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')


def detect_encoding(data: bytes) -> str:
    for bom, name in _BOMS:
        if data.startswith(bom):
            return name
    start = data[:400]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.3 * len(start) and start[1 - offset :: 2].count(0) < 0.05 * len(start):
            return name
    if data.isascii() or _decodes(data, "utf-8") or data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    # Chinese comes as pairs of high bytes; in Western text a high byte mostly stands alone.
    runs = re.findall(rb"[\x80-\xff]+", data)[:2000]
    paired = sum(len(run) for run in runs if len(run) > 1)
    return "gb18030" if paired > 0.6 * sum(map(len, runs)) and _decodes(data, "gb18030") else "cp1252"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(data, final=len(data) < _BLOCK)
    except UnicodeError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Text:
    source: Source
    named_encoding: str | None = None

    @cached_property
    def _raw(self) -> bytes:
        with self.source.open() as file:
            return file.read(_BLOCK if self.source.packed else min(_BLOCK, self.source.size))

    @cached_property
    def encoding(self) -> str:
        try:
            "".encode(self.named_encoding or "ascii")
        except LookupError as error:
            raise InputError(f"the encoding '{self.named_encoding}' is not known. Mend read.encoding.") from error
        return self.named_encoding or detect_encoding(self._raw)

    @cached_property
    def first_block(self) -> str:
        text = self._raw.decode(self.encoding, errors="replace")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text

    @cached_property
    def _top(self) -> list[str]:
        return _head_lines(self, 0)

    def head_lines(self, skip: int) -> list[str]:
        return _head_lines(self, skip) if skip else self._top

    @property
    def is_long(self) -> bool:
        return len(self._raw) == _BLOCK

    def blocks(self) -> Iterator[str]:
        """The text in pieces that end where a line does."""
        if not self.is_long:
            yield self.first_block
            return
        with self.source.open() as file, io.TextIOWrapper(file, self.encoding, errors="replace") as text:
            while block := text.read(_BLOCK):
                for _ in range(20):  # a quoted field may hold line ends
                    rest = text.readline(MAX_LINE_CHARS)
                    if len(rest) == MAX_LINE_CHARS:
                        raise _long_line()
                    block += rest
                    if block.count('"') % 2 == 0:
                        break
                yield block


def _long_line() -> InputError:
    return InputError(f"a line is longer than the limit of {MAX_LINE_CHARS >> 20} MB. Export it as a table.")


@dataclass(frozen=True, eq=False)
class TextSheet:
    """The text cut at one delimiter, from line `skip` on. A space stands for any run of white space."""

    text: Text
    delimiter: str
    skip: int = 0
    name: str = ""

    @cached_property
    def _lines(self) -> list[str]:
        return self.text.head_lines(self.skip)

    def head(self, start: int = 0, stop: int = HEAD_ROWS) -> Iterator[Sequence[str]]:
        for row in range(start, min(stop, len(self._lines))):
            yield self._split(self._lines[row])

    def _split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            fields: list[str] = re.findall(r"\S+(?: [(\[]\S*[)\]])?", line)  # a unit in brackets stays with its name
        elif '"' in line:
            try:
                fields = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                fields = line.split(self.delimiter)
        else:
            fields = line.split(self.delimiter)
        check_width(len(fields))
        return fields

    def blocks(
        self,
        first_row: int,
        width: int,
        columns: Collection[int],
        numeric: Collection[int],
        remarks: Remarks,
        *,
        log: bool = False,
    ) -> Iterator[pl.DataFrame]:
        if self.text.encoding in ("cp1252", "gb18030"):
            remarks.note(f"the text was read as {self.text.encoding}")
        line = self.skip + first_row + sum(row.count("\n") for row in self._lines[:first_row])
        for number, block in enumerate(self.text.blocks()):
            if number == 0:
                block = block[_offset(block, line) :]
            if log and not block.endswith("\n"):
                block = self._without_cut_line(block, max(columns), remarks)
            last = block[-20_000:].rstrip().rpartition("\n")[2]
            if log and is_total(last.split(self.delimiter, 1)):
                remarks.warn(TOTALS_LEFT_OUT)
                block = block[: block.rfind(last)]
            if block and not block.isspace():
                yield self._parse(block, line + 1, width, columns, numeric)
            line += block.count("\n") if self.text.is_long else 0

    def _without_cut_line(self, block: str, last_used: int, remarks: Remarks) -> str:
        """Drop the last line of a log if the tester was still writing it."""
        block = block.rstrip("\x00\x1a")
        *before, last = (self._split(line) for line in block[-200_000:].split("\n")[-21:])
        before = [row for row in before[1:] if len(row) > 1]
        if not before or not "".join(last).strip():
            return block
        cut = len(last) < min(map(len, before))
        if not cut and len(last) - 1 == last_used and before[-1][-1].strip()[-1:].isdigit():
            decimals = [len(re.split(r"[.,]", row[-1].strip() + ".")[1]) for row in (*before, last)]
            cut = not last[-1].strip()[-1:].isdigit() or decimals[-1] < min(decimals[:-1])
        if not cut:
            return block
        remarks.warn("the last line is cut off, and was left out")
        return block[: block.rfind("\n") + 1]

    def _parse(
        self, block: str, line: int, width: int, columns: Collection[int], numeric: Collection[int]
    ) -> pl.DataFrame:
        separator, quote = self.delimiter, '"' if '"' in block else None
        if separator == " ":
            block, separator = re.sub(r"[ \t]+", "\t", re.sub(r"(?m)^[ \t]+", "", block)), "\t"
        elif quote:
            block = block.replace(f'{separator} "', f'{separator}"')
        data = block.encode(errors="replace")
        # Ever more forgiving, and slower. The last column is one more than the header has: a field there means that
        # the row is shifted. Where every column is read, polars finds such a row by itself.
        tries = [(numeric, quote, 0)] * (len(columns) == width) + [(numeric, quote, 1), ((), quote, 1), ((), None, 1)]
        for floats, quote_char, more in tries:
            schema = {str(i): _FLOAT if i in floats else _TEXT for i in range(width + more)}
            try:
                scan = pl.scan_csv(
                    data,
                    has_header=False,
                    separator=separator,
                    quote_char=quote_char,
                    schema=schema,
                    truncate_ragged_lines=bool(more),
                    missing_columns="insert" if more else "raise",
                    extra_columns="ignore" if more else "raise",
                )
                frame = (scan.select(map(str, [*sorted(columns), width])) if more else scan).collect()
                return frame.with_row_index(LINE, line)
            except pl.exceptions.PolarsError:
                continue
        raise InputError(f"the lines from {line:,} on are not a table. Export the file again.")


def _offset(text: str, line: int) -> int:
    position = 0
    for _ in range(line):
        position = text.find("\n", position) + 1
        if position == 0:
            return len(text)
    return position


def _head_lines(text: Text, skip: int) -> list[str]:
    """The first lines. A quoted field that runs over a few of them, as Excel writes wrapped headers, joins them."""
    block = text.first_block
    start = _offset(block, skip)
    lines = block[start : start + 30_000].split("\n", HEAD_ROWS)
    if len(lines) <= HEAD_ROWS:
        lines = block[start:].split("\n", HEAD_ROWS)
    lines = lines[:HEAD_ROWS]
    if max(map(len, lines)) > MAX_LINE_CHARS:
        raise _long_line()
    row, quotes = 0, '"' in block[start : start + 30_000]
    while quotes and row < len(lines):
        if lines[row].count('"') % 2 and _OPEN_QUOTE.search(lines[row]):
            end = next((i for i in range(row + 2, row + 40) if "".join(lines[row:i]).count('"') % 2 == 0), row + 1)
            lines[row:end] = ["\n".join(lines[row:end])]
        row += 1
    return lines


def text_sheets(text: Text, skip: int = 0) -> Iterator[TextSheet]:
    """One sheet for each delimiter that may be the file's, the likeliest first."""
    lines = [line for line in text.head_lines(skip)[-20:] if line.strip()]
    share = {mark: sum(mark in line for line in lines) / max(len(lines), 1) for mark in "\t;|,"}
    for mark in sorted(share, key=lambda mark: share[mark] < 0.5):
        if share[mark] or mark == "," or mark in text.first_block[:30_000]:
            yield TextSheet(text, mark, skip)
    # Prose has spaces too, but few numbers.
    if 2 * sum(
        len(line.split()) > 1 and 2 * len(re.findall(r"(?<!\S)[-+]?\d", line)) >= len(line.split()) for line in lines
    ) > len(lines):
        yield TextSheet(text, " ", skip)
