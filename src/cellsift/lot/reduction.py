"""What a lot keeps of one file's records: the measurements of its fast tests, and its observations."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress, zip_longest
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.asides import doubts_of_log, readings_in_titles
from cellsift.cells.observations import DEVICE_RESISTANCE, IF_FULL, MEASURED, STATED, Observations, Quantity, observed
from cellsift.cells.plausibility import BARE_CURRENT
from cellsift.cells.questions import Doubt
from cellsift.cells.similar_ids import SPELLING, SPELLINGS
from cellsift.cells.stated_results import WHOLE_NUMBER
from cellsift.cells.tables import observations_in
from cellsift.core.arrays import Columns
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, Record, Spectrum, StringLog, Trace
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.fast_tests import test_named
from cellsift.io.loading import LoadedInputs, Parts, UnusedError
from cellsift.lot.recognition import Unit, as_unit, recognise
from cellsift.lot.several_packs import STRING_TABLES, string_tables
from cellsift.safety import charge_balance
from cellsift.safety.checking import OF_WHOLE_LOG, readings_in_log
from cellsift.safety.evidence import Log
from cellsift.safety.high_resistance import tap_resistances
from cellsift.safety.modules import TAP
from cellsift.safety.voltage_limits import may_break_limits
from cellsift.signals.full_tests import counting_test, largest_discharge
from cellsift.signals.resistance import MAX_DELTA_T_S, step_resistance_mohm
from cellsift.signals.steps import steps_of

# A reduction has a table for each fast test, under its name, one for each quantity that a table states, one for all
# that logs show, and one for those logs that are no reason to add a cell to the lot.
_OBSERVED = "observed "
_IN_LOGS, IN_UNUSED_LOGS = _OBSERVED + "in logs", _OBSERVED + "in unused logs"
_NUMPY_TYPES: dict[object, str] = {pl.String(): "object", pl.Date(): "datetime64[D]", pl.Float64(): "float64"}
_ROW_TYPES = {name: _NUMPY_TYPES[kind] for name, kind in STATED.items()}
OF_WEAKEST_TAP = "weakest tap's "  # before the name of a test: the same rows, were all cells like the weakest tap
_BY_DEVICE = {"code": "resistance_mohm", "column": DEVICE_RESISTANCE}
_IN_PAUSES, _FEWEST_PAUSES = "the pauses of its discharge", 5  # our own choice: so many give a median resistance
_Row = tuple[Quantity, dict[str, Any]]


def tests_in(tables: Iterable[str]) -> list[str]:
    return [name for name in tables if not name.startswith((_OBSERVED, OF_WEAKEST_TAP, *STRING_TABLES))]


def observations_of(loaded: LoadedInputs) -> Observations:
    """Each cell is only `MENTIONED`. With a string's cell, `text` has the flag of a faulty sensor."""
    tables = [
        (name.removeprefix(_OBSERVED), rows) for name, rows in loaded.tables.items() if name.startswith(_OBSERVED)
    ]
    stated = (observed(Quantity(name), rows) for name, rows in tables if "quantity" not in rows)
    return Observations.joined([*stated, _in_logs(loaded, _IN_LOGS)])


def in_unused_logs(loaded: LoadedInputs, cell_ids: pl.Series) -> Observations:
    """What logs without a test show of these cells. Under an id such as `C5_retest`, only what asks a question."""
    if not (found := _in_logs(loaded, IN_UNUSED_LOGS).without(Quantity.MENTIONED)):
        return found
    others = found.table().select(pl.col("cell_id").unique()).filter(~pl.col("cell_id").is_in(cell_ids.implode()))
    lot = cell_ids.to_frame("cell_id").select(key=SPELLING, meant="cell_id")
    names = others.with_columns(key=SPELLINGS.list.unique()).explode("key").join(lot, "key")
    asking = found.only(Quantity.DOUBT, *charge_balance.READS)
    renamed = asking.map(lambda rows: rows.join(names, "cell_id").with_columns(cell_id="meant").select(rows.columns))
    return found.about(cell_ids) + renamed


def _in_logs(loaded: LoadedInputs, table: str) -> Observations:
    parts = loaded.tables[table].partition_by("quantity") if table in loaded.tables else ()
    return Observations.joined(observed(Quantity(rows["quantity"][0]), rows) for rows in parts)


