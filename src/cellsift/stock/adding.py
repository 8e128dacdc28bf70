"""Add a screening's results to a lot of the stock, or judge them by all that it knows without adding them."""

import datetime
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.cells.columns import origin_column
from cellsift.cells.observations import ASSUMED, STATED, Observations, Quantity, observed, with_first_entries
from cellsift.cells.questions import Doubt
from cellsift.cells.similar_ids import SPELLING
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.routes import Route
from cellsift.core.settings import Settings
from cellsift.core.wording import count, quoted, rating_words
from cellsift.grading.assess import assess_as_recorded
from cellsift.grading.columns import as_written
from cellsift.grading.stored_results import CELLS_FILE, read_lots, refuse_unread_edits, summary_with
from cellsift.io.discovery import Input
from cellsift.io.provenance import SUMMARY, has_later_format, read_manifest, unedited
from cellsift.results.staging import Contents
from cellsift.stock.cells import OF_LOTS, ROW, candidates, cell_table, cells_numbered, mixed_packs, spelt_like
from cellsift.stock.changes import Change, StockChange
from cellsift.stock.history import SignOff, names_hazard
from cellsift.stock.identity import counterparts, say_distinct, say_same
from cellsift.stock.lots import MOST_LISTED, LotRow, find_lot
from cellsift.stock.present import FIGURES, SPELT
from cellsift.stock.recording import enter_findings
from cellsift.stock.sources import Kind, flags_as_found, observations_of, of_lot, standing
from cellsift.stock.store import Database

_SAME_SIZE = 0.05  # our own choice: a data sheet's least and typical capacity lie this close
# A reading of these is made once, so a repeat of it is the same one, even beside a new test.
_MADE_ONCE = (Quantity.CAPACITY, Quantity.CONFIRMED, Quantity.REST_VOLTAGE, Quantity.STORED_VOLTAGE)
_ID = pl.col("cell_id")
_MOST_COMPARED = 50  # namesakes whose tests are looked at; our own choice: any unsafe one holds the cell all the same
_NEVER_CLEARED = 2**62  # as a `first_source`: it is later than any clearance


@dataclass(frozen=True, eq=False)
class Results:
    """A screening. Its `files` are to be kept in the lot's folder."""

    summary: Mapping[str, Any]
    observations: Observations
    files: Contents
    warnings: tuple[Message, ...] = ()

    @cached_property
    def cells(self) -> pl.DataFrame:
        """How it judges them by itself."""
        return as_written(assess_as_recorded(self.observations))

    @cached_property
    def sha256(self) -> str:
        """Equal for equal results, on whichever day and from whichever folder they were made."""
        rows = self.observations.table().filter(pl.col("quantity") != Quantity.MENTIONED).select("quantity", *STATED)
        is_checksum = pl.col("quantity").is_in([Quantity.LISTED, Quantity.TEST])
        rows = rows.with_columns(column=pl.when(~is_checksum).then("column"))
        return hashlib.sha256(rows.sort(pl.all()).write_csv().encode()).hexdigest()

    def as_source(self, lot: int) -> dict[str, object]:
        """Its columns in the table `sources`. Its files are kept with each cell instead."""
        kept = {key: value for key, value in self.summary.items() if key not in ("inputs", "outputs")}
        summary = json.dumps(kept | {"skipped": kept.get("skipped", [])[:MOST_LISTED]})
        return {"lot": lot, "sha256": self.sha256, "summary": summary}


def read_results(item: Input) -> Results:
    """From a folder that `screen` wrote, or its cells.csv. An edited table is taken for what it says."""
    if item.path.is_dir():
        item = replace(item, path=item.path / CELLS_FILE, name=CELLS_FILE, given=f"{item.given}/{CELLS_FILE}")
    stored, folder, warnings = summary_with(item), item.path.parent, list[Message]()
    if stored and has_later_format(dict(stored)):
        raise InputError("later-results", "these are the results of a later cellsift", "Upgrade it", place=item.given)
    if not (stored and stored.command == "screen" and item.path.is_file()):
        cause = f"these are no results of `screen`: {CELLS_FILE} or {SUMMARY} is missing or damaged"
        raise InputError("not-results", cause, "Screen the cells, and give the folder of the results", place=item.given)
    refuse_unread_edits([item])
    (lot,), summary = read_lots([item], Settings(), warnings), read_manifest(folder / SUMMARY) or {}
    if item.path.name not in (names := unedited(folder, summary)):
        cause = "it was edited after `screen` wrote it, and is taken as it is now"
        warnings.append(Message("edited-results", cause, place=item.given))
    files = {name: Path(folder, name).read_bytes for name in sorted({*names, item.path.name})}
    summary |= {"inputs": [dict(entry) for entry in stored.inputs], "model_sha256": lot.model_sha256}
    return replace(results_of(lot.observations, summary, files), warnings=tuple(warnings))


