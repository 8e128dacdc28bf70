"""The report of `evaluate`: each study's conclusion, then its plots and its table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.report.figures import Figure
from cellsift.report.pages import render

_MOST_ROWS = 60


@dataclass(frozen=True, eq=False)
class Outcome:
    title: str
    conclusion: str  # one sentence
    table: pl.DataFrame
    figures: Mapping[str, Figure]  # by caption
    notes: tuple[str, ...] = ()


def studies_report(outcomes: Mapping[str, Outcome], summary: Mapping[str, Any]) -> str:
    plots = {f"{name}-{i}": figure for name, own in outcomes.items() for i, figure in enumerate(own.figures.values())}
    return render("studies.html", {"figures": plots}, summary=summary, outcomes=outcomes, most_rows=_MOST_ROWS)
