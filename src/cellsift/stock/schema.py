"""The tables of workspace.sqlite, and opening a workspace, which makes them or brings them up to date.

An earlier format's rows are copied into these tables. Those of its tables that are not among them stay as they are, for
`from_format_1` and `from_format_2` to read. The syntax is that of SQLite 3.31.
"""

import hashlib
from collections.abc import Collection
from functools import cache
from pathlib import Path

from cellsift.core.errors import InputError
from cellsift.core.version import __version__
from cellsift.results.staging import move
from cellsift.stock.changes import Change
from cellsift.stock.from_format_1 import fill_stock
from cellsift.stock.from_format_2 import fill_record
from cellsift.stock.history import LIVE, sign_off_of
from cellsift.stock.packs import pack_numbered
from cellsift.stock.present import refresh, refresh_expired, spell_ids
from cellsift.stock.sources import Kind
from cellsift.stock.store import Database, Store, copy_database, damaged
from cellsift.stock.trace import keep_as_issued

FORMAT_VERSION = 3
# A table comes after those that it refers to.
_TABLES = {
    "lots": """(
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL,
        created TEXT NOT NULL DEFAULT (date('now', 'localtime')),
        simulated INTEGER NOT NULL, settings TEXT NOT NULL DEFAULT '{}', model_from TEXT,
        revision INTEGER NOT NULL DEFAULT 0, screened INTEGER, regrouped INTEGER, deleted TEXT, problem TEXT
    )""",
    # The labels of earlier releases name a cell's lot as it was called then.
    "former_lot_names": "(name TEXT COLLATE NOCASE, lot INTEGER REFERENCES lots, PRIMARY KEY (name, lot))",
    "files": "(lot INTEGER, name TEXT, holds TEXT, problem TEXT, read_with TEXT, PRIMARY KEY (lot, name))",
    # A layout with `lot` 0 holds in every lot.
    "column_layouts": "(header TEXT, lot INTEGER, layout TEXT NOT NULL, PRIMARY KEY (header, lot))",
    "sources": """(
        id INTEGER PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, date TEXT NOT NULL, operator TEXT, note TEXT,
        entered TEXT NOT NULL, lot INTEGER REFERENCES lots, about TEXT, sha256 TEXT,
        undoes INTEGER REFERENCES sources, replaces INTEGER REFERENCES sources, summary TEXT
    )""",
    "source_lots": "(source INTEGER, lot INTEGER, PRIMARY KEY (source, lot)) WITHOUT ROWID",
    # The columns are those of `cells.observations.OBSERVATION`. An id need not be in `cells`: a list may come first.
    "observations": """(
        lot INTEGER NOT NULL, cell_id TEXT, quantity TEXT NOT NULL, measured_at TEXT, code TEXT, "column" TEXT,
        value REAL, low REAL, high REAL, basis REAL, text TEXT, file TEXT,
        source INTEGER NOT NULL REFERENCES sources, first_source INTEGER NOT NULL, entered_on TEXT NOT NULL
    )""",
    # All from `same_as` on follows from the observations. A row with `same_as` is another lot's name for that cell.
    "cells": """(
        id INTEGER PRIMARY KEY, lot INTEGER NOT NULL REFERENCES lots, cell_id TEXT NOT NULL, spelling TEXT,
        status TEXT, taken_for_new INTEGER NOT NULL DEFAULT 0,
        same_as INTEGER REFERENCES cells, distinct_up_to INTEGER NOT NULL DEFAULT 0, namesake INTEGER,
        listed INTEGER NOT NULL DEFAULT 0, unavailable TEXT, origin TEXT, last_checked TEXT, checks TEXT,
        route TEXT, grade TEXT, soh_pct REAL, soh_low_pct REAL, soh_high_pct REAL, capacity_ah REAL,
        capacity_source TEXT, class_id INTEGER, flags TEXT, reason TEXT, resistance_mohm REAL, ocv_v REAL,
        nominal_ah REAL, chemistry TEXT, soh_left_out_pct REAL, capacity_low_ah REAL, capacity_high_ah REAL,
        other_columns TEXT, cause TEXT, notes TEXT, capacity_date TEXT, reuse_limit_pct REAL, estimated_by INTEGER,
        risk_pct REAL, cells_in_series INTEGER,
        UNIQUE (lot, cell_id)
    )""",
    "questions": """(
        lot INTEGER NOT NULL, question_id TEXT NOT NULL, doubt TEXT NOT NULL, question TEXT NOT NULL,
        cells TEXT NOT NULL, choices TEXT NOT NULL, UNIQUE (lot, question_id)
    )""",
    # The checksum of the rules by which the cells were last judged.
    "rules": "(sha256 TEXT NOT NULL)",
    "packs": """(
        id INTEGER PRIMARY KEY, layout TEXT NOT NULL, settings TEXT NOT NULL, issue INTEGER NOT NULL DEFAULT 1,
        status TEXT NOT NULL CHECK (status IN ('planned', 'built', 'shipped', 'returned', 'cancelled', 'dismantled'))
    )""",
    # `scanned` says that the builder has ticked the cell off.
    "placements": """(
        pack INTEGER NOT NULL REFERENCES packs, cell INTEGER NOT NULL REFERENCES cells,
        series_position INTEGER NOT NULL, slot INTEGER NOT NULL, scanned INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (pack, series_position, slot), UNIQUE (cell, pack)
    )""",
    "history": """(
        id INTEGER PRIMARY KEY, cell INTEGER REFERENCES cells, pack INTEGER REFERENCES packs,
        kind TEXT NOT NULL, date TEXT NOT NULL, data TEXT NOT NULL,
        operator TEXT, source TEXT NOT NULL, note TEXT, entered TEXT NOT NULL, source_id INTEGER REFERENCES sources
    )""",
    # A pack as it was traced at this entry of its status; or on the day `kept_on`, if that was before the upgrade.
    "issued": "(entry INTEGER PRIMARY KEY REFERENCES history, kept_on TEXT, trace TEXT NOT NULL)",
}
_INDEXES = {
    "lots_by_name": "lots (name COLLATE NOCASE)",
    **{f"sources_by_{key}": f"sources ({key}) WHERE {key} NOT NULL" for key in ("lot", "sha256", "undoes", "replaces")},
    "migrations": "sources (id) WHERE kind = 'migration'",
    "observations_by_cell": "observations (lot, cell_id)",
    "identities": "observations (quantity, lot) WHERE quantity IN ('same_as', 'distinct')",
    "expiries": "observations (code) WHERE quantity = 'expiry'",
    "answers": "observations (code) WHERE quantity = 'answer'",
    "entered_capacities": "observations (lot, source) WHERE quantity IN ('capacity', 'withdrawn')",
    # These answer by themselves who has an id, since the rows of a thousand namesakes lie on a thousand pages.
    "cells_by_id": "cells (cell_id COLLATE NOCASE, lot, same_as, listed)",
    "cells_by_spelling": "cells (spelling, id, lot, cell_id, listed)",
    "cells_unsound": "cells (spelling) WHERE route = 'quarantine' OR soh_pct < reuse_limit_pct AND NOT taken_for_new",
    "cells_in_stock": "cells (route) WHERE status = 'in-stock'",
    "cells_off_the_shelf": "cells (lot) WHERE status != 'in-stock'",
    "cells_unfit": "cells (id) WHERE status != 'in-stock' AND (route != 'reuse' OR status IN ('failed', 'recycled'))",
    "cells_by_origin": "cells (origin) WHERE origin IS NOT NULL",
    "cells_by_twin": "cells (same_as) WHERE same_as IS NOT NULL",
    "other_names": "cells (lot, same_as) WHERE same_as NOT NULL",
    "history_by_cell": "history (cell) WHERE cell IS NOT NULL",
    "history_by_pack": "history (pack) WHERE cell IS NULL",
}
_VIEWS = {
    "live_placements": f"SELECT placements.*, status FROM placements JOIN packs ON id = pack WHERE status {LIVE}",
    "ended_sources": """SELECT undoes FROM sources WHERE undoes NOT NULL UNION ALL SELECT replaces FROM sources
        WHERE replaces NOT NULL AND id NOT IN (SELECT undoes FROM sources WHERE undoes NOT NULL)""",
}
_ONLY_GROW = ("sources", "observations", "history", "issued")
_REFUSE = "BEGIN SELECT raise(ABORT, '{}'); END"
_CELL_IN_TWO_PACKS = f"""WHEN (SELECT count(*) FROM live_placements WHERE cell = new.cell) > 1
    {_REFUSE.format("a cell cannot be in two live packs")}"""
