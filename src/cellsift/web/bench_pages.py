"""Scanning: open what a scan names, and the bench, whose large word is what to do now with the thing in one's hand."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlencode

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse, Response

from cellsift.api.desk import Build, CellStatus, PackStatus, pack_number
from cellsift.core.errors import NotFoundError
from cellsift.core.ids import lasting_name
from cellsift.core.routes import Route
from cellsift.core.wording import count, some
from cellsift.web.rendering import PAGE_SIZE, page
from cellsift.web.requests import Posted, TheDesk, whole_number

router = APIRouter()
Cell = Mapping[str, Any]
# Green says "go ahead", and nothing else is green.
_GO, _WAIT, _STOP, _PLAIN = Route.REUSE, Route.RETEST, Route.QUARANTINE, "plain"
_ADVICE: dict[str, str] = {
    Route.REUSE: "It is free, and fit for a pack.",
    Route.RETEST: "It is not known to be good enough.",
    Route.RECYCLE: "Too little capacity is left.",
    Route.HOLD: "Do not test it or build with it until that is answered.",
    Route.QUARANTINE: "Keep it apart from the other cells, and out of every pack.",
}


class Verdict(NamedTuple):
    """The page offers the choice of a lot, or a field for the voltage, if the verdict `asks` for that."""

    tone: str
    word: str
    text: str
    asks: str = ""


_UNKNOWN = Verdict(_STOP, "Put aside", "The stock knows no such label. Scan it again, or find out where it is from.")


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith((".", "?")))


def _of_cells(cells: Sequence[Cell]) -> Verdict:
    """For the cells that one scan may mean."""
    if len(cells) < 2:
        return _of_cell(cells[0]) if cells else _UNKNOWN
    tone = next((route for route in (_STOP, Route.HOLD) if route in (cell["route"] for cell in cells)), _WAIT)
    return Verdict(tone, "Which lot?", "Several lots have a cell with this id. Choose the one in your hand.", "lot")


def _of_cell(cell: Cell) -> Verdict:
    """Safety comes first, then where the cell is, and only then what its capacity makes it fit for."""
    route, status, serial, why = cell["route"], cell["status"], cell["pack_serial"], _sentence(cell["reason"])
    if route == Route.QUARANTINE or (route == Route.HOLD and status != CellStatus.RECYCLED):
        return Verdict(route, route.capitalize(), f"{why} {_ADVICE[route]}")
    if status == CellStatus.RECYCLED:
        return Verdict(Route.RECYCLE, "Recycle", "It was written off as recycled. Do not build with it.")
    if status == CellStatus.SHIPPED:
        remedy = f"mark {serial} as returned" if serial else "open the cell, and put it back in stock"
        return Verdict(_WAIT, "Put aside", f"It was shipped. If it has come back, {remedy}.")
    if route != Route.REUSE:
        if serial:
            return Verdict(_STOP, "Replace it", f"It is no longer fit for {serial}. {why}")
        return Verdict(route, route.capitalize(), f"{_ADVICE[route]} {why}")
    if cell["hold"]:
        remedy = "Screen that lot again." if cell["stale"] else "Open the cell to settle that."
        return Verdict(_WAIT, "Put aside", f"{_sentence(cell['hold'])} {remedy}")
    if status == CellStatus.RESERVED:
        return Verdict(_PLAIN, f"Keep for {serial}" if serial else "Keep it", "It is reserved, and not free.")
    if status == CellStatus.BUILT:
        return Verdict(_PLAIN, f"Leave in {serial}" if serial else "Leave it in", "It is built in, and not free.")
    return Verdict(_GO, "Reuse", _ADVICE[route])


def _of_pack(build: Build) -> Verdict:
    status, serial = build.pack.status, build.pack.serial
    if status in (PackStatus.CANCELLED, PackStatus.DISMANTLED):
        return Verdict(_STOP, "Do not build", f"{serial} is {status}. Throw its sheet and its label away.")
    if status == PackStatus.SHIPPED:
        return Verdict(_WAIT, "Put aside", "It was shipped. If it has come back, open it, and mark it as returned.")
    if build.unfit and build.unfit.facts["lost"]:
        return Verdict(_STOP, "Repair first", "It holds a cell that is no longer fit.")
    if stopped := sum(cell["stopped"] for cell in build.cells):
        return Verdict(_WAIT, "Check first", f"{count(stopped, 'cell')} may not go in yet. See why below.")
    if status != PackStatus.PLANNED:
        return Verdict(_PLAIN, "Open the pack", f"It is {status}. Its page shows whether it may be shipped.")
    if build.is_complete:
        return Verdict(_GO, "Mark as built", "All its cells are scanned.")
    return Verdict(_GO, "Scan its cells", "Each scan shows where the cell goes.")


def _at_build(build: Build, cells: Sequence[Cell], passed_over: Sequence[Cell], *, again: bool) -> Verdict:
    """For the cells that one scan may mean, while this pack is on the bench."""
    pack, own = build.pack, _of_cells(cells)
    if not cells or pack.status == PackStatus.SHIPPED:
        return own
    if not any(cell["pack"] == pack.id for cell in cells):
        strange = f"It does not belong in {pack.serial}."
        if any(cell["route"] == Route.QUARANTINE for cell in cells):
            return own._replace(text=f"{strange} {own.text}")
        return Verdict(_STOP, "Put aside", strange)
    if len(cells) > 1 or not (place := build.place_of(cells[0]["id"])) or place["unfit"] or place["hold"]:
        return own
    if place["old"]:
        text = f"It was last checked on {place['last_checked']}, and may have run down since."
        return Verdict(_WAIT, "Measure first", text, "voltage")
    if place["apart"]:
        return _of_voltages_apart(build, place)
    word = f"Group {place['series_position']}, slot {place['slot']}"
    if pack.status != PackStatus.PLANNED:
        return Verdict(_PLAIN, word, "If it is a new cell, bring it to its group's voltage before you connect it.")
    if again:
        return Verdict(_WAIT, word, "It was scanned before. If that place is taken, two cells carry this label.")
    if not place["scanned"]:
        return Verdict(_PLAIN, word, "Scan it to tick it off.")
    text = f"It belongs in {pack.serial}."
    if others := some(cell["name"] for cell in passed_over):
        text = f"Check that it is from the lot {cells[0]['lot']}: {others} has the same id."
    return Verdict(_GO, word, text + " Connect it only at its group's voltage." * (pack.layout.parallel > 1))


def _of_voltages_apart(build: Build, place: Cell) -> Verdict:
    """The advice is to charge, since a voltage that has fallen would be taken for a leak."""
    group, high_v = place["series_position"], place["high_v"]
    if place["low"]:
        text = f"It had {place['ocv_v']:.3f} V, too far below the {high_v:.3f} V in group {group} to be connected. "
        return Verdict(_STOP, "Charge first", text + "Charge it to that, and let it rest.", "voltage")
    low = some(cell["name"] for cell in build.cells if cell["low"] and cell["series_position"] == group)
    text = f"The voltages in group {group} are too far apart. First charge {low} to {high_v:.3f} V."
    return Verdict(_STOP, "Do not connect", text, "voltage")


@router.get("/find")
def find(request: Request, desk: TheDesk, scan: str = "") -> Response:
    """Only a whole id opens a cell, so that a scan which was cut short cannot open another."""
    if (pack := pack_number(scan)) is not None:
        return RedirectResponse(f"/packs/{pack}", 303)
    if len(cells := desk.cells_scanned(scan)) == 1:
        return RedirectResponse(f"/cells/{cells[0]['id']}", 303)
    return page(request, "find.html", scan=scan, cells=cells)


@router.get("/bench")
def bench(request: Request, desk: TheDesk, scan: str = "", pack: str = "", again: str = "") -> Response:
    """What to do with the cell or the pack of this scan. `pack` is the one that is being built."""
    build, cells, verdict = None, list[dict[str, Any]](), None
    if (number := pack_number(scan := scan.strip())) is not None:
        try:
            build, _, _ = desk.at_bench(number)
            verdict = _of_pack(build)
        except NotFoundError:
            verdict = _UNKNOWN
    if pack and not build:
        build, cells, passed_over = desk.at_bench(whole_number(pack), scan)
        verdict = _at_build(build, cells, passed_over, again=bool(again)) if scan else None
    elif scan and not verdict:
        verdict = _of_cells(cells := desk.cells_scanned(scan))
    for cell in cells:
        cell["label"] = lasting_name(cell["lot_number"], cell["cell_id"])
    planned = [] if build else desk.page_of_packs(PackStatus.PLANNED, 0, PAGE_SIZE)[1]
    return page(request, "bench.html", scan=scan, verdict=verdict, cells=cells, build=build, planned=planned)


@router.post("/bench/{pack}/scan")
def scan_into_pack(form: Posted, desk: TheDesk, pack: int) -> Response:
    again = {"again": "yes"} if desk.tick_off(pack, form["scan"]) else {}
    return RedirectResponse(f"/bench?{urlencode({'pack': pack, 'scan': form['scan'], **again})}", 303)


@router.post("/bench/{pack}/voltage")
def record_voltage(form: Posted, desk: TheDesk, pack: int) -> Response:
    """The cell is still in the builder's hand, so it need not be scanned again."""
    done = desk.record_typed(form.number("cell"), {"voltage": form["voltage"]}, desk.sign_off())
    desk.tick_off(pack, form["label"])
    return form.changed(done, to=f"/bench?{urlencode({'pack': pack, 'scan': form['label']})}")


@router.post("/bench/{pack}/restart")
def start_again(form: Posted, desk: TheDesk, pack: int) -> Response:
    desk.forget_scans(pack)
    return form.done("No cell counts as scanned now.", to=f"/bench?pack={pack}")
