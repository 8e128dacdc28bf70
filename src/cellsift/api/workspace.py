"""`Workspace`: the stock of cells and packs, with a method for each `cellsift stock` command."""

import dataclasses
import datetime
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import polars as pl

from cellsift.api import stock_papers as papers
from cellsift.api.regroup import Regrouping
from cellsift.api.results import Names, TableResult, each, for_interface, runner_for
from cellsift.api.screen import Screening, for_stock
from cellsift.api.stock_papers import Documents
from cellsift.cells.questions import answers_in, to_answer
from cellsift.core.errors import CellsiftError, InputError, UsageError
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.messages import Interface, python_keyword
from cellsift.core.settings import Options, PathLike, Settings, load_settings, require_choice
from cellsift.io.discovery import Input, Inputs, file_input, find_inputs
from cellsift.io.reading import read_cell_tables
from cellsift.packs.cells import parse_layout
from cellsift.parallel.runner import Progress
from cellsift.report.passport import read_details
from cellsift.results.staging import write_file
from cellsift.stock import adding, listing, recording, sheets, undoing
from cellsift.stock.cells import cell_named
from cellsift.stock.changes import StockChange, together
from cellsift.stock.history import CellStatus, SignOff, sign_off_of, today
from cellsift.stock.identity import identify, open_questions, record_answers
from cellsift.stock.listing import StockOverview
from cellsift.stock.lots import checked_name, create_lot, find_lot, lot_named, lot_numbered
from cellsift.stock.pack_results import accept_test, pack_tables_in, record_pack_log, record_pack_tables
from cellsift.stock.packs import pack_named, pack_number, pack_numbered
from cellsift.stock.present import changing, refresh_expired
from cellsift.stock.schema import open_store
from cellsift.stock.sources import SCREENINGS, Kind, log_of, sources_where
from cellsift.stock.status_changes import set_cells, set_pack
from cellsift.stock.store import Database, refuse_other_backup, write_backup
from cellsift.stock.trace import trace_cell, trace_for_papers, trace_pack
from cellsift.uploads.lot_files import set_aside

Date: TypeAlias = datetime.date | str | None


