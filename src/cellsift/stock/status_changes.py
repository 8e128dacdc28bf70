"""Set the status of packs and cells, and say which cells of a pack may be built in."""

import datetime
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.cells.columns import NOT_AVAILABLE
from cellsift.cells.observations import Quantity
from cellsift.core.errors import ConflictError, UsageError
from cellsift.core.messages import Message
from cellsift.core.routes import Route
from cellsift.core.settings import require_choice
from cellsift.core.wording import some
from cellsift.packs.summary import widest_gap_v
from cellsift.stock.cells import cells_known_as, cells_scanned, on_unfit
from cellsift.stock.changes import Change, StockChange
from cellsift.stock.history import RETIRED, SERVICE_OF, CellStatus, EntryKind, PackStatus, SignOff, names_hazard, today
from cellsift.stock.packs import Pack
from cellsift.stock.sources import Kind
from cellsift.stock.store import AMONG, Database
from cellsift.stock.trace import keep_as_issued

_AFTERWARDS: dict[str, str] = {
    PackStatus.RETURNED: " It can be repaired, shipped again or dismantled.",
    PackStatus.CANCELLED: " Its cells are free again.",
    PackStatus.DISMANTLED: " Its cells are back in stock, and need a new test.",
}
_VOLTS = re.compile(r"(?i)\d ?v(olts?)?\b")  # a voltage in the reason for a return may be any fault
_MOST_DAYS_BEFORE_PLAN = 90  # our own choice: a pack is often entered after it was built, but more may be a wrong year


def _refuse_hazard(status: str, sign_off: SignOff, remedy: str) -> None:
    if status not in (*RETIRED, PackStatus.DISMANTLED, PackStatus.RETURNED) and names_hazard(sign_off.note):
        cause = "{note:quoted} names a hazard, so nothing can become {status}"
        raise ConflictError("hazard-in-note", cause, remedy, note=sign_off.note, status=status)


def set_pack(pack: Pack, status: str, sign_off: SignOff, *, back: bool = False) -> StockChange:
    """`back` says that its present status was a mistake, where it could also go on."""
    remedy = "If that is over, or about something else, reword it. Otherwise note it on the cell concerned"
    _refuse_hazard(status, sign_off, remedy)
    require_choice("status", status, list(PackStatus))
    if status == pack.status:
        return say_status_again(pack, status, sign_off)
    cells, goes_on = pack.cells, status in pack.status.next and not back
    if not goes_on:
        _refuse_unless_correction(pack, status, sign_off)
    elif fault := _fault(pack, status):
        facts = {"serial": pack.serial, "now": pack.status, "status": status, "fault": fault}
        raise ConflictError(fault.code, "the pack cannot be marked {status}: {fault}", **facts)
    marks = {name: True for name, holds in (("recall", goes_on and pack.is_recalled), ("back", back)) if holds}
    pack.database.update("packs", pack.id, status=status)
    if not pack.status.is_live:
        forget_scans(pack)
    change = Change(pack.database, Kind.STATUS, sign_off, name=f"{pack.serial} {status}")
    change.log(EntryKind.STATUS, {"status": status, **marks}, pack=pack.id)
    if goes_on and status in (PackStatus.SHIPPED, PackStatus.DISMANTLED):  # before its cells lose their figures
        keep_as_issued(pack.anew())
    following, of_cell = cells.filter(~cells["status"].is_in(RETIRED)), PackStatus(status).of_cells
    change.move(following, of_cell, correction=not goes_on and pack.status != PackStatus.CANCELLED)
    for cell in following["id"]:
        change.log(EntryKind.STATUS, {"status": of_cell}, cell=cell, pack=pack.id)
    warnings, expected = list(_date_warnings(pack.anew(), status)) if goes_on else [], [Route.REUSE, Route.RETEST]
    if names_hazard(sign_off.note):
        change.remark_on_pack(cells)
        cause = "The remark names a hazard, but not the cell. So each cell of {serial} is on hold"
        remedy = "Check each one, and answer its question with {@stock.questions}"
        warnings.append(Message("hazard-in-note", cause, remedy, serial=pack.serial))
        expected.append(Route.HOLD)
    elif status == PackStatus.DISMANTLED or (status == PackStatus.RETURNED and _VOLTS.search(sign_off.note or "")):
        change.note(cells)
    done = f"{pack.serial} is {status}.{_AFTERWARDS.get(status, '')}"
    return change.outcome(done, 1 + following.height, *warnings, expected=pl.col("route").is_in(expected))


