"""What saves memory in a large lot must change no value. Here four rows count as large."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import cellsift
from cellsift.core import large_tables
from cellsift.core.large_tables import by_slices, compacted, is_large_and_constant, sorted_by


@pytest.fixture
def small_slices(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(large_tables, "SLICE_ROWS", 4)


@pytest.mark.parametrize("rows", [0, 3, 4, 9])
def test_slices_cover_every_row(small_slices: None, rows: int) -> None:
    x = np.arange(2.0 * rows).reshape(rows, 2)
    assert by_slices(lambda a, b: a.sum(axis=1) + b, x, x[:, 0]).tolist() == [6 * i + 1 for i in range(rows)]


def test_one_odd_last_row_keeps_its_value(small_slices: None) -> None:
    curves = np.full((200, 2), np.nan)
    table = pl.DataFrame({"same": curves.copy(), "note": [None] * 199 + ["leak"], "v": [3.7] * 199 + [None]})
    curves[-1, 1] = 0
    table = table.with_columns(curve=curves)
    assert [name for name in table.columns if is_large_and_constant(table, name)] == ["same"]
    assert_frame_equal(compacted(table), table)


def test_sorting_is_stable_with_empty_fields_last() -> None:
    table = pl.DataFrame({"key": [2, None, 1, 2], "row": [0, 1, 2, 3]})
    assert sorted_by(table, "key")["row"].to_list() == [2, 0, 3, 1]


def test_a_lot_is_graded_alike_in_slices(monkeypatch: pytest.MonkeyPatch) -> None:
    random = np.random.default_rng(0)
    soh = random.uniform(0.6, 1, 30)
    steps_v = np.array([0.03, 0.01, -0.03, -0.005]) / soh[:, None] + random.normal(0, 1e-4, (30, 4))
    voltages_v = 3.6 + np.column_stack((np.zeros(30), steps_v.cumsum(axis=1)))
    voltages_v[20] -= 3  # a dead cell
    voltages_v[21, 2] = np.nan
    lot = pl.DataFrame(voltages_v, [f"u{i}_v" for i in range(1, 6)], orient="row").fill_nan(None)
    lot = lot.with_columns(cell_id=pl.Series([str(i) for i in range(30)]), nominal_ah=10)
    reference = lot.select("cell_id", capacity_ah=10 * soh).head(10)
    whole = cellsift.screen(lot, reference=reference, estimator="linear").cells
    monkeypatch.setattr(large_tables, "SLICE_ROWS", 4)
    assert_frame_equal(cellsift.screen(lot, reference=reference, estimator="linear").cells, whole)
    assert whole.filter(route="quarantine")["cell_id"].to_list() == ["20"]
