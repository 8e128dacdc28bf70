"""Trace a pack to its cells' origins, tests and checks, and a cell to its pack, its relatives and its life.

All is plain data. A pack's trace as it was issued is the one thing that the stock keeps and never works out again.
"""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import groupby
from typing import Any

from cellsift.cells.columns import OPERATOR_HEADER
from cellsift.cells.observations import ESTIMATES, WORDS, Quantity, Service
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.wording import capacity_unit, capacity_words, some
from cellsift.grading.columns import ALWAYS_WRITTEN
from cellsift.safety.checking import MARK
from cellsift.stock.cells import cell_numbered, cells_numbered, namesakes_of
from cellsift.stock.history import SERIAL_FORMAT, Entry, EntryKind, PackStatus, histories, today
from cellsift.stock.packs import Pack, pack_named, pack_numbered
from cellsift.stock.present import FIGURES
from cellsift.stock.sources import SCREENINGS, Kind, Source, last_migration, sources_where, summary_of
from cellsift.stock.store import AMONG, WITH_NAMES, Database

Data = dict[str, Any]
_AS_THEY_ARE = ("name", "lot", "lot_number", "cell_id", "status", "hold", "stale", "origin", "last_checked", "notes")
_OF_CAPACITY = ("capacity_date", "reuse_limit_pct")
_OF_A_SHIPMENT = ("issued_on", "issue", "figures", "final_test")
_OF_A_MODEL = ("estimator", "references", "cell_type", "checked_on_this_lot")
_NOT_ON_PAPERS = ("history", "tests", "notes")  # of a cell
# A reader must still learn that a pack is recalled or gone.
_OF_TODAY = ("status", "unfit", "recall", "harmful_events")
_VOLTAGES = (Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE, Quantity.STORED_VOLTAGE)
_UNITS = {Quantity.TEMPERATURE: " °C", Quantity.INSULATION: " MΩ", Quantity.VOLTAGE_LOSS: " mV a day"}
_UNITS |= dict.fromkeys((Quantity.BARE_TEMPERATURE, Quantity.BARE_DATED), "")
_PLAIN = (Quantity.DETAIL, Quantity.NAME, Quantity.LABEL)  # a screening's columns of these kinds are no events
_TAKEN_BACK = {Quantity.CAPACITY: "An earlier capacity", Quantity.HAZARD: "The damage mark"}
# The entries whose sentence only needs filling in.
_SENTENCES: dict[str, str] = {
    EntryKind.REROUTED: "Now routed to {route}, from {before} ({reason}).",
    EntryKind.VOLTAGE: "Rest voltage: {voltage_v:g} V.",
    EntryKind.RESISTANCE: "Resistance: {resistance_mohm:g} mΩ.",
    EntryKind.FLAGGED: "Flagged {flag}: {cause}.",
    EntryKind.CLEARED: "The flag {flag} was cleared.",
    EntryKind.PLACED: "Placed in {serial}, group {series_position}, slot {slot}.",
    EntryKind.REMOVED: "Taken out of {serial} and replaced by {replaced_by}. Now {status}.",
    EntryKind.REPLACED: "{out} was replaced by {in}, in group {series_position}, slot {slot}.",
    EntryKind.TESTED: "The pack was tested: {capacity_ah:g} Ah; its plan says at least {bound_ah:g} Ah.",
    EntryKind.ACCEPTED: "Its test was accepted, though below the plan's bound.",
}
_Said = tuple[EntryKind, str | None, dict[str, Any]]  # an entry's kind, its day if it has its own, and its data


def trace_cell(database: Database, cell: int) -> Data:
    (found,) = _cells(database, [cell := cell_numbered(database, cell)["id"]])
    earlier = {entry["pack_serial"] for entry in found["history"] if entry["kind"] == EntryKind.PLACED}
    own = found["pack"] and found["pack"]["serial"]

    def packs_with(cells: str, value: object) -> list[Data]:
        query = f"SELECT pack, status, count(*) FROM ({cells}) CROSS JOIN live_placements ON cell = id GROUP BY pack"
        rows = database.run(query, value)
        packs = ({"serial": SERIAL_FORMAT % pack, "status": status, "cells": n} for pack, status, n in rows)
        return [pack for pack in packs if pack["serial"] != own]

    of_lot = """
        SELECT id FROM cells WHERE lot = ?1 AND status != 'in-stock'
        UNION SELECT same_as FROM cells WHERE lot = ?1 AND same_as NOT NULL"""
    packs = (pack_named(database, serial) for serial in sorted(earlier - {own}))
    return found | {
        "earlier_packs": [{"serial": pack.serial, "status": pack.status.value} for pack in packs],
        "packs_of_same_lot": packs_with(of_lot, found["lot_number"]),
        "packs_of_same_origin": packs_with("SELECT id FROM cells WHERE origin = ?", found["origin"]),
        "namesakes": list(namesakes_of(database, cell).values()),
    }


