import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.simulation import benches
from cellsift.studies import classes
from cellsift.studies.classes import overall_performance, spreads

from helpers import csv


def test_the_measures_by_hand():
    assert spreads(np.array([[1.0], [2], [3]])) == pytest.approx((2, 50, 1))
    table = pl.DataFrame(
        {
            "inverse_capacity": [1 / 40, 1 / 50],
            "capacity_cv_pct": [2.0, 1],
            "ocv_cv_pct": [1.0, 4],
            "loaded_cv_pct": [3.0, 3],
        }
    )
    assert overall_performance(table).to_list() == pytest.approx([(1 + 1 + 0.25 + 1) / 4, (0.8 + 0.5 + 1 + 1) / 4])


@pytest.fixture(scope="module")
def pack():
    order = benches.LotSpec(20, "lfp", 60.0, 0)
    run = benches.pack(order)
    return order, run, run.logs["pack.csv"]()


@pytest.mark.parametrize("with_modules", [False, True])
def test_the_comparison(tmp_path, monkeypatch, pack, with_modules):
    monkeypatch.setattr(classes, "RUNS", 20)
    order, run, log = pack
    csv(log, tmp_path / "in", "slow.csv")
    if with_modules:
        csv(
            benches.cycle_string(order, run.cells, run.truth["soc_start_pct"] / 100, 0.3).logs["pack.csv"](),
            tmp_path / "in",
            "fast.csv",
        )
        soc = np.concatenate((np.linspace(0, 1, 200), np.linspace(1, 0, 200)))
        for cell_id, capacity_ah in zip(order.cell_ids, run.cells.capacity_ah, strict=True):
            log = {
                "time_s": np.arange(400) * capacity_ah * 3,
                "current_a": np.repeat([6.0, -6], 200),
                "voltage_v": np.interp(soc, np.linspace(0, 1, 4001), run.cells.ocv_v) + capacity_ah / 1e4,
            }
            csv(pl.DataFrame(log), tmp_path / "modules", f"{cell_id}.csv")
    result = cellsift.evaluate(
        tmp_path / "in", reference=tmp_path / "modules" if with_modules else None, study="classes", jobs=1
    )
    table, notes = result.tables["classes"].filter("chosen"), " ".join(result.summary["notes"]["classes"])
    assert set(table.filter(pl.col("approach").str.starts_with("affinity"))["same_result_pct"]) == {100}
    assert ("Left out" in notes) != with_modules
    if with_modules:
        spread = dict(table.group_by("approach").agg(pl.col("capacity_range_ah").mean()).iter_rows())
        assert spread["k-means, capacity"] < spread["random"]
        assert table["ocv_mean_std_mv"].max() > 0
    written = [path.name for path in result.write(tmp_path / "out") if path.name != "estimates.csv"]
    assert written == ["classes.csv", "report.html", "summary.json"]
