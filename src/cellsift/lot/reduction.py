"""What a lot keeps of one file's records: the measurements of its fast tests, and its observations."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.asides import doubts_of_log
from cellsift.cells.observations import DEVICE_RESISTANCE, IF_FULL, MEASURED, STATED, Observations, Quantity, observed
from cellsift.cells.plausibility import BARE_CURRENT
from cellsift.cells.questions import Doubt
from cellsift.cells.stated_results import WHOLE_NUMBER
from cellsift.cells.tables import observations_in
from cellsift.core.arrays import Columns
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, ReadReport, Record, Spectrum, StepTable, StringLog, Trace
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.io.loading import LoadedInputs, Parts
from cellsift.lot.modules import Module
from cellsift.lot.recognition import Recognised, as_unit, recognise
from cellsift.lot.several_packs import CLOCK_TABLE, PATTERN_TABLE, string_tables
from cellsift.safety.checking import OF_WHOLE_LOG, TAP, readings_in_log
from cellsift.signals.full_tests import find_capacity_tests, largest_discharge
from cellsift.signals.ordinary_use import MIN_CELLS
from cellsift.signals.resistance import MAX_DELTA_T_S, step_resistance_mohm
from cellsift.signals.steps import steps_of

# A reduction has a table for each fast test, under its name, one for each quantity that a table states, and one
# for all that logs show.
_OBSERVED = "observed "
_IN_LOGS = _OBSERVED + "in logs"
_NUMPY_TYPES: dict[object, str] = {pl.String(): "object", pl.Date(): "datetime64[D]", pl.Float64(): "float64"}
_ROW_TYPES = {name: _NUMPY_TYPES[kind] for name, kind in STATED.items()}
OF_WEAKEST_TAP = "weakest tap's "  # before the name of a test: the same rows, were all cells like the weakest tap
_BY_DEVICE = {"code": "resistance_mohm", "column": DEVICE_RESISTANCE}
_IN_PAUSES, _FEWEST_PAUSES = "the pauses of its discharge", 5  # our own choice: so many give a median resistance
_Row = tuple[Quantity, dict[str, Any]]


def tests_in(tables: Iterable[str]) -> list[str]:
    return [name for name in tables if not name.startswith((_OBSERVED, OF_WEAKEST_TAP, CLOCK_TABLE, PATTERN_TABLE))]


def observations_of(loaded: LoadedInputs) -> Observations:
    """Each cell is only `MENTIONED`. With a string's cell, `text` has the flag of a faulty sensor."""
    tables = [
        (name.removeprefix(_OBSERVED), rows) for name, rows in loaded.tables.items() if name.startswith(_OBSERVED)
    ]
    stated = (observed(Quantity(name), rows) for name, rows in tables if "quantity" not in rows)
    in_logs = loaded.tables[_IN_LOGS].partition_by("quantity") if _IN_LOGS in loaded.tables else ()
    return Observations.joined([*stated, *(observed(Quantity(rows["quantity"][0]), rows) for rows in in_logs)])


def _as_columns(rows: Sequence[_Row]) -> Columns:
    """NumPy's arrays, which for a few rows cost far less than a frame."""
    columns = {name: np.array([row.get(name) for _, row in rows], kind) for name, kind in _ROW_TYPES.items()}
    return columns | {"quantity": np.array([quantity.value for quantity, _ in rows], object)}