def _fault(pack: Pack, status: str) -> Message | None:
    """Why the pack may not go on to this status. The bench stops the builder for the same cells."""
    if status == PackStatus.CANCELLED and pack.hold:
        cause = "{serial} has failed its test, so its cells need a new one"
        return Message("tested-pack", cause, "Mark it built and then dismantled", serial=pack.serial)
    if status not in (PackStatus.BUILT, PackStatus.SHIPPED):
        return None
    if fault := pack.obstacle or (pack.hold if status == PackStatus.SHIPPED else None):
        return fault
    if not (low := [cell for cell in build_of(pack).cells if cell["low"]]):
        return None
    charges = [f"{cell['name']} from {cell['ocv_v']:.3f} V to {cell['high_v']:.3f} V" for cell in low]
    cause = "the voltages in group {groups:some} of {serial} are too far apart to connect. Charge {charges:some}"
    remedy = "Then record the new voltages, at the bench or with {@stock.record}. "
    remedy += "If the pack is built already, record those at which its cells were connected"
    groups = dict.fromkeys(cell["series_position"] for cell in low)
    return Message("voltages-apart", cause, remedy, serial=pack.serial, groups=list(groups), charges=charges)


def _date_warnings(pack: Pack, status: str) -> Iterator[Message]:
    """What is odd about the date of a pack's new status."""
    steps = {step.data["status"]: step for step in pack.steps}
    own = steps.pop(status)
    facts = {"serial": pack.serial, "status": status, "date": own.date}
    remedy = "If a date is wrong, set that status again with the right {@date} and a {@note}"
    if own.date > today():
        yield Message("future-date", "{serial} is {status} on {date}, which is in the future", remedy, **facts)
    if status == PackStatus.SHIPPED:
        steps |= {entry.kind: entry for entry in pack.entries(EntryKind.TESTED) if entry.id < own.id}
    for other, step in steps.items():
        days = (datetime.date.fromisoformat(own.date) - datetime.date.fromisoformat(step.date)).days
        if (days if own.id < step.id else -days) > _MOST_DAYS_BEFORE_PLAN * (PackStatus.PLANNED in (status, other)):
            cause = "{serial} is {status} on {date}, {when} it was {other} on {day}"
            when = "after" if days > 0 else "before"
            yield Message("dates-out-of-order", cause, remedy, **facts, when=when, other=other, day=step.date)


def to_confirm(pack: Pack, status: str, sign_off: SignOff) -> list[str]:
    """What may be a slip in this step, though it is allowed. Where one click makes the step, ask first."""
    ships = status == PackStatus.SHIPPED
    since = "its return or repair" if pack.issue > 1 or pack.status == PackStatus.RETURNED else "it was planned"
    doubts = {
        "Dismantling ends the pack, and each of its cells will need a new test.": status == PackStatus.DISMANTLED,
        "It is not marked as built.": ships and pack.status == PackStatus.PLANNED,
        f"It has had no test since {since}, and its papers will say that it was not tested.": ships
        and not pack.final_test,
        f"The date {sign_off.date} is in the future.": sign_off.date > today(),
    }
    return [doubt for doubt, holds in doubts.items() if holds and status in pack.status.next]


def say_status_again(pack: Pack, status: str, sign_off: SignOff) -> StockChange:
    """That adds a note, and may correct the date on which the pack last reached that status."""
    serial, dates = pack.serial, pack.dates()
    if status not in (pack.status, *dates):
        raise ConflictError("bad-status", "{serial} has never been {status}", serial=serial, status=status)
    redated = sign_off.dated and dates.get(status) != sign_off.date
    if redated and not sign_off.note:
        cause, remedy = "{serial} is {status} already, with another date", "To correct it, give the reason as {@note}"
        raise ConflictError("no-reason", cause, remedy, serial=serial, status=status)
    if not sign_off.note:
        return StockChange(f"{serial} is {status} already.", 0)
    change = Change(pack.database, Kind.STATUS, sign_off, name=f"{serial} {status}")
    change.remark_on_pack(pack.cells)
    change.log(EntryKind.NOTE, {"fields": {}, **({"date_of": status} if redated else {})}, pack=pack.id)
    done = f"{serial} was {status} on {sign_off.date}: the date is corrected." if redated else f"{serial} is {status}."
    return change.outcome(done, 1, *_date_warnings(pack.anew(), status))


