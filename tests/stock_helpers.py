"""Small stocks of measured 10 Ah NMC cells."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import polars as pl

import cellsift
from cellsift.stock import present
from cellsift.stock.schema import open_store

DAY = "2026-01-01"
FIRST, SECOND = "PACK-00001", "PACK-00002"
_SCREENED = {}
_STOCKED = tempfile.TemporaryDirectory()


def screened(ids="abcdef", ah=9.0, **columns):
    table = pl.DataFrame({"cell_id": list(ids), "capacity_ah": ah, **columns})
    if (key := table.write_csv()) not in _SCREENED:
        _SCREENED[key] = cellsift.screen(table, nominal=10, chemistry="nmc")
    return _SCREENED[key]


def stocked(folder, ids="abcdef", ah=9.0, **columns):
    """A stock with the lot A, tested on `DAY`. It is made once, and each test gets a copy."""
    results = screened(ids, ah, **columns)
    if not (original := Path(_STOCKED.name, str(id(results)))).exists():
        cellsift.Workspace(original).add(results, "A", date=DAY)
    return copied(original, folder)


def copied(original, folder):
    return cellsift.Workspace(shutil.copytree(original, folder / "stock"))


def record(stock, ids, day=None, **columns):
    return stock.record(pl.DataFrame({"cell_id": [ids] if isinstance(ids, str) else ids, **columns}), date=day)


def now(stock, name, *keys):
    cell = stock.trace(name)
    return tuple(cell[key] for key in keys) if len(keys) > 1 else cell[keys[0]]


def column(stock, name):
    return dict(stock.list().table.select("cell_id", name).iter_rows())


def flagged(stock):
    return {cell: flags for cell, flags in column(stock, "flags").items() if flags}


def members(stock, pack=FIRST):
    return [cell["name"] for cell in stock.trace(pack)["cells"]]


def planned(stock, **options):
    """Every cell that a plan would use, as LOT/ID."""
    return {f"{lot}/{id}" for lot, id in stock.plan("1s1p", **options).assignments.select("lot", "cell_id").rows()}


def codes(change):
    return [warning.code for warning in change.warnings]


def answer(stock, text):
    """Give this answer to the one open question."""
    asked = stock.questions().table
    assert asked.height == 1
    return stock.record(asked.with_columns(answer=pl.lit(text)))


def undo_last(stock):
    return stock.undo(stock.log().table["number"][-1], note="a slip")


def assert_cache_follows_from_record(folder):
    """Wiping all that is worked out, and judging every lot anew, changes nothing."""
    facts = ("id", "lot", "cell_id", "spelling", "status", "same_as", "distinct_up_to", "taken_for_new")
    queries = ("SELECT * FROM cells", "SELECT * FROM questions ORDER BY lot, question_id")
    with open_store(folder).writing() as database:
        before = [list(map(dict, database.execute(query))) for query in queries]
        cached = [name for name in before[0][0] if name not in (*facts, "listed")]
        database.execute(f"UPDATE cells SET listed = 0, {', '.join(f'{name} = NULL' for name in cached)}")
        database.execute("DELETE FROM questions")
        present.refresh(database, [lot for (lot,) in database.execute("SELECT id FROM lots")])
        assert [list(map(dict, database.execute(query))) for query in queries] == before
        database.rollback()


def rows_in(folder, query):
    with closing(sqlite3.connect(folder / "workspace.sqlite")) as database:
        return database.execute(query).fetchall()
