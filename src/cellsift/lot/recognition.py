"""What a record is the test of, which fast test it holds or why it holds none; and all of that for `inspect`."""

import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, thinned
from cellsift.core.chemistry import chemistry_of
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, Record, Spectrum, StepTable, StringLog, Trace, median_cell_v
from cellsift.core.settings import ReadOptions
from cellsift.fast_tests import all_tests, test_named
from cellsift.fast_tests.pulse.sequences import MAX_PULSE_S, MAX_PULSES
from cellsift.io.discovery import Input
from cellsift.io.reading import read_input
from cellsift.signals.full_tests import counting_test, largest_discharge
from cellsift.signals.steps import steps_of, without_pauses
from cellsift.signals.voltages import sensor_faults, without_faults

_TAP = re.compile(r"(?i)aux|tap|辅助")  # what a cycler calls its further voltages, where a BMS says cell
_MOST_TAPS = 32  # our own choice: a longer string is a pack, whatever its columns are called
_KINDS = {Trace: "trace", StringLog: "string log", StepTable: "step table", Spectrum: "spectrum"}
_LISTED_STEPS = 200


class Unit(NamedTuple):
    """A record as it is graded: without pauses and faulty sensors, and for a module, with the voltage of the whole."""

    record: Record
    options: ReadOptions  # with a module's cells in series
    sensor_faults: list[str | None]  # of each cell or tap in a string
    taps: StringLog | None = None  # of a module
    weakest_tap: int | None = None  # counted from 0


def as_unit(record: Record, options: ReadOptions) -> Unit:
    if not isinstance(record := without_pauses(record), StringLog):
        return Unit(record, options, [])
    log = without_faults(record, faults := sensor_faults(record))
    chemistry = chemistry_of(options.chemistry or log.labels.chemistry)
    if np.nanmedian(thinned(log.voltage_v)) >= chemistry.module_v or not _is_one_module(log, options):
        return Unit(log, options, [*faults])
    whole, taps = as_whole(log)
    # The weakest tap has collapsed, or else the loads move it furthest. The jump at their start shows the contacts.
    steps, lowest_v, weakest = steps_of(whole), np.fmin.reduce(taps.voltage_v), None
    moved_v = steps.direction @ (taps.voltage_v[steps.last_row] - taps.voltage_v[steps.first_row])
    if (lowest_v < chemistry.over_discharged_v).any():
        weakest = int(np.nanargmin(lowest_v))
    elif steps.direction.any() and np.isfinite(moved_v).any():
        weakest = int(np.nanargmax(moved_v))
    return Unit(whole, options.model_copy(update={"series": len(faults)}), [*faults], taps, weakest)


def _is_one_module(log: StringLog, options: ReadOptions) -> bool:
    """Whether the user says so, a cycler logged its taps as auxiliary channels, or it is one sequence of pulses."""
    if options.series not in (None, 1, taps := len(log.cell_ids)):
        cause = "it has the voltages of {taps} single cells, but {@series:{series}} was given"
        remedy = "Leave that out, or export one file for each module, with all its taps"
        raise InputError("other-series", cause, remedy, taps=taps, series=options.series)
    if options.series:
        return options.series > 1
    if options.test == "pack" or log.reading.declared_pack or taps > _MOST_TAPS or not log.has_current:
        return False
    steps = steps_of(log)
    loads_s, from_rest = steps.duration_s[steps.direction != 0], not steps.direction[::2].any()
    only_pulses = from_rest and 1 < len(loads_s) <= MAX_PULSES and bool((loads_s <= MAX_PULSE_S).all())
    return only_pulses or all(map(_TAP.search, log.cell_ids))


def as_whole(log: StringLog) -> tuple[Trace, StringLog]:
    """The sum of a string's cells, which leaves out its contacts; and the string in the same rows."""
    summed_v = np.where(np.isnan(log.voltage_v), median_cell_v(log.voltage_v)[:, None], log.voltage_v).sum(axis=1)
    rows = np.isfinite(summed_v)
    time_s, current_a, taps_v = log.time_s[rows], log.current_a[rows], log.voltage_v[rows]
    temperature_c = None if log.temperature_c is None else log.temperature_c[rows]
    labels, beside = log.labels.of(log.unit_id or log.labels.cell_id), (log.reading, temperature_c, log.started)
    whole = Trace(labels, time_s, np.nan_to_num(current_a), summed_v[rows], *beside, taps_v=taps_v)
    return whole, StringLog(log.labels, log.cell_ids, time_s, current_a, taps_v)


def recognise(record: Record, options: ReadOptions) -> tuple[str, Columns] | Message:
    """The name of the first test that takes the record, with what it measured; or the reason why none does."""
    reasons = []
    for test in [test_named(options.test)] if options.test else all_tests():
        try:
            if (measurements := test.reduce(record, options)) is not None:
                return test.name, measurements
        except InputError as error:
            reasons.append(error.message)
    return reasons[0] if reasons else _no_test(record, options)


