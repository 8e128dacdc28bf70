"""What is typed into forms: a lot's settings, model and capacities, a cell's findings, and a pack's test and details.

A field of a lot comes with the text that it had when its page was drawn. Only a field that was changed is saved, and
only if nobody else has changed it meanwhile.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl

from cellsift.api.desk.screenings import remove_table
from cellsift.api.stock_papers import saved_details
from cellsift.cells.plausibility import largest_capacity_ah
from cellsift.core.errors import CellsiftError, ConflictError, InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions, ampere_hours
from cellsift.core.wording import capacity_unit
from cellsift.io.discovery import frame_input
from cellsift.io.provenance import sha256_of
from cellsift.report.passport import draft_passport, read_details
from cellsift.report.passport.details import DETAILS, with_changes
from cellsift.report.passport.form import changes_in
from cellsift.stock.cells import cell_numbered
from cellsift.stock.changes import StockChange
from cellsift.stock.history import SignOff, sign_off_of, today
from cellsift.stock.lots import LotRow, lot_numbered, set_settings
from cellsift.stock.pack_results import PACK_SERIAL, pack_tables_in, record_pack_tables
from cellsift.stock.packs import Pack, pack_numbered
from cellsift.stock.recording import Reference, record_by_hand, references_of, set_capacities
from cellsift.stock.sheets import Sheet, replace_in_pack
from cellsift.stock.sources import Kind
from cellsift.stock.status_changes import say_status_again
from cellsift.stock.store import Database
from cellsift.stock.trace import trace_for_papers
from cellsift.uploads.lot_files import keep
from cellsift.uploads.lot_tables import (
    UNITS_PER_AH,
    lot_cells,
    nominals_of,
    possible_capacity_ah,
    stray_capacities,
    typed_capacity_ah,
    typed_voltage_v,
)
from cellsift.uploads.screened import choose_model

CAPACITY = "capacity:"  # begins the name of a field
_KEPT = "kept:"


class FieldsError(UsageError):
    """A refusal, with what is wrong with each of a form's fields."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.faults: dict[str, str] = {}

    @contextmanager
    def of(self, field: str) -> Iterator[None]:
        """An error within is that field's fault."""
        try:
            yield
        except CellsiftError as error:
            self.faults[field] = error.message


class Edit(NamedTuple):
    """A field's text, and that which it had when its page was drawn."""

    text: str
    was: str
    unit: str = ""  # in which a capacity's field was drawn

    def changes(self, now: str) -> bool:
        """Whether to save it: only if it was changed, and nobody else has changed it meanwhile."""
        if self.text in (self.was, now):
            return False
        if self.was != now:
            cause = f"someone has {'changed this to {now:quoted}' if now else 'emptied this'} meanwhile"
            remedy = "Save again to put your text in its place"
            raise ConflictError("changed-meanwhile", cause, remedy, now=now.removeprefix(_KEPT))
        return True


def model_choice(lot: LotRow) -> str:
    """The value of the option that stands for the lot's present choice."""
    return _KEPT + lot.model_from if lot.model_from else ""


def _as_typed(row: Reference | None, unit: str) -> str:
    return "" if row is None or row.capacity_ah is None else f"{row.capacity_ah * UNITS_PER_AH[unit]:.12g}"


def capacity_fields(database: Database, lot: LotRow, cell_ids: list[str]) -> dict[str, Any]:
    """The `fields` of these cells. `numbers` are the lot's ids that could pass for a capacity in one of them."""
    cells, entered, fields = lot_cells(database, lot.id), references_of(database, lot.id), list[dict[str, Any]]()
    known = set(cells["cell_id"])
    for cell_id, nominal_ah in nominals_of(lot, cells, cell_ids).items():
        row, unit = entered.get(cell_id), capacity_unit(nominal_ah)
        shown = {"cell_id": cell_id, "text": _as_typed(row, unit), "unit": unit, "soh_pct": row and row.soh_pct}
        most = largest_capacity_ah(nominal_ah) * UNITS_PER_AH[unit]
        fields.append(shown | {"most": most, "stray": bool(known) and cell_id not in known})
    as_number = pl.col("cell_id").str.replace(",", ".").cast(pl.Float64, strict=False)
    numbers = cells.filter(as_number <= max((field["most"] for field in fields), default=-1))["cell_id"]
    return {"fields": fields, "numbers": numbers.to_list(), "strays": sorted(entered.keys() - known) if known else []}


def save_entries(
    database: Database, number: int, edits: Mapping[str, Edit], removed: tuple[str, str], sign_off: SignOff
) -> tuple[bool, dict[str, str]]:
    """Save each field that can be saved: a setting, the `model`, or `capacity:ID`.

    The capacities of the `removed` cell or table go. Returns whether the lot has changed, and each field's fault.
    """
    before, refusal = database.total_changes, FieldsError("")
    capacities = {name.removeprefix(CAPACITY): edit for name, edit in edits.items() if name.startswith(CAPACITY)}
    for name in (name for name in edits if not name.startswith(CAPACITY)):
        with refusal.of(name):
            _save_setting(database, lot_numbered(database, number), name, edits[name])
    entered, typed = references_of(database, number), dict[str, float | None]()
    nominals = nominals_of(lot_numbered(database, number), lot_cells(database, number), capacities)
    for cell_id, edit in capacities.items():
        with refusal.of(CAPACITY + cell_id):
            if edit.changes(_as_typed(entered.get(cell_id), unit := edit.unit if edit.unit in UNITS_PER_AH else "Ah")):
                typed[cell_id] = typed_capacity_ah(edit.text, nominals[cell_id], unit) if edit.text else None
    set_capacities(database, number, typed | ({removed[0]: None} if removed[0] else {}), sign_off, seen=True)
    if removed[1]:
        remove_table(database, number, Kind.CAPACITIES, removed[1], sign_off)
    return database.total_changes != before, refusal.faults


