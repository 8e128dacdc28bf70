"""Whether a lot's reuse rests only on its references being a fair sample, and which checks would settle that.

A model with little skill gives nearly every cell the references' mean. If those were picked for looking good, bad
cells pass, and nothing in the validation shows it.
"""

import polars as pl

from cellsift.core.messages import Message
from cellsift.lot.assembly import Lot
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.suggestion import worth_measuring
from cellsift.soh.validation import accuracy

# All our own choices.
MAX_ERROR_RATIO = 0.6  # a model that keeps more of the error of guessing the mean cannot pick out a bad cell
IMPARTIAL_CELLS = 10  # if a fifth of a lot is bad, so many cells include a bad one nine times in ten
FEWEST_IMPARTIAL = 8  # of those, as a few may be out of reach


def impartial_checks(lot: Lot, estimated: LotEstimates, cells: pl.DataFrame, limit_pct: float, seed: int) -> list[str]:
    """The cells of cellsift's own choice that are still to be measured; none if reuse rests on more than trust."""
    measured = cells["capacity_source"] == "measured"
    if (
        estimated.left_out is None
        or estimated.estimates["unchecked"].any()
        or not (cells["route"] == "reuse").filter(~measured).any()
    ):
        return []
    figures = accuracy(estimated.left_out, estimated.quantity)
    skilled = (figures["mape_pct"] or 0) < MAX_ERROR_RATIO * (figures["mean_only_mape_pct"] or 0)
    if skilled or not measured.any() or (cells["soh_pct"].filter(measured) < limit_pct).any():
        return []
    impartial = worth_measuring(lot, cells, measured & False, IMPARTIAL_CELLS, seed)
    known = set(cells["cell_id"].filter(measured))
    missing = [cell_id for cell_id in impartial if cell_id not in known]
    return missing if len(missing) > IMPARTIAL_CELLS - FEWEST_IMPARTIAL else []


def warning(cells: pl.DataFrame, checks: int) -> Message:
    measured = cells.filter(capacity_source="measured")
    cause = "The reuse of {cells:#estimated cell} rests on the references being a fair sample of the lot. None of them "
    cause += "is below {lowest_pct:.0f}% SOH, and the fast test tells these cells apart too poorly to find a bad one"
    remedy = "Unless they were drawn at random, measure the {checks:#suggested cell} before you use the others"
    passed, lowest_pct = (
        cells.filter(capacity_source="estimated", route="reuse").height,
        measured["soh_pct"].floor().min(),
    )
    return Message("references-may-be-picked", cause, remedy, cells=passed, lowest_pct=lowest_pct, checks=checks)