def trace_pack(pack: Pack) -> Data:
    traced = {cell["name"]: cell for cell in _cells(pack.database, pack.cells["id"].to_list())}
    day_of, places = _real_days(pack.database), pack.cells.select("name", "series_position", "slot").to_dicts()
    harmed = (entry for entry in pack.history if entry.kind == EntryKind.HARMED and entry.id not in pack.false_alarms)
    return {
        "kind": "pack",
        "serial": pack.serial,
        "status": pack.status.value,
        "layout": str(pack.layout),
        "series": pack.layout.series,
        "parallel": pack.layout.parallel,
        "dates": pack.dates(),
        "simulated": bool(pack.cells["simulated"].any()),
        "issue": pack.issue,
        "unfit": pack.cells.filter("unfit")["name"].to_list() if pack.status.is_live else [],
        "recall": pack.is_recalled,
        "hold": pack.hold,
        "final_test": pack.final_test,
        "harmful_events": [{"date": e.date, "groups": e.data["groups"], "flags": e.data["flags"]} for e in harmed],
        "shipments": [{key: kept[key] for key in _OF_A_SHIPMENT} for kept in _kept_traces(pack, PackStatus.SHIPPED)],
        "figures": pack.figures,
        "history": [_as_data(entry, day_of(entry)) for entry in pack.history],
        "cells": [traced[place["name"]] | place for place in places],
    }


def trace_for_papers(pack: Pack) -> Data:
    """The pack as its papers show it: as it is now while it is in the workshop, and otherwise as it left.

    Under `earlier` are the other shipments, from the first on.
    """
    shown, kept = trace_pack(pack), _kept_traces(pack, PackStatus.SHIPPED) or _kept_traces(pack, PackStatus.DISMANTLED)
    if kept and pack.status in (PackStatus.SHIPPED, PackStatus.DISMANTLED):
        shown = kept.pop() | {key: shown[key] for key in _OF_TODAY}
    return shown | {"earlier": [shipment | {"superseded": True} for shipment in kept]}


def keep_as_issued(pack: Pack, *, late: bool = False) -> None:
    """Keep the pack under its last shipment, or if it had none, under its present status. `late` is not on that day."""
    step = (pack.steps_to(PackStatus.SHIPPED) or pack.steps)[-1]
    if not pack.database.value("SELECT 1 FROM issued WHERE entry = ?", step.id):
        traced = trace_pack(pack)
        cells = [{key: value for key, value in cell.items() if key not in _NOT_ON_PAPERS} for cell in traced["cells"]]
        text = json.dumps(traced | {"cells": cells, "shipments": []}, separators=(",", ":"))
        pack.database.insert("issued", entry=step.id, kept_on=today() if late else None, trace=text)


def _kept_traces(pack: Pack, status: PackStatus) -> list[Data]:
    """The pack at each time that it got this status, with that day as `issued_on`. A corrected mistake is left out."""
    found, day_of = [], _real_days(pack.database)
    for step in pack.steps_to(status):
        for kept_on, text in pack.database.run("SELECT kept_on, trace FROM issued WHERE entry = ?", step.id):
            kept = json.loads(text)  # its figures stay, but a date or an entry may have been corrected since
            for shown, entry in zip(kept["history"], pack.history, strict=False):
                shown["happened_on"] = day_of(entry)
            kept |= {"test_undone": bool(pack.undone_test(step)), "dates": kept["dates"] | pack.dates(step)}
            found.append(kept | {"issued_on": kept_on or step.date, "kept_on": kept_on or step.entered[:10]})
    return found


