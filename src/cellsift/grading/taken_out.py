"""The list that a repair leaves in the folder of each plan or screening that it makes outdated.

It has the cells that are kept out of packs, so whoever uses those results again knows of them.
"""

from functools import partial
from pathlib import Path

import polars as pl

from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.core.errors import InputError
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.routes import BARRED, Route
from cellsift.core.settings import ReadOptions
from cellsift.grading.assess import Assessment
from cellsift.io.discovery import Input, file_input
from cellsift.io.reading import read_cell_tables
from cellsift.results.csv_json import write_csv
from cellsift.results.staging import write_file
from cellsift.safety.checking import AS_FOUND

TAKEN_OUT_FILE = "taken-out.csv"
# `finding` is a safety flag, the id of an open question, or "failed".
_TAKEN_OUT_COLUMNS = pl.Schema(dict.fromkeys(("cell_id", "finding", "cause"), pl.String()))
_FAILED, _QUESTION_ID = "failed", r"^[A-Z][0-9a-f]+$"


def table_in(item: Input, options: ReadOptions) -> pl.DataFrame:
    try:
        return read_cell_tables(item, options)[0].whole()
    except InputError as error:
        raise error.at(item.given) from error


def _rows_in(folder: Path) -> pl.DataFrame:
    if not (path := folder / TAKEN_OUT_FILE).is_file():
        return _TAKEN_OUT_COLUMNS.to_frame()
    rows = table_in(file_input(path), ReadOptions())
    return pl.concat([_TAKEN_OUT_COLUMNS.to_frame(), rows], how="diagonal_relaxed").select(*_TAKEN_OUT_COLUMNS)


def read_taken_out(folder: Path) -> Observations:
    """A row that is not understood counts as a failure."""
    rows, finding = _rows_in(folder), pl.col("finding").fill_null(_FAILED)
    is_flag, is_question = finding.is_in(list(map(str, SAFETY_FLAGS))), finding.str.contains(_QUESTION_ID)
    cause, held = pl.col("cause"), Doubt.HELD_BEFORE.value
    found = observed(Quantity.HAZARD, rows.filter(is_flag), code=finding, column=AS_FOUND, text=cause)
    found += observed(Quantity.DOUBT, rows.filter(is_question), code=held, column=finding, text=cause)
    found += observed(Quantity.FAILED, rows.filter(~is_flag, ~is_question))
    return found.with_columns(file=TAKEN_OUT_FILE)


def add_taken_out(folder: Path, assessment: Assessment) -> None:
    """Add the unsafe and the held cells to the folder's list."""
    cells = assessment.cells.filter(BARRED)
    flagged = assessment.findings.filter(pl.col("question_id").is_null()).select("cell_id", finding="flag")
    asked = assessment.questions.explode("cells").select(cell_id="cells", finding="question_id", cause="question")
    rows = pl.concat([
        _rows_in(folder),
        cells.filter("failed").select("cell_id", finding=pl.lit(_FAILED), cause="rule"),
        flagged.join(cells.select("cell_id", "cause"), "cell_id"),
        asked.join(cells.filter(route=Route.HOLD.value), "cell_id", "semi"),
    ])  # fmt: skip
    rows = rows.unique(["cell_id", "finding"], keep="first").sort("cell_id", "finding")
    write_file(folder / TAKEN_OUT_FILE, partial(write_csv, rows), "regroup", (), force=True)
