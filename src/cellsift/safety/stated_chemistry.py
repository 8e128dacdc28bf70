"""Whether a lot's voltages fit its stated chemistry, on which the safety limits depend. It changes no flag."""

from collections.abc import Iterator

import polars as pl

from cellsift.core.chemistry import CHEMISTRIES, OTHER_CHEMISTRY
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.safety.evidence import FEWEST_TO_COMPARE
from cellsift.safety.overcharge import LFP_LIMIT_V, MODULE_V

# All of these are our own choices.
_LFP_RESTS_BELOW_V = 3.65  # its end of charge
_FEWEST_TOO_HIGH = 3  # fewer may simply be overcharged
_LFP_PLATEAU_V, _SHARE_ON_PLATEAU = (3.25, 3.36), 0.8  # emptied cells of other chemistries scatter more widely


def chemistry_warnings(evidence: pl.DataFrame, cells: pl.DataFrame) -> Iterator[Message]:
    """A warning for each chemistry that most of its cells' voltages contradict. The cells are `CellsToCheck`'s."""
    volts, at_rest = pl.col("value"), pl.col("flag") == Flag.OVER_DISCHARGED.value
    # Other fast tests are often made on emptied cells, which rest where LFP does.
    as_found = pl.col("test").fill_null("pack") == "pack"
    judged = pl.col("chemistry").is_in(list(CHEMISTRIES)) & ((pl.col("chemistry") == "lfp") | as_found)
    if (stated := cells.select("cell_id", "chemistry", "test").filter(judged)).height < _FEWEST_TOO_HIGH:
        return
    lots = (
        evidence.lazy()
        .filter(at_rest | (pl.col("flag") == Flag.OVERCHARGED.value), ~pl.col("stated"), volts < MODULE_V)
        .join(stated.lazy(), "cell_id")
        .with_columns(too_high=volts > pl.when(at_rest).then(_LFP_RESTS_BELOW_V).otherwise(LFP_LIMIT_V))
        .group_by("chemistry", "cell_id")
        .agg(volts.max(), pl.col("too_high").any())
        .group_by("chemistry")
        .agg(pl.len(), volts.median(), pl.sum("too_high"), on_plateau=volts.is_between(*_LFP_PLATEAU_V).sum())
    )
    for chemistry, number, usual_v, too_high, on_plateau in lots.collect().sort("chemistry").iter_rows():
        if chemistry == "lfp" and too_high >= _FEWEST_TOO_HIGH and 2 * too_high > number:
            finding, otherwise = "is too high", "overcharged"
        elif chemistry != "lfp" and number >= FEWEST_TO_COMPARE and on_plateau >= _SHARE_ON_PLATEAU * number:
            finding, otherwise = "is where LFP rests", "nearly empty"
        else:
            continue
        cause = "These voltages do not look like {chemistry}: the typical cell shows {usual_v:.2f} V, which " + finding
        remedy = "Check {@chemistry}, or the column of that name. If it is right, these cells are " + otherwise
        yield Message(OTHER_CHEMISTRY, cause, remedy, chemistry=chemistry.upper(), usual_v=usual_v)
