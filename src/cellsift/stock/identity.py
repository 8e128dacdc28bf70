"""The stock's open questions and their answers, above all whether two cells of one id are the same cell."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import polars as pl

from cellsift.cells import questions
from cellsift.cells.observations import Observations, Quantity
from cellsift.cells.questions import HAZARD, OF_WORDS, OTHER_CELLS, QUESTIONS, SAME_CELLS, Doubt
from cellsift.core.errors import ConflictError, InputError, NotFoundError
from cellsift.core.messages import Message
from cellsift.core.wording import count, some
from cellsift.stock.cells import ROW, Candidate, candidates, cell_table, cells_numbered
from cellsift.stock.changes import NOTHING_NEW, Change, StockChange, set_cell_status, together
from cellsift.stock.history import CellStatus, EntryKind, SignOff
from cellsift.stock.lots import LotRow, lot_named
from cellsift.stock.present import lots_of_namesakes
from cellsift.stock.sources import IN_FORCE, Kind, flags_as_found, for_whole_stock, record_by_lot, stored_where
from cellsift.stock.store import AMONG, Database

_IDENTITIES = "observations INDEXED BY identities WHERE quantity IN ('same_as', 'distinct')"
_SCHEMA = pl.Schema({"lot": pl.Int64(), "lot_name": pl.String(), **QUESTIONS})


def refresh_identities(database: Database, lots: Iterable[int]) -> list[int]:
    """Work out anew which rows stand for one cell, from all that was said of them. Gives the rows that have changed."""
    # Joins may chain from lot to lot, so every lot that has ever had one is worked out too.
    query = f"""
        SELECT DISTINCT lot, (SELECT lot FROM cells WHERE id = value) FROM {_IDENTITIES} AND quantity = 'same_as'"""
    concerned = {*lots, *(lot for pair in database.run(query) for lot in pair)}
    same_as, distinct_up_to = _identities_in(database, concerned)
    rows = database.run(f"SELECT id, same_as, distinct_up_to FROM cells WHERE lot {AMONG}", concerned)
    stored = set(map(tuple, rows))
    now = {(row, same_as.get(row), distinct_up_to.get(row, 0)) for row, _, _ in stored}
    statement = """
        UPDATE cells SET same_as = ?2, distinct_up_to = ?3,
            status = CASE WHEN ?2 IS NULL THEN coalesce(status, 'in-stock') END WHERE id = ?1"""
    database.executemany(statement, changed := now - stored)
    return [row for row, _, _ in changed]


def _identities_in(database: Database, lots: set[int]) -> tuple[dict[int, int], dict[int, int]]:
    """By row: the cell that it is another name for, and the last cell that it was told apart from."""
    query = f"""
        SELECT (SELECT id FROM cells WHERE lot = observations.lot AND cell_id = observations.cell_id), quantity, value
        FROM {_IDENTITIES} AND lot {AMONG} AND {IN_FORCE} ORDER BY source, rowid"""
    same_as, distinct_up_to, names = dict[int, int](), dict[int, int](), defaultdict[int, set[int]](set)
    for row, quantity, value in database.run(query, lots):
        other = int(value)
        if quantity == Quantity.DISTINCT:
            distinct_up_to[row] = other
            if row in same_as:
                names[same_as.pop(row)].remove(row)
        elif (kept := same_as.get(other, other)) != (merged := same_as.get(row, row)):
            names[kept] |= {merged, *names.pop(merged, ())}
            same_as |= dict.fromkeys(names[kept], kept)
    return same_as, distinct_up_to


def counterparts(database: Database, rows: pl.DataFrame, lot: int | None = None) -> pl.DataFrame:
    """Those of the rows whose id this lot has too, or else any other lot, each with that `other` cell.

    Of ids that are spelt alike, those that agree to the letter belong together.
    """
    query = f"""
        SELECT DISTINCT own.id, cells.id, name.cell_id = own.cell_id FROM cells AS own
        CROSS JOIN cells AS name INDEXED BY cells_by_spelling USING (spelling)
        CROSS JOIN cells ON cells.id = coalesce(name.same_as, name.id)
        WHERE own.id {AMONG} AND coalesce(name.lot = ?2, name.lot != own.lot)
            AND (cells.listed OR cells.route = 'quarantine' OR ?2 AND cells.route NOT NULL)"""
    pairs = database.frame(query, rows["id"], lot, id=pl.Int64, other=pl.Int64, exact=pl.Boolean)
    exact = pl.col("exact")
    pairs = rows.join(pairs.filter(exact | ~(exact.any().over("id") | exact.any().over("other"))), "id")
    if (several := pairs.filter(pl.col("id").is_duplicated() | (pl.col("other").is_duplicated() & ~exact))).height:
        cause = "several cells have an id like {ids:some quoted}, so it is not known which are the same"
        remedy = "Name each with {@stock.identify}, or add the results under the lot that the cells came with"
        raise InputError("ambiguous-cell", cause, remedy, ids=several["cell_id"].unique(maintain_order=True))
    return pairs.drop("exact")


def say_same(change: Change, rows: pl.DataFrame) -> None:
    """Each row is another name for the cell numbered `other`."""
    change.observe(Quantity.SAME_AS, rows, value=pl.col("other"))
    refresh_identities(change.database, rows["lot_number"].unique())


def say_distinct(change: Change, rows: pl.DataFrame) -> None:
    """Each is another cell than any that the stock has so far."""
    change.observe(Quantity.DISTINCT, rows, value=change.database.value("SELECT max(id) FROM cells"))
    refresh_identities(change.database, rows["lot_number"].unique())


def refuse_parting_placed_cells(joined: pl.DataFrame) -> None:
    if (placed := joined.drop_nulls("pack_serial")).height:
        cause = "{cells:some} is in {packs:some} as one cell, and it is not known which of the two that is"
        remedy = "Replace it, or cancel the pack, first"
        raise ConflictError("cell-in-pack", cause, remedy, cells=placed["name"], packs=placed["pack_serial"])


def identify(database: Database, cells: Sequence[Candidate], same_as: str | None, sign_off: SignOff) -> StockChange:
    """Each is the cell of its id in the lot `same_as`, or else no other lot's cell."""
    rows = cells_numbered(database, (cell.row for cell in cells), *ROW)
    cell_of = {cell.row: cell.cell for cell in cells}
    if same_as:
        return _call_same(database, rows, cell_of, lot_named(database, same_as), sign_off)
    # This also takes back that a cell is the same as another. Nobody can say which of them was found unsafe.
    kept_as = {name: cell for row, cell in cell_of.items() if cell != row for name in (cell, row)}
    refuse_parting_placed_cells(shared := cells_numbered(database, kept_as.values()))
    say_distinct(change := Change(database, Kind.IDENTITY, sign_off), rows)
    kept = pl.col("id").replace_strict(kept_as, return_dtype=pl.Int64)
    parted = cells_numbered(database, kept_as, *ROW).with_columns(kept=kept)
    parted = parted.join(shared.select("flags", "cause", "status", kept="id"), "kept")
    set_cell_status(database, (failed := parted.filter(status=CellStatus.FAILED.value))["id"], CellStatus.FAILED)
    change.observe(Quantity.FAILED, failed)
    change.store(flags_as_found(parted))
    for row in cell_of:
        change.log(EntryKind.IDENTIFIED, {"same_as": None}, cell=row)
    change.judge(*shared["lot_number"], *lots_of_namesakes(database, rows["id"], told_apart_too=True))
    return change.outcome(f"{count(len(cells), 'cell')} told apart from all others of the same id.", len(cells))


