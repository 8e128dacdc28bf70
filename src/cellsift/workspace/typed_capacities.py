"""The capacities that were typed or pasted for a lot. They are its references when it is screened."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from cellsift.workspace.lots import mark_changed
from cellsift.workspace.store import Database

Capacity = tuple[str, float | None, float | None]  # cell_id, capacity_ah, soh_pct


def set_capacities(database: Database, lot: int, rows: Iterable[Capacity]) -> None:
    statement = (
        "INSERT INTO typed (lot, cell_id, capacity_ah, soh_pct) VALUES (?, ?, ?, ?) "
        "ON CONFLICT (lot, cell_id) DO UPDATE SET capacity_ah = excluded.capacity_ah, soh_pct = excluded.soh_pct, "
        # A confirmation holds only for the value that it came with.
        "notes = CASE WHEN (capacity_ah, soh_pct) IS (excluded.capacity_ah, excluded.soh_pct) THEN notes "
        "ELSE json_remove(notes, '$.confirmed') END"
    )
    database.executemany(statement, ((lot, *row) for row in rows))
    mark_changed(database, lot)


def capacities_of(database: Database, lot: int) -> list[Capacity]:
    query = "SELECT cell_id, capacity_ah, soh_pct FROM typed WHERE lot = ? AND coalesce(capacity_ah, soh_pct) NOT NULL"
    return sorted(map(tuple, database.execute(query, (lot,))))


def set_notes(database: Database, lot: int, notes: Mapping[str, Mapping[str, Any]]) -> None:
    """What a reference table said of each cell besides its capacity. It adds to what earlier ones said."""
    earlier = notes_of(database, lot)
    statement = (
        "INSERT INTO typed (lot, cell_id, notes) VALUES (?, ?, ?) "
        "ON CONFLICT (lot, cell_id) DO UPDATE SET notes = excluded.notes"
    )
    database.executemany(statement, ((lot, i, json.dumps({**earlier.get(i, {}), **new})) for i, new in notes.items()))
    mark_changed(database, lot)


def notes_of(database: Database, lot: int) -> dict[str, dict[str, Any]]:
    rows = database.execute(
        "SELECT cell_id, notes FROM typed WHERE lot = ? AND notes NOT NULL ORDER BY cell_id", (lot,)
    )
    return {cell_id: json.loads(notes) for cell_id, notes in rows}
