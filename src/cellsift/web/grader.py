"""Grade cells one file at a time with a model that stays loaded, as a sorting line does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.core.settings import Settings
from cellsift.grading.columns import as_written
from cellsift.grading.graded_lot import grade_lot
from cellsift.io.discovery import Input, file_input
from cellsift.io.loading import LoadedInputs, combine
from cellsift.io.reduction import reduce_inputs
from cellsift.lot.assembly import ModelDefaults, assemble
from cellsift.lot.intake import load_intake
from cellsift.lot.reduction import EVIDENCE_TABLE, FACTS_TABLE, evidence_of, facts_of, reduce_records
from cellsift.lot.references import load_references
from cellsift.lot.similar_ids import SPELLING
from cellsift.parallel.runner import LocalRunner
from cellsift.soh.lot_estimates import model_defaults
from cellsift.soh.model_file import load_model


class Grader:
    """A loaded model, with all that a lot's references and intake say about its cells."""

    def __init__(
        self, model_file: Path, references: Sequence[Input], intake: Sequence[Input], settings: Settings
    ) -> None:
        self._model, self._settings = load_model(model_file), settings
        self._noted = load_references(references, settings.read, LocalRunner(1)), load_intake(intake, settings.read)

    def grade(self, path: Path) -> dict[str, Any]:
        """The file's rows of cells.csv, as plain data, and the warnings."""
        loaded = combine({path.name: reduce_inputs([file_input(path)], reduce_records, self._settings.read)})
        references, intake = (_about(noted, facts_of(loaded)) for noted in self._noted)
        lot = assemble(loaded, references, intake, self._settings, model_defaults(self._model) or ModelDefaults())
        graded = grade_lot(lot, self._model, self._settings, LocalRunner(1), learn=False)
        cells = as_written(graded.cells, graded.safety.columns, [], lot.carried)
        return {"cells": cells.to_dicts(), "warnings": [*lot.warnings, *graded.estimated.warnings]}


def _about(noted: LoadedInputs, posted: pl.DataFrame) -> LoadedInputs:
    """A posted cell is estimated even if it was measured. Evidence under another spelling of its id is kept.

    Ids that are merely similar are those of the lot's other cells.
    """
    unmeasured = (pl.lit(None, pl.Float64).alias(name) for name in ("capacity_ah", "soh_pct"))
    facts = facts_of(noted).join(posted, "cell_id", "semi").with_columns(unmeasured)
    evidence = evidence_of(noted).filter(SPELLING.is_in(posted.select(SPELLING).to_series().implode()))
    return LoadedInputs({**noted.tables, FACTS_TABLE: facts, EVIDENCE_TABLE: evidence})
