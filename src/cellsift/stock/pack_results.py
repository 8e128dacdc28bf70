"""Record what was measured on a whole pack: its tests and its logs."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cellsift.cells.columns import OPERATOR_HEADER
from cellsift.cells.observations import AT_REST, STATED, WORDS, Observations, Quantity, observed
from cellsift.cells.plausibility import in_known_units
from cellsift.cells.questions import Doubt
from cellsift.cells.tables import observations_in
from cellsift.core.errors import ConflictError, InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, StepTable, StringLog, Trace, median_cell_v
from cellsift.core.settings import ReadOptions, ampere_hours, load_settings
from cellsift.core.wording import count, some
from cellsift.grading.assess import assess
from cellsift.io.discovery import Input, frame_input, hashed
from cellsift.io.reading import read_cell_tables, read_input
from cellsift.io.tables.headers import name_key
from cellsift.io.tables.vocabularies import CELLS
from cellsift.lot.recognition import as_unit
from cellsift.safety.checking import OF_WHOLE_LOG, readings_in_log
from cellsift.safety.evidence import Log, number
from cellsift.safety.high_resistance import tap_resistances
from cellsift.safety.modules import TAP
from cellsift.signals.full_tests import counting_test
from cellsift.stock.cells import ROW
from cellsift.stock.changes import NOTHING_NEW, Change, StockChange
from cellsift.stock.history import REPAIRS, EntryKind, PackStatus, SignOff, names_hazard, today
from cellsift.stock.packs import Pack, pack_named
from cellsift.stock.sources import Kind
from cellsift.stock.store import Database

PACK_SERIAL = "pack_serial"
MOST_OF_PLAN = 1.15  # times the expected capacity; our own choice: more is a slip, or another pack's result
MOST_OF_CELLS = 1.07  # times their upper bound; our own choice: room for another tester, current and temperature
# What a table says of a pack under such a header, or leaves in doubt, counts for each of its cells.
_OF_EACH_CELL = (
    Quantity.DAMAGE, Quantity.INSPECTION, Quantity.EXAMINATION, Quantity.INSULATION, Quantity.TEMPERATURE,
    Quantity.BARE_TEMPERATURE, Quantity.DOUBT,
)  # fmt: skip
_OF_A_GROUP = (Quantity.DRIFT, Quantity.TAP_RESISTANCE)
_OF_VOLTAGES = (
    Doubt.UNKNOWN_VOLTAGE,
    Doubt.UNKNOWN_FALL,
    Doubt.IMPOSSIBLE_VOLTAGE,
    Doubt.HIGH_VOLTAGE,
    Doubt.IMBALANCE,
)


class _News(NamedTuple):
    """What a file says of one pack. `rows` are observations of its cells, and `logged` is the entry of a log."""

    pack: Pack
    tests: Sequence[tuple[dict[str, Any], SignOff]]
    rows: pl.DataFrame
    remarks: Sequence[str] = ()
    logged: dict[str, Any] | None = None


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
    found, news = Observations.joined(observations_in(table, options, warnings) for table in tables), []
    for serial in pl.concat(table.known["cell_id"] for table in tables).unique(maintain_order=True):
        pack, own = _live(pack_named(database, serial)), found.about(pl.Series([serial]))
        types = pl.DataFrame({"cell_id": [serial, ""], "nominal_ah": [pack.figures["usable_ah"], None]})
        if (rows := in_known_units(own, types, warnings).of(Quantity.CAPACITY).drop_nulls("value")).is_empty():
            cause, remedy = "it gives no capacity for {serial}", "Give it in a column capacity_ah, or delete the row"
            raise InputError("no-pack-capacity", cause, remedy, serial=pack.serial)
        tests = []
        for day, capacity_ah in rows.select("measured_at", "value").unique(maintain_order=True).rows():
            signed = _signed_row(sign_off, day, own.of(*WORDS).drop_nulls("text"))
            alike = (entry for entry in pack.tests if entry.data["capacity_ah"] == round(capacity_ah, 4))
            if not any(entry.date == signed.date or not signed.dated for entry in alike):
                if fault := _misdated(pack, signed.date):
                    raise InputError(fault)
                tests.append((_tested(pack, capacity_ah, "table"), signed))
        told = "" if tests else " ".join(entry.note or "" for entry in pack.entries(*EntryKind))
        texts = own.without(*_OF_EACH_CELL).of(*WORDS)["text"].drop_nulls()
        remarks = [text for text in texts if text not in told]  # so that a list can be recorded again
        of_cells = (own + _odd_voltages(own, pack)).of(*_OF_EACH_CELL).unique(maintain_order=True).drop("cell_id")
        if tests or of_cells.height or any(map(names_hazard, remarks)):
            news.append(_News(pack, tests, of_cells.join(pack.cells.select(ROW), how="cross"), remarks))
    done = f"Recorded {count(sum(len(new.tests) for new in news), 'test')} of {count(len(news), 'pack')}."
    return _entered(news, sign_off, done, warnings) if news else NOTHING_NEW


def _odd_voltages(own: Observations, pack: Pack) -> Observations:
    """A doubt, if the voltages in a pack's row would hold or fail a module. They do not say which cell is meant."""
    row, series = own.of(Quantity.MENTIONED).head(1), pack.layout.series * pack.figures["cells_in_series"]
    as_module = own.only(*AT_REST, Quantity.FIELD) + observed(Quantity.LISTED, row)
    settings = load_settings({"series": series, "chemistry": pack.figures["chemistry"]})
    findings = assess(as_module.entered(), settings.model_copy(update={"safety": pack.settings.safety})).findings
    odd = findings.filter(pl.col("doubt").is_null() | pl.col("doubt").is_in(_OF_VOLTAGES))
    if odd.is_empty():
        return Observations()
    amount = pl.coalesce("text", number("value") + " V for a cell")
    said = odd.select(pl.concat_str(amount, pl.format("({})", "column"), separator=" ", ignore_nulls=True).min()).item()
    text = f"The test of {pack.serial} has a voltage that no sound cells give: {said}"
    return observed(Quantity.DOUBT, row, code=Doubt.UNREAD.value, text=text)


