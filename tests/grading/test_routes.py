import polars as pl
import pytest

from cellsift.core.settings import Grades
from cellsift.grading import routes as grading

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
