"""The home page and a lot's tabs, with their forms. Whichever button is pressed, nothing typed is dropped."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any
from urllib.parse import quote, urlencode

import polars as pl
from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response

from cellsift.api.desk import CAPACITY, MAX_NAME_LENGTH, Desk, Edit, LotRow
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.errors import CellsiftError
from cellsift.core.wording import count
from cellsift.programmes.sheet import TITLES
from cellsift.report import words
from cellsift.report.words import standing_words
from cellsift.results.csv_json import csv_bytes
from cellsift.web.cell_pages import cell_list
from cellsift.web.file_pages import files_section
from cellsift.web.jobs import Jobs
from cellsift.web.rendering import PAGE_SIZE, Paging, attachment, outcome_of, page, paper
from cellsift.web.requests import (
    OPERATOR_COOKIE,
    Form,
    Posted,
    TheDesk,
    TheFiles,
    TheJobs,
    TheLot,
    pasted_file,
    whole_number,
)
from cellsift.web.wording import SETTING_LABELS

router = APIRouter()
_COOKIE_AGE_S = 400 * 86400  # the longest that browsers allow
_FIELDS_SHOWN = 120  # our own choice: a round, and a lot's usual references
_WORDS = {
    "labels": SETTING_LABELS,
    "chemistries": CHEMISTRIES,
    "test_titles": TITLES,
    "pack_words": words,
    "standing_words": standing_words,
}
_OF_PROGRAMME = (
    "test", "nominal", "chemistry", "series", "soc", "pulses", "max_current", "max_charge_current", "min_voltage",
    "max_voltage",
)  # fmt: skip


@router.get("/")
def home(request: Request, desk: TheDesk, jobs: TheJobs, start: int = 0) -> Response:
    shown = desk.home(PAGE_SIZE)
    return page(request, "home.html", running=jobs.running, paging=Paging(max(start, 0), len(shown["states"])), **shown)


@router.post("/lots")
def create_lot(form: Posted, desk: TheDesk) -> Response:
    number, is_new = desk.create_lot(form["name"])
    return form.done("", [] if is_new else ["A lot of that name is there already. This is it."], to=f"/lots/{number}")


@router.post("/demo")
def load_demo(form: Posted, desk: TheDesk, jobs: TheJobs) -> Response:
    jobs.screen(desk, lot := desk.create_demo())
    return form.done(to=f"/lots/{lot}")


@router.post("/lots/{number}/restore")
def restore(form: Posted, desk: TheDesk, number: int) -> Response:
    desk.restore_lot(number)
    return form.done("The lot is back.", to=f"/lots/{number}")


@router.post("/operator")
def set_operator(form: Posted) -> Response:
    name = " ".join(form["operator"].split())[:MAX_NAME_LENGTH]
    response = form.done(f"The history now names {name} for what is entered in this browser." if name else "")
    response.set_cookie(OPERATOR_COOKIE, quote(name), _COOKIE_AGE_S, httponly=True, samesite="strict")
    return response


class _Tab:
    """Draws a tab. It looks at the job before the lot is read, so that a job which ends just now is seen to end."""

    def __init__(self, request: Request, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> None:
        self.request, self.lot, self.desk, self.job = request, lot, desk, jobs.last(lot.id)

    def show(self, name: str, **shown: Any) -> Response:
        state = shown.pop("state", None) or self.desk.state_of(self.lot.id)
        about = {"tab": name, "lot": state.lot, "state": state, "job": self.job}
        return page(self.request, f"lot_{name}.html", 200, **about, **_WORDS, **shown)


Tab = Annotated[_Tab, Depends()]


@router.get("/lots/{lot_id}")
def show_next_step(tab: Tab) -> Response:
    shown = tab.desk.next_step(tab.lot.id)
    if not shown["summary"]:
        shown |= {"files": files_section(tab.request, tab.desk.uploads(tab.lot.id))} | tab.desk.models(tab.lot)
    return tab.show("next", **shown)


@router.get("/lots/{lot_id}/cells")
def show_cells(tab: Tab) -> Response:
    return tab.show("cells", **cell_list(tab.request, tab.desk, [tab.lot.id]))


@router.get("/lots/{lot_id}/capacities")
def show_capacities(tab: Tab, start: str = "") -> Response:
    shown = tab.desk.capacities(tab.lot, first := whole_number(start), _FIELDS_SHOWN)
    return tab.show("capacities", capacities=shown, paging=Paging(first, shown["total"], size=_FIELDS_SHOWN))


@router.get("/lots/{lot_id}/files")
def show_files(tab: Tab) -> Response:
    return tab.show("files", files=files_section(tab.request, tab.desk.uploads(tab.lot.id)))


@router.get("/lots/{lot_id}/settings")
def show_settings(tab: Tab) -> Response:
    return tab.show("settings", **tab.desk.models(tab.lot))


@router.get("/lots/{lot_id}/history")
def show_history(tab: Tab, start: str = "") -> Response:
    sources, first = tab.desk.sources([tab.lot.id])[::-1], whole_number(start)
    return tab.show("history", sources=sources, paging=Paging(first, len(sources)))


@router.post("/lots/{lot_id}/screen")
def screen(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    jobs.screen(desk, lot.id)
    return form.done(to=f"/lots/{lot.id}")


@router.post("/lots/{lot_id}/cancel")
def cancel(form: Posted, lot: TheLot, jobs: TheJobs) -> Response:
    """Only the job's end shows whether this came in time, so the page tells it from there."""
    jobs.cancel(lot.id)
    return form.done(to=f"/lots/{lot.id}?cancel=1")