def reduce_records(records: Iterable[Record], options: ReadOptions) -> tuple[Parts, list[Message]]:
    """The rows for each table of the lot, and the warnings. This runs in a worker, and its result is cached."""
    parts: dict[str, list[Columns]] = defaultdict(list)
    warnings: list[Message] = []
    shown: list[_Row] = []
    unused: dict[Message, list[str]] = defaultdict(list)  # the ids of the records that held nothing, by reason
    for logged in records:
        record, sensor_faults, module, own_options = as_unit(logged, options)
        warnings += record.reading.warnings
        if isinstance(found := recognise(record, own_options), Recognised):
            parts[found.test].append(found.measurements)
            if module and (tap := module.weakest_tap) is not None:
                weakest = recognise(module.if_all_were(tap), own_options)
                if isinstance(weakest, Recognised) and weakest.test == found.test:
                    parts[OF_WEAKEST_TAP + found.test].append(weakest.measurements)
        if isinstance(record, CellTable):
            # A table of notes belongs to the lot as much as one of capacities, but one of broken tests does not.
            useful = isinstance(found, Recognised) or found.code == "no-test-in-table"
            useful = useful or bool({"capacity_ah", "soh_pct"} & set(record.known.columns))
            said = observations_in(record, options, warnings, as_test=True).parts if useful else {}
            for quantity, rows in said.items():
                parts[_OBSERVED + quantity].append(rows.select(*STATED).to_dict())
        else:
            listed, stands_alone = _observations_in_log(record, sensor_faults, module, own_options)
            if not stands_alone and isinstance(found, Message) and (unsure := _capacity_if_full(record, own_options)):
                listed, stands_alone = [*listed, unsure], True
            useful = stands_alone or isinstance(found, Recognised)
            shown += listed if useful else ()
            for name, columns in string_tables(record).items() if useful and isinstance(record, StringLog) else ():
                parts[name].append(columns)
        if not useful and isinstance(found, Message):
            unused[found] += [] if isinstance(record, CellTable) else [record.labels.cell_id]
    if not parts and not shown:
        raise InputError(next(iter(unused), Message("no-data", "it holds no data", "Export it again")))
    for reason, cell_ids in unused.items():
        warnings.append(reason.at(some(cell_ids) or "one of its tables"))
        shown += [(Quantity.MENTIONED, {"cell_id": cell_id}) for cell_id in cell_ids]
    if shown:
        parts[_IN_LOGS].append(_as_columns(shown))
    return dict(parts), list(dict.fromkeys(warnings))


def _observations_in_log(
    log: Trace | StringLog | StepTable | Spectrum,
    sensor_faults: Sequence[str | None],
    module: Module | None,
    options: ReadOptions,
) -> tuple[list[_Row], bool]:
    """The observations, and whether they alone make the log worth keeping."""
    cell_ids = log.cell_ids if isinstance(log, StringLog) else (log.labels.cell_id,)
    rows, stands_alone = ([], False) if isinstance(log, Spectrum) else readings_in_log(log, cell_ids)
    rows = [(kind, row | {"text": row["cell_id"]} if kind is Quantity.DOUBT else row) for kind, row in rows]
    if module:  # its taps show all that its voltage does
        of_taps, taps_stand_alone = _of_taps(module, sensor_faults)
        rows = [(kind, row) for kind, row in rows if kind in OF_WHOLE_LOG] + of_taps
        sensor_faults, stands_alone = (), stands_alone or taps_stand_alone
    for cell_id, own_mohm in zip(cell_ids, log.reading.own_resistance_mohm if not module else (), strict=False):
        rows += [(Quantity.RESISTANCE, {"cell_id": cell_id, "value": own_mohm, **_BY_DEVICE})] * (own_mohm > 0)
    for cell_id, fault in zip(cell_ids, sensor_faults or [None], strict=True):
        rows.append((Quantity.MENTIONED, {"cell_id": cell_id, "text": fault and str(fault)}))
        rows += [(quantity, row | {"cell_id": cell_id}) for quantity, row in _of_each_cell(log, options)]
    day = log.started.date() if isinstance(log, Trace | StringLog) and log.started else None
    measured = any(quantity in MEASURED and row["value"] for quantity, row in rows)
    return [(quantity, row | {"measured_at": day}) for quantity, row in rows], stands_alone or measured


def _capacity_if_full(log: Trace | StringLog | StepTable | Spectrum, options: ReadOptions) -> _Row | None:
    """A discharge to the cut-off whose start is in doubt, as that of a log which begins under load."""
    if not isinstance(log, Trace) or log.reading.open_unit or options.test:
        return None
    if not (test := largest_discharge(log, options)) or test.short_of_empty_v or not test.may_be_full:
        return None
    start = f"{test.start_v:.4g} V ({test.short_of_full_v:.2g} V short)"
    row = {"cell_id": log.labels.cell_id, "value": test.capacity_ah, "code": IF_FULL, "text": start}
    return Quantity.CAPACITY, row | {"measured_at": log.started.date() if log.started else None}