def _cells(database: Database, cells: list[int]) -> Iterator[Data]:
    query = f"""
        SELECT own.id AS cell, observations.* FROM {WITH_NAMES}
        CROSS JOIN observations ON observations.lot = cells.lot AND observations.cell_id = cells.cell_id
        WHERE own.id {AMONG} ORDER BY source, observations.rowid"""
    observed, entries = defaultdict(list), histories(database, cells)
    for row in database.run(query, cells):
        observed[row["cell"]].append(row)
    numbers = {row["source"] for rows in observed.values() for row in rows}
    sources = {own.id: own for own in sources_where(database, f"id {AMONG} OR undoes {AMONG}", numbers, numbers)}
    summary, migration, day_of = cache(partial(summary_of, database)), last_migration(database), _real_days(database)
    for cell in cells_numbered(database, cells, also=(*_OF_CAPACITY, "estimated_by")).iter_rows(named=True):
        rows = [row for row in observed[cell["id"]] if not sources[row["source"]].ended_by]
        history = history_of(observed[cell["id"]], entries[cell["id"]], sources, migration)
        screenings = (row["source"] for row in rows if row["quantity"] == Quantity.LISTED)
        screening = summary(cell["estimated_by"] or max(screenings, default=0))
        others = json.loads(cell["other_columns"] or "{}")
        place = {"status": cell["pack_status"], "series_position": cell["series_position"], "slot": cell["slot"]}
        yield {
            "kind": "cell",
            **{name: cell[name] for name in (*_AS_THEY_ARE, *FIGURES, *_OF_CAPACITY)},
            "simulated": bool(cell["simulated"]),
            "other_columns": {name: value for name, value in others.items() if value is not None},
            "tests": _tests(rows, summary),
            "model": _model(screening) if screening.get("model") else None,
            "checks": _checks(cell, rows),
            "life": life_of(rows),
            "history": [_as_data(entry, day_of(entry), cell["nominal_ah"]) for entry in history],
            "pack": cell["pack"] and {"serial": cell["pack_serial"], **place},
        }


def _checks(cell: Data, rows: list[sqlite3.Row]) -> dict[str, str]:
    """By safety flag, the outcome of its check."""
    passed, failed = ((cell[name] or "").split("|") for name in ("checks", "flags"))
    cleared = [row["code"] for row in rows if row["quantity"] == Quantity.CLEARED]
    outcomes = dict.fromkeys(passed, "passed") | dict.fromkeys(cleared, "cleared") | dict.fromkeys(failed, "failed")
    return {flag.value: outcomes.get(flag, "not made") for flag in SAFETY_FLAGS}


def _tests(rows: list[sqlite3.Row], summary: Callable[[int], Data]) -> list[Data]:
    """The cell's fast tests, the oldest first. One that was screened again stands once."""
    distinct = {row["first_source"]: row for row in rows if row["quantity"] == Quantity.TEST and row["code"]}
    listed, tests = [row for row in rows if row["quantity"] == Quantity.LISTED], []
    for test in distinct.values():
        described = summary(test["source"]).get("tests", {})
        description = "; ".join(entry["description"] for name, entry in described.items() if name in test["code"])
        checksums = {row["file"]: row["column"] for row in listed if row["source"] == test["source"]}
        files = [{"file": file, "sha256": sha256} for file, sha256 in checksums.items()]
        day = test["measured_at"] or test["entered_on"]
        tests.append({"date": day, "test": test["code"], "description": description, "files": files})
    return sorted(tests, key=lambda test: test["date"])


def _model(screening: Data) -> Data:
    model = {name: screening["model"].get(name) for name in _OF_A_MODEL}
    accuracy = {name: screening.get("validation", {}).get(name) for name in ("mape_pct", "coverage_pct")}
    return {"sha256": screening.get("model_sha256"), **model, **accuracy}


def _real_days(database: Database) -> Callable[[Entry], str | None]:
    """Gives the day on which an entry happened, as corrected. A mistake or false alarm has none, nor has its end."""
    undoings = set(database.column("SELECT id FROM sources WHERE undoes NOT NULL"))
    pack_of = cache(partial(pack_numbered, database))

    def day_of(entry: Entry) -> str | None:
        if entry.undone or (entry.source_id in undoings and entry.kind != EntryKind.HARMED):
            return None
        if entry.kind in (EntryKind.HARMED, EntryKind.FREED) and entry.id in pack_of(entry.pack).false_alarms:
            return None
        if not entry.pack or entry.kind != EntryKind.STATUS:
            return entry.date
        # A pack's entry shares its source with those of its cells. Format 2 had no sources.
        pack = pack_of(entry.pack)
        days = dict.fromkeys(own.source_id or -own.id for own in pack.entries(EntryKind.STATUS))
        days |= {step.source_id or -step.id: step.date for step in pack.steps}
        return days.get(entry.source_id or -entry.id, entry.date)

    return day_of


def life_of(rows: Sequence[sqlite3.Row]) -> dict[str, Any] | None:
    """The last life among a cell's observations, unless a later capacity or a time in service has outdated it."""
    life = None
    for row in rows:
        if row["quantity"] == Quantity.LIFE:
            life = None if row["low"] is None else row
        elif life and row["source"] > life["source"]:
            is_later = row["quantity"] == Quantity.CAPACITY and (row["low"] is None or row["low"] > float(life["code"]))
            life = None if is_later or (row["quantity"], row["value"]) == (Quantity.SERVICE, Service.RETURNED) else life
    if life is None:
        return None
    left = {"remaining_cycles": life["value"], **{f"remaining_{end}_cycles": life[end] for end in ("low", "high")}}
    return left | {"end_of_life_pct": life["basis"], "duty": life["text"]}


