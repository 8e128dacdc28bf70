"""Routes for a stock of cells: by the rules of `screen`, as far as its columns allow."""

import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, UNFAMILIAR, has_flag, joined_flags
from cellsift.core.settings import Settings
from cellsift.core.wording import count, some
from cellsift.grading import routes as grading
from cellsift.safety import checks as safety


def routed(cells: pl.DataFrame, judged: pl.DataFrame, settings: Settings, warnings: list[str]) -> pl.DataFrame:
    """The cells with `flags`, `route` and `grade`. `judged` has `routed`, and what the safety flags go by, row for row.

    A given route is never eased. It yields to a safety flag, and to a reuse limit that the user has set.
    """
    fresh = ~pl.lit(judged["routed"])
    # Cells that were routed were compared with their own lots, which may have been measured in other ways.
    compared = judged.with_columns(
        *cells.select("nominal_ah", "chemistry", resistance_mohm=pl.when(fresh).then("resistance_mohm")),
        resistance_test=pl.lit(None, pl.String),
    )
    found = safety.with_safety_flags(compared, {}, settings.safety)
    noted = pl.lit(judged["noted_flags"])
    raised = found.select((has_flag(name) & ~has_flag(name, column="noted_flags")).alias(name) for name in SAFETY_FLAGS)
    source = pl.when(pl.col("capacity_low_ah").is_null()).then(pl.lit("measured")).otherwise(pl.lit("estimated"))
    cells = cells.with_columns(
        pl.col("capacity_source").fill_null(source), joined_flags({own.name: pl.lit(own) for own in raised}, [noted])
    )
    unsafe, reused = has_flag(*SAFETY_FLAGS), pl.col("route").eq_missing("reuse")
    anew = fresh | unsafe | (reused & ("reuse_limit" in settings.model_fields_set))
    # Without a nominal capacity the reuse limit cannot be applied, but the other rules can.
    bounded = (pl.col("capacity_source") == "estimated") & pl.col("capacity_low_ah").is_not_null()
    trusted = reused | (pl.col("capacity_source") == "measured") | (bounded & ~has_flag(UNFAMILIAR))
    unjudged = anew & pl.col("soh_pct").is_null() & ~unsafe & trusted
    if number := cells.filter(unjudged).height:
        warnings.append(
            f"The reuse limit was not applied to {count(number, 'cell')} without a nominal capacity. "
            "Give --nominal to apply it."
        )
    if (overruled := cells.filter(unsafe & reused)).height:
        warnings.append(
            f"{some(overruled['cell_id'])}: "
            f"routed to reuse, but with a safety flag ({some(overruled['flags'].unique().sort())}), and so not used. "
            "If `screen` had other limits, give the same --config."
        )
    ruled = pl.when(unjudged).then(pl.lit("reuse")).otherwise(grading.route(settings.reuse_limit))
    route = pl.when(anew).then(ruled).otherwise(pl.col("route").fill_null("retest"))
    return cells.with_columns(route.alias("route"), pl.col("grade").fill_null(grading.grade(settings.grades)))