def no_test_in_table(numbers: list[str], test: str = "fast") -> Message:
    """`numbers` are the headers of its columns of numbers that were not recognised."""
    cause = "the table has cell ids, but no {test} test's features and no capacity"
    remedy = "If it is an intake list, give it with {@intake}"
    if numbers:
        cause += " (not recognised: {numbers:some quoted})"
        remedy = "Rename its columns, or name them with {@read.columns}"
    return Message("no-test-in-table", cause, remedy, test=test, numbers=numbers)


def _no_test(record: Record, options: ReadOptions) -> Message:
    test = options.test or "fast"
    if isinstance(record, CellTable):
        numbers = [column.name for column in record.other if column.cast(pl.Float64, strict=False).count()]
        return no_test_in_table(numbers, test)
    if isinstance(record, Spectrum):
        remedy = "Leave out {@test}, or move the file"
        return Message("other-test", "it holds a spectrum, and no {test} test", remedy, test=test)
    nearest = None if isinstance(record, StringLog) or options.test else largest_discharge(record, options)
    if nearest and (nearest.short_of_full_v or nearest.short_of_empty_v):
        return nearest.missed_end()
    rests, charges, discharges = ((steps_of(record).direction == sign).sum() for sign in (0, 1, -1))
    cause = "it holds no {test} test and no full capacity test "
    cause += "({rests:#rest}, {charges:#charge}, {discharges:#discharge})"
    remedy = "It may be cut off, or its time may be in another unit; see what `cellsift inspect` finds in it"
    return Message("no-test-in-log", cause, remedy, test=test, rests=rests, charges=charges, discharges=discharges)


def inspect_input(item: Input, options: ReadOptions) -> dict[str, Any]:
    """The file's name, format and records; or the error that it gives."""
    try:
        records = [(record.reading.format, _describe(record, options)) for record in read_input(item, options)]
    except InputError as error:
        return {"file": item.name, "format": None, "records": [], "error": error.message}
    return {"file": item.name, "format": records[0][0], "records": [record for _, record in records], "error": None}


def _describe(record: Record, options: ReadOptions) -> dict[str, Any]:
    unit, options, _, taps, _ = as_unit(record, options)
    found, record = recognise(unit, options), unit if taps else without_pauses(record)
    test, tests = (None, 0) if isinstance(found, Message) else (found[0], len(found[1]["cell_id"]))
    labels = {name: value for name, value in vars(record.labels).items() if value is not None}
    if isinstance(record, CellTable | StringLog):
        del labels["cell_id"]
    facts = _contents(record, options)
    is_reference = "capacity_ah" in facts or {"capacity_ah", "soh_pct"} & record.reading.columns.keys()
    return {
        "kind": _KINDS.get(type(record), "table of cells"),
        **labels,
        "test": test,
        "tests": tests,
        "problem": None if test or is_reference else found,
        "columns": dict(record.reading.columns),
        **({"cell_columns": list(record.reading.cell_columns)} if record.reading.cell_columns else {}),
        **facts,
        **({"taps": len(taps.cell_ids)} if taps else {}),
        "notes": list(record.reading.notes),
        "warnings": list(record.reading.warnings),
    }


def _range(values: Array) -> list[float]:
    return [float(np.nanmin(values)), float(np.nanmax(values))]


def _contents(record: Record, options: ReadOptions) -> dict[str, Any]:
    if isinstance(record, CellTable):
        cell_ids = record.known["cell_id"]
        return {"rows": cell_ids.len(), "cells": cell_ids.n_unique(), "other_columns": record.other.columns}
    if isinstance(record, Spectrum):
        return {"rows": len(record.frequency_hz), "frequency_hz": _range(record.frequency_hz)}
    steps = steps_of(record)
    if isinstance(record, StepTable):
        current_a, voltage_v, duration_s = steps.current_a, steps.last_v, steps.duration_s.sum()
    else:
        current_a, voltage_v, duration_s = record.current_a, record.voltage_v, np.ptp(record.time_s)
    facts: dict[str, Any] = {"rows": len(current_a), "duration_s": float(duration_s), "voltage_v": _range(voltage_v)}
    if isinstance(record, StringLog):
        facts["cells"] = len(record.cell_ids)
        if not record.has_current:  # and so no steps
            return facts
    elif test := counting_test(record, options):
        facts |= {"capacity_ah": round(test.capacity_ah, 9), "cutoff_v": test.cutoff_v}
    names = ("duration_s", "current_a", "first_v", "last_v", "charge_ah")
    listed = [
        {"kind": ("rest", "charge", "discharge")[int(steps.direction[i])]}
        | {name: None if np.isnan(value := getattr(steps, name)[i]) else float(f"{value:.6g}") for name in names}
        for i in range(min(len(steps), _LISTED_STEPS))
    ]
    return facts | {"current_a": _range(current_a), "step_count": len(steps), "steps": listed}
