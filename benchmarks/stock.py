"""The speed of the stock and of the web app, on simulated cells."""

import re
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import httpx
import polars as pl
from common import print_table, run, scratch

import cellsift

LOT_CELLS, FREE_LOTS, LAYOUT = 1_000, 10, "14s4p"
_NUMBERED = ("cells", "packs", "sources")


def seconds(job: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.perf_counter()
    job(*arguments, **options)
    return time.perf_counter() - start


def screened(folder: Path, ids: list[str], seed: int) -> Path:
    """Results of measured cells, nine in ten of them fit, with 20 from each donor battery."""
    number = pl.int_range(len(ids))
    share = number.shuffle(seed) / len(ids)
    cells = pl.DataFrame({"cell_id": ids}).with_columns(
        capacity_ah=pl.when(share < 0.1).then(1 + share).otherwise(1.7 + share / 4).round(5),
        resistance_mohm=(30 + 5 * number.shuffle(seed + 1) / len(ids)).round(3),
        ocv_v=3.6,
        nominal_ah=2.0,
        chemistry=pl.lit("nmc"),
        origin=pl.format(f"donor {seed}-{{}}", number // 20),
    )
    cellsift.screen(cells).write(folder)
    return folder


def copy_first_lot(database_file: Path, lots: int, *, unique_ids: bool) -> None:
    """Copy all rows of the only lot, under new numbers. Adding and shipping them anew would take too long."""
    with closing(sqlite3.connect(database_file)) as database, database:
        database.execute("PRAGMA cache_size = -500000")
        last = {table: database.execute(f"SELECT max(id) FROM {table}").fetchone()[0] for table in _NUMBERED}
        cell, pack, source = (f"+ n * {last[table]}" for table in _NUMBERED)
        of_lot = {"lot": "lot + n"} | ({"cell_id": "n || '-' || cell_id"} if unique_ids else {})
        spelt = {"spelling": "n || '-' || spelling"} if unique_ids else {}
        changed = {
            "lots": {"id": "id + n", "name": "'lot ' || n"},
            "sources": {"id": f"id {source}", "lot": "lot + n", "sha256": "sha256 || n"},
            "source_lots": {"source": f"source {source}", "lot": "lot + n"},
            "observations": of_lot | {"source": f"source {source}", "first_source": f"first_source {source}"},
            "cells": of_lot | {"id": f"id {cell}", "origin": "origin || '/' || n"} | spelt,
            "packs": {"id": f"id {pack}"},
            "placements": {"pack": f"pack {pack}", "cell": f"cell {cell}"},
            "history": {
                "id": "NULL",
                "cell": f"cell {cell}",
                "pack": f"pack {pack}",
                "source_id": f"source_id {source}",
            },
        }
        for table, own in changed.items():
            names = (row[1] for row in database.execute(f"PRAGMA table_info({table})"))
            columns = ", ".join(own.get(name, f'"{name}"') for name in names)
            database.execute(f"CREATE TEMP TABLE first_{table} AS SELECT * FROM {table}")
            copies = f"WITH copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < {lots - 1})"
            database.execute(f"{copies} INSERT INTO {table} SELECT {columns} FROM copies CROSS JOIN first_{table}")


def large_stock(folder: Path, lots: int, *, unique_ids: bool) -> cellsift.Workspace:
    """Of each old lot, 896 cells are shipped in packs and the rest recycled. The last ten lots are free."""
    stock, ids = cellsift.Workspace(folder / "stock"), [str(i) for i in range(1, LOT_CELLS + 1)]
    stock.add(screened(folder / "first", ids, 0), "lot 0")
    stock.set(stock.plan(LAYOUT).assignments["pack_serial"].unique(), "shipped")
    stock.set(stock.list(status="in-stock").table["cell_id"], "recycled")
    copy_first_lot(folder / "stock" / "workspace.sqlite", lots - FREE_LOTS, unique_ids=unique_ids)
    for n in range(1, FREE_LOTS + 1):
        own = [f"new{n}-{i}" for i in ids] if unique_ids else ids
        stock.add(screened(folder / f"new {n}", own, n), f"new {n}", new_cells=not unique_ids)
    return stock


def timed_jobs(folder: Path, lots: int, *, unique_ids: bool) -> Iterator[tuple[str, float]]:
    stock = large_stock(folder, lots, unique_ids=unique_ids)
    yield "the size of workspace.sqlite, MB", (folder / "stock" / "workspace.sqlite").stat().st_size / 1e6
    shipped = stock.list(lot="lot 5", status="shipped").table
    yield "trace a cell", statistics.median(seconds(stock.trace, f"lot 5/{i}") for i in shipped["cell_id"][:21])
    yield "trace a pack", statistics.median(seconds(stock.trace, f"PACK-{n}") for n in range(40, 61))
    yield "the totals of `stock list`", seconds(stock.overview)
    rows = stock.list(status="in-stock").table.head(5_000).select("lot", "cell_id", voltage_v=3.598)
    yield "record 5,000 voltages", seconds(stock.record, rows)
    stock.set(shipped["pack_serial"][0], "returned")
    yield "replace a cell", seconds(stock.replace, f"lot 5/{shipped['cell_id'][0]}", folder / "repair", note="weak")
    yield "plan from 10,000 free cells", seconds(stock.plan, LAYOUT, folder / "plan")
    results = screened(folder / "large", [f"{'L' * unique_ids}{i}" for i in range(1, 20_001)], 99)
    yield "add 20,000 cells", seconds(stock.add, results, "large", new_cells=not unique_ids)


def million(lots: int = 1_000) -> None:
    """The seconds of each job in a stock of 1,000 cells a lot."""
    columns = []
    for unique_ids in (True, False):
        with tempfile.TemporaryDirectory() as folder:
            columns.append(dict(timed_jobs(Path(folder), lots, unique_ids=unique_ids)))
    rows = ([job, *(f"{column[job]:.3f}" for column in columns)] for job in columns[0])
    print_table(["job", "unique ids", "every lot numbers from 1"], rows)


def web_rows(http: httpx.Client) -> Iterator[list[object]]:
    def screen(lot: str) -> None:
        http.post(f"{lot}/screen")
        while (job := http.get(f"{lot}/job").json())["state"] == "running":
            time.sleep(0.2)
        assert job["state"] == "done", job

    many = f"lots/{http.post('lots', json={'name': 'many'}).json()['id']}"
    lot = cellsift.simulate("pulse", cells=5000)
    files = [(name, log().write_csv()) for name, log in lot.logs.items()]
    with ThreadPoolExecutor(3) as pool:
        uploads = pool.map(
            lambda file: http.put(f"{many}/files", params={"name": file[0]}, content=file[1]).raise_for_status(), files
        )
        list(uploads)
    http.put(f"{many}/settings", json={"nominal": "32.5Ah"})
    http.put(f"{many}/capacity-table", content=lot.reference.write_csv())
    yield ["screen 5,000 uploaded logs", f"{seconds(lambda: screen(many)):.0f} s"]
    grades = [
        seconds(lambda file=file: http.post(f"{many}/grade?name={file[0]}", content=file[1]).raise_for_status())
        for file in files[:100]
    ]
    yield ["grade one posted log, median of 100", f"{1000 * statistics.median(grades):.0f} ms"]


def web() -> None:
    """Screening 5,000 uploaded logs, and grading one posted log, over 127.0.0.1."""
    command = [sys.executable, "-m", "cellsift", "serve", "--port", "0", "--workspace", str(scratch())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            print_table(
                ["job", "time"], web_rows(httpx.Client(base_url=f"{address}api/", timeout=120, trust_env=False))
            )
        finally:
            server.terminate()


if __name__ == "__main__":
    run(__doc__, million, web)
