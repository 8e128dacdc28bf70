"""What a new result keeps of the earlier one in its folder, since an option is easily forgotten."""

import json
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import polars as pl

from cellsift.cells.observations import LOT, Observations, Quantity, observed
from cellsift.cells.questions import Doubt, questions_of
from cellsift.cells.types import TYPE
from cellsift.core.errors import InputError, OutputError
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED, Route, strictness
from cellsift.core.settings import Settings
from cellsift.core.wording import count
from cellsift.grading.assess import Assessment, assess_as_recorded
from cellsift.grading.stored_results import edited_tables, read_lots, recorded_lots, tables_of
from cellsift.grading.taken_out import TAKEN_OUT_FILE
from cellsift.io.discovery import file_input
from cellsift.io.provenance import EARLIER_MODEL_FILE, MODEL_FILE, unedited
from cellsift.results.staging import file_identity
from cellsift.results.summary import StoredSummary
from cellsift.safety.checking import AS_FOUND, causes_of

_ID = pl.col("cell_id")
_NO_FILE = "the earlier results"  # as the `file` of a finding that no input can take back
_OF_THE_TYPE = (Quantity.CHEMISTRY, Quantity.NOMINAL, Quantity.SERIES)
_JudgedLot = tuple[Observations, Assessment]  # a lot's record, and what follows from it
_Keys = dict[tuple[str, ...], Any]  # settings, each under its sections and its name


def lost_hazards(
    table: Path, earlier: StoredSummary, new: Assessment, inputs: Sequence[Mapping[str, Any]]
) -> Observations:
    """What barred cells in the earlier results' `table`, and rests on a file that the new run lacks.

    Those results may hold the only record of the fault. With no file in common, it is open whether the lot is the same.
    """
    counts = earlier.counts  # a plan of format 1 does not count routes
    any_barred = counts.get("quarantine", 1) or counts.get("hold") or earlier.quarantine_lifted
    any_barred = any_barred or table.with_name(TAKEN_OUT_FILE).is_file()
    if not table.is_file() or not (any_barred or table in edited_tables(table.parent, earlier)):
        return Observations()
    try:
        lots = read_lots([file_input(table)], Settings(), [])
    except InputError:  # it is empty, or edited beyond use
        return Observations()
    before = Assessment.joined([assess_as_recorded(lot.observations) for lot in lots])
    routes = before.cells.filter(BARRED).join(new.cells.select(_ID, now="route"), "cell_id")
    before = before.about(routes.filter(strictness(pl.col("route")) > strictness(pl.col("now")))["cell_id"])
    names, checksums = ({entry[key] for entry in inputs} for key in ("file", "sha256"))
    changed = [entry.file for entry in earlier.inputs if entry.sha256 not in checksums]
    all_gone = earlier.inputs and len(changed) == len(earlier.inputs) and names.isdisjoint(changed)
    if all_gone and not _shares_a_test(before, new):
        asked = {"code": Doubt.OTHER_RESULTS.value, "text": "this folder's earlier results", "file": _NO_FILE}
        return observed(Quantity.DOUBT, before.cells.select(_ID), **asked)
    findings = before.findings.drop_nulls("file")
    if not lots[0].from_record:  # a table does not say which file a finding rests on, unless only one can be meant
        findings = before.findings.with_columns(file=pl.lit(Path(changed[0]).name if len(changed) == 1 else _NO_FILE))
    return standing_hazards(before, findings, new.observations)


def _shares_a_test(before: Assessment, new: Assessment) -> bool:
    tests = (side.observations.of(Quantity.TEST).select(_ID, "value", "basis").drop_nulls() for side in (before, new))
    return not next(tests).join(next(tests), ["cell_id", "value", "basis"]).is_empty()


def standing_hazards(before: Assessment, findings: pl.DataFrame, new: Observations) -> Observations:
    """The findings as observations, except where the new ones have that file's word on that cell."""
    restated = new.of(Quantity.LISTED, Quantity.MENTIONED).select(_ID, "file")
    findings = findings.join(restated, ["cell_id", "file"], "anti")
    found = [before.observations.only(Quantity.FAILED)]
    for (flag, file), rows in findings.filter(pl.col("question_id").is_null()).group_by("flag", "file"):
        found.append(
            observed(Quantity.HAZARD, causes_of(rows), code=flag, column=AS_FOUND, text=pl.col("cause"), file=file)
        )
    doubts = findings.drop_nulls("question_id")
    asked = doubts.select(_ID, "question_id", "file").join(
        questions_of(doubts).select("question_id", text="question"), "question_id"
    )
    return Observations.joined(
        [*found, observed(Quantity.DOUBT, asked, code=Doubt.HELD_BEFORE.value, column=pl.col("question_id"))]
    )


