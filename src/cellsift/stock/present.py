"""The present state of the cells: the judgement of their observations, kept in the tables `cells` and `questions`."""

import datetime
import hashlib
import json
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path

import polars as pl

from cellsift.cells.columns import origin_column
from cellsift.cells.observations import WORDS, Observations, Quantity, observed
from cellsift.cells.questions import OF_WORDS, Doubt
from cellsift.core.ids import spelling
from cellsift.core.routes import BARRED, Route, strictness
from cellsift.core.version import __version__
from cellsift.grading.assess import Assessment, assess_as_recorded
from cellsift.grading.columns import ALWAYS_WRITTEN, as_written
from cellsift.stock.history import CellStatus, EntryKind, NewEntry, SignOff, append, pack_entries, sign_off_of
from cellsift.stock.sources import (
    EVERY_LOT,
    Kind,
    new_source,
    observations_of,
    store_observations,
    stored_where,
    twins_of,
)
from cellsift.stock.store import AMONG, Database, Store

FIGURES = pl.Schema({name: kind for name, kind in ALWAYS_WRITTEN.items() if name != "cell_id"})
_TEXTS = ("cause", "notes", "unavailable", "origin", "last_checked", "capacity_date", "checks", "other_columns")
CACHED = pl.Schema({
    **FIGURES, **dict.fromkeys(_TEXTS, pl.String()), "reuse_limit_pct": pl.Float64(), "estimated_by": pl.Int64(),
    "namesake": pl.Int64(), "listed": pl.Boolean(),
})  # fmt: skip
_PACKAGES_WITH_RULES = ("core", "cells", "safety", "grading")
_KEPT_APART = ("notes", "origin", "availability")  # from the other columns
_REROUTED = pl.Schema({"id": pl.Int64(), "before": pl.String(), "route": pl.String(), "reason": pl.String()})

_ALIKE = "other.spelling = cells.spelling AND other.lot != cells.lot"
_UNTOLD = f"{_ALIKE} AND other.id > cells.distinct_up_to AND other.distinct_up_to < cells.id"
_UNSOUND = "(other.route = 'quarantine' OR other.soh_pct < other.reuse_limit_pct AND NOT other.taken_for_new)"
# The lot of another cell whose id is spelt alike, and which nobody has told apart from this one. A later cell waits for
# that answer, and an earlier one only if the later is unsafe or too weak. Earlier releases took later cells for new
# ones, and those stay so.
_NAMESAKE = f"""CASE WHEN cells.status IN ('in-stock', 'reserved') THEN coalesce(
    (SELECT other.lot FROM cells AS other INDEXED BY cells_unsound
        WHERE {_UNTOLD} AND {_UNSOUND} AND (other.route = 'quarantine' OR other.id > cells.id) ORDER BY other.id DESC),
    (SELECT other.lot FROM cells AS other INDEXED BY cells_by_spelling
        WHERE {_UNTOLD} AND other.id < cells.id AND other.listed AND NOT cells.taken_for_new ORDER BY other.id DESC)
) END"""
# The same for ids that differ only in case, punctuation or leading zeros. An id of bare signs has only itself.
SPELT = pl.coalesce(spelling(pl.col("cell_id")).replace("", None), "cell_id").alias("spelling")


def spell_ids(database: Database) -> None:
    """Bring each cell's `spelling` up to date."""
    rows = database.frame("SELECT id, cell_id, spelling FROM cells", id=pl.Int64, cell_id=pl.String, was=pl.String)
    changed = rows.filter(SPELT.ne_missing(pl.col("was"))).select(SPELT, "id")
    database.executemany("UPDATE cells SET spelling = ? WHERE id = ?", changed.iter_rows())


