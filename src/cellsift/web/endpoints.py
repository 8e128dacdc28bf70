"""The JSON routes behind the page. docs/web.md describes each."""

import shutil
from collections.abc import AsyncIterator
from dataclasses import asdict
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, cast

from fastapi import APIRouter, Body, Depends, Query, Request
from fastapi.responses import FileResponse

from cellsift.api.screen import MODEL_FILE
from cellsift.core.errors import InputError, UsageError
from cellsift.core.flags import Flag, has_flag
from cellsift.core.messages import worded
from cellsift.core.settings import Options, Settings, load_settings
from cellsift.grading.grader import Grader
from cellsift.io.discovery import file_input
from cellsift.lot.intake import load_intake
from cellsift.lot.reduction import facts_of
from cellsift.packs.layout import parse_layout
from cellsift.soh.model_file import load_model
from cellsift.web import uploads, views, work
from cellsift.web.wording import SOURCE, web_field
from cellsift.workspace import flags, lot_files, lots, typed_capacities
from cellsift.workspace.cells import cell_named
from cellsift.workspace.errors import NotFoundError
from cellsift.workspace.history import stamp_of
from cellsift.workspace.lot_files import keep, safe_name
from cellsift.workspace.lots import LotRow
from cellsift.workspace.store import Store

router = APIRouter(prefix="/api")
_SETTABLE = (
    "nominal", "chemistry", "reuse_limit", "test", "soc", "window", "pulse_width", "pulses", "id_pattern", "estimator",
    "classes",
)  # fmt: skip
_MAX_TYPED_AH = 10_000  # our own choice: far above any module
Json = dict[str, Any]


async def _workspace(request: Request) -> Store:
    return cast(Store, request.app.state.workspace)


async def _jobs(request: Request) -> work.Jobs:
    return cast(work.Jobs, request.app.state.jobs)


Space = Annotated[Store, Depends(_workspace)]
Jobs = Annotated[work.Jobs, Depends(_jobs)]


def _lot(lot_id: int, space: Space) -> LotRow:
    with space.reading() as database:
        return lots.lot_numbered(database, lot_id)


Lot = Annotated[LotRow, Depends(_lot)]


async def _upload(request: Request, lot: Lot, space: Space, name: str = "upload.csv") -> AsyncIterator[Path]:
    """The request's body as a file of that name, aside until it is kept."""
    plain = safe_name(name).name
    with space.aside() as folder:
        with (folder / plain).open("wb") as file:
            async for piece in request.stream():
                file.write(piece)
        yield (folder / plain)


Upload = Annotated[Path, Depends(_upload)]


def _settings(lot: LotRow) -> Settings:
    return load_settings(cast(Options, lot.settings))


def _model_file(space: Store, lot: LotRow) -> Path | None:
    """The one that the lot was given, or the one that it fitted since."""
    candidates = [space.of(lot.id, "results", MODEL_FILE), *[work.earlier_model(space, lot.id)] * bool(lot.model_from)]
    return max((path for path in candidates if path.is_file()), key=lambda path: path.stat().st_mtime_ns, default=None)


@router.get("/lots")
def list_lots(space: Space) -> list[Json]:
    with space.reading() as database:
        summaries = [(lot, views.summary_in(space.of(lot.id, "results"))) for lot in lots.all_lots(database)]
    return [
        asdict(lot) | {"counts": summary and summary["counts"], "has_model": bool(_model_file(space, lot))}
        for lot, summary in summaries
    ]


@router.post("/lots", status_code=201)
def create_lot(space: Space, name: Annotated[str, Body(embed=True, min_length=1, max_length=200)]) -> Json:
    with space.writing() as database:
        return {"id": lots.create_lot(space, database, name)}


@router.post("/demo", status_code=201)
def create_demo(space: Space, jobs: Jobs) -> Json:
    lot_id = uploads.demo_lot(space)
    jobs.start(lot_id, partial(work.screen_stored, space, lot_id))
    return {"id": lot_id}


