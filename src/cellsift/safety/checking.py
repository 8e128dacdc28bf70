"""Run every safety check: collect the evidence from tables and logs, and then judge the lot."""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

from cellsift import safety
from cellsift.core.arrays import Columns
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.safety.evidence import EVIDENCE, CellRows, CellsToCheck, Check, Log


@cache
def all_checks() -> list[Check]:
    """The `CHECK` of every module in this package, in the order of their flags."""
    modules = (
        importlib.import_module(f"{safety.__name__}.{name}") for _, name, _ in pkgutil.iter_modules(safety.__path__)
    )
    checks = (module.CHECK for module in modules if hasattr(module, "CHECK"))
    return sorted(checks, key=lambda check: SAFETY_FLAGS.index(check.flag))


def typed_flags() -> pl.Expr:
    """The column `flags` in cellsift's spelling. People type capitals, commas, and a space for the hyphen."""
    words = pl.col("flags").str.to_lowercase().str.replace_all(r"\s*[,;|]\s*", "|").str.strip_chars(" |")
    return words.str.replace_all(r"\b(low|over|self|high)[ _](insulation|discharged?|resistance)", "${1}-${2}")


def evidence_in_table(rows: CellRows) -> pl.DataFrame:
    """The table's `EVIDENCE`. A safety flag under `flags` counts as it stands."""
    typed = rows.frame.select("cell_id", typed_flags()).drop_nulls() if "flags" in rows.frame.columns else None
    found = [EVIDENCE.to_frame()]
    for check in all_checks():
        flag = pl.lit(check.flag.value)
        found += [
            readings.drop_nulls("value").with_columns(flag=flag, stated=False) for readings in check.from_table(rows)
        ]
        if typed is not None:
            found.append(typed.filter(has_flag(check.flag)).drop("flags").with_columns(flag=flag, stated=True))
    return pl.concat(found, how="diagonal")


def evidence_in_log(log: Log, cell_ids: Sequence[str]) -> tuple[list[Columns], bool]:
    """The log's `EVIDENCE`, and whether that alone makes the log worth keeping."""
    parts: list[Columns] = []
    stands_alone = False
    for check in all_checks():
        for readings in check.from_log(log):
            if number := np.count_nonzero(known := np.isfinite(readings.values)):
                ids, flags = np.array(cell_ids, dtype=object)[known], np.full(number, check.flag.value, dtype=object)
                days, stated = np.full(number, readings.rest_days), np.full(number, readings.stated)
                parts.append(dict(zip(EVIDENCE, (ids, flags, readings.values[known], days, stated), strict=True)))
                stands_alone |= readings.stands_alone
    return parts, stands_alone


@dataclass(frozen=True, eq=False)
class SafetyFindings:
    """What the checks found. Series and frames go row for row with the cells that were checked."""

    raised: Mapping[Flag, pl.Series]
    checked: Mapping[Flag, int]  # how many cells had the data for each check
    columns: pl.DataFrame  # `cell_id`, and what the checks add to cells.csv

    @property
    def unsafe(self) -> pl.Series:
        return pl.DataFrame(dict(self.raised)).max_horizontal()


def check_safety(evidence: pl.DataFrame, to_check: CellsToCheck) -> SafetyFindings:
    """Judge the cells by all the evidence about them. A cell's worst reading decides."""
    columns, raised, checked = to_check.cells.select("cell_id"), {}, {}
    for check in all_checks():
        rows = evidence.filter(flag=check.flag.value)
        judged = check.judge(rows.filter(~pl.col("stated")), to_check)
        failed = pl.concat([judged.filter("failed")["cell_id"], rows.filter("stated")["cell_id"]])
        raised[check.flag], checked[check.flag] = columns["cell_id"].is_in(failed.implode()), judged.height
        if judged.width > 2:
            columns = columns.join(judged.drop("failed"), "cell_id", "left", maintain_order="left")
    return SafetyFindings(raised, checked, columns)
