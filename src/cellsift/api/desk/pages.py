"""What each page shows, as plain data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import polars as pl

from cellsift.api.desk.entries import capacity_fields, model_choice
from cellsift.api.desk.screenings import model_in_use, plots_of_cell
from cellsift.api.load_model import load_model
from cellsift.api.programme import Programme, programme
from cellsift.api.results import SUGGESTED_FILE
from cellsift.cells.questions import QUESTIONS_FILE
from cellsift.core.messages import Message
from cellsift.core.routes import CAPACITY_SOURCES, Route
from cellsift.core.wording import rating_words
from cellsift.grading.stored_results import RECORD_FILE
from cellsift.planner.rounds import standing_of
from cellsift.stock.cells import cell_named, cell_numbered, cell_table, cells_numbered, namesakes_of
from cellsift.stock.history import EntryKind, PackStatus
from cellsift.stock.identity import open_questions
from cellsift.stock.listing import CapacitiesDue, capacities_due, page_of_packs, route_counts, siblings_of
from cellsift.stock.lots import LotRow, all_lots, lot_numbered, problem_of, stale_lots_of, summary_in
from cellsift.stock.packs import Pack, packs_in_trouble
from cellsift.stock.present import FIGURES
from cellsift.stock.recording import references_of, standing_marks
from cellsift.stock.sheets import further_swaps
from cellsift.stock.sources import Kind, last_summary, observations_of, sources_where, standing
from cellsift.stock.status_changes import build_of
from cellsift.stock.store import AMONG, Database
from cellsift.stock.trace import trace_cell, trace_pack
from cellsift.uploads.lot_tables import intake_paths, lot_cells

Data: TypeAlias = dict[str, Any]
_MOST_NAMESAKES = 50  # on a cell's page; our own choice: about two screens
_MOST_SIBLINGS = 120  # on a cell's page; our own choice: a car's pack of large cells


@dataclass(frozen=True)
class LotState:
    """`counts` are its `route_counts`, and `to_open` names its packs that must be opened."""

    lot: LotRow
    step: str
    counts: dict[str, int]
    due: CapacitiesDue
    problem: str | None
    to_open: list[str]
    is_urgent: bool


def state_of(database: Database, number: int, counts: Mapping[int, dict[str, int]] | None = None) -> LotState:
    """`counts` are the `route_counts`, if those are at hand."""
    lot, due = lot_numbered(database, number), capacities_due(database, number)
    own, problem = (counts or route_counts(database, number))[number], problem_of(database, lot)
    is_new = lot.screened is None and not database.value("SELECT 1 FROM files WHERE lot = ?", number)
    # A pack has been taken apart once a cell of it was measured by itself, or has gone elsewhere.
    gone = "SELECT 1 FROM cells WHERE lot = ? AND status NOT IN ('in-stock', 'failed')"
    is_whole = due.purpose == "on opening" and not (database.value(gone, number) or references_of(database, number))
    # In the order of the work. Questions are no step: the cells that they do not hold can go on meanwhile.
    fits = {
        "programme": is_new and "nominal" not in lot.settings,
        "files": is_new,
        "screen": lot.has_uploads and (lot.screened != lot.revision or problem),
        "pack": is_whole,  # the lot is a pack's log
        "nominal": lot.has_uploads and own["no_nominal"],
        "measure": due.cells,
        "retest": own["waiting"],
        "plan": own["free"],
    }
    packs = last_summary(database, number).get("packs", ()) if is_whole else ()
    to_open = [pack["pack"] for pack in packs if pack["verdict"] == "open"]
    step = next((step for step in fits if fits[step]), "done")
    return LotState(lot, step, own, due, problem, to_open, bool(own["unsafe"] or own["hold"] or to_open))


def home(database: Database, most: int) -> Data:
    """A pack that is `troubled` is not among those that are `returned` or `to_build`."""
    counts, troubled = route_counts(database), packs_in_trouble(database)
    states, shown = [state_of(database, lot.id, counts) for lot in all_lots(database)], dict[str, Any]()
    serials = {found.facts["serial"] for found in troubled}
    for name, status in (("to_build", PackStatus.PLANNED), ("returned", PackStatus.RETURNED)):
        shown[name] = [pack for pack in page_of_packs(database, status, 0, most)[1] if pack["serial"] not in serials]
    tasks = [state for state in states if state.is_urgent or state.step not in ("pack", "done")]
    # What may be unsafe comes first, and a lot that only waits for packs last.
    tasks.sort(key=lambda own: (not own.counts["unsafe"], not own.counts["hold"], not own.to_open, own.step == "plan"))
    return shown | {"states": states, "tasks": tasks, "deleted": all_lots(database, deleted=True), "troubled": troubled}


def _present_summary(database: Database, lot: int, summary: Data, counts: dict[str, int]) -> Data:
    """The last screening's summary, with these counts, and the round and the standing of the cells as they are now."""
    columns, due = ("cell_id", "route", "risk_pct", "flags", "capacity_source"), capacities_due(database, lot).cells
    cells = cell_table(database, "listed", columns=columns, lots=[lot])
    sources = {name: cells.filter(capacity_source=name).height for name in CAPACITY_SOURCES}
    now = {"counts": summary["counts"] | counts | sources, "suggested": due}
    return summary | now | ({"standing": standing_of(cells, due, summary["model"])} if "standing" in summary else {})


