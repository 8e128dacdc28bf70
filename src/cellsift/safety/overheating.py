"""A cell that got too hot. Values are in °C. Words such as "heater" are found with the other notes, in damage.py."""

import re
from collections.abc import Iterator

import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import CellsToCheck, Check

_TEMPERATURE = re.compile(
    r"\b(temp(erat\w*)?|t ?(max|peak)|(max|peak) t|deg ?[cf]|celsius|fahrenheit)\b|°|温度|\w+temperatur"
    r"|\b(hottest|ir gun|thermo\w+)\b"
)
_NOT_THE_CELLS = re.compile(
    r"\b(limit|rated|set\w*|target|cut ?off|threshold|allowed|coeff\w*|time|date|"
    r"solder\w*|weld\w*|iron|heat gun|charger|colou?r)\b"
)
_RISE = re.compile(r"\b(rise|delta|increase|diff\w*)\b|δ")
_ROOM_C = 25.0  # where a rise of temperature is taken to have begun
_ROOM_F = (60.0, 115.0)  # our own choice: a column without a unit whose median lies here is in Fahrenheit
_ROOM_K = (270.0, 330.0)  # likewise, in kelvin
_FEWEST_FOR_UNIT = 3


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    for name in rows.columns(
        "temperature", lambda words: _TEMPERATURE.search(words) and not _NOT_THE_CELLS.search(words)
    ):
        values, words = rows.numbers(name, r"°|deg|[cf]\b"), rows.header_words(name)
        # The unit may stand in the header, or behind each number.
        written = rows.frame[name].cast(pl.String).str.to_lowercase() + f" {words}"
        says_f, says_c = (written.str.contains(rf"(\b|\d|deg)({unit})\b") for unit in ("f|fahrenheit", "c|celsius"))
        median = values.to_frame().median().fill_null(0).item()
        if not (says_f | says_c).any() and values.count() >= _FEWEST_FOR_UNIT and _ROOM_F[0] < median < _ROOM_F[1]:
            cause, remedy = "{column:quoted} has no unit, and was read as °F", "Add °C to its header if it is that"
            rows.warnings.append(Message("temperature-unit", cause, remedy, column=rows.header(name)))
            says_f = values.is_not_null()
        if _RISE.search(words):
            celsius = _ROOM_C + (values / 1.8).zip_with(says_f, values)
        else:
            celsius = (
                values - 273.15
                if _ROOM_K[0] < median < _ROOM_K[1] and not says_c.any()
                else ((values - 32) / 1.8).zip_with(says_f, values)
            )
        yield rows.readings(name, celsius).with_columns(text=rows.frame[name].cast(pl.String))


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.with_columns(failed=pl.col("value") > to_check.limits.overheated_c)


CHECK = Check(Flag.OVERHEATED, "°C", _judge, _from_table)
