"""Turn what a workspace of format 2 knew into sources and observations. Its history stays as it is."""

import datetime
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import polars as pl

from cellsift.cells.columns import NOT_AVAILABLE
from cellsift.cells.observations import (
    ESTIMATES,
    OBSERVATION,
    SCREENING,
    Observations,
    Quantity,
    Service,
    observed,
    settings_observed,
)
from cellsift.cells.questions import Doubt
from cellsift.cells.tables import as_listed, observations_in
from cellsift.core.errors import CellsiftError
from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.core.routes import Route, strictness
from cellsift.core.settings import ReadOptions, Settings
from cellsift.core.wording import some
from cellsift.io.discovery import file_input, frame_input
from cellsift.io.reading import read_cell_tables
from cellsift.safety.checking import AS_FOUND, MARK
from cellsift.stock.adding import read_results, with_checksums
from cellsift.stock.changes import Change
from cellsift.stock.history import SERVICE_OF, CellStatus, Entry, EntryKind, SignOff, histories, today
from cellsift.stock.identity import refresh_identities
from cellsift.stock.lots import LotRow, all_lots
from cellsift.stock.present import FIGURES, refresh, spell_ids
from cellsift.stock.sources import Kind, of_cells, of_lot, store_observations, stored_where, summary_of
from cellsift.stock.store import Database

Row: TypeAlias = dict[str, Any]

# As format 2 has worded them. It gave a lot's marks to its screening as a column of flags.
_MARKED, _MARK_IN_SCREENING, _MARKS_COLUMN = "it was marked as damaged", "'flags' says 'damaged'", "intake_flags"
_IN_SERVICE = "it has been in service, and needs a new test"
_OF_CAPACITY = (Quantity.CAPACITY, Quantity.CONFIRMED, Quantity.CONTRADICTED)
_ROUTES = {"id": pl.Int64, "lot_number": pl.Int64, "cell_id": pl.String, "route": pl.String, "reason": pl.String}


def _day(entry: Entry) -> datetime.date:
    """A date that was still to come when it was entered cannot be true."""
    return datetime.date.fromisoformat(min(entry.date, entry.entered[:10]))


def _checksums(screened: Entry) -> set[str]:
    return {file["sha256"] for file in screened.data["files"] if file["sha256"]}


def _is_same_test(first: Entry, second: Entry) -> bool:
    """Whether two screenings read the same files, or found the same resistance and rest voltage to the last digit."""
    if _checksums(first) and _checksums(first) == _checksums(second):
        return True
    found = [[entry.data["row"].get(name) for name in ("resistance_mohm", "ocv_v")] for entry in (first, second)]
    return found[0] == found[1] and (any(found[0]) or not _checksums(second))