def results_of(observations: Observations, summary: Mapping[str, Any], files: Contents) -> Results:
    if observations.has(Quantity.ROUTED):  # one that its figures explain would outlast a better estimate
        unstated = assess_as_recorded(observations.without(Quantity.ROUTED)).cells.select(_ID, "route")
        by_hand = assess_as_recorded(observations).cells.join(unstated, ["cell_id", "route"], "anti")
        observations = observations.map(lambda rows: rows.join(by_hand, "cell_id", "semi"), Quantity.ROUTED)
    # cells.csv names a file from the folder that was given, so each checksum stands under every ending of its path.
    paths = {entry["file"]: entry["sha256"] for entry in summary["inputs"]}
    checksums = {path.split("/", n)[-1]: sha256 for path, sha256 in paths.items() for n in range(path.count("/") + 1)}
    return Results(summary, with_checksums(observations, checksums), files)


def with_checksums(observations: Observations, checksums: Mapping[str, str]) -> Observations:
    """With each cell `LISTED` once for each of its files, whose checksum is in `column`. A test is known by those."""
    named = observations.of(Quantity.FIGURE).filter(code="files").select(_ID, own=pl.col("text").str.split("|"))
    listed = observations.of(Quantity.LISTED).join(named.explode("own"), "cell_id", "left")
    file = pl.coalesce("own", "file")
    listed = listed.with_columns(file=file, column=file.replace_strict(checksums, default=None, return_dtype=pl.String))
    of_cell = listed.drop_nulls("column").group_by(_ID).agg(own=pl.col("column").unique().sort().str.join("|"))

    def with_own(tests: pl.DataFrame) -> pl.DataFrame:
        return tests.join(of_cell, "cell_id", "left").with_columns(pl.coalesce("column", "own")).drop("own")

    return observations.without(Quantity.LISTED).map(with_own, Quantity.TEST) + observed(Quantity.LISTED, listed)


def add_results(
    database: Database,
    lot: LotRow,
    results: Results,
    sign_off: SignOff,
    *,
    same_cells: bool = False,
    new_cells: bool = False,
) -> StockChange:
    """Enter them as a further screening of the lot. The user may have said which cells their recurring ids are."""
    before = cell_table(database, "cells.listed", lots=[lot.id])
    new_rows = with_rows(database, lot.id, results.cells["cell_id"])
    change, joined = Change(database, Kind.RESULTS, sign_off, **results.as_source(lot.id)), new_rows.clear()
    if same_cells:
        say_same(change, joined := counterparts(database, new_rows))
    elif new_cells:
        say_distinct(change, new_rows)
    observations, retested = _in_time(results.observations, observations_of(database, lot.id), change.source, sign_off)
    doubts = list(_other_delivery(lot, results.cells, retested, before, vouched_for=same_cells))
    # A cell keeps its type if a later screening names none.
    for name, quantity, column in (
        ("nominal_ah", Quantity.NOMINAL, "value"),
        ("chemistry", Quantity.CHEMISTRY, "text"),
    ):
        kept = before.select(_ID, pl.col(name).alias(column)).drop_nulls()
        kept = kept.join(results.cells.filter(pl.col(name).is_null()), "cell_id", "semi")
        observations += observed(quantity, kept, code=ASSUMED)
    _enter(change, lot.id, observations + _noted_hazard(results, sign_off), results)
    if lot.screened is None and not lot.revision:  # a lot with uploads is out of date until they are screened
        database.update("lots", lot.id, screened=lot.revision, problem=None)
    doubts += mixed_packs(database) if before.height else ()

    cells = results.cells.height
    new, known = new_rows.height - joined.height, joined.height
    parts = {"new": new, "known from other lots": known, "screened again": cells - new - known}
    done = f"Added {count(cells, 'cell')} to the lot {quoted(lot.name, 200)}: "
    done += ", ".join(f"{number:,} {what}" for what, number in parts.items() if number) + "."
    # A new screening is meant to change routes. Only a freed cell, or a change in another lot, is news.
    expected = pl.col("id").is_in(before["id"].implode()) & ~pl.col("before").is_in([Route.HOLD, Route.QUARANTINE])
    warnings = *results.warnings, *doubts, *_overruled(database, lot, results)
    return change.outcome(done, cells, *warnings, expected=expected, cells=change.rerouted["id"])


