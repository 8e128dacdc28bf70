"""From a table of time, current and voltage to traces and string logs. The thresholds are our own choice."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.records import Labels, StringLog, Trace, median_cell_v
from cellsift.core.settings import CELL_VOLTAGE
from cellsift.core.wording import count
from cellsift.io.remarks import ReadContext, Remarks
from cellsift.io.tables.clocks import as_datetime, is_date
from cellsift.io.tables.data_rows import DataRows, read_rows, rows_by_id
from cellsift.io.tables.headers import layout_of, with_layout
from cellsift.io.tables.logs.current_sign import DIRECTIONS, SignEvidence, charge_positive, check_counters, directions
from cellsift.io.tables.logs.log_columns import (
    TIMES,
    alarm_columns,
    alarms_in,
    bms_columns,
    channel_columns,
    claims_in,
    lists_cells,
    may_lack_current,
    name_packs,
    pack_columns,
    with_unnamed_clock,
)
from cellsift.io.tables.logs.stray_readings import without_stray_currents, without_stray_voltages
from cellsift.io.tables.logs.string_columns import string_columns, warn_of_lookalikes
from cellsift.io.tables.logs.string_voltages import (
    cells_in_use,
    in_sweeps,
    is_sparse,
    refuse_packs_in_turn,
    string_voltages,
)
from cellsift.io.tables.logs.temperatures import sensor_columns, temperatures_in
from cellsift.io.tables.logs.timeline import (
    checked_against_clock,
    clock_of_first_rows,
    from_start,
    has_separate_date,
    in_time_order,
    seconds_of,
    without_impossible_dates,
)
from cellsift.io.tables.structure import Column, TableStructure, TableType
from cellsift.io.tables.units import in_volts, is_bare, log_in_si_units, nominal_in_ah
from cellsift.io.tables.vocabularies import TRACE

_TWO_PARTS = re.compile(r"\s*(\d+:\d\d)?\s*")  # minutes and seconds, or hours and minutes
_SEEN_ROWS = 50  # our own choice: enough to show how the times are written
_COUNTERS = ("counter_ah", "charged_ah", "discharged_ah")
_OWNERS = {"cell_id": "", "channel": "ch", "test_id": "test"}  # what tells cells apart, and its word in their ids


def _missing_columns(table: TableStructure) -> list[str]:
    missing = [] if table.columns_for(*TIMES) or (table.interval_s and not lists_cells(table)) else ["time"]
    missing += [role.partition("_")[0] for role in ("current_a", "voltage_v") if role not in table.columns]
    if missing == ["voltage"] and string_columns(table):
        return []
    if missing[:1] == ["current"] and may_lack_current(table) and string_columns(table):
        return []
    return [] if missing and "time" not in missing and channel_columns(table) else missing


TRACES = TableType("a log", TRACE, _missing_columns, with_unnamed_clock)


def read_traces(table: TableStructure, context: ReadContext) -> Iterator[Trace | StringLog]:
    """A record for each cell, channel or series string in a log, with time that never falls and charge positive."""
    context.options = with_layout(context.options, layout_of(table.headers, context.options))
    if not (channels := channel_columns(table)):
        yield from _read_log(table, string_columns(table), context)
    for number, columns in channels.items():
        channel = context.copy()
        if len(channels) > 1:
            channel.labels = context.labels.of_channel(number)
        shared = table.columns_for(*TIMES, "temperature_c")  # unless the channel has its own
        others = {column.position for other in channels.values() if other is not columns for column in other.values()}
        yield from _read_log(replace(table, columns=shared | columns, alternatives={}), {}, channel, others)


def _read_log(
    table: TableStructure, cells: Mapping[str, Column], context: ReadContext, of_other_channels: Collection[int] = ()
) -> Iterator[Trace | StringLog]:
    """The records of one channel. `cells` holds the voltage column of each cell of a string, and is otherwise empty."""
    for role in ("current_a",) if cells else ("current_a", "voltage_v"):
        for ignored in table.alternatives.get(role, ()):
            cause = "{used:quoted} was read, and the later {ignored:quoted} was not"
            context.warn("column-ignored", cause, used=table.columns[role].header, ignored=ignored.header)
    warn_of_lookalikes(table, cells, context)
    beside, packs, alarms = bms_columns(table, cells), pack_columns(table, cells), alarm_columns(table)
    sensors = sensor_columns(table, {*of_other_channels, *(column.position for column in cells.values())})
    if "pack_v" in beside and (pack := packs.get(f"pack {beside['pack_v'].position}")) and pack.units is None:
        del beside["pack_v"]
    all_rows, per_step, bare, first_clock_s = _timed_rows(table, cells, beside | packs | sensors | alarms, context)
    name_packs(all_rows, packs, len(cells), _OWNERS)
    headers = table.headers_by_role()
    if cells:
        headers.pop("voltage_v", None)
    for labels, rows in _rows_by_cell(all_rows, table, context):
        cell_context = context.copy()
        if is_sparse(table, cells):
            rows = in_sweeps(rows, cell_context)
        rows = in_time_order(rows, f"cell {next(iter(cells))}" if cells else "voltage_v", per_step, cell_context)
        time_s = from_start(rows.numbers["time"])
        started = as_datetime(rows.numbers["time"][0])
        if len(rows) == len(all_rows):
            started = started or as_datetime(first_clock_s)
        if cells:
            voltage_v = string_voltages(rows, cells, cell_context)
            refuse_packs_in_turn(voltage_v, rows.numbers["current_a"])
            used = cells_in_use(list(cells), voltage_v, rows.numbers.get("pack_v"), cell_context)
            names, voltage_v = list(cells)[:used], voltage_v[:, :used]
            headers["cells"] = f"{count(used, 'voltage')}, {names[0]} to {names[-1]}"
        else:
            column = table.columns["voltage_v"]
            voltage_v = in_volts(rows.numbers["voltage_v"], column.header, column.unit is not None, cell_context)
        named = labels is not context.labels  # by a column of ids or channels
        labels = cell_context.labels = _with_nominal(labels, rows, table, cell_context)
        time_s, current_a, voltage_v = _checked_log(rows, time_s, voltage_v, table, bare, cell_context)
        if "current_a" not in table.columns:
            current_a = np.full(len(time_s), np.nan)
        temperature_c, sensor, others_c = temperatures_in(rows.numbers, sensors, cell_context, is_string=bool(cells))
        reading = cell_context.reading(headers | ({"temperature_c": sensor} if sensor else {}))
        of_cells = tuple(table.headers[cells[name].position].strip() for name in names) if cells else ()
        declared = CELL_VOLTAGE in table.meanings.values()
        reading = replace(reading, other_temperatures=others_c, cell_columns=of_cells, declared_pack=declared)
        faults, remarks = alarms_in(rows, alarms)
        reading = replace(reading, alarms=faults, remarks=remarks)
        kept = reading, temperature_c, started, claims_in(rows.numbers)
        if cells:
            ids = tuple(f"{labels.cell_id}-{name}" if named else name for name in names)
            yield StringLog(labels.of(context.labels.cell_id), ids, time_s, current_a, voltage_v, *kept, labels.cell_id)
        else:
            counters = [rows.numbers[role] for role in ("discharged_ah", "counter_ah") if role in rows.numbers]
            yield Trace(labels, time_s, current_a, voltage_v, *kept, counter_ah=next(iter(counters), None))


class _TimedRows(NamedTuple):
    rows: DataRows  # with the role `time`
    per_step: bool  # whether that time restarts with each step
    bare: dict[str, str]  # the headers of the time and the current, where they state no unit
    first_clock_s: float


def _timed_rows(
    table: TableStructure, cells: Mapping[str, Column], beside: Mapping[str, Column], context: ReadContext
) -> _TimedRows:
    bare = {"current": table.columns["current_a"].header} if is_bare(table, "current_a") else {}
    # Step times are finer than the wall clock, but only the step's number shows reliably where they restart.
    preferred = TIMES if "step" in table.columns else ("time_s", "clock", "step_time_s")
    time_role, time_column = next(iter(table.columns_for(*preferred).items()), ("", Column(0, "")))
    separate_date = time_role == "time_s" and has_separate_date(table)
    needed = {time_role: time_role, "current_a": True, "voltage_v": not cells}
    required = [role for role, is_needed in needed.items() if is_needed] + ["clock"] * separate_date
    columns = table.columns_for(*required, "step", "nominal_ah", *_COUNTERS, "state", *_OWNERS)
    columns |= {**beside, **{f"cell {name}": column for name, column in cells.items()}}
    if "current_a" not in columns or is_sparse(table, cells):
        required.remove("current_a")
    rows, first_clock_s = read_rows(table, columns, required, context), np.nan
    if time_role:
        time_s = seconds_of(rows, time_role, context)
    else:
        time_s = np.arange(len(rows), dtype=np.float64) * (table.interval_s or 0)
    if separate_date:
        time_s = time_s + seconds_of(rows, "clock", context)
    elif time_role in rows.numbers and time_role != "clock":
        timed_s = None
        if "clock" in table.columns:
            clock_s = clock_of_first_rows(table, time_column, len(time_s), context)
            first_clock_s = clock_s[0] if len(clock_s) else np.nan
            surprising = time_column.unit is not None or context.format_name == "table"
            timed_s = checked_against_clock(time_s, clock_s, surprising, context)
        if timed_s is not None:
            time_s = timed_s
        elif is_bare(table, time_role) and not is_date(time_s[0]):
            bare["time"] = time_column.header
    elif time_role in rows.times and all(map(_TWO_PARTS.fullmatch, table.sample_of(time_column.position, _SEEN_ROWS))):
        if time_column.factor > 1 or re.search("h:m", time_column.header, re.IGNORECASE):
            time_s = time_s * 60
        elif not (time_column.unit or re.search("m:s", time_column.header, re.IGNORECASE)):
            bare["time"] = time_column.header
    if "current_a" not in columns:
        cause = "no current was found, so the log shows drift and over-discharge, but no capacity"
        context.warn("no-current", cause, "If it has one, name it with {@read.columns}")
        rows.numbers["current_a"] = np.zeros(len(time_s))  # until the checks of time and sign are through
    rows.times.clear()
    is_as_read = time_s is rows.numbers.pop(time_role, None)  # and so has a value in every row
    rows.numbers["time"] = time_s
    rows = rows if is_as_read else without_impossible_dates(rows, time_column.header, context)
    return _TimedRows(rows, time_role == "step_time_s", bare, first_clock_s)


def _rows_by_cell(rows: DataRows, table: TableStructure, context: ReadContext) -> Iterator[tuple[Labels, DataRows]]:
    """Each cell's labels and rows, going by the column of ids, else by that of channels or of tests. Packs go first."""
    labels = context.labels
    for role, word in {"pack": "pack", **_OWNERS}.items():
        text = rows.texts.pop(role, None)
        distinct = 0 if text is None else text.drop_nulls().n_unique()
        # A column that differs in every row numbers the rows, whatever it is called.
        if text is None or not distinct or distinct == len(rows) > 2 or (role != "cell_id" and distinct == 1):
            continue
        for name, indices in rows_by_id(text, table, context):
            cell_id = name if role == "cell_id" else f"{labels.cell_id}-{word}{name.lower().removeprefix(word).strip()}"
            yield labels.of(cell_id), rows.take(indices) if distinct > 1 else rows
        return
    yield labels, rows


