"""The stored record: each source, and its observations. Nothing is ever changed; a later source ends an earlier."""

import datetime
import json
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import PureWindowsPath
from typing import Any, NamedTuple, Self

import polars as pl

from cellsift.cells.observations import LOT, OBSERVATION, Observations, Quantity, observed
from cellsift.cells.questions import OF_WORDS
from cellsift.core.flags import SAFETY_FLAGS, has_flag
from cellsift.safety.checking import AS_FOUND
from cellsift.stock.store import AMONG, Database

EVERY_LOT = 0  # the `lot` of an observation that holds for the whole stock
IN_FORCE = "source NOT IN ended_sources"
_DAYS = ("measured_at", "entered_on")
_STORED = pl.Schema({"lot": pl.Int64(), **OBSERVATION, **dict.fromkeys((*_DAYS, "quantity"), pl.String())})
_NAMES = ", ".join(f'"{name}"' for name in _STORED)


class Kind(StrEnum):
    """What a source is: the name that stocks store, and the template for its `Source.title`."""

    words: str

    def __new__(cls, name: str, words: str = "") -> Self:
        kind = str.__new__(cls, name)
        kind._value_, kind.words = name, words
        return kind

    RESULTS = "results", "Results added from {file}"
    SCREENING = "screening", "Screening of the lot’s files"  # it replaces the one before
    TABLE = "table", "Findings from {file}"
    INTAKE = "intake", "Intake list {file}"
    CAPACITIES = "capacities", "Capacities from {file}"
    PACK = "pack", "A pack’s own test or log: {file}"
    TYPED = "typed", "Typed for {about}"
    REMOVAL = "removal", "Hazards kept: {file}"  # of an upload that was removed
    MARK = "mark", "Marked as damaged: {about}"
    UNMARK = "unmark", "Damage mark taken back: {about}"
    HOLD = "hold", "Put on hold: {about}"
    CLEARANCE = "clearance", "Cleared: {about}"
    IDENTITY = "identity", "Told which cell is which"
    ANSWERS = "answers", "Answered: {name}"
    STATUS = "status", "Recorded: {name}"  # or any other change of a pack
    UNDO = "undo", "Undid number {undoes}"
    RULES = "rules", "Judged anew by {name}"
    MIGRATION = "migration", "Taken over from an earlier release"


SCREENINGS = (Kind.RESULTS, Kind.SCREENING)


class Source(NamedTuple):
    """A row of the table `sources`, but for its summary. `ended_by` is the source that has undone or replaced it.

    `about` names the cells of one that was entered by hand.
    """

    id: int
    kind: str
    name: str
    date: str
    operator: str | None
    note: str | None
    entered: str
    lot: int | None
    about: str | None
    sha256: str | None
    undoes: int | None
    replaces: int | None
    ended_by: int | None

    @property
    def title(self) -> str:
        file = PureWindowsPath(self.name).name  # which knows both kinds of slash
        return Kind(self.kind).words.format(file=file, **self._asdict())

    @property
    def can_be_undone(self) -> bool:
        return self.kind not in (Kind.STATUS, Kind.UNDO, Kind.RULES, Kind.MIGRATION) and not self.ended_by

    def said_undone(self) -> str:
        return f"Undone: “{self.title}” (number {self.id}, of {self.date})."


def sources_where(database: Database, condition: str, *values: object) -> list[Source]:
    """In the order of their entry."""
    ended_by = """
        SELECT max(id) FROM sources AS later
        WHERE sources.id IN ended_sources AND (later.undoes = sources.id OR later.replaces = sources.id)"""
    query = f"SELECT {', '.join(Source._fields[:-1])}, ({ended_by}) FROM sources WHERE {condition} ORDER BY id"
    return [Source(*row) for row in database.run(query, *values)]


def standing(database: Database, lot: int, *kinds: Kind) -> list[Source]:
    """The lot's sources of these kinds that still count."""
    return sources_where(database, f"lot = ? AND kind {AMONG} AND id NOT IN ended_sources", lot, kinds)


def sources_of(database: Database, lots: Sequence[int]) -> list[Source]:
    """Those that say anything of these lots or their cells, and those that undo them. Without any lot, all."""
    if not lots:
        return sources_where(database, "1")
    of_lots = f"""
        SELECT id FROM sources WHERE lot {AMONG} UNION SELECT source FROM source_lots WHERE lot {AMONG}
        UNION SELECT source_id FROM cells CROSS JOIN history ON cell = cells.id WHERE cells.lot {AMONG}"""
    return sources_where(database, f"id IN ({of_lots}) OR undoes IN ({of_lots})", *[lots] * 6)


def log_of(database: Database, lots: Sequence[int]) -> pl.DataFrame:
    """`Workspace.log`."""
    query = "SELECT source, group_concat(name, ', ') FROM source_lots JOIN lots ON lots.id = lot GROUP BY source"
    names = dict(database.execute(query))
    rows = [own._asdict() | {"number": own.id, "lot": names.get(own.id)} for own in sources_of(database, lots)]
    texts = dict.fromkeys(("date", "operator", "name", "kind", "lot", "note", "entered"), pl.String)
    return pl.DataFrame(rows, {"number": pl.Int64, **texts, "undoes": pl.Int64, "ended_by": pl.Int64})


