"""A lot whose files are kept in the workspace: its model, its screening with its curves, and removing its uploads.

An upload may be the only record of a hazard, so the hazards that it showed stay when it goes.
"""

import shutil
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cellsift.api.earlier_results import standing_hazards
from cellsift.api.results import SUGGESTED_FILE, for_interface, to_fill_in, write_as_it_is
from cellsift.api.screen import for_stock, screen_lot
from cellsift.cells.observations import Observations, Quantity
from cellsift.cells.questions import OF_WORDS, QUESTIONS_FILE, to_answer
from cellsift.core.errors import InputError, NotFoundError
from cellsift.core.messages import Message
from cellsift.core.routes import IN_BARRED
from cellsift.fast_tests.base import Curves, Plot
from cellsift.grading.assess import assess_as_recorded
from cellsift.grading.graded_lot import grade_posted, posted_lot
from cellsift.io.provenance import MODEL_FILE, sha256_of
from cellsift.lot.opening import Notes
from cellsift.parallel.runner import Progress
from cellsift.results.staging import move
from cellsift.soh.model import Model
from cellsift.soh.model_file import load_model
from cellsift.stock.adding import add_screening, results_of, with_stock
from cellsift.stock.cells import cell_table
from cellsift.stock.changes import Change
from cellsift.stock.history import SignOff
from cellsift.stock.identity import open_questions
from cellsift.stock.listing import CellFilter, capacities_due, results_outdated, table_of_cells
from cellsift.stock.lots import LotRow, lot_numbered, mark_changed, options_of, summary_in
from cellsift.stock.present import known_of
from cellsift.stock.sheets import plan_outdated
from cellsift.stock.sources import Kind, last_summary, observations_of, of_lot, standing, stored_where
from cellsift.stock.store import Database, Store
from cellsift.uploads.lot_files import keep, no_such_file, safe_name
from cellsift.uploads.lot_tables import IntakeList, LotTables

_PEERS = 40  # curves of other cells, drawn behind a cell's; our own choice: more only cover each other
_MOST_PLOTS = 4
_TITLES = ("title", "x_label", "y_label", "log_x")
_NO_CURVES = pl.DataFrame(schema={"cell_id": pl.String, "title": pl.String})
EARLIER_MODEL = "earlier.cellsift"  # in the folder of the lot that has chosen it


def earlier_sha256(store: Store, lot: LotRow) -> str | None:
    return sha256_of(store.of(lot.id, EARLIER_MODEL)) if lot.model_from else None


def model_in_use(database: Database, lot: LotRow) -> Path | None:
    """The model that the lot's last screening fitted, unless another was chosen since; or else the chosen one."""
    store = database.store
    fitted, chosen = store.of(lot.id, "results", MODEL_FILE), store.of(lot.id, EARLIER_MODEL)
    was_chosen = lot.is_stale and last_summary(database, lot.id).get("earlier_model")
    if fitted.is_file() and (not lot.is_stale or was_chosen == earlier_sha256(store, lot)):
        return fitted
    return chosen if lot.model_from and chosen.is_file() else None


def choose_model(database: Database, lot: int, of_lot: int | None) -> str | None:
    """Use that lot's model, or none, and give its name. A copy is kept, which later work on that lot leaves alone."""
    if of_lot is None:
        mark_changed(database, lot, model_from=None)
        return None
    if not (path := model_in_use(database, origin := lot_numbered(database, of_lot))):
        cause = "the lot {lot:quoted} has no model"
        raise NotFoundError("no-model", cause, "Screen it with measured capacities first", lot=origin.name)
    with database.store.aside() as folder:
        keep_model(database, lot, Path(shutil.copy(path, folder)), origin.name)
    return origin.name


def keep_model(database: Database, lot: int, upload: Path, name: str) -> None:
    load_model(upload)
    chosen, target = lot_numbered(database, lot), database.store.of(lot, EARLIER_MODEL)
    if not (chosen.model_from == name and target.is_file() and sha256_of(target) == sha256_of(upload)):
        mark_changed(database, lot, model_from=name)
        keep(upload, target, replace=True)


def save_curves(store: Store, lot: int, plots: Iterable[Plot]) -> None:
    curves = []
    for plot in (plot for plot in plots if isinstance(plot, Curves) and len(plot.cell_ids)):
        points = {"cell_id": plot.cell_ids, "x": np.broadcast_to(plot.x, (y := plot.y[:]).shape).copy(), "y": y}
        titles = {name: pl.lit(getattr(plot, name)) for name in _TITLES}
        curves.append(pl.DataFrame(points).with_columns(pl.col("x", "y").arr.to_list(), **titles))
    store.of(lot, "view").mkdir(exist_ok=True)
    with store.aside() as folder:
        (pl.concat(curves) if curves else _NO_CURVES).write_parquet(folder / "new.parquet")
        move(folder / "new.parquet", store.of(lot, "view", "curves.parquet"))


