"""Whether the studies have learnt from references that `screen` would leave out, as their tests contradict them."""

import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.soh.lot_estimates import estimate_lot
from cellsift.studies.base import StudyContext

# Our own choice: two thirds of the least error that `screen` counts. It spares most lots a further fit.
SUSPECT_ERROR_PCT = 10.0


def contradiction_warnings(context: StudyContext, left_out: pl.DataFrame | None) -> list[Message]:
    """A warning that names those references. `left_out` is from `left_out.estimates`."""
    lot = context.lot
    if left_out is None or not ((left_out["error_pct"].abs() > SUSPECT_ERROR_PCT).any() or lot.cells["doubted"].any()):
        return []
    cells = sorted(estimate_lot(lot, None, context.settings, context.runner).contradicted)
    cause = "The measured capacity of {cells:some} is far from what its fast test shows. The studies use it, so their "
    cause += "errors may be too large; screen would leave it out (flag check-capacity)"
    remedy = "Look for a slip of the pen, or swapped cells. Correct the table of {@reference}, or remove that row"
    return [Message(Flag.CHECK_CAPACITY, cause, remedy, cells=cells)] if cells else []
