"""Text cut into fields at a delimiter."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from cellsift.core.errors import InputError
from cellsift.io.remarks import Remarks
from cellsift.io.tables.decoding import Text
from cellsift.io.tables.parsing import Way, offset_of
from cellsift.io.tables.sheets import HEAD_ROWS, LINE, TOTALS_LEFT_OUT, check_width, is_total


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
                block = block[offset_of(block, line) :]
            if log and not block.endswith(b"\n"):
                block = self._without_cut_line(block, max(columns), remarks)
            last = block[-20_000:].rstrip().rpartition(b"\n")[2]
            if log and is_total(last.decode(errors="ignore").split(self.delimiter, 1)):
                remarks.warn(TOTALS_LEFT_OUT)
                block = block[: block.rfind(last)]
            if block and not block.isspace():
                yield self._parse(block, line + 1, width, columns, numeric)
            line += block.count(b"\n") if self.text.is_long else 0

    def _without_cut_line(self, block: bytes, last_used: int, remarks: Remarks) -> bytes:
        """Drop the last line of a log if the tester was still writing it."""
        block = block.rstrip(b"\x00\x1a")
        *before, last = (self._split(line) for line in block[-200_000:].decode(errors="ignore").split("\n")[-21:])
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
        return block[: block.rfind(b"\n") + 1]

    def _parse(
        self, block: bytes, line: int, width: int, columns: Collection[int], numeric: Collection[int]
    ) -> pl.DataFrame:
        separator, quote = self.delimiter, '"' if b'"' in block else None
        if separator == " ":
            block, separator = re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+", b"", block)), "\t"
        elif quote:
            block = block.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
        # Ever more forgiving, and slower. The last column is one more than the header has: a field there means that
        # the row is shifted. Where every column is read, polars finds such a row by itself.
        tries = [(numeric, quote, False), (numeric, quote, True), ((), quote, True), ((), None, True)]
        source = self.text.source
        company = None if quote or self.delimiter == " " else source.company
        for floats, quote_char, more in tries[len(columns) != width :]:
            way = Way(separator, quote_char, width, frozenset(columns), frozenset(floats), more)
            frame = company.rows(source.content, line - 1, block, way) if company else None
            if frame is not None or (frame := way.parse(block)) is not None:
                return frame.with_row_index(LINE, line)
            company = None
        raise InputError(f"the lines from {line:,} on are not a table. Export the file again.")


def text_sheets(text: Text, skip: int = 0) -> Iterator[TextSheet]:
    """One sheet for each delimiter that may be the file's, the likeliest first."""
    lines = [line for line in text.head_lines(skip)[-20:] if line.strip()]
    tail = "".join(lines)
    share = {mark: mark in tail and sum(mark in line for line in lines) / len(lines) for mark in "\t;|,"}
    for mark in sorted(share, key=lambda mark: share[mark] < 0.5):
        if share[mark] or mark == "," or mark in text.top:
            yield TextSheet(text, mark, skip)
    # Prose has spaces too, but few numbers.
    spaced = (line for line in lines if len(line.split()) > 1)
    if 2 * sum(2 * len(re.findall(r"(?<!\S)[-+]?\d", line)) >= len(line.split()) for line in spaced) > len(lines):
        yield TextSheet(text, " ", skip)
