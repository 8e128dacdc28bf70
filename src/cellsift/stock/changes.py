"""Entering a source: what it observes, what it adds to the history, and what comes of that."""

import datetime
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from cellsift.cells.observations import WORDS, Quantity, Service
from cellsift.cells.questions import Doubt
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.messages import Message
from cellsift.core.routes import Route
from cellsift.safety.checking import HOLD
from cellsift.stock import sources
from cellsift.stock.cells import cells_numbered, unfit_in_packs
from cellsift.stock.history import RETIRED, SERVICE_OF, CellStatus, EntryKind, SignOff, names_hazard
from cellsift.stock.present import REROUTED, refresh
from cellsift.stock.sources import EVERY_LOT, Kind
from cellsift.stock.store import AMONG, Database

_NONE = pl.lit(False)


@dataclass(frozen=True)
class StockChange:
    """The result of a method of `Workspace` that changes the stock.

    Attributes
    ----------
    done : str
        What was done, in a sentence or two.
    entries : int
        How many entries the history has gained. It is 0 if all was known already.
    warnings : tuple of str
        What deserves a look. Each also has a `code`, its `facts` and a `remedy`.
    """

    done: str
    entries: int
    warnings: tuple[str, ...] = ()


NOTHING_NEW = StockChange("Nothing is new: the stock has all of this already.", 0)


def together(changes: Sequence[StockChange]) -> StockChange:
    """Several as one. Those that did nothing are not told of, unless none did anything."""
    done = "\n".join(change.done for change in [change for change in changes if change.entries] or changes[:1])
    warnings = (warning for change in changes for warning in change.warnings)
    return StockChange(done, sum(change.entries for change in changes), tuple(dict.fromkeys(warnings)))