_TRIGGERS = {
    **{f"{table}_no_update": f"BEFORE UPDATE ON {table} {_REFUSE.format('it only grows')}" for table in _ONLY_GROW},
    **{
        f"{table}_no_delete": f"BEFORE DELETE ON {table} {_REFUSE.format('it only grows')}"
        for table in (*_ONLY_GROW, "lots", "cells", "packs")
    },
    "one_pack_on_insert": f"AFTER INSERT ON placements {_CELL_IN_TWO_PACKS}",
    "one_pack_on_update": f"AFTER UPDATE OF cell, pack ON placements {_CELL_IN_TWO_PACKS}",
    "one_pack_on_pack_update": f"""AFTER UPDATE ON packs WHEN new.status {LIVE} AND EXISTS (
            SELECT 1 FROM placements AS own JOIN live_placements AS other USING (cell)
            WHERE own.pack = new.id AND other.pack != new.id
        ) {_REFUSE.format("a cell cannot be in two live packs")}""",
}
_TABLES_OF_FORMAT = {
    1: {"lots", "files", "typed"},
    2: {"lots", "files", "column_layouts", "reference_rows", "screenings", "cells", "packs", "placements", "history"},
    3: set(_TABLES),
}


def open_store(folder: Path) -> Store:
    store = Store(folder.absolute())
    try:
        store.folder.mkdir(parents=True, exist_ok=True)
        with store.reading() as database:
            version = _format_of(database, folder)
        if version < FORMAT_VERSION:
            with store.writing() as database:
                _migrate(database, folder)
        _judge_by_new_rules(store)
        refresh_expired(store)
    except OSError as error:
        cause = "it cannot be used as a workspace ({why})"
        remedy = "Check that there is room and that you may write there, or choose another with {@workspace}"
        raise InputError("bad-workspace", cause, remedy, place=folder, why=error.strerror) from error
    return store