@lru_cache(maxsize=4)
def _read(path: Path, changed_ns: int) -> pl.DataFrame:
    return pl.read_parquet(path.read_bytes())


def plots_of_cell(database: Database, lot: int, cell_id: str) -> list[dict[str, Any]]:
    """Each plot's titles, the cell's `own` curve, and a sample of those of its `lot`."""
    path = database.store.of(lot, "view", "curves.parquet")
    try:
        curves = _read(path, path.stat().st_mtime_ns)
    except (OSError, pl.exceptions.PolarsError):  # a lot that was added as results has none
        return []
    # The curves of flagged cells may be off any scale.
    odd, plots = cell_table(database, "cells.lot = ? AND flags NOT NULL", lot, columns=("cell_id",)), []
    for curve in curves.filter(cell_id=cell_id).head(_MOST_PLOTS).to_dicts():
        like = curves.filter(title=curve["title"])
        peers = like.join(odd, "cell_id", "anti", maintain_order="left")
        lines = pl.concat([peers.gather_every(1 + peers.height // _PEERS), like.filter(cell_id=cell_id)])
        points = lines.select(pl.col("x", "y").list.eval(pl.element().fill_nan(None).round_sig_figs(6))).to_dicts()
        plots.append({key: curve[key] for key in _TITLES} | {"lot": points[:-1], "own": points[-1]})
    return plots


def _hazards_in(database: Database, lot: int, files: Collection[str]) -> pl.DataFrame:
    """The safety flags and the unanswered notes that rest on these files, as a table to store."""
    found, known = Observations(), known_of(database, lot)[0]
    if known.has(Quantity.LISTED):
        judged = assess_as_recorded(known)
        in_files, on_words = pl.col("file").is_in(list(files)), pl.col("question_id").str.starts_with(OF_WORDS)
        # Format 2 did not keep which file a note came from, so it may be any of its cell's.
        of_their_cells = pl.col("cell_id").is_in(known.of(Quantity.LISTED).filter(in_files)["cell_id"].implode())
        findings = judged.findings.filter(in_files.fill_null(on_words & of_their_cells), on_words.fill_null(True))
        found = standing_hazards(judged, findings, Observations()).without(Quantity.FAILED)
    return of_lot(found.with_columns(file=None), lot)


def _keep_hazards(
    database: Database, lot: int, hazards: pl.DataFrame, name: str, sign_off: SignOff, replaces: int | None = None
) -> None:
    change = Change(database, Kind.REMOVAL, sign_off, name=name, lot=lot, replaces=replaces)
    change.store(hazards)
    change.judge(lot)


def remove_table(database: Database, lot: int, kind: Kind, name: str, sign_off: SignOff) -> None:
    """An intake list, or a table of capacities."""
    sources = [source for source in standing(database, lot, kind) if source.name == name]
    if not sources and kind == Kind.CAPACITIES:
        raise no_such_file(name)
    for source in sources:
        _keep_hazards(database, lot, _hazards_in(database, lot, [name]), f"removal of {name}", sign_off, source.id)
    mark_changed(database, lot)


@lru_cache(maxsize=4)
def _loaded(model: Path, changed_ns: int) -> Model:
    return load_model(model)


class Uploads(LotTables):
    """A lot's files and tables, and the work that is done on them."""

    def add_intake(self, upload: Path, replaces: str, *, keep_unread: bool) -> tuple[IntakeList, bool]:
        """The list as it is kept, and whether it is new."""
        if not keep_unread and (problem := self.described(upload).problem):
            raise InputError(problem)
        with self.store.writing() as database:
            if replaces and self.intake_path(replaces).read_bytes() != upload.read_bytes():
                self._remove_list(database, replaces)
            return self.keep_list(database, upload)

    def remove_intake(self, name: str) -> None:
        with self.store.writing() as database:
            self._remove_list(database, name)

    def _remove_list(self, database: Database, name: str) -> None:
        path = self.intake_path(name)
        self.enter_lists(database)  # format 2 kept a list only as a file
        remove_table(database, self.lot.id, Kind.INTAKE, name, self.sign_off)
        self.set_aside(path)

    def _keep_hazards_of_gone_files(self, database: Database) -> None:
        """Before a screening replaces the last, which has read files that have since been removed or replaced."""
        barred = f"SELECT cell_id FROM cells WHERE lot = ?1 AND coalesce(route, 'hold') {IN_BARRED}"
        for last in standing(database, lot := self.lot.id, Kind.SCREENING):
            rows = stored_where(database, f"lot = ?1 AND source = ?2 AND cell_id IN ({barred})", lot, last.id)
            listed = rows.filter(quantity=Quantity.LISTED.value).drop_nulls(["file", "column"])
            checksums = dict(listed.select("file", "column").rows())
            paths = {name: self.path("files", name) for name in rows["file"].drop_nulls().unique()}
            now = {name: sha256_of(path) for name, path in paths.items() if path.is_file()}
            gone = [name for name in paths if name not in now or checksums.get(name, now[name]) != now[name]]
            if gone and (kept := _hazards_in(database, lot, gone)).height:
                _keep_hazards(database, lot, kept, "hazards in files that were removed", self.sign_off)

    def screen(self, progress: Progress) -> None:
        """Screen the lot's files, and enter the results. If it changes meanwhile, they are out of date at once."""
        store, number = self.store, self.lot.id
        if not any(path.is_file() for path in self.path("files").rglob("*")):
            raise InputError("no-input", "the lot has no files yet", "Add the tester's files first")
        with store.writing() as database:
            now = replace(self, options=options_of(database, lot_numbered(database, number)))
            if problem := next((found.problem for found in now.intake_lists() if found.problem), None):
                raise InputError(problem)
            now.enter_lists(database)
            now._keep_hazards_of_gone_files(database)
            lot = lot_numbered(database, number)
            last = next((source.id for source in standing(database, number, Kind.SCREENING)), None)
            earlier = observations_of(database, number).map(lambda rows: rows.filter(source=last or 0))
            beside = {"known": known_of(database, number, without=last)[0], "earlier": earlier}
            asked = last_summary(database, number).get("suggested", [])
            chosen = {"lot": lot.name, "model_from": lot.model_from, "earlier_model": earlier_sha256(store, lot)}
        model = self.path(EARLIER_MODEL) if lot.model_from else None
        result = screen_lot(self.path("files"), beside, model, now.settings, progress)._with_earlier_round(asked)
        progress("Writing the results", 0, 1)
        result = replace(result, summary={**result.summary, **chosen})
        named = for_interface(result, self.interface, simulated=lot.simulated)
        # It rests on what the stock knows, so its folder gets no record, and a later job goes by its table.
        write_as_it_is(replace(named, _observations=Observations()), self.path("results"), force=True)
        save_curves(store, number, result._extras.plots)
        now.catch_up()
        results = results_of(*for_stock(named))
        with store.writing() as database:
            add_screening(database, number, results, replace(self.sign_off, source="screening of the lot's files"))
            database.update("lots", number, screened=lot.revision, problem=None)

    def use_model_file(self, upload: Path) -> None:
        with self.store.writing() as database:
            keep_model(database, self.lot.id, upload, upload.name)

    def grade(self, file: Path) -> tuple[list[dict[str, Any]], list[Message]]:
        """The rows of the file's cells, by the lot's model and all that the stock knows of them. Nothing is stored."""
        with self.store.reading() as database:
            model = model_in_use(database, self.lot)
        if not model:
            raise NotFoundError("no-model", "the lot has no model", "Screen it with references, or upload a model file")
        loaded = _loaded(model, model.stat().st_mtime_ns)
        graded, warnings = grade_posted(posted_lot(file, loaded, self.settings, Notes()), loaded, self.settings)
        with self.store.reading() as database:
            return with_stock(database, self.lot, graded.observations).to_dicts(), warnings

    def present_table(self, name: str) -> pl.DataFrame | None:
        """One of the lot's tables of results as it is now; None for any other name."""
        with self.store.reading() as database:
            if name in ("cells.csv", "cells.xlsx") and self.lot.screened is not None:
                return table_of_cells(database, CellFilter(lots=[self.lot.id], sort="lot_number"))
            if name == SUGGESTED_FILE and self.lot.screened is not None:
                return to_fill_in(capacities_due(database, self.lot.id).cells)
            return to_answer(open_questions(database, [self.lot.id])) if name == QUESTIONS_FILE else None

    def result(self, kind: str, name: str) -> tuple[Path, list[Message]]:
        """A file of the lot's last `results` or `packs`, and why it no longer shows the present."""
        if kind not in ("results", "packs") or not (path := self.path(kind, safe_name(name))).is_file():
            raise NotFoundError("no-such-file", "the lot has no result {name:quoted}", name=name)
        with self.store.reading() as database:
            if kind == "results":
                return path, list(results_outdated(database, self.lot))
            return path, list(plan_outdated(database, summary_in(path.parent) or {})) if name == "report.html" else []
