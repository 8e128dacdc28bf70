"""The packs: their serial numbers, their cells, and what follows from their histories."""

import itertools
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from cellsift.core.errors import InputError, NotFoundError
from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.core.wording import some
from cellsift.packs.cells import PackLayout, parse_layout
from cellsift.packs.summary import pack_summaries
from cellsift.results.staging import move, sync_files
from cellsift.stock.cells import cells_numbered, mixed_packs, on_unfit, unfit_in_packs, with_other_columns
from cellsift.stock.changes import Change, has_unsafe_cell, set_cell_status
from cellsift.stock.history import (
    LIVE,
    REPAIRS,
    SERIAL_FORMAT,
    CellStatus,
    Entry,
    EntryKind,
    PackStatus,
    SignOff,
    entries_in,
)
from cellsift.stock.sources import Kind
from cellsift.stock.store import Database, unwritable

_LAST_SERIAL_FILE = "last-pack-number.txt"
_KEPT_SETTINGS, _KEPT_IF_GIVEN = {"seed", "regroup"}, {"reuse_limit", "risk"}
_ALL_BUT_EMPTY_AH = 1e-6  # not zero, by which a spread would divide


@dataclass(frozen=True, eq=False)
class Pack:
    """A pack as it stood when it was read. What is worked out of it needs that transaction.

    `issue` rises with each change of its cells or their places. `settings` are those that it was planned with.
    """

    database: Database
    id: int
    layout: PackLayout
    settings: Settings
    issue: int
    status: PackStatus

    @property
    def serial(self) -> str:
        return SERIAL_FORMAT % self.id

    def anew(self) -> "Pack":
        return pack_numbered(self.database, self.id)

    @cached_property
    def cells(self) -> pl.DataFrame:
        """By place. A pack that has ended keeps the list of those that it had."""
        query = "SELECT cell, series_position, slot FROM placements WHERE pack = ? ORDER BY 2, 3"
        places = self.database.frame(query, self.id, id=pl.Int64, series_position=pl.Int64, slot=pl.Int64)
        cells = cells_numbered(self.database, places["id"]).drop("series_position", "slot")
        cells = with_other_columns(places.join(cells, "id", maintain_order="left"))
        return cells.with_columns(pack=pl.lit(self.id, pl.Int64), pack_serial=pl.lit(self.serial))

    @cached_property
    def figures(self) -> dict[str, Any]:
        return pack_summaries(with_capacities(self.cells), self.layout, self.settings)[0]

    @cached_property
    def history(self) -> list[Entry]:
        return entries_in(self.database, "history WHERE pack = ? AND cell IS NULL", self.id)

    def entries(self, *kinds: EntryKind) -> list[Entry]:
        """Those of these kinds that were not undone."""
        return [entry for entry in self.history if entry.kind in kinds and not entry.undone]

    @cached_property
    def steps(self) -> list[Entry]:
        """The entries of its statuses, without the mistakes that were taken back, and with the corrected dates."""
        steps: list[Entry] = []
        for entry in self.history:
            if "date_of" in entry.data:
                last = max(i for i, step in enumerate(steps) if step.data["status"] == entry.data["date_of"])
                steps[last] = steps[last]._replace(date=entry.date)
            elif entry.kind == EntryKind.STATUS:
                goes_on = len(steps) < 2 or entry.data["status"] in PackStatus(steps[-1].data["status"]).next
                steps = [*steps, entry] if goes_on and not entry.data.get("back") else steps[:-1]
        return steps

    def steps_to(self, status: PackStatus) -> list[Entry]:
        return [step for step in self.steps if step.data["status"] == status]

    def dates(self, until: Entry | None = None) -> dict[str, str]:
        """The day on which it last reached each of its statuses, in their order."""
        last = {step.data["status"]: step for step in self.steps if not until or step.id <= until.id}
        return {step.data["status"]: step.date for step in sorted(last.values())}

    @property
    def is_repaired(self) -> bool:
        """Since it got its present status."""
        return any(entry.id > self.steps[-1].id for entry in self.entries(*REPAIRS))

    @property
    def earlier_status(self) -> str | None:
        """The status to which a mistake may be corrected. A repaired pack is no longer what was shipped."""
        if len(self.steps) < 2 or (self.status == PackStatus.RETURNED and self.is_repaired):
            return None
        return str(self.steps[-2].data["status"])

    @property
    def is_recalled(self) -> bool:
        if self.status == PackStatus.RETURNED:
            return bool(self.steps[-1].data.get("recall"))
        return self.status == PackStatus.SHIPPED and has_unsafe_cell(self.database, self.id)

    @cached_property
    def false_alarms(self) -> set[int]:
        """The ids of the entries on a quarantine whose cells were all freed again, and of those that free them."""
        false, freeing = set[int](), dict[int, int]()
        needed = set[int]()  # to say which cells of a real alarm were sound
        for entry in reversed(self.history):
            if entry.kind == EntryKind.FREED:
                freeing |= dict.fromkeys(entry.data["numbers"], entry.id)
                false.add(entry.id)
            elif entry.kind == EntryKind.HARMED and freeing.keys() >= set(entry.data["numbers"]):
                false.add(entry.id)
            elif entry.kind == EntryKind.HARMED:
                needed |= {freeing[cell] for cell in entry.data["numbers"] if cell in freeing}
        return false - needed

    def _outdated_by(self, test: Entry) -> int:
        """How many repairs and times in service have followed."""
        changes = self.entries(*REPAIRS) + self.steps_to(PackStatus.RETURNED)
        return sum(change.id > test.id or change.date > test.date for change in changes)

    @cached_property
    def tests(self) -> list[Entry]:
        """From the oldest to the newest. Of one day's tests, the worst comes last."""
        tests = self.entries(EntryKind.TESTED)
        return sorted(tests, key=lambda test: (-self._outdated_by(test), test.date, -test.data["capacity_ah"]))

    @property
    def final_test(self) -> dict[str, Any] | None:
        """The newest test, which gives the pack's capacity if the pack is still as it was then."""
        if not self.tests or self._outdated_by(test := self.tests[-1]):
            return None
        return test.data | {"date": test.date, "source_id": test.source_id}

    @property
    def hold(self) -> Message | None:
        """Why its own test forbids shipping it.

        A low result stands until it is accepted, or a newer test is entered. So no slip in its date can hide it, and a
        repair alone ends no hold: it may not have helped.
        """
        accepted = [entry.data["test"] for entry in self.entries(EntryKind.ACCEPTED)]
        for place, test in reversed(list(enumerate(self.tests if self.status.in_workshop else (), 1))):
            is_outdone = any((newer.source_id or 0) >= (test.source_id or 0) for newer in self.tests[place:])
            if test.data["capacity_ah"] < test.data["bound_ah"] and not is_outdone and test.id not in accepted:
                cause = "{serial} is on hold: it gave {capacity_ah:g} Ah on {date}, "
                cause += "and its plan says at least {bound_ah:g} Ah"
                remedy = "Balance or repair it, and record a test of a later day. If this result was a slip, undo it. "
                remedy += "To ship it as it is, give your reason with {@stock.clear}"
                facts = {"serial": self.serial, "date": test.date, "test": test.id, **test.data}
                return Message("pack-on-hold", cause, remedy, **facts)
        return None

    def undone_test(self, shipment: Entry) -> Any:
        """The capacity on the papers of this shipment, if its test has been undone since."""
        query = """SELECT json_extract(trace, '$.final_test.capacity_ah') FROM issued
            WHERE entry = ? AND json_extract(trace, '$.final_test.source_id') IN ended_sources"""
        return self.database.value(query, shipment.id)

    @property
    def wrong_papers(self) -> Message | None:
        if self.status != PackStatus.SHIPPED or not (capacity_ah := self.undone_test(self.steps[-1])):
            return None
        cause = "{serial}: tell the customer that the {capacity_ah:g} Ah on its papers is wrong"
        remedy = "For new papers, correct its status back to {before}, record the right test if it is missing, "
        remedy += "and mark it as shipped on {date} again"
        facts = {"capacity_ah": capacity_ah, "before": self.earlier_status, "date": self.steps[-1].date}
        return Message("wrong-papers", cause, remedy, serial=self.serial, **facts)

    @property
    def obstacle(self) -> Message | None:
        """Why nobody may build or ship it with these cells. Statuses, sheets and downloads all ask here."""
        if not self.status.is_live:
            return Message("pack-ended", "{serial} is {status}", serial=self.serial, status=self.status)
        if (unfit := self.cells.filter("unfit")).height:
            found, first = on_unfit(unfit, self.status), unfit["name", "route", "reason"].row(0, named=True)
            cause, remedy = found.templates
            return Message("unfit-cell-in-pack", cause + " ({name}: {reason})", remedy, **first, **found.facts)
        if (mixed := next(mixed_packs(self.database, self.id), None)) or not self.cells["hold"].count():
            return mixed
        code, remedy = "cell-not-available", "Replace it. If it is there after all, set the cell's status to reserved"
        if (held := self.cells.drop_nulls("hold"))["stale"][0]:
            code, remedy = "stale-lot-in-pack", "That lot must be screened again first"
        cause = "{serial} holds {cells:some}, in doubt ({reason})"
        return Message(code, cause, remedy, serial=self.serial, cells=held["name"], reason=held["hold"][0])


