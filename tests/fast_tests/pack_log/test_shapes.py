import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.fast_tests.base import RELATIVE, SHAPE, TREND
from cellsift.soh import estimators

from helpers import csv, data, mape_pct


def fitted(log_capacity, relative, shape):
    inputs = {TREND: relative[:, None] - 0.2, RELATIVE: relative[:, None], SHAPE: shape}
    references = {name: x[:12] for name, x in inputs.items()}
    return estimators.fit("auto", references, np.exp(log_capacity[:12]), np.arange(12), 0), inputs


def test_an_exact_alignment_is_not_spoilt_by_shapes_that_mean_nothing():
    random = np.random.default_rng(0)
    truth = random.normal(0, 0.05, 60)
    predictor, inputs = fitted(truth, truth + random.normal(0, 1e-4, 60), random.normal(0, 0.05, (60, 24)))
    assert np.log(predictor(inputs)) == pytest.approx(truth, abs=1e-3)
    # A string whose modules all hold a tenth less differs only in the trend.
    assert predictor(inputs | {TREND: inputs[TREND] + np.log(0.9)}) == pytest.approx(0.9 * predictor(inputs))


def test_references_that_are_all_alike_do_not_hide_a_weak_module():
    random = np.random.default_rng(0)
    truth = np.append(random.normal(0, 0.002, 59), np.log(0.7))
    relative = truth + random.normal(0, 0.02, 60)
    predictor, inputs = fitted(truth, relative, (truth - relative)[:, None] + random.normal(0, 0.01, (60, 24)))
    assert predictor(inputs)[-1] < 0.88  # the limit at which a pack is opened


def test_real_cells_as_a_string(tmp_path):
    random, folder = np.random.default_rng(7), data("curves", "sdu_second_life")
    charges = pl.read_csv(folder / "charges.csv").partition_by("cell_id", as_dict=True)
    cells = pl.read_csv(folder / "reference.csv").sort("cell_id").partition_by("physical_cell")
    truth = pl.concat(tests[int(random.integers(3))] for tests in cells).drop("physical_cell")[random.permutation(86)]
    curves_v = {cell: charges[cell,]["voltage_v"][int(random.integers(41)) :] for cell in truth["cell_id"]}
    rows = min(map(len, curves_v.values()))
    log = pl.DataFrame(
        {"time_s": 10.0 * np.arange(rows), "current_a": 1.2} | {c: v[:rows] for c, v in curves_v.items()}
    )
    result = cellsift.screen(csv(log, tmp_path, "p.csv"), reference=csv(truth[:20], tmp_path, "r.csv"), nominal=2.4)
    assert mape_pct(result, truth[20:]) < 2.0


def test_a_weak_module_is_not_reused_on_the_word_of_alike_references(tmp_path):
    random, time_s = np.random.default_rng(0), np.arange(0, 2400, 10.0)
    soh = np.append(random.normal(0.95, 0.002, 29), 0.7)
    charged = 0.05 + time_s[:, None] / 3600 / soh * 0.9
    bow_v = random.normal(0, 0.01, 30) * np.sin(3 * charged)
    voltage_v = 3.4 + 0.7 * charged + 0.04 * np.sin(7 * charged) + bow_v
    ids = [f"V{number:02d}" for number in range(1, 31)]
    log = pl.DataFrame({"time_s": time_s, "current_a": 1.8}).hstack(pl.DataFrame(voltage_v.round(4), ids, orient="row"))
    reference = pl.DataFrame({"cell_id": ids[:12], "capacity_ah": 2 * soh[:12]})
    weak = cellsift.screen(log, reference=reference, nominal=2, reuse_limit=75).cells.row(-1, named=True)
    assert weak["capacity_source"] == "estimated" and weak["route"] != "reuse"