def next_step(database: Database, number: int) -> Data:
    """The `label` has the lot's settings as text; where it has none, what its files say of all its cells."""
    state, stored = state_of(database, number), last_summary(database, number)
    questions = open_questions(database, [number], holds_as_one=True).to_dicts()
    written = (summary_in(database.store.of(number, "results")) or {}).get("outputs", []) if stored else []
    to_fill_in = {SUGGESTED_FILE: state.due.cells, QUESTIONS_FILE: questions}
    stated = {own.name: own[0] for own in lot_cells(database, number) if own.n_unique() == 1 and own[0]}
    label = {
        "nominal": "nominal_ah" in stated and rating_words(stated["nominal_ah"]),
        "chemistry": stated.get("chemistry"),
        "series": stated.get("cells_in_series", 1) > 1 and stated["cells_in_series"],
        "test": next(iter(stored.get("tests", ())), None),
    }
    return {
        "state": state,
        "questions": questions,
        "round": capacity_fields(database, state.lot, state.due.cells),
        "summary": stored and _present_summary(database, number, stored, state.counts),
        "label": {name: str(value) for name, value in (label | state.lot.settings).items() if value},
        "downloads": [name for name in written if name not in (*to_fill_in, RECORD_FILE)]
        + [name for name, rows in to_fill_in.items() if rows and stored],
    }


def capacities(database: Database, lot: LotRow, start: int, size: int) -> Data:
    """The `fields` of some cells: first the round's, then those that have a capacity. And the `tables`."""
    cell_ids = list(dict.fromkeys([*capacities_due(database, lot.id).cells, *references_of(database, lot.id)]))
    query = """SELECT count(DISTINCT cell_id) FROM observations
        WHERE lot = ? AND source = ? AND quantity IN ('capacity', 'withdrawn')"""
    tables = {own.name: database.value(query, lot.id, own.id) for own in standing(database, lot.id, Kind.CAPACITIES)}
    return capacity_fields(database, lot, cell_ids[start : start + size]) | {"total": len(cell_ids), "tables": tables}


def models(database: Database, lot: LotRow) -> Data:
    """The value of its `model_choice`, and the other lots that have `models`."""
    others = [other for other in all_lots(database) if other.id != lot.id and model_in_use(database, other)]
    return {"model_choice": model_choice(lot), "models": others}


def programme_of(database: Database, lot: LotRow, entries: Mapping[str, Any]) -> Programme:
    """If the lot has a model of this test, the programme that it was fitted to."""
    model, options = load_model(path) if (path := model_in_use(database, lot)) else None, dict(entries)
    test = options.pop("test", "")
    return programme(test, model=model if model and test in model.tests else None, **options)


