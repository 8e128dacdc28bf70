"""The columns that a user has declared for one header row. They apply to a table with that header, and to no other."""

import re
from collections.abc import Sequence
from typing import get_args

from cellsift.core.settings import ColumnLayout, Meaning, ReadOptions
from cellsift.io.tables.columns.headers import normalised

_STATED = re.compile(rf" = ({'|'.join(name for name in get_args(Meaning) if name != 'ignore')})_*$")


def header_key(fields: Sequence[str]) -> tuple[str, ...]:
    """A header row without padding and empty fields at its end, which depend on the program that saved it."""
    names = [" ".join(normalised(field).split()) for field in fields]
    while names and not names[-1]:
        names.pop()
    return tuple(names)


def layout_of(headers: Sequence[str], options: ReadOptions) -> ColumnLayout | None:
    if not options.layouts or not (key := header_key(headers)):
        return None
    return next((layout for layout in options.layouts if header_key(layout.header) == key), None)


def with_layout(options: ReadOptions, layout: ColumnLayout | None) -> ReadOptions:
    """The options for a table of that layout."""
    if layout is None:
        return options
    sign = options.current_sign if layout.current_sign == "auto" else layout.current_sign
    columns, units = options.columns | layout.columns, options.units | layout.units
    return options.model_copy(update={"columns": columns, "units": units, "current_sign": sign})


def with_meaning(header: str, meaning: str) -> str:
    """A name that states the meaning, so that it stays with the column in results and beside other tables."""
    return f"{header} = {meaning}"


def stated_meaning(name: str) -> str | None:
    return found[1] if (found := _STATED.search(name)) else None
