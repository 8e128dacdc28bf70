"""What a file's columns mean: how they were understood, what a user can choose, and remembering that for every lot."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, get_args

from cellsift.core.errors import InputError
from cellsift.core.settings import CELL_VOLTAGE, ColumnLayout, Meaning, ReadOptions, checked, load_settings
from cellsift.core.wording import count
from cellsift.io.discovery import file_input
from cellsift.io.reading import has_free_columns, read_cell_tables
from cellsift.io.source import as_input_error
from cellsift.io.tables.contents import SheetTop, has_layout, sheet_tops
from cellsift.io.tables.headers import header_key, layout_of, unit_key
from cellsift.io.tables.vocabularies import CELLS, SPECTRUM, TRACE
from cellsift.lot.recognition import inspect_input
from cellsift.stock.lots import all_lots, mark_changed, options_of
from cellsift.uploads.lot_files import ListedFile
from cellsift.uploads.lot_tables import LotTables, intake_paths

_FILES = "SELECT name FROM files WHERE lot = ?"
_VOCABULARIES = TRACE, SPECTRUM, CELLS
MEANINGS = {
    "Any table": {
        "cell_id": "Cell’s id",
        "nominal_ah": "Nominal capacity",
        "temperature_c": "Temperature of the test",
        "ignore": "Ignore this column",
    },
    "A log": {
        "time_s": "Time since the start",
        "step_time_s": "Time within the step",
        "clock": "Date and time",
        "current_a": "Current",
        "voltage_v": "Voltage of the pack, or of the only cell",
        CELL_VOLTAGE: "A cell’s voltage, in a pack",
        "step": "Number of the step",
        "state": "Charge, discharge or rest",
        "channel": "Channel",
        "counter_ah": "Charge counter",
        "charged_ah": "Counter of charging",
        "discharged_ah": "Counter of discharging",
    },
    "A spectrum": {
        "frequency_hz": "Frequency",
        "z_real_ohm": "Real part",
        "z_imag_ohm": "Imaginary part",
        "z_modulus_ohm": "Modulus",
        "z_phase_deg": "Phase",
    },
    "A table of cells": {
        "capacity_ah": "Measured capacity",
        "soh_pct": "Measured SOH",
        "soc_pct": "State of charge",
        "ocv_v": "Rest voltage",
        "resistance_mohm": "Internal resistance",
        "insulation_megaohm": "Insulation resistance",
        "chemistry": "Chemistry",
        "cells_in_series": "Cells in series",
        "batch": "Batch",
        "physical_cell": "Physical cell",
    },
    "Safety, in a table of cells": {
        "damaged": "Damaged (yes is bad)",
        "passed": "Passed (no is bad)",
        "note": "Note, searched for hazards",
        "temperature": "Noted temperature",
        "rest-voltage": "A further rest voltage",
        "resistance": "A further resistance",
        "available": "Available for packs",
    },
}
LABELS = {meaning: label for group in MEANINGS.values() for meaning, label in group.items()}
UNITS = (
    "s", "ms", "min", "h", "A", "mA", "µA", "V", "mV", "Ah", "mAh", "Ω", "mΩ", "µΩ", "kΩ", "megaohm", "gigaohm",
    "Hz", "kHz", "°C", "%", "fraction", "degrees", "rad",
)  # fmt: skip
SIGNS = {
    "auto": "Leave it to cellsift",
    "charge-positive": "Charging is positive",
    "discharge-positive": "Discharging is positive",
}
# Our own choices, of what fits on a page.
_ROWS_SHOWN, _ROWS_ABOVE, _MOST_COLUMNS, _MOST_HEADERS = 8, 3, 200, 40


class Choice(NamedTuple):
    """Either may be empty, which leaves it to cellsift."""

    meaning: str = ""
    unit: str = ""


def units_for(role: str) -> list[str]:
    allowed = next((known.units(role) for known in _VOCABULARIES if known.knows(role)), None) or ()
    # For insulation, cellsift reads `mohm` as megaohms.
    return [unit for unit in UNITS if unit_key(unit) in allowed and (role, unit) != ("insulation_megaohm", "mΩ")]


def layout_from(
    header: Sequence[str], choices: Mapping[int, Choice], read_as: Mapping[int, str], sign: str
) -> tuple[ColumnLayout, dict[tuple[str, int], str]]:
    """The layout, and what is wrong with a column's `meaning` or `unit`. A unit alone keeps the role in `read_as`."""
    columns: dict[str, int] = {}
    units, meanings, faults, fitting = {}, {}, {}, list(_VOCABULARIES)
    cells = [n for n, choice in choices.items() if (choice.meaning or read_as.get(n)) == CELL_VOLTAGE]
    for number, (chosen, unit) in choices.items():
        meaning = chosen or (read_as.get(number, "") if unit else "")
        name = f"“{header[number - 1].strip() or f'column {number}'}”"
        if (unit and not meaning) or (chosen and chosen not in LABELS):
            faults["meaning", number] = f"choose what {name} means."
        elif meaning == "voltage_v" and read_as.get(number) == CELL_VOLTAGE and cells:
            faults["meaning", number] = f"{name} is one cell of a pack. Choose “{LABELS[CELL_VOLTAGE]}”."
        elif meaning == CELL_VOLTAGE and unit in ("", "V", "mV"):  # the values tell these two apart
            meanings[number], unit = meaning, ""
        elif meaning in get_args(Meaning):
            meanings[number] = meaning
        elif meaning in columns:
            faults["meaning", number] = f"{name} has the same meaning as column {columns[meaning]}. Only one can."
        elif meaning and not (others := [known for known in fitting if known.knows(meaning)]):
            faults["meaning", number] = f"the meaning of {name} is for another kind of table than those before it."
        elif meaning:
            columns[meaning], fitting = number, others
        if meaning and unit in (allowed := units_for(meaning)):
            units[meaning] = unit
        elif meaning and unit:
            remedy = f"Choose one of {', '.join(allowed)}." if allowed else "With this meaning, choose none."
            faults["unit", number] = f"{name} cannot be in {unit}. {remedy}"
    declared = {"columns": columns, "units": units, "meanings": meanings, "current_sign": sign or "auto"}
    return checked(ColumnLayout, {"header": header_key(header) or header, **declared}), faults