@dataclass(frozen=True)
class OldCell:
    """One cell as format 2 kept it: its entries, and its present row.

    The row says which capacity and which flags count. The entries add the dates, the earlier tests, the readings and
    the notes. `earlier` and `later` are the sources for what no longer counts, and for what does.
    """

    row: Row
    history: list[Entry]
    earlier: int
    later: int

    def _entries(self, kind: EntryKind) -> list[Entry]:
        return [entry for entry in self.history if entry.kind == kind]

    @cached_property
    def basis(self) -> Entry:
        """The screening that its row rests on. That is not always the last, which may have been of an older test."""
        if (entries := self._entries(EntryKind.SCREENED))[-1].data.get("whole_lot"):
            return entries[-1]
        present = json.loads(self.row["other_columns"] or "{}") | self.row

        def agreement(entry: Entry) -> int:
            return sum(present.get(name) == entry.data["row"].get(name) for name in (*FIGURES, "test", "files"))

        return sorted(entries, key=agreement)[-1]

    @cached_property
    def screening(self) -> int | None:
        """The number of its `basis`; None if it has none, or that was withdrawn."""
        entries, withdrawn = self._entries(EntryKind.SCREENED), self._entries(EntryKind.WITHDRAWN)
        if not entries or (withdrawn and withdrawn[-1].id > entries[-1].id and not self.row["listed"]):
            return None
        return int(self.basis.data["screening"])

    @cached_property
    def _tests(self) -> list[Entry]:
        """For each of its tests, the first entry that brought it."""
        tests: list[Entry] = []
        for entry in self._entries(EntryKind.SCREENED):
            if not any(_is_same_test(test, entry) for test in tests):
                tests.append(entry)
        return tests

    @cached_property
    def _present_test(self) -> Entry:
        return next((test for test in self._tests if _is_same_test(test, self.basis)), self.basis)

    @cached_property
    def _service(self) -> tuple[float, Entry] | None:
        """Its last `Service`, and the entry that says so."""
        found: list[tuple[float, Entry]] = []
        for entry in self.history:
            status, in_service = entry.data.get("status"), bool(found) and found[-1][0] != Service.RETURNED
            if status in SERVICE_OF:
                found.append((SERVICE_OF[status], entry))
            elif in_service and status == CellStatus.IN_STOCK:
                found.append((Service.RETURNED, entry))
            elif in_service and status == CellStatus.RESERVED and entry.pack:  # its pack was marked built by mistake
                found.pop()
        return found[-1] if found else None

    @cached_property
    def outdated_capacities(self) -> dict[float, Entry]:
        """The measured ones that no longer count, each with its first entry."""
        found: dict[float, Entry] = {}
        for entry in self.history:
            data = entry.data.get("row", entry.data)
            if data.get("capacity_source", "measured") == "measured" and "capacity_ah" in data:
                found.setdefault(data["capacity_ah"], entry)
        return {size: entry for size, entry in found.items() if size != self.row["capacity_ah"]}

    def _source_of(self, entry: Entry) -> int:
        """What was entered before a clearance must not raise its flag again."""
        is_cleared = any(cleared.id > entry.id for cleared in self._entries(EntryKind.CLEARED))
        return self.earlier if is_cleared else self.later

    def as_screened(self) -> Row:
        """Its present row of cells.csv, without its route and its safety flags."""
        others = json.loads(self.row["other_columns"] or "{}")
        others.pop(_MARKS_COLUMN, None)
        flags = "|".join(flag for flag in (self.row["flags"] or "").split("|") if flag not in SAFETY_FLAGS)
        own = {"flags": flags or None, "route": None, "reason": None, "ocv_v": self.basis.data["row"].get("ocv_v")}
        return dict(others) | {name: self.row[name] for name in ("cell_id", *FIGURES)} | own

    def times(self) -> Row:
        """When the test and the capacity in that row were made."""
        screened, capacity_ah = self.basis.data["row"], self.row["capacity_ah"]
        entries = self._entries(EntryKind.CAPACITY) if self.row["capacity_source"] == "measured" else []
        recorded = [entry for entry in entries if entry.data.get("capacity_ah", capacity_ah) == capacity_ah]
        if screened["capacity_source"] == "measured" and screened.get("capacity_ah") == capacity_ah:
            recorded = [entry for entry in recorded if entry.id > self.basis.id]
        brought = (e for e in self._entries(EntryKind.SCREENED) if e.data["row"].get("capacity_ah") == capacity_ah)
        is_untested = self.row["reason"] == _IN_SERVICE or self.row["route"] == Route.QUARANTINE
        return {
            "cell_id": self.row["cell_id"],
            "tested_by": self._present_test.data["screening"],
            "tested_on": _day(self._present_test),
            "measured_on": _day(recorded[-1] if recorded else next(brought, self._present_test)),
            "recorded_later": bool(recorded),
            "tested_since_service": bool(self._service) and not is_untested,
        }

    def notes(self) -> Iterator[tuple[int, datetime.date, Row]]:
        """The source, the day and the columns of each."""
        for entry in self._entries(EntryKind.NOTE):
            if entry.data["fields"]:
                yield self._source_of(entry), _day(entry), entry.data["fields"]

    def observations(self) -> Iterator[Row]:
        """All besides its row and its notes."""
        found = [(Quantity.DISTINCT, {"value": self.row["distinct_up_to"]})] * bool(self.row["distinct_up_to"])
        if self.row["same_as"]:
            found += [(Quantity.SAME_AS, {"value": self.row["same_as"]}), (Quantity.LISTED, {})]
        else:
            found += [*self._flags(), *self._standing(), *self._past(), *self._readings()]
        for quantity, facts in found:
            yield {"cell_id": self.row["cell_id"], "quantity": quantity.value, "source": self.later} | facts

    def _causes(self) -> dict[str, set[str]]:
        """By flag, those that were given since it was last cleared."""
        causes = defaultdict[str, set[str]](set)
        for entry in self.history:
            if entry.kind == EntryKind.CLEARED:
                causes.pop(entry.data["flag"], None)
            elif "cause" in entry.data:
                for flag in (entry.data.get("flag") or entry.data["row"].get("flags", "")).split("|"):
                    causes[flag].add(entry.data["cause"])
        if any(cause.startswith(_MARKED) for cause in causes[Flag.DAMAGED]):
            causes[Flag.DAMAGED].discard(_MARK_IN_SCREENING)
        return causes

    def _flags(self) -> Iterator[tuple[Quantity, Row]]:
        raised, causes = (self.row["flags"] or "").split("|"), self._causes()
        for flag in sorted({entry.data["flag"] for entry in self._entries(EntryKind.CLEARED)}):
            yield Quantity.CLEARED, {"code": flag, "source": self.earlier}
        for flag in (flag for flag in SAFETY_FLAGS if flag in raised):
            for cause in sorted(causes[flag]) or [flag.meaning]:
                if cause.startswith(_MARKED):
                    note = cause.removeprefix(_MARKED).removeprefix(" ('").removesuffix("')")
                    yield Quantity.HAZARD, {"code": flag.value, "column": MARK, "text": note or None}
                else:
                    yield Quantity.HAZARD, {"code": flag.value, "column": AS_FOUND, "text": cause or None}

    def _standing(self) -> Iterator[tuple[Quantity, Row]]:
        for flag in filter(None, (self.row["checks"] or "").split("|")):
            yield Quantity.CHECKED, {"code": flag}
        if self.row["unavailable"]:
            yield Quantity.UNAVAILABLE, {"text": self.row["unavailable"].removeprefix(f"{NOT_AVAILABLE}: ")}
        if self.row["origin"]:
            yield Quantity.DETAIL, {"code": "origin", "column": "origin", "text": self.row["origin"]}
        statuses = [entry.data["status"] for entry in self.history if "status" in entry.data]
        if [status for status in statuses if status != CellStatus.RECYCLED][-1:] == [CellStatus.FAILED]:
            yield Quantity.FAILED, {}
        if self._service:
            state, entry = self._service
            yield Quantity.SERVICE, {"value": state, "entered_on": _day(entry), "source": self.earlier}

    def _past(self) -> Iterator[tuple[Quantity, Row]]:
        """Its other tests and capacities, without any say in its route. Screening them again must not make them new."""
        for capacity_ah, entry in self.outdated_capacities.items():
            yield Quantity.CAPACITY, {"value": capacity_ah, "entered_on": _day(entry), "source": self.earlier}
        if self.outdated_capacities:
            yield Quantity.WITHDRAWN, {"code": Quantity.CAPACITY.value, "value": self.earlier}
        for entry in self._tests if self.screening else ():
            row, screening = entry.data["row"], entry.data["screening"]
            if entry is self._present_test or "test" not in row:
                continue
            when, checksums = {"source": screening, "entered_on": _day(entry)}, "|".join(sorted(_checksums(entry)))
            figures = {"value": row.get("resistance_mohm"), "basis": row.get("ocv_v")}
            yield Quantity.TEST, {"code": row["test"], "column": checksums or None, **figures, **when}
            for file in entry.data["files"] if entry.id < self.basis.id else ():  # the last listing gives the limits
                yield Quantity.LISTED, {"file": file["file"], "column": file["sha256"], **when}

    def _readings(self) -> Iterator[tuple[Quantity, Row]]:
        """Its resistances, and the voltages of its present storage, of which the last of a day had corrected any."""
        voltages, changes = self._entries(EntryKind.VOLTAGE), [*self._entries(EntryKind.CAPACITY), *self._tests]

        def is_of_present_storage(voltage: Entry) -> bool:
            served = self._service and self._service[1].id > voltage.id
            return not served and not any(change.id > voltage.id and change.date >= voltage.date for change in changes)

        stored = {entry.date: entry for entry in filter(is_of_present_storage, voltages)}
        for entry in stored.values():
            yield Quantity.REST_VOLTAGE, self._reading(entry, "ocv_v", entry.data["voltage_v"])
        if not stored:  # the one that its row shows begins no storage, since its charge was changed afterwards
            for entry in [entry for entry in voltages if entry.data["voltage_v"] == self.row["ocv_v"]][-1:]:
                yield Quantity.START_VOLTAGE, self._reading(entry, "ocv_v", entry.data["voltage_v"])
        for entry in self._entries(EntryKind.RESISTANCE):
            yield Quantity.RESISTANCE, self._reading(entry, "resistance_mohm", entry.data["resistance_mohm"])

    def _reading(self, entry: Entry, name: str, value: float) -> Row:
        entered_on, day = (datetime.date.fromisoformat(text) for text in (entry.entered[:10], entry.date))
        when = {"measured_at": day, "entered_on": entered_on, "source": self._source_of(entry)}
        return {"value": value, "column": name, "code": name, **when}


