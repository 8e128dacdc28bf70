"""What was measured on a whole pack: its tests and logs, which test counts, and whether that holds the pack."""

import datetime
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.columns import OPERATOR_HEADER
from cellsift.cells.observations import STATED, WORDS, Observations, Quantity, observed
from cellsift.cells.plausibility import settled
from cellsift.cells.questions import Doubt
from cellsift.cells.tables import observations_in
from cellsift.core.errors import ConflictError, InputError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, StepTable, StringLog, Trace, median_cell_v
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count, some
from cellsift.io.discovery import Input, hashed
from cellsift.io.reading import read_cell_tables, read_input
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.vocabularies import CELLS
from cellsift.lot.recognition import as_unit
from cellsift.safety.checking import OF_WHOLE_LOG, TAP, readings_in_log
from cellsift.safety.evidence import Log
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.stock.cells import NOTHING_NEW, SERIAL_FORMAT, StockChange, consequences
from cellsift.stock.history import (
    IN_WORKSHOP,
    LIVE,
    REPAIRS,
    Entry,
    EntryKind,
    NewEntry,
    PackStatus,
    SignOff,
    append,
    names_hazard,
    pack_history,
    require_reason,
    status_dates,
    status_steps,
    today,
)
from cellsift.stock.packs import PackRow, cells_in, figures_of, pack_named
from cellsift.stock.present import enter
from cellsift.stock.sources import Kind, new_source, of_lot, remarked_on_pack
from cellsift.stock.store import AMONG, Database

PACK_SERIAL = "pack_serial"
MOST_OF_PLAN = 1.15  # times the expected capacity; our own choice: more is a slip, or another pack's result
MOST_OF_CELLS = 1.07  # times their upper bound; our own choice: room for another tester, current and temperature
# What a table says of a pack under such a header counts for each of its cells.
_OF_EACH_CELL = (
    Quantity.DAMAGE, Quantity.INSPECTION, Quantity.EXAMINATION, Quantity.INSULATION, Quantity.TEMPERATURE,
    Quantity.BARE_TEMPERATURE,
)  # fmt: skip


def pack_tables_in(item: Input, options: ReadOptions) -> list[CellTable] | None:
    """The file's tables, if their rows are of packs. A list of cells may name each cell's pack too."""
    by_serial = options.model_copy(update={"columns": options.columns | {"cell_id": PACK_SERIAL}})
    try:
        tables = read_cell_tables(item, by_serial) if "cell_id" not in options.columns else []
    except InputError as error:
        if error.code == "not-a-number":  # the column is there, and the other reading would only miss the cells' ids
            raise
        return None
    roles = (match.role for table in tables for header in table.other.columns if (match := CELLS.match(header)))
    ids = {name_key(table.reading.columns.get("cell_id", "")) for table in tables}
    return tables if ids == {name_key(PACK_SERIAL)} and "cell_id" not in roles else None


