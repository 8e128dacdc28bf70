"""The tables of cells that are pasted or uploaded for a lot: its capacities and its intake lists.

All intake lists count, and one that cannot be read stops the lot's screening.
"""

import filecmp
import hashlib
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import polars as pl

from cellsift.cells.observations import WORDS, Observations, Quantity, with_first_entries
from cellsift.cells.plausibility import in_known_units, largest_capacity_ah
from cellsift.cells.similar_ids import unknown_ids
from cellsift.cells.tables import as_listed, read_tables
from cellsift.cells.types import TYPE, refuse_other_type
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED
from cellsift.core.settings import Options, ReadOptions, load_settings
from cellsift.core.wording import capacity_unit, capacity_words, count, numbered_name
from cellsift.grading.assess import assess
from cellsift.io.discovery import file_input
from cellsift.io.provenance import sha256_of
from cellsift.io.source import as_input_error
from cellsift.io.tables.headerless import with_capacity_header
from cellsift.results.staging import sync_names
from cellsift.stock.cells import cell_table
from cellsift.stock.changes import Change, StockChange
from cellsift.stock.lots import LotRow, mark_changed
from cellsift.stock.recording import Reference, references_of, with_foreign_doubts
from cellsift.stock.sources import Kind, observations_of, of_lot, standing
from cellsift.stock.store import Database, Store
from cellsift.uploads.lot_files import FileOutcome, LotFiles, keep, no_such_file


class IntakeList(NamedTuple):
    """How many cells a list names, or why it cannot be read."""

    name: str
    cells: int = 0
    problem: str | None = None


def lot_cells(database: Database, lot: int) -> pl.DataFrame:
    """The `cell_id` and the type of each of the lot's cells. It has none before its first screening."""
    return cell_table(database, "listed", columns=("cell_id", *TYPE), lots=[lot])


def nominals_of(lot: LotRow, cells: pl.DataFrame, cell_ids: Iterable[str]) -> dict[str, float | None]:
    """The nominal capacity that limits what may be entered under each id, in a lot with these `lot_cells`."""
    set_ah, own = load_settings(cast(Options, lot.settings)).nominal, dict(cells["cell_id", "nominal_ah"].rows())
    return {cell_id: set_ah or own.get(cell_id) for cell_id in cell_ids}


def stray_capacities(lot: LotRow, cells: pl.DataFrame, rows: pl.DataFrame) -> list[Message]:
    """A warning of the rows that match no cell. If none does, they are refused, unless new files may bring cells."""
    return unknown_ids(rows, cells["cell_id"], "capacity", may_all_miss=lot.is_stale) if cells.height else []


def intake_paths(store: Store, lot: int) -> list[Path]:
    return sorted(store.of(lot, "intake").glob("*"))


@lru_cache(maxsize=256)
def _described(path: Path, changed_ns: int, size: int, options: str) -> IntakeList:
    try:
        with as_input_error():
            found = read_tables([file_input(path, path.name)], ReadOptions.model_validate_json(options), [])
    except InputError as error:
        return IntakeList(path.name, problem=error.message)
    return IntakeList(path.name, found.of(Quantity.MENTIONED)["cell_id"].n_unique())