def correct_date(pack: Pack, status: str, sign_off: SignOff) -> StockChange:
    if not (sign_off.dated and sign_off.note):
        raise UsageError("no-reason", "a date is corrected only with a reason", "Give the right date, and say why")
    if pack.dates().get(status) == sign_off.date:
        cause = "{serial} has that date for {status} already"
        raise UsageError("nothing-typed", cause, "Give the right date", serial=pack.serial, status=status)
    return say_status_again(pack, status, sign_off)


def _refuse_unless_correction(pack: Pack, status: str, sign_off: SignOff) -> None:
    facts = {"serial": pack.serial, "now": pack.status, "status": status}
    if status != pack.earlier_status:
        remedy = "From there it can become {next:some}" if pack.status.next else "Plan a new pack"
        cause = "{serial} is {now}, and cannot become {status}"
        raise ConflictError("bad-status", cause, remedy, **facts, next=pack.status.next)
    if not sign_off.note:
        cause = "{serial} is {now}. It goes back to {status} only to correct a mistake"
        raise ConflictError("no-reason", cause, "Give the reason as {@note}", **facts)
    free = pl.col("status").is_in([CellStatus.IN_STOCK, CellStatus.FAILED]) & pl.col("pack_status").is_null()
    if not pack.status.is_live and (gone := pack.cells.filter(~free.fill_null(False))).height:
        cause = "{serial} cannot be taken up again, since {cells:some} is no longer free"
        raise ConflictError("cells-moved", cause, "Plan a new pack", serial=pack.serial, cells=gone["name"])


def set_cells(database: Database, numbers: Collection[int], status: str, sign_off: SignOff) -> StockChange:
    remedy = "Set the cells that it concerns to failed, with this note. If it is about something else, reword it"
    _refuse_hazard(status, sign_off, remedy)
    require_choice("status", status, list(CellStatus))
    cells = cells_known_as(database, numbers, also=["unavailable"])
    cells = cells.with_columns(new=pl.Series([_allowed(cell, status, sign_off) for cell in cells.to_dicts()]))
    cells = cells.with_columns(changes=(pl.col("new") != pl.col("status")) | pl.col("unavailable").is_not_null())
    changed, entered = cells.filter("changes"), cells.filter(pl.col("changes") | bool(sign_off.note))
    is_new = dict.fromkeys(entered["name"])
    done = "\n".join(f"{name} is {status}{' already' * (name not in is_new)}." for name in cells["name"])
    if entered.is_empty():
        return StockChange(done, 0)
    change = Change(database, Kind.STATUS, sign_off, name=f"{some(cells['name'])} {status}")
    for own in changed.partition_by("new"):
        change.move(own, own["new"][0])
    change.observe(Quantity.CLEARED, cells.drop_nulls("unavailable"), code=Quantity.UNAVAILABLE.value)
    # A note on a cell that goes back on the shelf is about that cell, unless it only explains a correction.
    back = pl.col("new").is_in([CellStatus.IN_STOCK, CellStatus.RESERVED]) & ~pl.col("status").is_in(RETIRED)
    change.note(cells.filter(back | names_hazard(sign_off.note)))
    for cell, new, pack, changes in entered.select("id", "new", "pack", "changes").rows():
        if changes:
            change.log(EntryKind.STATUS, {"status": new}, cell=cell, pack=pack)
        else:
            change.log(EntryKind.NOTE, {"fields": {}}, cell=cell)
    change.judge(*changed["lot_number"].unique())  # whether a namesake holds a cell depends on where it is
    return change.outcome(done, entered.height, expected=pl.lit(status == CellStatus.FAILED), cells=cells["id"])


def _allowed(now: Mapping[str, Any], status: str, sign_off: SignOff) -> str:
    """The status that the cell gets, unless it may not have it."""
    facts = {"name": now["name"], "now": now["status"], "status": status, "serial": now["pack_serial"]}
    if now["pack"] and status != CellStatus.FAILED:
        if now["status"] == CellStatus.FAILED and status == CellStatus.IN_STOCK:
            status = PackStatus(now["pack_status"]).of_cells
        if status != PackStatus(now["pack_status"]).of_cells:
            remedy = "Set the status of the pack, or replace the cell in it"
            raise ConflictError("cell-in-pack", "{name} is in {serial}, and cannot become {status}", remedy, **facts)
    if status == now["status"]:
        return status
    if now["status"] in RETIRED and status != CellStatus.RECYCLED and not sign_off.note:
        cause = "{name} is {now}. It becomes {status} only to correct a mistake"
        raise UsageError("no-reason", cause, "Give the reason as {@note}", **facts)
    is_held = now["hold"] and not now["hold"].startswith(NOT_AVAILABLE)  # a cell that is sold may well be shipped
    if status in SERVICE_OF and not now["pack"] and (now["route"] != "reuse" or is_held):
        cause, reason = "{name} cannot be marked {status}: it is not fit ({reason})", now["hold"] or now["reason"]
        remedy = "A cell that has gone to a recycler is recycled"
        raise ConflictError("unfit-cell", cause, remedy, **facts, reason=reason)
    return status