def _call_same(
    database: Database, rows: pl.DataFrame, cell_of: Mapping[int, int], lot: LotRow, sign_off: SignOff
) -> StockChange:
    """From now on each two have one history and one place."""
    unmatched = rows.join(pairs := counterparts(database, rows, lot.id), "id", "anti")["cell_id"]
    missing = Message("no-such-cell", "The lot {lot:quoted} has no cell {ids:some quoted}", lot=lot.name, ids=unmatched)
    if pairs.is_empty():
        raise NotFoundError(missing)
    warnings = (missing,) * bool(unmatched.len())
    new = {row: other for row, other in pairs["id", "other"].rows() if other != cell_of[row]}
    kept_as = dict(_merged_and_kept(database, cell_of[row], other) for row, other in new.items())
    done = f"{count(len(kept_as), 'cell')} joined with the same id in the lot {lot.name}."
    if not kept_as:
        return StockChange(done, 0, warnings)
    flags = flags_as_found(cells_numbered(database, {*kept_as, *kept_as.values()}))
    change = Change(database, Kind.IDENTITY, sign_off)
    for row, other in new.items():
        cell_id = database.value("SELECT cell_id FROM cells WHERE lot = ? AND ? IN (id, same_as)", lot.id, other)
        change.log(EntryKind.IDENTIFIED, {"same_as": f"{lot.name}/{cell_id}"}, cell=row)
    say_same(change, cells_numbered(database, kept_as, *ROW).with_columns(other=pl.col("id").replace_strict(kept_as)))
    # A clearance under the other name must not end the flags that the cells have now.
    for own, known in record_by_lot(database, flags.with_columns(lot_number="lot")):
        change.store(own.join(known.of(Quantity.CLEARED), ["cell_id", "code"], "semi"))
    return change.outcome(done, len(new), *warnings)