def enter(
    database: Database,
    source: int,
    sign_off: SignOff,
    observations: Iterable[pl.DataFrame] = (),
    entries: Iterable[NewEntry] = (),
    *,
    also: Collection[int] = (),
) -> pl.DataFrame:
    """Store a source's observations and its entries, and judge their lots, and `also` these, anew.

    Gives the cells whose route has changed: their `id`, the route `before`, `route` and `reason`.
    """
    lots = set(also)
    for rows in filter(len, observations):
        lots |= set(rows["lot"].unique()) - {EVERY_LOT}
        if (answers := rows.filter(lot=EVERY_LOT)).height:
            lots |= _lots_affected_by(database, answers)
        store_observations(database, source, rows)
    append(database, source, sign_off, entries)
    _append_new_routes(database, source, sign_off, rerouted := refresh(database, lots))
    return rerouted


def _append_new_routes(database: Database, source: int, sign_off: SignOff, rerouted: pl.DataFrame) -> None:
    new_routes = (NewEntry(row.pop("id"), EntryKind.REROUTED, row) for row in rerouted.iter_rows(named=True))
    append(database, source, sign_off, new_routes)
    append(database, source, sign_off, list(pack_entries(database, rerouted)))


def _lots_affected_by(database: Database, answers: pl.DataFrame) -> set[int]:
    """By these new answers on words. If one differs from an earlier answer, any lot may have relied on that."""
    codes = answers["code"]
    earlier = stored_where(database, f"quantity = 'answer' AND code {AMONG}", codes).join(answers, "code")
    if earlier.filter(pl.col("text") != pl.col("text_right")).height:
        return lots_with_words(database)
    # The questions of a cell in quarantine are not asked, and words under a stray id are asked of other cells.
    query = f"""
        SELECT lot FROM questions WHERE question_id {AMONG} OR doubt = '{Doubt.STRAY_HAZARD}' UNION
        SELECT lot FROM cells WHERE route = 'quarantine' AND json_extract(other_columns, '$.question_id') NOT NULL"""
    return set(database.column(query, codes))


def lots_with_words(database: Database) -> set[int]:
    query = f"SELECT DISTINCT lot FROM observations WHERE quantity {AMONG}"
    return set(database.column(query, [*WORDS, Quantity.DOUBT]))


def for_whole_stock(rows: pl.DataFrame) -> pl.DataFrame:
    """The table to store, where each answer on what words mean holds for every lot."""
    on_words = (pl.col("quantity") == Quantity.ANSWER) & pl.col("code").str.starts_with(OF_WORDS)
    return rows.with_columns(lot=pl.when(on_words).then(EVERY_LOT).otherwise("lot"))


def refresh(database: Database, lots: Iterable[int]) -> pl.DataFrame:
    """Judge these lots anew, with those that share cells or doubts with them. Gives what `enter` gives."""
    changes, waiting = [_REROUTED.to_frame()], set(lots)
    while waiting:
        group = _with_twin_lots(database, waiting.pop())
        judged = pl.concat(_judged(database, lot) for lot in sorted(group))
        # A cell is compared with its peers in each of its lots, and the strictest outcome stands.
        order = strictness(pl.col("route")), pl.col("namesake").is_not_null(), pl.col("lot")
        judged = judged.with_columns(pl.col("listed").any().over("id")).sort(order).unique("id", keep="last")
        changed = _keep(database, group, judged)
        changes.append(changed.filter(pl.col("route") != pl.col("before")).select(*_REROUTED))
        waiting = (waiting - group) | lots_of_namesakes(database, changed["id"])
    both = pl.concat(changes).group_by("id").agg(pl.first("before"), pl.last("route", "reason"))
    return both.filter(pl.col("route") != pl.col("before")).sort("id")


def refresh_expired(store: Store) -> None:
    """Judge anew the lots in which a cell has expired since. No other finding arises by time alone."""
    query = """
        SELECT DISTINCT cells.lot FROM observations INDEXED BY expiries CROSS JOIN cells USING (lot, cell_id)
        WHERE quantity = 'expiry' AND code < ? AND code >= entered_on AND route != 'quarantine'"""
    with store.reading() as database:
        lots = database.column(query, str(datetime.date.today()))
    if lots:
        with store.writing() as database:
            refresh(database, lots)


