"""The unit of a column whose header states none: the only one in which its values make sense.

The thresholds are our own choice, for the reason beside each.
"""

import re
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, thinned
from cellsift.core.chemistry import CHEMISTRIES, UNKNOWN
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import MAX_REST_SHARE
from cellsift.io.context import ReadContext
from cellsift.io.tables.numbers import scaled
from cellsift.io.tables.structure import TableStructure

MIN_CELL_V, MAX_CELL_V = min(chemistry.over_discharged_v for chemistry in CHEMISTRIES.values()), UNKNOWN.module_v
MIN_LIKE_RATIO, MAX_LIKE_RATIO = 0.55, 1.45  # to a string's median voltage; two cells in series would be beyond
# Where millivolts begin: for the usual value of a column, and for a single rest voltage among a user's own columns.
MAX_VOLTAGE_V, MAX_REST_V = 1000, 100
MAX_CELL_AH = 700  # larger than any common cell
MAX_STATED_AH = 1500  # larger than any cell or module, whatever nominal capacity it claims
MAX_TIMES_NOMINAL = 30  # halfway to a factor of 1000, on a logarithmic scale
MIN_CELL_MAH = 150  # smaller cells are not worth grading
_SAMPLE_ROWS = 50  # enough to show whether the fields carry a unit
_TIMES_NOMINAL_IF_SMALL = 200  # a smaller number may be a percentage, so it is in mAh only if that fits well
_MIN_MODULE_V = 10  # the packs of toys, which hold a few hundred mAh, stay below
# Resistance × capacity hardly depends on a cell's size. It is near 100 for 45 mΩ at 2 Ah, and for 0.3 mΩ at 280 Ah.
_MIN_MOHM_AH, _MAX_MOHM_AH = 3, 3000
_MIN_CELL_MOHM, _MAX_CELL_OHM = 0.1, 1  # of the largest sound cells, and of the smallest
_MAX_CURRENT_A = 1500  # beyond any cell tester
_HIGH_CURRENT_A = 100  # as many mA are as common a test current
_MAX_C_RATE = 100  # beyond the pulse rating of any cell
_MIN_SWING_V = 0.1  # a cell whose voltage moves less may be in storage, which can last for any time
_QUICK_RUN_S, _LEAST_SHARE = 900, 0.2  # a quicker full test, of less of the nominal capacity, may be timed in minutes
_WHOLE_SWING, _FEWEST_RUN_ROWS = 0.15, 10  # of its highest voltage: a pulse or a short discharge falls less
_SLOW_RUN_S, _MAX_RUN_S = 100 * 3600, 1000 * 3600  # C/100 is the slowest test, but a standby load may last for weeks


def usual_in_volts(usual: float) -> float:
    """A column's usual value, which may be in millivolts."""
    return usual / 1000 if usual > MAX_VOLTAGE_V else usual


def is_like(voltage_v: Any, usual_v: float) -> Any:
    """Whether a voltage, or each of an array, may be that of one more cell in a string with this median."""
    return (MIN_LIKE_RATIO * usual_v < voltage_v) & (voltage_v < MAX_LIKE_RATIO * usual_v)


def holds_millivolts(voltage: Array) -> bool:
    """Whether the median reading is too large to be in volts."""
    sample = np.abs(thinned(voltage))
    read = sample[(sample > 0) & (sample < np.inf)]
    return 2 * int(np.count_nonzero(read > MAX_VOLTAGE_V)) >= len(read) > 0


def in_volts(voltage: Array, header: str, unit_stated: bool, context: ReadContext) -> Array:
    """The voltage in volts, with a warning if it turns out to have been in millivolts."""
    if not holds_millivolts(voltage):
        return voltage
    cause = "{header:quoted} holds thousands" + (", which cannot be volts" if unit_stated else "")
    context.warn("millivolts", cause + "; it was read as millivolts", header=header.strip())
    return voltage / 1000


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