def _lot_as_data(database: Database, lot: LotRow, counts: dict[str, int]) -> Data:
    """The `results` are its summary, with the `counts` of routes as they are now."""
    results = summary_in(database.store.of(lot.id, "results"))
    now = results and results["counts"] | {route: counts[route] for route in Route if counts["cells"]}
    found = {"stale": lot.is_stale, "problem": problem_of(database, lot), "results": results, "counts": now}
    return asdict(lot) | found | {"has_model": bool(model_in_use(database, lot))}


def listed_lots(database: Database) -> list[Data]:
    counts = route_counts(database)
    return [_lot_as_data(database, lot, counts[lot.id]) for lot in all_lots(database)]


def described_lot(database: Database, number: int) -> Data:
    lot = _lot_as_data(database, lot_numbered(database, number), route_counts(database, number)[number])
    return lot | {
        "intake": [path.name for path in intake_paths(database.store, number)],
        "capacities": list(references_of(database, number).values()),
        "results": lot["results"] and _present_summary(database, number, lot["results"], lot["counts"]),
        "packs": summary_in(database.store.of(number, "packs")),
    }


def cell_page(database: Database, number: int) -> Data:
    row = cell_numbered(database, number)
    cell, siblings = trace_cell(database, row["id"]), siblings_of(database, row["id"])
    questions = open_questions(database, [cell["lot_number"]])
    return {
        "number": row["id"],
        "cell": cell,
        "lot": lot_numbered(database, cell["lot_number"]),
        "plots": plots_of_cell(database, cell["lot_number"], cell["cell_id"]),
        "questions": questions.filter(pl.col("cells").list.contains(cell["name"])).to_dicts(),
        "siblings": siblings.head(_MOST_SIBLINGS).to_dicts(),
        "siblings_by_status": dict(siblings["status"].value_counts().rows()),
        "namesakes": cells_numbered(database, list(namesakes_of(database, row["id"]))[:_MOST_NAMESAKES]).to_dicts(),
    }


def described_cell(database: Database, lot: LotRow, cell_id: str) -> Data:
    """Its row of cells.csv as it is now, its `plots`, and whether it is `marked_damaged`."""
    cell = trace_cell(database, cell_named(database, cell_id, lot.name).cell)
    marks = standing_marks(observations_of(database, cell["lot_number"], [cell["cell_id"]]))
    figures = {name: cell[name] for name in ("cell_id", *FIGURES, "notes")}
    row = {"test": None, "files": None, **cell["other_columns"], **figures}
    return {
        "cell": row,
        "plots": plots_of_cell(database, lot.id, cell["cell_id"]),
        "marked_damaged": bool(marks.height),
    }


def packs_page(database: Database, status: str, start: int, size: int) -> Data:
    """Besides the `packs`: how many cells are `free`, and the lots that have some, with how many."""
    (total, packs), counts = page_of_packs(database, status, start, size), route_counts(database)
    free = database.value("SELECT count(*) FROM cells WHERE status = 'in-stock' AND route = 'reuse' AND listed")
    offered = [(lot, counts[lot.id]["free"]) for lot in all_lots(database) if counts[lot.id]["free"]]
    return {"total": total, "packs": packs, "troubled": packs_in_trouble(database), "free": free, "offered": offered}


def pack_page(pack: Pack) -> Data:
    traced, warnings = trace_pack(pack), list[Message]()
    entered = {entry.source_id for entry in pack.entries(*EntryKind)}
    # Once it is marked as built, its cells stay put.
    swaps = further_swaps(pack, warnings) if pack.is_repaired and not traced["unfit"] else []
    return {
        "pack": traced,
        "cell_numbers": dict(pack.cells["name", "id"].rows()),
        "now": pack.status,
        "earlier": pack.earlier_status,
        "wrong_papers": pack.wrong_papers,
        "build": build_of(pack),
        "stale": stale_lots_of(pack.database, pack.cells["id"]),
        "results": sources_where(pack.database, f"kind = ? AND id {AMONG}", Kind.PACK, entered),
        "swaps": swaps,
        "beyond_limits": warnings,
    }
