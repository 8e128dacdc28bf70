"""A cell that got too hot. Values are in °C. Words such as "heater" are found with the other notes, in damage.py."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import StepTable, StringLog
from cellsift.core.settings import Safety
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import CellsToCheck, Check, Log, LogReadings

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
_USUAL_LIMIT_C = Safety().overheated_c  # a log is reduced before the limit is known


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


def _from_log(log: Log) -> Iterator[LogReadings]:
    """The highest temperature that two readings in a row reach. In a string it counts for every cell."""
    if isinstance(log, StepTable) or log.temperature_c is None:
        return
    if len(read_c := log.temperature_c[np.isfinite(log.temperature_c)]) > 1:
        held_c = float(np.minimum(read_c[1:], read_c[:-1]).max())
        cells = len(log.cell_ids) if isinstance(log, StringLog) else 1
        yield LogReadings(np.full(cells, held_c), stands_alone=held_c > _USUAL_LIMIT_C)


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    return readings.with_columns(failed=pl.col("value") > to_check.limits.overheated_c)


CHECK = Check(Flag.OVERHEATED, "°C", _judge, _from_table, _from_log)
