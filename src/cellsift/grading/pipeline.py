"""The table of cells: what was measured, what was estimated, flags, grade and route."""

from collections.abc import Iterable, Mapping

import numpy as np
import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, UNFAMILIAR, has_flag, joined_flags
from cellsift.core.settings import Settings
from cellsift.fast_tests.base import Features, Findings
from cellsift.grading import routes as grading
from cellsift.lot.assembly import Lot
from cellsift.safety import checks as safety
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.validation import mismatched

_DOUBTS = {UNFAMILIAR: "unfamiliar", "tests-disagree": "disagreeing", "check-capacity": "mismatched"}


def with_tests(lot: Lot) -> pl.DataFrame:
    """The cells with `test`, `test_flags`, and the resistance, rest voltage and health sign of their first test."""
    tables = [
        own.table.select(
            "cell_id",
            "resistance_mohm",
            "ocv_v",
            "flags",
            test=pl.lit(name),
            sound=pl.Series(own.usable & ~own.nonconforming),
            sign=pl.Series(np.where(own.usable, own.health_indicator, np.nan), nan_to_null=True),
        )
        for name, own in lot.features.items()
    ]
    if not tables:
        texts = dict.fromkeys(("test", "test_flags", "resistance_test"), pl.lit(None, pl.String))
        return lot.cells.with_columns(**texts, sign=pl.lit(None, pl.Float64))
    tests = pl.concat(tables)
    resisting = pl.when(pl.col("resistance_mohm").is_not_null()).then("test").alias("resistance_test")
    if tests["cell_id"].n_unique() == tests.height:
        each = tests.with_columns(resisting).rename({"flags": "test_flags"}).drop("sound")
    else:
        flags = pl.col("flags").drop_nulls().str.split("|").explode().drop_nulls().unique(maintain_order=True)
        each = (
            tests.sort(~pl.col("sound"), maintain_order=True)
            .group_by("cell_id")
            .agg(
                pl.col("resistance_mohm", "ocv_v", "sign").drop_nulls().first(),
                resisting.drop_nulls().first(),
                pl.col("test").unique().sort().str.join("|"),
                test_flags=flags.str.join("|").replace("", None),
            )
        )
    cells = lot.cells.join(each, "cell_id", "left", suffix="_tested", maintain_order="left")
    measures = ("resistance_mohm", "ocv_v")
    return cells.with_columns(pl.coalesce(f"{name}_tested", name).alias(name) for name in measures).drop(
        f"{n}_tested" for n in measures
    )


def with_estimates(cells: pl.DataFrame, features: Iterable[Features], modelled: LotEstimates) -> pl.DataFrame:
    """Rounded here, so that the grade and the route follow from the numbers as written."""
    in_soh = modelled.model is not None and modelled.model.quantity == "soh_pct"
    left_out = (
        modelled.left_out.select("cell_id", mismatched(), left_out="estimate")
        if modelled.fitted and modelled.left_out is not None
        else None
    )
    cells = _with_own_capacities(cells.with_columns(modelled.estimates), features, in_soh)
    cells = (
        cells.with_columns(left_out=pl.lit(None, pl.Float64), mismatched=False)
        if left_out is None
        else cells.join(left_out, "cell_id", "left", maintain_order="left")
    )
    measured = pl.col("capacity_ah").is_not_null() | pl.col("soh_pct").is_not_null()

    def soh(name: str) -> pl.Expr:
        return (pl.col(name) if in_soh else 100 * pl.col(name) / pl.col("nominal_ah")).round(3)

    def capacity(name: str) -> pl.Expr:
        return (pl.col(name) * pl.col("nominal_ah") / 100 if in_soh else pl.col(name)).round_sig_figs(6)

    source = pl.when(measured).then(pl.lit("measured")).when(pl.col("estimate").is_not_null()).then(pl.lit("estimated"))
    return cells.with_columns(
        capacity_source=source.otherwise(pl.lit("unknown")),
        soh_pct=pl.when(measured).then(pl.col("soh_pct").round(6)).otherwise(soh("estimate")),
        capacity_ah=pl.when(measured).then(pl.col("capacity_ah").round_sig_figs(9)).otherwise(capacity("estimate")),
        soh_low_pct=pl.when(~measured).then(soh("low")),
        soh_high_pct=pl.when(~measured).then(soh("high")),
        capacity_low_ah=pl.when(~measured).then(capacity("low")),
        capacity_high_ah=pl.when(~measured).then(capacity("high")),
        soh_left_out_pct=pl.when(measured).then(soh("left_out")),
    ).drop("estimate", "low", "high", "left_out")


def _with_own_capacities(cells: pl.DataFrame, features: Iterable[Features], in_soh: bool) -> pl.DataFrame:
    """A test that determines a capacity by itself serves where no model gives an interval."""
    names = ("estimate", "low", "high")
    for own in features:
        if own.direct_capacity_ah is not None:
            found = pl.DataFrame(own.direct_capacity_ah, [f"own_{name}" for name in names], orient="row").with_columns(
                own.table["cell_id"]
            )
            cells = cells.join(found.drop_nans(), "cell_id", "left", maintain_order="left")
            scale = 100 / pl.col("nominal_ah") if in_soh else 1
            serves = pl.col("low").is_null() & (pl.col("own_low") * scale).is_not_null()
            cells = cells.with_columns(
                *(pl.when(serves).then(pl.col(f"own_{name}") * scale).otherwise(name).alias(name) for name in names),
                unfamiliar=pl.col("unfamiliar") & ~serves,
            ).drop(found.columns[:3])
    return cells


def with_flags(cells: pl.DataFrame, stored: Mapping[str, tuple[float, float]], settings: Settings) -> pl.DataFrame:
    """`stored` are the usual resistances of a model's lot, for cells too few to be judged by each other."""
    cells = safety.with_safety_flags(cells, stored, settings.safety)
    doubts = {name: pl.col(column) for name, column in _DOUBTS.items() if column in cells.columns}
    return cells.with_columns(
        joined_flags(doubts, [pl.col("flags"), pl.col("sensor"), pl.col("test_flags")]),
        loss_mv_per_day=pl.max_horizontal("loss_mv_per_day", "rest_loss_mv_per_day"),
    )


def with_routes(cells: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    return cells.with_columns(
        grading.grade(settings.grades), grading.route(settings.reuse_limit), grading.reason(settings.reuse_limit)
    )


def with_findings(cells: pl.DataFrame, findings: Iterable[Findings]) -> pl.DataFrame:
    for own in findings:
        if own.cells is not None:
            cells = cells.join(own.cells, "cell_id", "left", maintain_order="left")
    return cells


def safety_checks(cells: pl.DataFrame) -> dict[str, dict[str, int]]:
    """For each safety flag: how many cells had the data for it, and how many got it."""
    data = {
        "damaged": "damaged",
        "low-insulation": "insulation_megaohm",
        "over-discharged": "first_rest_v",
        "self-discharge": "loss_mv_per_day",
    }
    checked = {flag: cells[name].count() for flag, name in data.items()} | {
        "high-resistance": int(cells["resistance_checked"].sum())
    }
    flagged = cells.select("flags").drop_nulls()
    return {flag: {"checked": checked[flag], "flagged": flagged.filter(has_flag(flag)).height} for flag in SAFETY_FLAGS}