def reduce_records(records: Iterable[Record], options: ReadOptions) -> tuple[Parts, list[Message]]:
    """The rows for each table of the lot, and the warnings. This runs in a worker, and its result is cached."""
    parts: dict[str, list[Columns]] = defaultdict(list)
    warnings: list[Message] = []
    shown: list[_Row] = []
    unused: dict[Message, list[str]] = defaultdict(list)  # the ids of the records that held nothing, by reason
    for logged in records:
        record, own_options, _, taps, weakest_tap = unit = as_unit(logged, options)
        warnings += record.reading.warnings
        if not isinstance(found := recognise(record, own_options), Message):
            parts[found[0]].append(found[1])
            if taps and isinstance(record, Trace) and weakest_tap is not None:
                all_weak = replace(record, voltage_v=len(taps.cell_ids) * taps.voltage_v[:, weakest_tap])
                if (weakest := test_named(found[0]).reduce(all_weak, own_options)) is not None:
                    parts[OF_WEAKEST_TAP + found[0]].append(weakest)
        if isinstance(record, CellTable):
            # A table of notes belongs to the lot as much as one of capacities, but one of broken tests does not.
            has_capacity = not {"capacity_ah", "soh_pct"}.isdisjoint(record.known.columns)
            if isinstance(found, Message) and found.code != "no-test-in-table" and not has_capacity:
                unused[found] += []
                continue
            for quantity, rows in observations_in(record, options, warnings, as_test=True).parts.items():
                parts[_OBSERVED + quantity].append(rows.select(*STATED).to_dict())
            continue
        listed, stands_alone = _observations_in_log(record, unit, has_test=not isinstance(found, Message))
        if isinstance(found, Message) and not stands_alone:
            unused[found].append(record.labels.cell_id)
            if not isinstance(record, StringLog):  # any pack has a "Cell 1"
                parts[IN_UNUSED_LOGS].append(_as_columns(listed))
            continue
        shown += listed
        for name, columns in string_tables(record).items() if isinstance(record, StringLog) else ():
            parts[name].append(columns)
    if not shown and parts.keys() <= {IN_UNUSED_LOGS}:
        refusal = UnusedError(next(iter(unused), Message("no-data", "it holds no data", "Export it again")))
        refusal.tables = dict(parts)
        raise refusal
    for reason, cell_ids in unused.items():
        warnings.append(reason.at(some(cell_ids) or "one of its tables"))
        shown += [(Quantity.MENTIONED, {"cell_id": cell_id}) for cell_id in cell_ids]
    if shown:
        parts[_IN_LOGS].append(_as_columns(shown))
    return dict(parts), list(dict.fromkeys(warnings))


def _as_columns(rows: list[_Row]) -> Columns:
    """As NumPy's arrays, which for a few rows cost far less than a frame."""
    columns = {name: np.array([row.get(name) for _, row in rows], kind) for name, kind in _ROW_TYPES.items()}
    return columns | {"quantity": np.array([quantity.value for quantity, _ in rows], object)}


def _observations_in_log(log: Log | Spectrum, unit: Unit, *, has_test: bool) -> tuple[list[_Row], bool]:
    """The observations, and whether they alone make the log worth keeping."""
    cell_ids = log.cell_ids if isinstance(log, StringLog) else (log.labels.cell_id,)
    rows, stands_alone = ([], False) if isinstance(log, Spectrum) else readings_in_log(log, cell_ids)
    rows = [(kind, row | {"text": row["cell_id"]} if kind is Quantity.DOUBT else row) for kind, row in rows]
    own_mohm, faults = log.reading.own_resistance_mohm, unit.sensor_faults
    if unit.taps:  # they show all that the module's voltage does
        of_taps, taps_stand_alone = _of_taps(unit.taps, unit)
        rows = [(kind, row) for kind, row in rows if kind in OF_WHOLE_LOG + charge_balance.READS] + of_taps
        own_mohm, faults, stands_alone = (), [], stands_alone or taps_stand_alone
    stands_alone = stands_alone or any(may_break_limits(kind, row.get("value", 0), unit.options) for kind, row in rows)
    for cell_id, fault, mohm in zip_longest(cell_ids, faults, own_mohm[: len(cell_ids)]):
        own: list[_Row] = [(Quantity.MENTIONED, {"text": fault and str(fault)}), *_of_each_cell(log, unit.options)]
        own += [(Quantity.RESISTANCE, {"value": mohm, **_BY_DEVICE})] if mohm and mohm > 0 else []
        rows += [(quantity, row | {"cell_id": cell_id}) for quantity, row in own]
    stands_alone = stands_alone or any(doubts_of_log(log.labels.cell_id, log.reading))
    stands_alone = stands_alone or any(quantity in MEASURED and row["value"] for quantity, row in rows)
    # The start of a discharge to the cut-off may be in doubt, as in a log that begins under load.
    if isinstance(log, Trace) and not (has_test or stands_alone or log.reading.open_unit or unit.options.test):
        test = largest_discharge(log, unit.options)
        if test and (stands_alone := test.may_be_full and not test.short_of_empty_v):
            start = {"code": IF_FULL, "text": f"{test.start_v:.4g} V ({test.short_of_full_v:.2g} V short)"}
            rows.append((Quantity.CAPACITY, {"cell_id": cell_ids[0], "value": test.capacity_ah, **start}))
    day = log.started.date() if isinstance(log, Trace | StringLog) and log.started else None
    return [(quantity, row | {"measured_at": day}) for quantity, row in rows], stands_alone