@dataclass(frozen=True)
class Build:
    """Each of the `cells` says whether it is `scanned`, and whether it is `stopped`.

    A cell is stopped if it is `unfit` or has a `hold`, if its last check is `old`, or if its group's voltages are
    `apart`. Then the cells that are too `low` must be charged to the group's `high_v`.
    """

    pack: Pack
    cells: list[dict[str, Any]]
    unfit: Message | None
    scanned: int
    is_complete: bool

    def place_of(self, cell: int) -> dict[str, Any] | None:
        return next((own for own in self.cells if own["id"] == cell), None)


def checked_too_long_ago(day: str, max_age_days: float) -> pl.Expr:
    age_days = (pl.lit(datetime.date.fromisoformat(day)) - pl.col("last_checked").str.to_date()).dt.total_days()
    return (age_days > max_age_days).fill_null(False)


def build_of(pack: Pack) -> Build:
    cells, limits = pack.cells, pack.settings.regroup
    scans = pack.database.column("SELECT cell FROM placements WHERE pack = ? AND scanned", pack.id)
    # Once cells are connected, earlier voltages say nothing. But a repair brings in loose cells again.
    query = f"SELECT cell FROM history WHERE cell {AMONG} AND kind = 'placed' AND id > ?"
    last_step = pack.entries(EntryKind.STATUS)[-1].id
    new = pack.database.column(query, cells["id"], last_step) if pack.status.in_workshop else []
    planned, high_v = pl.lit(pack.status == PackStatus.PLANNED), pl.col("ocv_v").max().over("series_position")
    low = (high_v - pl.col("ocv_v") > widest_gap_v(limits, cells["cells_in_series"][0] or 1)).fill_null(False)
    cells = cells.with_columns(
        scanned=pl.col("id").is_in(scans) & ~pl.col("unfit") & planned,
        old=checked_too_long_ago(today(), limits.max_check_age_days) & (planned | pl.col("id").is_in(new)),
        low=low & planned,
        high_v=high_v,
    ).with_columns(apart=pl.col("low").any().over("series_position"))
    cells = cells.with_columns(stopped=pl.any_horizontal("unfit", "old", "apart", pl.col("hold").is_not_null()))
    unfit = on_unfit(cells.filter("unfit"), pack.status) if cells["unfit"].any() and pack.status.is_live else None
    is_complete = cells["scanned"].all() and not cells["stopped"].any()
    return Build(pack, cells.to_dicts(), unfit, int(cells["scanned"].sum()), is_complete)


def at_bench(pack: Pack, scan: str = "") -> tuple[Build, list[dict[str, Any]], list[dict[str, Any]]]:
    """The pack's build, the cells that a scan may mean, and the others of that id which were passed over.

    Of several, it is the pack's own. But one that is in quarantine in the workshop is never passed over.
    """
    cells = cells_scanned(pack.database, scan)
    own = [cell for cell in cells if cell["pack"] == pack.id]
    others = [cell for cell in cells if cell["pack"] != pack.id and cell["status"] != CellStatus.SHIPPED]
    if not own or any(cell["route"] == Route.QUARANTINE and cell["status"] != CellStatus.RECYCLED for cell in others):
        return build_of(pack), cells, []
    return build_of(pack), own, others


def tick_off(pack: Pack, scan: str) -> bool:
    """Keep the scan of a cell that may go in. Gives whether it had been scanned before."""
    build, cells, _ = at_bench(pack, scan)
    place = build.place_of(cells[0]["id"]) if pack.status == PackStatus.PLANNED and len(cells) == 1 else None
    if not place or place["stopped"]:
        return False
    pack.database.run("UPDATE placements SET scanned = 1 WHERE pack = ? AND cell = ?", pack.id, place["id"])
    return bool(place["scanned"])


def forget_scans(pack: Pack) -> None:
    pack.database.run("UPDATE placements SET scanned = 0 WHERE pack = ?", pack.id)
