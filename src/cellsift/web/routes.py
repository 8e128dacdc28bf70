"""The JSON routes under /api, which docs/web.md describes. The pages' script uploads through them too."""

import re
from html import escape
from pathlib import Path, PureWindowsPath
from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Request
from fastapi.responses import FileResponse, HTMLResponse, Response

from cellsift.api.desk import MAX_NAME_LENGTH, CellFilter, Data, Desk, pack_number, safe_name, tally
from cellsift.core.errors import InputError, NotFoundError, OutputError, UsageError
from cellsift.core.wording import count
from cellsift.io.provenance import SUMMARY, read_manifest
from cellsift.packs.cells import parse_layout
from cellsift.results.csv_json import csv_bytes, json_bytes
from cellsift.results.exports import workbook_bytes
from cellsift.web import responses
from cellsift.web.jobs import Job
from cellsift.web.rendering import attachment, paper
from cellsift.web.requests import UNNAMED, Batch, TheDesk, TheFiles, TheJobs, TheLot, Upload
from cellsift.web.wording import FLAGS_STAY, SETTING_LABELS, for_page, web_field, without_server_paths

router = APIRouter(prefix="/api")
Name = Annotated[str, Body(embed=True, min_length=1, max_length=MAX_NAME_LENGTH)]
Text = Annotated[str, Body()]
OptionalText = Annotated[str | None, Body()]
_FILE = {
    "description": "The file.",
    "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
}
_MOST_SKIPPED = 50  # in the description of a lot, as released


@router.get("/lots", response_model=list[responses.ListedLot], tags=["lots"])
def list_lots(desk: TheDesk) -> list[Data]:
    return desk.listed_lots()


@router.post("/lots", status_code=201, tags=["lots"])
def create_lot(desk: TheDesk, name: Name) -> responses.Created:
    """A lot of that name that is still untouched is given again. Beside any other, the new one gets a number."""
    return responses.Created(id=desk.create_lot(name, beside_used=True)[0])


@router.post("/demo", status_code=201, tags=["lots"])
def create_demo_lot(desk: TheDesk, jobs: TheJobs) -> responses.Created:
    jobs.start(desk, lot := desk.create_demo())
    return responses.Created(id=lot)