def refresh_by_new_rules(store: Store) -> None:
    """Judge all lots anew if other rules have judged them, as after an upgrade. The history notes each new route."""
    with store.reading() as database:
        if database.column("SELECT sha256 FROM rules") == [_rules_sha256()]:
            return
    with store.writing() as database:
        spell_ids(database)
        if (rerouted := refresh(database, database.column("SELECT DISTINCT lot FROM cells"))).height:
            sign_off = sign_off_of(f"the rules of cellsift {__version__}")
            _append_new_routes(database, new_source(database, Kind.MIGRATION, sign_off), sign_off, rerouted)
        mark_as_judged(database)


def mark_as_judged(database: Database) -> None:
    database.execute("DELETE FROM rules")
    database.execute("INSERT INTO rules VALUES (?)", (_rules_sha256(),))


@cache
def _rules_sha256() -> str:
    """Of the code itself, so that nobody has to remember to raise a number with a rule."""
    folders = (Path(__file__).parents[1] / package for package in _PACKAGES_WITH_RULES)
    paths = (path for folder in folders for path in sorted(folder.glob("*.py"), key=lambda path: path.name))
    return hashlib.sha256("".join(path.read_text("utf-8") for path in paths).encode()).hexdigest()


def _with_twin_lots(database: Database, lot: int) -> set[int]:
    found, waiting = set[int](), {lot}
    while waiting:
        found.add(lot := waiting.pop())
        waiting |= set(twins_of(database, lot)["lot"]) - found
    return found


def lots_of_namesakes(database: Database, changed: Iterable[int], *, told_apart_too: bool = False) -> set[int]:
    """Those in which the change of these cells has raised or ended a doubt on a cell's identity."""
    query = f"""
        SELECT DISTINCT cells.lot FROM cells AS other CROSS JOIN cells INDEXED BY cells_by_spelling
        WHERE other.id {AMONG} AND {_ALIKE if told_apart_too else _UNTOLD}
            AND cells.route NOT NULL AND cells.namesake IS NOT {_NAMESAKE}"""
    return set(database.column(query, changed))


def _rows_of(database: Database, lot: int) -> pl.DataFrame:
    """Each `cell_id` of the lot, with the `id` of the cell that it stands for, its `status`, and any `namesake`."""
    query = f"""
        SELECT name.cell_id, cells.id, cells.status, {_NAMESAKE}
        FROM cells AS name CROSS JOIN cells ON cells.id = coalesce(name.same_as, name.id) WHERE name.lot = ?"""
    return database.frame(query, lot, cell_id=pl.String, id=pl.Int64, status=pl.String, namesake=pl.Int64)


def _with_former_cells(observations: Observations, rows: pl.DataFrame) -> Observations:
    """A cell whose test is gone stays in its lot if anything else is known of it, or it has left the shelf."""
    former = rows.filter(~pl.col("cell_id").is_in(observations.cell_ids().implode()))
    if former.is_empty():
        return observations
    noted = observations.without(Quantity.DISTINCT).table()["cell_id"].implode()
    kept = former.filter(pl.col("cell_id").is_in(noted) | (pl.col("status") != CellStatus.IN_STOCK))
    return observations + observed(Quantity.LISTED, kept.select("cell_id")).entered()


def known_of(database: Database, lot: int, without: int | None = None) -> Observations:
    """All that a judgement of the lot rests on, or all but one source."""
    rows, observations = _rows_of(database, lot), observations_of(database, lot)
    observations = observations.map(lambda part: part.filter(pl.col("source").ne_missing(without)))
    return _with_former_cells(observations, rows) + _namesake_doubts(database, lot, rows)


