"""`regroup`: from screened cells to packs that can be built."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import polars as pl

from cellsift.api.common import paths_of, runner_for, summary_of
from cellsift.api.results import FolderResult
from cellsift.core.errors import UsageError
from cellsift.core.settings import Options, PathLike, load_settings
from cellsift.io.discovery import Inputs, as_inputs
from cellsift.packs.earlier_plan import read_earlier_plan
from cellsift.packs.inventory import PLACE, read_stock
from cellsift.packs.layout import parse_layout
from cellsift.packs.planning import plan_packs
from cellsift.packs.replacement import replace_cells
from cellsift.packs.summary import pack_summary, pack_warnings
from cellsift.parallel.runner import Progress
from cellsift.report.build_sheet import build_sheet


@dataclass(frozen=True, eq=False)
class Regrouping(FolderResult):
    """`assignments` and `spares` are polars DataFrames; `summary["packs"]` has each pack's figures."""

    assignments: pl.DataFrame
    spares: pl.DataFrame

    def report(self) -> str:
        return build_sheet(self.assignments, self.spares, self.summary)

    def _tables(self) -> Mapping[str, pl.DataFrame]:
        records = {f"records/pack-{rows['pack'][0]:03d}.csv": rows for rows in self.assignments.partition_by("pack")}
        return {"assignments.csv": self.assignments, "spares.csv": self.spares, **records}


def regroup(
    cells: Inputs | None = None,
    layout: str | None = None,
    *,
    packs: int | None = None,
    replace: str | Iterable[str] | None = None,
    earlier: PathLike | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Regrouping:
    """Plan packs of `layout`, such as "14s4p", from tables of cells; by default as many as the cells allow.

    With `replace` and `earlier`, the folder of an earlier plan, those cells are swapped for its best spares, or for
    further `cells`, and nothing else moves.
    """
    settings = load_settings(options)
    failed = [replace] if isinstance(replace, str) else list(replace or ())
    if bool(failed) != bool(earlier):
        raise UsageError("--replace and --from go together: name the failed cell, and the folder of its plan.")
    replacements: dict[str, str] = {}
    if earlier:
        shape, stock, settings = read_earlier_plan(Path(earlier), cells, layout, settings)
        assignments, spares, replacements = replace_cells(stock.cells, failed, settings.regroup)
    else:
        if not (paths := as_inputs(cells)) or not layout or (packs is not None and packs < 1):
            raise UsageError("give a table of cells and --layout, such as 14s4p; --packs must be at least 1.")
        shape, stock = parse_layout(layout), read_stock(paths, settings)
        assignments, spares = plan_packs(stock.cells, shape, packs, settings, runner_for(settings, progress))
    figures = [pack_summary(rows, shape, settings) for rows in assignments.partition_by("pack")]
    warnings = (*stock.warnings, *pack_warnings(assignments, figures))
    summary = summary_of("regroup", settings, stock.files, (), warnings) | {
        "layout": str(shape),
        "counts": {
            "cells": stock.cells.height,
            "packs": len(figures),
            "placed": assignments.height,
            "spares": spares.height,
        },
        "replaced": replacements,
        "packs": figures,
    }
    return Regrouping(summary, paths_of(stock.files), _ordered(assignments, *PLACE), _ordered(spares, "reason"))


def _ordered(rows: pl.DataFrame, *leading: str) -> pl.DataFrame:
    """Every column that holds something stays, so that each cell can be traced, and used again."""
    first = ("cell_id", *leading, "capacity_ah", "resistance_mohm", "route")
    return rows.select(*first, *(name for name in rows.columns if name not in first and rows[name].count()))