def refuse_forgetting(
    folder: Path, earlier: StoredSummary, summary: Mapping[str, Any], new: Sequence[_JudgedLot], *, force: bool
) -> None:
    """Refuse the `new` lots if a cell becomes usable only because rows or settings of the earlier run are absent.

    The earlier run's cells are judged once more with what they lack. With no file in common, `force` says that the lot
    is another.
    """
    inputs = {entry[key] for entry in summary["inputs"] for key in ("file", "sha256")}
    if all(entry.sha256 in inputs for entry in earlier.inputs) and earlier.settings == summary["settings"]:
        return
    if force and not any({entry.file, entry.sha256} & inputs for entry in earlier.inputs):
        return
    lots = recorded_lots(folder, earlier) or _lots_in_tables(folder, earlier, inputs)
    cell_ids = (before := Observations.joined(lots)).cell_ids()
    now = Observations.joined(own := [record.about(cell_ids) for record, _ in new])
    given = _judged_by(now)
    settings = {key: value for key, value in _judged_by(before).items() if key not in given}
    read_before, read_now = (_keys({"read": side.get("read")}) for side in (earlier.settings, summary["settings"]))
    reading = read_before.keys() - read_now.keys() - settings.keys() - given.keys()
    rows = before.without(Quantity.LISTED, Quantity.MENTIONED).map(lambda part: part.drop_nulls(["cell_id", "file"]))
    if not reading:  # otherwise the same file may now say less
        restated = now.of(Quantity.LISTED, Quantity.MENTIONED).select(_ID, "file")
        rows = rows.map(lambda part: part.join(restated, ["cell_id", "file"], "anti"))
    if not (rows or settings) or not now.has(Quantity.LISTED):
        return
    rows, whole = rows.with_columns(entered_on=None), []  # as if they were given again today
    for lot in (lot for lot in own if lot.has(Quantity.LISTED)):
        whole.append(lot + rows.about(lot.cell_ids()).entered(lot.last_source()))
        for key, value in settings.items():
            text = json.dumps(reduce(lambda inner, name: {name: inner}, reversed(key), value))
            whole[-1] += observed(Quantity.SETTINGS, text=text, code=LOT).entered(whole[-1].last_source() + 1)
    cells = _standing(judged.about(cell_ids) for _, judged in new)
    for records, suffix in ((lots, "_before"), (whole, "_whole")):
        cells = cells.join(_standing(map(assess_as_recorded, records)), "cell_id", suffix=suffix)
    rank, was = pl.col("rank"), pl.min_horizontal("rank_before", "rank_whole")
    retyped = _ID.is_in(rows.of(*_OF_THE_TYPE)["cell_id"].implode()) & (pl.col("type") != pl.col("type_whole"))
    freed = cells.filter(
        ((rank < was) & ((rank == 0) | (pl.col("barred_before") & pl.col("barred_whole") & ~pl.col("barred"))))
        | ((rank == 0) & retyped & (pl.col("type") != pl.col("type_before")))
    ).sort("cell_id")
    if freed.height:
        files = [] if reading else rows.about(freed["cell_id"]).table()["file"].unique().sort().to_list()
        lacking = [
            *(f"the rows in {file}" for file in files),
            *(f"the setting {'.'.join(key)}" for key in sorted({*settings, *reading})),
        ]
        cause = (
            "this run lacks {lacking:some}, which the earlier results in {folder} had. For that alone, {cells:some} "
        )
        cause += "would be judged more kindly than before ({was})"
        remedy = "Give that again, corrected if it was wrong. For other cells, use a new folder"
        facts = {"lacking": lacking, "cells": freed["cell_id"], "was": freed["said_before"][0]}
        raise OutputError("earlier-input-missing", cause, remedy, folder=folder, **facts)