def record_pack_tables(
    database: Database, tables: Sequence[CellTable], sign_off: SignOff, options: ReadOptions
) -> StockChange:
    """Enter the tables of one file as a source. A row that was recorded before changes nothing."""
    warnings = [warning for table in tables for warning in table.reading.warnings]
    found = Observations.joined(observations_in(table, options, warnings) for table in tables)
    if found.has(Quantity.DOUBT):
        warnings.append(Message("impossible-date", "a date cannot be true, so its row counts as undated"))
    entries, rows, packs = list[tuple[SignOff, NewEntry]](), list[pl.DataFrame](), list[PackRow]()
    for serial in pl.concat(table.known["cell_id"] for table in tables).unique(maintain_order=True):
        pack, own = _live(pack_named(database, serial)), found.about(pl.Series([serial]))
        cells = cells_in(database, pack.id)
        figures = figures_of(cells, pack)
        types = pl.DataFrame({"cell_id": [serial, ""], "nominal_ah": [figures["usable_ah"], None]})
        if (tests := settled(own, types, warnings).of(Quantity.CAPACITY).drop_nulls("value")).is_empty():
            cause, remedy = "it gives no capacity for {serial}", "Give it in a column capacity_ah, or delete the row"
            raise InputError("no-pack-capacity", cause, remedy, serial=pack.serial)
        history, words, before = history_in_force(database, pack.id), own.of(*WORDS).drop_nulls("text"), len(entries)
        for day, capacity_ah in tests.select("measured_at", "value").unique(maintain_order=True).rows():
            signed = _signed_row(sign_off, day, words)
            alike = (entry for entry in _tests(history) if entry.data["capacity_ah"] == round(capacity_ah, 4))
            if not any(entry.date == signed.date or not signed.dated for entry in alike):
                if fault := _misdated(pack, history, signed.date):
                    raise InputError(fault)
                entries.append((signed, _tested(pack, cells, figures, capacity_ah, "table")))
        told = "" if len(entries) > before else " ".join(entry.note or "" for entry in history)
        texts = own.without(*_OF_EACH_CELL).of(*WORDS)["text"].drop_nulls()
        remarks = [text for text in texts if text not in told]  # so that a list can be recorded again
        of_cells = own.of(*_OF_EACH_CELL).unique(maintain_order=True)
        if len(entries) > before or of_cells.height or any(map(names_hazard, remarks)):
            packs.append(pack)
            rows += _of_cells(of_cells.drop("cell_id").join(cells.select("cell_id", "lot_number"), how="cross"))
            rows.append(remarked_on_pack(database, cells, sign_off.note, *remarks))
    if not packs:
        return NOTHING_NEW
    done = f"Recorded {count(len(entries), 'test')} of {count(len(packs), 'pack')}."
    return _entered(database, packs, sign_off, entries, rows, done, warnings)


def _signed_row(sign_off: SignOff, day: datetime.date | None, words: pl.DataFrame) -> SignOff:
    """With the row's own date and operator, and its other words as the note."""
    said = dict(words.filter(pl.col("measured_at").eq_missing(day)).select("column", "text").rows())
    operator = next((said.pop(header) for header in list(said) if OPERATOR_HEADER.fullmatch(header or "")), None)
    note = "; ".join(filter(None, (sign_off.note, *(f"{header}: {text}" for header, text in said.items()))))
    signed = replace(sign_off, operator=operator or sign_off.operator, note=note or None)
    return replace(signed, date=str(day), dated=True) if day else signed


def record_pack_log(
    database: Database, pack: PackRow, item: Input, sign_off: SignOff, options: ReadOptions
) -> StockChange:
    """Enter a log as a source. Each group's readings are its cells', and a full discharge is a test of the pack."""
    sha256, history = hashed(item).sha256, history_in_force(database, _live(pack).id)
    if any(entry.data.get("sha256") == sha256 for entry in history):
        return NOTHING_NEW
    cells = cells_in(database, pack.id)
    figures = figures_of(cells, pack)
    options = options.model_copy(update={"chemistry": options.chemistry or figures["chemistry"], "series": 1})
    log, faults = _one_log(item, options)
    warnings, rows, began = list(log.reading.warnings), list[pl.DataFrame](), sign_off.date
    if not isinstance(log, StepTable) and log.started:
        ended = log.started + datetime.timedelta(seconds=float(np.ptp(log.time_s)))
        began, sign_off = str(log.started.date()), replace(sign_off, date=str(ended.date()), dated=True)
    in_series = figures["cells_in_series"]
    readings = _readings(log, faults, pack, in_series, warnings)
    places = _in_place_since(database, pack, cells, began, warnings).select("cell_id", "lot_number", "series_position")
    readings = readings.with_columns(measured_at=sign_off.day, file=pl.lit(item.name))
    rows += _of_cells(readings.drop("cell_id").join(places, "series_position"))
    rows.append(remarked_on_pack(database, cells, sign_off.note))
    groups = pack.layout.series if isinstance(log, StringLog) else 0
    entries = [NewEntry(None, EntryKind.LOGGED, {"sha256": sha256, "began": began, "groups": groups}, pack.id)]
    done = f"Recorded the log of {pack.serial}."
    done += " Its first voltage is taken for group 1, at the negative end." * bool(groups)
    whole = options.model_copy(update={"series": pack.layout.series * in_series})
    if capacity_ah := _capacity_ah(log, whole):
        # A log's clock cannot be corrected, and its hazards must count. So must a result that is too low.
        test, fault = _tested(pack, cells, figures, capacity_ah, "log"), _misdated(pack, history, sign_off.date)
        entries += [test] * (not fault or _fails(test))
        if fault:
            cause = "{serial} gave {capacity_ah:.4g} Ah, but by the log's clock on {date}, {when}"
            remedy = "Record that capacity by itself, with the right date"
            warnings.append(Message(fault.code, cause, remedy, capacity_ah=capacity_ah, **fault.facts))
    elif not groups and not any(map(len, rows)):
        cause = "it has no voltage of each group, and no discharge of a {layout} pack from full to empty"
        remedy = "Give the capacity in a table, with the columns pack_serial and capacity_ah"
        raise InputError("no-test-in-log", cause, remedy, layout=str(pack.layout))
    else:
        done += " It holds no discharge from full to empty, so it gives no capacity."
    return _entered(database, [pack], sign_off, [(sign_off, entry) for entry in entries], rows, done, warnings)


