"""Lines of delimited text, as bytes, to columns."""

from dataclasses import dataclass

import polars as pl

_FLOAT, _TEXT = pl.Float64(), pl.String()


@dataclass(frozen=True)
class Way:
    """One way to parse. Columns are named by position; with `more`, one beyond the header's is read too."""

    separator: str
    quote: str | None
    width: int
    columns: frozenset[int]
    floats: frozenset[int]
    more: bool

    def parse(self, block: bytes) -> pl.DataFrame | None:
        try:
            scan = pl.scan_csv(
                block,
                has_header=False,
                separator=self.separator,
                quote_char=self.quote,
                schema={str(i): _FLOAT if i in self.floats else _TEXT for i in range(self.width + self.more)},
                truncate_ragged_lines=self.more,
                missing_columns="insert" if self.more else "raise",
                extra_columns="ignore" if self.more else "raise",
            )
            chosen = scan.select(map(str, [*sorted(self.columns), self.width])) if self.more else scan
            return chosen.collect(engine="in-memory")
        except pl.exceptions.PolarsError:
            return None

    def fits(self, text: bytes, start: int) -> bool:
        """Whether the rest of a text parses after another as it does alone: its first and last lines are whole."""
        fields = 1 + text.count(self.separator.encode(), start, text.find(b"\n", start))
        return fields == self.width and text.endswith(b"\n")


def with_plain_ends(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def offset_of(text: bytes, line: int) -> int:
    position = 0
    for _ in range(line):
        position = text.find(b"\n", position) + 1
        if position == 0:
            return len(text)
    return position