def _lots_in_tables(folder: Path, earlier: StoredSummary, inputs: set[str]) -> list[Observations]:
    """Those of results without a record. Their tables do not say which file gave a row, so any absent one may have."""
    absent = [entry.file for entry in earlier.inputs if not {entry.file, entry.sha256} & inputs]
    try:
        lots = [lot.observations for lot in read_lots(tables_of(folder), Settings(), [])]
    except InputError:  # they are empty, or edited beyond use
        return []
    of_absent = pl.col("quantity").is_in([Quantity.CAPACITY.value, Quantity.UNAVAILABLE.value]) & bool(absent)
    return [lot.with_columns(file=pl.when(of_absent).then(pl.lit(" or ".join(absent)))) for lot in lots]


def _keys(settings: Any, *sections: str) -> _Keys:
    if not isinstance(settings, dict):
        return {} if settings is None else {sections: settings}
    return {key: value for name, inner in settings.items() for key, value in _keys(inner, *sections, name).items()}


def _judged_by(record: Observations) -> _Keys:
    texts = record.of(Quantity.SETTINGS).sort("source")["text"]
    return {key: value for text in texts for key, value in _keys(json.loads(text)).items()}


def _standing(lots: Iterable[Assessment]) -> pl.DataFrame:
    """Each cell's `rank`, which is 0 if it may go into a pack, whether it is `barred`, its `type`, and its words."""
    cells, gone = Assessment.joined([*lots]).cells, pl.col("unavailable")
    said = pl.concat_str(
        pl.col("chemistry").str.to_uppercase(),
        "route",
        gone.fill_null(pl.col("reason")),
        separator=", ",
        ignore_nulls=True,
    )
    rank = strictness(pl.col("route")).cast(pl.Int32) + (gone.is_not_null() & (pl.col("route") == Route.REUSE))
    cells = cells.select(_ID, rank=rank, barred=BARRED, type=pl.struct(TYPE).struct.json_encode(), said=said)
    return cells.sort("rank").unique("cell_id", keep="last")


def kept_warning(folder: Path, before: Assessment, after: Assessment) -> Iterator[Message]:
    """Names the cells that only the earlier results keep in quarantine. A held cell has its question instead."""
    unsafe = (side.cells.filter(route=Route.QUARANTINE.value) for side in (after, before))
    if (kept := next(unsafe).join(next(unsafe), "cell_id", "anti")).height:
        cause = "{number:#cell stays/cells stay} in quarantine, as in the earlier results in {folder}: {cells:some}"
        remedy = "If that was a mistake, correct the row that says so and give its file again, or use a new folder"
        yield Message("hazards-kept", cause, remedy, number=kept.height, folder=folder, cells=kept["cell_id"].sort())


def model_to_keep(folder: Path, earlier: StoredSummary, inputs: tuple[Path, ...]) -> Path | None:
    """The folder's model, which a result without one of its own would remove. An input stays where it is."""
    entries = [dict(entry) for entry in earlier.outputs if entry.file in (MODEL_FILE, EARLIER_MODEL_FILE)]
    models = [folder / name for name in sorted(unedited(folder, {"outputs": entries}), reverse=True)]
    return models[0] if models and set(map(file_identity, models)).isdisjoint(map(file_identity, inputs)) else None


def lost_from_screening(
    folder: Path, earlier: StoredSummary, summary: Mapping[str, Any], kept_model: Path | None
) -> Iterator[Message]:
    """A warning if the earlier screening had references, a model or a stricter limit that the new one lacks."""
    notes, measured, settings = [], summary["counts"]["measured"], summary["settings"]
    if (before := earlier.counts.get("measured", 0)) > measured:
        notes.append(f"had {count(before, 'measured cell')}, and these have {measured:,}")
    for name, stricter in (("reuse_limit", operator.gt), ("risk", operator.lt)):
        if isinstance(value := earlier.settings.get(name), int | float) and stricter(value, settings[name]):
            notes.append(f"had a {name.replace('_', ' ')} of {value:g}%, and these have {settings[name]:g}%")
    if kept_model and kept_model.name == MODEL_FILE:
        notes.append(f"had a {MODEL_FILE}, which is kept as {EARLIER_MODEL_FILE}")
    if notes:
        cause = "The earlier results in {folder} {losses}"
        remedy = "If this is the same lot, screen it again with all its references and settings"
        yield Message("results-lost", cause, remedy, folder=folder, losses="; they ".join(notes))