def view_of(files: LotTables, name: str, place: str, *, intake: bool) -> tuple[ListedFile, dict[str, Any]]:
    """One of the tester's files or an intake list, as `inspect` describes it, and with its `table`.

    That has its header in the row that `place` names.
    """
    options = files.settings.read
    if intake:
        _, cell_count, problem = files.described(path := files.intake_path(name))
        file = ListedFile(name, "skipped" if problem else "used", problem or f"notes on {count(cell_count, 'cell')}")
        found: dict[str, Any] = {"format": None, "records": []}
        with suppress(InputError), as_input_error():
            for own in read_cell_tables(file_input(path), options):
                found["records"].append({"kind": "table of cells", "rows": own.known.height, **vars(own.reading)})
    else:
        file, path = files.named(name), files.path("files", name)
        found = inspect_input(file_input(path), options)
    read = {role: text for record in reversed(found["records"]) for role, text in record["columns"].items()}
    cells = {text for record in found["records"] for text in record.get("cell_columns", ())}
    tops = [top for top in sheet_tops(path, options) if top.width]
    table = _table(tops, read, cells, options, place, intake or has_free_columns(path)) if tops else None
    return file, found | {"table": table}


def _table(
    tops: list[SheetTop], read: dict[str, str], cells: set[str], options: ReadOptions, place: str, free: bool
) -> dict[str, Any]:
    """`place` names the header's row as `sheet-row`, both from 1; row 0 means that there is none.

    A column's `role` and `unit` are what it was read as, or in a file that is not understood, what its header says.
    The `fingerprint` changes with the header, and with what is declared for it.
    """
    roles = dict.fromkeys(cells, (CELL_VOLTAGE, ""))
    for role, text in read.items():  # `Current [ma]` is a header and its unit, or else a header alone
        split = re.fullmatch(r"(?s)(.*) \[(\S+)\]", text)
        roles |= {text: (role, "")} | ({split[1]: (role, split[2])} if split else {})
    guesses = [top.header_row(options, roles) for top in tops]
    places = {
        f"{sheet}-{row + 1}": (top, row)
        for sheet, (top, guess) in enumerate(zip(tops, guesses, strict=True), 1)
        for row in _possible_headers(top, guess)
    }
    if not (chosen := place in places):
        hits = [
            0 if n is None else sum(text.strip() in roles for text in top.rows[n])
            for top, n in zip(tops, guesses, strict=True)
        ]
        guess = guesses[sheet := hits.index(max(hits))]
        place = f"{sheet + 1}-{0 if guess is None else guess + 1}"
    top, row = places[place]
    header = list(top.rows[row][: len(header_key(top.rows[row]))]) if row >= 0 else [""] * top.width
    headerless = (layout for layout in options.layouts if list(layout.header) == header)
    layout = layout_of(header, options) if row >= 0 else next(headerless, None)
    first, width = max(0, row - _ROWS_ABOVE), min(max(len(header), top.width), _MOST_COLUMNS)
    shown = enumerate(top.rows[first : row + 1 + _ROWS_SHOWN], first + 1)
    rows = [(number, [*fields, *[""] * width][:width]) for number, fields in shown if any(fields)]
    roles, declared, columns = roles or _roles_by_header(header), layout or ColumnLayout(header=()), []
    choices = {number: Choice(role, declared.units.get(role, "")) for role, number in declared.columns.items()}
    choices |= {number: Choice(meaning) for number, meaning in declared.meanings.items()}
    for i, text in enumerate(header[:_MOST_COLUMNS]):
        examples = dict.fromkeys(fields[i].strip() for fields in top.rows[row + 1 :] if len(fields) > i)
        role, unit = roles.pop(text.strip() or f"column {i + 1}", ("", ""))
        if unit == "mohm" and role == "insulation_megaohm":
            unit = "megaohm"
        unit = next((shown for shown in UNITS if unit_key(shown) == unit), unit)
        about = {"number": i + 1, "header": text.strip(), "examples": [*filter(None, examples)][:3]}
        columns.append(about | {"role": role, "unit": unit, "choice": choices.get(i + 1, Choice())})
    # Its reader has reshaped the table, or found it further down, so a choice for these columns would do nothing.
    elsewhere = read and not layout and not any(column["role"] for column in columns) and not chosen
    return {
        "place": place,
        "places": [(key, _label(*found)) for key, found in places.items()],
        "header_row": row + 1,
        "header": header,
        "rows": rows,
        "columns": columns,
        "layout": layout,
        "can_be_mapped": free and len(header) > 1 and not elsewhere,
        "fingerprint": hashlib.sha256(repr((header, layout)).encode()).hexdigest()[:16],
    }


