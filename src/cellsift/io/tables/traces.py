"""From a table of time, current and voltage to traces and string logs."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.records import Labels, StringLog, Trace, median_cell_v
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count, quoted, some
from cellsift.io.remarks import Remarks
from cellsift.io.tables import clocks, timeline
from cellsift.io.tables import sign_and_scale as signals
from cellsift.io.tables.body import Body, read_body
from cellsift.io.tables.channels import channel_columns, string_columns
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.ids import rows_by_id
from cellsift.io.tables.structure import Column, Kind, Layout
from cellsift.io.tables.vocabularies import TRACE, VOLTS

_TIMES = ("time_s", "step_time_s", "clock")
_COUNTERS = ("counter_ah", "charged_ah", "discharged_ah")


def _lacks(layout: Layout) -> list[str]:
    lacks = [] if any(role in layout.columns for role in _TIMES) else ["time"]
    lacks += [name for name, role in (("current", "current_a"), ("voltage", "voltage_v")) if role not in layout.columns]
    if lacks == ["voltage"] and string_columns(layout):
        return []
    return [] if lacks and "time" not in lacks and channel_columns(layout) else lacks


TRACES = Kind("a log", TRACE, _lacks)


def read_traces(
    layout: Layout, labels: Labels, format_name: str, options: ReadOptions, remarks: Remarks
) -> Iterator[Trace | StringLog]:
    if channels := channel_columns(layout):
        shared = {role: column for role, column in layout.columns.items() if role in _TIMES}
        for tag, own in channels.items():
            channel = labels.of(f"{labels.cell_id}-ch{tag}") if len(channels) > 1 else labels
            one = replace(layout, columns=shared | own, rivals={})
            yield from _read_log(one, {}, channel, format_name, options, remarks.copy())
    else:
        yield from _read_log(layout, string_columns(layout), labels, format_name, options, remarks)


def _read_log(
    layout: Layout,
    cells: Mapping[str, Column],
    labels: Labels,
    format_name: str,
    options: ReadOptions,
    remarks: Remarks,
) -> Iterator[Trace | StringLog]:
    for role in ("current_a",) if cells else ("current_a", "voltage_v"):
        for rival in layout.rivals.get(role, ()):
            remarks.warn(
                f"{quoted(layout.columns[role].header)} was read, and the later {quoted(rival.header)} was not"
            )
    body, time_key = _body(layout, cells, options, remarks)
    columns = {role: text for role, text in layout.described().items() if not cells or role != "voltage_v"}
    if cells:
        names = list(cells)
        columns["cells"] = f"{count(len(names), 'voltage')}, {names[0]} to {names[-1]}"
    for own_labels, part in _by_cell(body, layout, labels, remarks):
        own_remarks = remarks.copy()
        part, time_s, current_a, voltage_v = _mended(part, time_key, layout, cells, options, own_remarks)
        if "nominal_ah" in part.numbers and part.numbers["nominal_ah"][0] > 0:
            own_labels = replace(own_labels, nominal_ah=float(part.numbers["nominal_ah"][0]))
        reading = own_remarks.reading(format_name, columns)
        if cells:
            prefix = "" if own_labels is labels else f"{own_labels.cell_id}-"
            yield StringLog(labels, tuple(prefix + name for name in cells), time_s, current_a, voltage_v, reading)
        else:
            yield Trace(own_labels, time_s, current_a, voltage_v, reading)


def _body(layout: Layout, cells: Mapping[str, Column], options: ReadOptions, remarks: Remarks) -> tuple[Body, str]:
    # A clock without the step's number is surer than step times; with the number, step times are finer.
    order = _TIMES if "step" in layout.columns else ("time_s", "clock", "step_time_s")
    time_key = next(role for role in order if role in layout.columns)
    required = [time_key, "current_a", *([] if cells else ["voltage_v"])]
    dated = time_key == "time_s" and _date_apart(layout)
    required += ["clock"] * dated
    roles = [*required, *(role for role in ("step", "nominal_ah", *_COUNTERS) if role in layout.columns)]
    numbers = {role: (layout.columns[role], layout.vocabulary.units(role) or {}) for role in roles}
    numbers |= {f"cell {name}": (column, VOLTS) for name, column in cells.items()}
    texts = {role: layout.columns[role] for role in ("state", "cell_id", "channel") if role in layout.columns}
    body = read_body(layout, numbers, texts, required, options, remarks)
    time = timeline.seconds_of(body, time_key, options, remarks)
    if dated:
        time = time + timeline.seconds_of(body, "clock", options, remarks)
    elif time_key in body.numbers and time_key != "clock":
        stated = layout.columns[time_key].unit is not None
        if "clock" in layout.columns:
            time = timeline.in_seconds(time, _first_clock_s(layout, time, time_key, options), stated, remarks)
        elif not stated:
            remarks.note("the time has no unit, and was read as seconds")
    if layout.columns["current_a"].unit is None:
        remarks.note("the current has no unit, and was read as amperes")
    body.times.clear()
    body.numbers["time"] = time
    body.numbers.pop(time_key, None)
    if not (known := np.isfinite(time)).all():
        if not known.any():
            raise InputError(f"{quoted(layout.columns[time_key].header)} holds no usable time. Check read.day_first.")
        remarks.warn(f"left out {count(int((~known).sum()), 'row')} with an impossible date")
        body = body.take(known)
    return body, time_key


def _date_apart(layout: Layout) -> bool:
    """Whether one column has the day, and the time column only the time of day."""
    if "clock" not in layout.columns or name_key(layout.columns["time_s"].header) not in ("time", "zeit", "时间"):
        return False
    day, time = (layout.columns[role].position for role in ("clock", "time_s"))
    row = next((row for row in layout.sample(5) if len(row) > max(day, time)), None)
    return (
        row is not None and ":" in row[time] and bool(re.fullmatch(r"\s*\d+[-/.]\w+[-/.]\d+( 00:00:00)?\s*", row[day]))
    )


def _first_clock_s(layout: Layout, time: Array, time_key: str, options: ReadOptions) -> Array:
    """The wall clock of the first rows. It only checks the unit of time, so the rest need not be parsed."""
    position, own = layout.columns["clock"].position, layout.columns[time_key].position
    rows = [row for row in layout.sample(300) if len(row) > max(position, own)]
    text = pl.Series(
        [row[position] for row in rows if any(c.isdigit() for c in row[own])][: len(time)], dtype=pl.String
    )
    if text.len() and clocks.looks_like_time(text[0]):
        return timeline.seconds_of(Body(times={"clock": clocks.parse_times(text)}), "clock", options, Remarks())
    numbers = text.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False)
    return clocks.stamps_s(np.asarray(numbers.to_numpy(), dtype=np.float64))


def _by_cell(body: Body, layout: Layout, labels: Labels, remarks: Remarks) -> Iterator[tuple[Labels, Body]]:
    for role in ("cell_id", "channel"):
        text = body.texts.pop(role, None)
        distinct = 0 if text is None else text.drop_nulls().n_unique()
        # A column that differs in every row numbers the rows, whatever it is called.
        if text is None or not distinct or distinct == len(body) > 2 or (role == "channel" and distinct == 1):
            continue
        for name, rows in rows_by_id(text, layout, remarks):
            cell_id = name if role == "cell_id" else f"{labels.cell_id}-ch{name.lower().removeprefix('ch').strip()}"
            yield labels.of(cell_id), body.take(rows) if distinct > 1 else body
        return
    yield labels, body


def _mended(
    body: Body, time_key: str, layout: Layout, cells: Mapping[str, Column], options: ReadOptions, remarks: Remarks
) -> tuple[Body, Array, Array, Array]:
    top = body.numbers["time"][:1000]
    if len(top) > 2 and np.count_nonzero(top[1:] < top[:-1]) > 0.8 * (len(top) - 1):
        remarks.note("the newest row came first; the order was turned")
        body = body.take(slice(None, None, -1))
    witnesses = [body.numbers["current_a"], body.numbers["voltage_v" if not cells else f"cell {next(iter(cells))}"]]
    steps = body.numbers.get("step")
    body.numbers["time"], keep = timeline.rising(
        body.numbers["time"], steps, witnesses, time_key == "step_time_s", remarks
    )
    if keep is not None:
        body = body.take(keep)
    time_s = timeline.from_start(body.numbers["time"])
    if cells:
        voltage_v = _string_voltages(body, cells, remarks)
        guide_v = median_cell_v(voltage_v)
    else:
        column = layout.columns["voltage_v"]
        guide_v = voltage_v = signals.in_volts(
            body.numbers["voltage_v"], column.header, column.unit is not None, remarks
        )
    states = signals.directions(body.texts["state"]) if "state" in body.texts else None
    current_a = signals.charge_positive(
        body.numbers["current_a"], guide_v, states, body.numbers.get("step"), options, remarks
    )
    both = [body.numbers[role] for role in _COUNTERS[1:] if role in body.numbers]
    if counters := both if len(both) == 2 else [body.numbers[role] for role in _COUNTERS[:1] if role in body.numbers]:
        signals.check_counter(time_s, current_a, counters, remarks)
    return body, time_s, current_a, voltage_v


def _string_voltages(body: Body, cells: Mapping[str, Column], remarks: Remarks) -> Array:
    voltage_v = np.empty((len(body.numbers["time"]), len(cells)))
    for i, name in enumerate(cells):
        voltage_v[:, i] = body.numbers.pop(f"cell {name}")
    stated = any(column.unit for column in cells.values())
    scratch = remarks if stated else Remarks()
    voltage_v = signals.in_volts(voltage_v, "a cell's voltage", stated, scratch)
    if not stated and scratch.warnings:
        remarks.note("the cells' voltages were read as millivolts")
    sample = voltage_v[:: max(1, len(voltage_v) // 200)]
    if not (sample > 0).any():
        raise InputError("no cell's column holds a voltage. Check the export.")
    level_v = float(np.median(sample[sample > 0]))
    # Management systems write 0 or 65535 when they miss a reading.
    missed = ~((voltage_v > 0.02 * level_v) & (voltage_v < 1.8 * level_v))
    if missed.any():
        remarks.note(f"{count(int(missed.sum()), 'voltage reading')} dropped out, and were left empty")
        if (below := (voltage_v < -0.02 * level_v).any(axis=0)).any():
            remarks.warn(
                f"the negative voltages of {some(np.array(list(cells))[below].tolist())} were left out; "
                "check whether that cell was driven into reversal, and mark it as damaged if so"
            )
        voltage_v[missed] = np.nan
    return voltage_v


def carries_on(first: Trace, second: Trace) -> bool:
    return first.labels.cell_id == second.labels.cell_id and 0 < first.time_s[-1] <= second.time_s[0]


def joined(first: Trace, second: Trace) -> Trace:
    """Two pieces of one test. If the second's time starts again, it follows on at once."""
    shift_s = 0.0 if second.time_s[0] >= first.time_s[-1] else first.time_s[-1]
    return replace(
        first,
        time_s=np.concatenate((first.time_s, np.maximum(second.time_s + shift_s, first.time_s[-1]))),
        current_a=np.concatenate((first.current_a, second.current_a)),
        voltage_v=np.concatenate((first.voltage_v, second.voltage_v)),
        reading=replace(first.reading, warnings=(*first.reading.warnings, *second.reading.warnings)),
    )