class Change:
    """One source while it is entered. Nothing that it observes counts until `judge` or `outcome` is called.

    `columns` are further ones of its row in the table `sources`. Where a method takes `cells`, they have the columns
    `id`, `lot_number` and `cell_id`.
    """

    def __init__(self, database: Database, kind: Kind, sign_off: SignOff, **columns: object) -> None:
        self.database, self.sign_off, self.rerouted = database, sign_off, REROUTED.to_frame()
        self._lots = set[int]()  # to judge
        self._entered = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
        row = {"kind": kind.value, "name": sign_off.source, **self._signed(sign_off)}
        self.source = database.insert("sources", **row | columns)

    def _signed(self, sign_off: SignOff) -> dict[str, object]:
        return {"date": sign_off.date, "operator": sign_off.operator, "note": sign_off.note, "entered": self._entered}

    def log(self, kind: EntryKind, data: Mapping[str, Any], by: SignOff | None = None, **of: int | None) -> None:
        """Add an entry to the history `of` a `cell`, a `pack` or both."""
        by, text = by or self.sign_off, json.dumps(data, separators=(",", ":"), allow_nan=False)
        row = self._signed(by) | of
        self.database.insert("history", kind=kind.value, data=text, source=by.source, source_id=self.source, **row)

    def store(self, rows: pl.DataFrame) -> None:
        """Observations with their `lot`."""
        if rows.height:
            rows = sources.for_whole_stock(rows)
            self._lots |= {*rows["lot"].unique(), *self._lots_affected_by(rows.filter(lot=EVERY_LOT))}
            sources.store_observations(self.database, self.source, rows)

    def _lots_affected_by(self, answers: pl.DataFrame) -> list[int]:
        """By these new answers on words. If one differs from an earlier answer, any lot may have relied on that."""
        if answers.is_empty():
            return []
        earlier = sources.stored_where(self.database, f"quantity = 'answer' AND code {AMONG}", answers["code"])
        if earlier.join(answers, "code").filter(pl.col("text") != pl.col("text_right")).height:
            return lots_with_words(self.database)
        # The questions of a cell in quarantine are not asked, and words under a stray id are asked of other cells.
        query = f"""
            SELECT lot FROM questions WHERE question_id {AMONG} OR doubt = '{Doubt.STRAY_HAZARD}' UNION SELECT lot
            FROM cells WHERE route = 'quarantine' AND json_extract(other_columns, '$.question_id') NOT NULL"""
        return self.database.column(query, answers["code"])

    def observe(self, quantity: Quantity, cells: pl.DataFrame, **values: Any) -> None:
        self.store(sources.of_cells(quantity, cells, **values))

    def withdraw(self, quantity: Quantity, cells: pl.DataFrame) -> None:
        """Take back what each row's `source` has said of this quantity of its cell."""
        said = cells.select("lot_number", "cell_id", "source").unique()
        self.observe(Quantity.WITHDRAWN, said.rename({"source": "value"}), code=quantity.value)

    def note(self, cells: pl.DataFrame) -> None:
        """The sign-off's note is one on each of these cells, to be judged like one in a table."""
        if self.sign_off.note:
            self.observe(Quantity.NOTE, cells, column="note", text=self.sign_off.note)

    def hold(self, cells: pl.DataFrame, reason: str | None) -> None:
        """Ask a question of each cell, since each is checked by itself."""
        subject = pl.format(f"{HOLD}{self.source} {{}}", "id")  # so that an earlier hold's answer does not end this one
        self.observe(Quantity.DOUBT, cells, code=Doubt.HELD_BY_HAND.value, column=subject, text=reason)

    def remark_on_pack(self, cells: pl.DataFrame, *remarks: str) -> None:
        """A hazard in a remark, or in the note, does not say which cell it concerns. So it holds them all."""
        if hazards := dict.fromkeys(text for text in (self.sign_off.note, *remarks) if text and names_hazard(text)):
            self.hold(cells, "; ".join(hazards))

    def move(self, cells: pl.DataFrame, status: str, *, correction: bool = False) -> None:
        """Give the cells this status, and observe what that says of their health."""
        set_cell_status(self.database, cells["id"], status)
        day = min(self.sign_off.day, datetime.date.today())
        for own, record in sources.record_by_lot(self.database, cells.select("lot_number", "cell_id")):
            known = record.in_force()
            if status == CellStatus.FAILED:
                self.observe(Quantity.FAILED, own)
            elif status != CellStatus.RECYCLED:
                self.withdraw(Quantity.FAILED, own.join(known.of(Quantity.FAILED), "cell_id"))
            services = known.of(Quantity.SERVICE).sort("source").unique("cell_id", keep="last")
            last, now = own.join(services, "cell_id"), SERVICE_OF.get(status, Service.RETURNED)
            if correction:
                self.withdraw(Quantity.SERVICE, last)
            elif status not in RETIRED:
                moved = own if status in SERVICE_OF else own.join(last, "cell_id", "semi")
                moved = moved.join(last.filter(value=now), "cell_id", "anti")
                self.observe(Quantity.SERVICE, moved, value=now, measured_at=day)

    def judge(self, *lots: int) -> None:
        """Judge anew the lots that it has observed, and these. `rerouted` then is what `refresh` gives."""
        if self._lots or lots:
            self.log_routes(refresh(self.database, {*self._lots, *lots} - {EVERY_LOT}))
            self._lots = set()

    def log_routes(self, rerouted: pl.DataFrame) -> None:
        """Each built pack whose cells have gone to quarantine, or have come out of it, gets an entry too."""
        self.rerouted, in_packs = rerouted, defaultdict(list)
        for row in rerouted.iter_rows(named=True):
            self.log(EntryKind.REROUTED, row, cell=row.pop("id"))
        changed = rerouted.filter((pl.col("route") == Route.QUARANTINE) | (pl.col("before") == Route.QUARANTINE))
        query = f"""
            SELECT pack, placed.status = 'shipped', route = 'quarantine', id, cell_id, series_position, flags
            FROM cells CROSS JOIN live_placements AS placed ON cell = id
            WHERE id {AMONG} AND placed.status != 'planned' ORDER BY pack, series_position, slot"""
        for placed in self.database.run(query, changed["id"]):
            in_packs[placed[:3]].append(placed[3:])
        for (pack, is_shipped, is_unsafe), rows in in_packs.items():
            numbers, names, groups, flags = zip(*rows, strict=True)
            data = {"numbers": numbers, "cells": names, "groups": sorted(set(groups))}
            if is_unsafe:
                raised = [flag.value for flag in SAFETY_FLAGS if flag in "|".join(filter(None, flags)).split("|")]
                self.log(EntryKind.HARMED, data | {"flags": raised, "recall": bool(is_shipped)}, pack=pack)
            else:
                lifted = bool(is_shipped) and not has_unsafe_cell(self.database, pack)
                self.log(EntryKind.FREED, data | {"recall": lifted}, pack=pack)

    def outcome(
        self, done: str, entries: int, *said: str, expected: pl.Expr = _NONE, cells: Iterable[int] = ()
    ) -> StockChange:
        """What was done, with the cells that it has freed. New routes that were `expected` are no news.

        The warnings are those `said` already, the other new routes, and the packs of their cells and of these `cells`.
        """
        self.judge()
        news, warnings = self.rerouted.filter(~expected), list(said)
        names = cells_numbered(self.database, news["id"], "id", "name", "listed").filter("listed")
        for (route,), rows in news.join(names, "id").sort("route", "id").group_by("route", maintain_order=True):
            reason = rows["reason"][0] + ", and so on" * (rows["reason"].n_unique() > 1)
            cause = "Now routed to {route}: {cells:some} ({reason})"
            remedy = "Get the question with {@stock.questions}" * (route == Route.HOLD)
            message = Message("rerouted", cause, remedy, route=route, cells=rows["name"], reason=reason)
            if route == Route.REUSE:
                done += f"\n{message}"
            else:
                warnings.append(message)
        return StockChange(done, entries, (*warnings, *unfit_in_packs(self.database, {*news["id"], *cells})))


def lots_with_words(database: Database) -> list[int]:
    return database.column(f"SELECT DISTINCT lot FROM observations WHERE quantity {AMONG}", [*WORDS, Quantity.DOUBT])


def set_cell_status(database: Database, cells: Iterable[int], status: str) -> None:
    database.run(f"UPDATE cells SET status = ? WHERE id {AMONG}", str(status), cells)


def has_unsafe_cell(database: Database, pack: int) -> bool:
    query = "SELECT 1 FROM placements CROSS JOIN cells ON id = cell WHERE pack = ? AND route = 'quarantine'"
    return bool(database.value(query, pack))
