"""The home page and a lot's tabs, with their forms. Whichever button is pressed, nothing typed is dropped."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any
from urllib.parse import quote, urlencode

import polars as pl
from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response

from cellsift.api.desk import CAPACITY, MAX_NAME_LENGTH, Desk, Edit, FileOutcome, LotRow, Uploads, columns, tally
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.errors import CellsiftError
from cellsift.core.settings import ColumnLayout
from cellsift.core.wording import count, some
from cellsift.programmes.sheet import TITLES
from cellsift.report import words
from cellsift.results.csv_json import csv_bytes
from cellsift.web import requests
from cellsift.web.cell_pages import cell_list
from cellsift.web.jobs import Jobs
from cellsift.web.rendering import PAGE_SIZE, Paging, attachment, outcome_of, page, paper
from cellsift.web.requests import Form, Posted, TheDesk, TheFiles, TheJobs, TheLot, whole_number
from cellsift.web.wording import FLAGS_STAY, SETTING_LABELS

router = APIRouter()
_COOKIE_AGE_S = 400 * 86400  # the longest that browsers allow
_MOST_FOLDERS = 200  # to choose from; our own choice
_FIELDS_SHOWN = 120  # our own choice: a round, and a lot's usual references
_WORDS = {"labels": SETTING_LABELS, "chemistries": CHEMISTRIES, "test_titles": TITLES, "words": words}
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
    jobs.start(desk, lot := desk.create_demo())
    return form.done(to=f"/lots/{lot}")


@router.post("/lots/{number}/restore")
def restore(form: Posted, desk: TheDesk, number: int) -> Response:
    desk.restore_lot(number)
    return form.done("The lot is back.", to=f"/lots/{number}")


@router.post("/operator")
def set_operator(form: Posted) -> Response:
    name = " ".join(form["operator"].split())[:MAX_NAME_LENGTH]
    response = form.done(f"The history now names {name} for what is entered in this browser." if name else "")
    response.set_cookie(requests.OPERATOR_COOKIE, quote(name), _COOKIE_AGE_S, httponly=True, samesite="strict")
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
        shown |= {"files": _files_section(tab.request, tab.desk.uploads(tab.lot.id))} | tab.desk.models(tab.lot)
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
    return tab.show("files", files=_files_section(tab.request, tab.desk.uploads(tab.lot.id)))


@router.get("/lots/{lot_id}/settings")
def show_settings(tab: Tab) -> Response:
    return tab.show("settings", **tab.desk.models(tab.lot))


@router.get("/lots/{lot_id}/history")
def show_history(tab: Tab, start: str = "") -> Response:
    sources, first = tab.desk.sources([tab.lot.id])[::-1], whole_number(start)
    return tab.show("history", sources=sources, paging=Paging(first, len(sources)))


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
        jobs.start(desk, lot.id)
    return form.done(done, warnings, to=f"/lots/{lot.id}")


@router.get("/lots/{lot_id}/pasted")
def preview(request: Request, files: TheFiles, desk: TheDesk) -> Response:
    """What was understood of the pasted text. Nothing of it is saved yet."""
    text, fault = outcome_of(request).typed.get("pasted", ""), None
    try:
        with requests.pasted_file(desk, text) as path:
            rows, warnings = files.preview(path)
    except CellsiftError as error:
        rows, warnings, fault = [], [], error.message
    return page(request, "pasted.html", lot=files.lot, text=text, rows=rows, warnings=warnings, fault=fault)


@router.post("/lots/{lot_id}/pasted")
def save_pasted(form: Posted, lot: TheLot, desk: TheDesk, jobs: TheJobs) -> Response:
    """Only a text whose preview was shown is saved."""
    if form["then"] == "preview" or form["pasted"].splitlines() != form["previewed"].splitlines():
        return form.go_on(f"/lots/{lot.id}/pasted")
    with requests.pasted_file(desk, form.as_sent("pasted")) as path:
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


def _files_section(request: Request, uploads: Uploads) -> dict[str, Any]:
    """What lot_files.html shows, as `files`."""
    files = uploads.listed()
    wanted = request.query_params.get("file", "").strip()
    found = [file for file in files if wanted.casefold() in file.name.casefold()] if wanted else files
    last_page = max(0, len(found) - 1) // PAGE_SIZE * PAGE_SIZE
    first = min(whole_number(request.query_params.get("files_from", "")), last_page)
    folders: Counter[str] = Counter()
    for folder, number in Counter(file.name.rpartition("/")[0] for file in files).items():
        while folder:
            folders[folder] += number
            folder = folder.rpartition("/")[0]
    return {
        "tally": tally(files),
        "offers": uploads.offers(),
        "intake": uploads.intake_lists(),
        "total": len(files),
        "states": Counter(file.state for file in files),
        "rows": found[first : first + PAGE_SIZE],
        "paging": Paging(first, len(found), "files_from"),
        "folders": sorted(folders.most_common(_MOST_FOLDERS)),
    }


def _refusals(outcomes: Iterable[FileOutcome]) -> list[str]:
    return [f"{file}: {text}" for file, outcome, text in outcomes if outcome == "refused"][:PAGE_SIZE]


@router.post("/lots/{lot_id}/files/remove")
def remove(form: Posted, files: TheFiles) -> Response:
    """One file, a folder, or all that are not used."""
    names, folders = form.all("name")[-1:], tuple(f"{folder}/" for folder in form.all("folder") if folder)
    if not (names or folders or form["not_used"]):
        return form.refuse("Nothing was removed.", {"folder": "choose a folder."})
    if form["not_used"] not in ("", str(files.lot.revision)):  # files that the user has not seen may be among them
        return form.refuse("The lot has changed meanwhile, so nothing was removed. Look at its files again.")
    if not names:
        listed = files.listed()
        names = [name for name, state, _ in listed if (name.startswith(folders) if folders else state != "used")]
    refused = _refusals(outcomes := files.remove(names))
    what = names[0] if len(names) == 1 and not refused else count(len(names) - len(outcomes), "file")
    return form.done(f"Removed {what} from the lot.", refused, to=form["back"])


@router.post("/lots/{lot_id}/files/offers")
def answer_offers(form: Posted, files: TheFiles) -> Response:
    """For the changed file of that name, or for all."""
    names = [name for name in files.offers() if name in form.all("name") or not form.all("name")]
    if form["answer"] != "replace":
        files.decline_offers(names)
        return form.done(f"Kept the earlier version of {count(len(names), 'file')}.")
    refused = _refusals(files.accept_offers(names))
    return form.done(f"Replaced {count(len(names) - len(refused), 'file')}.", refused)


@router.post("/lots/{lot_id}/files/use")
def use_otherwise(form: Posted, files: TheFiles) -> Response:
    change, outcomes = files.use_otherwise("".join(form.all("name")), form["as"])
    return form.done(change.done, [*change.warnings, *_refusals(outcomes)], to=f"/lots/{files.lot.id}")


@router.post("/lots/{lot_id}/intake/remove")
def remove_intake(form: Posted, files: TheFiles) -> Response:
    files.remove_intake(name := "".join(form.all("name")))
    return form.done(f"Removed the intake list {name}.", [FLAGS_STAY], to=form["back"])


@router.get("/lots/{lot_id}/file")
def show_file(request: Request, files: TheFiles, name: str, intake: bool = False, header: str = "") -> Response:
    file, view = columns.view_of(files, name, header, intake=intake)
    words = {name: getattr(columns, name) for name in ("MEANINGS", "LABELS", "UNITS", "SIGNS")}
    return page(request, "file.html", 200, lot=files.lot, file=file, intake=intake, view=view, **words)


@router.post("/lots/{lot_id}/file/columns")
def save_columns(form: Posted, files: TheFiles, name: str, intake: bool = False) -> Response:
    table = columns.view_of(files, name, form["place"], intake=intake)[1]["table"]
    # As it was when the page was drawn, or else the choices may be for other columns, or undo another tab's.
    if not table or not table["can_be_mapped"] or form["was"] != table["fingerprint"]:
        return form.refuse("The file or its columns were changed meanwhile. Check them, and save again.", keeping=[""])
    read_as = {column["number"]: column["role"] for column in table["columns"]}
    choices = {number: columns.Choice(form[f"meaning-{number}"], form[f"unit-{number}"]) for number in read_as}
    layout, faults = columns.layout_from(table["header"], choices, read_as, form["sign"])
    if form["forget"]:
        layout = ColumnLayout(header=layout.header)
    elif faults:
        errors = {f"{field}-{number}": fault for (field, number), fault in faults.items()}
        return form.refuse("The columns were not saved.", errors)
    if not (affected := columns.set_layout(files, layout)):
        return form.done("Nothing was changed.")
    done = "The columns are forgotten." if form["forget"] else "The columns are remembered."
    return form.done(f"{done} Read anew: {count(sum(affected.values()), 'file')}, in {some(affected)}.")