def with_cell_units(
    cells: pl.DataFrame, table: TableStructure, context: ReadContext
) -> tuple[pl.DataFrame, str | None]:
    """The cells with capacities in Ah and resistances in mΩ.

    The second value is the header of a capacity that may be in either unit. It is left as it was written, since a
    nominal capacity from elsewhere may yet settle it.
    """
    bare = [role for role in ("capacity_ah", "nominal_ah") if is_bare(table, role) and typical(cells[role])]
    unsettled: list[str] = []
    # A column that settles itself goes first, and then serves as evidence for the other.
    for role in sorted(bare, key=lambda role: MIN_CELL_MAH <= (typical(cells[role]) or 0) <= MAX_STATED_AH):
        other = "nominal_ah" if role == "capacity_ah" else "capacity_ah"
        in_mah = _holds_mah(cells[role], cells.drop(bare), other, context.labels.nominal_ah)
        if in_mah is None and (role == "capacity_ah" or unsettled):
            unsettled.append(role)
            continue
        # A wrong guess at a nominal capacity shows as soon as it meets a capacity.
        in_mah = (typical(cells[role]) or 0) > MAX_CELL_AH if in_mah is None else in_mah
        cells = cells.with_columns(scaled(cells[role], 1e-3 if in_mah else 1))
        report_guess(table.columns[role].header, "mAh" if in_mah else "Ah", in_mah, context)
        bare.remove(role)
    if len(unsettled) > 1:
        if (typical(cells["nominal_ah"]) or 0) <= MAX_CELL_AH:
            raise unit_unclear(table.columns["nominal_ah"].header, "nominal_ah", ("Ah", "mAh"))
        for role in unsettled:
            cells = cells.with_columns(scaled(cells[role], 1e-3))
            report_guess(table.columns[role].header, "mAh", True, context)
        unsettled = []
    if is_bare(table, "resistance_mohm") and typical(cells["resistance_mohm"]):
        header = table.columns["resistance_mohm"].header
        in_ohms = _holds_ohms(cells, header)
        cells = cells.with_columns((pl.col("resistance_mohm") * 1000).round(9)) if in_ohms else cells
        report_guess(header, "ohms" if in_ohms else "milliohms", in_ohms, context)
    return cells, table.columns["capacity_ah"].header if unsettled else None


def _holds_mah(values: pl.Series, evidence: pl.DataFrame, other: str, nominal_ah: float | None) -> bool | None:
    """Whether capacities are in mAh, by the `other` capacity, their size, the resistance or the voltage."""
    size = typical(values) or 0
    if size > MAX_STATED_AH:
        return True
    if ratio := typical(values / evidence[other]) if other in evidence else nominal_ah and size / nominal_ah:
        return ratio > (MAX_TIMES_NOMINAL if size >= MIN_CELL_MAH else _TIMES_NOMINAL_IF_SMALL)
    if size < MIN_CELL_MAH:
        return False
    if "resistance_mohm" in evidence and (product := _mohm_ah(evidence, values)):
        return product > _MAX_MOHM_AH or (size > MAX_CELL_AH and product < _MIN_MOHM_AH * MAX_TIMES_NOMINAL)
    return False if "ocv_v" in evidence and (typical(evidence["ocv_v"]) or 0) > _MIN_MODULE_V else None


def _mohm_ah(cells: pl.DataFrame, capacity_ah: pl.Series) -> float | None:
    """The typical resistance × capacity of one cell in series."""
    in_series = UNKNOWN.likeliest_series(typical(cells["ocv_v"]) or 0) if "ocv_v" in cells else 1
    return typical(cells["resistance_mohm"] * capacity_ah / in_series)


