"""The scale of a temperature that is too high for degrees. The thresholds are our own choice."""

import numpy as np

from cellsift.core.arrays import Array
from cellsift.io.remarks import Remarks

MIN_SCALED = 115.0  # no log begins so hot, in °C or in °F
ZERO_C_IN_K = 273.15
_PLACEHOLDERS = (127, 128, 255, 999, 9999, 32767, 65535)  # what a BMS writes for a sensor that is not there
_MAX_BYTE, _STRAY_VALUES = 255, 5  # more different values than these beyond a byte are readings
_KELVIN = (253, 333)  # a log's lowest temperature is between -20 and 60 °C
_MAX_TENTHS = 900


def from_bare_scale(values: Array, header: str, remarks: Remarks) -> Array | None:
    """A column without a unit in °C, with a warning, if it is in tenths or in kelvin; None if it is in degrees."""
    read = values[values > 0]
    if not len(read := read[~np.isin(read, _PLACEHOLDERS)]):
        return None
    if (lowest := read.min()) < MIN_SCALED and len(np.unique(read[read > _MAX_BYTE])) <= _STRAY_VALUES:
        return None
    remedy = "To settle it, end the header with its unit, such as (0.1°C), (0.01°C) or (K)"
    if _KELVIN[0] < lowest < _KELVIN[1] and (read % 1).any():
        unit, celsius = "kelvin", values - ZERO_C_IN_K
    elif _KELVIN[0] < lowest / 10 < _KELVIN[1]:
        unit, celsius = "tenths of a kelvin", values / 10 - ZERO_C_IN_K
    elif lowest < _MAX_TENTHS:
        unit, celsius = "tenths of a °C", np.where(values == 0, np.nan, values / 10)
    else:
        cause = "{column:quoted} has no unit and is too high for degrees, so it was not checked for heat"
        remarks.warn("temperature-unit", cause, remedy, column=header)
        return np.full(len(values), np.nan)
    cause = "{column:quoted} has no unit, and was read as {unit}"
    remarks.warn("temperature-unit", cause, remedy, column=header, unit=unit)
    return np.where(np.isin(values, _PLACEHOLDERS[3:]), np.nan, celsius)
