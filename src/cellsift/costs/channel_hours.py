"""The hours on a tester's channels that screening a lot saves. `screen` and `economics` both report them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import polars as pl

SAFE = pl.col("route") != "quarantine"  # no other cell is ever given a full test
FULLY_TESTED = SAFE & ((pl.col("capacity_source") == "measured") | (pl.col("route") == "retest"))
_TIMES = ("full_test_h", "fast_test_h")


@dataclass(frozen=True)
class ChannelHours:
    """The hours of a lot's tests."""

    all_fully_tested_h: float  # had every safe cell been given a full test, and none a fast one
    as_screened_h: float  # the fast tests, and the full tests of measured cells and retests

    @property
    def saved_h(self) -> float:
        return self.all_fully_tested_h - self.as_screened_h

    @classmethod
    def of(cls, cells: pl.DataFrame, full_test_h: float, fast_test_h: float) -> Self:
        """The hours of the rows of a cells.csv, given those of one full test and of one cell's fast tests."""
        safe, fully_tested = cells.select(safe=SAFE.sum(), fully_tested=FULLY_TESTED.sum()).row(0)
        fast_tested = cells["test"].count() if "test" in cells else cells.height
        return cls(safe * full_test_h, fully_tested * full_test_h + fast_tested * fast_test_h)


def hours_summary(cells: pl.DataFrame, logged_s: float, full_test_h: float, preparation_h: float) -> dict[str, float]:
    """The entry `channel_hours` of a screening's summary.json. `logged_s` is the time of all fast tests together."""
    fast_test_h = preparation_h + logged_s / 3600 / max(1, cells["test"].count())
    hours = ChannelHours.of(cells, full_test_h, fast_test_h)
    return {
        **dict(zip(_TIMES, (full_test_h, fast_test_h), strict=True)),
        "full_tests": cells.select(FULLY_TESTED.sum()).item(),
        **{name: round(value, 2) for name, value in vars(hours).items()},
        "saved_h": round(hours.saved_h, 2),
    }


def screened_hours(cells: pl.DataFrame, summary: Mapping[str, Any] | None) -> ChannelHours | None:
    """The hours of these cells with the times in their screening's summary; None if it has none."""
    entry = (summary or {}).get("channel_hours")
    times: list[Any] = [entry.get(name) if isinstance(entry, dict) else None for name in _TIMES]
    usable = all(isinstance(time_h, int | float) and 0 <= time_h < math.inf for time_h in times)
    return ChannelHours.of(cells, *times) if usable else None