def add_again(
    database: Database, lot: LotRow, name: str, results: Results, sign_off: SignOff, *, identified: bool
) -> StockChange:
    """Of results that this lot has, and that are now given under a lot's `name`, only a hazard in the note is new."""
    warnings = []
    if lot != find_lot(database, name):
        cause = "These results are in the stock already, as the lot {lot:quoted}. No other lot was made"
        warnings.append(Message("added-before", cause, lot=lot.name))
    if identified:
        cause = "{@same_cells} and {@new_cells} count only when results are first added"
        warnings.append(Message("identify-instead", cause, "Say which cells they are with {@stock.identify}"))
    if noted := _noted_hazard(results, sign_off):
        return enter_findings(database, Kind.HOLD, sign_off, of_lot(noted, lot.id), *warnings)
    return StockChange("Nothing is new: the stock has these results already.", 0, tuple(warnings))


def _noted_hazard(results: Results, sign_off: SignOff) -> Observations:
    """A hazard in the note on a delivery may be of any of its cells, or of none, so it holds them all."""
    cells = results.cells.select(_ID).filter(names_hazard(sign_off.note))
    return observed(Quantity.DOUBT, cells, code=Doubt.NOTE.value, text=sign_off.note)


def add_screening(database: Database, lot: int, results: Results, sign_off: SignOff) -> None:
    """Enter the screening of all the lot's uploaded files, in the place of the one before."""
    with_rows(database, lot, results.observations.cell_ids())
    known, earlier = observations_of(database, lot), standing(database, lot, Kind.SCREENING)
    replaces = earlier[-1].id if earlier else None
    change = Change(database, Kind.SCREENING, sign_off, replaces=replaces, **results.as_source(lot))
    _enter(change, lot, as_of_first_entry(results.observations.entered(change.source), known), results)


def _enter(change: Change, lot: int, observations: Observations, results: Results) -> None:
    if "simulated" in results.summary:
        change.database.update("lots", lot, simulated=True)
    change.store(of_lot(observations, lot))
    change.judge()


def with_rows(database: Database, lot: int, cell_ids: pl.Series) -> pl.DataFrame:
    """See that the lot has a row for each id. Gives the `id`, `lot_number` and `cell_id` of those that are new."""
    rows = cell_ids.to_frame("cell_id").select(pl.lit(lot), "cell_id", SPELT)
    statement = "INSERT OR IGNORE INTO cells (lot, cell_id, spelling, status) VALUES (?, ?, ?, 'in-stock')"
    database.executemany(statement, rows.iter_rows())
    unjudged = "cells.lot = ? AND route IS NULL AND same_as IS NULL"
    return cell_table(database, unjudged, lot, columns=ROW).join(rows, "cell_id", "semi")


def _in_time(new: Observations, known: Observations, source: int, sign_off: SignOff) -> tuple[Observations, pl.Series]:
    """The source's observations, each at its place in time, and the ids of the cells that it has tested anew.

    A date that the user gives is that of all that is new and has none. What a new test finds again is found anew.
    """
    is_new = pl.col("first_source") == source

    def placed(earlier: Observations) -> Observations:
        found = as_of_first_entry(new.entered(source), earlier)
        if not sign_off.dated:
            return found
        day = pl.when(is_new).then(datetime.date.fromisoformat(sign_off.date))
        entered_on = pl.when(is_new).then(datetime.date.today()).otherwise("entered_on")
        found = found.with_columns(measured_at=pl.col("measured_at").fill_null(day), entered_on=entered_on)
        return with_first_entries(found, earlier)

    first_try = placed(known)
    retested = _retested(first_try, known, source)
    if retested.is_empty():
        return first_try, retested.to_series()
    of_others = known.without(*_MADE_ONCE).map(lambda rows: rows.join(retested, "cell_id", "anti"))
    return placed(known.only(*_MADE_ONCE) + of_others), retested.to_series()


