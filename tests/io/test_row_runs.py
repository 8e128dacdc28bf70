import numpy as np
import polars as pl

from cellsift.core.arrays import ListedRows
from cellsift.io.row_runs import table_of


def test_listed_rows_and_columns_keep_their_order_and_nan_becomes_an_empty_field():
    schema = pl.Schema({"cell_id": pl.String(), "capacity_ah": pl.Float64()})
    parts = [
        ListedRows(schema, [{"cell_id": "007"}, {"capacity_ah": 2, "cell_id": "b"}]),
        {"cell_id": np.array(["c"], object), "capacity_ah": np.array([np.nan])},
        ListedRows(schema, [{"cell_id": "d", "capacity_ah": np.nan}]),
    ]
    assert table_of(parts).rows() == [("007", None), ("b", 2.0), ("c", None), ("d", None)]
