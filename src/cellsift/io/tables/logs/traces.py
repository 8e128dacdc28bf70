"""From a table of time, current and voltage to traces and string logs. The thresholds are our own choice."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.records import Labels, StringLog, Trace, median_cell_v
from cellsift.core.settings import CELL_VOLTAGE
from cellsift.core.wording import count
from cellsift.io.context import ReadContext
from cellsift.io.tables.asides import marked_columns
from cellsift.io.tables.clocks import as_datetime
from cellsift.io.tables.data_rows import DataRows, rows_by_id
from cellsift.io.tables.logs import log_columns, strings
from cellsift.io.tables.logs.current_sign import DIRECTIONS, SignEvidence, charge_positive, check_counters, directions
from cellsift.io.tables.logs.stray_readings import without_stray_currents, without_stray_voltages
from cellsift.io.tables.logs.temperatures import sensor_columns, temperatures_in
from cellsift.io.tables.logs.timeline import TIMES, from_start, in_time_order, timed_rows
from cellsift.io.tables.structure import Column, TableStructure, TableType
from cellsift.io.tables.units import MAX_CELL_AH, holds_millivolts, in_volts, is_bare, log_in_si_units, report_guess
from cellsift.io.tables.vocabularies import TRACE

_COUNTERS = ("counter_ah", "charged_ah", "discharged_ah")
_OWNERS = {"cell_id": "", "channel": "ch", "test_id": "test"}  # what tells cells apart, and its word in their ids


def _missing_columns(table: TableStructure) -> list[str]:
    is_timed = table.columns_for(*TIMES) or (table.options.interval_s and not log_columns.lists_cells(table))
    missing = [] if is_timed else ["time"]
    missing += [role.partition("_")[0] for role in ("current_a", "voltage_v") if role not in table.columns]
    if missing == ["voltage"] and strings.string_columns(table):
        return []
    if missing[:1] == ["current"] and log_columns.may_lack_current(table) and strings.string_columns(table):
        return []
    return [] if missing and "time" not in missing and log_columns.channel_columns(table) else missing


TRACES = TableType("a log", TRACE, _missing_columns, log_columns.with_unnamed_clock)


def read_traces(table: TableStructure, context: ReadContext) -> Iterator[Trace | StringLog]:
    """A record for each cell, channel or series string in a log, with time that never falls and charge positive."""
    channels = log_columns.channel_columns(table)
    cells = {} if channels else strings.string_columns(table)
    voltages = (*cells.values(), *(own["voltage_v"] for own in channels.values()))
    context.asides += marked_columns(table.sheet, [column.position for column in voltages])
    if not channels:
        yield from read_log(table, cells, context)
        return
    # A charger logs its empty slots too. In any other table, a channel without a voltage may be a dead cell.
    is_plain = context.format_name == "table"
    in_use = [number for number, own in channels.items() if is_plain or _has_readings(table, own["voltage_v"])]
    if not in_use:
        raise InputError("no-cell-voltage", "no channel holds a voltage", "Save the log while a programme runs")
    for number in in_use:
        channel = replace(context, labels=context.labels.of_channel(number) if len(in_use) > 1 else context.labels)
        columns = table.columns_for(*TIMES, "temperature_c") | channels[number]
        others = {column.position for n, own in channels.items() if n != number for column in own.values()}
        ignored = {**table.meanings, **dict.fromkeys(others, "ignore")}
        yield from read_log(replace(table, columns=columns, alternatives={}, meanings=ignored), {}, channel)


def _has_readings(table: TableStructure, column: Column) -> bool:
    blocks = table.blocks(ReadContext(), [column.position])
    return any(column.fields(block).str.contains("[1-9]").any() for block in blocks)


def read_log(table: TableStructure, cells: Mapping[str, Column], context: ReadContext) -> Iterator[Trace | StringLog]:
    """The records of one channel. `cells` holds the voltage column of each cell of a string, and is otherwise empty."""
    readings = ("current_a",) if cells else ("current_a", "voltage_v")
    for role in readings:
        for ignored in table.alternatives.get(role, ()):
            cause = "{used:quoted} was read, and the later {ignored:quoted} was not"
            context.warn("column-ignored", cause, used=table.columns[role].header, ignored=ignored.header)
    strings.warn_of_lookalikes(table, cells, context)
    if not cells:
        log_columns.refuse_unnamed_channels(table)
    packs, alarms = log_columns.pack_columns(table, cells), log_columns.alarm_columns(table)
    columns = table.columns_for(*readings, "step", "nominal_ah", *_COUNTERS, "state", *_OWNERS)
    columns |= log_columns.bms_columns(table, cells, packs) | packs | alarms
    columns |= (extremes := log_columns.extreme_tap_columns(table))
    columns |= (meters := log_columns.meter_columns(table))
    columns |= (resistances := log_columns.cell_resistance_columns(table, len(cells)))
    columns |= {f"cell {name}": column for name, column in cells.items()}
    sensors, sparse = sensor_columns(table, columns), strings.is_sparse(table, cells)
    columns |= sensors
    required = [role for role in readings if role in columns and not sparse]
    all_rows, per_step, bare, first_clock_s = timed_rows(table, columns, required, context)
    if "current_a" not in columns:
        cause = "no current was found, so the log shows drift and over-discharge, but no capacity"
        context.warn("no-current", cause, "If it has one, name it with {@read.columns}")
        all_rows.numbers["current_a"] = np.zeros(len(all_rows))  # until the checks of time and sign are through
    elif is_bare(table, "current_a"):
        bare["current"] = columns["current_a"].header
    log_columns.name_packs(all_rows, packs, len(cells), _OWNERS)
    headers = {role: header for role, header in table.headers_by_role().items() if not cells or role != "voltage_v"}
    for labels, rows in _rows_by_cell(all_rows, table, context):
        own, texts = context.copy(), [part.texts for part in (rows, *rows.left_out)]
        faults, remarks = log_columns.alarms_in(texts, alarms | table.columns_for("state"))
        own.asides += tuple(log_columns.metered(rows.numbers, meters))
        rows = strings.in_sweeps(rows, own) if sparse else rows
        rows = in_time_order(rows, f"cell {next(iter(cells))}" if cells else "voltage_v", per_step, own)
        time_s, started = from_start(rows.numbers["time"]), as_datetime(rows.numbers["time"][0])
        if len(rows) == len(all_rows):
            started = started or as_datetime(first_clock_s)
        if cells:
            voltage_v = strings.string_voltages(rows, cells, own)
            names = list(cells)[: voltage_v.shape[1]]
            headers["cells"] = f"{count(len(names), 'voltage')}, {names[0]} to {names[-1]}"
        else:
            names, column = [], columns["voltage_v"]
            voltage_v = in_volts(rows.numbers["voltage_v"], column.header, column.unit is not None, own)
        own.labels = _with_nominal(labels, rows, table, own)
        time_s, current_a, voltage_v = _checked_log(rows, time_s, voltage_v, table, bare, own)
        current_a = current_a if "current_a" in columns else np.full(len(time_s), np.nan)
        temperature_c, sensor, others_c = temperatures_in(rows.numbers, sensors, own, is_string=bool(cells))
        for part in rows.left_out:  # their readings have no place in the log, so heat there is only a question
            aside_c, name, _ = temperatures_in(part.numbers, sensors, ReadContext(), is_string=bool(cells))
            others_c |= {} if aside_c is None else {name: max(float(np.nanmax(aside_c)), others_c.get(name, 0))}
        taps_v = _extreme_taps_v(rows, extremes)
        own.asides += tuple(log_columns.beyond_the_cells(taps_v, voltage_v) if cells else ())
        logged_mohm = (rows.numbers[role][rows.numbers[role] > 0] for role in resistances)
        reading = own.reading(
            headers | ({"temperature_c": sensor} if sensor else {}),
            other_temperatures=others_c,
            own_resistance_mohm=tuple(float(np.median(mohm)) if len(mohm) else 0.0 for mohm in logged_mohm),
            alarms=faults,
            remarks=remarks,
            cell_columns=tuple(table.headers[cells[name].position].strip() for name in names),
            declared_pack=CELL_VOLTAGE in table.meanings.values(),
        )
        logged = time_s, current_a, voltage_v, reading, temperature_c, started, log_columns.claims_in(rows.numbers)
        if cells:
            ids = tuple(name if labels is context.labels else f"{labels.cell_id}-{name}" for name in names)
            yield StringLog(own.labels.of(context.labels.cell_id), ids, *logged, labels.cell_id)
        else:
            strings.refuse_turns(voltage_v[:, None], current_a, "cell")
            counter_ah = rows.numbers.get("discharged_ah", rows.numbers.get("counter_ah"))
            yield Trace(own.labels, *logged, counter_ah, extreme_taps_v=taps_v)


def _extreme_taps_v(rows: DataRows, extremes: Mapping[str, Column]) -> dict[str, Array]:
    read = {tap: rows.numbers[tap] for tap in extremes if np.isfinite(rows.numbers[tap]).any()}
    in_mv = {tap: holds_millivolts(tap_v) for tap, tap_v in read.items()}
    if "spread" in read:  # it is too small for its size to show the unit, but volts have decimals
        in_mv["spread"] = not (extremes["spread"].unit or np.nanmax(read["spread"] % 1))
    return {tap: tap_v / (1000 if in_mv[tap] else 1) for tap, tap_v in read.items()}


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
        in_mah = nominal > MAX_CELL_AH
        report_guess(table.columns["nominal_ah"].header, "mAh" if in_mah else "Ah", in_mah, context)
        nominal /= 1000 if in_mah else 1
    return replace(labels, nominal_ah=nominal)


def _checked_log(
    rows: DataRows, time_s: Array, voltage_v: Array, table: TableStructure, bare: dict[str, str], context: ReadContext
) -> tuple[Array, Array, Array]:
    """The seconds, amperes and volts without stray readings, with charge positive, and checked against the counters."""
    # Until the current has its sign, a reversal can pass for a spike. So this first pass only serves to find the sign.
    smooth_v = without_stray_voltages(time_s, rows.numbers["current_a"], voltage_v, ReadContext())
    cell_v = median_cell_v(smooth_v) if smooth_v.ndim > 1 else smooth_v
    current_a = without_stray_currents(time_s, rows.numbers["current_a"], cell_v, context)
    states = directions(rows.texts["state"]) if "state" in rows.texts else None
    counted = {role: rows.numbers[role] for role in _COUNTERS if role in rows.numbers}
    one_way = {role: counted[role] for role in DIRECTIONS if role in counted}
    evidence = SignEvidence(time_s, cell_v, states, rows.numbers.get("step"), one_way)
    logged = current_a = charge_positive(current_a, evidence, context)
    if bare:
        stated = [counter for role, counter in counted.items() if table.columns[role].unit]
        size_ah = context.labels.nominal_ah or max((float(np.ptp(np.nan_to_num(ah))) for ah in stated), default=None)
        time_s, current_a = log_in_si_units(time_s, current_a, cell_v, bare, size_ah, context)
        if current_a is not logged and not stated:  # beside mA, a counter without a unit is in mAh
            counted = {role: counter / 1000 for role, counter in counted.items()}
    if counted:
        check_counters(time_s, current_a, counted, context)
    if smooth_v is not voltage_v:
        voltage_v = without_stray_voltages(time_s, current_a, voltage_v, context)
    return time_s, current_a, voltage_v