class Workspace:
    """The stock: every cell from delivery to pack to return, shared with the command line and the web app.

    A cell is named by its id, or by ``"LOT/ID"`` where several lots use that id. A pack is named by its serial number.
    Each method that changes the stock does all of its work or none, and takes three more arguments for the history:
    `operator` (by default the user who is logged in), `date` (by default today) and `note`.

    Parameters
    ----------
    folder : path
        It is made if it is not there. One of an earlier format is backed up and brought up to date.
    """

    def __init__(self, folder: PathLike) -> None:
        self._store = open_store(Path(folder))
        self._source = "Python"  # a shell puts its own name and wording here
        self._interface: Interface = python_keyword

    def __repr__(self) -> str:
        return f"<Workspace {self._store.folder}>"

    def _table(self, command: str, table: pl.DataFrame) -> TableResult:
        return TableResult(table, (), (), (self._store.database_file,), f"stock {command}")

    def add(
        self,
        results: Screening | PathLike,
        lot: str,
        *,
        same_cells: bool = False,
        new_cells: bool = False,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
    ) -> StockChange:
        """Add a screening's cells. Results that the stock has already change nothing.

        Parameters
        ----------
        results : Screening or path
            A result of `screen`, or the folder that it was written to. `date` is that of tests whose files name none.
        lot : str
            The lot's name. If the lot exists, the results are a new screening of it.
        same_cells, new_cells : bool
            Say that ids which another lot has too are the same cells, or that they are not. With neither, they are
            on hold until you answer that question.
        """
        if same_cells and new_cells:
            raise UsageError("bad-option", "{@same_cells} and {@new_cells} contradict each other", "Give one of them")
        if isinstance(results, Screening):
            source, read = self._source, adding.results_of(*for_stock(results))
        else:
            source, read = (item := file_input(Path(results))).given, adding.read_results(item)
        sign_off, name = sign_off_of(source, operator, date or read.summary.get("created"), note), checked_name(lot)
        sign_off = dataclasses.replace(sign_off, dated=bool(date))
        with changing(self._store) as database:
            same = "sha256 = ? AND id NOT IN ended_sources AND lot IN (SELECT id FROM lots WHERE deleted IS NULL)"
            if earlier := sources_where(database, same, read.sha256):
                row = lot_numbered(database, earlier[-1].lot or 0)
                papers.keep_lot_results(database, row.id, read, is_new=False)
                return adding.add_again(database, row, name, read, sign_off, identified=same_cells or new_cells)
            row = find_lot(database, name) or lot_numbered(database, create_lot(database, name))
            change = adding.add_results(database, row, read, sign_off, same_cells=same_cells, new_cells=new_cells)
            papers.keep_lot_results(database, row.id, read, is_new=True)
        return change

    def record(
        self,
        tables: Inputs,
        *,
        lot: str | None = None,
        pack: str | None = None,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
        **options: Unpack[Options],
    ) -> StockChange:
        """Record later capacities, storage voltages, damage and notes; a pack's test or log; or answers to questions.

        Parameters
        ----------
        tables : path or frame, or a list of them
            Each has a column of ids, or `pack_serial` for tests of whole packs. Its columns `lot`, `date` and
            `operator` overrule the arguments.
        lot : str, optional
            The lot of the ids.
        pack : str, optional
            The serial number of a pack. The files are then its logs, from a tester or from its BMS.
        **options
            Settings, as for `screen`. Without any, a cell is held to the safety limits of its own screening.
        """
        settings, changes = load_settings(options), []
        try:
            with changing(self._store) as database:
                for item in find_inputs(tables):
                    sign_off = sign_off_of(item.given if item.frame is None else self._source, operator, date, note)
                    changes.append(_record(database, item, sign_off, settings, lot, pack))
        except CellsiftError as error:  # the rows and files before the fault were not kept either
            cause, remedy = error.message.templates
            raise type(error)(error.code, cause, f"Nothing was recorded. {remedy}".strip(), **error.facts) from error
        return together(changes)

    def questions(self, *, lot: Names = ()) -> TableResult:
        """What holds the cells of these lots, or of all. Fill in its `table`'s `answer`, and give that to `record`."""
        with self._store.reading() as database:
            return self._table("questions", to_answer(open_questions(database, _lot_numbers(database, lot))))

    def log(self, *, lot: Names = ()) -> TableResult:
        """Each source of these lots, or of all, in the order of entry.

        The `table` has its `number`, `date`, `operator`, `name`, `kind`, `lot` and `note`, when it was `entered`, the
        source that it `undoes`, and the one that it was undone or replaced by, as `ended_by`.
        """
        with self._store.reading() as database:
            return self._table("log", log_of(database, _lot_numbers(database, lot)))

    def undo(self, number: int, *, note: str, operator: str | None = None, date: Date = None) -> StockChange:
        """Take back the source with this number in the `log`, as a whole. The `note` is the reason."""
        sign_off = sign_off_of(self._source, operator, date, note)
        with changing(self._store) as database:
            source, change = undoing.undo(database, int(number), sign_off)
            if source.lot and source.kind in SCREENINGS:
                papers.restore_lot_results(database, source.lot, source.id)
            elif source.lot and source.kind == Kind.INTAKE:
                set_aside(self._store, source.lot, self._store.of(source.lot, "intake", source.name))
        return change

    def list(self, *, lot: Names = (), status: str | None = None) -> TableResult:
        """Every cell as it is now, or those of these lots and that status.

        The `table` has the columns of cells.csv, with `lot`, `status` and `pack_serial`.
        """
        with self._store.reading() as database:
            chosen = listing.CellFilter(lots=_lot_numbers(database, lot), status=_status(status), sort="lot_number")
            return self._table("list", listing.table_of_cells(database, chosen))

    def overview(self, *, lot: Names = (), status: str | None = None) -> StockOverview:
        """The totals of those cells, each lot's yield, the packs, and the packs to recall."""
        with self._store.reading() as database:
            return listing.overview(database, _lot_numbers(database, lot), _status(status))

    def plan(
        self,
        layout: str,
        output: PathLike | None = None,
        *,
        packs: int | None = None,
        lot: Names = (),
        force: bool = False,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
        progress: Progress | None = None,
        **options: Unpack[Options],
    ) -> Regrouping:
        """Plan packs from the free cells that are fit for reuse, give them serial numbers, and reserve their cells.

        Parameters
        ----------
        layout, packs, progress, **options
            As for `regroup`.
        output : path, optional
            The folder for the plan. If it cannot be written, nothing is reserved.
        lot : str or list of str, optional
            The lots to draw on. By default, all.
        force : bool
            As for `Regrouping.write`.
        """
        if packs is not None and packs < 1:
            raise UsageError("bad-option", "{@packs} must be at least 1")
        settings, sign_off = load_settings(options), sign_off_of(self._source, operator, date, note)
        runner, shape = runner_for(settings, progress), parse_layout(layout)
        refresh_expired(self._store)
        with self._store.reading() as database:
            lots = _lot_numbers(database, lot)
        with sheets.planning(self._store, shape, packs, lots, settings, sign_off, runner) as sheet:
            return papers.deliver(sheet, output, sign_off.date, self._interface, force)

    def set(
        self,
        names: Names,
        status: str,
        *,
        back: bool = False,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
    ) -> StockChange:
        """Set the status of packs or cells. Going back to an earlier one takes a `note` that says why.

        Parameters
        ----------
        names : str or list of str
        status : str
            For a pack: planned, built, shipped, returned, cancelled or dismantled. Its cells follow it.
            For a cell: in-stock, reserved, built, shipped, failed or recycled.
        back : bool
            Take back a pack's last step as a mistake. Only so does ``shipped`` undo a return, and not follow it.
        """
        sign_off, status = sign_off_of(self._source, operator, date, note), status.strip().lower()
        with changing(self._store) as database:
            packs, cells = _packs_and_cells(database, names)
            changes = [set_pack(pack_numbered(database, pack), status, sign_off, back=back) for pack in packs]
            changes += [set_cells(database, cells, status, sign_off)] if cells else []
        return dataclasses.replace(together(changes), done="\n".join(change.done for change in changes))

    def hold(self, cells: Names, *, note: str, operator: str | None = None, date: Date = None) -> StockChange:
        """Keep these cells out of packs until each one's question is answered. The `note` is the reason."""
        with changing(self._store) as database:
            numbers = [cell_named(database, name).cell for name in each(cells)]
            return recording.hold_cells(database, numbers, sign_off_of(self._source, operator, date, note))

    def clear(
        self, cells: Names, *, note: str, flag: str | None = None, operator: str | None = None, date: Date = None
    ) -> StockChange:
        """Clear the safety flags of these cells, or only that `flag`; or a pack's hold. The `note` is the reason."""
        sign_off = sign_off_of(self._source, operator, date, note)
        if flag:
            require_choice("flag", flag, SAFETY_FLAGS)
        with changing(self._store) as database:
            packs, numbers = _packs_and_cells(database, cells)
            changes = [accept_test(pack_numbered(database, pack), sign_off) for pack in packs]
            if chosen := dict.fromkeys(numbers, [flag] if flag else SAFETY_FLAGS):
                changes.append(recording.clear_flags(database, chosen, sign_off))
            return together(changes)

    def identify(
        self,
        cells: Names,
        *,
        same_as: str | None,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
    ) -> StockChange:
        """Say which cells these are, where other lots use their ids too.

        Parameters
        ----------
        cells : str or list of str
            Each as ``"LOT/ID"``.
        same_as : str or None
            The lot whose cell of that id is the same one. None says that it is no other lot's cell.
        """
        sign_off = sign_off_of(self._source, operator, date, note)
        with changing(self._store) as database:
            return identify(database, [cell_named(database, name) for name in each(cells)], same_as, sign_off)

    def replace(
        self,
        cells: Names,
        output: PathLike | None = None,
        *,
        state: str | None = None,
        lot: Names = (),
        force: bool = False,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
    ) -> Regrouping:
        """Swap a cell of a pack, or several, for the best free ones. The other arguments are those of `plan`.

        A shipped pack must be ``returned`` first. A cell that is fit is taken out only with a `note` that says why.
        That is judged like any note on the cell, unless you give its `state`: sound, damaged or missing. A warning says
        where each cell went.

        The result's summary names each swap under ``"replaced"``. If the groups are now beyond the limits, it has the
        fewest further swaps that would correct that under ``"offered_swaps"``.
        """
        sign_off = sign_off_of(self._source, operator, date, note)
        with changing(self._store) as database:
            numbers = [cell_named(database, name).cell for name in each(cells)]
            sheet = sheets.replace_in_pack(database, numbers, _lot_numbers(database, lot), sign_off, state)
            return papers.deliver(sheet, output, sign_off.date, self._interface, force)

    def rebalance(
        self,
        pack: str,
        output: PathLike | None = None,
        *,
        force: bool = False,
        operator: str | None = None,
        date: Date = None,
        note: str | None = None,
    ) -> Regrouping:
        """Accept the further swaps that `replace` has offered. The result's summary has them under ``"swaps"``."""
        sign_off = sign_off_of(self._source, operator, date, note)
        with changing(self._store) as database:
            sheet = sheets.rebalance_pack(pack_named(database, pack), sign_off)
            return papers.deliver(sheet, output, sign_off.date, self._interface, force)

    def trace(self, name: str) -> dict[str, Any]:
        """All that is known of a pack or a cell, as plain data. docs/results.md lists the keys."""
        with self._store.reading() as database:
            if pack_number(name) is None:
                return trace_cell(database, cell_named(database, name).cell)
            return trace_pack(pack_named(database, name))

    def documents(
        self,
        name: str,
        output: PathLike,
        *,
        details: PathLike | None = None,
        current: float | str | None = None,
        force: bool = False,
    ) -> Documents:
        """Write a cell's certificate; or a pack's datasheet, label, build sheet and draft passport.

        A shipped pack's figures are those that it was shipped with. Earlier shipments get a folder each.

        Parameters
        ----------
        name : str
        output : path
            The folder to write to.
        details : path, optional
            The maker's own details for the passport. A form to fill in is written as passport/details.toml.
            The default is those that were saved in the web app, if any.
        current : float or str, optional
            A pack's design current, in amperes or as ``"30A"``. The datasheet then gives the voltage sag and the heat.
        force : bool
            As for `Regrouping.write`.
        """
        if pack_number(name) is None:
            cell = self.trace(name)
            if current is not None:
                cause = "{@current} is for a pack's datasheet, and {name} is a cell"
                raise UsageError("current-for-a-cell", cause, "Leave it out, or name a pack", name=cell["name"])
            return papers.write_certificate(cell, Path(output), force=force)
        with self._store.reading() as database:
            traced, sheet = trace_for_papers(pack := pack_named(database, name)), sheets.present_sheet(pack)
        result = for_interface(papers.as_regrouping(sheet, today()), self._interface)
        read = read_details(Path(details), shared=False) if details else papers.saved_details(self._store)
        return papers.write_documents(traced, result, Path(output), read, current, force)

    def backup(self, file: PathLike, *, force: bool = False) -> Path:
        """Copy the stock, even while others work on it, and give the copy's path.

        Parameters
        ----------
        file : path
            If it ends in ``.zip``, it holds the lots' files too. Otherwise it is a copy of workspace.sqlite.
        force : bool
            Replace a file that is no earlier backup of this stock.
        """
        if not force:
            refuse_other_backup(self._store, Path(file))
        content = partial(write_backup, self._store, with_files=Path(file).suffix.lower() == ".zip")
        return write_file(Path(file), content, "stock backup", [self._store.database_file], force=force)


