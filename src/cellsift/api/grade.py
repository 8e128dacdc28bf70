"""Grade cells one file at a time with a model that stays loaded, as a sorting line does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.api.screen import graded
from cellsift.core.settings import Settings
from cellsift.grading.columns import as_written
from cellsift.io.discovery import Input, file_input
from cellsift.io.loading import LoadedInputs, combine, nothing_usable
from cellsift.io.reduction import reduce_inputs
from cellsift.lot.assembly import ModelDefaults, assemble
from cellsift.lot.cells import unsafe_rows
from cellsift.lot.intake import read_intake
from cellsift.lot.matching import refuse_near_misses
from cellsift.lot.reduction import facts_of, reduce_records
from cellsift.lot.references import load_references
from cellsift.parallel.runner import LocalRunner
from cellsift.soh.lot_estimates import model_defaults
from cellsift.soh.model_file import load_model


class Grader:
    def __init__(
        self, model_file: Path, references: Sequence[Input], intake: Sequence[Input], settings: Settings
    ) -> None:
        self._model, self._settings = load_model(model_file), settings
        # A posted cell is estimated even if it was measured, but a fault that came with its capacity counts.
        facts = facts_of(load_references(references, settings.read, LocalRunner(1)))
        self._noted = facts.with_columns(pl.lit(None, pl.Float64).alias(name) for name in ("capacity_ah", "soh_pct"))
        self._intake = read_intake(intake, settings.read) if intake else None
        noted = {"reference": self._noted} | ({"intake": self._intake.facts} if self._intake else {})
        self._known = pl.concat([rows["cell_id"] for rows in noted.values()]).implode()
        self._unsafe = {what: unsafe_rows(rows, settings) for what, rows in noted.items()}

    def grade(self, path: Path) -> dict[str, Any]:
        """The file's rows of cells.csv, as plain data, and the warnings."""
        reduced = reduce_inputs([file_input(path)], reduce_records, self._settings.read)
        loaded = combine({path.name: reduced})
        if loaded.skipped:
            raise nothing_usable(loaded.skipped)
        cell_ids = facts_of(loaded)["cell_id"]
        if not cell_ids.is_in(self._known).all():
            for what, rows in self._unsafe.items():
                refuse_near_misses(rows, cell_ids, what)
        intake = self._intake and self._intake.about(cell_ids)
        noted = LoadedInputs({"": self._noted.filter(pl.col("cell_id").is_in(cell_ids.implode()))})
        lot = assemble(loaded, self._settings, noted, intake, model_defaults(self._model) or ModelDefaults())
        cells, modelled, _ = graded(lot, self._model, self._settings, LocalRunner(1), learn=False)
        self._model = modelled.model or self._model  # it may have gained a member for this file's columns
        return {"cells": as_written(cells, lot.carried).to_dicts(), "warnings": [*lot.warnings, *modelled.warnings]}