def _merged_and_kept(database: Database, first: int, second: int) -> tuple[int, int]:
    """A cell that has left the shelf keeps its row, and so its place."""
    taken = database.column("SELECT id FROM cells WHERE id IN (?, ?) AND status != 'in-stock'", first, second)
    if len(taken) > 1:
        pair = cells_numbered(database, taken)
        cause = "{names[0]} is {statuses[0]} and {names[1]} is {statuses[1]}, so they cannot be one cell"
        remedy = "Put right the one that is wrong, or replace it in its pack, first"
        raise ConflictError("two-places", cause, remedy, names=pair["name"], statuses=pair["status"])
    return (second, first) if first in taken else (first, second)


def _open(database: Database, lots: Sequence[int] = ()) -> pl.DataFrame:
    """A row for each question and lot. One that holds for its lot alone is `asked_as` its id and the lot's number.

    An answer on words frees the cells of every lot, so those are listed too.
    """
    on_words = f"SELECT question_id FROM questions WHERE lot {AMONG} AND question_id GLOB '{OF_WORDS}*'"
    among, values = (f"AND (lot {AMONG} OR question_id IN ({on_words}))", [lots] * 2) if lots else ("", [])
    query = f"""
        SELECT lot, name, question_id, doubt, question, cells, choices FROM questions JOIN lots ON lots.id = lot
        WHERE deleted IS NULL {among} ORDER BY lot, questions.rowid"""
    rows = [(*row, json.loads(cells), json.loads(choices)) for *row, cells, choices in database.run(query, *values)]
    own = pl.col("question_id")
    asked_as = pl.when(own.str.starts_with(OF_WORDS)).then(own).otherwise(pl.format("{}-{}", own, "lot"))
    return pl.DataFrame(rows, _SCHEMA, orient="row").with_columns(asked_as=asked_as)


def open_questions(database: Database, lots: Sequence[int] = (), *, holds_as_one: bool = False) -> pl.DataFrame:
    """As `QUESTIONS`, of these lots or of all. A cell is named `LOT/ID` where that is needed.

    With `holds_as_one`, the cells that were held for one reason stand as one question, with all their ids.
    """
    rows = _open(database, lots).explode("cells").rename({"cells": "cell_id", "lot": "lot_number"})
    held, columns = f"cells.lot {AMONG} AND cells.route = 'hold'", ("lot_number", "cell_id", "name")
    names = cell_table(database, held, rows["lot_number"].unique(), columns=(*columns, "pack_serial", "pack_status"))
    rows = rows.join(names, ["lot_number", "cell_id"], "left", maintain_order="left")
    name = pl.coalesce("name", pl.format("{}/{}", "lot_name", "cell_id"))
    subject = pl.when(pl.col("doubt") == Doubt.HELD_BY_HAND.value, holds_as_one).then("question").otherwise("asked_as")
    packs = pl.col("pack_serial").filter(pl.col("pack_status") == "shipped", name.is_first_distinct())
    asked = rows.group_by(subject=subject, maintain_order=True).agg(
        pl.col("asked_as").unique(maintain_order=True).str.join("|").alias("question_id"),
        pl.first("doubt", "question"),
        cells=name.unique(maintain_order=True),
        choices=pl.first("choices"),
        packs=packs,
    )
    warning = " {} inside a shipped pack ({}): answer only after a check there."
    shipped = [
        warning.format(count(len(serials), "cell is", "cells are"), some(sorted(set(serials)))) if serials else ""
        for serials in asked["packs"].to_list()
    ]
    return asked.with_columns(pl.col("question") + pl.Series(shipped, dtype=pl.String)).drop("subject", "packs")


