"""References that cellsift did not choose cannot vouch for the lot.

If they were picked for being good, all other cells are estimated too high, by as much of the difference as the fast
test cannot see. No validation shows that, and a few fair references among them do not undo it. So the intervals widen
with the share of such references, until cellsift's own rounds have outweighed them.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.messages import Message
from cellsift.core.statistics import HALF_INTERVAL_STDS
from cellsift.lot.opening import Lot
from cellsift.planner.rounds import first_cells
from cellsift.planner.selection import MAX_CANDIDATES
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.next_lot import excess_variance, widened

# All our own choices, tried with benchmarks/faults.py.
PICKED_GAP = 10.0  # SOH points: about that between the better half of a lot and the rest
NEGLIGIBLE = 1 / 3  # of the model's own error: so small an allowance would widen an interval by a twentieth
WORTH_A_ROUND = 1 / 2  # likewise: a smaller allowance is not worth asking for the first cells
OUT_OF_REACH = 2  # of the first cells may stay unmeasured. If a fifth of a lot is bad, the rest still tend to meet one
MAX_UNSEEN = 0.4  # of the references' variance: a model that misses more cannot say that a low capacity is a slip

_ID = pl.col("cell_id")


def weigh_sample(
    lot: Lot, estimated: LotEstimates, barred: pl.Series, limit_pct: float, seed: int
) -> tuple[LotEstimates, list[str], float]:
    """The estimates, widened if reuse would rest on trust; the first cells to measure then; and the added variance.

    A stored model brings its own variance, since its references may not be at hand.
    """
    variance, missing = _picked_variance(lot, estimated, barred, limit_pct, seed)
    if estimated.model and not estimated.fitted:
        variance = max(variance, estimated.model.lot.picked_variance)
    if not variance:
        return estimated, [], 0.0
    estimates = estimated.estimates
    cautious = widened(estimates, np.full(estimates.height, variance))
    above = lot.cells["soh_pct"].is_null() & (estimates["estimate"] >= limit_pct)
    if not (above & (cautious["low"] < limit_pct)).any():
        return estimated, [], variance
    return replace(estimated, estimates=cautious), missing, variance


def _picked_variance(
    lot: Lot, estimated: LotEstimates, barred: pl.Series, limit_pct: float, seed: int
) -> tuple[float, list[str]]:
    estimates, measured = estimated.estimates, lot.cells["soh_pct"].is_not_null()
    above = ~measured & (estimates["estimate"] >= limit_pct) & estimates["low"].is_not_null()
    if estimated.quantity != "soh_pct" or not above.any() or estimates["unchecked"].any() or estimated.left_out is None:
        return 0.0, []
    left_out, known = estimated.left_out.drop_nulls("low"), set(lot.cells["cell_id"].filter(measured))
    if (references := left_out.filter(_ID.is_in(list(known)))).is_empty():
        return 0.0, []
    error = float(np.median(floats(left_out, "high") - floats(left_out, "low"))) / 2 / HALF_INTERVAL_STDS
    unseen = error**2 / max(floats(left_out, "measured").var(), error**2, 1e-12)
    # A low capacity that was left out of the fit may be of a kind of cell that the intervals have not met.
    doubted = estimates.hstack(lot.cells.select("cell_id", measured="soh_pct"))
    doubted = doubted.filter(_ID.is_in(list(estimated.contradicted)), pl.col("measured") < limit_pct)
    checks = pl.concat([references, doubted], how="diagonal").drop_nulls("estimate")
    variance = excess_variance(checks) if doubted.height and unseen > MAX_UNSEEN else 0.0

    # After its first cells, cellsift asks only for those in doubt. So it has not chosen one that would have passed.
    passing, missing = references.filter(pl.col("low") >= limit_pct), list[str]()
    if PICKED_GAP * passing.height / references.height * unseen > NEGLIGIBLE * error:
        first = first_cells(lot, ~barred, seed)
        chosen = [*first, *_as_suggested(lot, ~barred, known, seed)]
        gap = PICKED_GAP * passing.filter(~_ID.is_in(chosen)).height / references.height
        missing = [cell_id for cell_id in first if cell_id not in known]
        if len(missing) <= OUT_OF_REACH or gap * unseen < WORTH_A_ROUND * error:
            missing = []
        if gap * unseen > NEGLIGIBLE * error:
            # Picked references also flatter the test, so until the first cells are in, less of its skill counts.
            variance += gap**2 * (unseen if missing else unseen**2)
    return variance, missing


def _as_suggested(lot: Lot, allowed: pl.Series, known: set[str], seed: int) -> list[str]:
    """The list of `suggest`, as far as the user has worked through it."""
    listed = first_cells(lot, allowed, seed, min(len(known) + OUT_OF_REACH, MAX_CANDIDATES))
    skipped = accumulate(cell_id not in known for cell_id in listed)
    return [cell_id for cell_id, number in zip(listed, skipped, strict=True) if number <= OUT_OF_REACH]


def picked_warning(checks: int) -> Message:
    cause = "The references may not be a fair sample of the lot. cellsift did not choose them, and on them the fast "
    cause += "test is too weak to be trusted with finding a bad cell. So the intervals are wider"
    remedy = "Measure the first {checks:#suggested cell}, which cellsift has chosen"
    return Message("references-may-be-picked", cause, remedy, checks=checks)
