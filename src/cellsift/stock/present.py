"""The present state of the cells: the judgement of their observations, kept in the tables `cells` and `questions`."""

import datetime
import json
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager

import polars as pl

from cellsift.cells.columns import origin_column
from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.core.ids import spelling
from cellsift.core.routes import BARRED, Route, strictness
from cellsift.grading.assess import Assessment, assess_as_recorded
from cellsift.grading.columns import ALWAYS_WRITTEN, as_written
from cellsift.stock.history import CellStatus
from cellsift.stock.sources import observations_of, twins_of
from cellsift.stock.store import AMONG, Database, Store

FIGURES = pl.Schema({name: kind for name, kind in ALWAYS_WRITTEN.items() if name != "cell_id"})
_TEXTS = ("cause", "notes", "unavailable", "origin", "last_checked", "capacity_date", "checks", "other_columns")
CACHED = pl.Schema({
    **FIGURES, **dict.fromkeys(_TEXTS, pl.String()), "reuse_limit_pct": pl.Float64(), "estimated_by": pl.Int64(),
    "namesake": pl.Int64(), "listed": pl.Boolean(),
})  # fmt: skip
_KEPT_APART = ("notes", "origin", "availability")  # from the other columns
REROUTED = pl.Schema({"id": pl.Int64(), "before": pl.String(), "route": pl.String(), "reason": pl.String()})

_ALIKE = "other.spelling = cells.spelling AND other.lot != cells.lot"
_UNTOLD = f"{_ALIKE} AND other.id > cells.distinct_up_to AND other.distinct_up_to < cells.id"
_UNSOUND = "(other.route = 'quarantine' OR other.soh_pct < other.reuse_limit_pct AND NOT other.taken_for_new)"
# The lot of another cell whose id is spelt alike, and which nobody has told apart from this one. A later cell waits for
# that answer, and an earlier one only if the later is unsafe or too weak. Earlier releases took later cells for new
# ones, and those stay so. A cell waits as long as it is in the workshop, also within a pack.
_NAMESAKE = f"""CASE WHEN cells.status IN ('in-stock', 'reserved', 'built') THEN coalesce(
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


def refresh(database: Database, lots: Iterable[int]) -> pl.DataFrame:
    """Judge these lots anew, with those that share cells or doubts with them.

    Gives the cells whose route has changed: their `id`, the route `before`, `route` and `reason`.
    """
    changes, waiting = [REROUTED.to_frame()], set(lots)
    while waiting:
        group, twins = set[int](), {waiting.pop()}
        while twins:
            group |= twins
            twins = {other for lot in twins for other in twins_of(database, lot)["lot"]} - group
        judged = pl.concat(_judged(database, lot) for lot in sorted(group))
        # A cell is compared with its peers in each of its lots, and the strictest outcome stands.
        order = strictness(pl.col("route")), pl.col("namesake").is_not_null(), pl.col("lot")
        judged = judged.with_columns(pl.col("listed").any().over("id")).sort(order).unique("id", keep="last")
        changed = _keep(database, group, judged)
        changes.append(changed.filter(pl.col("route") != pl.col("before")).select(*REROUTED))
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


def changing(store: Store) -> AbstractContextManager[Database]:
    """A transaction for a change, which finds the cells as they are today."""
    refresh_expired(store)
    return store.writing()


def lots_of_namesakes(database: Database, changed: Iterable[int], *, told_apart_too: bool = False) -> set[int]:
    """Those in which the change of these cells has raised or ended a doubt on a cell's identity."""
    query = f"""
        SELECT DISTINCT cells.lot FROM cells AS other CROSS JOIN cells INDEXED BY cells_by_spelling
        WHERE other.id {AMONG} AND {_ALIKE if told_apart_too else _UNTOLD}
            AND cells.route NOT NULL AND cells.namesake IS NOT {_NAMESAKE}"""
    return set(database.column(query, changed))


def known_of(database: Database, lot: int, without: int | None = None) -> tuple[Observations, pl.DataFrame]:
    """All that a judgement of the lot rests on, or all but one source. And a row for each `cell_id` of the lot.

    That has the `id` of the cell that it stands for, its `status`, any `namesake`, and whether it is `tested` here.
    """
    known = observations_of(database, lot)
    if without:
        known = known.map(lambda part: part.filter(pl.col("source") != without))
    query = f"""
        SELECT name.cell_id, cells.id, cells.status, {_NAMESAKE}
        FROM cells AS name CROSS JOIN cells ON cells.id = coalesce(name.same_as, name.id) WHERE name.lot = ?"""
    rows = database.frame(query, lot, cell_id=pl.String, id=pl.Int64, status=pl.String, namesake=pl.Int64)
    rows = rows.with_columns(tested=pl.col("cell_id").is_in(known.cell_ids().implode()))
    # A cell whose test is gone stays in its lot if anything else is known of it, or it has left the shelf.
    if (former := rows.filter(tested=False)).height:
        noted = known.without(Quantity.DISTINCT).table()["cell_id"].implode()
        kept = former.filter(pl.col("cell_id").is_in(noted) | (pl.col("status") != CellStatus.IN_STOCK))
        known += observed(Quantity.LISTED, kept.select("cell_id")).entered()
    doubted, other = rows.drop_nulls("namesake"), pl.col("namesake")
    names = dict(database.run(f"SELECT id, name FROM lots WHERE id {AMONG}", doubted["namesake"].unique()))
    facts = {"column": pl.format("{} {}", lot, other), "text": other.replace_strict(names, return_dtype=pl.String)}
    return known + observed(Quantity.DOUBT, doubted, code=Doubt.NAMESAKE.value, **facts).entered(), rows


def _judged(database: Database, lot: int) -> pl.DataFrame:
    """The lot's rows of `CACHED`, each with the `id` of the cell that it stands for. Its questions are stored."""
    observations, rows = known_of(database, lot)
    database.execute("DELETE FROM questions WHERE lot = ?", (lot,))
    if observations.has(Quantity.LISTED):
        assessment = assess_as_recorded(observations)
        asked = ((lot, *row[:-2], *map(json.dumps, row[-2:])) for row in assessment.questions.iter_rows())
        database.executemany("INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?)", asked)
        rows = rows.join(_as_cached(assessment), "cell_id", "left")
    rows = pl.concat([CACHED.to_frame(), rows], how="diagonal_relaxed")
    deleted = database.value("SELECT deleted FROM lots WHERE id = ?", lot)
    # A former cell is shown only while it needs attention, or must stay traceable.
    is_unsafe = (pl.col("route") == Route.QUARANTINE) | (BARRED & pl.col("namesake").is_null())
    shown = (pl.col("tested") | is_unsafe | (pl.col("status") != CellStatus.IN_STOCK)).fill_null(False)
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