def record_test(pack: Pack, capacity: str, sign_off: SignOff) -> StockChange:
    try:
        row = pl.DataFrame({PACK_SERIAL: [pack.serial], "capacity_ah": [ampere_hours(capacity)]})
    except ValueError:
        raise UsageError(
            "bad-option", "{text:quoted} is no capacity", "Type it in Ah, as 41.5", text=capacity
        ) from None
    tables = pack_tables_in(frame_input(row, sign_off.source), ReadOptions()) or []
    return record_pack_tables(pack.database, tables, replace(sign_off, dated=True), ReadOptions())


def _signed_row(sign_off: SignOff, day: datetime.date | None, words: pl.DataFrame) -> SignOff:
    """With the row's own date and operator, and its other words as the note."""
    said = dict(words.filter(pl.col("measured_at").eq_missing(day)).select("column", "text").rows())
    operator = next((said.pop(header) for header in list(said) if OPERATOR_HEADER.fullmatch(header or "")), None)
    note = "; ".join(filter(None, (sign_off.note, *(f"{header}: {text}" for header, text in said.items()))))
    signed = replace(sign_off, operator=operator or sign_off.operator, note=note or None)
    return replace(signed, date=str(day), dated=True) if day else signed


def record_pack_log(pack: Pack, item: Input, sign_off: SignOff, options: ReadOptions) -> StockChange:
    """Enter a log as a source. Each group's readings are its cells', and a full discharge is a test of the pack."""
    sha256 = hashed(item).sha256
    if any(entry.data["sha256"] == sha256 for entry in _live(pack).entries(EntryKind.LOGGED)):
        return NOTHING_NEW
    options = options.model_copy(update={"chemistry": options.chemistry or pack.figures["chemistry"], "series": 1})
    log, faults = _one_log(item, options)
    warnings, began, tests = list(log.reading.warnings), sign_off.date, []
    if not isinstance(log, StepTable) and log.started:
        ended = log.started + datetime.timedelta(seconds=float(np.ptp(log.time_s)))
        began, sign_off = str(log.started.date()), replace(sign_off, date=str(ended.date()), dated=True)
    readings = _readings(log, faults, pack, warnings).with_columns(measured_at=sign_off.day, file=pl.lit(item.name))
    rows = readings.drop("cell_id").join(_in_place_since(pack, began, warnings), "series_position")
    groups = pack.layout.series if isinstance(log, StringLog) else 0
    done = f"Recorded the log of {pack.serial}."
    done += " Its first voltage is taken for group 1, at the negative end." * bool(groups)
    whole = options.model_copy(update={"series": pack.layout.series * pack.figures["cells_in_series"]})
    if capacity_ah := _capacity_ah(log, whole):
        # A log's clock cannot be corrected, and its hazards must count. So must a result that is too low.
        test, fault = _tested(pack, capacity_ah, "log"), _misdated(pack, sign_off.date)
        tests = [(test, sign_off)] * (not fault or test["capacity_ah"] < test["bound_ah"])
        if fault:
            cause = "{serial} gave {capacity_ah:.4g} Ah, but by the log's clock on {date}, {when}"
            remedy = "Record that capacity by itself, with the right date"
            warnings.append(Message(fault.code, cause, remedy, capacity_ah=capacity_ah, **fault.facts))
    elif not (groups or rows.height or names_hazard(sign_off.note)):
        cause = "it has no voltage of each group, and no discharge of a {layout} pack from full to empty"
        remedy = "Give the capacity in a table, with the columns pack_serial and capacity_ah"
        raise InputError("no-test-in-log", cause, remedy, layout=str(pack.layout))
    else:
        done += " It holds no discharge from full to empty, so it gives no capacity."
    logged = {"sha256": sha256, "began": began, "groups": groups}
    return _entered([_News(pack, tests, rows, logged=logged)], sign_off, done, warnings)


