"""Run every safety check: take their readings from logs, and judge a lot's observations."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.observations import DAY, Quantity
from cellsift.cells.questions import HAZARD, MOST_QUOTED, NO, ONE_PACK, SAME_CELLS, Doubt
from cellsift.cells.types import SERIES
from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.safety import damage, drifting, high_resistance, overheating, self_discharge, voltage_limits
from cellsift.safety.evidence import Evidence, Log, number
from cellsift.safety.modules import IS_MODULE, IS_TAP, per_cell
from cellsift.safety.voltage_limits import chemistry_doubts

# A safety flag, or with a `question_id` an open doubt, and the observation behind it.
FINDING = pl.Schema({
    **dict.fromkeys(("cell_id", "flag", "doubt", "question_id", "column", "text", "file"), pl.String()),
    "value": pl.Float64(),  # in the unit of the flag's check; empty if the flag does not rest on a limit
    "per_cell": pl.Boolean(),  # it is a module's voltage, divided by its cells in series
    "first_source": pl.Int64(),
    "measured_at": pl.Date(),  # where a table says, or else the day of a mark by hand
    "choices": pl.List(pl.String()),  # if they are not those of its kind of doubt
})  # fmt: skip
MARK = "mark"  # the `column` of a HAZARD that someone has marked by hand
HOLD = "hold #"  # with its source and its cell, that of a hold by hand
AS_FOUND = "as found"  # that of one whose `text` is its cause, as an earlier release has put it
OF_WHOLE_LOG = (Quantity.TEMPERATURE, Quantity.DOUBT)  # what the log of a whole module or pack shows of its cells
CHECKS = (
    damage.DAMAGE, damage.EXPIRY, overheating.CHECK, damage.INSULATION, voltage_limits.OVER_DISCHARGE,
    voltage_limits.OVERCHARGE, self_discharge.CHECK, drifting.CHECK, high_resistance.CHECK,
)  # fmt: skip
_ROUNDING_ERROR = 1e-6  # our own choice: a smaller reading is left over from the arithmetic, and is written as 0


def readings_in_log(log: Log, cell_ids: Sequence[str]) -> tuple[list[tuple[Quantity, dict[str, Any]]], bool]:
    """The log's observations, and whether they alone make the log worth keeping."""
    rows, stands_alone = [], False
    for check in CHECKS:
        for readings in check.from_log(log):
            shared = {"basis": readings.basis, "low": readings.low, "code": readings.code, "column": readings.column}
            for cell_id, value, high in np.broadcast(cell_ids, readings.values, readings.high):
                if math.isfinite(value):
                    rows.append((readings.quantity, {"cell_id": str(cell_id), "value": value, "high": high, **shared}))
                    stands_alone |= readings.stands_alone
    return rows, stands_alone


@dataclass(frozen=True, eq=False)
class SafetyFindings:
    """What the checks found."""

    findings: pl.DataFrame  # rows of `FINDING`
    checked: Mapping[Flag, pl.Series]  # the ids of the cells that could have failed each check; some may repeat
    figures: Mapping[str, pl.DataFrame]  # by column of cells.csv: `cell_id` and `value`


def check_safety(evidence: Evidence) -> SafetyFindings:
    """Judge the cells by all that is known of them. A cell's worst reading decides."""
    evidence, modules = per_cell(evidence), evidence.cells.filter(IS_MODULE).select("cell_id", SERIES)
    of_module = pl.col("cell_id").is_in(modules["cell_id"].implode()) & ~IS_TAP
    stated = evidence.of(Quantity.HAZARD).with_columns(_dated_if(pl.col("column") == MARK), flag="code", value=None)
    doubts = [*_stated_doubts(evidence), *chemistry_doubts(evidence), damage.other_kinds(evidence)]
    failed, checked, figures = [stated], {}, {}
    before = evidence.of(Quantity.CHECKED).partition_by("code", as_dict=True)
    for check in CHECKS:
        judged = [before.get((check.flag.value,), evidence.of())["cell_id", "value"]]
        for rows in filter(len, check.judge(evidence)) if evidence.observations.has(*check.reads) else ():
            if "question_id" in rows.columns:
                doubts.append(rows)
                continue
            if modules.height and check.unit in ("V", "mV a day"):
                rows = rows.with_columns(per_cell=of_module)
            failed.append(rows.filter("failed").with_columns(flag=pl.coalesce(pl.col("^flag$"), pl.lit(check.flag))))
            judged.append(rows["cell_id", "value"].filter(rows["failed"].is_not_null()).cast({"value": pl.Float64}))
        checked[check.flag] = (readings := pl.concat(judged))["cell_id"]
        if check.written_as:
            worst = readings.group_by("cell_id").agg(pl.max("value")).join(modules, "cell_id", "left")
            value = pl.col("value") * (pl.col("value").abs() >= _ROUNDING_ERROR) * pl.col(SERIES).fill_null(1)
            figures[check.written_as] = worst.select("cell_id", value + 0.0)
    findings = pl.concat([as_findings(failed), settled(as_findings(doubts), evidence)])
    is_open = pl.col("question_id").is_not_null()
    standing = evidence.uncleared(findings.filter(~is_open), pl.col("flag"))
    return SafetyFindings(pl.concat([standing, findings.filter(is_open)]), checked, figures)


