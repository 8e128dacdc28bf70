"""The lots: where each stands and what to do with it next, its history, and its name."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum, auto
from typing import Any

import polars as pl

from cellsift.api.desk.base import Data, Part
from cellsift.api.desk.entries import capacity_fields
from cellsift.api.load_model import load_model
from cellsift.api.programme import Programme, programme
from cellsift.api.results import SUGGESTED_FILE
from cellsift.cells.questions import QUESTIONS_FILE
from cellsift.core.routes import CAPACITY_SOURCES, Route
from cellsift.core.wording import capacity_unit
from cellsift.grading.stored_results import RECORD_FILE
from cellsift.planner.rounds import standing_of
from cellsift.stock import lots
from cellsift.stock.cells import OF_LOTS, cell_table
from cellsift.stock.identity import open_questions
from cellsift.stock.lots import (
    COUNTS,
    CapacitiesDue,
    LotRow,
    capacities_due,
    delete_lot,
    problem_of,
    rename_lot,
    restore_lot,
    route_counts,
    summary_in,
)
from cellsift.stock.recording import references_of
from cellsift.stock.sources import Source, last_summary
from cellsift.stock.store import Database, Store, json_list
from cellsift.stock.undoing import sources_of
from cellsift.uploads.lot_tables import as_typed, intake_paths, lot_cells
from cellsift.uploads.screened import model_in_use

_FOR_STANDING = ("cell_id", "route", "risk_pct", "flags", "capacity_source")


class Step(StrEnum):
    """In the order of the work. Questions are no step: the cells that they do not hold can go on meanwhile."""

    PROGRAMME = auto()
    FILES = auto()
    SCREEN = auto()
    PACK = auto()  # the lot is a pack's log, and the pack is still whole
    NOMINAL = auto()
    MEASURE = auto()
    RETEST = auto()
    PLAN = auto()
    DONE = auto()


@dataclass(frozen=True)
class LotState:
    """`counts` are its `route_counts`, and `to_open` names its packs that must be opened."""

    lot: LotRow
    step: Step
    counts: dict[str, int]
    due: CapacitiesDue
    problem: str | None
    to_open: list[str]

    @property
    def urgency(self) -> tuple[bool, bool, bool, bool]:
        """A key that sorts what may be unsafe first, and a lot that only waits for packs last."""
        return not self.counts["unsafe"], not self.counts["hold"], not self.to_open, self.step == Step.PLAN

    @property
    def is_urgent(self) -> bool:
        return bool(self.counts["unsafe"] or self.counts["hold"] or self.to_open)

    @property
    def has_task(self) -> bool:
        return self.is_urgent or self.step not in (Step.PACK, Step.DONE)


def state_of(store: Store, database: Database, lot: LotRow, counts: dict[str, int] | None) -> LotState:
    counts, due, problem = counts or dict.fromkeys(COUNTS, 0), capacities_due(database, lot.id), problem_of(store, lot)
    has_files = database.execute("SELECT 1 FROM files WHERE lot = ?", (lot.id,)).fetchone()
    is_new = lot.screened is None and not has_files
    is_whole_pack = due.purpose == "on opening" and not _is_taken_apart(database, lot.id)
    fits = {
        Step.PROGRAMME: is_new and "nominal" not in lot.settings,
        Step.FILES: is_new,
        Step.SCREEN: lot.has_uploads and (lot.screened != lot.revision or problem),
        Step.PACK: is_whole_pack,
        Step.NOMINAL: lot.has_uploads and counts["no_nominal"],
        Step.MEASURE: due.cells,
        Step.RETEST: counts["waiting"],
        Step.PLAN: counts["free"],
    }
    packs = (last_summary(database, lot.id) or {}).get("packs", ()) if is_whole_pack else ()
    to_open = [pack["pack"] for pack in packs if pack["verdict"] == "open"]
    return LotState(lot, next((step for step in fits if fits[step]), Step.DONE), counts, due, problem, to_open)


def _is_taken_apart(database: Database, lot: int) -> bool:
    """Whether a cell of the pack has been measured by itself, or has gone elsewhere."""
    query = "SELECT 1 FROM cells WHERE lot = ? AND status NOT IN ('in-stock', 'failed')"
    return bool(database.execute(query, (lot,)).fetchone() or references_of(database, lot))


def present_summary(database: Database, lot: int, summary: Data, counts: dict[str, int], due: list[str]) -> Data:
    """The last screening's summary, with the counts, the round and the standing of the cells as they are now."""
    cells = cell_table(database, f"{OF_LOTS} AND listed", json_list([lot]), columns=_FOR_STANDING)
    sources = {name: cells.select((pl.col("capacity_source") == name).sum()).item() for name in CAPACITY_SOURCES}
    now = {"counts": summary["counts"] | counts | sources, "suggested": due}
    return summary | now | ({"standing": standing_of(cells, due)} if "standing" in summary else {})


