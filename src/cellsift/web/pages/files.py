"""A lot's files and intake lists, on its page."""

from typing import Any

from fastapi import APIRouter, Request

from cellsift.workspace.lot_files import file_counts
from cellsift.workspace.lots import LotRow
from cellsift.workspace.store import Database, Store

router = APIRouter()


def files_section(request: Request, store: Store, database: Database, lot: LotRow) -> dict[str, Any]:
    """What lot_files.html shows, as `files`."""
    return file_counts(database, lot.id)
