"""The report of `evaluate`: each study's conclusion, then its plots and its table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.report.figures import Figure
from cellsift.report.pages import render

MAX_ROWS = 60  # of a study's table; our own choice: its CSV file has the rest


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one study found."""

    title: str
    conclusion: str  # one sentence
    table: pl.DataFrame
    figures: Mapping[str, Figure]  # by caption
    notes: tuple[str, ...] = ()


def studies_report(outcomes: Mapping[str, Outcome], summary: Mapping[str, Any]) -> str:
    """The HTML page of `evaluate`."""
    plots = {f"{name}-{i}": plot for name, study in outcomes.items() for i, plot in enumerate(study.figures.values())}
    return render("studies.html", {"figures": plots}, summary=summary, outcomes=outcomes, max_rows=MAX_ROWS)