def _of_taps(taps: StringLog, module: Unit) -> tuple[list[_Row], bool]:
    """Each tap's readings as the module's, and the figures that compare the taps."""
    cell_id, steps = module.record.labels.cell_id, steps_of(taps)
    names = [f"{TAP}{number}" for number in range(1, len(taps.cell_ids) + 1)]
    found, stands_alone = readings_in_log(taps, names)
    unread = list(compress(names, module.sensor_faults))
    if any(warning.code == "cells-do-not-add-up" for warning in module.record.reading.warnings):
        unread.append("one or more cells")
    found += [(Quantity.DOUBT, {"cell_id": name, "code": Doubt.UNREAD_TAP.value}) for name in unread]
    found += tap_resistances(taps, names, module.record.reading.own_resistance_mohm)
    words = {Quantity.DOUBT: "{} of {}", Quantity.HAZARD: "{} fell far below the others"}
    rows: list[_Row] = [(Quantity.SERIES, {"value": len(names)})]
    for kind, row in found:
        named = {"text": words[kind].format(row["cell_id"], cell_id)} if kind in words else {"column": row["cell_id"]}
        rows.append((kind, row | named))
    first_v = taps.voltage_v[steps.last_row[0] if steps.direction[0] == 0 else 0]  # after the first rest, if any
    spread_mv = round(1000 * float(np.fmax.reduce(first_v) - np.fmin.reduce(first_v)), 1)
    rows.append((Quantity.FIGURE, {"code": "tap_spread_mv", "value": spread_mv}))
    if module.weakest_tap is not None:
        rows.append((Quantity.FIGURE, {"code": "weakest_tap", "value": module.weakest_tap + 1, "column": WHOLE_NUMBER}))
    return [(kind, row | {"cell_id": cell_id}) for kind, row in rows], stands_alone


def _of_each_cell(log: Log | Spectrum, options: ReadOptions) -> Iterator[_Row]:
    labels = log.labels
    for doubt, text in doubts_of_log(labels.cell_id, log.reading):
        yield Quantity.DOUBT, {"code": doubt.value, "text": text}
    if labels.nominal_ah:
        yield Quantity.NOMINAL, {"value": labels.nominal_ah}
    if labels.chemistry:
        yield Quantity.CHEMISTRY, {"text": labels.chemistry}
    if isinstance(log, StringLog):
        return
    yield from readings_in_titles(log.reading)
    if isinstance(log, Spectrum) and log.rest_v:
        yield Quantity.TEST_VOLTAGE, {"value": log.rest_v, "column": "its voltage in the sweep"}
    if labels.temperature_c is not None:  # it may be the chamber's
        stated = {"code": Doubt.UNKNOWN_SENSOR.value, "column": "temperature_c"}
        yield Quantity.TEMPERATURE, {"value": labels.temperature_c, **stated}
    if labels.physical_cell:
        yield Quantity.FIGURE, {"code": "physical_cell", "text": labels.physical_cell}
    if not isinstance(log, Spectrum) and (last := counting_test(log, options)):
        header = log.reading.open_unit
        size = {"value": last.capacity_ah, "basis": labels.soh_pct}
        if header:
            yield Quantity.BARE_CAPACITY, size | {"code": BARE_CURRENT, "column": header}
        else:
            yield Quantity.CAPACITY, size
        if last.sag_mohm > 0 and not header:
            yield Quantity.MAYBE_RESISTANCE, {"value": last.sag_mohm}
        yield Quantity.FIGURE, {"code": "cutoff_v", "value": last.cutoff_v}
        yield Quantity.FIGURE, {"code": "test_current_a", "value": last.current_a}
        if isinstance(log, Trace) and len(last.stages) >= _FEWEST_PAUSES and not header:
            rows = slice(steps_of(log).first_row[last.stages[0]], steps_of(log).last_row[last.step])
            mohm, delta_t_s = step_resistance_mohm(log.time_s[rows], log.current_a[rows], log.voltage_v[rows, None])
            if mohm[0] > 0 and delta_t_s <= MAX_DELTA_T_S:
                yield Quantity.RESISTANCE, {"value": mohm[0], "code": "resistance_mohm", "column": _IN_PAUSES}
    elif labels.soh_pct is not None:
        yield Quantity.CAPACITY, {"value": None, "basis": labels.soh_pct}
