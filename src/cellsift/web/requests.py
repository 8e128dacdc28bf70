"""What a request is handed: the desk, the jobs, its lot, its upload and its form.

Every form is answered with a redirect, also when it is refused. The address then names the outcome, so that a reload
shows the message and the typed text again, and sends nothing twice.
"""

import asyncio
import hashlib
import math
import secrets
import shutil
from collections import OrderedDict
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, TypeAlias, cast
from urllib.parse import unquote
from weakref import WeakValueDictionary

from fastapi import Depends, Request
from fastapi.responses import RedirectResponse, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import URL, FormData, UploadFile

from cellsift.api.desk import Desk, LotRow, StockChange, Uploads, safe_name
from cellsift.core.errors import UsageError
from cellsift.web.guard import MAX_JSON_BYTES
from cellsift.web.jobs import Jobs

NamedFiles: TypeAlias = list[tuple[str, Path]]
OPERATOR_COOKIE = "cellsift_operator"
UNNAMED = "upload.csv"
OUTCOME = "outcome"  # the parameter of the address
_MOST_KEPT = 500  # outcomes; our own choice: far more than the tabs that are open


def operator_of(request: Request) -> str | None:
    return unquote(request.cookies.get(OPERATOR_COOKIE, "")) or None


async def _desk(request: Request) -> Desk:
    return Desk(request.app.state.desk.workspace, operator_of(request))


TheDesk = Annotated[Desk, Depends(_desk)]


async def _jobs(request: Request) -> Jobs:
    return cast(Jobs, request.app.state.jobs)


def _lot(lot_id: int, desk: TheDesk) -> LotRow:
    return desk.lot(lot_id)


def _uploads(lot_id: int, desk: TheDesk) -> Uploads:
    return desk.uploads(lot_id)


async def _upload(request: Request, desk: TheDesk, name: str = UNNAMED) -> AsyncIterator[Path]:
    with desk.store.aside() as folder:
        yield await _received(request, folder / safe_name(name).name)


async def _batch(request: Request, desk: TheDesk, name: str = "", batch: bool = False) -> AsyncIterator[NamedFiles]:
    with desk.store.aside() as folder:
        if batch:
            async with request.form() as form:
                files = await run_in_threadpool(_unpacked, form, folder)
        else:
            files = [(name, await _received(request, folder / safe_name(name).name))]
        yield files


async def _received(request: Request, path: Path) -> Path:
    """The request's body as that file."""
    with path.open("wb") as file:
        async for piece in request.stream():
            file.write(piece)
    return path


def _unpacked(form: FormData, folder: Path) -> NamedFiles:
    """Each `file` has a `name`, since browsers alter its own. The parser accepts a cut form, so `end` must follow."""
    files = [part.file for part in form.getlist("file") if isinstance(part, UploadFile)]
    if not files or [field for field, _ in form.multi_items()] != ["file", "name"] * len(files) + ["end"]:
        raise UsageError("broken-upload", "the upload did not arrive whole", "Try again")
    for number, file in enumerate(files):
        with (folder / str(number)).open("wb") as kept:
            shutil.copyfileobj(file, kept)
    return [(str(name), folder / str(number)) for number, name in enumerate(form.getlist("name"))]


TheJobs = Annotated[Jobs, Depends(_jobs)]
TheLot = Annotated[LotRow, Depends(_lot)]
TheFiles = Annotated[Uploads, Depends(_uploads)]
Upload = Annotated[Path, Depends(_upload)]
Batch = Annotated[NamedFiles, Depends(_batch)]


def whole_number(text: str) -> int:
    """From an address or a form, which may have been edited: anything else counts as 0."""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else 0


@dataclass(frozen=True)
class Outcome:
    """`errors` and `typed` are by the name of the field."""

    done: str = ""
    warnings: tuple[str, ...] = ()
    refusal: str = ""
    errors: Mapping[str, str] = field(default_factory=dict)
    typed: Mapping[str, str] = field(default_factory=dict)
    address: str = ""


