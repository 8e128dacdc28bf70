"""One row for each cell, from all that the input, the references and the intake say of it."""

from collections.abc import Iterator, Mapping

import polars as pl

from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.lot.matching import matched

_OPTIONS = {"nominal_ah": "nominal", "chemistry": "chemistry"}  # the columns that make a cell type, and their options


def describe_cells(
    facts: pl.DataFrame,
    references: pl.DataFrame,
    intake: pl.DataFrame,
    settings: Settings,
    model_type: Mapping[str, object],
    warnings: list[Message],
) -> pl.DataFrame:
    """The cells, sorted by id, with their files, their type and what tables say of their resistance and voltage.

    For the cell type the intake overrules the options, which overrule the files, which overrule a stored model.
    """
    files = pl.col("file").unique().sort().str.join("|") if facts["file"].n_unique() > 1 else pl.col("file").first()
    cells = _least_flattering(facts, "", files.alias("files"), pl.col("sensor_fault").min()).sort("cell_id")
    cells = cells.join(_least_flattering(references, "_reference"), "cell_id", "left", maintain_order="left")
    noted = _least_flattering(matched(intake, cells["cell_id"], "intake", warnings), "_intake")
    cells = cells.join(noted, "cell_id", "left", maintain_order="left")
    options = {"nominal_ah": settings.nominal, "chemistry": settings.read.chemistry}
    warnings += _disagreements(cells, facts, options)
    cells = cells.select(
        "cell_id",
        "files",
        "sensor_fault",
        *(
            pl.coalesce(f"{name}_intake", pl.lit(value, cells.schema[name]), name, f"{name}_reference").alias(name)
            for name, value in options.items()
        ),
        *(pl.coalesce(name, f"{name}_reference") for name in ("resistance_mohm", "ocv_v")),
        physical_cell=pl.coalesce("physical_cell_reference", "physical_cell_intake", "physical_cell", "cell_id"),
        batch=pl.coalesce("batch_reference", "batch"),
    )
    # A nominal capacity or chemistry that only the reference table states holds for the cells that it left out.
    for name in _OPTIONS:
        stated = references[name].drop_nulls().unique()
        shared = stated[0] if stated.len() == 1 and cells[name].drop_nulls().n_unique() == 1 else model_type.get(name)
        cells = cells if shared is None else cells.with_columns(pl.col(name).fill_null(shared))
    return cells


def _least_flattering(rows: pl.DataFrame, suffix: str, *more: pl.Expr) -> pl.DataFrame:
    """Of a cell's several values, the one that makes it look worst."""
    lowest, highest = pl.col("physical_cell", "batch", "chemistry", "ocv_v"), pl.col("nominal_ah", "resistance_mohm")
    return rows.group_by("cell_id").agg(lowest.min().name.suffix(suffix), highest.max().name.suffix(suffix), *more)


def _disagreements(cells: pl.DataFrame, facts: pl.DataFrame, options: Mapping[str, object]) -> Iterator[Message]:
    for name, value in options.items():
        if value is not None:
            if (others := cells.filter(pl.col(name) != value)).height:
                cause = "{option:{value}} overrules what the files say ({stated}) for {cells:some}"
                found = {"option": _OPTIONS[name], "stated": others[name][0], "cells": others["cell_id"]}
                yield Message("option-overrules-files", cause, value=value, **found)
            continue
        torn = pl.col(name) != pl.col(f"{name}_reference")
        if facts[name].drop_nulls().n_unique() > 1:
            varying = facts.filter(pl.col(name).drop_nulls().n_unique().over("cell_id") > 1)
            torn |= pl.col("cell_id").is_in(varying["cell_id"].implode())
        if (unsettled := cells.filter(torn, pl.col(f"{name}_intake").is_null())).height:
            cause = "The files disagree on the {column} of {cells:some}; for {cells[0]}, {used} was used"
            found = {"option": _OPTIONS[name], "cells": unsettled["cell_id"], "used": unsettled[name][0]}
            yield Message("files-disagree", cause, "Correct them, or give {option}", column=name, **found)