def last_migration(database: Database) -> int:
    """The number of the last source that an upgrade has made; 0 in a stock that had none."""
    return int(database.value("SELECT max(id) FROM sources WHERE kind = 'migration'") or 0)


def summary_of(database: Database, source: int) -> dict[str, Any]:
    return dict(json.loads(database.value("SELECT summary FROM sources WHERE id = ?", source) or "{}"))


def last_summary(database: Database, lot: int) -> dict[str, Any]:
    """That of the lot's last screening; empty without one."""
    return summary_of(database, found[-1].id) if (found := standing(database, lot, *SCREENINGS)) else {}


def of_lot(observations: Observations, lot: int) -> pl.DataFrame:
    """As a table to store."""
    return observations.table().with_columns(lot=pl.lit(lot, pl.Int64))


def of_cells(quantity: Quantity, cells: pl.DataFrame, **values: Any) -> pl.DataFrame:
    """A table to store, with an observation of each row's `lot_number` and `cell_id`."""
    return observed(quantity, cells, **values).table().with_columns(lot=cells["lot_number"])


def for_whole_stock(rows: pl.DataFrame) -> pl.DataFrame:
    """The table to store, where each answer on what words mean holds for every lot."""
    on_words = (pl.col("quantity") == Quantity.ANSWER) & pl.col("code").str.starts_with(OF_WORDS)
    return rows.with_columns(lot=pl.when(on_words).then(EVERY_LOT).otherwise("lot"))


def flags_as_found(cells: pl.DataFrame) -> pl.DataFrame:
    """The cells' present safety flags as a table to store, so that they stand without the readings behind them."""
    return pl.concat(
        of_cells(Quantity.HAZARD, cells.filter(has_flag(flag)), code=flag.value, column=AS_FOUND, text=pl.col("cause"))
        for flag in SAFETY_FLAGS
    )


def store_observations(database: Database, source: int, rows: pl.DataFrame) -> None:
    """Rows that do not say when they were first entered are new today."""
    rows = rows.with_columns(
        pl.col("first_source").fill_null(source), pl.col("entered_on").fill_null(datetime.date.today()), source=source
    )
    database.executemany("INSERT OR IGNORE INTO source_lots VALUES (?, ?)", ((source, n) for n in rows["lot"].unique()))
    rows = rows.select(*_STORED).cast(_STORED).fill_nan(None).sort("lot", "cell_id", maintain_order=True)
    statement = f"INSERT INTO observations ({_NAMES}) VALUES ({', '.join('?' * len(_STORED))})"
    database.executemany(statement, rows.iter_rows())


def stored_where(database: Database, condition: str, *values: object) -> pl.DataFrame:
    """The observations in force that meet this SQL condition, with their `lot`."""
    rows = database.frame(f"SELECT {_NAMES} FROM observations WHERE {condition} AND {IN_FORCE}", *values, **_STORED)
    return rows.with_columns(pl.col(_DAYS).str.to_date("%Y-%m-%d"), pl.col("quantity").cast(OBSERVATION["quantity"]))


def twins_of(database: Database, lot: int) -> pl.DataFrame:
    """For each `own_id` of the lot that is known in other lots too: such a `lot`, and the `cell_id` there."""
    query = """
        SELECT own.cell_id, twin.lot, twin.cell_id FROM cells AS own CROSS JOIN cells AS twin
            ON twin.id = own.same_as OR twin.same_as = coalesce(own.same_as, own.id)
        WHERE own.lot = ? AND twin.id != own.id"""
    return database.frame(query, lot, own_id=pl.String, lot=pl.Int64, cell_id=pl.String)


def observations_of(database: Database, lot: int, cell_ids: Sequence[str] | pl.Series | None = None) -> Observations:
    """All that counts for the lot's cells, or for these of them, also under their names in other lots."""
    twins, of_cells = twins_of(database, lot), f"lot = ? AND cell_id {AMONG}"
    if cell_ids is None:
        parts = [stored_where(database, "lot IN (?, ?)", EVERY_LOT, lot)]
    else:
        parts = [stored_where(database, "lot IN (?, ?) AND cell_id IS NULL", EVERY_LOT, lot)]
        parts.append(stored_where(database, of_cells, lot, cell_ids))
        twins = twins.filter(pl.col("own_id").is_in(list(cell_ids)))
    for (other,), names in twins.group_by("lot"):
        rows = stored_where(database, of_cells, other, names["cell_id"]).join(names.drop("lot"), "cell_id")
        parts.append(rows.with_columns(cell_id="own_id").drop("own_id"))
        parts.append(stored_where(database, "lot = ? AND cell_id IS NULL AND code IS NOT ?", other, LOT))
    return Observations.from_table(pl.concat(parts))


def record_by_lot(database: Database, cells: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, Observations]]:
    """For each `lot_number` of the cells: its cells, and all that counts for them."""
    for own in cells.partition_by("lot_number"):
        yield own, observations_of(database, own["lot_number"][0], own["cell_id"])