def _namesake_doubts(database: Database, lot: int, rows: pl.DataFrame) -> Observations:
    doubted, other = rows.drop_nulls("namesake"), pl.col("namesake")
    names = dict(database.run(f"SELECT id, name FROM lots WHERE id {AMONG}", doubted["namesake"].unique()))
    facts = {"column": pl.format("{} {}", lot, other), "text": other.replace_strict(names, return_dtype=pl.String)}
    return observed(Quantity.DOUBT, doubted, code=Doubt.NAMESAKE.value, **facts).entered()


def _judged(database: Database, lot: int) -> pl.DataFrame:
    """The lot's rows of `CACHED`, each with the `id` of the cell that it stands for. Its questions are stored."""
    rows, observations = _rows_of(database, lot), observations_of(database, lot)
    tested = pl.col("cell_id").is_in(observations.cell_ids().implode())
    observations = _with_former_cells(observations, rows)
    database.execute("DELETE FROM questions WHERE lot = ?", (lot,))
    if observations.has(Quantity.LISTED):
        assessment = assess_as_recorded(observations + _namesake_doubts(database, lot, rows))
        asked = ((lot, *row[:-2], *map(json.dumps, row[-2:])) for row in assessment.questions.iter_rows())
        database.executemany("INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?)", asked)
        rows = rows.join(_as_cached(assessment), "cell_id", "left")
    rows = pl.concat([CACHED.to_frame(), rows], how="diagonal_relaxed")
    deleted = database.value("SELECT deleted FROM lots WHERE id = ?", lot)
    # A former cell is shown only while it needs attention, or must stay traceable.
    is_unsafe = (pl.col("route") == Route.QUARANTINE) | (BARRED & pl.col("namesake").is_null())
    shown = (tested | is_unsafe | (pl.col("status") != CellStatus.IN_STOCK)).fill_null(False)
    rows = rows.with_columns(pl.when(pl.col("route").is_not_null()).then("namesake"), listed=shown & (not deleted))
    return rows.select(*CACHED, "id", lot=lot)


def _as_cached(assessment: Assessment) -> pl.DataFrame:
    table, cells = as_written(assessment), assessment.cells
    origin = origin_column(table.columns)
    others = [name for name in table.columns if name not in ALWAYS_WRITTEN and name.lower() not in _KEPT_APART]
    return table.select(
        *ALWAYS_WRITTEN,
        *cells.select("cause", "notes", "unavailable", "checks", "reuse_limit_pct", "estimated_by"),
        origin=pl.coalesce(origin or pl.lit(None), pl.when(test="pack").then("files")).cast(pl.String),
        last_checked=cells["last_checked"].cast(pl.String),
        capacity_date=cells["tested_on"].fill_null(cells["entered_on"]).cast(pl.String),
        other_columns=pl.struct(others).struct.json_encode(),
    )


def _keep(database: Database, lots: Collection[int], judged: pl.DataFrame) -> pl.DataFrame:
    """Store the rows that differ. Gives those that a namesake must heed anew, with their route `before`."""
    before = database.frame(f"SELECT {', '.join(CACHED)}, id FROM cells WHERE lot {AMONG}", lots, **CACHED, id=pl.Int64)
    # Another lot's name for a cell shows nothing of its own.
    now = before.select("id").join(judged, "id", "left").with_columns(pl.col("listed").fill_null(False))
    changed = now.select(before.columns).join(before, before.columns, "anti", nulls_equal=True).sort("id")
    statement = f"UPDATE cells SET {', '.join(f'{name} = ?' for name in CACHED)} WHERE id = ?"
    database.executemany(statement, changed.iter_rows())
    state = pl.struct("route", "listed", is_weak=pl.col("soh_pct") < pl.col("reuse_limit_pct"))
    both = changed.join(before.select("id", before="route", state=state), "id")
    return both.filter(state.ne_missing(pl.col("state")))
