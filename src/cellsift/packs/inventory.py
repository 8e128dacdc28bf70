"""The cells on offer for packs: results, tables and an earlier plan, with what is noted of them since, judged."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import polars as pl

from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.cells.questions import Doubt, read_answers, refuse_unusable_answers
from cellsift.cells.similar_ids import SPELLING, unknown_ids
from cellsift.cells.tables import read_tables
from cellsift.core.errors import InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.records import free_names
from cellsift.core.routes import BARRED, Route, strictness
from cellsift.core.settings import ReadOptions, Settings, checked
from cellsift.grading import stored_results
from cellsift.grading.assess import Assessment, assess_as_recorded, record_warnings
from cellsift.grading.columns import as_written
from cellsift.grading.stored_results import ASSIGNMENTS_FILE, SPARES_FILE, OfferedLot, duplicate_error
from cellsift.grading.taken_out import table_in
from cellsift.io.discovery import HashedInput, Input, file_input, hashed
from cellsift.io.provenance import SUMMARY, has_later_format
from cellsift.packs.cells import PLACE, PackLayout, parse_layout, why_unusable
from cellsift.results.summary import stored_summary


@dataclass(frozen=True, eq=False)
class Inventory:
    """Some lots, and the judgement of each."""

    lots: Sequence[OfferedLot]
    judged: Sequence[Assessment]
    files: tuple[HashedInput, ...]
    warnings: tuple[Message, ...]

    @classmethod
    def of(cls, lots: Sequence[OfferedLot], files: tuple[HashedInput, ...], warnings: Sequence[Message]) -> Self:
        return cls(lots, [assess_as_recorded(lot.observations) for lot in lots], files, tuple(warnings))

    @property
    def assessment(self) -> Assessment:
        """Of all the lots. A cell that stands in several has the strictest."""
        whole = Assessment.joined(self.judged)
        return replace(whole, cells=_strictest(whole.cells, "unavailable"))

    def table(self) -> pl.DataFrame:
        """The columns of cells.csv, with the cells' origin. `reason` is null for a cell that may go into a pack."""
        tables = []
        for lot, judged in zip(self.lots, self.judged, strict=True):
            table = as_written(judged).with_columns(reason=judged.cells.select(why_unusable()).to_series())
            origin = {
                "source_file": pl.lit(lot.items[0].name) if lot.summary else pl.col("files"),
                "model_sha256": pl.lit(lot.model_sha256, pl.String),
            }
            table = table.with_columns(value.alias(name) for name, value in origin.items() if name not in table)
            tables.append(table.rename(free_names(table.columns, PLACE)))
        return _strictest(pl.concat(tables, how="diagonal_relaxed").sort("cell_id", maintain_order=True), "reason")

    def with_failed(self, cell_ids: Sequence[str]) -> Self:
        return self.with_found(observed(Quantity.FAILED, pl.DataFrame({"cell_id": cell_ids}, {"cell_id": pl.String})))

    def with_found(self, found: Observations) -> Self:
        return self.of([lot.with_found(found) for lot in self.lots], self.files, self.warnings)


def _strictest(cells: pl.DataFrame, barred_by: str) -> pl.DataFrame:
    if cells["cell_id"].is_unique().all():
        return cells
    order = (strictness(pl.col("route")), pl.col(barred_by).is_not_null())
    return cells.sort(order, descending=True, maintain_order=True).unique("cell_id", keep="first").sort("cell_id")