def history_of(
    rows: Sequence[sqlite3.Row], entries: Sequence[Entry], sources: Mapping[int, Source], migration: int
) -> list[Entry]:
    """All that was entered about one cell, in that order. What was undone stays, and says so.

    What format 2 knew is shown by its own entries, and not by the sources up to the `migration`.
    """

    def show(kind: EntryKind, day: str | None, data: Data, source: Source, operator: str | None = None) -> None:
        signature = operator or source.operator, source.name, source.note, source.entered, source.id
        shown.append(Entry(0, None, None, kind.value, day or source.date, data, *signature, source.id in undoings))

    shown, is_of_format_2 = list(entries), any(entry.source_id is None for entry in entries)
    undoings = {source.undoes: source for source in sources.values()}
    for number, group in groupby(rows, lambda row: row["source"]):
        own, source = list(group), sources[number]
        if number > migration or not is_of_format_2:
            signed = (row for row in own if OPERATOR_HEADER.fullmatch(row["column"] or ""))
            operators = {row["measured_at"]: row["text"] for row in signed}
            for kind, day, data in _said(own, source):
                show(kind, day, data, source, operators.get(day))
        if number in undoings:
            show(EntryKind.WITHDRAWN, None, {"text": source.said_undone()}, undoings[number])
    return sorted(shown, key=lambda entry: (entry.source_id or 0, entry.id))


def _said(rows: Sequence[sqlite3.Row], source: Source) -> Iterator[_Said]:
    """The entries that one source's observations of a cell make."""
    if source.kind in SCREENINGS:
        for listed in [row for row in rows if row["quantity"] == Quantity.LISTED][:1]:
            yield EntryKind.SCREENED, listed["measured_at"] or listed["entered_on"], {"row": _screened_row(rows)}
        rows = [row for row in rows if not _is_figure(row) and row["quantity"] not in _PLAIN]
    for row in rows:
        if found := _finding(row):
            yield found[0], row["measured_at"], found[1]
    for day, fields in _fields(rows, source).items():
        if fields or source.kind != Kind.STATUS:  # the entry of a status shows its note
            yield EntryKind.NOTE, day, {"fields": fields}


def _is_figure(row: sqlite3.Row) -> bool:
    """Whether a screening has it in a column of cells.csv."""
    is_reading = row["quantity"] in (Quantity.START_VOLTAGE, Quantity.RESISTANCE) and row["code"] in ALWAYS_WRITTEN
    return is_reading or row["quantity"] in (Quantity.CAPACITY, Quantity.CONFIRMED, *ESTIMATES)


def _screened_row(rows: Sequence[sqlite3.Row]) -> dict[str, Any]:
    sizes, readings = {"capacity_source": "unknown"}, {}
    for row in filter(_is_figure, rows):
        if row["code"] in ALWAYS_WRITTEN:
            readings[row["code"]] = row["value"]
        elif (size := _size_in(row)) and sizes["capacity_source"] != "measured":
            sizes = size | {"capacity_source": "estimated" if row["quantity"] in ESTIMATES else "measured"}
    return sizes | readings


def _size_in(row: sqlite3.Row) -> dict[str, Any]:
    if row["quantity"] == Quantity.ESTIMATE_PCT:
        return {"soh_pct": row["value"]}
    return {name: row[own] for name, own in (("capacity_ah", "value"), ("soh_pct", "basis")) if row[own] is not None}


def _finding(row: sqlite3.Row) -> tuple[EntryKind, dict[str, Any]] | None:
    match row["quantity"]:
        case Quantity.CAPACITY:
            return EntryKind.CAPACITY, _size_in(row)
        case Quantity.CONFIRMED:
            return EntryKind.CAPACITY, _size_in(row) | {"confirmed": True}
        case quantity if quantity in _VOLTAGES:
            return EntryKind.VOLTAGE, {"voltage_v": row["value"]}
        case Quantity.RESISTANCE:
            return EntryKind.RESISTANCE, {"resistance_mohm": row["value"]}
        case Quantity.LIFE:
            said = "not known" if row["low"] is None else "at least {low:,.0f} more cycles to {basis:g}% SOH"
            return EntryKind.NOTE, {"fields": {"Remaining life": said.format_map(row)}}
        case Quantity.HAZARD:
            cause = "marked by hand" if row["column"] == MARK else row["text"] or "its log shows it"
            return EntryKind.FLAGGED, {"flag": row["code"], "cause": cause}
        case Quantity.CLEARED if row["code"] != Quantity.UNAVAILABLE:
            return EntryKind.CLEARED, {"flag": row["code"]}
        case Quantity.WITHDRAWN if what := _TAKEN_BACK.get(row["code"]):
            return EntryKind.WITHDRAWN, {"text": f"{what} (number {row['value']:.0f}) was taken back."}
    return None


