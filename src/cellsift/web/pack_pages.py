"""The packs' pages: planning, a pack's status, results and repair, and its papers.

Each paper is made from the stock when it is asked for, so none is out of date. A shipped pack's figures are as issued.
"""

import io
import zipfile
from urllib.parse import urlencode

from fastapi import APIRouter, Request
from fastapi.responses import Response

from cellsift.api.desk import Data, FieldsError, PackStatus, pack_number, today
from cellsift.core.errors import CellsiftError, NotFoundError
from cellsift.core.settings import load_settings
from cellsift.core.wording import quoted
from cellsift.packs.cells import parse_layout
from cellsift.report.passport import draft_passport
from cellsift.report.passport.details import design_of
from cellsift.report.passport.draft import printed_passport
from cellsift.report.passport.form import as_text, entries, texts_of, with_labels
from cellsift.report.passport.values import known_values
from cellsift.report.statements import pack_documents
from cellsift.results.csv_json import csv_bytes
from cellsift.web.rendering import PAGE_SIZE, Paging, attachment, page, paper
from cellsift.web.requests import Posted, TheDesk, whole_number
from cellsift.web.wording import for_page

router = APIRouter()
_SPREADS = ("capacity_spread_pct", "resistance_spread_pct", "cell_spread_pct")
_LIMITS = (*_SPREADS, "lowest_grade", "max_check_age_days", "mix_sizes")


@router.get("/packs")
def show_packs(request: Request, desk: TheDesk, status: str = "", start: str = "") -> Response:
    shown = desk.packs_page(status, first := whole_number(start), PAGE_SIZE)
    return page(request, "packs.html", paging=Paging(first, shown["total"]), statuses=list(PackStatus), **shown)


@router.post("/packs")
def plan(form: Posted, desk: TheDesk) -> Response:
    limits: Data = {name: form[name].replace(",", ".").rstrip("% ") for name in _LIMITS if form[name]}
    packs, refusal = form.number("packs") or None, FieldsError("Nothing was planned")
    with refusal.of("layout"):
        parse_layout(form["layout"])
    if form["packs"] and not packs:
        refusal.faults["packs"] = f"{quoted(form['packs'])} is no number of packs. Type 1 or more."
    for name, text in limits.items():
        with refusal.of(name):
            load_settings({"regroup": {name: text}})
    if refusal.faults:
        raise refusal
    lots = [desk.lot(number).name for number in form.numbers("lot")]
    result = desk.workspace.plan(form["layout"], packs=packs, lot=lots, operator=desk.operator, regroup=limits)
    first, *others = (pack["serial"] for pack in result.summary["packs"])
    done = f"{first} to {others[-1]} are planned, and their" if others else f"{first} is planned, and its"
    done += " cells are reserved."
    return form.done(done, result.warnings, to="/packs" if others else f"/packs/{pack_number(first)}")


@router.get("/packs/{number}")
def show_pack(request: Request, desk: TheDesk, number: int) -> Response:
    return page(request, "pack.html", number=number, **desk.pack_page(number))


@router.post("/packs/{number}/status")
def change_status(form: Posted, desk: TheDesk, number: int) -> Response:
    status, back = form["status"].lower(), "reason" in form.fields
    sign_off = desk.sign_off(form["note"] or form["reason"], form["date"])
    doubts = [] if back else desk.to_confirm(number, status, sign_off)
    if any(doubt not in form["confirmed"] for doubt in doubts):  # a changed date may raise one that was not asked
        return form.refuse("Nothing is changed yet. Are you sure?", {"confirmed": " ".join(doubts)})
    return form.changed(desk.set_pack(number, form.number("issue"), status, sign_off, back=back))


@router.post("/packs/{number}/date")
def correct_date(form: Posted, desk: TheDesk, number: int) -> Response:
    sign_off = desk.sign_off(form["date_reason"], form["right_date"])
    return form.changed(desk.correct_date(number, form.number("issue"), form["date_of"], sign_off))


@router.post("/packs/{number}/test")
def record_test(form: Posted, desk: TheDesk, number: int) -> Response:
    change = desk.record_test(number, form.number("issue"), form["capacity"], desk.sign_off(date=form["tested_on"]))
    # The page itself tells of a hold, and that is no good news.
    others = [text for text in change.warnings if getattr(text, "code", "") != "pack-on-hold"]
    return form.done("" if change.warnings else change.done, others)


@router.post("/packs/{number}/undo")
def undo_result(form: Posted, desk: TheDesk, number: int) -> Response:
    if not form["source"]:
        return form.refuse("Nothing was undone.", {"source": "Choose the wrong one."})
    change = desk.workspace.undo(form.number("source"), note=form["slip"], operator=desk.operator)
    # The page itself tells of its wrong papers.
    own = desk.pack_page(number)["wrong_papers"]
    return form.done(change.done, [text for text in change.warnings if text != own])


