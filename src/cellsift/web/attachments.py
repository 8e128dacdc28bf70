"""A file that is made for one request."""

from pathlib import PurePath
from urllib.parse import quote

from fastapi.responses import Response

# Not left to `mimetypes`, which asks Windows' registry. That calls a CSV file a workbook where Excel is installed.
_MEDIA_TYPES = {
    ".csv": "text/csv",
    ".html": "text/html",
    ".json": "application/json",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".zip": "application/zip",
}


def media_type(name: str) -> str:
    return _MEDIA_TYPES.get(PurePath(name).suffix.lower(), "application/octet-stream")


def download_headers(name: str) -> dict[str, str]:
    return {"content-disposition": f"attachment; filename*=utf-8''{quote(name, safe='')}"}


def attachment(name: str, content: bytes) -> Response:
    return Response(content, media_type=media_type(name), headers=download_headers(name))