def _with_nominal(labels: Labels, rows: DataRows, table: TableStructure, context: ReadContext) -> Labels:
    """The labels with the nominal capacity, if a column gives it."""
    if "nominal_ah" not in rows.numbers or not (nominal := float(rows.numbers["nominal_ah"][0])) > 0:
        return labels
    if is_bare(table, "nominal_ah"):
        nominal = nominal_in_ah(nominal, table.columns["nominal_ah"].header, context)
    return replace(labels, nominal_ah=nominal)


def _checked_log(
    rows: DataRows, time_s: Array, voltage_v: Array, table: TableStructure, bare: dict[str, str], context: ReadContext
) -> tuple[Array, Array, Array]:
    """The seconds, amperes and volts, without stray readings."""
    # Until the current has its sign, a reversal can pass for a spike. So this first pass only serves to find the sign.
    smooth_v = without_stray_voltages(time_s, rows.numbers["current_a"], voltage_v, Remarks())
    cell_v = median_cell_v(smooth_v) if smooth_v.ndim > 1 else smooth_v
    rows.numbers["current_a"] = without_stray_currents(time_s, rows.numbers["current_a"], cell_v, context)
    time_s, current_a = _checked_time_and_current(rows, time_s, cell_v, table, bare, context)
    if smooth_v is not voltage_v:
        voltage_v = without_stray_voltages(time_s, current_a, voltage_v, context)
    return time_s, current_a, voltage_v


