"""Random operations on a stock, against a model of a few dictionaries. CELLSIFT_EXAMPLES makes the run longer."""

import datetime
import itertools
import os
import sqlite3
import tempfile
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import cellsift

from stock_helpers import assert_cache_follows_from_record, record, screened, undo_last

LOTS = {"A": "abcde", "B": "efgh", "C": "hij"}  # e and h recur
ANY = st.integers(0, 59)
NEXT = {"planned": ["built", "shipped", "cancelled"], "built": ["shipped", "dismantled"]}
NEXT |= {"shipped": ["returned", "dismantled"], "returned": ["shipped", "dismantled"]}
IN_PACK = {"planned": "reserved", "built": "built", "shipped": "shipped", "returned": "built"}


@dataclass
class Cell:
    weak: bool = False
    flagged: bool = False
    failed: bool = False
    used: bool = False
    asked: bool = False
    told_apart: bool = False
    pack: str | None = None

    @property
    def fit(self):
        return not (self.weak or self.flagged or self.failed or self.used or self.asked)


def delivery(lot):
    return screened(LOTS[lot], [8 + ord(cell) % 7 / 5 for cell in LOTS[lot]])


class Stock(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.stock = cellsift.Workspace(self.folder.name)
        self.cells, self.packs, self.history, self.tests = {}, {}, [], 0
        self.checked = None  # the database, as its cache was last checked
        self.days = (str(datetime.date(2026, 1, 1) + datetime.timedelta(n)) for n in itertools.count())

    def teardown(self):
        self.folder.cleanup()

    def sql(self, query=None):
        with closing(sqlite3.connect(Path(self.folder.name, "workspace.sqlite"))) as database:
            return database.execute(query).fetchall() if query else list(database.iterdump())

    def attempt(self, operation, *arguments, **options):
        """The result, or None after a refusal, which must have changed nothing."""
        before = self.sql()
        try:
            return operation(*arguments, **options)
        except cellsift.CellsiftError:
            assert self.sql() == before
            return None

    def pick(self, number):
        return list(self.cells.items())[number % len(self.cells)]

    def in_doubt(self, name):
        """A later cell waits until it is told apart from its namesake, and an earlier one if the later is unfit."""
        pair = [(key, cell) for key, cell in self.cells.items() if key[2:] == name[2:]]
        last, later = pair[-1]
        on_shelf = self.packs.get(self.cells[name].pack, "planned") == "planned"
        is_unfit = later.flagged or later.failed or later.weak
        return len(pair) == 2 and on_shelf and not later.told_apart and (name == last or is_unfit)

    def usable(self, name):
        return self.cells[name].fit and not self.in_doubt(name)

    def free(self):
        return {name for name, cell in self.cells.items() if self.usable(name) and not cell.pack}

    def place(self, result):
        for lot, cell_id, serial in result.assignments.select("lot", "cell_id", "pack_serial").rows():
            if self.cells[name := f"{lot}/{cell_id}"].pack != serial:
                assert name in self.free()
                self.cells[name].pack = serial

    @initialize()
    def start(self):
        self.add("A")
        self.add("B")
        self.plan("2s1p")

    @rule(lot=st.sampled_from(list(LOTS)))
    def add(self, lot):
        new = {f"{lot}/{cell}": Cell() for cell in LOTS[lot] if f"{lot}/{cell}" not in self.cells}
        assert self.stock.add(delivery(lot), lot, date="2026-01-01").entries == len(new)
        self.cells |= new

    @rule(number=ANY, weak=st.booleans(), by_screening=st.booleans())
    def measure(self, number, weak, by_screening):
        name, cell = self.pick(number)
        self.tests += 1
        ah = (5 if weak else 9.5) + self.tests / 1000
        if by_screening:
            self.stock.add(screened(name[2:], ah), name[0], date=next(self.days))
        else:
            record(self.stock, name, next(self.days), capacity_ah=ah)
        cell.weak, cell.used = weak, False

    @rule(number=ANY, unknown_too=st.booleans())
    def find_leaking(self, number, unknown_too):
        name, cell = self.pick(number)
        done = self.attempt(record, self.stock, [name, *["nobody"] * unknown_too], note="leaking")
        assert (done is None) == unknown_too
        cell.flagged |= not unknown_too

    @rule(number=ANY, slip=st.sampled_from([{"note": "swollen"}, {"capacity_ah": 1.234}, {"ocv_v": 0.5}]))
    def slip_and_undo(self, number, slip):
        before = self.stock.list().table
        record(self.stock, self.pick(number)[0], next(self.days), **slip)
        undo_last(self.stock)
        assert self.stock.list().table.equals(before)

    @rule(number=ANY)
    def note_something_odd(self, number):
        name, cell = self.pick(number)
        self.tests += 1
        record(self.stock, name, note=f"the forklift met it {'again ' * self.tests}")
        cell.asked = True

    @rule()
    def answer_that_the_notes_are_harmless(self):
        asked = self.stock.questions().table.filter(pl.col("question").str.contains("forklift"))
        if asked.height:
            self.stock.record(asked.with_columns(answer=pl.lit("harmless")))
        for cell in self.cells.values():
            cell.asked &= cell.flagged or cell.failed  # a cell in quarantine asks nothing

    @rule(name=st.sampled_from(["B/e", "C/h"]))
    def tell_apart(self, name):
        if name in self.cells:
            self.stock.identify(name, same_as=None)
            self.cells[name].told_apart = True

    @rule(number=ANY)
    def clear(self, number):
        name, cell = self.pick(number)
        assert self.stock.clear(name, note="a false alarm").entries == cell.flagged
        cell.flagged = False

    @rule(number=ANY)
    def fail(self, number):
        name, cell = self.pick(number)
        self.stock.set(name, "failed")
        cell.failed = True

    @rule(layout=st.sampled_from(["1s1p", "2s1p", "2s2p"]))
    def plan(self, layout):
        result = self.attempt(self.stock.plan, layout, packs=1)
        assert (result is not None) == (len(self.free()) >= int(layout[0]) * int(layout[2]))
        if result is not None:
            serial = result.summary["packs"][0]["serial"]
            assert serial not in self.packs
            self.packs[serial] = "planned"
            self.place(result)

    @rule(number=ANY, status=st.sampled_from(["built", "shipped", "returned", "cancelled", "dismantled"]))
    def set_pack(self, number, status):
        serial, old = list(self.packs.items())[number % len(self.packs)]
        own = {name: cell for name, cell in self.cells.items() if cell.pack == serial}
        sound = all(map(self.usable, own))
        day = None if status == old else next(self.days)
        allowed = status == old or (status in NEXT.get(old, ()) and (sound or status not in ("built", "shipped")))
        assert (self.attempt(self.stock.set, serial, status, date=day) is not None) == allowed
        if allowed:
            self.packs[serial] = status
            for cell in own.values() if status not in IN_PACK else ():
                cell.pack, cell.used = None, cell.used or status == "dismantled"

    @precondition(lambda self: any(cell.pack for cell in self.cells.values()))
    @rule(number=ANY)
    def replace(self, number):
        placed = [item for item in self.cells.items() if item[1].pack]
        name, cell = placed[number % len(placed)]
        result = self.attempt(self.stock.replace, name, note="no leaks", date=next(self.days))
        assert (result is not None) == (bool(self.free()) and self.packs[cell.pack] != "shipped")
        if result is not None:
            served = self.packs[cell.pack] != "planned"
            self.place(result)
            cell.pack, cell.failed, cell.used = None, cell.failed or (served and cell.flagged), cell.used or served

    @rule(number=ANY)
    def rebalance(self, number):
        self.attempt(self.stock.rebalance, list(self.packs)[number % len(self.packs)])

    @invariant()
    def every_cell_is_where_the_model_has_it(self):
        rows = self.stock.list().table.select("lot", "cell_id", "pack_serial", "status", "route").rows()
        found = [(f"{lot}/{id}", pack, status, route == "reuse") for lot, id, pack, status, route in rows]
        assert Counter(found) == Counter(
            (name, c.pack, "failed" if c.failed else IN_PACK.get(self.packs.get(c.pack), "in-stock"), self.usable(name))
            for name, c in self.cells.items()
        )

    @invariant()
    def the_cache_follows_from_the_record(self):
        if (stored := Path(self.folder.name, "workspace.sqlite").read_bytes()) != self.checked:
            assert_cache_follows_from_record(Path(self.folder.name))
            self.checked = stored

    @invariant()
    def no_cell_is_in_two_live_packs(self):
        assert not self.sql("SELECT cell FROM live_placements GROUP BY cell HAVING count(*) > 1")

    @invariant()
    def the_history_only_grows(self):
        earlier, self.history = self.history, self.sql("SELECT * FROM history ORDER BY id")
        assert self.history[: len(earlier)] == earlier


TestStock = Stock.TestCase
TestStock.settings = settings(
    max_examples=int(os.environ.get("CELLSIFT_EXAMPLES", 3)), stateful_step_count=30, phases=[Phase.generate]
)