class RepeatedError(Exception):
    """The form was sent before, as by a double click. The text is the address of its first answer."""


@dataclass(frozen=True)
class Outcomes:
    """The latest outcomes, by a key that is equal for a form that is sent twice."""

    by_key: OrderedDict[str, Outcome] = field(default_factory=OrderedDict)
    locks: WeakValueDictionary[str, asyncio.Lock] = field(default_factory=WeakValueDictionary)


@contextmanager
def pasted_file(desk: Desk, text: str) -> Iterator[Path]:
    """The pasted text as a file, so that it is read as an upload is."""
    with desk.store.aside() as folder:
        (folder / "pasted.txt").write_text(text + "\n", encoding="utf-8-sig", newline="")
        yield folder / "pasted.txt"


def own_address(text: str) -> str:
    """The text, if it is an address within the web app; otherwise that of the home page."""
    return text if text.startswith("/") and text[1:2] not in ("/", "\\") and text.isprintable() else "/"


@dataclass(frozen=True, eq=False)
class Form:
    request: Request
    fields: FormData
    key: str

    def __getitem__(self, name: str) -> str:
        """The field's text; empty if it was not sent."""
        return self.as_sent(name).strip()

    def as_sent(self, name: str) -> str:
        return str(self.fields.get(name, ""))

    def all(self, name: str) -> list[str]:
        return list(map(str, self.fields.getlist(name)))

    def number(self, name: str) -> int:
        return whole_number(self[name])

    def numbers(self, name: str) -> list[int]:
        """Those that the page itself has put into the form, such as the ticked rows."""
        return [int(text) for text in self.all(name) if text.isascii() and text.isdigit() and len(text) < 16]

    def done(self, text: str = "", warnings: Iterable[str] = (), *, to: str = "") -> Response:
        return self._answer(to, done=text, warnings=tuple(warnings))

    def changed(self, change: StockChange, *, to: str = "") -> Response:
        return self.done(change.done, change.warnings, to=to)

    def refuse(self, text: str, errors: Mapping[str, str] | None = None, keeping: Collection[str] = ()) -> Response:
        """Back to the form's page, with the text of these fields, or else with all that was typed."""
        typed = {name: text for name, text in self.typed.items() if name in keeping or not keeping}
        return self._answer("", refusal=text, errors=errors or {}, typed=typed)

    def go_on(self, to: str) -> Response:
        """To a further step, which is given all that was typed."""
        return self._answer(to, typed=self.typed)

    @property
    def typed(self) -> dict[str, str]:
        """Each field's text. One that was sent several times, as ticked boxes are, is also there as `name=text`."""
        sent = [(name, str(text)) for name, text in self.fields.multi_items()]
        return {f"{name}={text}": text for name, text in sent if len(text) < 16} | dict(sent)

    def _answer(self, to: str, **said: Any) -> Response:
        address = str(URL(own_address(to or self["here"])).include_query_params(**{OUTCOME: self.key}))
        outcomes = self.request.app.state.outcomes.by_key
        outcomes[self.key] = Outcome(address=address, **said)
        if len(outcomes) > _MOST_KEPT:
            outcomes.popitem(last=False)
        return RedirectResponse(address, 303)


async def _form(request: Request) -> AsyncIterator[Form]:
    # The guard bounds the form as a whole, so no field needs a limit of its own.
    fields = await request.form(max_files=0, max_fields=math.inf, max_part_size=MAX_JSON_BYTES)
    # `once` is new each time that a page is drawn, so the same text from a fresh page is no repeat.
    sent = request.url.path, fields.multi_items(), "once" in fields or secrets.token_hex()
    key, outcomes = hashlib.sha256(repr(sent).encode()).hexdigest()[:16], request.app.state.outcomes
    async with outcomes.locks.setdefault(key, asyncio.Lock()):
        if (earlier := outcomes.by_key.get(key)) and not earlier.refusal:
            raise RepeatedError(earlier.address)
        request.state.form = Form(request, fields, key)
        yield request.state.form


Posted = Annotated[Form, Depends(_form)]