def _label(lot: LotRow, cells: pl.DataFrame, summary: Data) -> dict[str, str]:
    """The lot's settings as text. Where it has none, what its files say of all its cells and their test."""
    stated = {name: cells[name][0] for name in cells.columns if cells[name].n_unique() == 1 and cells[name][0]}
    found = {
        "nominal": "nominal_ah" in stated and as_typed(stated["nominal_ah"], capacity_unit(stated["nominal_ah"])),
        "chemistry": stated.get("chemistry"),
        "series": stated.get("cells_in_series", 1) > 1 and stated["cells_in_series"],
        "test": next(iter(summary.get("tests", ())), None),
    }
    return {name: str(value) for name, value in (found | lot.settings).items() if value}


class Lots(Part):
    def numbered(self, number: int) -> LotRow:
        with self._store.reading() as database:
            return lots.lot_numbered(database, number)

    def exists(self, number: int) -> bool:
        with self._store.reading() as database:
            return any(lot.id == number for lot in lots.all_lots(database))

    def home(self) -> tuple[list[LotState], list[LotRow]]:
        """Where each lot stands, and the deleted lots."""
        with self._store.reading() as database:
            counts = route_counts(database)
            states = [state_of(self._store, database, lot, counts.get(lot.id)) for lot in lots.all_lots(database)]
            return states, lots.all_lots(database, deleted=True)

    def state(self, number: int) -> LotState:
        with self._store.reading() as database:
            return self._state(database, number)

    def _state(self, database: Database, number: int) -> LotState:
        lot = lots.lot_numbered(database, number)
        return state_of(self._store, database, lot, route_counts(database, number).get(number))

    def next_step(self, number: int) -> Data:
        """Its `state`, its `questions`, the `round` to measure, its present `summary`, and its `label`."""
        with self._store.reading() as database:
            state, stored = self._state(database, number), last_summary(database, number)
            lot, due, cells = state.lot, state.due.cells, lot_cells(database, number)
            questions = open_questions(database, [number], holds_as_one=True).to_dicts()
            entered = references_of(database, number)
            written = (summary_in(self._store.of(number, "results")) or {}).get("outputs", []) if stored else []
            to_fill_in = {SUGGESTED_FILE: due, QUESTIONS_FILE: questions}
            return {
                "state": state,
                "questions": questions,
                "round": capacity_fields(lot, cells, entered, due),
                "strays": sorted(set(entered) - set(cells["cell_id"])) if cells.height else [],
                "summary": stored and present_summary(database, number, stored, state.counts, due),
                "label": _label(lot, cells, stored or {}),
                "downloads": [name for name in written if name not in (*to_fill_in, RECORD_FILE)]
                + [name for name, rows in to_fill_in.items() if rows and stored],
            }

    def history(self, lot: LotRow) -> list[Source]:
        with self._store.reading() as database:
            return sources_of(database, [lot.id])[::-1]

    def programme(self, lot: LotRow, entries: Mapping[str, Any]) -> Programme:
        """If the lot has a model of this test, the programme that it was fitted to."""
        with self._store.reading() as database:
            path = model_in_use(self._store, database, lot)
        model, options = load_model(path) if path else None, dict(entries)
        test = options.pop("test", "")
        return programme(test, model=model if model and test in model.tests else None, **options)

    def listed(self) -> list[Data]:
        with self._store.reading() as database:
            counts = route_counts(database)
            return [
                self._as_data(lot)
                | {"counts": (self._results(lot.id, counts) or {}).get("counts")}
                | {"has_model": bool(model_in_use(self._store, database, lot))}
                for lot in lots.all_lots(database)
            ]

    def described(self, lot: LotRow) -> Data:
        with self._store.reading() as database:
            references = sorted(references_of(database, lot.id).items())
            if results := self._results(lot.id, route_counts(database, lot.id)):
                results = present_summary(database, lot.id, results, {}, capacities_due(database, lot.id).cells)
        return self._as_data(lot) | {
            "intake": [path.name for path in intake_paths(self._store, lot.id)],
            "capacities": [row._asdict() for _, row in references],
            "results": results,
            "packs": summary_in(self._store.of(lot.id, "packs")),
        }

    def _as_data(self, lot: LotRow) -> Data:
        return asdict(lot) | {"stale": lot.is_stale, "problem": problem_of(self._store, lot)}

    def _results(self, lot: int, counts: dict[int, dict[str, int]]) -> Data | None:
        if not (summary := summary_in(self._store.of(lot, "results"))):
            return None
        now = {route: counts[lot][route] for route in Route if lot in counts}
        return summary | {"counts": summary["counts"] | now}

    def create(self, name: str, *, beside_used: bool = False) -> tuple[int, bool]:
        """The lot of that name, and whether it is new. `beside_used` numbers a new one, unless that is untouched."""
        with self._store.writing() as database:
            lot = lots.find_lot(database, lots.checked_name(name))
            if lot and not (beside_used and (lot.revision or lot.screened is not None)):
                return lot.id, False
            return lots.create_lot(self._store, database, name), True

    def rename(self, lot: LotRow, name: str) -> Data:
        with self._store.writing() as database:
            rename_lot(database, lot.id, name)
            return self._as_data(lots.lot_numbered(database, lot.id))

    def delete(self, lot: LotRow) -> None:
        with self._store.writing() as database:
            delete_lot(database, lot)

    def restore(self, number: int) -> None:
        with self._store.writing() as database:
            restore_lot(database, number)

    def note_failure(self, number: int, text: str) -> None:
        with self._store.writing() as database:
            lots.set_problem(database, number, text)
