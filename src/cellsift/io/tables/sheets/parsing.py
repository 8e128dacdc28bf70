"""Lines of delimited text, as bytes, parsed into columns by polars."""

from typing import NamedTuple

import polars as pl

_FLOAT, _STRING = pl.Float64(), pl.String()


class CsvParser(NamedTuple):
    """polars' CSV parser with one choice of options.

    Attributes
    ----------
    separator, quote
        The characters between and around fields.
    width
        The number of columns that the header has.
    columns, floats
        The positions of the columns to read, and of those among them that must hold plain numbers.
    ragged
        Whether rows may differ from the header in width. If so, one column more is read, since a field there shows a
        shifted row. If not, all columns are read.
    """

    separator: str
    quote: str | None
    width: int
    columns: frozenset[int]
    floats: frozenset[int]
    ragged: bool

    def parse(self, block: bytes) -> pl.DataFrame | None:
        """The columns, named by position; None if the lines do not fit these options."""
        try:
            scan = pl.scan_csv(
                block,
                has_header=False,
                separator=self.separator,
                quote_char=self.quote,
                schema={str(i): _FLOAT if i in self.floats else _STRING for i in range(self.width + self.ragged)},
                truncate_ragged_lines=self.ragged,
                missing_columns="insert" if self.ragged else "raise",
                extra_columns="ignore" if self.ragged else "raise",
            )
            chosen = scan.select(map(str, [*sorted(self.columns), self.width])) if self.ragged else scan
            return chosen.collect(engine="in-memory")
        except pl.exceptions.PolarsError:
            return None


def with_plain_ends(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def offset_of(text: bytes, line: int) -> int:
    """Where that line starts, counting lines from 0; the end of the text if it has fewer."""
    position = 0
    for _ in range(line):
        position = text.find(b"\n", position) + 1 or len(text)
    return position
