"""Grade cells one file at a time with a model that stays loaded, as a sorting line does."""

from pathlib import Path
from typing import Any

import polars as pl

from cellsift.jobs.deciding import LEADING
from cellsift.jobs.modelling import precedent_of
from cellsift.jobs.screening import graded
from cellsift.lots.files import entry_of
from cellsift.lots.loading import Loaded, assembled, nothing_usable
from cellsift.lots.lot import Precedent, assemble
from cellsift.lots.reduction import reduce_files
from cellsift.models.storage import load_model
from cellsift.runner import LocalRunner
from cellsift.settings import Settings


class Grader:
    def __init__(self, model_file: Path) -> None:
        self._model = load_model(model_file)

    def grade(self, path: Path, settings: Settings) -> dict[str, Any]:
        """The file's rows of cells.csv, as plain data, and the warnings."""
        loaded = assembled({path.name: reduce_files([entry_of(path)], settings.read)}, ())
        if loaded.skipped:
            raise nothing_usable(loaded.skipped)
        lot = assemble(loaded, settings, Loaded(), None, "", precedent_of(self._model) or Precedent())
        cells, modelled, _ = graded(lot, self._model, settings, LocalRunner(1), learn=False)
        self._model = modelled.model or self._model  # it may have gained a member for this file's columns
        rows = cells.select(*LEADING, "test").with_columns(pl.col("resistance_mohm", "ocv_v").round_sig_figs(5))
        return {"cells": rows.to_dicts(), "warnings": [*lot.warnings, *modelled.warnings]}