def _fields(rows: Sequence[sqlite3.Row], source: Source) -> dict[str | None, dict[str, str]]:
    """By day, the columns that have no entry of their own. A source's note makes an entry without any."""
    read = {row["column"] for row in rows if _finding(row)}
    fields = defaultdict[str | None, dict[str, str]](dict)
    for row in rows:
        quantity, day, header, text = row["quantity"], row["measured_at"], row["column"], row["text"]
        if quantity in _UNITS and header:
            fields[day][header] = text or f"{row['value']:g}{_UNITS[quantity]}"
        elif quantity in WORDS and text and not OPERATOR_HEADER.fullmatch(header or ""):
            if row["code"] is None and text == source.note:
                fields.setdefault(day, {})
            elif quantity != Quantity.LABEL or header not in read:
                fields[day][header] = text
    return fields


def _as_data(entry: Entry, day: str | None, nominal_ah: float | None = None) -> Data:
    """`nominal_ah` is that of its cell, and decides between Ah and mAh."""
    serial = SERIAL_FORMAT % entry.pack if entry.pack else None
    stored = {name: value for name, value in entry._asdict().items() if name not in ("id", "cell", "pack")}
    text = _sentence(entry, serial, nominal_ah) + " (Undone.)" * entry.undone
    return stored | {"pack_serial": serial, "text": text, "happened_on": day}


def _sentence(entry: Entry, serial: str | None, nominal_ah: float | None) -> str:
    data = entry.data
    match entry.kind:
        case EntryKind.SCREENED:
            row, source = data["row"], data["row"]["capacity_source"]
            size = "no capacity" if source == "unknown" else f"{source} {_size(row, nominal_ah)}"
            routed = f", routed to {row['route']}" if "route" in row else ""
            return f"Screened: {size}{routed}" + (f" ({row['reason']})." if "reason" in row else ".")
        case EntryKind.WITHDRAWN:
            return str(data.get("text", "Its test is no longer among the lot's files."))
        case EntryKind.CAPACITY:
            return f"Capacity measured: {_size(data, nominal_ah)}{', confirmed' * data.get('confirmed', False)}."
        case EntryKind.NOTE if "date_of" in data:
            return f"Date corrected: it was {data['date_of']} on this day."
        case EntryKind.NOTE:
            return "; ".join(f"{header}: {text}" for header, text in data["fields"].items()) or "Note."
        case EntryKind.STATUS if data.get("recall"):
            return f"Now {data['status']}. The recall {'stays open' if data['status'] == 'returned' else 'is closed'}."
        case EntryKind.STATUS:
            return f"Now {data['status']}" + (f", with {serial}." if serial and entry.cell else ".")
        case EntryKind.IDENTIFIED:
            return f"It is the same cell as {data['same_as']}." if data["same_as"] else "It is no other cell of its id."
        case EntryKind.REBALANCED:
            return "Swapped " + "; ".join(f"{a['name']} with {b['name']}" for a, b in data["swaps"]) + "."
        case EntryKind.LOGGED:
            return f"A log since {data['began']} was checked" + ", group by group" * bool(data["groups"]) + "."
        case EntryKind.FREED | EntryKind.HARMED:
            cells, recall = f"{some(data['cells'], 12)} (group {some(data['groups'])})", bool(data["recall"])
            if entry.kind == EntryKind.FREED:
                return f"No longer in quarantine: {cells}." + " The recall is lifted." * recall
            return "Recall. " * recall + f"In quarantine: {cells}: {', '.join(data['flags']) or 'failed'}."
    return _SENTENCES[entry.kind].format_map(data | {"serial": serial})


def _size(data: dict[str, Any], nominal_ah: float | None) -> str:
    sizes = [f"{data['soh_pct']:.1f}% SOH"] if "soh_pct" in data else []
    if (ah := data.get("capacity_ah")) is not None:
        sizes.insert(0, capacity_words(ah, nominal_ah) if capacity_unit(nominal_ah) == "mAh" else f"{ah:.4g} Ah")
    return ", ".join(sizes)
