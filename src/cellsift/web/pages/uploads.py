"""Where upload.js sends files. A refusal has status 200 too, since a browser logs any other as an error."""

from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Request
from pydantic import BaseModel

from cellsift.core.errors import CellsiftError
from cellsift.core.wording import count
from cellsift.web.batches import unpacked
from cellsift.web.dependencies import LotSettings, TheLot, TheStamp, TheStore
from cellsift.web.routes.files import put_file, put_intake
from cellsift.web.routes.references import put_capacity_table, put_model_file
from cellsift.web.wording import for_page
from cellsift.workspace.lot_files import safe_name
from cellsift.workspace.store import Store

router = APIRouter(prefix="/lots/{lot_id}/upload")


class FileOutcome(BaseModel):
    file: str
    outcome: Literal["stored", "unchanged", "offered", "refused"]
    text: str = ""


class Uploaded(BaseModel):
    files: list[FileOutcome]


async def _batch(request: Request, store: TheStore) -> AsyncIterator[list[tuple[str, Path]]]:
    with store.aside() as folder:
        yield await unpacked(request.stream(), folder)


async def _single(request: Request, store: TheStore) -> AsyncIterator[Path]:
    """The request's body. Its name is judged later, so that a bad one is an outcome like any other."""
    with store.aside() as folder:
        with (folder / ".received").open("wb") as file:
            async for piece in request.stream():
                file.write(piece)
        yield folder / ".received"


Batch = Annotated[list[tuple[str, Path]], Depends(_batch)]
Single = Annotated[Path, Depends(_single)]


def _outcome(store: Store, body: Path, name: str, take: Callable[[Path], str]) -> Uploaded:
    """`take` is given the file under its own name, and says what it did."""
    try:
        text = take(body.replace(body.with_name(safe_name(name).name)))
    except CellsiftError as error:
        return Uploaded(files=[FileOutcome(file=name, outcome="refused", text=for_page(error.message, store))])
    return Uploaded(files=[FileOutcome(file=name, outcome="stored", text=text)])


@router.put("/files")
def upload_files(lot: TheLot, store: TheStore, settings: LotSettings, batch: Batch) -> Uploaded:
    def one(name: str, body: Path) -> FileOutcome:
        return _outcome(store, body, name, lambda path: put_file(lot, store, settings, path, name).file[:0]).files[0]

    return Uploaded(files=[one(*file) for file in batch])


@router.put("/intake")
def upload_intake(
    lot: TheLot, store: TheStore, settings: LotSettings, stamp: TheStamp, body: Single, name: str
) -> Uploaded:
    def take(upload: Path) -> str:
        return f"The intake list {name} names {count(put_intake(lot, store, settings, stamp, upload).cells, 'cell')}."

    return _outcome(store, body, name, take)


@router.put("/capacity-table")
def upload_capacities(
    lot: TheLot, store: TheStore, settings: LotSettings, stamp: TheStamp, body: Single, name: str
) -> Uploaded:
    def take(upload: Path) -> str:
        saved = put_capacity_table(lot, store, settings, stamp, upload).saved
        return f"Saved the capacities of {count(saved, 'cell')} from {name}."

    return _outcome(store, body, name, take)


@router.put("/model-file")
def upload_model(lot: TheLot, store: TheStore, body: Single, name: str) -> Uploaded:
    return _outcome(store, body, name, lambda upload: f"The model is {put_model_file(lot, store, upload).model_from}.")
