"""`regroup`: from screened cells to packs that can be built."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl

from cellsift.chemistry import CHEMISTRIES
from cellsift.errors import InputError, UsageError
from cellsift.jobs import planning
from cellsift.jobs.common import paths_of, runner_for, summary_of
from cellsift.jobs.planning import PLACE, Layout
from cellsift.lots.files import Inputs, as_paths
from cellsift.lots.stock import Stock, read_stock
from cellsift.output.staging import write_results
from cellsift.output.tables import csv_bytes
from cellsift.provenance import SUMMARY, read_record
from cellsift.records import floats
from cellsift.regrouping import assigning, judging
from cellsift.report.building import build_sheet
from cellsift.runner import Progress
from cellsift.settings import Options, PackLimits, PathLike, Settings, checked, load_settings
from cellsift.wording import count, some

_WIDE_PCT = {"capacity_spread_pct": 2.0, "resistance_spread_pct": 10.0, "cell_spread_pct": 25.0}
_ASSUMED_V = 3.6


@dataclass(frozen=True, eq=False)
class Regrouping:
    """`assignments` and `spares` are polars DataFrames; `summary["packs"]` has each pack's figures."""

    assignments: pl.DataFrame
    spares: pl.DataFrame
    summary: Mapping[str, Any]
    warnings: tuple[str, ...]
    inputs: tuple[Path, ...]

    def write(self, folder: PathLike, *, force: bool = False) -> list[Path]:
        contents: dict[str, Callable[[], bytes]] = {
            "assignments.csv": partial(csv_bytes, self.assignments),
            "spares.csv": partial(csv_bytes, self.spares),
            "report.html": lambda: build_sheet(self.assignments, self.spares, self.summary).encode(errors="replace"),
        }
        contents |= {
            f"records/pack-{rows['pack'][0]:03d}.csv": partial(csv_bytes, rows)
            for rows in self.assignments.partition_by("pack")
        }
        return write_results(Path(folder), contents, self.summary, self.inputs, force=force)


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
    replacements = {}
    if earlier:
        shape, stock, settings = _earlier_plan(Path(earlier), cells, layout, settings)
        assignments = (
            stock.cells.drop_nulls("pack")
            .with_columns(pl.col(PLACE).cast(pl.Int64))
            .drop("reason", strict=False)
            .sort(PLACE)
        )
        spares = (
            stock.cells.filter(pl.col("pack").is_null())
            .drop(PLACE)
            .with_columns(pl.col("reason").fill_null("not needed"))
        )
        for cell_id in failed:
            assignments, spares, replacements[cell_id] = planning.replaced(
                assignments, spares, cell_id, settings.regroup
            )
    else:
        if not as_paths(cells) or not layout or (packs is not None and packs < 1):
            raise UsageError("give a table of cells and --layout, such as 14s4p; --packs must be at least 1.")
        shape, stock = planning.parse_layout(layout), read_stock(cells or (), settings)
        assignments, spares = planning.plan(stock.cells, shape, packs, settings, runner_for(settings, progress))
    figures = [_figures(rows, shape, settings) for rows in assignments.partition_by("pack")]
    warnings = (*stock.warnings, *_warnings(assignments, figures))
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
    return Regrouping(
        _ordered(assignments, *PLACE), _ordered(spares, "reason"), summary, warnings, paths_of(stock.files)
    )


def _earlier_plan(
    folder: Path, more: Inputs | None, layout: str | None, settings: Settings
) -> tuple[Layout, Stock, Settings]:
    summary = read_record(folder / SUMMARY)
    if not summary or summary.get("command") != "regroup":
        raise InputError(
            f"{folder} holds no results of `cellsift regroup`. Give --from the folder of the earlier plan."
        )
    shape = planning.parse_layout(str(summary.get("layout")))
    if layout and planning.parse_layout(layout) != shape:
        raise UsageError(f"the plan in {folder} is {shape}. Leave out --layout.")
    if not settings.regroup.model_fields_set:
        settings = settings.model_copy(
            update={"regroup": checked(PackLimits, summary["settings"]["regroup"], f"{folder / SUMMARY}: ")}
        )
    paths = [folder / "assignments.csv", *[folder / "spares.csv"] * bool(summary["counts"]["spares"])]
    stock = read_stock(paths, settings)
    cells = stock.cells if "reason" in stock.cells.columns else stock.cells.with_columns(reason=pl.lit(None, pl.String))
    places = cells.select(
        pl.col(name).cast(pl.Int64, strict=False) for name in PLACE if name in cells.columns
    ).drop_nulls()
    if (
        places.width < 3
        or places.is_duplicated().any()
        or set(places.group_by(PLACE[:2]).len()["len"]) != {shape.parallel}
        or places.height % shape.size
    ):
        raise InputError(f"{paths[0]} no longer fills every place of {shape} once. Undo the edit, or regroup afresh.")
    files, warnings = stock.files, stock.warnings
    if more_paths := as_paths(more):  # the lot that the plan came from may be among them
        further = read_stock(more_paths, settings)
        new = further.cells.join(cells, "cell_id", "anti").drop(*PLACE, "reason", strict=False)
        cells = pl.concat([cells, new], how="diagonal_relaxed")
        files, warnings = files + further.files, warnings + further.warnings
    return shape, Stock(cells, files, warnings), settings


