"""`suggest`: the cells most worth a full capacity test."""

from typing import Unpack

import polars as pl

from cellsift.api.common import paths_of, runner_for
from cellsift.api.results import TableResult
from cellsift.core.errors import InputError, UsageError
from cellsift.core.settings import Options, load_settings
from cellsift.core.wording import count
from cellsift.grading.pipeline import with_flags, with_tests
from cellsift.io.discovery import Inputs
from cellsift.lot.assembly import open_lot
from cellsift.parallel.runner import Progress
from cellsift.soh.suggestion import worth_measuring

USUAL_NUMBER = 20


def suggest(
    inputs: Inputs,
    n: int = USUAL_NUMBER,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> TableResult:
    """A reference table to fill in, with the `n` cells that would teach a model most, the best first.

    Cells that are already measured are not named again, and nor are cells with a safety flag.
    """
    if n < 1:
        raise UsageError(f"option -n cannot be {n}: it should be at least 1.")
    settings = load_settings(options)
    lot = open_lot(inputs, settings, runner_for(settings, progress), reference=reference, intake=intake)
    cells = with_flags(with_tests(lot), {}, settings)
    measured = cells["capacity_ah"].is_not_null() | cells["soh_pct"].is_not_null()
    # A lot that is measured throughout, such as a published one, still shows which cells would have been chosen.
    chosen = worth_measuring(lot, cells, measured & (bool(reference) or not measured.all()), n, settings.seed)
    if not chosen:
        raise InputError(
            "no cell is left to suggest: each is measured already, has a safety flag, or has no usable fast test."
        )
    warnings = [*lot.warnings, *([f"Only {count(len(chosen), 'cell')} can be suggested."] if len(chosen) < n else [])]
    return TableResult(to_fill_in(chosen), lot.skipped, tuple(warnings), paths_of(lot.files), "suggest")


def to_fill_in(cell_ids: list[str]) -> pl.DataFrame:
    return pl.DataFrame({"cell_id": cell_ids}, schema={"cell_id": pl.String}).with_columns(
        capacity_ah=pl.lit(None, pl.Float64)
    )
