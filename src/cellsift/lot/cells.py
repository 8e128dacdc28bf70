"""One row for each cell, from all that the input, the references and the intake say of it."""

from collections.abc import Mapping

import polars as pl

from cellsift.core.settings import Settings
from cellsift.core.wording import some
from cellsift.lot.matching import matched, refuse_near_misses
from cellsift.safety.checks import own_faults
from cellsift.safety.condition import worst_condition

_WATCH = ("rest_loss_mv_per_day", "rest_days", "rest_group")
_SAFETY = ("damaged", "insulation_megaohm", "noted_flags", "first_rest_v", "loss_mv_per_day")
_OPTIONS = {"nominal_ah": "--nominal", "chemistry": "--chemistry"}


def described(
    facts: pl.DataFrame,
    references: pl.DataFrame,
    intake: pl.DataFrame | None,
    settings: Settings,
    stored: Mapping[str, object],
    warnings: list[str],
) -> pl.DataFrame:
    """Sorted by id. The intake overrules the options, which overrule the files, which overrule the `stored` type."""
    several = facts["file"].n_unique() > 1
    files = pl.col("file").unique().sort().str.join("|") if several else pl.col("file").first()
    cells = _each(facts, "", files.alias("files"), pl.col("sensor").min()).sort("cell_id")
    cells = cells.join(_longest_rests(facts), "cell_id", "left", maintain_order="left")
    cells = cells.join(_each(references, "_given"), "cell_id", "left", maintain_order="left")
    refuse_near_misses(unsafe_rows(references, settings), cells["cell_id"], "reference")
    noted = facts.clear()
    if intake is not None:
        refuse_near_misses(unsafe_rows(intake, settings), cells["cell_id"], "intake")
        noted = matched(intake, cells["cell_id"], "intake", warnings)
    identity = noted.select("cell_id", pl.col("physical_cell", "chemistry", "nominal_ah").name.suffix("_noted"))
    cells = cells.join(identity, "cell_id", "left", maintain_order="left")
    cells = cells.join(_safety(facts, references, noted), "cell_id", "left", maintain_order="left")
    options = {"nominal_ah": settings.nominal, "chemistry": settings.read.chemistry}
    warnings += _disagreements(cells, facts, options)
    cells = cells.select(
        "cell_id",
        "files",
        "sensor",
        *_WATCH,
        *_SAFETY,
        physical_cell=pl.coalesce("physical_cell_given", "physical_cell_noted", "physical_cell", "cell_id"),
        batch=pl.coalesce("batch_given", "batch"),
        **{
            name: pl.coalesce(f"{name}_noted", pl.lit(value, cells.schema[name]), name, f"{name}_given")
            for name, value in options.items()
        },
        resistance_mohm=pl.coalesce("resistance_mohm", "resistance_mohm_given"),
        ocv_v=pl.coalesce("ocv_v", "ocv_v_given"),
    )
    # A nominal capacity or chemistry that only the reference table states holds for the cells that it left out.
    for name in _OPTIONS:
        stated = references[name].drop_nulls().unique()
        shared = stated[0] if stated.len() == 1 and cells[name].drop_nulls().n_unique() == 1 else stored[name]
        cells = cells.with_columns(pl.col(name).fill_null(shared)) if shared is not None else cells
    return cells


def unsafe_rows(facts: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    return _judgeable(facts).filter(pl.any_horizontal(own_faults(settings.safety).values()))


def _each(rows: pl.DataFrame, suffix: str, *more: pl.Expr) -> pl.DataFrame:
    """Of a cell's several values, the one that flatters it least."""
    lowest, highest = ("physical_cell", "batch", "chemistry", "ocv_v"), ("nominal_ah", "resistance_mohm")
    columns = (own.name.suffix(suffix) for own in (pl.col(lowest).min(), pl.col(highest).max()))
    return rows.group_by("cell_id").agg(*columns, *more)


def _longest_rests(facts: pl.DataFrame) -> pl.DataFrame:
    """With the group of cells that rested with each: its string, or all that were logged singly."""
    watched = facts.drop_nulls("rest_loss_mv_per_day").with_columns(
        rest_group=pl.when(pl.len().over("file") > 1).then("file").otherwise(pl.lit(""))
    )
    return watched.sort("rest_days", "file").unique("cell_id", keep="last").select("cell_id", *_WATCH)


def _judgeable(rows: pl.DataFrame) -> pl.DataFrame:
    loss = pl.col("loss_mv_per_day") if "loss_mv_per_day" in rows.columns else pl.lit(None, pl.Float64)
    return rows.with_columns(pl.col("damaged").cast(pl.Boolean), loss_mv_per_day=loss)


def _safety(*sources: pl.DataFrame) -> pl.DataFrame:
    """The worst that any of them says."""
    rows = pl.concat(_judgeable(source).select("cell_id", *_SAFETY) for source in sources)
    return rows.group_by("cell_id").agg(
        *worst_condition(), pl.col("first_rest_v").min(), pl.col("loss_mv_per_day").max()
    )


def _disagreements(cells: pl.DataFrame, facts: pl.DataFrame, options: Mapping[str, object]) -> list[str]:
    warnings = []
    for name, value in options.items():
        if value is not None:
            if (others := cells.filter(pl.col(name) != value)).height:
                warnings.append(
                    f"{_OPTIONS[name]} {value} overrules what the files say ({others[name][0]}) "
                    f"for {some(others['cell_id'])}."
                )
            continue
        torn = cells.filter(pl.col(name) != pl.col(f"{name}_given")).select("cell_id")
        if facts[name].drop_nulls().n_unique() > 1:
            varying = facts.group_by("cell_id").agg(pl.col(name).drop_nulls().n_unique()).filter(pl.col(name) > 1)
            torn = pl.concat([torn, varying.select("cell_id")])
        if (
            torn := cells.join(torn, "cell_id", "semi").filter(pl.col(f"{name}_noted").is_null()).sort("cell_id")
        ).height:
            warnings.append(
                f"The files disagree on the {name} of {some(torn['cell_id'])}; "
                f"for {torn['cell_id'][0]}, {torn[name][0]} was used. Correct them, or give {_OPTIONS[name]}."
            )
    return warnings
