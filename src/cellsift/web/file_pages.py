"""A lot's files and intake lists: their list, the forms that remove or replace them, and what their columns mean."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import Response

from cellsift.api.desk import FileOutcome, Uploads, columns, tally
from cellsift.core.settings import ColumnLayout
from cellsift.core.wording import count, some
from cellsift.web.rendering import PAGE_SIZE, Paging, page
from cellsift.web.requests import Posted, TheFiles
from cellsift.web.wording import FLAGS_STAY

router = APIRouter(prefix="/lots/{lot_id}")
_MOST_FOLDERS = 200  # to choose from; our own choice


def files_section(request: Request, uploads: Uploads) -> dict[str, Any]:
    """What lot_files.html shows, as `files`."""
    files = uploads.listed()
    wanted, start = request.query_params.get("file", "").strip(), request.query_params.get("files_from", "")
    found = [file for file in files if wanted.casefold() in file.name.casefold()] if wanted else files
    last_page = max(0, len(found) - 1) // PAGE_SIZE * PAGE_SIZE
    first = min(int(start) if start.isdecimal() and len(start) < 16 else 0, last_page)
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


@router.post("/files/remove")
def remove(form: Posted, files: TheFiles) -> Response:
    """One file, a folder, or all that are not used."""
    if names := form.all("name")[-1:]:
        outcomes = files.remove(names)
    elif form["not_used"]:
        if form["not_used"] != str(files.lot.revision):  # files that the user has not seen may be among them
            return form.refuse("The lot has changed meanwhile, so nothing was removed. Look at its files again.")
        names, outcomes = files.remove_many()
    elif folders := tuple(f"{folder}/" for folder in form.all("folder") if folder):
        names, outcomes = files.remove_many(folders)
    else:
        return form.refuse("Nothing was removed.", {"folder": "choose a folder."})
    refused = _refusals(outcomes)
    what = names[0] if len(names) == 1 and not refused else count(len(names) - len(outcomes), "file")
    return form.done(f"Removed {what} from the lot.", refused, to=form["back"])


@router.post("/files/offers")
def answer_offers(form: Posted, files: TheFiles) -> Response:
    """For the changed file of that name, or for all."""
    names = [name for name in files.offers() if name in form.all("name") or not form.all("name")]
    if form["answer"] != "replace":
        files.decline_offers(names)
        return form.done(f"Kept the earlier version of {count(len(names), 'file')}.")
    refused = _refusals(files.accept_offers(names))
    return form.done(f"Replaced {count(len(names) - len(refused), 'file')}.", refused)


@router.post("/files/use")
def use_otherwise(form: Posted, files: TheFiles) -> Response:
    change, outcomes = files.use_otherwise("".join(form.all("name")), form["as"])
    return form.done(change.done, [*change.warnings, *_refusals(outcomes)], to=f"/lots/{files.lot.id}")


@router.post("/intake/remove")
def remove_intake(form: Posted, files: TheFiles) -> Response:
    files.remove_intake(name := "".join(form.all("name")))
    return form.done(f"Removed the intake list {name}.", [FLAGS_STAY], to=form["back"])


@router.get("/file")
def show_file(request: Request, files: TheFiles, name: str, intake: bool = False, header: str = "") -> Response:
    file, view = columns.view_of(files, name, header, intake=intake)
    words = {name: getattr(columns, name) for name in ("MEANINGS", "LABELS", "UNITS", "SIGNS")}
    return page(request, "file.html", 200, lot=files.lot, file=file, intake=intake, view=view, **words)


@router.post("/file/columns")
def save_columns(form: Posted, files: TheFiles, name: str, intake: bool = False) -> Response:
    table = columns.view_of(files, name, form["place"], intake=intake)[1]["table"]
    # As it was when the page was drawn, or else the choices may be for other columns, or undo another tab's.
    if not table or not table.can_be_mapped or form["was"] != table.fingerprint:
        return form.refuse("The file or its columns were changed meanwhile. Check them, and save again.", keeping=[""])
    numbers = [column.number for column in table.columns]
    choices = {number: columns.Choice(form[f"meaning-{number}"], form[f"unit-{number}"]) for number in numbers}
    read_as = {column.number: column.role for column in table.columns}
    layout, faults = columns.layout_from(table.header, choices, read_as, form["sign"])
    if form["forget"]:
        layout = ColumnLayout(header=layout.header)
    elif faults:
        errors = {f"{field}-{number}": fault for (field, number), fault in faults.items()}
        return form.refuse("The columns were not saved.", errors)
    if not (affected := columns.set_layout(files, layout)):
        return form.done("Nothing was changed.")
    done = "The columns are forgotten." if form["forget"] else "The columns are remembered."
    return form.done(f"{done} Read anew: {count(sum(affected.values()), 'file')}, in {some(affected)}.")
