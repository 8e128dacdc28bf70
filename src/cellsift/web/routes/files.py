"""The JSON routes of a lot's files and intake lists."""

from fastapi import APIRouter
from pydantic import BaseModel

from cellsift.io.discovery import file_input
from cellsift.lot.intake import load_intake
from cellsift.lot.reduction import evidence_of, facts_of
from cellsift.web.dependencies import LotSettings, TheLot, TheStamp, TheStore, Upload
from cellsift.web.wording import web_field
from cellsift.workspace import lot_files
from cellsift.workspace.flags import raise_flags
from cellsift.workspace.lot_files import keep, safe_name
from cellsift.workspace.recognition import recognised

router = APIRouter(tags=["files"])


class AddedFile(BaseModel):
    file: str
    holds: str | None
    problem: str | None


class RemovedFile(BaseModel):
    removed: str


class AddedIntake(BaseModel):
    cells: int


@router.put("/lots/{lot_id}/files")
def put_file(lot: TheLot, store: TheStore, settings: LotSettings, upload: Upload, name: str) -> AddedFile:
    target = store.of(lot.id, "files", relative := safe_name(name))
    keep(upload, target)
    file, holds, problem = found = recognised(target, relative.as_posix(), settings.read, web_field)
    with store.writing() as database:
        lot_files.note_files(database, lot.id, [found])
    return AddedFile(file=file, holds=holds, problem=problem)


@router.delete("/lots/{lot_id}/files")
def remove_file(lot: TheLot, store: TheStore, name: str) -> RemovedFile:
    with store.writing() as database:
        lot_files.remove_file(store, database, lot.id, name)
    return RemovedFile(removed=name)


@router.put("/lots/{lot_id}/intake")
def put_intake(lot: TheLot, store: TheStore, settings: LotSettings, stamp: TheStamp, upload: Upload) -> AddedIntake:
    intake = load_intake([file_input(upload)], settings.read)
    with store.writing() as database:
        keep(upload, store.of(lot.id, "intake", upload.name))
        lot_files.note_files(database, lot.id, ())
        raise_flags(database, lot.id, evidence_of(intake), settings.safety, stamp)
    return AddedIntake(cells=facts_of(intake).height)
