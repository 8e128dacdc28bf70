"""`features`: what each test measured, a row per test."""

from typing import Unpack

import polars as pl

from cellsift.api.common import paths_of, runner_for
from cellsift.api.results import TableResult
from cellsift.core.errors import InputError
from cellsift.core.settings import Options, load_settings
from cellsift.io.discovery import Inputs
from cellsift.io.writing.csv_json import rounded
from cellsift.lot.assembly import open_lot
from cellsift.parallel.runner import Progress


def features(inputs: Inputs, *, progress: Progress | None = None, **options: Unpack[Options]) -> TableResult:
    """Extract the features of every fast test. A capacity is never among them.

    Parameters
    ----------
    inputs : path or frame, or a list of them
        The files of the fast tests, or folders to search for them.
    progress : callable, optional
        As for `screen`.
    **options
        Settings, as for `screen`.

    Returns
    -------
    TableResult
        A row for each test: its cell, its conditions and its features.
    """
    settings = load_settings(options)
    lot = open_lot(inputs, settings, runner_for(settings, progress))
    if not lot.features:
        cause = "the input holds capacities but no fast test, so there are no features"
        raise InputError("no-fast-test", cause, "Give the tests' files")
    tables = [found.table.with_columns(test=pl.lit(name)) for name, found in lot.features.items()]
    table = pl.concat(tables, how="diagonal").sort("cell_id", maintain_order=True)
    if (lot.cells["physical_cell"] != lot.cells["cell_id"]).any():
        table = table.join(lot.cells.select("cell_id", "physical_cell"), "cell_id", "left", maintain_order="left")
    table = table.select("cell_id", "test", pl.exclude("cell_id", "test", "flags", "file"), "flags", "file")
    return TableResult(rounded(table, 9), lot.skipped, lot.warnings, paths_of(lot.files), "features")
