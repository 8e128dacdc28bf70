"""The packs: planning, building and repairing them, and their papers."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.api.desk.base import Data, Part, cell_name
from cellsift.api.regroup import Regrouping
from cellsift.api.results import for_interface
from cellsift.api.stock_papers import as_regrouping, saved_details
from cellsift.core.errors import ConflictError, UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions, ampere_hours
from cellsift.io.discovery import Input, find_inputs
from cellsift.io.provenance import sha256_of
from cellsift.parallel.runner import Progress
from cellsift.report.passport import Details, draft_passport, read_details
from cellsift.report.passport.details import DETAILS, with_changes
from cellsift.report.passport.form import changes_in
from cellsift.stock import lots, sheets
from cellsift.stock.cells import SERIAL_FORMAT, StockChange, cell_numbered, unfit_in_packs
from cellsift.stock.history import (
    LIVE,
    NEXT_STATUSES,
    REPAIRS,
    EntryKind,
    pack_history,
    returned_under_recall,
    status_dates,
    today,
)
from cellsift.stock.listing import free_cells_by_lot, page_of_packs
from cellsift.stock.pack_results import (
    PACK_SERIAL,
    accept_test,
    held_packs,
    pack_tables_in,
    record_pack_tables,
    wrong_papers,
)
from cellsift.stock.packs import Build, PackRow, build_of, cells_in, cells_meant, forget_scans, pack_numbered, tick_off
from cellsift.stock.present import refresh_expired
from cellsift.stock.sheets import Sheet, for_planning, present_sheet
from cellsift.stock.sources import Kind, sources_where
from cellsift.stock.status_changes import earlier_status, say_status_again, set_status, to_confirm
from cellsift.stock.store import AMONG, Database
from cellsift.stock.trace import trace, trace_for_papers
from cellsift.uploads.lot_files import keep


class Packs(Part):
    def listed(self, status: str, start: int, size: int) -> tuple[int, list[Data]]:
        """How many have that status, or any, and these of them."""
        with self._store.reading() as database:
            return page_of_packs(database, status, start, size)

    def troubled(self) -> list[Message]:
        """On each that holds an unfit cell."""
        with self._store.reading() as database:
            return list(unfit_in_packs(database))

    def with_wrong_papers(self) -> dict[int, Message]:
        with self._store.reading() as database:
            return wrong_papers(database)

    def waiting(self) -> tuple[dict[int, str], dict[int, str]]:
        """By number, the serials of those that are back under a recall, and of those that their own test holds."""
        with self._store.reading() as database:
            back, held = returned_under_recall(database), [pack for pack, _ in held_packs(database)]
        return {pack: SERIAL_FORMAT % pack for pack in back}, {pack: SERIAL_FORMAT % pack for pack in held}

    def offered(self) -> tuple[int, list[tuple[lots.LotRow, int]]]:
        """How many cells are free, and the lots that have some, with how many."""
        with self._store.reading() as database:
            total, free = free_cells_by_lot(database)
            return total, [(lot, free[lot.id]) for lot in lots.all_lots(database) if lot.id in free]

    def page(self, number: int) -> Data:
        with self._store.reading() as database:
            pack, members = pack_numbered(database, number), cells_in(database, number)
            traced, stale = trace(database, pack.serial), lots.stale_lots_of(database, members["id"])
            earlier, build = earlier_status(database, pack), build_of(database, pack)
            entered = {entry["source_id"] for entry in traced["history"] if not entry["undone"]}
            results = sources_where(database, f"kind = ? AND id {AMONG}", Kind.PACK, entered)
        warnings: list[Message] = []
        steps = [entry["kind"] for entry in traced["history"] if entry["kind"] in (*REPAIRS, EntryKind.STATUS)]
        repaired = steps[-1] in REPAIRS and not traced["unfit"]  # once it is marked as built, its cells stay put
        return {
            "pack": traced,
            "cell_numbers": dict(members.select("name", "id").rows()),
            "live": pack.status in LIVE,
            "next_statuses": NEXT_STATUSES[pack.status],
            "earlier": earlier,
            "wrong_papers": self.with_wrong_papers().get(number),
            "build": build,
            "stale": stale,
            "results": results,
            "swaps": sheets.further_swaps(pack, for_planning(members), warnings) if repaired else [],
            "beyond_limits": warnings,
        }

    def at_bench(self, number: int, scan: str = "") -> tuple[Build, list[Data], list[Data]]:
        """The pack's build, the cells that the scan may mean, and the others of that id."""
        with self._store.reading() as database:
            return build_of(database, pack_numbered(database, number)), *cells_meant(database, number, scan)

    def scan_into(self, number: int, text: str) -> bool:
        """Tick off the cell with this label, if it may go in. Gives whether it was ticked off before."""
        with self._store.writing() as database:
            return tick_off(database, pack_numbered(database, number), text)

    def forget_scans(self, number: int) -> None:
        with self._store.writing() as database:
            forget_scans(database, pack_numbered(database, number))

    def plan(self, layout: str, packs: int | None, from_lots: Sequence[int], limits: dict[str, Any]) -> Regrouping:
        with self._store.reading() as database:
            names = [lots.lot_numbered(database, number).name for number in from_lots]
        return self.workspace.plan(layout, packs=packs, lot=names, operator=self.operator, regroup=limits)

    def plan_of_lot(self, lot: lots.LotRow, layout: str, packs: int | None, progress: Progress) -> None:
        """Plan from this lot's free cells, and keep the plan in its folder."""
        folder = self._store.of(lot.id, "packs")
        plan = partial(self.workspace.plan, force=True, operator=self.operator, progress=progress)
        plan(layout, folder, packs=packs, lot=lot.name)
        with self._store.writing() as database:
            lots.set_regrouped(database, lot.id, lot.revision)

    @contextmanager
    def _as_shown(self, number: int, issue: int) -> Iterator[tuple[Database, PackRow]]:
        """Work on the pack, unless its cells or their places have changed since its page was drawn."""
        with self._store.writing() as database:
            if (pack := pack_numbered(database, number)).issue != issue:
                cause = "{serial} has been changed since you opened its page, so nothing was done"
                raise ConflictError("changed-meanwhile", cause, "Look at it as it is now", serial=pack.serial)
            yield database, pack

    def to_confirm(self, number: int, status: str, date: str) -> list[str]:
        with self._store.reading() as database:
            pack, day = pack_numbered(database, number), self._sign_off(date=date).date
            return list(to_confirm(database, pack, status, day))

    def set_status(self, number: int, issue: int, status: str, note: str, date: str, *, back: bool) -> StockChange:
        refresh_expired(self._store)
        with self._as_shown(number, issue) as (database, pack):
            return set_status(database, [pack.serial], status, self._sign_off(note, date), back=back)

    def correct_date(self, number: int, issue: int, status: str, date: str, reason: str) -> StockChange:
        if not (date and reason):
            raise UsageError("no-reason", "a date is corrected only with a reason", "Give the right date, and say why")
        with self._as_shown(number, issue) as (database, pack):
            if status_dates(pack_history(database, number)).get(status) == date:
                cause = "{serial} has that date for {status} already"
                raise UsageError("nothing-typed", cause, "Give the right date", serial=pack.serial, status=status)
            return say_status_again(database, pack, status, self._sign_off(reason, date))

    def record_test(self, number: int, issue: int, capacity: str, date: str) -> StockChange:
        try:
            capacity_ah = ampere_hours(capacity)
        except ValueError:
            remedy = "Type it in Ah, as 41.5"
            raise UsageError("bad-option", "{text:quoted} is no capacity", remedy, text=capacity) from None
        with self._as_shown(number, issue) as (database, pack):
            (table,) = find_inputs(pl.DataFrame({PACK_SERIAL: [pack.serial], "capacity_ah": [capacity_ah]}))
            tables, sign_off = pack_tables_in(table, ReadOptions()) or [], self._sign_off(date=date or today())
            return record_pack_tables(database, tables, sign_off, ReadOptions())

    def record_log(self, number: int, path: Path) -> StockChange:
        with self._store.reading() as database:
            serial = pack_numbered(database, number).serial
        return self.workspace.record(Input(path, path.name, path.name), pack=serial, operator=self.operator)

    def accept_test(self, number: int, issue: int, reason: str) -> StockChange:
        with self._as_shown(number, issue) as (database, pack):
            return accept_test(database, pack.id, self._sign_off(reason))

    def replace(self, number: int, issue: int, cell: int, why: str, state: str) -> tuple[Data, Sheet]:
        """The cell's row as it was, and the new sheet."""
        with self._as_shown(number, issue) as (database, pack):
            old = cell_numbered(database, cell)
            if old["pack"] != pack.id:
                cause = "{name} is not in {serial}"
                raise ConflictError("cell-not-in-pack", cause, name=old["name"], serial=pack.serial)
            return old, sheets.replace_in_pack(database, [cell_name(database, cell)], [], self._sign_off(why), state)

    def rebalance(self, number: int, issue: int) -> Sheet:
        with self._as_shown(number, issue) as (database, pack):
            return sheets.rebalance_pack(database, pack, self._sign_off())

    def for_papers(self, number: int) -> Data:
        with self._store.reading() as database:
            return trace_for_papers(database, number)

    def sheet(self, number: int) -> tuple[PackRow, Regrouping]:
        with self._store.reading() as database:
            pack = pack_numbered(database, number)
            return pack, for_interface(as_regrouping(present_sheet(database, pack), today()), self._interface)

    def details(self) -> Details:
        return saved_details(self._store)

    def save_details(
        self, number: int, shown: Mapping[str, str], typed: Mapping[str, str]
    ) -> tuple[list[str], dict[str, UsageError]]:
        """The keys of the details that the pack's form has changed, and each field's fault. A fault stops all."""
        with self._store.aside() as folder, self._store.writing() as database:  # as a lock
            pack, details, file = trace_for_papers(database, number), self.details(), self._store.details_file
            changes, faults = changes_in(pack, details, shown, typed)
            if faults or not changes:
                return list(changes), faults
            (path := folder / file.name).write_text(with_changes(details, pack, changes), encoding="utf-8")
            try:
                draft_passport(pack, replace(read_details(path, shared=True), path=None), today())
            except UsageError as error:
                named = [key for key in DETAILS if key in error.message]
                return list(changes), {next((key for key in named if key in changes), named[0]): error}
            if file.is_file() and re.search(rb"(?m)(^|\s)#", earlier := file.read_bytes()):  # its comments stay too
                file.with_name(f"details-{sha256_of(file)[:8]}.toml").write_bytes(earlier)
            keep(path, file, replace=True)
        return list(changes), {}