def pack_numbered(database: Database, pack: int) -> Pack:
    if not (row := database.run("SELECT * FROM packs WHERE id = ?", pack).fetchone()):
        serial = SERIAL_FORMAT % pack
        raise NotFoundError("no-such-pack", "there is no pack {serial}", "Check the number", serial=serial)
    settings = Settings.model_validate(json.loads(row["settings"]))
    return Pack(database, pack, parse_layout(row["layout"]), settings, row["issue"], PackStatus(row["status"]))


def pack_number(name: str) -> int | None:
    """The number in a serial such as PACK-00012, which may be typed as pack-12."""
    return int(found[1]) if (found := re.fullmatch(r"(?i)\s*pack-([0-9]{1,15})\s*", name)) else None


def pack_named(database: Database, serial: str) -> Pack:
    if (number := pack_number(serial)) is None:
        cause, remedy = "{serial:quoted} is no pack's serial number", "Write it as {example}"
        raise NotFoundError("no-such-pack", cause, remedy, serial=serial, example=SERIAL_FORMAT % 12)
    return pack_numbered(database, number)


def packs_in_trouble(database: Database) -> list[Message]:
    """A warning, with its `serial`, for each pack that has an unfit cell, wrong papers, an open recall or a hold."""
    query = f"""
        SELECT id FROM packs WHERE status = 'returned' OR status {LIVE} AND EXISTS (
            SELECT 1 FROM history WHERE pack = packs.id AND cell IS NULL AND kind = 'tested'
                AND (status != 'shipped' OR source_id IN ended_sources)
        )"""
    found = list(unfit_in_packs(database))
    for pack in (pack_numbered(database, number) for number in database.column(query)):
        if pack.status == PackStatus.RETURNED and pack.is_recalled:
            cause = "RECALL {serial}: it is back with you, and the recall stays open until it is repaired and shipped"
            found.append(Message("recall", cause + " again", serial=pack.serial, status=pack.status))
        found += filter(None, (pack.wrong_papers, pack.hold))
    return found


