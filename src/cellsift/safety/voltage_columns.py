"""The rest voltages and dates in a table of cells, for the checks that go by them."""

import re

import polars as pl

from cellsift.safety.cell_rows import CellRows, TableRole

VOLTAGE_HEADER = re.compile(r"ocv|volt|spannung|tension|电压|\b(m?v|u|vdc|voc|v(start|init|rest|in|bat|cell)\w*)\b")
_NOT_AT_REST = re.compile(
    r"\b(nom\w*|nenn\w*|rated|cut\w*|max\w*|min(imum)?|corrected|drop\w*|diff\w*|delta|loss|fall|chang\w*|rise|dev\w*|"
    r"offset|load\w*|sag|ok|end|discharg\w*|empty|limit|range|class|test v\w*|insulation|hi ?pot)\b|δ"
)
_AFTER_TEST = re.compile(r"\b(final|after (the )?(test|capacity))\b")
_DATE_HEADER = re.compile(r"date|datum|time|when|measured (on|at)|日期|时间")
_OCCASION = re.compile(rf"time of|at time|({VOLTAGE_HEADER.pattern}).* when \w")  # of a voltage, and no date
CHARGER_SETTING = re.compile(r"^(charg(e|er|ing)|chg|cv|float|set|target) (set\w* )?(m?v|volt\w*)\b|^ladespannung")
_MOST_VOLTS = 100  # our own choice: no cell or module rests above this, so a larger number is in millivolts


def date_columns(rows: CellRows) -> list[str]:
    """The columns whose headers name a date, such as `ocv_date` but not `voltage at time of arrival`."""
    names = (name for name in rows.text_columns() if _DATE_HEADER.search(rows.header_words(name)))
    return [name for name in names if not _OCCASION.search(rows.header_words(name))]


def voltage_columns(rows: CellRows) -> list[str]:
    """The columns whose headers name a rest voltage. Of a pulse test's voltages, only the first is one."""

    def at_rest(words: str) -> bool:
        beside_capacity = rows.role is not TableRole.INTAKE and _AFTER_TEST.search(words)
        return bool(VOLTAGE_HEADER.search(words) and not _NOT_AT_REST.search(words) and not beside_capacity)

    others = {*date_columns(rows), *(rows.taken - {"u1_v", "ocv_v"})}
    names = [name for name in rows.columns("rest-voltage", at_rest) if name not in others]
    return [name for name in names if name != "ocv_v" or "u5_v" not in rows.frame.columns]


def voltages_in(rows: CellRows, name: str) -> pl.Series:
    """The column in volts. A field that is no number is empty."""
    values = rows.numbers(name, r"m?v\b|volt")
    in_millivolts = rows.frame[name].dtype == pl.String and re.search(r"\b(mv|millivolts?)\b", rows.header_words(name))
    return values / 1000 if in_millivolts else (values / 1000).zip_with(values > _MOST_VOLTS, values)


def rest_voltages(rows: CellRows) -> list[pl.DataFrame]:
    """The readings of every column of rest voltages."""
    return [rows.readings(name, voltages_in(rows, name)) for name in voltage_columns(rows)]
