"""Puts the pages, the routes and the guard together, and serves them."""

import ipaddress
import mimetypes
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exception_handlers import http_exception_handler, request_validation_exception_handler
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse, Response
from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

from cellsift.api.desk import Desk
from cellsift.api.workspace import shell_workspace
from cellsift.core.errors import CellsiftError, ConflictError, InputError, NotFoundError, OutputError, UsageError
from cellsift.core.version import __version__
from cellsift.parallel.runner import one_thread
from cellsift.report.pages import asset
from cellsift.web import bench_pages, cell_pages, lot_pages, pack_pages, routes
from cellsift.web.guard import Guard
from cellsift.web.jobs import Jobs
from cellsift.web.rendering import page
from cellsift.web.requests import Outcomes, RepeatedError
from cellsift.web.responses import Refusal
from cellsift.web.wording import SOURCE, for_page, web_field

PAGES = lot_pages.router, cell_pages.router, pack_pages.router, bench_pages.router
_MIN_TOKEN_LENGTH = 16  # our own choice: too long to guess
_STATUSES = {NotFoundError: 404, ConflictError: 409, UsageError: 400, OutputError: 507}
# Windows' registry may call a CSV file a workbook, and a script plain text.
_MEDIA_TYPES = {
    ".css": "text/css",
    ".csv": "text/csv",
    ".js": "text/javascript",
    ".json": "application/json",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".zip": "application/zip",
}


def create_app(workspace: Path, host: str = "127.0.0.1", token: str | None = None) -> FastAPI:
    desk, jobs = Desk(shell_workspace(workspace, SOURCE, web_field)), Jobs()

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with one_thread(with_scipy=True):  # for good: threads that set and reset it would undo each other
            yield
            jobs.stop()

    # FastAPI's own documentation pages load from the internet.
    documentation: dict[str, Any] = {"docs_url": None, "redoc_url": None, "openapi_url": "/api/openapi.json"}
    app = FastAPI(title="cellsift", version=__version__, lifespan=lifespan, **documentation)
    app.state.desk, app.state.jobs, app.state.outcomes = desk, jobs, Outcomes()
    app.include_router(routes.router, responses={"4XX": {"model": Refusal}})
    for pages in PAGES:
        app.include_router(pages, include_in_schema=False)
    app.add_route("/static/report.css", lambda _: Response(asset("report.css"), media_type="text/css"))
    app.mount("/static", StaticFiles(packages=[("cellsift.web", "static")]))
    for ending, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, ending)
    app.add_middleware(Guard, host=host, token=token)
    for kind in (CellsiftError, OSError, HTTPException, RequestValidationError, RepeatedError):
        app.add_exception_handler(kind, _refused)
    return app


async def _refused(request: Request, error: Exception) -> Response:
    """A route answers with JSON, a form with its own page and the typed text, and any other page with an error page."""
    is_route = request.url.path.startswith("/api/")
    match error:
        case RepeatedError():
            return RedirectResponse(str(error), 303)
        case HTTPException() if is_route:
            return await http_exception_handler(request, error)
        case HTTPException():
            return page(request, "error.html", error.status_code, text=error.detail)
        case RequestValidationError() if is_route:
            return await request_validation_exception_handler(request, error)
        case RequestValidationError():
            return page(request, "error.html", 404, text="This address leads nowhere.")
    if not isinstance(error, CellsiftError):
        cause, remedy = "that could not be stored ({why})", "Check its name, and the room on the disk"
        error = OutputError("cannot-write", cause, remedy, why=getattr(error, "strerror", ""))
    text, status = for_page(error.message, request.app.state.desk), _STATUSES.get(type(error), 422)
    if is_route:
        quiet = request.query_params.get("quiet") == "true"  # a browser logs any other status as an error
        return JSONResponse({"detail": text, "code": error.code}, 200 if quiet else status)
    form = getattr(request.state, "form", None)
    return form.refuse(text, getattr(error, "faults", None)) if form else page(request, "error.html", status, text=text)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def run_server(workspace: Path, host: str, port: int, token: str | None, announce: Callable[[str], None]) -> None:
    if (token is not None or not _is_loopback(host)) and len(token or "") < _MIN_TOKEN_LENGTH:
        cause = "listening beyond this machine needs {@token}, or CELLSIFT_TOKEN, of {least} characters or more"
        raise UsageError("weak-token", cause, least=_MIN_TOKEN_LENGTH)
    app = create_app(workspace, host, token)
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause, remedy = "port {port} on {host} cannot be used ({why})", "Choose another with {@port}"
        raise InputError("port-in-use", cause, remedy, port=port, host=host, why=error.strerror) from error
    with listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms for the last
        address = f"[{host}]" if ":" in host else host
        announce(f"http://{address}:{listener.getsockname()[1]}/{'?token=…' if token else ''}")
        uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False, ws="none")).run([listener])
