import numpy as np
import polars as pl
import pytest

from cellsift import grading
from cellsift.settings import Grades, Safety

COLUMNS = {
    "capacity_source": pl.String,
    "soh_pct": pl.Float64,
    "soh_low_pct": pl.Float64,
    "soh_high_pct": pl.Float64,
    "flags": pl.String,
}


@pytest.mark.parametrize(
    ("cell", "route", "grade"),
    [
        (("measured", 95, None, None, "damaged"), "quarantine", "A"),
        (("estimated", 90, 85, 95, "unfamiliar|high-resistance"), "quarantine", "A"),
        (("measured", 60, None, None, "unfamiliar"), "reuse", "B"),
        (("measured", 59.9, None, None, None), "recycle", "B"),
        (("measured", 40, None, None, None), "recycle", "C"),
        (("measured", None, None, None, None), "retest", None),
        (("unknown", None, None, None, None), "retest", None),
        (("estimated", 90, None, None, None), "retest", None),
        (("estimated", 90, 85, 95, "unfamiliar"), "retest", "A"),
        (("estimated", 82, 60, 99, "cut-short"), "reuse", "B"),
        (("estimated", 55, 49, 60, None), "retest", "C"),
        (("estimated", 45, 39, 59.9, None), "recycle", "D"),
    ],
)
def test_the_first_rule_that_fits(cell, route, grade):
    cells = pl.DataFrame([cell], COLUMNS, orient="row")
    assert cells.select(grading.route(60), grading.grade(Grades())).row(0) == (route, grade)


def test_over_discharge_depends_on_the_chemistry():
    cells = pl.DataFrame({"chemistry": ["nmc", "lmo", "lfp", None, None], "first_rest_v": [2.3, 2.3, 1.9, 2.3, 0.4]})
    assert cells.select(grading.over_discharged(Safety())).to_series().to_list() == [True, False, True, False, True]


def test_self_discharge_against_the_limit_and_against_the_lot():
    assert grading.self_discharging(np.array([0.2, 4.0, 6.0]), Safety()).tolist() == [False, False, True]
    lot = np.array([*np.linspace(0.1, 0.3, 10), 1.5, 4.0, np.nan])
    assert np.flatnonzero(grading.self_discharging(lot, Safety())).tolist() == [11]


def test_resistance_far_above_the_lot():
    lot = np.array([*np.linspace(9, 11, 20), 15, 25])
    assert np.flatnonzero(grading.high_resistance(lot, grading.usual_resistance(lot), Safety())).tolist() == [21]
