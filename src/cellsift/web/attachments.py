"""A file that is made for one request."""

import mimetypes
from urllib.parse import quote

from fastapi.responses import Response


def download_headers(name: str) -> dict[str, str]:
    return {"content-disposition": f"attachment; filename*=utf-8''{quote(name, safe='')}"}


def attachment(name: str, content: bytes) -> Response:
    return Response(
        content, media_type=mimetypes.guess_type(name)[0] or "application/octet-stream", headers=download_headers(name)
    )