def fill_record(database: Database) -> None:
    """Each old screening becomes a source of the same number. What was entered besides follows in two more.

    The `earlier` of these has what was cleared or outdated since, and the `later` what still counts.
    """
    before = _routes(database)
    database.execute("UPDATE cells SET taken_for_new = 1")
    database.execute("UPDATE cells SET status = 'in-stock' WHERE status IS NULL AND same_as IS NULL")
    spell_ids(database)
    _screenings_as_sources(database)
    lots = all_lots(database) + all_lots(database, deleted=True)
    for lot in lots:
        typed_references(database, lot, "SELECT * FROM reference_rows")
    sign_off = SignOff(today(), None, "workspace of format 2")
    earlier, later = (Change(database, Kind.MIGRATION, sign_off).source for _ in range(2))
    screenings: dict[int, int] = {}
    for lot in lots:
        rows = list(map(dict, database.run("SELECT * FROM cells WHERE lot = ?", lot.id)))
        entries = histories(database, (row["id"] for row in rows if not row["same_as"]))
        cells = [OldCell(row, entries[row["id"]], earlier, later) for row in rows]
        _store_cells(database, lot.id, cells, later)
        screenings |= {cell.row["id"]: cell.screening for cell in cells if cell.screening}
    refresh_identities(database, (lot.id for lot in lots))
    refresh(database, (lot.id for lot in lots))
    _keep_stricter_routes(database, before, screenings, later)