@router.get("/lots/{lot_id}", response_model=responses.WholeLot, tags=["lots"])
def show_lot(lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Data:
    job, files = jobs.last(lot.id), desk.uploads(lot.id).listed()
    others = [{"file": file.name, "reason": file.text} for file in files if file.state != "used"]
    counts = {"recognised": tally(files), "skipped_count": len(others), "skipped": others[:_MOST_SKIPPED]}
    return {"job": job, "files": counts} | desk.described_lot(lot.id)


@router.patch("/lots/{lot_id}", response_model=responses.Lot, tags=["lots"])
def rename_lot(lot: TheLot, desk: TheDesk, name: Name) -> Data:
    desk.rename_lot(lot.id, name)
    return desk.described_lot(lot.id)


@router.delete("/lots/{lot_id}", tags=["lots"])
def remove_lot(lot: TheLot, desk: TheDesk, jobs: TheJobs) -> responses.Deleted:
    jobs.require_idle(lot.id)
    desk.delete_lot(lot)
    return responses.Deleted(deleted=lot.id)


@router.put("/lots/{lot_id}/settings", tags=["lots"])
def put_settings(lot: TheLot, desk: TheDesk, settings: Data) -> Data:
    given = {key: value for key, value in settings.items() if value not in (None, "")}
    for key in sorted(given.keys() - SETTING_LABELS):
        cause, remedy = "the setting {key:quoted} is not known", f"Choose from {', '.join(SETTING_LABELS)}"
        raise UsageError("unknown-option", cause, remedy, key=key)
    desk.set_settings(lot.id, given)
    return given


@router.post("/lots/{lot_id}/screen", status_code=202, tags=["lots"])
def start_screening(lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Job:
    return jobs.start(desk, lot.id)


@router.post("/lots/{lot_id}/regroup", status_code=202, tags=["lots"])
def start_regrouping(
    lot: TheLot, desk: TheDesk, jobs: TheJobs, layout: Text, packs: Annotated[int | None, Body(ge=1)] = None
) -> Job:
    parse_layout(layout)
    return jobs.start(desk, lot.id, (layout, packs))


@router.get("/lots/{lot_id}/job", tags=["lots"])
def show_job(lot: TheLot, jobs: TheJobs) -> Job | None:
    return jobs.last(lot.id)


@router.delete("/lots/{lot_id}/job", tags=["lots"])
def cancel_job(lot: TheLot, jobs: TheJobs) -> Job | None:
    jobs.cancel(lot.id)
    return jobs.last(lot.id)


@router.put("/lots/{lot_id}/files", tags=["files"])
def put_files(
    files: TheFiles, desk: TheDesk, sent: Batch, batch: bool = False, replaces: str = ""
) -> responses.AddedFile | responses.AddedBatch:
    """One file, or a batch. In a batch each file has its own outcome, so one bad file costs no other."""
    if batch:
        outcomes = [added._replace(text=for_page(added.text, desk))._asdict() for added in files.add(sent)]
        return responses.AddedBatch.model_validate({"files": outcomes})
    added = files.add_one(*sent[0], replaces)
    file = files.named(added.file)
    holds, problem = (file.text, None) if file.state == "used" else (None, file.text)
    return responses.AddedFile(**added._asdict(), holds=holds, problem=problem)


@router.delete("/lots/{lot_id}/files", tags=["files"])
def remove_file(files: TheFiles, name: str) -> responses.RemovedFile:
    if refusals := files.remove([safe_name(name).as_posix()]):
        raise OutputError(refusals[0].text)
    return responses.RemovedFile(removed=name)


@router.put("/lots/{lot_id}/intake", tags=["files"])
def put_intake(files: TheFiles, upload: Upload, replaces: str = "", keep_unread: bool = False) -> responses.AddedIntake:
    """`keep_unread` keeps a list that is not understood, so that its columns can be named and it is not forgotten."""
    kept, is_new = files.add_intake(upload, replaces, keep_unread=keep_unread)
    if not is_new:
        return responses.AddedIntake(file=kept.name, cells=kept.cells, outcome="unchanged")
    text = "" if kept.problem else f"The intake list {kept.name} names {count(kept.cells, 'cell')}."
    text += f" The earlier list is removed. {FLAGS_STAY}" * bool(replaces)
    return responses.AddedIntake(file=kept.name, cells=kept.cells, text=text.strip())


@router.put("/lots/{lot_id}/capacities", tags=["references"])
def put_capacities(lot: TheLot, desk: TheDesk, capacities: dict[str, float | None]) -> responses.Saved:
    warnings = desk.put_capacities(lot, capacities, desk.sign_off())
    saved = len(capacities) - sum(warning.facts["number"] for warning in warnings)
    return responses.Saved(saved=saved, warnings=[for_page(warning, desk) for warning in warnings])


@router.put("/lots/{lot_id}/capacity-table", tags=["references"])
def put_capacity_table(files: TheFiles, desk: TheDesk, upload: Upload) -> responses.AddedCapacities:
    try:
        saved = files.add_capacities(upload)
    except InputError as error:
        if web_field("read.columns", "") not in (text := for_page(error.message, desk)):
            raise
        raise InputError(error.code, "{text} To get that page, add the table under “Files”", text=text) from error
    warnings = [for_page(warning, desk) for warning in saved.warnings]
    return responses.AddedCapacities(file=upload.name, saved=saved.entries, text=saved.done, warnings=warnings)


@router.put("/lots/{lot_id}/model", tags=["references"])
def put_model(
    lot: TheLot, desk: TheDesk, from_lot: Annotated[int | None, Body(embed=True)] = None
) -> responses.ChosenModel:
    return responses.ChosenModel(model_from=desk.choose_model(lot.id, from_lot or None))


@router.put("/lots/{lot_id}/model-file", tags=["references"])
def put_model_file(files: TheFiles, upload: Upload) -> responses.AddedModel:
    files.use_model_file(upload)
    return responses.AddedModel(file=upload.name, model_from=upload.name, text=f"The model is {upload.name}.")


@router.get("/lots/{lot_id}/cells", response_model=responses.CellList, tags=["cells"])
def list_cells(
    lot: TheLot,
    desk: TheDesk,
    search: str = "",
    route: str = "",
    sort: str = "",
    start: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    size: Annotated[int, Query(ge=1, le=1000)] = 25,
) -> Data:
    total, cells = desk.page_of_cells(CellFilter(search, [lot.id], route=route, sort=sort), start, size)
    if lot.screened is None and not total:
        raise NotFoundError("not-screened", "the lot has not been screened yet", "Screen it first")
    return {"total": total, "cells": cells}


@router.get("/lots/{lot_id}/cell", response_model=responses.WholeCell, tags=["cells"])
def show_cell(lot: TheLot, desk: TheDesk, cell_id: str) -> Data:
    return desk.described_cell(lot, cell_id)


@router.put("/lots/{lot_id}/damaged", tags=["cells"])
def put_damaged(
    lot: TheLot, desk: TheDesk, cell_id: Text, damaged: Annotated[bool, Body()], reason: OptionalText = None
) -> responses.DamageMark:
    """A mark counts at once. Taking it back needs a reason, and never clears damage that a list has noted."""
    desk.set_mark(desk.cell_named(cell_id, lot.name).cell, desk.sign_off(reason), damaged=damaged)
    return responses.DamageMark(cell_id=cell_id, damaged=damaged)


@router.post("/lots/{lot_id}/grade", response_model=responses.Grades, tags=["cells"])
def grade(request: Request, files: TheFiles, desk: TheDesk, upload: Upload) -> Data:
    cells, warnings = files.grade(upload)
    if "name" not in request.query_params and any(cell["cell_id"] == Path(UNNAMED).stem for cell in cells):
        remedy = "Give the file's name with the request, as ?name=A17.csv, or add a column cell_id"
        raise InputError("no-id", "the file does not say which cell it is of", remedy)
    return {"cells": cells, "warnings": [for_page(warning, desk) for warning in warnings]}


@router.get("/find", tags=["cells"])
def find(desk: TheDesk, text: str) -> responses.Found:
    return responses.Found(found=pack_number(text) is not None or bool(desk.cells_scanned(text)))


@router.put("/packs/{number}/log", tags=["packs"])
def put_log(desk: TheDesk, number: int, upload: Upload) -> responses.RecordedForPack:
    change = desk.record(upload, upload.name, pack=f"PACK-{number}")
    warnings = [for_page(warning, desk) for warning in change.warnings]
    return responses.RecordedForPack(file=upload.name, text=change.done, warnings=warnings)


@router.get(
    "/lots/{lot_id}/download/{kind}/{name:path}", response_class=FileResponse, responses={200: _FILE}, tags=["results"]
)
def download(request: Request, files: TheFiles, desk: TheDesk, kind: str, name: str) -> Response:
    """Tables of cells are written from the stock as it is now. An outdated report says so on its face."""
    if kind == "results" and (table := files.present_table(name)) is not None:
        return attachment(name, csv_bytes(table) if name.endswith(".csv") else workbook_bytes(table, "cells"))
    path, changes = files.result(kind, name)
    if name == SUMMARY and (summary := read_manifest(path)):
        return attachment(name, json_bytes(_without_paths(summary, desk)))
    if name != "report.html":
        return FileResponse(path, filename=path.name)
    text = escape(" ".join(for_page(change, desk) for change in changes))
    notice = f'<p class="notice outdated">Outdated. {text}</p>' if changes else ""
    head, start, rest = path.read_text(encoding="utf-8", errors="replace").partition("<main>")
    main, end, scripts = rest.partition("</main>")
    # The report of a lot that was screened on the command line names its flags.
    main = re.sub(r">[^<]+", lambda text: for_page(text[0], desk) if " --" in text[0] else text[0], main)
    report = head + start + notice + main + end + scripts
    if "text/html" not in request.headers.get("accept", "") and "download" not in request.query_params:  # a program
        return HTMLResponse(report)
    return paper(request, report, f"{files.lot.name}-report", f"/lots/{files.lot.id}")


def _without_paths(data: Any, desk: Desk) -> Any:
    """The JSON data with each file named from its lot's folder, or by its bare name if it lies elsewhere."""
    if isinstance(data, dict):
        data = {key: _without_paths(value, desk) for key, value in data.items()}
        path = PureWindowsPath(str(data.get("file")))  # which knows both kinds of slash
        return data | {"file": path.name} if path.root else data
    if isinstance(data, list):
        return [_without_paths(item, desk) for item in data]
    return without_server_paths(data, desk) if isinstance(data, str) else data
