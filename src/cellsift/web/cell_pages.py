"""The stock's page and a cell's own, with what is entered there. A list has its filter and position in its address."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse, Response
from starlette.background import BackgroundTask

from cellsift.api.desk import CellFilter, Desk, today
from cellsift.core.errors import UsageError
from cellsift.core.ids import lasting_name
from cellsift.report.pages import render
from cellsift.report.screening import among_its_lot
from cellsift.report.statements import cell_documents
from cellsift.results.csv_json import csv_bytes
from cellsift.web.rendering import PAGE_SIZE, Paging, attachment, page, paper
from cellsift.web.requests import Posted, TheDesk, own_address, pasted_file, whole_number

router = APIRouter()


def cell_filter(request: Request, lots: Sequence[int]) -> CellFilter:
    given = {
        name: request.query_params.get(name, "") for name in ("search", "status", "route", "grade", "sort", "donor")
    }
    return CellFilter(lots=lots, held=bool(request.query_params.get("held")), **given)


def cell_list(request: Request, desk: Desk, lots: Sequence[int]) -> dict[str, Any]:
    """The template's `cells` and `paging`."""
    start = whole_number(request.query_params.get("start", ""))
    total, cells = desk.page_of_cells(cell_filter(request, lots), start, PAGE_SIZE)
    return {"cells": cells, "paging": Paging(start, total)}


@router.get("/stock")
def show_stock(request: Request, desk: TheDesk, lot: str = "") -> Response:
    chosen = [whole_number(lot)] if lot else []
    totals = desk.totals(chosen).to_dicts()
    return page(request, "stock.html", lots=desk.all_lots(), totals=totals, **cell_list(request, desk, chosen))


@router.get("/stock.csv")
def download_stock(request: Request, desk: TheDesk, lot: str = "") -> Response:
    cells = desk.table_of_cells(cell_filter(request, [whole_number(lot)] if lot else []))
    return attachment(f"stock-{today()}.csv", csv_bytes(cells))


@router.post("/cells")
def change_cells(form: Posted, desk: TheDesk) -> Response:
    """Those that are ticked in a list, or the one of a cell's page."""
    action, sign_off = form["action"], desk.sign_off(form["reason"] or form["why"])
    if not (cells := form.numbers("cell")):
        raise UsageError("no-cells", "no cell is ticked", "Tick the cells in the list first")
    if action == "hold":
        return form.changed(desk.hold(cells, sign_off))
    if action == "clear" or form["flag"]:  # only the flags that the page showed, so that one raised since stays
        shown = {cell: (form["flag"] or form[f"flags:{cell}"]).split("|") for cell in cells}
        return form.changed(desk.clear(shown, sign_off))
    return form.changed(desk.set_cells(cells, action, sign_off))


@router.post("/stock/record")
def record_table(form: Posted, desk: TheDesk) -> Response:
    lot = desk.lot(form.number("of_lot")).name if form["of_lot"] else None
    with pasted_file(desk, form.as_sent("table")) as path:
        return form.changed(desk.record(path, "pasted table", lot=lot, date=form["date"]))


@router.get("/backup.zip")
def download_backup(desk: TheDesk) -> Response:
    with ExitStack() as until_sent:
        path = desk.workspace.backup(until_sent.enter_context(desk.store.aside()) / "backup.zip")
        done = BackgroundTask(until_sent.pop_all().close)
    return FileResponse(path, filename=f"cellsift-backup-{today()}.zip", background=done)


@router.get("/cells/{number}")
def show_cell(request: Request, desk: TheDesk, number: int, back: str = "") -> Response:
    return page(request, "cell.html", back=back and own_address(back), **desk.cell_page(number))


@router.post("/cells/{number}/record")
def record(form: Posted, desk: TheDesk, number: int) -> Response:
    typed = {name: form[name] for name in ("capacity", "confirmed", "voltage", "date", "note")}
    return form.changed(desk.record_typed(number, typed, desk.sign_off()))


@router.post("/cells/{number}/damaged")
def mark_damaged(form: Posted, desk: TheDesk, number: int) -> Response:
    return form.changed(desk.set_mark(number, desk.sign_off(), damaged=True))


@router.post("/cells/{number}/hold-siblings")
def hold_siblings(form: Posted, desk: TheDesk, number: int) -> Response:
    if (siblings := desk.siblings(number)).is_empty():
        raise UsageError("no-cells", "no other cell has its donor")
    return form.changed(desk.hold(siblings["id"].to_list(), desk.sign_off(form["held_for"])))


@router.post("/cells/{number}/identify")
def identify(form: Posted, desk: TheDesk, number: int) -> Response:
    cell = desk.trace_cell(number)  # by its own lot's name, since a later one would part the two
    name = lasting_name(cell["lot_number"], cell["cell_id"])
    return form.changed(desk.workspace.identify(name, same_as=form["same_as"], operator=desk.operator))


@router.get("/cells/{number}/curves")
def show_curves(request: Request, desk: TheDesk, number: int) -> Response:
    shown = desk.cell_page(number)
    plots = {f"plot-{place}": plot for place, plot in enumerate(shown["plots"])}
    data = {"figures": {name: among_its_lot(plot) for name, plot in plots.items()}}
    about = {"lot": shown["lot"].name, "simulated": shown["lot"].simulated}
    html = render("curves.html", data, summary=about, cell_id=shown["cell"]["cell_id"], plots=plots)
    return paper(request, html, f"cell-{number}-curves", f"/cells/{number}")


@router.get("/cells/{number}/certificate")
def certificate(request: Request, desk: TheDesk, number: int) -> Response:
    html = cell_documents(cell := desk.trace_cell(number), today())["certificate.html"]().decode()
    return paper(request, html, f"{cell['name']}-certificate", f"/cells/{number}")
