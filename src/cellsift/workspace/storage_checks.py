"""Judge a cell's later storage voltage against its earlier ones, as evidence for the check of self-discharge."""

import datetime
from collections.abc import Iterator, Mapping

import polars as pl

from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.settings import Safety
from cellsift.safety.evidence import EVIDENCE, FEWEST_TO_COMPARE
from cellsift.workspace.knowledge import Knowledge

_LAST_DIGIT_MV = 10  # of a hand meter; our own choice: between two close readings it would look like a leak
_LOSSES = {"cell_id": pl.String, "value": pl.Float64, "text": pl.String, "since_test": pl.Boolean}


def storage_losses(
    cells: Mapping[str, tuple[Knowledge, set[str]]], limits: Safety, warnings: list[Message]
) -> pl.DataFrame:
    """`EVIDENCE` with each cell's worst loss [mV a day]. A cell comes with the dates of its new voltages."""
    worst = (max(_losses(name, *cell), default=None) for name, cell in cells.items())
    losses = pl.DataFrame([loss for loss in worst if loss], _LOSSES, orient="row")
    since_test, value = losses.filter("since_test")["value"], pl.col("value")
    usual = float(since_test.quantile(0.5) or 0)
    if since_test.len() >= FEWEST_TO_COMPARE and usual > limits.self_discharge_mv_per_day:
        cause = "Most of these cells lie far below the voltage of their test, so they were taken to have been "
        cause += "discharged for storage, and were only compared with each other"
        warnings.append(Message("discharged-for-storage", cause, "Record their voltages again in a week or two"))
        losses = losses.with_columns(pl.when("since_test").then(value - usual).otherwise(value))
    evidence = losses.with_columns(flag=pl.lit(Flag.SELF_DISCHARGE.value), column=pl.lit("voltage"), stated=False)
    return pl.concat([EVIDENCE.to_frame(), evidence.drop("since_test")], how="diagonal")


def _losses(name: str, known: Knowledge, new_dates: set[str]) -> Iterator[tuple[str, float, str, bool]]:
    """The loss over each span with a new reading at either end. The test's voltage serves only until another does."""
    stored = sorted(known.voltages.items())
    spans = [(first, last, False) for i, last in enumerate(stored) for first in stored[:i]]
    if at_test := known.test_voltage:
        spans += [(at_test, last, True) for last in [reading for reading in stored if reading[0] > at_test[0]][:1]]
    for (first_day, first_v), (last_day, last_v), since_test in spans:
        if last_day in new_dates or (first_day in new_dates and not since_test):
            days = (datetime.date.fromisoformat(last_day) - datetime.date.fromisoformat(first_day)).days
            fall_mv = 1000 * (first_v - last_v) - (0 if since_test or first_day == stored[0][0] else _LAST_DIGIT_MV)
            yield name, fall_mv / days, f"{last_v:g} V on {last_day}, after {first_v:g} V on {first_day}", since_test