@router.get("/lots/{lot_id}")
def show_lot(lot: Lot, space: Space, jobs: Jobs) -> Json:
    job = jobs.by_lot.get(lot.id)
    with space.reading() as database:
        files, capacities = lot_files.file_counts(database, lot.id), typed_capacities.capacities_of(database, lot.id)
    return asdict(lot) | {
        "job": job and asdict(job),
        "files": files,
        "intake": [path.name for path in sorted(space.of(lot.id, "intake").glob("*"))],
        "capacities": [{"cell_id": i, "capacity_ah": size, "soh_pct": soh} for i, size, soh in capacities],
        "results": views.summary_in(space.of(lot.id, "results")),
        "packs": views.summary_in(space.of(lot.id, "packs")),
    }


@router.put("/lots/{lot_id}/settings")
def put_settings(lot: Lot, space: Space, settings: Json) -> Json:
    given = {key: value for key, value in settings.items() if value not in (None, "")}
    for key in sorted(given.keys() - _SETTABLE):
        cause, remedy = "the setting {key:quoted} is not known", f"Choose from {', '.join(_SETTABLE)}"
        raise UsageError("unknown-option", cause, remedy, key=key)
    load_settings(cast(Options, given))
    with space.writing() as database:
        lots.set_settings(database, lot.id, given)
    return given


@router.put("/lots/{lot_id}/files")
def put_file(lot: Lot, space: Space, upload: Upload, name: str) -> Json:
    target = space.of(lot.id, "files", relative := safe_name(name))
    keep(upload, target)
    found = uploads.recognised(target, relative.as_posix(), _settings(lot).read)
    with space.writing() as database:
        lot_files.note_files(database, lot.id, [found])
    return dict(zip(("file", "holds", "problem"), found, strict=True))


@router.delete("/lots/{lot_id}/files")
def remove_file(lot: Lot, space: Space, name: str) -> Json:
    with space.writing() as database:
        lot_files.remove_file(space, database, lot.id, name)
    return {"removed": name}


@router.put("/lots/{lot_id}/intake")
def put_intake(lot: Lot, space: Space, upload: Upload) -> Json:
    cells = facts_of(load_intake([file_input(upload)], _settings(lot).read)).height
    for earlier in space.of(lot.id, "intake").glob("*"):
        keep(earlier, space.of(lot.id, "removed", f"intake-{lot.revision}", earlier.name))
    keep(upload, space.of(lot.id, "intake", upload.name))
    with space.writing() as database:
        lot_files.note_files(database, lot.id, ())
    return {"cells": cells}


@router.put("/lots/{lot_id}/capacities")
def put_capacities(lot: Lot, space: Space, capacities: dict[str, float | None]) -> Json:
    if wrong := [cell_id for cell_id, size in capacities.items() if size is not None and not 0 <= size < _MAX_TYPED_AH]:
        raise InputError(
            "impossible-capacity",
            "the capacity of {cells:some} must be from 0 to {most:,} Ah",
            "Correct it",
            cells=wrong,
            most=_MAX_TYPED_AH,
        )
    with space.writing() as database:
        typed_capacities.set_capacities(
            database, lot.id, ((cell_id, size, None) for cell_id, size in capacities.items())
        )
    return {"saved": len(capacities)}


@router.put("/lots/{lot_id}/capacity-table")
def put_capacity_table(lot: Lot, space: Space, upload: Upload) -> Json:
    rows, notes = uploads.capacities_in(upload, _settings(lot).read, _settings(lot).safety)
    keep(upload, space.of(lot.id, "references", str(lot.revision), upload.name), replace=True)
    with space.writing() as database:
        typed_capacities.set_capacities(
            database, lot.id, rows
        )  # first, since a new value cancels the earlier confirmation
        typed_capacities.set_notes(database, lot.id, notes)
    return {"saved": len(rows)}


@router.put("/lots/{lot_id}/model")
def put_model(lot: Lot, space: Space, from_lot: Annotated[int | None, Body(embed=True)] = None) -> Json:
    """A copy is kept, so that later work on the other lot does not change this one."""
    origin = _lot(from_lot, space) if from_lot else None
    if origin:
        if not (path := _model_file(space, origin)):
            raise NotFoundError("no-model", "lot {lot} has no model", "Screen it with references first", lot=from_lot)
        with space.aside() as folder:
            keep(Path(shutil.copy(path, folder)), work.earlier_model(space, lot.id), replace=True)
    with space.writing() as database:
        lots.set_model_from(database, lot.id, origin.name if origin else None)
    return {"model_from": origin and origin.name}