def with_capacities(cells: pl.DataFrame) -> pl.DataFrame:
    """A later screening may have left a placed cell without a capacity. It then counts as all but empty."""
    return cells.with_columns(pl.col("capacity_ah").fill_null(0).clip(_ALL_BUT_EMPTY_AH))


def create_packs(
    database: Database, places: pl.DataFrame, layout: PackLayout, settings: Settings, sign_off: SignOff
) -> dict[int, Pack]:
    """Reserve the cells (`id`) at their `series_position` and `slot`. Gives what each `pack` is in the stock."""
    numbers = dict(zip(places["pack"].unique().sort(), itertools.count(_last_number(database) + 1)))
    name = f"plan of {some(SERIAL_FORMAT % number for number in numbers.values())}"
    change = Change(database, Kind.STATUS, sign_off, name=name)
    kept = settings.model_dump_json(include=_KEPT_SETTINGS | (_KEPT_IF_GIVEN & settings.model_fields_set))
    for number in numbers.values():
        database.insert("packs", id=number, layout=str(layout), settings=kept, status=PackStatus.PLANNED)
        change.log(EntryKind.STATUS, {"status": PackStatus.PLANNED}, pack=number)
    packs = {planned: pack_numbered(database, number) for planned, number in numbers.items()}
    for planned, *place in places.select("pack", "id", "series_position", "slot").iter_rows():
        put_in(change, packs[planned], *place)
    set_cell_status(database, places["id"], CellStatus.RESERVED)  # which says nothing of health, so no route changes
    return packs


def put_in(change: Change, pack: Pack, cell: int, series_position: int, slot: int) -> None:
    """Its place must be empty."""
    place = {"series_position": series_position, "slot": slot}
    change.database.insert("placements", pack=pack.id, cell=cell, **place)
    change.log(EntryKind.PLACED, place | {"status": pack.status.of_cells}, cell=cell, pack=pack.id)


def _last_number(database: Database) -> int:
    """It is kept beside the database too, since an older backup does not know the packs made since."""
    last: int = database.value("SELECT coalesce(max(id), 0) FROM packs")
    with suppress(FileNotFoundError):
        # It may have been typed in Notepad: as a whole serial, with a byte order mark, or in UTF-16.
        text = (database.store.folder / _LAST_SERIAL_FILE).read_bytes().replace(b"\0", b"")
        if not (found := re.fullmatch(rb"\D*(\d{1,14})\D*", text)):
            cause, remedy = "it holds no single number", "Write the number of your last pack into it"
            raise InputError("bad-workspace", cause, remedy, place=_LAST_SERIAL_FILE)
        last = max(last, int(found[1]))
    return last


def commit_packs(database: Database) -> None:
    """The last pack's number is kept only now, so that a plan that is refused takes no numbers."""
    try:
        with database.store.aside() as folder:
            (folder / _LAST_SERIAL_FILE).write_text(f"{_last_number(database)}\n", encoding="ascii")
            sync_files([folder / _LAST_SERIAL_FILE])
            move(folder / _LAST_SERIAL_FILE, database.store.folder / _LAST_SERIAL_FILE)
    except OSError as error:
        raise unwritable(str(error.strerror)).at(database.store.folder.name) from error
    database.commit()
