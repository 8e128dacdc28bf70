"""Each reference cell's estimate by the fit that had not seen it, under the split that the studies use."""

import polars as pl

from cellsift.core.arrays import nullable
from cellsift.studies import trials
from cellsift.studies.base import NotApplicableError, StudyContext


def estimates(context: StudyContext) -> pl.DataFrame | None:
    """A row for each cell, with the mean of its tests' estimates; None if the lot has too few references."""
    try:
        sample = trials.sample_of(context)
    except NotApplicableError:
        return None
    name = "soh_left_out_pct" if sample.quantity == "soh_pct" else "capacity_left_out_ah"
    estimate = nullable(name, trials.cross_validate(context, [sample], "Estimating left-out cells")[0])
    tests = sample.cells.with_columns(estimate, fold=sample.fold + 1)
    cells = tests.group_by("cell_id", "physical_cell", maintain_order=True).agg(
        pl.when(pl.col("fold").n_unique() == 1).then(pl.col("fold").first()),  # a random split may part a cell's tests
        pl.len().alias("tests"),
        pl.col(sample.quantity).first(),
        pl.col(name).mean(),
    )
    return cells.with_columns(error_pct=100 * (pl.col(name) / pl.col(sample.quantity) - 1))
