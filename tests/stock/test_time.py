"""A test keeps the day on which it was made, however often and whenever it is entered."""

import datetime
import sqlite3

import polars as pl
import pytest

import cellsift
from cellsift.stock.schema import open_store

from stock_helpers import DAY, FIRST, copied, members, now, rows_in, stocked


@pytest.fixture(scope="module")
def aged(lot):
    """The lot a year later: the cells have each other's health, the best that of the worst."""
    by_health = lot.truth.sort("capacity_ah")["cell_id"]
    swapped = pl.col("cell_id").replace(by_health, by_health.reverse())
    return cellsift.screen(lot.table.with_columns(swapped), reference=lot.truth.head(14).with_columns(swapped))


@pytest.fixture(scope="module")
def retested(tmp_path_factory, lot, aged):
    """Twenty cells of the old lot have served in a pack, and the whole lot has come again."""
    stock = cellsift.Workspace(folder := tmp_path_factory.mktemp("retested"))
    stock.add(lot.result, "Old", date="2025-06-01")
    stock.plan("20s1p", packs=1, date="2025-06-02")
    stock.set(FIRST, "shipped", date="2025-06-03")
    stock.set(FIRST, "dismantled", date="2026-06-01")
    stock.add(aged, "New", same_cells=True, date="2026-06-02")
    return folder


@pytest.fixture(scope="module", params=[False, True])
def again(request, lot):
    """The old tests with one more reference, and with or without their own model."""
    return cellsift.screen(lot.tests, reference=lot.truth.head(15), model=lot.model if request.param else None)


@pytest.mark.parametrize("day", [None, "2026-09-01"])
def test_screening_an_old_lot_again_does_not_bring_back_its_capacities(tmp_path, lot, aged, retested, again, day):
    used, retested = members(stock := copied(retested, tmp_path)), dict(aged.cells["cell_id", "capacity_ah"].rows())
    assert stock.add(again, "Old", date=day).entries
    cells = stock.list().table.filter(pl.col("cell_id").is_in(used), pl.col("cell_id") != lot.truth["cell_id"][14])
    assert dict(cells["cell_id", "capacity_ah"].rows()) == {cell: retested[cell] for cell in cells["cell_id"]}
    weak = {cell for cell in used if retested[cell] < 1.2}
    assert weak and not weak & set(stock.plan("1s1p").assignments["cell_id"])


def test_a_logs_own_clock_dates_the_test_in_the_stock_and_on_the_certificate(tmp_path):
    currents_a = [0.0] * 30 + [2.0] * 10 + [0.0] * 40 + [-2.0] * 10 + [0.0] * 40
    log = pl.DataFrame({"current_a": currents_a}).with_row_index("time_s")
    start = pl.lit(datetime.datetime(2025, 3, 1, 9))
    log.with_columns(
        Date_Time=start + pl.duration(seconds="time_s"),
        voltage_v=3.635 + 0.03 * pl.col("current_a") + 0.0005 * pl.col("current_a").cum_sum(),
    ).write_csv(tmp_path / "C1.csv")
    stock = cellsift.Workspace(tmp_path / "stock")
    stock.add(cellsift.screen(tmp_path / "C1.csv", nominal=2, chemistry="nmc"), "A", date=DAY)
    tests, history, last_checked = now(stock, "C1", "tests", "history", "last_checked")
    assert tests[0]["date"] == history[0]["date"] == last_checked == "2025-03-01"
    stock.documents("C1", tmp_path / "papers")
    assert "2025-03-01" in (tmp_path / "papers" / "certificate.html").read_text("utf-8")


def test_a_long_history_is_stored_once_and_costs_no_more_per_row(tmp_path, monkeypatch):
    """Time is too noisy to test, so SQLite's steps are counted. benchmarks/stock.py has the times."""

    def steps_to_record_twice(days):
        stock, steps, store = stocked(tmp_path / str(days)), [], open_store(tmp_path / str(days) / "stock")
        dates = [str(datetime.date(2021, 1, 1) + datetime.timedelta(day)) for day in range(days)]
        history = pl.DataFrame({"cell_id": "a", "date": dates, "capacity_ah": [9 - day / 1e4 for day in range(days)]})
        connect = sqlite3.connect

        def counting(*arguments, **options):
            database = connect(*arguments, **options)
            database.set_progress_handler(lambda: steps.append(1), 100)
            return database

        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", counting)
            assert stock.record(history).entries >= days
            assert stock.record(history).entries == 0
        assert rows_in(store.folder, "SELECT count(*) FROM observations WHERE quantity = 'capacity'") == [(6 + days,)]
        return len(steps)

    assert steps_to_record_twice(1000) <= 12 * steps_to_record_twice(100)
