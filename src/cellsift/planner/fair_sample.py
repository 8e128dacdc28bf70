"""References vouch for a lot only as far as they are a fair sample of it.

The cells on the list of `suggest` are one, and those that a round asks for do no harm. Any other may have been picked
for looking good, or be of a better lot. No validation shows that, and it does two kinds of harm:

1. The model reads too high, by as much of the picked cells' lead as the fast test cannot see.
2. The cells that are left over hold all the bad ones, and so each is likelier to be one.

The intervals widen for both.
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
from cellsift.soh.validation import IS_SLIP

# All our own choices, tried with benchmarks/faults.py.
PICKED_GAP = 10.0  # SOH points: about that between the better half of a lot and the rest
# A round asks for the cells most in doubt, so references that are, on average, surer of their route than this share of
# the unmeasured cells were not asked for. Picked ones are surer than about half.
PICKED_RANK = 0.2
# If a share s of some cells was picked, the others' risk is up to 1 / (1 - s) times the model's. Near a risk of 5%, a
# further error of 1.5 s times the model's own gives that. And picking one half shrinks that own error to 0.6 of itself.
LEFT_OVER_ERRORS = 1.5 / 0.6
NEGLIGIBLE = 1 / 3  # of the model's own error: so small an allowance would widen an interval by a twentieth
CLEAR_SHARE = 3 / 4  # of the widened intervals: if more lie on one side of the limit, only those at it are widened
OUT_OF_REACH = 2  # of the first cells may stay unmeasured. If a fifth of a lot is bad, the rest still tend to meet one
MAX_UNSEEN = 0.4  # of the references' variance: a model that misses more cannot say that a low capacity is a slip

_ID, _HALF_WIDTH = pl.col("cell_id"), (pl.col("high") - pl.col("low")) / 2


@dataclass(frozen=True)
class Allowance:
    """What the references leave open."""

    variances: tuple[float, ...] = (0.0, 0.0)  # of the further error below and above the limit [SOH points² or Ah²]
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
    unmeasured = lot.cells[estimated.quantity].is_null() & estimates["low"].is_not_null()
    missed = _missed_variance(lot, estimated, references, limit) if unseen > MAX_UNSEEN else 0.0

    def allowance_if(number: int, picked: pl.Expr, due: tuple[str, ...] = ()) -> Allowance:
        """`picked` gives each reference's chance of that."""
        weighed = references.with_columns(picked=picked)
        bias = gap * unseen * floats(weighed, "picked").mean()
        if bias <= NEGLIGIBLE * error:
            bias, due = 0.0, ()
        elif due:  # picked references also flatter the test, so until the first cells are in, less of its skill counts
            bias /= np.sqrt(unseen)
        left_over = estimates.filter(unmeasured, estimated.lot_numbers == number).with_columns(picked=0.0)
        cells = pl.concat([rows.select("estimate", "picked") for rows in (weighed.filter(lot=number), left_over)])
        sides = (cells.filter(side) for side in (pl.col("estimate") < limit, pl.col("estimate") >= limit))
        errors = LEFT_OVER_ERRORS * np.array([side["picked"].mean() or 0 for side in sides])
        variances = missed + bias**2 + np.where(errors > NEGLIGIBLE, errors * error, 0) ** 2
        return Allowance(tuple(variances.tolist()), due)

    def allowance_of(number: int) -> Allowance:
        checked = checked_lots(model)[number]
        stored = checked and not estimated.fitted  # the rest of its lot may not be at hand
        at_most = Allowance(model.lot.picked_variances) if stored else allowance_if(number, pl.lit(1.0))
        if not checked or not (all if stored else any)(at_most.variances):
            return at_most
        allowed = ~barred() & pl.Series(estimated.lot_numbers == number)
        fair, due = _fair_cells(lot, allowed, references, seed)
        if stored:
            return replace(at_most, checks=due)
        not_asked = pl.lit(1.0) if due else _not_asked(references, estimates.filter(allowed & unmeasured), fair, limit)
        return allowance_if(number, pl.when(_ID.is_in(fair)).then(0.0).otherwise(not_asked), due)

    variances, allowance = np.zeros(estimates.height), Allowance()
    for number in np.unique(estimated.lot_numbers[estimates["low"].is_not_null().to_numpy()]).tolist():
        allowance, of_lot = allowance_of(number), estimated.lot_numbers == number
        variances[of_lot] = np.where(floats(estimates, "estimate")[of_lot] < limit, *allowance.variances)
    below, above = pl.col("high") <= limit, pl.col("low") >= limit
    cautious, near = widened(estimates, variances), ~(below | above).fill_null(True)
    has_allowance = pl.Series(variances > 0)
    is_strong = not missed and gap * unseen <= NEGLIGIBLE * error  # so picking cannot shift its estimates
    if is_strong or (cautious.select(pl.max_horizontal(below.mean(), above.mean())).item() or 0) > CLEAR_SHARE:
        variances *= cautious.select(near).to_series().to_numpy()
        # The others are known to hold only while the limit stays below their wide interval.
        up_to_pct = cautious.select(pl.when(~near & has_allowance).then((pl.col("low") / point).round(6)))
        cautious = widened(estimates, variances).with_columns(up_to_pct.to_series().alias(REUSE_UP_TO))
        if not estimates.select(near.any()).item():  # the few in doubt cost less than a fair sample
            allowance = Allowance(allowance.variances)
    return replace(estimated, estimates=cautious) if has_allowance.any() else estimated, allowance


