"""Grade cells one file at a time with a model that stays loaded, as a sorting line does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.jobs.columns import as_written
from cellsift.jobs.modelling import precedent_of
from cellsift.jobs.screening import graded
from cellsift.lots.capacities import load_references
from cellsift.lots.describing import unsafe_rows
from cellsift.lots.files import entry_of
from cellsift.lots.intake import read_intake
from cellsift.lots.loading import Loaded, assembled, nothing_usable
from cellsift.lots.lot import Precedent, assemble
from cellsift.lots.matching import refuse_near_misses
from cellsift.lots.reduction import reduce_files
from cellsift.models.storage import load_model
from cellsift.runner import LocalRunner
from cellsift.settings import Settings


class Grader:
    def __init__(
        self, model_file: Path, references: Sequence[Path], intake: Sequence[Path], settings: Settings
    ) -> None:
        self._model, self._settings = load_model(model_file), settings
        # A posted cell is estimated even if it was measured, but a fault that came with its capacity counts.
        facts = load_references(references, settings.read, LocalRunner(1)).facts
        self._noted = facts.with_columns(pl.lit(None, pl.Float64).alias(name) for name in ("capacity_ah", "soh_pct"))
        self._intake = read_intake(intake, settings.read) if intake else None
        noted = {"reference": self._noted} | ({"intake": self._intake.facts} if self._intake else {})
        self._known = pl.concat([rows["cell_id"] for rows in noted.values()]).implode()
        self._unsafe = {what: unsafe_rows(rows, settings) for what, rows in noted.items()}

    def grade(self, path: Path) -> dict[str, Any]:
        """The file's rows of cells.csv, as plain data, and the warnings."""
        reduced = reduce_files([entry_of(path)], self._settings.read)
        loaded = assembled({path.name: reduced}, ())
        if loaded.skipped:
            raise nothing_usable(loaded.skipped)
        cell_ids = loaded.facts["cell_id"]
        if not cell_ids.is_in(self._known).all():
            for what, rows in self._unsafe.items():
                refuse_near_misses(rows, cell_ids, what)
        intake = self._intake and self._intake.about(cell_ids)
        noted = Loaded(facts=self._noted.filter(pl.col("cell_id").is_in(cell_ids.implode())))
        lot = assemble(loaded, self._settings, noted, intake, precedent_of(self._model) or Precedent())
        cells, modelled, _ = graded(lot, self._model, self._settings, LocalRunner(1), learn=False)
        self._model = modelled.model or self._model  # it may have gained a member for this file's columns
        return {"cells": as_written(cells, lot.carried).to_dicts(), "warnings": [*lot.warnings, *modelled.warnings]}