def _format_of(database: Database, folder: Path) -> int:
    version: int = database.value("PRAGMA user_version")
    if version > FORMAT_VERSION:
        cause = "it was made by a later cellsift (format {version}; this one reads up to {own})"
        facts = {"version": version, "own": FORMAT_VERSION}
        raise InputError("later-format", cause, "Upgrade cellsift to open it", place=folder, **facts)
    tables = set(database.column("SELECT name FROM sqlite_master WHERE type = 'table'"))
    if version < 0 or (tables and not version) or not tables.issuperset(_TABLES_OF_FORMAT.get(version, ())):
        raise damaged("its tables are not those of a workspace").at(folder)
    return version


def _migrate(database: Database, folder: Path) -> None:
    """All in the caller's one transaction, so that a kill leaves the earlier format whole."""
    store = database.store
    if (version := _format_of(database, folder)) == FORMAT_VERSION:  # another program was quicker
        return
    if version == 0 and store.last_lot_folder():
        cause = "workspace.sqlite is empty or missing, but the folder lots holds earlier lots. "
        cause += "Their cells' history, safety flags and packs were in that file"
        remedy = "Restore workspace.sqlite from a backup. Without one, move the folder lots elsewhere, "
        remedy += "add its files as new lots, and mark the damaged cells again"
        raise InputError("workspace-emptied", cause, remedy, place=folder)
    if version:
        with store.aside() as scratch:
            move(copy_database(store, scratch), store.folder / f"workspace-format-{version}.sqlite")
    _make_tables(database, _TABLES_OF_FORMAT.get(version, ()))
    if version == 1:
        fill_stock(database)
    elif version == 2:
        fill_record(database)
        for pack in database.column("SELECT id FROM packs WHERE status IN ('shipped', 'dismantled')"):
            keep_as_issued(pack_numbered(database, pack), late=True)  # the nearest to papers that were not kept
    database.insert("rules", sha256=_rules_sha256())
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _make_tables(database: Database, earlier: Collection[str]) -> None:
    """Those that an `earlier` format has are made anew, with their rows."""
    database.execute("PRAGMA defer_foreign_keys = ON")
    database.execute("DROP VIEW IF EXISTS live_placements")
    for name in (name for name in reversed(_TABLES) if name in earlier):
        database.execute(f"CREATE TEMP TABLE earlier_{name} AS SELECT * FROM {name}")
        database.execute(f"DROP TABLE {name}")
    for kind, word, parts in (("TABLE", "", _TABLES), ("INDEX", "ON", _INDEXES), ("VIEW", "AS", _VIEWS)):
        for name, definition in parts.items():
            database.execute(f"CREATE {kind} {name} {word} {definition}")
    for name in (name for name in _TABLES if name in earlier):
        query = "SELECT name FROM pragma_table_info(?) INTERSECT SELECT name FROM pragma_table_info(?)"
        columns = ", ".join(database.column(query, name, f"earlier_{name}"))
        database.execute(f"INSERT INTO {name} ({columns}) SELECT {columns} FROM earlier_{name}")
    for name, definition in _TRIGGERS.items():
        database.execute(f"CREATE TRIGGER {name} {definition}")


def _judge_by_new_rules(store: Store) -> None:
    """Judge all lots anew if other rules have judged them, as after an upgrade. The history notes each new route."""
    with store.reading() as database:
        if database.column("SELECT sha256 FROM rules") == [_rules_sha256()]:
            return
    with store.writing() as database:
        spell_ids(database)
        if (rerouted := refresh(database, database.column("SELECT DISTINCT lot FROM cells"))).height:
            Change(database, Kind.RULES, sign_off_of(f"the rules of cellsift {__version__}")).log_routes(rerouted)
        database.execute("DELETE FROM rules")
        database.insert("rules", sha256=_rules_sha256())


@cache
def _rules_sha256() -> str:
    """Of all the code, so that nobody has to remember to raise a number with a rule."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256("".join(path.read_text("utf-8") for path in paths).encode()).hexdigest()