def _of_taps(module: Module, sensor_faults: Sequence[str | None]) -> tuple[list[_Row], bool]:
    """Each tap's readings as the module's, and the figures that compare the taps."""
    taps, cell_id = module.taps, module.whole.labels.cell_id
    names = [f"{TAP}{number}" for number in range(1, len(taps.cell_ids) + 1)]
    found, stands_alone = readings_in_log(replace(taps, temperature_c=None, reading=ReadReport()), names)
    unread = (name for name, fault in zip(names, sensor_faults, strict=True) if fault)
    found += [(Quantity.DOUBT, {"cell_id": name, "code": Doubt.UNREAD_TAP.value}) for name in unread]
    own_mohm = np.array(taps.reading.own_resistance_mohm)
    if not len(own_mohm) and steps_of(module.whole).direction.any():
        own_mohm = step_resistance_mohm(taps.time_s, taps.current_a, taps.voltage_v)[0]
    if len(read := np.flatnonzero(own_mohm > 0)) >= MIN_CELLS:
        usual = {"basis": float(np.median(own_mohm[read]))}
        found += [(Quantity.TAP_RESISTANCE, {"cell_id": names[i], "value": own_mohm[i], **usual}) for i in read]
    words = {Quantity.DOUBT: "{tap} of {cell_id}", Quantity.HAZARD: "{tap} fell far below the others"}
    rows: list[_Row] = []
    for kind, row in found:
        tap = row["cell_id"]
        named = {"text": words[kind].format(tap=tap, cell_id=cell_id)} if kind in words else {"column": tap}
        rows.append((kind, row | named))
    rows.append((Quantity.SERIES, {"value": len(names)}))
    rows.append((Quantity.FIGURE, {"code": "tap_spread_mv", "value": module.tap_spread_mv}))
    if (weakest := module.weakest_tap) is not None:
        rows.append((Quantity.FIGURE, {"code": "weakest_tap", "value": weakest + 1, "column": WHOLE_NUMBER}))
    return [(kind, row | {"cell_id": cell_id}) for kind, row in rows], stands_alone


def _of_each_cell(log: Trace | StringLog | StepTable | Spectrum, options: ReadOptions) -> Iterator[_Row]:
    labels = log.labels
    for doubt, text in doubts_of_log(labels.cell_id, log.reading):
        yield Quantity.DOUBT, {"code": doubt.value, "text": text}
    if labels.nominal_ah:
        yield Quantity.NOMINAL, {"value": labels.nominal_ah}
    if labels.chemistry:
        yield Quantity.CHEMISTRY, {"text": labels.chemistry}
    for warning in log.reading.warnings:
        if warning.code == "temperature-unit" and warning.facts.get("unit", "°F") == "°F":
            yield Quantity.DOUBT, {"code": Doubt.LOGGED_TEMPERATURE.value, "column": warning.facts["column"]}
    if isinstance(log, StringLog):
        return
    if labels.physical_cell:
        yield Quantity.FIGURE, {"code": "physical_cell", "text": labels.physical_cell}
    if not isinstance(log, Spectrum) and (tests := find_capacity_tests(log, options)):
        last, header = tests[-1], log.reading.open_unit  # the cell as it is now
        size = {"value": last.capacity_ah, "basis": labels.soh_pct}
        if header:
            yield Quantity.BARE_CAPACITY, size | {"code": BARE_CURRENT, "column": header}
        else:
            yield Quantity.CAPACITY, size
        yield Quantity.FIGURE, {"code": "cutoff_v", "value": last.cutoff_v}
        yield Quantity.FIGURE, {"code": "test_current_a", "value": last.current_a}
        if isinstance(log, Trace) and len(last.stages) >= _FEWEST_PAUSES and not header:
            rows = slice(steps_of(log).first_row[last.stages[0]], steps_of(log).last_row[last.step])
            mohm, delta_t_s = step_resistance_mohm(log.time_s[rows], log.current_a[rows], log.voltage_v[rows, None])
            if mohm[0] > 0 and delta_t_s <= MAX_DELTA_T_S:
                yield Quantity.RESISTANCE, {"value": mohm[0], "code": "resistance_mohm", "column": _IN_PAUSES}
    elif labels.soh_pct is not None:
        yield Quantity.CAPACITY, {"value": None, "basis": labels.soh_pct}
