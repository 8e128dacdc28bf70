"""References vouch for a lot only as far as they are a fair sample of it.

If they are better than the lot, its other cells are estimated too high, by as much of the difference as the fast test
cannot see. It is the same whether the user picked them, or an earlier lot was better. No validation shows that, and a
few fair references among them do not undo it. So the intervals widen with the share of such references, until
cellsift's own rounds have outweighed them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import polars as pl

from cellsift.cells.observations import REUSE_UP_TO
from cellsift.core.arrays import floats
from cellsift.core.messages import Message
from cellsift.core.statistics import HALF_INTERVAL_STDS
from cellsift.lot.opening import Lot
from cellsift.planner.rounds import FIRST_CELLS, MAX_CANDIDATES, SPOT_CHECKS, first_cells
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.next_lot import checked_lots, excess_variance, widened

# All our own choices, tried with benchmarks/faults.py.
PICKED_GAP = 10.0  # SOH points: about that between the better half of a lot and the rest
NEGLIGIBLE = 1 / 3  # of the model's own error: so small an allowance would widen an interval by a twentieth
CLEAR_SHARE = 3 / 4  # of the widened intervals: if more lie on one side of the limit, only those at it are widened
OUT_OF_REACH = 2  # of the first cells may stay unmeasured. If a fifth of a lot is bad, the rest still tend to meet one
MAX_UNSEEN = 0.4  # of the references' variance: a model that misses more cannot say that a low capacity is a slip

_ID, _HALF_WIDTH = pl.col("cell_id"), (pl.col("high") - pl.col("low")) / 2


@dataclass(frozen=True)
class Allowance:
    """What the references leave open."""

    variance: float = 0.0  # of the further error [SOH points² or Ah²]
    checks: tuple[str, ...] = ()  # the cells that would give a fair sample, where a route rests on that


def weigh_sample(
    lot: Lot, estimated: LotEstimates, barred: Callable[[], pl.Series], limit_pct: float, seed: int
) -> tuple[LotEstimates, Allowance]:
    """The estimates, widened wherever a route may rest on trust; and the allowance for the latest of their lots."""
    model, left_out, estimates = estimated.model, estimated.left_out, estimated.estimates
    point = 1.0 if estimated.quantity == "soh_pct" else (lot.cells.select(pl.median("nominal_ah")).item() or 0) / 100
    if model is None or left_out is None or not point or not left_out["low"].count():
        return estimated, Allowance()
    gap, limit = PICKED_GAP * point, limit_pct * point  # in the model's quantity
    references = left_out.with_columns(lot=model.references.lot).drop_nulls("low")
    error = float(np.median(references.select(_HALF_WIDTH))) / HALF_INTERVAL_STDS
    unseen = error**2 / max(floats(references, "measured").var(), error**2, 1e-12)
    missed = _missed_variance(lot, estimated, references, limit) if unseen > MAX_UNSEEN else 0.0

    def allowance_of(number: int) -> Allowance:
        checked, least_share = checked_lots(model)[number], NEGLIGIBLE * error / (gap * unseen + 1e-12)
        share, checks, stored = 1.0, list[str](), checked and not estimated.fitted
        if checked and (model.lot.picked_variance if stored else least_share < 1):
            of_lot = ~barred() & pl.Series(estimated.lot_numbers == number)
            share, checks = _picked_share(lot, of_lot, references, limit, seed)
        if stored:  # the rest of its lot may not be at hand
            return Allowance(model.lot.picked_variance, tuple(checks))
        if share <= least_share:
            return Allowance(missed)
        # Picked references also flatter the test, so until the first cells are in, less of its skill counts.
        return Allowance(missed + (gap * share) ** 2 * (unseen if checks else unseen**2), tuple(checks))

    variances, allowance = np.zeros(estimates.height), Allowance()
    for number in np.unique(estimated.lot_numbers[estimates["low"].is_not_null().to_numpy()]).tolist():
        allowance = allowance_of(number)
        variances[estimated.lot_numbers == number] = allowance.variance
    below, above = pl.col("high") <= limit, pl.col("low") >= limit
    cautious, near = widened(estimates, variances), ~(below | above).fill_null(True)
    has_allowance = pl.Series(variances > 0)
    if (cautious.select(pl.max_horizontal(below.mean(), above.mean())).item() or 0) > CLEAR_SHARE:
        variances *= cautious.select(near).to_series().to_numpy()
        # The others are known to hold only while the limit stays below their wide interval.
        up_to_pct = cautious.select(pl.when(~near & has_allowance).then((pl.col("low") / point).round(6)))
        cautious = widened(estimates, variances).with_columns(up_to_pct.to_series().alias(REUSE_UP_TO))
        if not estimates.select(near.any()).item():  # the few in doubt cost less than a fair sample
            allowance = Allowance(allowance.variance)
    return replace(estimated, estimates=cautious) if has_allowance.any() else estimated, allowance


def _picked_share(
    lot: Lot, allowed: pl.Series, references: pl.DataFrame, limit: float, seed: int
) -> tuple[float, list[str]]:
    """The share of the references that may be no fair sample of the `allowed` cells; and the first ones still due.

    The list of `suggest` is a fair sample, as far as the user has worked through it. After its first cells, cellsift
    asks for those in doubt. So any other reference counts by how sure its route would have been. It counts in full
    while the first cells are due, and if no reference of its lot lies across the limit.
    """
    known = set(lot.cells.filter(allowed).drop_nulls("soh_pct")["cell_id"])
    first = FIRST_CELLS if set(lot.cells["cell_id"]).issuperset(references["cell_id"]) else SPOT_CHECKS
    listed = first_cells(lot, allowed, seed, min(len(known) + OUT_OF_REACH, MAX_CANDIDATES))
    skipped = accumulate(cell_id not in known for cell_id in listed)
    fair = [cell_id for cell_id, number in zip(listed, skipped, strict=True) if number <= OUT_OF_REACH]
    due = [] if len(fair) >= len(listed[:first]) else [cell_id for cell_id in listed[:first] if cell_id not in known]
    one_sided = (pl.col("measured") >= limit).n_unique().over("lot") == 1
    sureness = ((pl.col("estimate") - limit) / _HALF_WIDTH).pow(2).clip(0, 1)
    picked = pl.when(_ID.is_in(fair)).then(0).when(one_sided | bool(due)).then(1).otherwise(sureness)
    return references.select(picked.mean()).item(), due


def _missed_variance(lot: Lot, estimated: LotEstimates, references: pl.DataFrame, limit: float) -> float:
    """A low capacity that was left out of the fit may be of a kind of cell that the intervals have not met."""
    doubted = estimated.estimates.hstack(lot.cells.select("cell_id", measured=estimated.quantity))
    doubted = doubted.filter(_ID.is_in(list(estimated.contradicted)), pl.col("measured") < limit)
    checks = pl.concat([references.join(lot.cells, "cell_id", "semi"), doubted], how="diagonal")
    return excess_variance(checks.drop_nulls("estimate")) if doubted.height else 0.0


def picked_warning(checks: int) -> Message:
    cause = "The references may not be a fair sample of the lot. cellsift did not choose them, and on them the fast "
    cause += "test is too weak to be trusted with finding a bad cell. So the intervals are wider"
    remedy = "Measure the first {checks:#suggested cell}, which cellsift has chosen"
    return Message("references-may-be-picked", cause, remedy, checks=checks)