def _retested(new: Observations, known: Observations, source: int) -> pl.DataFrame:
    """The known cells with a new fast test. In a plain list, that is another capacity, rest voltage or resistance."""
    if new.has(Quantity.TEST):
        rows = new.of(Quantity.TEST).filter(first_source=source)
    else:
        now, before = (
            side.of(Quantity.START_VOLTAGE, Quantity.RESISTANCE).filter(pl.col("code").is_in(list(FIGURES)))
            for side in (new, known)
        )
        others = now.join(before, ["cell_id", "code"], "semi").join(before, ["cell_id", "code", "value"], "anti")
        rows = pl.concat([new.of(Quantity.CAPACITY).filter(first_source=source), others])
    return rows.join(known.of(Quantity.LISTED), "cell_id", "semi").select(_ID.unique())


def as_of_first_entry(new: Observations, known: Observations) -> Observations:
    """Screening again makes nothing newer. A capacity without a date is its like of any day, however it was rounded."""
    size, when = pl.coalesce("value", "basis").round_sig_figs(5), ("measured_at", "first_source", "entered_on")
    first = known.of(Quantity.CAPACITY).sort("first_source").select(_ID, *when, size=size)
    first = first.unique(["cell_id", "size"], keep="first")

    def kept(rows: pl.DataFrame) -> pl.DataFrame:
        undated = rows.with_columns(size=pl.when(pl.col("measured_at").is_null()).then(size))
        both = undated.join(first, ["cell_id", "size"], "left")
        return both.with_columns(pl.coalesce(f"{name}_right", name).alias(name) for name in when).select(rows.columns)

    return with_first_entries(new, known).map(kept, Quantity.CAPACITY)


def _other_delivery(
    lot: LotRow, cells: pl.DataFrame, retested: pl.Series, before: pl.DataFrame, *, vouched_for: bool
) -> Iterator[Message]:
    """Screening the same test again may correct its cell's type. A new test of another type is of another cell."""
    if before.is_empty():
        return
    origin = pl.when(pl.col("test").ne_missing("pack")).then(origin_column(cells.columns) or pl.lit(None, pl.String))
    now = cells.select(_ID, "chemistry", "nominal_ah", origin=origin)
    known = {row["cell_id"]: row for row in before.select(now.columns).iter_rows(named=True)}
    again = now.filter(_ID.is_in(retested.implode()), _ID.is_in(list(known))).to_dicts()
    differences = {row["cell_id"]: found for row in again if (found := _difference(known[row["cell_id"]], row))}
    if differences and not vouched_for:
        cause = "the lot {lot:quoted} has other cells under the ids {ids:some} ({difference}). Nothing was added"
        remedy = "Add another delivery under a lot name of its own. If they are the same cells, give {@same_cells}"
        facts = {"ids": list(differences), "difference": next(iter(differences.values()))}
        raise InputError("other-delivery", cause, remedy, lot=lot.name, **facts)
    if ids := [row["cell_id"] for row in again]:
        cause = "{number:#cell} that the lot {lot:quoted} had already got a NEW test ({ids:some})"
        remedy = "If these are other cells with the same ids, take this back with {@stock.undo}, and add a new lot"
        yield Message("tested-again", cause, remedy, lot=lot.name, number=len(ids), ids=ids)
    types = before.select("chemistry", "nominal_ah").unique(maintain_order=True).to_dicts()
    new = (row for row in now.iter_rows(named=True) if row["cell_id"] not in known)
    if strangers := [row for row in new if all(_difference(own, row) for own in types)]:
        cause = "{ids:some}: of another cell type than the lot {lot:quoted} had so far ({difference})"
        remedy, difference = "Check that this is the lot that you meant", _difference(types[0], strangers[0])
        ids = [row["cell_id"] for row in strangers]
        yield Message("new-cell-type", cause, remedy, lot=lot.name, ids=ids, difference=difference)


def _difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    origins = [str(origin) for origin in (old.get("origin"), new["origin"]) if origin]
    if len({"".join(filter(str.isalnum, origin.casefold())) for origin in origins}) > 1:
        return f"from '{origins[0]}' before, from '{origins[1]}' now"
    if old["chemistry"] and new["chemistry"] and old["chemistry"] != new["chemistry"]:
        return f"{old['chemistry'].upper()} before, {new['chemistry'].upper()} now"
    old_ah, new_ah = old["nominal_ah"], new["nominal_ah"]
    if old_ah and new_ah and not math.isclose(old_ah, new_ah, rel_tol=_SAME_SIZE):
        return f"rated {rating_words(old_ah)} before, {rating_words(new_ah)} now"
    return None