def _routes(database: Database) -> pl.DataFrame:
    return database.frame("SELECT id, lot, cell_id, route, reason FROM cells WHERE route NOT NULL", **_ROUTES)


def _keep_stricter_routes(database: Database, before: pl.DataFrame, screenings: Mapping[int, int], later: int) -> None:
    """Whatever else had made a route stricter stands, until the cell has a new capacity or its lot a new screening."""

    def more_lenient() -> pl.DataFrame:
        both = before.join(_routes(database).select("id", now="route"), "id", "left")
        return both.filter((strictness(pl.col("now")) < strictness(pl.col("route"))).fill_null(True))

    cells, said = more_lenient(), {"text": pl.col("reason"), "first_source": later}
    unsafe = cells.filter(route=Route.QUARANTINE.value)
    hazards = of_cells(Quantity.HAZARD, unsafe, code=Flag.DAMAGED.value, column=AS_FOUND, **said)
    store_observations(database, later, hazards)
    screening = pl.col("id").replace_strict(screenings, default=later, return_dtype=pl.Int64)
    for own in cells.join(unsafe, "id", "anti").with_columns(screening=screening).partition_by("screening"):
        store_observations(database, own["screening"][0], of_cells(Quantity.ROUTED, own, code=pl.col("route"), **said))
    refresh(database, cells["lot_number"])
    # A stated route ends where a lower limit explains it away. Only the user can say which limit was meant.
    cells = more_lenient()
    store_observations(database, later, of_cells(Quantity.DOUBT, cells, code=Doubt.HELD_BEFORE.value, **said))
    refresh(database, cells["lot_number"])