@router.post("/packs/{number}/accept")
def accept_test(form: Posted, desk: TheDesk, number: int) -> Response:
    return form.changed(desk.accept_test(number, form.number("issue"), desk.sign_off(form["accepted"])))


@router.post("/packs/{number}/replace")
def replace_cell(form: Posted, desk: TheDesk, number: int) -> Response:
    issue, chosen = form.number("issue"), form.number("cell")
    sheet = desk.replace_cell(number, issue, chosen, form["state"], desk.sign_off(form["why"]))
    ((old, new),) = sheet.summary["replaced"].items()
    cell = sheet.packs[0].cells.filter(name=new).row(0, named=True)
    done = f"Take out {old} from group {cell['series_position']}, slot {cell['slot']}. Put in {new}."
    # The page has the other warnings.
    warnings = [text for text in sheet.warnings if text.code.startswith(("old-checks", "unchecked-lot", "taken-out"))]
    return form.done(f"{done} The build sheet has its label.", warnings, to=f"/packs/{number}")


@router.post("/packs/{number}/rebalance")
def rebalance(form: Posted, desk: TheDesk, number: int) -> Response:
    sheet = desk.rebalance(number, form.number("issue"), desk.sign_off())
    swaps = (f"Swap {first['name']} with {second['name']}." for first, second in sheet.summary["swaps"])
    return form.done(" ".join(swaps))


@router.get("/packs/{number}/print/{name}")
def pack_paper(
    request: Request, desk: TheDesk, number: int, name: str, shipment: int = 0, current: str = ""
) -> Response:
    own = f"/packs/{number}"
    if name == "passport":
        html = printed_passport(traced := desk.for_papers(number), desk.details(), today())
        downloads = {"as JSON": f"{own}/passport.zip"}
        return paper(request, html, f"{traced['serial']}-passport", f"{own}/passport", downloads)
    if name in ("datasheet", "label"):
        papers = pack_documents(traced := desk.for_papers(number), today(), current or None)
        make = papers.get(f"shipment-{shipment}/{name}.html", papers[f"{name}.html"])
        return paper(request, make().decode(), f"{traced['serial']}-{name}", own)
    sheet = desk.sheet(number)
    issue = "{serial}-issue-{issue}".format_map(sheet.summary["packs"][0])
    if name == "sheet":
        return paper(request, sheet.report(), f"{issue}-build-sheet", own)
    if name == "assignments.csv":
        return attachment(f"{issue}.csv", csv_bytes(sheet.assignments))
    raise NotFoundError("no-such-page", "there is no such page")


@router.post("/packs/{number}/datasheet")
def ask_for_datasheet(form: Posted, desk: TheDesk, number: int) -> Response:
    """A bad current is refused here, on the form's page."""
    pack_documents(desk.for_papers(number), today(), form["current"])
    return form.done(to=f"/packs/{number}/print/datasheet?{urlencode({'current': form['current']})}")


@router.get("/packs/{number}/passport")
def show_passport(request: Request, desk: TheDesk, number: int) -> Response:
    pack, details = desk.for_papers(number), desk.details()
    given, passport, fault, known = details.given(pack), None, None, {}
    try:
        passport, known = draft_passport(pack, details, today()), known_values(pack, details)
    except CellsiftError as error:  # as when the pack no longer is what its details say
        fault = error.message
    form: Data = {"entries": list(entries(pack, given)), "texts": texts_of(given), "overruled": details.overruled(pack)}
    # A file may hold values that name no design or pack. They count for none, but the maker need not look them up.
    form |= {"known": known, "unowned": details.values, "as_text": as_text, "with_labels": with_labels}
    draft = {"pack": pack, "design": design_of(pack), "passport": passport, "fault": fault}
    return page(request, "passport.html", 200, number=number, **draft, **form)


@router.post("/packs/{number}/passport")
def save_details(form: Posted, desk: TheDesk, number: int) -> Response:
    typed = {name: form[name] for name in form.fields}
    shown = {name.removeprefix("was "): text for name, text in typed.items() if name.startswith("was ")}
    changed, faults = desk.save_details(number, shown, typed)
    if not faults:
        return form.done("The details are saved." if changed else "Nothing was changed.")
    errors = {name: with_labels(for_page(error.message, desk)) for name, error in faults.items()}
    # The other fields are drawn anew, so that sending the form again undoes nobody else's change.
    edited = [name for name in typed if name in changed or name.rsplit("/", 2)[0] in changed]
    return form.refuse("Nothing was saved.", errors, edited)


@router.get("/packs/{number}/passport.zip")
def download_passport(desk: TheDesk, number: int) -> Response:
    pack = desk.for_papers(number)
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, make in draft_passport(pack, desk.details(), today()).files.items():
            archive.writestr(name, make())
    return attachment(f"{pack['serial']}-passport.zip", content.getvalue())