def read_inventory(
    tables: Sequence[Input],
    settings: Settings,
    intake: Sequence[Input] = (),
    answers: Sequence[Input] = (),
    plan: Sequence[Input] = (),
) -> Inventory:
    """The cells of the tables, and of an earlier `plan`. Only the plan's may stand in the tables too."""
    warnings: list[Message] = []
    stored_results.refuse_unread_edits(tables)
    planned = stored_results.read_lots(plan, settings, warnings) if plan else []
    offered = stored_results.read_lots(tables, settings, warnings) if tables else []
    noted = read_tables(intake, settings.read, warnings) + read_answers(answers, settings.read)
    in_plans = noted.of(Quantity.MENTIONED).filter(pl.col("file").str.ends_with(ASSIGNMENTS_FILE))
    noted += observed(Quantity.UNAVAILABLE, in_plans, text="it has a place in another plan")
    lots = [*planned, *offered]
    cell_ids = pl.concat(lot.observations.cell_ids() for lot in lots)
    warnings += unknown_ids(noted.of(Quantity.MENTIONED), cell_ids, "intake", may_all_miss=True)

    def for_lot(lot: OfferedLot) -> Observations:
        of_others = cell_ids.filter(~cell_ids.is_in(lot.observations.cell_ids().implode())).implode()
        return noted.map(lambda rows: rows.filter(~pl.col("cell_id").is_in(of_others).fill_null(False)))

    lots = [stored_results.with_later(lot, for_lot(lot), settings, warnings) for lot in lots]
    files = (*plan, *tables, *dict.fromkeys(lot.taken_out for lot in lots if lot.taken_out), *intake, *answers)
    found = Inventory.of(lots, tuple(map(hashed, files)), ())
    listed = [
        judged.cells.select("cell_id", file=pl.lit(lot.items[0].given))
        for lot, judged in zip(offered, found.judged[len(planned) :], strict=True)
    ]
    if listed[1:] and (twice := pl.concat(listed).filter(pl.col("cell_id").is_duplicated()).sort("cell_id")).height:
        raise duplicate_error(twice["cell_id"][0], twice.filter(cell_id=twice["cell_id"][0])["file"])
    if doubts := _doubts_from_other_results(found):
        found = found.with_found(doubts)
    whole = found.assessment
    refuse_unusable_answers(noted, whole.questions)
    warnings += record_warnings(whole)
    if number := whole.cells.filter(pl.col("soh_pct").is_null(), route=Route.REUSE.value).height:
        cause = "The reuse limit was not applied to {cells:#cell} without a nominal capacity"
        warnings.append(Message("no-nominal", cause, "Give {@nominal} to apply it", cells=number))
    return replace(found, warnings=tuple(dict.fromkeys(warnings)))


def _doubts_from_other_results(found: Inventory) -> Observations:
    """On the usable cells whose id, however spelt, is of an unfit cell in another lot, or in a table changed since."""
    others = [(lot.items[0].name, judged.cells) for lot, judged in zip(found.lots, found.judged, strict=True)]
    for item in (item for item, is_unchanged in _sources(found.lots).items() if not is_unchanged):
        with suppress(InputError):  # it is no table of cells
            plan = next(lot.summary for lot in found.lots if lot.summary and lot.summary.command == "regroup")
            as_planned = Settings(**checked(Settings, plan.settings, item.path).model_dump(exclude_defaults=True))
            lots = stored_results.read_lots([item], as_planned, [])
            lots = [stored_results.with_later(lot, Observations(), as_planned, []) for lot in lots]
            others += [(item.given, assess_as_recorded(lot.observations).cells) for lot in lots]
    if len(others) == 1:
        return Observations()
    is_unfit = BARRED | (pl.col("route") == Route.RECYCLE) | pl.col("unavailable").is_not_null()
    cells = pl.concat(
        rows.select("cell_id", key=SPELLING, unfit=is_unfit, lot=number, text=pl.lit(name))
        for number, (name, rows) in enumerate(others)
    )
    own = cells.filter(pl.col("lot") < len(found.lots))
    usable = own.filter(~pl.col("unfit").any().over("cell_id")).select("cell_id", "key", "lot")
    pairs = usable.join(cells.filter("unfit"), "key").filter(pl.col("lot") != pl.col("lot_right"))
    subject = pl.col("cell_id").unique().sort().str.join("|").over("text")
    return observed(Quantity.DOUBT, pairs, code=Doubt.OTHER_RESULTS.value, column=subject)