def _screenings_as_sources(database: Database) -> None:
    """One without entries is left out: it found what the one before it had, and only brought new warnings."""
    query = """
        SELECT screenings.*, source AS name, date, operator, note, entered,
            json_extract(data, '$.whole_lot') AS whole_lot, max(json_extract(data, '$.model_sha256')) AS model_sha256
        FROM history CROSS JOIN screenings ON screenings.id = json_extract(data, '$.screening')
        WHERE kind = 'screened' GROUP BY screenings.id ORDER BY screenings.id"""
    screenings, of_uploads = list(map(dict, database.execute(query))), dict[int, int]()
    for lot, last in {row["lot"]: row for row in screenings}.items():
        with suppress(CellsiftError):  # so that the stock knows these results if they are added again
            last["sha256"] = read_results(file_input(database.store.of(lot, "results"))).sha256
    for row in screenings:
        summary = json.loads(row["summary"]) | {"model_sha256": row.pop("model_sha256")}
        row |= {"kind": Kind.RESULTS.value, "summary": json.dumps(summary)}
        if row.pop("whole_lot"):
            row |= {"kind": Kind.SCREENING.value, "replaces": of_uploads.get(row["lot"])}
            of_uploads[row["lot"]] = row["id"]
        database.insert("sources", **row)


def typed_references(database: Database, lot: LotRow, query: str) -> None:
    """The capacities that were typed or uploaded for the lot: a source for each table. A cell's last one counts."""
    rows, tables = database.run(f"{query} WHERE lot = ? ORDER BY id", lot.id).fetchall(), defaultdict(list)
    counting = {row["cell_id"]: row["id"] for row in rows if (row["capacity_ah"], row["soh_pct"]) != (None, None)}
    for row in rows:
        fields = {name: str(text) for name, text in json.loads(row["notes"] or "{}").items() if text is not None}
        sizes = {name: row[name] for name in ("capacity_ah", "soh_pct") if counting.get(row["cell_id"]) == row["id"]}
        tables[row["file"]].append(fields | sizes | {"cell_id": row["cell_id"]})
    for file, table in tables.items():
        sign_off = SignOff(lot.created, None, file or "web app")
        kind, about = Kind.CAPACITIES if file else Kind.TYPED, some(row["cell_id"] for row in table)
        found = _read(table, ReadOptions(), ("capacity_ah", "soh_pct"))
        found = found.with_columns(file=file, entered_on=sign_off.day)
        Change(database, kind, sign_off, lot=lot.id, about=about).store(of_lot(found, lot.id))