def shell_workspace(folder: PathLike, source: str, interface: Interface) -> Workspace:
    """The workspace for a shell, which the history names as its `source`, and in whose words sheets are written."""
    workspace = Workspace(folder)
    workspace._source, workspace._interface = source, interface
    return workspace


def _record(
    database: Database, item: Input, sign_off: SignOff, settings: Settings, lot: str | None, pack: str | None
) -> StockChange:
    """Record one file or frame as what it is: answers, tests of packs, a log of `pack`, or findings on cells."""
    if (answers := answers_in(item, settings.read)) is not None:
        return record_answers(database, answers, sign_off)
    try:
        if of_packs := pack_tables_in(item, settings.read):
            return record_pack_tables(database, of_packs, sign_off, settings.read)
        if pack:
            return record_pack_log(pack_named(database, pack), item, sign_off, settings.read)
        read = read_cell_tables(item, settings.read)
    except InputError as error:
        raise error.at(item.given) from error
    return recording.record_tables(database, read, lot and lot_named(database, lot).name, sign_off, settings)


def _packs_and_cells(database: Database, names: Names) -> tuple[list[int], list[int]]:
    """The numbers of those that are named."""
    numbers = {name: pack_number(name) for name in each(names)}
    cells = [cell_named(database, name).cell for name, number in numbers.items() if number is None]
    return [number for number in numbers.values() if number is not None], cells


def _lot_numbers(database: Database, names: Names | None) -> Sequence[int]:
    return [lot_named(database, name).id for name in each(names or ())]


def _status(status: str | None) -> str:
    if status:
        require_choice("status", status, list(CellStatus))
    return status or ""
