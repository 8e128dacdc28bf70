"""Grade cells one file at a time with a model that stays loaded, as a sorting line does."""

from collections.abc import Sequence

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.grading.columns import as_written
from cellsift.grading.graded_lot import grade_lot
from cellsift.io.discovery import Input, Inputs, find_inputs
from cellsift.io.loading import LoadedInputs, combine
from cellsift.io.reduction import reduce_inputs
from cellsift.io.skipped import skipped_error
from cellsift.lot.assembly import ModelDefaults, assemble
from cellsift.lot.intake import load_intake
from cellsift.lot.reduction import EVIDENCE_TABLE, FACTS_TABLE, evidence_of, facts_of, reduce_records
from cellsift.lot.references import load_references
from cellsift.lot.similar_ids import SPELLING
from cellsift.parallel.runner import LocalRunner
from cellsift.soh.lot_estimates import model_defaults
from cellsift.soh.model import Model


class Grader:
    """A loaded model, with all that a lot's references and intake say about its cells."""

    def __init__(self, model: Model, references: Sequence[Input], intake: Sequence[Input], settings: Settings) -> None:
        self._model, self._settings = model, settings
        self._noted = load_references(references, settings.read, LocalRunner(1)), load_intake(intake, settings.read)

    def grade(self, inputs: Inputs) -> tuple[pl.DataFrame, list[Message]]:
        """The inputs' rows of cells.csv, and the warnings."""
        items, options = find_inputs(inputs), self._settings.read
        loaded = combine({item.name: reduce_inputs([item], reduce_records, options) for item in items})
        if loaded.skipped and len(items) > 1:  # their cells would just be missing from the answer
            raise skipped_error("strict", "Not every file could be used.", loaded.skipped)
        if unnamed := next((warning for warning in loaded.warnings if warning.code == "no-id-column"), None):
            raise InputError(
                "no-id-column", "{why}", "Add that column: one answer for all rows could pass a bad cell", why=unnamed
            )
        references, intake = (_about(noted, facts_of(loaded)) for noted in self._noted)
        lot = assemble(loaded, references, intake, self._settings, model_defaults(self._model) or ModelDefaults())
        graded = grade_lot(lot, self._model, self._settings, LocalRunner(1), learn=False)
        cells = as_written(graded.cells, graded.safety.columns, [], lot.carried)
        return cells, [*lot.warnings, *graded.estimated.warnings, *graded.warnings]


def _about(noted: LoadedInputs, posted: pl.DataFrame) -> LoadedInputs:
    """What is noted of the posted cells. Evidence under another spelling of an id is kept.

    Ids that are merely similar are those of the lot's other cells.
    """
    if not noted.tables:
        return noted
    facts = facts_of(noted).join(posted, "cell_id", "semi")
    evidence = evidence_of(noted).filter(SPELLING.is_in(posted.select(SPELLING).to_series().implode()))
    return LoadedInputs({**noted.tables, FACTS_TABLE: facts, EVIDENCE_TABLE: evidence})
