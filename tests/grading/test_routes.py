import polars as pl
import pytest

from cellsift.core.settings import Grades
from cellsift.grading import routes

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
        (("estimated", 90, 85, 95, "tests-disagree"), "retest", "A"),
        (("estimated", 82, 60, 99, "cut-short"), "reuse", "B"),
        (("estimated", 55, 49, 60, None), "retest", "C"),
        (("estimated", 45, 39, 59.9, None), "recycle", "D"),
    ],
)
def test_the_first_rule_that_fits(cell, route, grade):
    cells = pl.DataFrame([cell], COLUMNS, orient="row")
    assert routes.assign_routes(cells, 60).select("route", routes.letter_grade(Grades())).row(0) == (route, grade)


@pytest.mark.parametrize(
    ("earlier", "flags", "new_limit", "route"),
    [
        ("recycle", None, True, "recycle"),
        ("retest", None, False, "retest"),
        ("reuse", "damaged", False, "quarantine"),
        ("reuse", None, False, "reuse"),
        ("reuse", None, True, "recycle"),
    ],
)
def test_an_earlier_route_never_becomes_more_lenient(earlier, flags, new_limit, route):
    soh_pct = 55 if earlier == "reuse" else 95
    cells = pl.DataFrame([("measured", soh_pct, None, None, flags)], COLUMNS, orient="row")
    routed = routes.assign_routes(cells.with_columns(route=pl.lit(earlier)), 60, new_limit=new_limit)
    assert routed["route"].item() == route