def _holds_ohms(cells: pl.DataFrame, header: str) -> bool:
    resistance = typical(cells["resistance_mohm"]) or 0
    if not _MIN_CELL_MOHM <= resistance < _MAX_CELL_OHM:
        return resistance < _MIN_CELL_MOHM
    for role in ("nominal_ah", "capacity_ah"):
        if role in cells and (product := _mohm_ah(cells, cells[role])):
            return product < _MIN_MOHM_AH
    raise unit_unclear(header, "resistance_mohm", ("ohms", "milliohms"))


def log_in_si_units(
    time_s: Array, current_a: Array, voltage_v: Array, bare: dict[str, str], size_ah: float | None, context: ReadContext
) -> tuple[Array, Array]:
    """A log's time in seconds and its current in amperes. If that may be in mA after all, the context says so.

    `bare` has the headers without a unit, under the keys `time` and `current`. `size_ah` is the cell's nominal capacity
    or the range of its charge counter, if the log states either with a unit. Charge must be positive.
    """
    duration, charge, is_whole = _longest_run(time_s, current_a, voltage_v)
    peak = float(np.abs(current_a).max())
    most_ah = MAX_TIMES_NOMINAL * size_ah if size_ah else MAX_CELL_AH
    if "time" in bare:
        fits_size = size_ah and "current" not in bare and charge > _LEAST_SHARE * size_ah
        if is_whole and duration < _QUICK_RUN_S and not fits_size:
            raise unit_unclear(bare["time"], "time_s", ("seconds", "minutes, hours or days"))
        in_ms = duration > _MAX_RUN_S or (duration > _SLOW_RUN_S and charge > most_ah)
        if not in_ms and not size_ah and duration > _SLOW_RUN_S and charge >= MIN_CELL_MAH:
            raise unit_unclear(bare["time"], "time_s", ("seconds", "milliseconds"))
        if in_ms:
            time_s, charge = time_s / 1000, charge / 1000
        report_guess(bare["time"], "milliseconds" if in_ms else "seconds", in_ms, context)
    if "current" not in bare:
        return time_s, current_a
    nominal_ah = context.labels.nominal_ah
    in_ma = charge > most_ah or peak > (_MAX_C_RATE * nominal_ah if nominal_ah else _MAX_CURRENT_A)
    report_guess(bare["current"], "milliamperes" if in_ma else "amperes", in_ma, context)
    unsettled = not in_ma and not size_ah and (charge >= MIN_CELL_MAH or peak >= _HIGH_CURRENT_A)
    context.open_unit = bare["current"] if unsettled else None
    return time_s, current_a / 1000 if in_ma else current_a


def _longest_run(time_s: Array, current_a: Array, voltage_v: Array) -> tuple[float, float, bool]:
    """The duration [s] and the charge [Ah] of the largest charge or discharge, without its gaps; zeros if none.

    The last value says whether it is a large part of the log, and crosses much of a cell's range of voltage.
    """
    direction = np.sign(current_a) * (np.abs(current_a) > MAX_REST_SHARE * np.abs(current_a).max())
    run = np.cumsum(np.diff(direction, prepend=0) != 0)
    rows = pl.DataFrame({"run": run, "t": time_s, "i": np.abs(current_a), "v": voltage_v}).filter(direction != 0)
    duration = pl.col("t").diff().median() * (pl.len() - 1)
    duration = pl.min_horizontal(duration, pl.col("t").max() - pl.col("t").min())
    swing = pl.col("v").max() - pl.col("v").min()
    is_whole = (pl.len() >= max(_FEWEST_RUN_ROWS, len(time_s) / 4)) & (swing > _WHOLE_SWING * pl.col("v").max())
    runs = rows.group_by("run").agg(
        duration=duration, charge=duration * pl.col("i").mean() / 3600, swing=swing, is_whole=is_whole
    )
    largest = runs.filter(pl.col("swing") > _MIN_SWING_V).top_k(1, by=["charge", "duration"])
    return largest["duration", "charge", "is_whole"].row(0) if largest.height else (0.0, 0.0, False)