def record_answers(database: Database, answers: Observations, sign_off: SignOff) -> StockChange:
    """An id from a screening's own questions.csv stands for that question in every lot that asks it."""
    given, asked = answers.of(Quantity.ANSWER).drop("source"), _open(database)
    given = given.join(questions.answers_of(answers).select("answer", code="question_id"), "code").unique("code")
    by_key = (given.join(asked, left_on="code", right_on=key, coalesce=False) for key in ("asked_as", "question_id"))
    matched, changes = pl.concat(by_key).unique(["lot", "question_id"]).sort("lot", "question_id"), []
    on_identity = (pl.col("doubt") == Doubt.NAMESAKE) & pl.col("answer").is_in([SAME_CELLS, OTHER_CELLS])
    for lot_name, cell_ids, answer in matched.filter(on_identity).select("lot_name", "cells", "answer").rows():
        cells = [cell for cell_id in cell_ids for cell in candidates(database, cell_id, lot_name)]
        query = "SELECT name FROM cells JOIN lots ON lots.id = namesake WHERE cells.id = ?"
        if answer == OTHER_CELLS:
            changes.append(identify(database, [cell._replace(row=cell.cell) for cell in cells], None, sign_off))
        elif other := database.value(query, cells[0].cell):
            changes.append(identify(database, cells, other, sign_off))
    closed, warnings = _earlier_answers(database, given.join(matched, "code", "anti"))
    new = pl.concat([matched.filter(~on_identity).with_columns(code="question_id"), closed], how="diagonal")
    said = new.group_by("answer").agg(pl.col("cells").fill_null(pl.concat_list("code")).explode()).sort("answer").rows()
    name = "; ".join(f"{answer} for {some(sorted(set(cells)))}" for answer, cells in said)
    if (new := for_whole_stock(new).unique(["lot", "code"])).height:
        entering = Change(database, Kind.ANSWERS, sign_off, name=name)
        entering.store(new)
        changes.append(entering.outcome(f"Recorded {count(new.height, 'answer')}.", new.height))
        still_open = _open(database).join(matched, ["lot", "question_id"], "semi")
        questions.refuse_unusable_answers(Observations.from_table(new.with_columns(source=0)), still_open)
    change = together(changes or [NOTHING_NEW if given.height else StockChange("No answer is filled in.", 0)])
    return replace(change, warnings=(*warnings, *change.warnings))


def _earlier_answers(database: Database, given: pl.DataFrame) -> tuple[pl.DataFrame, list[Message]]:
    """Of answers to questions that are not open: those that change an earlier answer, and a warning on unknown ids."""
    parts = pl.col("code").str.split_exact("-", 1).struct
    given = given.with_columns(code=parts[0], of_lot=parts[1].cast(pl.Int64, strict=False))
    earlier = stored_where(database, f"quantity = 'answer' AND code {AMONG}", given["code"]).sort("source")
    earlier = earlier.unique(["lot", "code"], keep="last").select("lot", "code", said="text")
    both = given.join(earlier, "code").filter(pl.col("of_lot").is_null() | (pl.col("of_lot") == pl.col("lot")))
    unknown = given.join(both, "code", "anti").filter(~pl.col("answer").is_in([SAME_CELLS, OTHER_CELLS]))
    both, warnings = both.filter(pl.col("text") != pl.col("said")), []
    overruled = (pl.col("said").str.to_lowercase().str.strip_chars(" .!") == HAZARD) & (pl.col("answer") != HAZARD)
    if (hazards := both.filter(overruled)).height:
        cause = "The answer to {ids:some} was hazard, which no other answer ends"
        remedy = "If it was a slip, find it with {@stock.log}, and take it back with {@stock.undo}"
        warnings.append(Message("hazard-stands", cause, remedy, ids=hazards["code"]))
    if unknown.height:
        cause = "The stock has not asked {ids:some}, so that answer was not recorded"
        remedy = "Get its questions with {@stock.questions}"
        warnings.append(Message("unknown-questions", cause, remedy, ids=unknown["code"]))
    return both.filter(~overruled), warnings