def _read(rows: Sequence[Row], options: ReadOptions, essential: Sequence[str] = ()) -> Observations:
    """The rows as a table of cells. If it cannot be read whole, all but its essential columns become words."""

    def read(table: pl.DataFrame) -> Observations:
        return observations_in(read_cell_tables(frame_input(table, "table"), options)[0], options, [])

    frame = pl.DataFrame(rows, infer_schema_length=None, strict=False)
    frame = frame.select(column for column in frame if column.count() or column.name == "route")
    with suppress(CellsiftError):
        return read(frame)
    others = frame.drop(essential, strict=False).unpivot(index="cell_id", variable_name="column", value_name="text")
    found = observed(Quantity.FIELD, others.drop_nulls(), code=pl.col("column"))
    with suppress(CellsiftError):
        return found + read(frame.select("cell_id", pl.selectors.by_name(essential, require_all=False)))
    return found + observed(Quantity.MENTIONED, frame.select("cell_id"))


def _store_cells(database: Database, lot: int, cells: Sequence[OldCell], later: int) -> None:
    by_screening, noted = defaultdict(list), defaultdict(list)
    for cell in cells:
        if cell.screening:
            by_screening[cell.screening].append(cell)
        for source, day, fields in cell.notes():
            noted[source, day, tuple(fields)].append(fields | {"cell_id": cell.row["cell_id"]})
    parts = [pl.DataFrame([row for cell in cells for row in cell.observations()], OBSERVATION)]
    parts += (_screened(database, screening, members, later) for screening, members in by_screening.items())
    for (source, day, _), table in noted.items():
        parts.append(_read(table, ReadOptions()).without(Quantity.UNAVAILABLE).entered(source, day).table())
    # Each typed capacity that the cell has had, and has no longer, is taken back.
    outdated = {cell.row["cell_id"]: cell.outdated_capacities for cell in cells}
    typed = stored_where(database, "lot = ? AND quantity = 'capacity'", lot).select("cell_id", "source", "value")
    gone = typed.filter([capacity_ah in outdated.get(cell_id, ()) for cell_id, _, capacity_ah in typed.rows()])
    withdrawn = {"value": pl.col("source"), "code": Quantity.CAPACITY.value, "source": later}
    parts.append(observed(Quantity.WITHDRAWN, gone, **withdrawn).table())
    for part in pl.concat(parts).partition_by("source"):
        store_observations(database, part["source"][0], part.with_columns(lot=lot))


def _screened(database: Database, screening: int, cells: Sequence[OldCell], later: int) -> pl.DataFrame:
    """The present rows of the cells that rest on this screening, each part with its source and its day."""
    stored = summary_of(database, screening).get("settings", {})  # each cell's row has its type
    limits = {name: stored[name] for name in ("reuse_limit", "grades", "safety") if name in stored}
    settings = Settings.model_validate(limits | {"read": {"meanings": stored.get("read", {}).get("meanings", {})}})
    found = as_listed(_read([cell.as_screened() for cell in cells], settings.read, (*FIGURES, "test", "files")))
    checksums = {file["file"]: file["sha256"] for cell in cells for file in cell.basis.data["files"] if file["sha256"]}
    found = with_checksums(found, checksums).without(Quantity.UNAVAILABLE) + settings_observed(settings, SCREENING)
    times = pl.DataFrame([cell.times() for cell in cells], infer_schema_length=None)
    of_capacity, is_estimate = pl.col("quantity").is_in(_OF_CAPACITY), pl.col("quantity").is_in(ESTIMATES)
    recorded_later = of_capacity & pl.col("recorded_later")
    # A return from service is in the `earlier` source, so only what is in the `later` is a test since then.
    counts_as_later = recorded_later | ((of_capacity | is_estimate) & pl.col("tested_since_service"))
    rows = found.table().join(times, "cell_id", "left")
    rows = rows.with_columns(
        source=pl.when(recorded_later).then(later).otherwise(screening),
        first_source=pl.when(counts_as_later).then(later).otherwise(pl.col("tested_by").fill_null(screening)),
        entered_on=pl.when(of_capacity).then("measured_on").otherwise("tested_on"),
    )
    return rows.select(*OBSERVATION).cast(OBSERVATION)