def _live(pack: PackRow) -> PackRow:
    if pack.status not in LIVE:
        cause, remedy = "{serial} is {status}", "Check the serial number, or record the results of its cells"
        raise ConflictError("pack-ended", cause, remedy, serial=pack.serial, status=pack.status)
    return pack


def _misdated(pack: PackRow, history: Sequence[Entry], day: str) -> Message | None:
    """Why the pack, with its present cells, cannot have been tested on that day."""
    dates, repairs = status_dates(history), [entry.date for entry in history if entry.kind in REPAIRS]
    began = PackStatus.BUILT if PackStatus.BUILT in dates else PackStatus.PLANNED
    when, remedy = "which is in the future", "Give the test's right date"
    if day < dates[began]:
        when = f"before it was {began} on {dates[began]}"
        remedy += f", or first correct the date on which the pack was {began}"
    elif day < max(repairs, default=day):
        when, remedy = f"before its repair of {max(repairs)}", remedy + ", or test the pack again as it is now"
    elif day <= today():
        return None
    cause = "{serial} cannot have been tested on {date}, {when}"
    return Message("misdated-test", cause, remedy, serial=pack.serial, date=day, when=when)


def _one_log(item: Input, options: ReadOptions) -> tuple[Log, list[str | None]]:
    """The log without its pauses and faulty sensors, and each sensor's fault."""
    units = [as_unit(record, options) for record in read_input(item, options)]
    if len(units) != 1 or not isinstance(log := units[0].record, Log):
        remedy = "Export this pack's log by itself. A table of capacities needs a column pack_serial"
        raise InputError("not-a-pack-log", "it is not the log of one pack", remedy)
    if not isinstance(log, StepTable) and log.reading.open_unit:
        cause, remedy = "{header:quoted} may be in A or mA", "Name its unit with {@read.units}"
        raise InputError("open-unit", cause, remedy, header=log.reading.open_unit)
    return log, units[0].sensor_faults