@router.post("/lots/{lot_id}/rename")
def rename(form: Posted, lot: TheLot, desk: TheDesk) -> Response:
    desk.rename_lot(lot.id, form["name"])
    return form.done("The lot is renamed.")


@router.post("/lots/{lot_id}/delete")
def delete(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    jobs.require_idle(lot.id)
    desk.delete_lot(lot)
    return form.done(f"The lot {lot.name} is deleted. You can bring it back under “Deleted lots”.", to="/")


@router.post("/answers")
def answer(form: Posted, desk: TheDesk) -> Response:
    if not (given := form["answer"] or form["typed"]):
        return form.refuse("Press one of the answers, or type the id that was meant.")
    answers = pl.DataFrame({"question_id": form["question_id"].split("|"), "answer": given})
    return form.changed(desk.workspace.record(answers, operator=desk.operator))


@router.post("/lots/{lot_id}/undo")
def undo(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    jobs.require_idle(lot.id)
    change = desk.workspace.undo(form.number("source"), note=form[f"why-{form['source']}"], operator=desk.operator)
    return form.changed(change, to="" if any(other.id == lot.id for other in desk.all_lots()) else "/")


@router.post("/lots/{lot_id}/entries")
def save(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    names = (name for name in form.fields if name in (*SETTING_LABELS, "model") or name.startswith(CAPACITY))
    edits = {name: Edit(form[name], form[f"was:{name}"], form[f"unit:{name}"]) for name in names}
    changed, faults = desk.save_entries(lot.id, edits, (form["remove"], form["remove_file"]), desk.sign_off())
    if faults:
        refusal = f"{count(len(faults), 'field was', 'fields were')} not saved, and nothing was screened."
        return form.refuse(refusal, faults, keeping={*faults, "pasted"})
    if form["pasted"]:
        return form.go_on(f"/lots/{lot.id}/pasted")
    what = "capacities" if all(name.startswith(CAPACITY) for name in edits) else "settings"
    return _finish(form, desk, lot, jobs, f"The {what} are saved." * changed)


def _finish(
    form: Form, desk: Desk, lot: LotRow, jobs: Jobs, done: str, warnings: Sequence[str] = (), to: str = ""
) -> Response:
    """A screening leads to the lot's next step."""
    if form["then"] != "screen":
        return form.done(done or "Nothing was changed.", warnings, to=to)
    if jobs.running(lot.id):
        warnings = [*warnings, "The lot is being screened. Screen it again when that has ended."]
    else:
        jobs.screen(desk, lot.id)
    return form.done(done, warnings, to=f"/lots/{lot.id}")


@router.get("/lots/{lot_id}/pasted")
def preview(request: Request, files: TheFiles, desk: TheDesk) -> Response:
    """What was understood of the pasted text. Nothing of it is saved yet."""
    text, fault = outcome_of(request).typed.get("pasted", ""), None
    try:
        with pasted_file(desk, text) as path:
            rows, warnings = files.preview(path)
    except CellsiftError as error:
        rows, warnings, fault = [], [], error.message
    return page(request, "pasted.html", lot=files.lot, text=text, rows=rows, warnings=warnings, fault=fault)


@router.post("/lots/{lot_id}/pasted")
def save_pasted(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    """Only a text whose preview was shown is saved."""
    if form["then"] == "preview" or form["pasted"].splitlines() != form["previewed"].splitlines():
        return form.go_on(f"/lots/{lot.id}/pasted")
    with pasted_file(desk, form.as_sent("pasted")) as path:
        saved = desk.uploads(lot.id).add_capacities(path)
    return _finish(form, desk, lot, jobs, saved.done, saved.warnings, f"/lots/{lot.id}")


def _entries(given: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name in _OF_PROGRAMME if (text := given.get(name))}


@router.post("/lots/{lot_id}/programme")
def ask_for_programme(form: Posted, lot: TheLot, desk: TheDesk) -> Response:
    entries = _entries({name: form[f"programme_{name}"] for name in _OF_PROGRAMME})
    desk.programme(lot, entries)
    if lot.screened is None:  # a new lot takes the type that its programme is for, so that nobody types it twice
        label = {name: entries[name] for name in ("nominal", "chemistry") if name in entries}
        desk.set_settings(lot.id, lot.settings | label)
    return form.done(to=f"/lots/{lot.id}/programme?{urlencode(entries)}")


@router.get("/lots/{lot_id}/programme")
def show_programme(request: Request, lot: TheLot, desk: TheDesk, file: str = "") -> Response:
    result = desk.programme(lot, entries := _entries(request.query_params))
    files = [name for name in ("neware.xml", "steps.csv") if name in result._contents()]
    if file in files:
        content = result.neware_xml().encode() if file == "neware.xml" else csv_bytes(result.steps)
        return attachment(f"{entries['test']}-{file}", content)
    downloads = {name: f"/lots/{lot.id}/programme?{urlencode(entries | {'file': name})}" for name in files}
    return paper(request, result.report(), f"{entries['test']}-programme", f"/lots/{lot.id}", downloads)