def _possible_headers(top: SheetTop, guess: int | None) -> list[int]:
    """Rows from 0; -1 stands for none."""
    worded = (n for n, row in enumerate(top.rows) if sum(any(map(str.isalpha, text)) for text in row) > 1)
    nearest = sorted(worded, key=lambda n: abs(n - (guess or 0)))[:_MOST_HEADERS]
    return sorted({*nearest, -1 if guess is None else guess})


def _label(top: SheetTop, row: int) -> str:
    where = f"Row {row + 1}: {', '.join(header_key(top.rows[row]))[:50]}" if row >= 0 else "There is none"
    return f"{top.name} · {where}" if top.name else where


def _roles_by_header(header: Sequence[str]) -> dict[str, tuple[str, str]]:
    """By the kind of table that knows most of the headers."""
    matches = [
        {text.strip(): (match.role, match.unit or "") for text in header if (match := vocabulary.match(text))}
        for vocabulary in (CELLS, TRACE, SPECTRUM)
    ]
    return max(matches, key=len)


def set_layout(own: LotTables, layout: ColumnLayout) -> dict[str, int]:
    """Remember the layout, or forget it if it declares nothing. Returns how many files it affects, by lot.

    These lots become stale. Tables without a header differ only in their width, so their layout holds in the `own`
    lot alone.
    """
    store, key = own.store, (json.dumps(layout.header), 0 if any(layout.header) else own.lot.id)
    text = None if layout == ColumnLayout(header=layout.header) else layout.model_dump_json()
    with store.reading() as database:
        if text == database.value("SELECT layout FROM column_layouts WHERE header = ? AND lot = ?", *key):
            return {}
        lots = [lot for lot in all_lots(database) + all_lots(database, deleted=True) if key[1] in (0, lot.id)]
        held = [(lot, database.column(_FILES, lot.id), load_settings(options_of(database, lot)).read) for lot in lots]
    affected = []  # the search is slow, so no writer waits for it
    for lot, names, options in held:
        paths = {name: store.of(lot.id, "files", name) for name in names}
        paths = {name: path for name, path in paths.items() if has_layout(path, layout, options)}
        if number := len(paths) + sum(has_layout(path, layout, options) for path in intake_paths(store, lot.id)):
            affected.append((lot, paths, number))
    with store.writing() as database:
        database.run("DELETE FROM column_layouts WHERE header = ? AND lot = ?", *key)
        if text:
            database.run("INSERT INTO column_layouts VALUES (?, ?, ?)", *key, text)
        for lot, paths, _ in affected:
            files, kept = replace(own, lot=lot, options=options_of(database, lot)), database.column(_FILES, lot.id)
            files.list_files(database, files.recognised({name: paths[name] for name in paths.keys() & kept}), kept)
            files.enter_lists(database)
            mark_changed(database, lot.id)
    return {lot.name: number for lot, _, number in affected if not lot.deleted}
