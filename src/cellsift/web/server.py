"""Puts the page, its routes and the guard together, and serves them."""

import ipaddress
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response

from cellsift.core.errors import CellsiftError, InputError, UsageError
from cellsift.core.messages import worded
from cellsift.core.version import __version__
from cellsift.parallel.threads import one_thread
from cellsift.report.pages import asset
from cellsift.web.endpoints import router
from cellsift.web.guard import Guard
from cellsift.web.wording import web_field
from cellsift.web.work import Jobs
from cellsift.workspace.errors import ConflictError, NotFoundError
from cellsift.workspace.opening import open_store

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = {"content-security-policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'"}
_MIN_TOKEN_LENGTH = 16  # our own choice: too long to guess
_STATUSES = {NotFoundError: 404, ConflictError: 409, UsageError: 400}


def create_app(workspace: Path, host: str = "127.0.0.1", token: str | None = None) -> FastAPI:
    jobs = Jobs()

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with one_thread(with_scipy=True):  # for good: threads that set and reset it would undo each other
            yield
            jobs.stop()

    # FastAPI's own documentation pages load from the internet.
    app = FastAPI(
        title="cellsift",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        openapi_url="/api/openapi.json",
        lifespan=lifespan,
    )
    app.state.workspace, app.state.jobs = open_store(workspace), jobs
    app.include_router(router)
    app.add_middleware(Guard, host=host, token=token)
    static = {
        file.name: file.read_text(encoding="utf-8") for file in files("cellsift.web").joinpath("static").iterdir()
    }
    static["report.css"] = asset("report.css")

    @app.get("/", include_in_schema=False)
    @app.get("/static/{name}", include_in_schema=False)
    async def page(name: str = "index.html") -> Response:
        if name not in static:
            raise NotFoundError("no-such-page", "there is no such page")
        return Response(static[name], media_type=_TYPES[Path(name).suffix], headers=_POLICY)

    @app.exception_handler(CellsiftError)
    async def refused(request: Request, error: CellsiftError) -> Response:
        return JSONResponse(
            {"detail": worded(error.message, web_field), "code": error.code}, _STATUSES.get(type(error), 422)
        )

    @app.exception_handler(OSError)
    async def not_stored(request: Request, error: OSError) -> Response:
        detail = f"that could not be stored ({error.strerror}). Check its name, and the room on the disk."
        return JSONResponse({"detail": detail}, 507)

    return app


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