def _sources(lots: Sequence[OfferedLot]) -> dict[Input, bool]:
    """The files that the stored plans among these lots were made from, and whether each is as it was.

    A summary may be anyone's, so it leads to no other drive or computer.
    """
    entries = [
        (file_input(Path(entry.file)), entry.sha256, lot.items[0].path.anchor)
        for lot in lots
        if lot.summary and lot.summary.command == "regroup" and lot.items[0].frame is None
        for entry in lot.summary.inputs
    ]
    checksums, found = {sha256 for _, sha256, _ in entries}, {}
    for item in dict.fromkeys(item for item, _, anchor in entries if item.path.anchor == anchor):
        with suppress(InputError):  # it cannot be read
            if item.path.is_file():
                found[item] = hashed(item).sha256 in checksums
    return found


def screenings_behind(inventory: Inventory) -> list[Path]:
    """The folders of the results that its plans were made from, where those are as they were."""
    tables = (item for item, is_unchanged in _sources(inventory.lots).items() if is_unchanged)
    return [table.path.parent.resolve() for table in tables if stored_results.summary_with(table)]


@dataclass(frozen=True, eq=False)
class EarlierPlan:
    """`places` has `cell_id` and `PLACE`. `folders` are its own, and those of the plans that it has repaired.

    `demands` has the reuse limit and the risk that it was made with, which a spare from a further table must meet too.
    """

    layout: PackLayout
    places: pl.DataFrame
    tables: Sequence[Input]
    folders: Sequence[Path]
    settings: Settings
    demands: Settings


def read_earlier_plan(folder: Path, given_layout: str | None, settings: Settings) -> EarlierPlan:
    """Unless the user sets `[regroup]` anew, the plan's own limits hold."""
    if (summary := stored_summary(folder)) is None or summary.command != "regroup":
        cause = "{folder} holds no results of `cellsift regroup`"
        raise InputError("not-a-plan", cause, "Give {@earlier} the folder of the earlier plan", folder=folder)
    if has_later_format(dict(summary)):
        cause = "{folder} holds the plan of a later cellsift"
        raise InputError("later-plan", cause, "Upgrade cellsift to change it", folder=folder)
    layout = parse_layout(summary.layout)
    if given_layout and parse_layout(given_layout) != layout:
        cause = "the plan in {folder} is {layout}"
        raise UsageError("other-layout", cause, "Leave out {@layout}", folder=folder, layout=str(layout))
    own = checked(Settings, summary.settings, folder / SUMMARY)
    demands = own.model_dump(include={"reuse_limit", "risk"} - settings.model_fields_set, exclude_defaults=True)
    if not settings.regroup.model_fields_set:
        settings = settings.model_copy(update={"regroup": own.regroup})
    names = (ASSIGNMENTS_FILE, SPARES_FILE) if summary.counts.get("spares") else (ASSIGNMENTS_FILE,)
    tables = [file_input(folder / name) for name in names]
    rows = table_in(tables[0], ReadOptions(encoding=settings.read.encoding))
    numbers = (pl.col(name) if name in rows else pl.lit(None).alias(name) for name in PLACE)
    places = rows.select("cell_id", *(number.cast(pl.Int64, strict=False) for number in numbers)).drop_nulls()
    group_sizes = set(places.group_by("pack", "series_position").len()["len"])
    once = places.select(PLACE).is_unique().all() and places["cell_id"].is_unique().all()
    if not once or group_sizes != {layout.parallel} or places.height % layout.cell_count:
        cause, remedy = "{file} no longer fills every place of {layout} once", "Undo the edit, or regroup afresh"
        raise InputError("edited-plan", cause, remedy, file=folder / ASSIGNMENTS_FILE, layout=str(layout))
    folders = dict.fromkeys([folder.resolve(), *map(Path, summary.outdates)])
    return EarlierPlan(layout, places, tables, list(folders), settings, Settings(**demands))
