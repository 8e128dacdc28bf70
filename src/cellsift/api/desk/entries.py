"""What is typed into forms: a lot's settings, model and capacities, and a cell's findings.

A field of a lot comes with the text that it had when its page was drawn. Only a field that was changed is saved, and
only if nobody else has changed it meanwhile.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import polars as pl

from cellsift.api.desk.screenings import choose_model, remove_table
from cellsift.cells.plausibility import largest_capacity_ah
from cellsift.core.errors import CellsiftError, ConflictError, InputError, UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import ampere_hours, in_unit
from cellsift.core.wording import capacity_unit
from cellsift.stock.cells import cell_numbered
from cellsift.stock.changes import StockChange
from cellsift.stock.history import SignOff, sign_off_of
from cellsift.stock.lots import LotRow, lot_numbered, set_settings
from cellsift.stock.recording import Reference, record_by_hand, references_of, set_capacities
from cellsift.stock.sources import Kind
from cellsift.stock.store import Database
from cellsift.uploads.lot_tables import lot_cells, nominals_of, stray_capacities

CAPACITY = "capacity:"  # begins the name of a field
_KEPT = "kept:"
UNITS_PER_AH = {"Ah": 1, "mAh": 1000}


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


def typed_voltage_v(text: str) -> float:
    """From such a text as `3.65`, `3,65 V` or `3650 mV`."""
    try:
        return float(str(in_unit("V")(text)))
    except ValueError:
        remedy = "Type it as 3.65, or 3650 mV"
        raise InputError("not-a-voltage", "{text:quoted} is no voltage", remedy, text=text) from None


def typed_capacity_ah(text: str, nominal_ah: float | None, unit: str = "Ah") -> float:
    """From such a text as `8.84`, `8,84 Ah` or `2600 mAh`. A bare number is in the `unit` of its field."""
    number = re.sub(r"^\s*(?=[.,]\d)", "0", text)
    if unit == "mAh" and re.fullmatch(r"\d+([.,]\d+)?", number):
        if re.match(r"\d[.,]", number):  # it may be a dead cell in mAh, or a good one in Ah
            cause, remedy = "this field is in mAh", "Type a whole number, such as 2450, or put Ah behind {text}"
            raise InputError("not-a-capacity", cause, remedy, text=text)
        number += unit
    try:
        capacity_ah = float(str(ampere_hours(number)))
    except ValueError:
        remedy = "Type it as 2450 or 2.45 Ah" if unit == "mAh" else "Type it as 8.84, 8.84 Ah or 2600 mAh"
        raise InputError("not-a-capacity", "{text:quoted} is no capacity", remedy, text=text) from None
    return possible_capacity_ah(capacity_ah, nominal_ah, unit)


def possible_capacity_ah(capacity_ah: float, nominal_ah: float | None, unit: str = "Ah") -> float:
    """The capacity, unless no such cell can have it."""
    if 0 <= capacity_ah <= largest_capacity_ah(nominal_ah):
        return capacity_ah
    cause, remedy = "{size:g} {unit} is no capacity", "Correct it"
    if capacity_ah > 0:
        cell = "a cell of {nominal:g} {unit}" if nominal_ah else "any cell"
        cause = "{size:g} {unit} is more than " + cell + " holds"
        remedy = "If it is in mAh, divide it by 1000" if unit == "Ah" else remedy
    size, nominal = (UNITS_PER_AH[unit] * value for value in (capacity_ah, nominal_ah or 0))
    raise InputError("impossible-capacity", cause, remedy, size=size, nominal=nominal, unit=unit)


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
