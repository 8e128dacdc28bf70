"""A cell that got too hot. Values are in °C. Words such as "heater" are found with the other notes, in damage.py."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.records import StepTable, StringLog
from cellsift.core.settings import Safety
from cellsift.io.tables.logs.temperatures import ROOM_RANGE_F, ROOM_RANGE_K, scale_guessed, to_celsius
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
_UNITS = ("f|fahrenheit", "c|celsius", "k|kelvin")
_FEWEST_FOR_UNIT = 3  # our own choice: the median of fewer values may be that of a hot cell
_USUAL_LIMIT_C = Safety().overheated_c  # a log is reduced before the limit is known


def _from_table(rows: CellRows) -> Iterator[pl.DataFrame]:
    for name in rows.columns(
        "temperature", lambda words: _TEMPERATURE.search(words) and not _NOT_THE_CELLS.search(words)
    ):
        values, words = rows.numbers(name, r"°|deg|[cf]\b"), rows.header_words(name)
        # The unit may stand in the header, or behind each number.
        written = rows.frame[name].cast(pl.String).str.to_lowercase() + f" {words}"
        says_f, says_c, says_k = (written.str.contains(rf"(\b|\d|deg)({unit})\b") for unit in _UNITS)
        median = values.to_frame().median().fill_null(0).item()
        no_degrees, enough = not (says_f | says_c).any(), values.count() >= _FEWEST_FOR_UNIT
        if no_degrees and enough and ROOM_RANGE_F[0] < median < ROOM_RANGE_F[1]:
            rows.warnings.append(scale_guessed(rows.header(name), "°F"))
            says_f = values.is_not_null()
        celsius = to_celsius(values, "f").zip_with(says_f, values)
        if _RISE.search(words):
            celsius = _ROOM_C + (values / 1.8).zip_with(says_f, values)
        elif no_degrees and (enough or says_k.any()) and ROOM_RANGE_K[0] < median < ROOM_RANGE_K[1]:
            celsius = to_celsius(values, "k")  # only at such values, since K may be a thermocouple's type
            if not says_k.any():
                rows.warnings.append(scale_guessed(rows.header(name), "kelvin"))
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