def _live(pack: Pack) -> Pack:
    if not pack.status.is_live:
        cause, remedy = "{serial} is {status}", "Check the serial number, or record the results of its cells"
        raise ConflictError("pack-ended", cause, remedy, serial=pack.serial, status=pack.status)
    return pack


def _misdated(pack: Pack, day: str) -> Message | None:
    """Why the pack, with its present cells, cannot have been tested on that day."""
    dates, repairs = pack.dates(), [entry.date for entry in pack.entries(*REPAIRS)]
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


def _readings(log: Log, faults: Sequence[str | None], pack: Pack, warnings: list[Message]) -> pl.DataFrame:
    """The safety readings as observations, each with the `series_position` of its group."""
    groups, found = pack.layout.series, list[dict[str, Any]]()
    if isinstance(log, StringLog):
        if len(log.cell_ids) not in (groups, groups * pack.figures["cells_in_series"]):
            cause = "it has {voltages:#voltage} in series, but {serial} has {groups:#group}"
            remedy = "Check the serial number, or name the groups' columns with {@read.cells}"
            raise InputError("other-layout", cause, remedy, voltages=len(faults), serial=pack.serial, groups=groups)
        taps = len(log.cell_ids) // groups
        ordered = sorted(log.cell_ids, key=lambda name: list(map(int, re.findall(r"\d+", name))))
        place = {name: (index // taps + 1, index % taps + 1) for index, name in enumerate(ordered)}
        resistances = tap_resistances(log, log.cell_ids, log.reading.own_resistance_mohm)
        first_v = median_cell_v(log.voltage_v[:1])[0]
        for quantity, row in (*readings_in_log(log, log.cell_ids)[0], *resistances):
            group, tap = place[row["cell_id"]]
            where = f"{TAP}{tap} of " * (taps > 1) + f"group {group} of {pack.serial}"
            if quantity in (Quantity.DOUBT, Quantity.HAZARD):
                row["text"] = where if quantity is Quantity.DOUBT else f"{where} fell far below the others"
            elif quantity is not Quantity.TEMPERATURE and (taps > 1 or quantity in _OF_A_GROUP):
                row["column"] = where
            if quantity is Quantity.SERIES_VOLTAGE and np.isnan(row["high"]):  # these are in series, even at rest
                row["high"] = first_v
            found.append(row | {"quantity": quantity.value, "series_position": group})
        if unread := sorted({place[name][0] for name, fault in zip(log.cell_ids, faults, strict=True) if fault}):
            cause = "the sensor of group {groups:some} is dead or stuck, so that group was not checked"
            warnings.append(Message("group-not-read", cause, "Check its wire", groups=list(map(str, unread))))
        shared = []
    else:  # the voltage of the whole pack says nothing of one group
        shared = [{**row, "quantity": q.value} for q, row in readings_in_log(log, [""])[0] if q in OF_WHOLE_LOG]
    found += [row | {"series_position": group} for row in shared for group in range(1, groups + 1)]
    return pl.DataFrame(found, {**STATED, "quantity": pl.String, "series_position": pl.Int64})


def _in_place_since(pack: Pack, day: str, warnings: list[Message]) -> pl.DataFrame:
    """The cells that no repair has moved since that day."""
    repairs, cells = [entry for entry in pack.entries(*REPAIRS) if entry.date > day], pack.cells
    places = (place for entry in repairs for pair in entry.data.get("swaps", [[entry.data]]) for place in pair)
    changed = {(place["series_position"], place["slot"]) for place in places}
    if (moved := pl.Series([place in changed for place in cells.select("series_position", "slot").rows()])).any():
        cause = "it began before the repair of {date}, so it does not count for {cells:some}"
        warnings.append(Message("log-before-repair", cause, date=repairs[-1].date, cells=cells.filter(moved)["name"]))
    return cells.filter(~moved).select(*ROW, "series_position")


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
    return test.capacity_ah if (test := counting_test(log, options)) else None


def _tested(pack: Pack, capacity_ah: float, method: str) -> dict[str, Any]:
    """The data of its entry. The bound is the one that its datasheet prints."""
    high_ah = pl.when(capacity_source="measured").then("capacity_ah").otherwise("capacity_high_ah").fill_null(math.inf)
    most_ah = min(pack.cells.group_by("series_position").agg(high_ah.sum())["capacity_ah"])  # of the weakest group
    if not 0 < capacity_ah <= min(MOST_OF_CELLS * most_ah, MOST_OF_PLAN * (usable_ah := pack.figures["usable_ah"])):
        cause = "{serial} cannot hold {capacity_ah:.4g} Ah: its cells give about {usable_ah:.4g} Ah"
        facts = {"serial": pack.serial, "capacity_ah": capacity_ah, "usable_ah": pack.figures["usable_ah"]}
        remedy = "Check the figure, its unit and the serial number. If it is right, measure the cells again"
        raise InputError("impossible-capacity", cause, remedy, **facts)
    bound_ah = math.floor(round(100 * (pack.figures["usable_low_ah"] or usable_ah), 6)) / 100
    return {"capacity_ah": round(capacity_ah, 4), "method": method, "bound_ah": bound_ah}


def _entered(news: Sequence[_News], sign_off: SignOff, done: str, warnings: Sequence[Message]) -> StockChange:
    database, said = news[0].pack.database, [warning.at(sign_off.source) for warning in warnings]
    gave = [f"{new.pack.serial} gave {test['capacity_ah']:.4g} Ah" for new in news for test, _ in new.tests]
    name = f"{sign_off.source} ({some(gave or [new.pack.serial for new in news])})"
    change = Change(database, Kind.PACK, sign_off, name=name)
    for pack, tests, rows, remarks, logged in news:
        if logged:
            change.log(EntryKind.LOGGED, logged, pack=pack.id)
        for test, signed in tests:
            change.log(EntryKind.TESTED, test, signed, pack=pack.id)
        for own in rows.partition_by("quantity"):
            change.observe(Quantity(own["quantity"][0]), own)
        change.remark_on_pack(pack.cells, *remarks)
        for lot in pack.cells["lot_number"].unique():  # so that the history of each lists the source
            database.run("INSERT OR IGNORE INTO source_lots VALUES (?, ?)", change.source, lot)
    change.judge()
    for pack in (new.pack.anew() for new in news):
        for entry in (entry for entry in pack.history if entry.source_id == change.source):
            if entry.kind == EntryKind.HARMED:
                done += f"\nIn group {', '.join(map(str, entry.data['groups']))}: {', '.join(entry.data['cells'])}"
                done += f" ({', '.join(entry.data['flags'])})."
            elif entry.kind == EntryKind.TESTED:
                done += f"\n{pack.serial} gave {entry.data['capacity_ah']:.4g} Ah."
                if pack.status == PackStatus.SHIPPED:
                    done += " It is shipped, so its papers stay as they were issued."
                elif (pack.final_test or {}).get("source_id") != change.source:
                    cause = "The {capacity_ah:g} Ah does not count: a lower result of that day, or a newer test, "
                    cause += "repair or return of {serial}, overrules it"
                    remedy = "If the other result was a slip, undo that one"
                    said.append(Message("test-not-newest", cause, remedy, serial=pack.serial, **entry.data))
        said += filter(None, [pack.hold])
    return change.outcome(done, max(len(gave) + bool(news[0].logged), 1), *said)


def accept_test(pack: Pack, sign_off: SignOff) -> StockChange:
    """End the hold. That covers this one result, and no later one."""
    sign_off.require_reason("a pack's hold is cleared")
    if not (hold := pack.hold):
        return StockChange(f"{pack.serial} is not held by its test.", 0)
    change = Change(pack.database, Kind.CLEARANCE, sign_off, name=f"hold of {pack.serial} cleared", about=pack.serial)
    change.log(EntryKind.ACCEPTED, {"test": hold.facts["test"]}, pack=pack.id)
    papers = f"give {test['capacity_ah']:g} Ah" if (test := pack.final_test) else "say that it was not tested"
    done = f"The {hold.facts['capacity_ah']:g} Ah of {pack.serial} is accepted. Its papers {papers}."
    return StockChange(done, 1, tuple(filter(None, [pack.anew().hold])))
