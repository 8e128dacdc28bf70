"""The unit of a column whose header states none: the only one in which its values make sense.

This is what `cell_units` and `log_units` share. The thresholds are our own choice, for the reason beside each.
"""

import re

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.io.remarks import ReadContext
from cellsift.io.tables.columns.structure import TableStructure

MAX_CELL_AH = 700  # larger than any common cell
MAX_STATED_AH = 1500  # larger than any cell or module, whatever nominal capacity it claims
MAX_TIMES_NOMINAL = 30  # halfway to a factor of 1000, on a logarithmic scale
MIN_CELL_MAH = 150  # smaller cells are not worth grading
_SAMPLE_ROWS = 50  # enough to show whether the fields carry a unit


def is_bare(table: TableStructure, role: str) -> bool:
    """Whether the table has this column, with a unit neither in its header nor in its fields."""
    if (column := table.columns.get(role)) is None or column.unit is not None:
        return False
    fields = table.sample_of(column.position, _SAMPLE_ROWS)
    return not any(re.search(r"\d:\d|\d\s*[^\W\d_]+\s*$", text) for text in fields)


def unit_guessed(header: str, unit: str) -> Message:
    cause = "{header:quoted} has no unit, and was read as {unit}"
    return Message("unit-guessed", cause, "To settle it, put the unit in the header", header=header.strip(), unit=unit)


def unit_unclear(header: str, role: str, units: tuple[str, str]) -> InputError:
    cause = "{header:quoted} has no unit, and its values make sense in {units[0]} as well as in {units[1]}"
    remedy = "Put the unit in the header, or give that of {role} in {@read.units}"
    remedy += ". A nominal capacity with its unit, such as {@nominal}, settles it too" * (role == "capacity_ah")
    return InputError("unit-unclear", cause, remedy, header=header.strip(), role=role, units=units)


def typical(values: pl.Series) -> float | None:
    """The upper quartile of the positive values, which neither dead cells nor an overflow will move."""
    return values.filter(values > 0).quantile(0.75, "lower")


def report_guess(header: str, unit: str, rescaled: bool, context: ReadContext) -> None:
    """Warn of the guess, unless it is the usual unit in a known format, or under the symbols Q and Qn."""
    routine = not rescaled and (context.format_name != "table" or header.strip() in ("Q", "Qn"))
    context.add(unit_guessed(header, unit), routine=routine)