def _not_asked(references: pl.DataFrame, unmeasured: pl.DataFrame, fair: list[str], limit: float) -> pl.Expr:
    """The share of each lot's references, beside the `fair` ones, that no round has asked for."""
    sureness = pl.when("unfamiliar").then(0).otherwise((pl.col("estimate") - limit).abs() / _HALF_WIDTH)
    others, own = (cells.select(sureness).to_series() for cells in (unmeasured, references))
    ranked = references.with_columns(rank=others.sort().search_sorted(own, "left") / max(len(others), 1))
    mean_rank = pl.col("rank").filter(~_ID.is_in(fair)).mean().over("lot")
    return pl.lit(ranked.select((mean_rank / PICKED_RANK).clip(0, 1)).to_series())


def _fair_cells(lot: Lot, allowed: pl.Series, references: pl.DataFrame, seed: int) -> tuple[list[str], tuple[str, ...]]:
    """The list of `suggest` for the `allowed` cells, as far as it is measured; and the first ones still due."""
    known = set(lot.cells.filter(allowed).drop_nulls("soh_pct")["cell_id"])
    first = FIRST_CELLS if set(lot.cells["cell_id"]).issuperset(references["cell_id"]) else SPOT_CHECKS
    listed = first_cells(lot, allowed, seed, min(len(known) + OUT_OF_REACH, MAX_CANDIDATES))
    skipped = accumulate(cell_id not in known for cell_id in listed)
    fair = [cell_id for cell_id, number in zip(listed, skipped, strict=True) if number <= OUT_OF_REACH]
    due = [] if len(fair) >= len(listed[:first]) else [cell_id for cell_id in listed[:first] if cell_id not in known]
    return fair, tuple(due)


def _missed_variance(lot: Lot, estimated: LotEstimates, references: pl.DataFrame, limit: float) -> float:
    """A low capacity that was left out of the fit may be of a kind of cell that the intervals have not met."""
    doubted = estimated.estimates.hstack(lot.cells.select("cell_id", measured=estimated.quantity))
    doubted = doubted.filter(_ID.is_in(list(estimated.contradicted)), pl.col("measured") < limit, ~IS_SLIP)
    checks = pl.concat([references.join(lot.cells, "cell_id", "semi"), doubted], how="diagonal")
    return excess_variance(checks.drop_nulls("estimate")) if doubted.height else 0.0


def picked_warning(checks: int) -> Message:
    cause = "The references may not be a fair sample of the lot. cellsift did not choose them, and on them the fast "
    cause += "test is too weak to be trusted with finding a bad cell. So the intervals are wider"
    remedy = "Measure the first {checks:#suggested cell}, which cellsift has chosen"
    return Message("references-may-be-picked", cause, remedy, checks=checks)