def _checked_time_and_current(
    rows: DataRows, time_s: Array, voltage_v: Array, table: TableStructure, bare: dict[str, str], context: ReadContext
) -> tuple[Array, Array]:
    """The seconds, and the amperes with charge positive, checked against the tester's charge counters."""
    states = directions(rows.texts["state"]) if "state" in rows.texts else None
    counted = {role: rows.numbers[role] for role in _COUNTERS if role in rows.numbers}
    one_way = {role: counted[role] for role in DIRECTIONS if role in counted}
    evidence = SignEvidence(time_s, voltage_v, states, rows.numbers.get("step"), one_way)
    current_a = charge_positive(rows.numbers["current_a"], evidence, context)
    if bare:
        stated = [rows.numbers[role] for role in _COUNTERS if role in rows.numbers and table.columns[role].unit]
        size_ah = context.labels.nominal_ah or max((float(np.ptp(np.nan_to_num(ah))) for ah in stated), default=None)
        logged = current_a
        time_s, current_a, context.open_unit = log_in_si_units(time_s, current_a, voltage_v, bare, size_ah, context)
        if current_a is not logged and not stated:  # beside mA, a counter without a unit is in mAh
            counted = {role: counter / 1000 for role, counter in counted.items()}
    if counted:
        check_counters(time_s, current_a, counted, context)
    return time_s, current_a
