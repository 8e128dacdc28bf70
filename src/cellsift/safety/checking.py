"""Run every safety check: collect the evidence from tables and logs, and then judge the lot."""

import importlib
import math
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import polars as pl

from cellsift import safety
from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.core.messages import Message
from cellsift.core.settings import Safety
from cellsift.safety.cell_rows import CellRows
from cellsift.safety.evidence import EVIDENCE, CellsToCheck, Check, Log

QUOTED_FIELD = "'{}' says '{}'"  # a cause, from a header and its field
_NO_CAUSES = pl.DataFrame(schema={"cell_id": pl.String, "cause": pl.String})
_MOST_QUOTED = 200  # characters of a note
_ROUNDING_ERROR = 1e-6  # our own choice: a smaller reading is left over from the arithmetic, and is written as 0


@cache
def all_checks() -> list[Check]:
    """The `CHECK` of every module in this package, in the order of their flags."""
    modules = (
        importlib.import_module(f"{safety.__name__}.{name}") for _, name, _ in pkgutil.iter_modules(safety.__path__)
    )
    checks = (module.CHECK for module in modules if hasattr(module, "CHECK"))
    return sorted(checks, key=lambda check: SAFETY_FLAGS.index(check.flag))


def evidence_in_table(rows: CellRows) -> pl.DataFrame:
    """The table's `EVIDENCE`."""
    found = [EVIDENCE.to_frame()]
    for check in all_checks():
        for readings in check.from_table(rows):
            usual = {"flag": pl.lit(check.flag.value), "stated": pl.lit(False)}
            found.append(
                readings.with_columns(**{name: value for name, value in usual.items() if name not in readings})
            )
    return pl.concat(found, how="diagonal").filter(pl.col("value").is_not_null() | pl.col("stated"))


def evidence_in_log(log: Log, cell_ids: Sequence[str], warnings: list[Message]) -> tuple[list[dict[str, Any]], bool]:
    """The log's rows of `EVIDENCE`, and whether they alone make the log worth keeping."""
    rows: list[dict[str, Any]] = []
    stands_alone = False
    for check in all_checks():
        for readings in check.from_log(log):
            warnings += readings.warnings
            shared = {"flag": check.flag.value, "rest_days": readings.rest_days, "stated": readings.stated}
            for cell_id, value in zip(cell_ids, readings.values.tolist(), strict=True):
                if math.isfinite(value):
                    rows.append({"cell_id": cell_id, "value": value, **shared})
                    stands_alone |= readings.stands_alone
    return rows, stands_alone


@dataclass(frozen=True, eq=False)
class SafetyFindings:
    """What the checks found. Series and frames go row for row with the cells that were checked."""

    raised: Mapping[Flag, pl.Series]
    judged: Mapping[Flag, pl.Series]  # the ids of the cells that had the data for each check
    columns: pl.DataFrame  # `cell_id`, and what the checks add to cells.csv
    causes: pl.Series  # for a cell with a safety flag: the column and the value behind each flag

    @property
    def checked(self) -> dict[Flag, int]:
        """How many cells had the data for each check."""
        return {flag: ids.len() for flag, ids in self.judged.items()}

    @property
    def unsafe(self) -> pl.Series:
        return pl.DataFrame(dict(self.raised)).max_horizontal()


def check_safety(evidence: pl.DataFrame, to_check: CellsToCheck) -> SafetyFindings:
    """Judge the cells by all the evidence about them. A cell's worst reading decides."""
    columns, raised, checked, causes = to_check.cells.select("cell_id"), {}, {}, [_NO_CAUSES]
    with_evidence = set(evidence["flag"].unique())
    for check in all_checks():
        if check.needs_evidence and check.flag not in with_evidence:  # as for most checks, on a sorting line
            raised[check.flag], checked[check.flag] = (
                pl.Series(np.zeros(columns.height, dtype=bool)),
                columns["cell_id"].clear(),
            )
            columns = (
                columns.with_columns(pl.lit(None, pl.Float64).alias(check.written_as)) if check.written_as else columns
            )
            continue
        rows = evidence.filter(flag=check.flag.value)
        judged = check.judge(rows.filter(~pl.col("stated")), to_check)
        failed = pl.concat([judged.filter("failed"), rows.filter("stated")], how="diagonal")
        raised[check.flag] = columns["cell_id"].is_in(failed["cell_id"].implode())
        checked[check.flag] = judged["cell_id"].unique()
        causes += [_causes(failed, check)] if failed.height else []
        if check.written_as:
            value = pl.col("value").max()
            highest = judged.group_by("cell_id").agg(
                pl.when(value.abs() < _ROUNDING_ERROR).then(0.0).otherwise(value).alias(check.written_as)
            )
            columns = columns.join(highest, "cell_id", "left", maintain_order="left")
    by_cell = pl.concat(causes).unique(maintain_order=True).group_by("cell_id").agg(pl.col("cause").str.join("; "))
    in_order = columns.select("cell_id").join(by_cell, "cell_id", "left", maintain_order="left")
    return SafetyFindings(raised, checked, columns, in_order["cause"])


def check_noted(evidence: pl.DataFrame, cells: pl.DataFrame, limits: Safety) -> SafetyFindings:
    """Judge cells without their fast tests, by what tables note of them. They need `cell_id` and `chemistry`."""
    unknown = {name: None for name in ("nominal_ah", "resistance_mohm", "resistance_test") if name not in cells}
    return check_safety(evidence.join(cells, "cell_id", "semi"), CellsToCheck(cells.with_columns(**unknown), limits))


def _causes(failed: pl.DataFrame, check: Check) -> pl.DataFrame:
    """For each failed reading, such words as "'Start V' is 0.4 V" or "'Leak' says 'yes'"."""
    number = pl.col("value").round_sig_figs(4).cast(pl.String).str.strip_suffix(".0")
    amount = pl.when(~pl.col("stated") & bool(check.unit)).then(number + f" {check.unit}")
    quote = pl.format(QUOTED_FIELD, "column", pl.col("text").str.head(_MOST_QUOTED))
    cause = pl.coalesce(
        pl.format("{} ({})", quote, amount),
        quote,
        pl.format("'{}' is {}", "column", amount),
        "its test shows " + amount,
        pl.lit(check.flag.meaning),
    )
    # A reading from a table names its column, so the same finding from elsewhere adds nothing.
    named = pl.col("column").is_not_null()
    return (
        failed.filter(named | ~named.any().over("cell_id"))
        .sort("column", "value", "text")
        .select("cell_id", cause=cause)
    )