def _dated_if(by_hand: pl.Expr) -> pl.Expr:
    """What is said by hand is of the day of its entry. A table may be much older than that."""
    return pl.when(by_hand).then(DAY).otherwise("measured_at").alias("measured_at")


def as_findings(frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    kept = (rows.select(pl.selectors.by_name(*FINDING, require_all=False)) for rows in frames if rows.height)
    return pl.concat([FINDING.to_frame(), *kept], how="diagonal_relaxed")


def _stated_doubts(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """Those that a reader, a model or the stock has raised, on the subject in `column`, or else in `text`."""
    for (code,), rows in evidence.of(Quantity.DOUBT).partition_by("code", as_dict=True).items():
        doubt = Doubt(str(code))
        ids = doubt.ids_of(rows["column"].fill_null(rows["text"]))
        ids = rows["column"].fill_null(ids) if doubt is Doubt.HELD_BEFORE else ids  # the question that held it
        rows = rows.with_columns(_dated_if(pl.lit(doubt is Doubt.HELD_BY_HAND)))
        yield rows.with_columns(question_id=ids, doubt="code", flag=pl.lit(doubt.flag.value), value=None)


def settled(doubts: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """The findings that are left of these doubts: the open ones, and a flag for each that was answered `hazard`.

    What any other answer means, such as a unit, is for the rule that has asked.
    """
    if doubts.is_empty():
        return doubts
    choices = {doubt.value: list(doubt.choices) for doubt in Doubt}
    # The table's own question may have been of any kind.
    choices[Doubt.HELD_BEFORE] = sorted(set(chain(*choices.values())) - {NO, SAME_CELLS, ONE_PACK})
    usual = pl.col("doubt").replace_strict(choices, return_dtype=FINDING["choices"])
    allowed = pl.coalesce("choices", usual).list.eval(pl.element().str.to_lowercase())
    # Until a screening joins the logs of one pack, each cell stands twice.
    valid = allowed.list.contains(pl.col("answer")) & (pl.col("answer") != ONE_PACK)
    doubts = evidence.with_answer(doubts).with_columns(valid=valid.fill_null(False))
    hazards = doubts.filter("valid", answer=HAZARD).with_columns(
        first_source=pl.max_horizontal("first_source", "answered_by"), question_id=None, doubt=None, value=None
    )
    is_echo = pl.col("doubt") == Doubt.HELD_BEFORE
    return as_findings([hazards, doubts.filter(~pl.col("valid"), ~is_echo | is_echo.all().over("question_id"))])


def causes_of(flagged: pl.DataFrame) -> pl.DataFrame:
    """`cell_id` and `cause`: for the cell's flags, such words as `marked as damaged on 3 March 2026: "dented can"`."""
    if flagged.is_empty():
        return pl.DataFrame(schema={"cell_id": pl.String, "cause": pl.String})
    flag, column, text = pl.col("flag"), pl.col("column"), pl.col("text").str.head(MOST_QUOTED)
    unit = flag.replace_strict({check.flag.value: check.unit or None for check in CHECKS}, return_dtype=pl.String)
    unit = pl.when("per_cell").then(unit + " for each cell").otherwise(unit)
    amount, quote = pl.format("{} {}", number("value"), unit), pl.format('"{}"', text)
    wrong = {own.value: own.meaning for own in SAFETY_FLAGS} | {Flag.DAMAGED.value: "marked as damaged"}
    day = pl.col("measured_at").dt.strftime("%-d %B %Y")
    lead = pl.concat_str(flag.replace_strict(wrong, return_dtype=pl.String), day, separator=" on ", ignore_nulls=True)
    facts = (
        pl.when(text.str.split("|").list.contains(flag)).then(None)  # a table's flags say no more than the lead
        .when((column == MARK) | column.str.starts_with(HOLD)).then(quote)
        .when(IS_TAP & text.is_null()).then(pl.format("{} shows {}", column, amount))
        .otherwise(pl.coalesce(
            pl.format("{} ({}, {})", quote, column, amount),
            pl.format("{} ({})", pl.coalesce(quote, amount), column),
            pl.format("{} ({})", text, amount),
            amount + " in its test",
            text,
        ))
    )  # fmt: skip
    worded = pl.concat_str(lead, facts, separator=": ", ignore_nulls=True)
    cause = pl.when(column == AS_FOUND).then(pl.col("text")).otherwise(worded)
    # A reading from a table names its column, so the same finding from elsewhere adds nothing.
    named = column.is_not_null()
    rows = flagged.filter(named | ~named.any().over("cell_id", "flag"))
    worst = pl.col("value") * pl.when(flag.is_in((Flag.OVER_DISCHARGED, Flag.LOW_INSULATION))).then(-1).otherwise(1)
    rows = rows.sort(worst, "measured_at").unique(["cell_id", "flag", "column", "text"], keep="last")
    rows = rows.sort(flag.cast(pl.Enum(list(map(str, SAFETY_FLAGS)))), "column", "value", "text")
    return rows.group_by("cell_id").agg(cause=cause.unique(maintain_order=True).str.join("; "))