def _ordered(rows: pl.DataFrame, *leading: str) -> pl.DataFrame:
    """Every column that holds something stays, so that each cell can be traced, and used again."""
    first = ("cell_id", *leading, "capacity_ah", "resistance_mohm", "route")
    return rows.select(*first, *(name for name in rows.columns if name not in first and rows[name].count()))


def _figures(rows: pl.DataFrame, layout: Layout, settings: Settings) -> dict[str, Any]:
    cells, groups = planning.as_cells(rows), rows["series_position"].to_numpy().astype(np.intp) - 1
    resistances = rows["resistance_mohm"].count() > 0

    def measures(sortings: list[np.ndarray]) -> dict[str, float | None]:
        totals = [judging.group_totals(cells, own) for own in sortings]
        spreads = np.mean([[*map(judging.spread_pct, own), own[0].min()] for own in totals], axis=0).round(4).tolist()
        return {
            "capacity_spread_pct": spreads[0],
            "resistance_spread_pct": spreads[1] if resistances else None,
            "weakest_group_ah": spreads[2],
        }

    random = np.random.default_rng(settings.seed)
    expected_ah, low_ah = judging.usable_ah(cells, groups)
    chemistry, ocv_v = rows["chemistry"][0], floats(rows, "ocv_v")
    cell_v = CHEMISTRIES[chemistry].nominal_v if chemistry in CHEMISTRIES else _ASSUMED_V
    in_module = max(1, round(float(np.nanmedian(ocv_v)) / cell_v)) if np.isfinite(ocv_v).any() else 1
    voltage_v = layout.series * in_module * cell_v
    by_group = ocv_v.reshape(layout.series, layout.parallel)
    gaps_v = np.fmax.reduce(by_group, axis=1) - np.fmin.reduce(by_group, axis=1)
    sizes = {
        "usable_ah": expected_ah,
        "usable_low_ah": low_ah,
        "best_possible_ah": judging.best_possible_ah(cells.capacity_ah, layout.series),
    }
    return {
        "pack": rows["pack"][0],
        "chemistry": chemistry,
        "voltage_v": round(voltage_v, 2),
        **{name: round(size_ah, 4) for name, size_ah in sizes.items()},
        **{name.replace("_ah", "_wh"): round(size_ah * voltage_v, 1) for name, size_ah in sizes.items()},
        **measures([groups]),
        "cell_spread_pct": round(judging.spread_pct(cells.capacity_ah), 3),
        "snake_order": measures([assigning.snake(cells.capacity_ah, layout.series)]),
        "random_order": measures([random.permutation(groups) for _ in range(10)]),
        "groups_to_equalise": (
            np.flatnonzero(gaps_v > settings.regroup.parallel_gap_v * in_module + 1e-9) + 1
        ).tolist(),
    }


def _warnings(assignments: pl.DataFrame, figures: list[dict[str, Any]]) -> list[str]:
    warnings = []
    for name, words in planning.SPREADS.items():
        if wide := [own for own in figures if (own[name] or 0) > _WIDE_PCT[name]]:
            widest = max(own[name] for own in wide)
            warnings.append(
                f"In pack {some(own['pack'] for own in wide)} {words} are up to {widest:.3g}% apart. Set "
                f"regroup.{name} to refuse that."
            )
    if groups := sum(len(own["groups_to_equalise"]) for own in figures):
        warnings.append(
            f"In {count(groups, 'group')} the cells' voltages are too far apart to be connected in parallel as they "
            "are. The report marks them."
        )
    if 0 < (unknown := assignments["resistance_mohm"].null_count()) < assignments.height:
        warnings.append(f"{count(unknown, 'cell has', 'cells have')} no resistance; the pack's median was used.")
    if any(own["chemistry"] not in CHEMISTRIES for own in figures):
        warnings.append(f"The chemistry is not known, so energy assumes {_ASSUMED_V} V a cell. Give --chemistry.")
    return warnings
