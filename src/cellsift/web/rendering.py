"""What the server sends: a page from its template, a paper to print, or a file to download."""

import mimetypes
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import PureWindowsPath
from typing import Any
from urllib.parse import quote, urlencode

from fastapi import Request
from fastapi.responses import HTMLResponse, Response
from jinja2 import Environment

from cellsift.api.desk import CellStatus, pack_number
from cellsift.core.flags import Flag
from cellsift.core.ids import lasting_name
from cellsift.core.version import __version__
from cellsift.fast_tests import all_tests
from cellsift.report.pages import template_environment
from cellsift.soh.estimators import ESTIMATORS
from cellsift.web.requests import OUTCOME, Outcome, operator_of
from cellsift.web.wording import ROUTE_ADVICE, TERMS, for_page

PAGE_SIZE = 50  # rows of a list; our own choice: about two screens
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'self'"


def attachment(name: str, content: bytes) -> Response:
    disposition = f"attachment; filename*=utf-8''{quote(name, safe='')}"
    return Response(content, media_type=mimetypes.guess_type(name)[0], headers={"content-disposition": disposition})


@dataclass(frozen=True)
class Paging:
    """The rows that a list shows of its `total`, as the parameter of that `name` says."""

    start: int
    total: int
    name: str = "start"
    size: int = PAGE_SIZE


def outcome_of(request: Request) -> Outcome:
    outcome: Outcome = request.app.state.outcomes.by_key.get(request.query_params.get(OUTCOME), Outcome())
    return outcome


def address(request: Request, **changes: object) -> str:
    """This page's address with these parameters changed. An empty one is left out, and so is the outcome."""
    kept = [(name, text) for name, text in request.query_params.multi_items() if name not in (OUTCOME, *changes)]
    query = urlencode([(name, value) for name, value in (*kept, *changes.items()) if value])
    return request.url.path + f"?{query}" * bool(query)


def paper(request: Request, html: str, name: str, back: str, downloads: Mapping[str, str] | None = None) -> Response:
    """A document under a bar that prints it, downloads it as `name`.html, leads back, and takes a scan.

    The policy is widened just for the document's own styles and scripts.
    """
    if request.query_params.get("download"):
        return attachment(re.sub(r"[^\w.-]+", "-", name) + ".html", html.encode())
    policy = "".join(re.findall(r'<meta http-equiv="Content-Security-Policy"[^>]*>', html)[:1])
    scripts = " ".join(f"'{digest}'" for digest in re.findall(r"sha256-[\w+/=]+", policy))
    links = {"own": address(request, download=1), "back": back, "downloads": downloads or {}}
    bar = _environment().get_template("paper_bar.html").render(links)
    own = f"style-src 'self' 'unsafe-inline'; script-src 'self' {scripts}"
    html = html.replace(policy, "", 1).replace("<body>", f"<body>{bar}", 1)
    return HTMLResponse(html, headers={"content-security-policy": f"{_POLICY.replace('data:', 'data: blob:')}; {own}"})


@cache
def _environment() -> Environment:
    environment = template_environment("cellsift.web")
    environment.trim_blocks = False  # it would run sentences together
    environment.filters["sentence"] = lambda text: text[:1].upper() + text[1:]
    environment.filters["file_name"] = lambda path: PureWindowsPath(path).name  # which knows both kinds of slash
    environment.globals.update(TERMS=TERMS, ROUTE_ADVICE=ROUTE_ADVICE, version=__version__)
    environment.globals.update(FLAGS={flag.value: flag.meaning for flag in Flag}, CELL_STATUSES=list(CellStatus))
    environment.globals.update(TESTS=[test.name for test in all_tests()], ESTIMATORS=ESTIMATORS)
    environment.globals.update(lasting_name=lasting_name, pack_number=pack_number)
    return environment


def page(request: Request, template: str, status: int = 200, **context: Any) -> HTMLResponse:
    context |= {"query": request.query_params, "path": request.url.path, "address": partial(address, request)}
    context |= {"outcome": outcome_of(request), "once": secrets.token_hex(8), "operator": operator_of(request)}
    context |= {"status_code": status, "explained": set(), "worded": partial(for_page, desk=request.app.state.desk)}
    html = _environment().get_template(template).render(context)
    return HTMLResponse(html, status, {"content-security-policy": _POLICY})