def _overruled(database: Database, lot: LotRow, results: Results) -> Iterator[Message]:
    """Where the stock judges otherwise than the results by themselves."""
    cells = cell_table(database, OF_LOTS, [lot.id], columns=("cell_id", "route"))
    cells, route = cells.join(results.cells.select(_ID, alone="route"), "cell_id"), pl.col("route")
    if (held := cells.filter(route == Route.HOLD)).height:
        cause = "{number:#cell is/cells are} on hold until a question is answered: {cells:some}"
        remedy = "Get the questions with {@stock.questions}"
        yield Message("cells-held", cause, remedy, number=held.height, cells=held["cell_id"])
    if (kept := cells.filter(~route.is_in([Route.REUSE, Route.HOLD]), alone=Route.REUSE.value)).height:
        cause = "{cells:some}: passed by these results, but routed to {routes:some} by what the stock knows"
        routes = kept["route"].unique().sort()
        yield Message("route-stands", cause, "Their history says why", cells=kept["cell_id"], routes=routes)
    if (cleared := cells.filter(route != Route.QUARANTINE, alone=Route.QUARANTINE.value)).height:
        cause = "{cells:some}: flagged by these results, but that very finding was cleared before"
        remedy = "If it was found anew, enter it with {@stock.record}"
        yield Message("cleared-before", cause, remedy, cells=cleared["cell_id"])


def with_stock(database: Database, lot: LotRow, posted: Observations) -> pl.DataFrame:
    """The posted cells' rows of cells.csv. Nothing is stored."""
    cell_ids = posted.cell_ids()
    # An id in the lot's tables that matches none of its cells may be a slip for a posted one.
    query = """
        SELECT DISTINCT cell_id FROM observations WHERE lot = ?1 AND quantity = 'mentioned'
            AND cell_id NOT IN (SELECT cell_id FROM cells WHERE lot = ?1)"""
    strays = database.frame(query, lot.id, cell_id=pl.String).join(cell_ids.to_frame(), SPELLING, "semi")
    known = observations_of(database, lot.id, [*cell_ids, *strays["cell_id"]])
    known += Observations.joined(_of_stock(database, lot, cell_id, posted) for cell_id in cell_ids)
    new = as_of_first_entry(posted.entered(known.last_source() + 1), known)
    return as_written(assess_as_recorded(known + new).about(cell_ids))


def _of_stock(database: Database, lot: LotRow, cell_id: str, posted: Observations) -> Observations:
    """What its peers have shown of the lot's own cell; or else what the stock knows of cells with such an id."""
    own = candidates(database, cell_id, lot.name)
    cells = cells_numbered(database, (one.cell for one in own)) if own else spelt_like(database, cell_id)
    barred = cells.filter(~pl.col("route").is_in([Route.REUSE, Route.RETEST]))
    barred = barred.with_columns(cell_id=pl.lit(cell_id))
    if own:
        return _as_judged(barred)
    for cell in cells.sort("id", descending=True).head(_MOST_COMPARED).iter_rows(named=True):
        there = observations_of(database, cell["lot_number"], [cell["cell_id"]])
        there = there.with_columns(cell_id=pl.when(pl.col("cell_id").is_not_null()).then(pl.lit(cell_id)))
        source = there.last_source() + 1
        tests = with_first_entries(posted.only(Quantity.TEST).entered(source), there).of(Quantity.TEST)
        if tests.filter(pl.col("first_source") < source, cell_id=cell_id).height:  # it has this very test
            return there + _as_judged(barred.filter(id=cell["id"]))
    why = pl.format("it may be {}, which is routed to {}", "name", "route")
    return observed(Quantity.DOUBT, barred, code=Doubt.HELD_BEFORE.value, text=why).entered()


def _as_judged(cells: pl.DataFrame) -> Observations:
    """The cells' flags and open questions, of which some show only beside the rest of their lot."""
    flags = flags_as_found(cells).with_columns(source=0, first_source=_NEVER_CLEARED)
    held = cells.filter(route=Route.HOLD.value)
    doubts = observed(Quantity.DOUBT, held, code=Doubt.HELD_BEFORE.value, text=pl.col("reason"))
    return Observations.from_table(flags) + doubts.entered()