class LotTables(LotFiles):
    """The lot's tables, besides its tester's files."""

    def _read_capacities(self, path: Path, cells: pl.DataFrame) -> tuple[Observations, StockChange]:
        """For a lot with these `lot_cells`, with what saving it will do. Pasted columns may lack their header."""
        warnings: list[Message] = []
        is_small = capacity_unit(self.settings.nominal or cells.select(pl.max("nominal_ah")).item()) == "mAh"
        header = "capacity" if is_small else "capacity_ah"
        table = with_capacity_header(file_input(path, path.name), self.settings.read, header)
        found = read_tables([table], self.settings.read, warnings)
        if (rows := found.of(Quantity.CAPACITY, Quantity.BARE_CAPACITY)).is_empty():
            remedy = "Give two columns: the cell's id, and its capacity"
            raise InputError("no-capacity", "no capacity was found", remedy)
        if cells.height:
            refuse_other_type(found, cells)
            warnings += stray_capacities(self.lot, cells, rows)
            rows = rows.join(cells, "cell_id", "semi")
        done = f"Saved the capacities of {count(saved := rows['cell_id'].n_unique(), 'cell')} from {path.name}."
        return self._in_ampere_hours(found, cells), StockChange(done, saved, tuple(warnings))

    def _in_ampere_hours(self, found: Observations, cells: pl.DataFrame) -> Observations:
        nominals = nominals_of(self.lot, cells, [*found.of(Quantity.MENTIONED)["cell_id"], "", *cells["cell_id"]])
        types = pl.DataFrame(list(nominals.items()), {"cell_id": pl.String, "nominal_ah": pl.Float64}, orient="row")
        return in_known_units(found, types, [])

    def _enter(
        self, database: Database, kind: Kind, found: Observations, name: str, sha256: str, replaces: int | None = None
    ) -> None:
        """It counts at once. It makes neither a capacity that the lot has, nor a list that is read anew, any newer."""
        known = observations_of(database, lot := self.lot.id)
        change = Change(database, kind, replace(self.sign_off, source=name), lot=lot, sha256=sha256, replaces=replaces)
        found = with_foreign_doubts(database, lot, found).with_columns(file=name).entered(change.source)
        change.store(of_lot(with_first_entries(found, known if replaces else known.only(Quantity.CAPACITY)), lot))
        change.judge(lot)
        mark_changed(database, lot)

    def add_capacities(self, upload: Path) -> StockChange:
        """Its hazards count at once. A second table of one name gets a number, so that each can be removed."""
        with self.store.reading() as database:
            cells = lot_cells(database, self.lot.id)
        (found, done), sha256 = self._read_capacities(upload, cells), sha256_of(upload)  # while the stock is not locked
        with self.store.writing() as database:
            earlier = standing(database, self.lot.id, Kind.CAPACITIES, Kind.TYPED)
            if not earlier or earlier[-1].sha256 != sha256:
                name = numbered_name(upload.stem, lambda text: any(text == own.name for own in earlier), upload.suffix)
                self._enter(database, Kind.CAPACITIES, found, name, sha256)
                keep(upload, self.path("references", str(self.lot.revision), name), replace=True)
        return done

    def preview(self, path: Path) -> tuple[list[dict[str, Any]], Sequence[str]]:
        """Each row of a table of capacities as it would be saved, with its `doubts`; and the warnings."""
        with self.store.reading() as database:
            cells, earlier = lot_cells(database, self.lot.id), references_of(database, self.lot.id)
        (found, done), known, rows = self._read_capacities(path, cells), set(cells["cell_id"]), []
        judged = assess(as_listed(found).entered(), self.settings).cells.filter(BARRED)
        causes = judged.select("cell_id", "route", pl.coalesce("cause", "reason")).rows()
        barred = {cell_id: f"It goes to {route}: {why}" for cell_id, route, why in causes}
        lowest_last = found.of(Quantity.CAPACITY).sort("value", descending=True)
        sizes = {row[0]: Reference(*row) for row in lowest_last.select("cell_id", "value", "basis").rows()}
        words = found.of(*WORDS).filter(pl.col("text") != "").partition_by("cell_id", as_dict=True)
        for cell_id, nominal_ah in nominals_of(self.lot, cells, found.of(Quantity.MENTIONED)["cell_id"]).items():
            row, before_ah = sizes.get(cell_id, Reference(cell_id)), earlier.get(cell_id, Reference("")).capacity_ah
            differs = cell_id in sizes and before_ah not in (None, row.capacity_ah)
            doubts = {
                "The lot has no cell with this id.": known and cell_id not in known,
                "No capacity is given, so none is saved.": cell_id not in sizes,
                "This is more than such a cell holds.": (row.capacity_ah or 0) > largest_capacity_ah(nominal_ah),
                f"It has {capacity_words(before_ah, nominal_ah)} already. Of one day, the lower counts.": differs,
                barred.get(cell_id, ""): cell_id in barred,
            }
            notes = dict(words[cell_id,].select("column", "text").rows()) if (cell_id,) in words else {}
            raised = [doubt for doubt, holds in doubts.items() if holds]
            rows.append(vars(row) | {"nominal_ah": nominal_ah, "notes": notes, "doubts": raised})
        return rows, done.warnings

    def use_otherwise(self, name: str, use: str) -> tuple[StockChange, list[FileOutcome]]:
        """Take a table that was dropped among the tester's files as `capacities`, or else as an intake list."""
        with self.store.aside() as folder:
            copy = Path(shutil.copy(self.path("files", self.named(name).name), folder))
            if use == "capacities":
                return self.add_capacities(copy), self.remove([name])
            with self.store.writing() as database:
                self.keep_list(database, copy)
        return StockChange(f"{name} is now an intake list.", 1), self.remove([name])

    def intake_lists(self) -> list[IntakeList]:
        return [self.described(path) for path in intake_paths(self.store, self.lot.id)]

    def intake_path(self, name: str) -> Path:
        if not (found := [path for path in intake_paths(self.store, self.lot.id) if path.name == name]):
            raise no_such_file(name)
        return found[0]

    def described(self, path: Path) -> IntakeList:
        status = path.stat()
        return _described(path, status.st_mtime_ns, status.st_size, self.settings.read.model_dump_json())

    def keep_list(self, database: Database, upload: Path) -> tuple[IntakeList, bool]:
        """The list as it is kept, and whether it is new. A second of one name gets a number. It counts at once."""
        paths = intake_paths(self.store, self.lot.id)
        if same := [path for path in paths if filecmp.cmp(path, upload, shallow=False)]:
            return self.described(same[0]), False
        taken = {path.name.casefold() for path in paths}
        name = numbered_name(upload.stem, lambda text: text.casefold() in taken, upload.suffix)
        keep(upload, target := self.path("intake", name))
        sync_names([target], self.store.folder)
        mark_changed(database, self.lot.id)
        self.enter_lists(database, target)
        return self.described(target), True

    def enter_lists(self, database: Database, only: Path | None = None) -> None:
        """Enter each readable intake list that is new, or that these settings read otherwise."""
        entered = {source.name: source for source in standing(database, self.lot.id, Kind.INTAKE)}
        for path in [only] if only else intake_paths(self.store, self.lot.id):
            if self.described(path).problem:
                continue
            found = read_tables([file_input(path, path.name)], self.settings.read, [])
            earlier, sha256 = entered.get(path.name), hashlib.sha256(found.table().write_csv().encode()).hexdigest()
            if not earlier or earlier.sha256 != sha256:
                found = self._in_ampere_hours(found, lot_cells(database, self.lot.id))
                self._enter(database, Kind.INTAKE, found, path.name, sha256, earlier and earlier.id)