@router.put("/lots/{lot_id}/model-file")
def put_model_file(lot: Lot, space: Space, upload: Upload) -> Json:
    load_model(upload)
    keep(upload, work.earlier_model(space, lot.id), replace=True)
    with space.writing() as database:
        lots.set_model_from(database, lot.id, upload.name)
    return {"model_from": upload.name}


@router.post("/lots/{lot_id}/screen", status_code=202)
def start_screening(lot: Lot, space: Space, jobs: Jobs) -> Json:
    return asdict(jobs.start(lot.id, partial(work.screen_stored, space, lot.id)))


@router.post("/lots/{lot_id}/regroup", status_code=202)
def start_regrouping(
    lot: Lot, space: Space, jobs: Jobs, layout: Annotated[str, Body()], packs: Annotated[int | None, Body(ge=1)] = None
) -> Json:
    parse_layout(layout)
    return asdict(jobs.start(lot.id, partial(work.regroup_stored, space, lot.id, layout, packs)))


@router.get("/lots/{lot_id}/job")
def show_job(lot: Lot, jobs: Jobs) -> Json | None:
    return asdict(job) if (job := jobs.by_lot.get(lot.id)) else None


@router.delete("/lots/{lot_id}/job")
def cancel_job(lot: Lot, jobs: Jobs) -> Json | None:
    if job := jobs.by_lot.get(lot.id):
        job.cancelling = True
    return show_job(lot, jobs)


@router.get("/lots/{lot_id}/cells")
def list_cells(
    lot: Lot,
    space: Space,
    search: str = "",
    route: str = "",
    sort: str = "",
    start: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    size: Annotated[int, Query(ge=1, le=1000)] = 25,
) -> Json:
    return views.cell_list(views.cells_of(space, lot.id), search, route, sort, start, size)


@router.get("/lots/{lot_id}/cell")
def show_cell(lot: Lot, space: Space, cell_id: str) -> Json:
    page = views.cell_page(views.cells_of(space, lot.id), space.of(lot.id, "view"), cell_id)
    with space.reading() as database:
        marked = flags.flags_by_hand(database, lot.id).filter(has_flag(Flag.DAMAGED))
    return page | {"marked_damaged": page["cell"]["cell_id"] in marked["cell_id"]}


@router.put("/lots/{lot_id}/damaged")
def put_damaged(lot: Lot, space: Space, cell_id: Annotated[str, Body()], damaged: Annotated[bool, Body()]) -> Json:
    with space.writing() as database:
        cell = cell_named(database, cell_id, lot.name).cell
        if damaged:
            flags.mark_damaged(database, cell, stamp_of(SOURCE))
        else:
            flags.clear_flags(database, [cell], Flag.DAMAGED, stamp_of(SOURCE, note="the mark was taken back"))
        lots.mark_changed(database, lot.id)
    return {"cell_id": cell_id, "damaged": damaged}


@lru_cache(maxsize=4)
def _grader(space: Store, lot_id: int, revision: int, path: Path, changed_ns: int) -> Grader:
    references, intake = work.reference_inputs(space, lot_id), work.intake_inputs(space, lot_id)
    return Grader(load_model(path), references, intake, _settings(_lot(lot_id, space)))


@router.post("/lots/{lot_id}/grade")
def grade(lot: Lot, space: Space, upload: Upload) -> Json:
    if not (path := _model_file(space, lot)):
        raise NotFoundError("no-model", "the lot has no model", "Screen it with references, or upload a model file")
    cells, warnings = _grader(space, lot.id, lot.revision, path, path.stat().st_mtime_ns).grade(upload)
    return {"cells": cells.to_dicts(), "warnings": worded(warnings, web_field)}


@router.get("/lots/{lot_id}/download/{kind}/{name:path}")
def download(lot: Lot, space: Space, kind: str, name: str) -> FileResponse:
    if kind not in ("results", "packs") or not (path := space.of(lot.id, kind, safe_name(name))).is_file():
        raise NotFoundError("no-such-file", "the lot has no result {name:quoted}", name=name)
    return FileResponse(
        path, filename=path.name, content_disposition_type="inline" if name == "report.html" else "attachment"
    )
