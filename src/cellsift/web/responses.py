"""What the JSON routes answer, as /api/openapi.json declares it."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict

from cellsift.api.desk import LotRow, Reference
from cellsift.core.routes import Route
from cellsift.web.jobs import Job


class Refusal(BaseModel):
    detail: str
    code: str | None = None


class Created(BaseModel):
    id: int


class Saved(BaseModel):
    saved: int
    warnings: list[str] = []


class RecordedForPack(BaseModel):
    file: str
    text: str
    warnings: list[str]


class Deleted(BaseModel):
    deleted: int


class Summary(BaseModel):
    """summary.json without its inputs. The counts of routes are those of the stock, as they are now."""

    model_config = ConfigDict(extra="allow")
    counts: dict[str, int]
    outputs: list[str]


@dataclass(frozen=True)
class Lot(LotRow):
    stale: bool


@dataclass(frozen=True)
class ListedLot(Lot):
    counts: dict[str, int] | None
    has_model: bool


class SkippedFile(BaseModel):
    file: str
    reason: str


class FileCounts(BaseModel):
    recognised: dict[str, int]
    skipped_count: int
    skipped: list[SkippedFile]


@dataclass(frozen=True)
class WholeLot(Lot):
    job: Job | None
    files: FileCounts
    intake: list[str]
    capacities: list[Reference]
    results: Summary | None
    packs: Summary | None


class ChosenModel(BaseModel):
    model_from: str | None


class Uploaded(BaseModel):
    """`text` says what came of it, where the outcome alone does not. An `offered` file waits for the user's answer."""

    file: str
    outcome: Literal["stored", "unchanged", "offered", "refused"] = "stored"
    text: str = ""


class AddedFile(Uploaded):
    holds: str | None
    problem: str | None


class AddedBatch(BaseModel):
    files: list[Uploaded]


class AddedIntake(Uploaded):
    cells: int


class AddedCapacities(Uploaded, Saved):
    pass


class AddedModel(Uploaded, ChosenModel):
    pass


class RemovedFile(BaseModel):
    removed: str


class ListedCell(BaseModel):
    cell_id: str
    route: Route
    grade: str | None
    soh_pct: float | None
    soh_low_pct: float | None
    soh_high_pct: float | None
    capacity_ah: float | None
    capacity_source: Literal["measured", "estimated", "unknown"]
    resistance_mohm: float | None
    class_id: int | None
    flags: str | None
    notes: str | None = None


class Cell(ListedCell):
    """A row of cells.csv, with all its further columns."""

    model_config = ConfigDict(extra="allow")
    reason: str | None


class CellList(BaseModel):
    total: int
    cells: list[ListedCell]


class Curve(BaseModel):
    x: list[float | None]
    y: list[float | None]


class Plot(BaseModel):
    title: str
    x_label: str
    y_label: str
    log_x: bool
    lot: list[Curve]
    own: Curve


class WholeCell(BaseModel):
    cell: Cell
    plots: list[Plot]
    marked_damaged: bool


class DamageMark(BaseModel):
    cell_id: str
    damaged: bool


class Grades(BaseModel):
    cells: list[Cell]
    warnings: list[str]


class Found(BaseModel):
    """Whether a scanned text names a cell or a pack of the stock."""

    found: bool