def _readings(
    log: Log, faults: Sequence[str | None], pack: PackRow, in_series: int, warnings: list[Message]
) -> pl.DataFrame:
    """The safety readings as observations, each with the `series_position` of its group."""
    groups, found = pack.layout.series, list[dict[str, Any]]()
    if isinstance(log, StringLog):
        if len(log.cell_ids) not in (groups, groups * in_series):
            cause = "it has {voltages:#voltage} in series, but {serial} has {groups:#group}"
            remedy = "Check the serial number, or name the groups' columns with {@read.cells}"
            raise InputError("other-layout", cause, remedy, voltages=len(faults), serial=pack.serial, groups=groups)
        taps = len(log.cell_ids) // groups
        ordered = sorted(log.cell_ids, key=lambda name: list(map(int, re.findall(r"\d+", name))))
        place = {name: (index // taps + 1, index % taps + 1) for index, name in enumerate(ordered)}
        for quantity, row in readings_in_log(log, log.cell_ids)[0]:
            group, tap = place[row["cell_id"]]
            where = f"{TAP}{tap} of " * (taps > 1) + f"group {group} of {pack.serial}"
            if quantity in (Quantity.DOUBT, Quantity.HAZARD):
                row["text"] = where if quantity is Quantity.DOUBT else f"{where} fell far below the others"
            elif quantity is not Quantity.TEMPERATURE and (taps > 1 or quantity is Quantity.DRIFT):
                row["column"] = where
            found.append(row | {"quantity": quantity.value, "series_position": group})
        if unread := sorted({place[name][0] for name, fault in zip(log.cell_ids, faults, strict=True) if fault}):
            cause = "the sensor of group {groups:some} is dead or stuck, so that group was not checked"
            warnings.append(Message("group-not-read", cause, "Check its wire", groups=list(map(str, unread))))
        shared = []
    else:  # the voltage of the whole pack says nothing of one group
        shared = [{**row, "quantity": q.value} for q, row in readings_in_log(log, [""])[0] if q in OF_WHOLE_LOG]
    for warning in log.reading.warnings:
        if warning.code == "temperature-unit" and warning.facts.get("unit", "°F") == "°F":
            doubt = {"code": Doubt.LOGGED_TEMPERATURE.value, "column": warning.facts["column"]}
            shared.append(doubt | {"quantity": Quantity.DOUBT.value})
    found += [row | {"series_position": group} for row in shared for group in range(1, groups + 1)]
    return pl.DataFrame(found, {**STATED, "quantity": pl.String, "series_position": pl.Int64})


def _in_place_since(
    database: Database, pack: PackRow, cells: pl.DataFrame, day: str, warnings: list[Message]
) -> pl.DataFrame:
    """The cells that no repair has moved since that day."""
    repairs = [entry for entry in pack_history(database, pack.id) if entry.kind in REPAIRS and entry.date > day]
    places = (place for entry in repairs for pair in entry.data.get("swaps", [[entry.data]]) for place in pair)
    changed = {(place["series_position"], place["slot"]) for place in places}
    moved = pl.Series([place in changed for place in cells.select("series_position", "slot").rows()])
    if moved.any():
        cause = "it began before the repair of {date}, so it does not count for {cells:some}"
        warnings.append(Message("log-before-repair", cause, date=repairs[-1].date, cells=cells.filter(moved)["name"]))
    return cells.filter(~moved)


def _capacity_ah(log: Log, options: ReadOptions) -> float | None:
    """That of the last discharge from full to empty. A pack is full or empty when any of its groups is."""
    if isinstance(log, StringLog):
        if not log.has_current:
            return None
        summed_v = np.where(np.isnan(log.voltage_v), median_cell_v(log.voltage_v)[:, None], log.voltage_v).sum(axis=1)
        if not (rows := np.isfinite(summed_v)).any():
            return None
        readings = log.time_s[rows], np.nan_to_num(log.current_a[rows]), summed_v[rows]
        log = Trace(log.labels, *readings, log.reading, taps_v=log.voltage_v[rows])
    return next((test.capacity_ah for test in reversed(find_capacity_tests(log, options))), None)


def _of_cells(rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Rows with a `quantity` and a `lot_number`, as tables to store."""
    for (quantity, lot), own in rows.partition_by("quantity", "lot_number", as_dict=True).items():
        yield of_lot(observed(Quantity(str(quantity)), own), int(str(lot)))


def _tested(pack: PackRow, cells: pl.DataFrame, figures: dict[str, Any], capacity_ah: float, method: str) -> NewEntry:
    """The bound is the one that its datasheet prints."""
    high_ah = pl.when(capacity_source="measured").then("capacity_ah").otherwise("capacity_high_ah").fill_null(math.inf)
    most_ah = min(cells.group_by("series_position").agg(high_ah.sum())["capacity_ah"])  # of the weakest group
    if not 0 < capacity_ah <= min(MOST_OF_CELLS * most_ah, MOST_OF_PLAN * figures["usable_ah"]):
        cause = "{serial} cannot hold {capacity_ah:.4g} Ah: its cells give about {usable_ah:.4g} Ah"
        facts = {"serial": pack.serial, "capacity_ah": capacity_ah, "usable_ah": figures["usable_ah"]}
        remedy = "Check the figure, its unit and the serial number. If it is right, measure the cells again"
        raise InputError("impossible-capacity", cause, remedy, **facts)
    bound_ah = math.floor(round(100 * (figures["usable_low_ah"] or figures["usable_ah"]), 6)) / 100
    data = {"capacity_ah": round(capacity_ah, 4), "method": method, "bound_ah": bound_ah}
    return NewEntry(None, EntryKind.TESTED, data, pack.id)


def _entered(
    database: Database,
    packs: Sequence[PackRow],
    sign_off: SignOff,
    entries: Sequence[tuple[SignOff, NewEntry]],
    rows: Sequence[pl.DataFrame],
    done: str,
    warnings: Sequence[Message],
) -> StockChange:
    gave = [
        f"{SERIAL_FORMAT % new.pack} gave {new.data['capacity_ah']:.4g} Ah"
        for _, new in entries
        if "bound_ah" in new.data
    ]
    name = f"{sign_off.source} ({some(gave or [pack.serial for pack in packs])})"
    source, said = new_source(database, Kind.PACK, sign_off, name=name), [own.at(sign_off.source) for own in warnings]
    for signed, new in entries:
        append(database, source, signed, [new])
    rerouted = enter(database, source, sign_off, rows)
    for pack in packs:
        # So that the history of each of its lots lists the source.
        lots = "SELECT ?, lot FROM placements JOIN cells ON id = cell WHERE pack = ?"
        database.run(f"INSERT OR IGNORE INTO source_lots {lots}", source, pack.id)
        history = history_in_force(database, pack.id)
        for entry in (entry for entry in history if entry.source_id == source):
            if entry.kind == EntryKind.HARMED:
                done += f"\nIn group {', '.join(map(str, entry.data['groups']))}: {', '.join(entry.data['cells'])}"
                done += f" ({', '.join(entry.data['flags'])})."
            elif entry.kind == EntryKind.TESTED:
                done += f"\n{pack.serial} gave {entry.data['capacity_ah']:.4g} Ah."
                if pack.status == PackStatus.SHIPPED:
                    done += " It is shipped, so its papers stay as they were issued."
                elif not (test := final_test(history)) or test["source_id"] != source:
                    cause = "The {capacity_ah:g} Ah does not count: a lower result of that day, or a newer test, "
                    cause += "repair or return of {serial}, overrules it"
                    remedy = "If the other result was a slip, undo that one"
                    said.append(Message("test-not-newest", cause, remedy, serial=pack.serial, **entry.data))
        if pack.status != PackStatus.SHIPPED and (hold := pack_hold(pack.id, history)):
            said.append(hold)
    return consequences(database, done, max(len(entries), 1), rerouted, *said)


def history_in_force(database: Database, pack: int) -> list[Entry]:
    history, query = pack_history(database, pack), f"SELECT id FROM sources WHERE id {AMONG} AND id IN ended_sources"
    undone = database.column(query, {entry.source_id for entry in history})
    return [entry for entry in history if entry.source_id not in undone]


def _changes(history: Sequence[Entry]) -> list[Entry]:
    """What outdates a test: each repair, and each time in service."""
    returns = [step for step in status_steps(history) if step.data["status"] == PackStatus.RETURNED]
    return [entry for entry in history if entry.kind in REPAIRS] + returns


def _tests(history: Sequence[Entry]) -> list[Entry]:
    """From the oldest to the newest. Of one day's tests, the worst comes last."""
    changes = _changes(history)
    tests = (entry for entry in history if entry.kind == EntryKind.TESTED)
    return sorted(tests, key=lambda test: (_count_before(test, changes), test.date, -test.data["capacity_ah"]))


def _count_before(test: Entry, changes: Sequence[Entry]) -> int:
    return sum(change.id < test.id and change.date <= test.date for change in changes)


def _fails(test: Entry | NewEntry) -> bool:
    return bool(test.data["capacity_ah"] < test.data["bound_ah"])


def final_test(history: Sequence[Entry]) -> dict[str, Any] | None:
    """The newest test, which gives the pack's capacity if the pack is still as it was then."""
    for test in _tests(history)[-1:]:
        if _count_before(test, changes := _changes(history)) == len(changes):
            return test.data | {"date": test.date, "source_id": test.source_id}
    return None


def pack_hold(pack: int, history: Sequence[Entry]) -> Message | None:
    """Why the pack's own test forbids shipping it.

    A low result stands until it is accepted, or a newer test is entered. So no slip in its date can hide it, and a
    repair alone ends no hold: it may not have helped.
    """
    accepted, tests = [entry.data["test"] for entry in history if entry.kind == EntryKind.ACCEPTED], _tests(history)
    for place, test in reversed(list(enumerate(tests, 1))):
        is_outdone = any((newer.source_id or 0) >= (test.source_id or 0) for newer in tests[place:])
        if _fails(test) and not is_outdone and test.id not in accepted:
            cause = "{serial} is on hold: it gave {capacity_ah:g} Ah on {date}, "
            cause += "and its plan says at least {bound_ah:g} Ah"
            remedy = "Balance or repair it, and record a test of a later day. If this result was a slip, undo it. "
            remedy += "To ship it as it is, give your reason with {@stock.clear}"
            facts = {"serial": SERIAL_FORMAT % pack, "date": test.date, "test": test.id, **test.data}
            return Message("pack-on-hold", cause, remedy, **facts)
    return None


def held_packs(database: Database) -> Iterator[tuple[int, Message]]:
    query = f"""
        SELECT id FROM packs WHERE status {AMONG}
        AND EXISTS (SELECT 1 FROM history WHERE pack = packs.id AND cell IS NULL AND kind = '{EntryKind.TESTED}')"""
    for pack in database.column(query, IN_WORKSHOP):
        if hold := pack_hold(pack, history_in_force(database, pack)):
            yield pack, hold


def undone_test(database: Database, shipment: Entry) -> float | None:
    """The capacity on the papers of this shipment, if its test has been undone since."""
    query = """SELECT json_extract(trace, '$.final_test.capacity_ah') FROM issued
        WHERE entry = ? AND json_extract(trace, '$.final_test.source_id') IN ended_sources"""
    return next(iter(database.column(query, shipment.id)), None)


def wrong_papers(database: Database) -> dict[int, Message]:
    """By number, the shipped packs whose papers give a test that was undone."""
    query = f"""
        SELECT id FROM packs WHERE status = 'shipped' AND EXISTS (SELECT 1 FROM history
            WHERE pack = packs.id AND cell IS NULL AND kind = '{EntryKind.TESTED}' AND source_id IN ended_sources)"""
    found = {}
    for pack in database.column(query):
        *_, before, shipment = status_steps(pack_history(database, pack))
        if capacity_ah := undone_test(database, shipment):
            cause = "{serial}: tell the customer that the {capacity_ah:g} Ah on its papers is wrong"
            remedy = "For new papers, correct its status back to {before}, record the right test if it is missing, "
            remedy += "and mark it as shipped on {date} again"
            facts = {"capacity_ah": capacity_ah, "before": before.data["status"], "date": shipment.date}
            found[pack] = Message("wrong-papers", cause, remedy, serial=SERIAL_FORMAT % pack, **facts)
    return found


def accept_test(database: Database, pack: int, sign_off: SignOff) -> StockChange:
    """End the hold. That covers this one result, and no later one."""
    require_reason(sign_off, "a pack's hold is cleared")
    history, serial = history_in_force(database, pack), SERIAL_FORMAT % pack
    if not (hold := pack_hold(pack, history)):
        return StockChange(f"{serial} is not held by its test.", 0)
    source = new_source(database, Kind.CLEARANCE, sign_off, name=f"hold of {serial} cleared", about=[serial])
    append(database, source, sign_off, [NewEntry(None, EntryKind.ACCEPTED, {"test": hold.facts["test"]}, pack)])
    papers = f"give {test['capacity_ah']:g} Ah" if (test := final_test(history)) else "say that it was not tested"
    done = f"The {hold.facts['capacity_ah']:g} Ah of {serial} is accepted. Its papers {papers}."
    return StockChange(done, 1, tuple(filter(None, [pack_hold(pack, history_in_force(database, pack))])))
