"""Text in any encoding and with any line end, as plain UTF-8, in blocks so that memory stays flat."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from cellsift.core.errors import InputError
from cellsift.io.source import MAX_LINE_CHARS, Source
from cellsift.io.tables.parsing import offset_of, with_plain_ends
from cellsift.io.tables.sheets import HEAD_ROWS

_BLOCK = 8 << 20
_TOP = 30_000
_BOMS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')


def detect_encoding(data: bytes) -> str:
    for bom, name in _BOMS:
        if data.startswith(bom):
            return name
    start = data[:400]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.3 * len(start) and start[1 - offset :: 2].count(0) < 0.05 * len(start):
            return name
    if data.isascii() and len(data) < _BLOCK:
        return "ascii"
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
    def first_block(self) -> bytes:
        data = (
            self._raw
            if self.encoding == "ascii" and not self.named_encoding
            else self._raw.decode(self.encoding, errors="replace").encode(errors="replace")
        )
        return with_plain_ends(data)

    @cached_property
    def top(self) -> str:
        return self.first_block[:_TOP].decode(errors="ignore")

    @cached_property
    def _top_lines(self) -> list[str]:
        return _head_lines(self, 0)

    def head_lines(self, skip: int) -> list[str]:
        return _head_lines(self, skip) if skip else self._top_lines

    @property
    def is_long(self) -> bool:
        return len(self._raw) == _BLOCK

    def blocks(self) -> Iterator[bytes]:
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
                yield block.encode(errors="replace")


def _long_line() -> InputError:
    return InputError(f"a line is longer than the limit of {MAX_LINE_CHARS >> 20} MB. Export it as a table.")


def _head_lines(text: Text, skip: int) -> list[str]:
    """The first lines. A quoted field that runs over a few of them, as Excel writes wrapped headers, joins them."""
    block = text.first_block
    start = offset_of(block, skip)
    top = block[start : start + _TOP].decode(errors="ignore")
    lines = top.split("\n", HEAD_ROWS)
    if len(lines) <= HEAD_ROWS:
        lines = block[start:].decode().split("\n", HEAD_ROWS)
    lines = lines[:HEAD_ROWS]
    if max(map(len, lines)) > MAX_LINE_CHARS:
        raise _long_line()
    row, quotes = 0, '"' in top
    while quotes and row < len(lines):
        if lines[row].count('"') % 2 and _OPEN_QUOTE.search(lines[row]):
            end = next((i for i in range(row + 2, row + 40) if "".join(lines[row:i]).count('"') % 2 == 0), row + 1)
            lines[row:end] = ["\n".join(lines[row:end])]
        row += 1
    return lines
