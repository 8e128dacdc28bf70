"""`suggest`: the cells most worth a full capacity test."""

from typing import Unpack

import numpy as np
import polars as pl

from cellsift.errors import InputError, UsageError
from cellsift.estimators import one_thread
from cellsift.estimators.design import most_informative
from cellsift.flags import SAFETY_FLAGS, has_flag
from cellsift.jobs.common import paths_of, runner_for
from cellsift.jobs.deciding import with_flags, with_tests
from cellsift.jobs.results import TableResult
from cellsift.lots.files import Inputs
from cellsift.lots.lot import Lot, open_lot
from cellsift.models.model import for_novelty
from cellsift.protocols.base import Features
from cellsift.runner import Progress
from cellsift.settings import Options, load_settings
from cellsift.wording import count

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


def worth_measuring(lot: Lot, cells: pl.DataFrame, measured: pl.Series, number: int, seed: int) -> list[str]:
    """Each kind of test in the lot gets its turn, since each needs references of its own."""
    cells = cells.select("cell_id", "physical_cell", "flags", measured=measured).filter(~has_flag(*SAFETY_FLAGS))
    chosen: list[str] = []
    for left, features in zip(range(len(lot.features), 0, -1), lot.features.values(), strict=True):
        cell_ids, points = _points(features, cells["cell_id"])
        own = cells[cells["cell_id"].search_sorted(cell_ids)]
        known = (own["measured"] | cell_ids.is_in(pl.Series(chosen, dtype=pl.String).implode())).to_numpy()
        if not known.all():
            groups = own["physical_cell"].rank("dense").to_numpy().astype(np.intp)
            with one_thread():
                rows = most_informative(points, known, groups, -(-(number - len(chosen)) // left), seed)
            chosen += cell_ids.gather(rows).to_list()
    return chosen


def _points(features: Features, allowed: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """A row for each cell with a sound test: the mean of its tests."""
    rows = np.flatnonzero(
        features.usable & ~features.doubtful & features.table["cell_id"].is_in(allowed.implode()).to_numpy()
    )
    cell_ids = features.table["cell_id"].gather(rows)
    if not len(rows):
        return cell_ids, np.empty((0, 1))
    x = for_novelty({view: own[rows] for view, own in features.inputs.items()})
    x = x[:, np.isfinite(x).any(axis=0)]
    if np.isnan(x).any():
        x = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
    first = np.flatnonzero(cell_ids.is_first_distinct().to_numpy())
    return cell_ids.gather(first), np.add.reduceat(x, first) / np.diff(first, append=len(x))[:, None]
