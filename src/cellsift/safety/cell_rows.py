"""A table of cells as the safety checks see it, with a record of the columns that they use."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

import polars as pl

from cellsift.core.arrays import Indices
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions
from cellsift.io.tables.columns.headers import name_key
from cellsift.io.tables.columns.layouts import stated_meaning
from cellsift.io.tables.columns.numbers import decimal_mark, tidy, to_floats
from cellsift.safety.hazard_words import plain


class TableRole(Enum):
    """Why a table was given. That decides what its voltages mean."""

    MEASUREMENTS = auto()  # features or capacities: several voltages may be those before and after a test
    INTAKE = auto()  # notes on stored cells: every voltage is a rest voltage
    PLANNED = auto()  # cells on offer for packs


@dataclass(frozen=True, eq=False)
class CellRows:
    """A table of cells, as the checks see it.

    Parameters
    ----------
    frame, lines
        The table, with recognised columns under cellsift's names; and each row's line in its file.
    headers
        What the recognised columns were called in the file.
    is_result
        Whether cellsift wrote it, as cells.csv or spares.csv.
    taken
        The columns that serve another purpose, such as ids and features.
    used, warnings
        A check adds each column that it has understood in full, and its warnings.
    unread
        By header, the first few notes that were not understood, each after its cell's id.
    """

    frame: pl.DataFrame
    lines: Indices
    headers: Mapping[str, str]
    role: TableRole
    is_result: bool
    options: ReadOptions
    warnings: list[Message]
    taken: frozenset[str]
    used: set[str]
    unread: dict[str, str] = field(default_factory=dict)

    def header(self, name: str) -> str:
        return self.headers.get(name, name)

    def header_words(self, name: str) -> str:
        """The header as plain words: `MaxTemp_C` gives "max temp c", and `V30d` gives "v 30 d"."""
        header = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Za-z])(?=\d)|(?<=\d)(?=[A-Za-z])", " ", self.header(name))
        return plain(header.removeprefix("intake_"))

    def meaning(self, name: str) -> str | None:
        """What its table's layout or the settings say that the column means."""
        if stated := stated_meaning(name):
            return stated
        key = name_key(self.header(name).removeprefix("intake_"))
        return next((meaning for header, meaning in self.options.meanings.items() if name_key(header) == key), None)

    def columns(self, meaning: str, fits: Callable[[str], object]) -> list[str]:
        """The columns that have this meaning: by the settings, or else because the words of their header fit it."""
        stated = {name: self.meaning(name) for name in self.frame.columns if name != "cell_id"}
        return [
            name for name, told in stated.items() if told == meaning or (not told and fits(self.header_words(name)))
        ]

    def text_columns(self) -> list[str]:
        """The columns that may hold a note."""
        names = (name for name, kind in self.frame.schema.items() if kind == pl.String and name not in self.taken)
        return [name for name in names if name != "flags" and self.meaning(name) != "ignore"]

    def numbers(self, name: str, unit: str = "") -> pl.Series:
        """The column as numbers, without any unit or `<` and `>`. It counts as used if every field is a number.

        Among words, a number counts if this `unit`, a regular expression, follows it: "72 °C and rising".
        """
        if (values := self.frame[name]).dtype == pl.String:
            text = tidy(values)
            number = text.str.extract(r"^[<>~≈]?\s*([-−]?\d[\d.,]*)\s*\D{0,6}$")
            bare = number.count()
            if unit:
                number = number.fill_null(text.str.extract(rf"(?i)(?:^|[\s(~<>])([-−]?\d+(?:[.,]\d+)?)\s*(?:{unit})"))
            mark = decimal_mark([number]) or ","
            values, _ = to_floats(number, name, decimal=self.options.decimal, fallback=mark, units={}, factor=1.0)
            if min(bare, values.count()) < text.count() or not values.count():
                return values
        self.used.add(name)
        return values

    def readings(self, name: str, values: pl.Series) -> pl.DataFrame:
        """Evidence with these values, from that column."""
        return self.frame.select("cell_id", column=pl.lit(self.header(name)), value=values)