def _save_setting(database: Database, lot: LotRow, name: str, edit: Edit) -> None:
    if name == "model" and edit.changes(model_choice(lot)):
        number = int(edit.text) if edit.text.isdecimal() and len(edit.text) < 10 else 0
        choose_model(database, lot.id, number if edit.text else None)
    elif name != "model" and edit.changes(str(lot.settings.get(name, ""))):
        is_number = name in ("reuse_limit", "soc", "pulse_width", "pulse_rest")
        text = edit.text.replace(",", ".").rstrip("% ") if is_number else edit.text
        set_settings(database, lot.id, lot.settings | {name: text})


def put_capacities(
    database: Database, lot: LotRow, capacities_ah: Mapping[str, float | None], sign_off: SignOff
) -> list[Message]:
    """All or none. None takes a cell's capacity back. Returns a warning of those that match no cell."""
    for cell_id, nominal_ah in nominals_of(lot, cells := lot_cells(database, lot.id), capacities_ah).items():
        try:
            possible_capacity_ah(capacities_ah[cell_id] or 0, nominal_ah)
        except InputError as error:
            raise error.at(cell_id) from error
    given = [cell_id for cell_id, capacity_ah in capacities_ah.items() if capacity_ah is not None]
    rows = pl.DataFrame({"cell_id": given}, {"cell_id": pl.String}).with_columns(file=None)
    warnings = stray_capacities(lot, cells, rows)
    set_capacities(database, lot.id, capacities_ah, sign_off, seen=False)
    return warnings


def record_typed(database: Database, number: int, typed: Mapping[str, str], sign_off: SignOff) -> StockChange:
    """Of a cell, any of a `capacity`, whether that is `confirmed`, a `voltage`, a `note`, and their `date`."""
    nominal_ah, refusal = cell_numbered(database, number)["nominal_ah"], FieldsError("Nothing was saved")
    found: dict[str, object] = {}
    with refusal.of("capacity"):
        if typed.get("capacity"):
            found["capacity_ah"] = typed_capacity_ah(typed["capacity"], nominal_ah, capacity_unit(nominal_ah))
            found |= {"confirmed": "yes"} if typed.get("confirmed") else {}
    with refusal.of("voltage"):
        found |= {"voltage (V)": typed_voltage_v(typed["voltage"])} if typed.get("voltage") else {}
    with refusal.of("date"):
        sign_off = sign_off_of(sign_off.source, sign_off.operator, typed.get("date"))
    if refusal.faults:
        raise refusal
    if not (found := found | ({"note": typed["note"]} if typed.get("note") else {})):
        raise UsageError("nothing-typed", "Type a capacity, a voltage or a note")
    return record_by_hand(database, number, found, sign_off)


def record_test(pack: Pack, capacity: str, sign_off: SignOff) -> StockChange:
    try:
        row = pl.DataFrame({PACK_SERIAL: [pack.serial], "capacity_ah": [ampere_hours(capacity)]})
    except ValueError:
        raise UsageError(
            "bad-option", "{text:quoted} is no capacity", "Type it in Ah, as 41.5", text=capacity
        ) from None
    tables = pack_tables_in(frame_input(row, sign_off.source), ReadOptions()) or []
    return record_pack_tables(pack.database, tables, replace(sign_off, dated=True), ReadOptions())


def correct_date(pack: Pack, status: str, sign_off: SignOff) -> StockChange:
    if not (sign_off.dated and sign_off.note):
        raise UsageError("no-reason", "a date is corrected only with a reason", "Give the right date, and say why")
    if pack.dates().get(status) == sign_off.date:
        cause = "{serial} has that date for {status} already"
        raise UsageError("nothing-typed", cause, "Give the right date", serial=pack.serial, status=status)
    return say_status_again(pack, status, sign_off)


def replace_cell(pack: Pack, cell: int, state: str, sign_off: SignOff) -> tuple[dict[str, Any], Sheet]:
    """The cell's row as it was, and the new sheet."""
    if (old := cell_numbered(pack.database, cell))["pack"] != pack.id:
        raise ConflictError("cell-not-in-pack", "{name} is not in {serial}", name=old["name"], serial=pack.serial)
    return old, replace_in_pack(pack.database, [cell], [], sign_off, state)


def save_details(
    database: Database, number: int, shown: Mapping[str, str], typed: Mapping[str, str]
) -> tuple[list[str], dict[str, UsageError]]:
    """The keys of the details that the pack's form has changed, and each field's fault. A fault stops all."""
    pack, details = trace_for_papers(pack_numbered(database, number)), saved_details(database.store)
    changes, faults = changes_in(pack, details, shown, typed)
    if faults or not changes:
        return list(changes), faults
    with database.store.aside() as folder:
        file = database.store.details_file
        (path := folder / file.name).write_text(with_changes(details, pack, changes), encoding="utf-8")
        try:
            draft_passport(pack, replace(read_details(path, shared=True), path=None), today())
        except UsageError as error:
            named = [key for key in DETAILS if key in error.message]
            return list(changes), {next((key for key in named if key in changes), named[0]): error}
        if file.is_file() and re.search(rb"(?m)(^|\s)#", earlier := file.read_bytes()):  # its comments stay too
            file.with_name(f"details-{sha256_of(file)[:8]}.toml").write_bytes(earlier)
        keep(path, file, replace=True)
    return list(changes), {}
