"""The web app's one way to the stock and the uploads. It is not public.

`Desk` lists all that a page may show or do. Each has its own transaction, and deals in plain data.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from cellsift.api.desk import entries, pages
from cellsift.api.desk.entries import CAPACITY, Edit, FieldsError
from cellsift.api.desk.pages import Data
from cellsift.api.desk.screenings import Uploads, choose_model
from cellsift.api.regroup import Regrouping
from cellsift.api.results import for_interface
from cellsift.api.simulate import LOGS, simulate
from cellsift.api.stock_papers import as_regrouping, save_details, saved_details
from cellsift.api.workspace import Workspace
from cellsift.core.errors import ConflictError
from cellsift.io.discovery import Input
from cellsift.report.passport import Details
from cellsift.results.csv_json import csv_bytes
from cellsift.stock import listing, lots, recording, status_changes
from cellsift.stock.cells import cell_named, cells_scanned
from cellsift.stock.changes import StockChange
from cellsift.stock.history import CellStatus, PackStatus, SignOff, sign_off_of, today
from cellsift.stock.listing import CellFilter
from cellsift.stock.lots import MAX_NAME_LENGTH, LotRow
from cellsift.stock.pack_results import accept_test, record_test
from cellsift.stock.packs import Pack, pack_number, pack_numbered
from cellsift.stock.present import changing
from cellsift.stock.recording import Reference
from cellsift.stock.sheets import present_sheet, rebalance_pack, replace_cell
from cellsift.stock.sources import sources_of
from cellsift.stock.status_changes import Build
from cellsift.stock.store import Database
from cellsift.stock.trace import trace_cell, trace_for_papers
from cellsift.uploads import columns
from cellsift.uploads.lot_files import FileOutcome, safe_name, tally

__all__ = [
    "CAPACITY", "MAX_NAME_LENGTH", "Build", "CellFilter", "CellStatus", "Data", "Desk", "Edit", "FieldsError",
    "FileOutcome", "LotRow", "PackStatus", "Reference", "StockChange", "Uploads", "columns", "pack_number",
    "safe_name", "tally", "today",
]  # fmt: skip
P = ParamSpec("P")
T = TypeVar("T")
_DEMO_CELLS = 120


def _job(work: Callable[Concatenate[Database, P], T], *, writes: bool = False) -> Callable[Concatenate["Desk", P], T]:
    """As a method that gives the work its transaction."""

    def method(desk: "Desk", /, *arguments: P.args, **options: P.kwargs) -> T:
        with changing(desk.store) if writes else desk.store.reading() as database:
            return work(database, *arguments, **options)

    return method


def _of_pack(work: Callable[Concatenate[Pack, P], T]) -> Callable[Concatenate[Database, int, P], T]:
    """On the pack of a number."""
    return lambda database, number, /, *given, **options: work(pack_numbered(database, number), *given, **options)


def _as_shown(work: Callable[Concatenate[Pack, P], T]) -> Callable[Concatenate["Desk", int, int, P], T]:
    """A change of the pack of a number, unless it has a later issue than its page has shown."""

    def checked(database: Database, number: int, issue: int, /, *arguments: P.args, **options: P.kwargs) -> T:
        if (pack := pack_numbered(database, number)).issue != issue:
            cause = "{serial} has been changed since you opened its page, so nothing was done"
            raise ConflictError("changed-meanwhile", cause, "Look at it as it is now", serial=pack.serial)
        return work(pack, *arguments, **options)

    return _job(checked, writes=True)


class Desk:
    """Works on a shell's workspace, in the name of one operator."""

    def __init__(self, workspace: Workspace, operator: str | None = None) -> None:
        self.workspace, self.store, self.operator = workspace, workspace._store, operator

    def sign_off(self, note: str | None = None, date: str = "") -> SignOff:
        return sign_off_of(self.workspace._source, self.operator, date, note)

    home = _job(pages.home)
    lot = _job(lots.lot_numbered)
    all_lots = _job(lots.all_lots)
    listed_lots = _job(pages.listed_lots)
    described_lot = _job(pages.described_lot)
    state_of = _job(pages.state_of)
    next_step = _job(pages.next_step)
    capacities = _job(pages.capacities)
    models = _job(pages.models)
    programme = _job(pages.programme_of)
    sources = _job(sources_of)
    rename_lot = _job(lots.rename_lot, writes=True)
    delete_lot = _job(lots.delete_lot, writes=True)
    restore_lot = _job(lots.restore_lot, writes=True)
    set_settings = _job(lots.set_settings, writes=True)
    choose_model = _job(choose_model, writes=True)
    save_entries = _job(entries.save_entries, writes=True)
    put_capacities = _job(entries.put_capacities, writes=True)

    totals = _job(listing.totals)
    page_of_cells = _job(listing.page_of_cells)
    table_of_cells = _job(listing.table_of_cells)
    siblings = _job(listing.siblings_of)
    cells_scanned = _job(cells_scanned)
    cell_named = _job(cell_named)
    cell_page = _job(pages.cell_page)
    described_cell = _job(pages.described_cell)
    trace_cell = _job(trace_cell)
    record_typed = _job(entries.record_typed, writes=True)
    set_mark = _job(recording.set_mark, writes=True)
    hold = _job(recording.hold_cells, writes=True)
    clear = _job(recording.clear_flags, writes=True)
    set_cells = _job(status_changes.set_cells, writes=True)

    page_of_packs = _job(listing.page_of_packs)
    packs_page = _job(pages.packs_page)
    pack_page = _job(_of_pack(pages.pack_page))
    for_papers = _job(_of_pack(trace_for_papers))
    at_bench = _job(_of_pack(status_changes.at_bench))
    to_confirm = _job(_of_pack(status_changes.to_confirm))
    tick_off = _job(_of_pack(status_changes.tick_off), writes=True)
    forget_scans = _job(_of_pack(status_changes.forget_scans), writes=True)
    save_details = _job(save_details, writes=True)
    set_pack = _as_shown(status_changes.set_pack)
    correct_date = _as_shown(status_changes.correct_date)
    record_test = _as_shown(record_test)
    accept_test = _as_shown(accept_test)
    replace_cell = _as_shown(replace_cell)
    rebalance = _as_shown(rebalance_pack)

    def update_lot(self, number: int, **values: object) -> None:
        with self.store.writing() as database:
            database.update("lots", number, **values)

    def details(self) -> Details:
        return saved_details(self.store)

    def sheet(self, number: int) -> Regrouping:
        with self.store.reading() as database:
            sheet = present_sheet(pack_numbered(database, number))
        return for_interface(as_regrouping(sheet, today()), self.workspace._interface)

    def record(self, path: Path, name: str, **options: Any) -> StockChange:
        """As `Workspace.record`. The history gets this name, and no path on the server."""
        return self.workspace.record(Input(path, path.name, name), operator=self.operator, **options)

    def uploads(self, number: int) -> Uploads:
        """The folder of that lot."""
        with self.store.reading() as database:
            options = lots.options_of(database, lot := lots.lot_numbered(database, number))
        return Uploads(self.store, lot, options, self.sign_off(), self.workspace._interface)

    def create_lot(self, name: str, *, beside_used: bool = False) -> tuple[int, bool]:
        """The lot of that name, and whether it is new. `beside_used` numbers a new one, unless that is untouched."""
        with self.store.writing() as database:
            lot = lots.find_lot(database, lots.checked_name(name))
            if lot and not (beside_used and (lot.revision or lot.screened is not None)):
                return lot.id, False
            return lots.create_lot(database, name), True

    def create_demo(self) -> int:
        """A simulated lot with its references, not yet screened."""
        simulation = simulate("pulse", cells=_DEMO_CELLS)
        first = simulation.reference.row(0, named=True)
        with self.store.writing() as database:
            lot = lots.create_lot(database, "Demo (simulated)", simulated=True)
            self.store.of(lot, "files", LOGS).mkdir(parents=True)
            for name, log in simulation.logs.items():
                self.store.of(lot, "files", LOGS, name).write_bytes(csv_bytes(log()))
                database.insert("files", lot=lot, name=f"{LOGS}/{name}", holds="pulse tests")
            lots.set_settings(database, lot, {"nominal": f"{first['nominal_ah']:g}Ah", "chemistry": first["chemistry"]})
            capacities_ah = dict(simulation.reference["cell_id", "capacity_ah"].rows())
            recording.set_capacities(database, lot, capacities_ah, self.sign_off(), seen=False)
        return lot
