"""The maker's details as a form: its fields, their texts, and the values that those mean.

A field is named by its detail's key. A list of records has a field `KEY/ROW/PART` for each part of each row.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, get_args, get_origin

from cellsift.core.errors import UsageError
from cellsift.report.passport import details as kinds
from cellsift.report.passport.details import DETAILS, DONORS, NONE, Detail, Details, Kind, Scope, scope_of
from cellsift.report.statements import Trace

_PARTS = {key: detail.kind.parts for key, detail in DETAILS.items() if detail.kind.parts}
_HEADINGS = {
    "maker": "Name and address",
    "pack": "General",
    "conformity": "Conformity",
    "ratings": "Ratings",
    "performance": "Performance",
    "lifetime": "Life",
    "condition": "Condition",
    "donors": "Donor batteries",
}
_NUMBER = re.compile(r"-?[0-9]{1,12}(\.[0-9]+|,(?![0-9]{3}$)[0-9]+)?")  # not 1,000, which may be one or a thousand
_BLANK_ROWS = 2  # of a list of records; saving gives two more


class Field(NamedTuple):
    name: str
    label: str
    hint: str
    input: str
    choices: tuple[str, ...]


class Entry(NamedTuple):
    """One detail. A list of records has `rows`, and any other only its own `field`."""

    key: str
    scope: Scope
    heading: str
    field: Field
    rows: list[list[Field]]


def details_of(pack: Trace) -> dict[str, Detail]:
    """`DETAILS`, and one for each of the pack's donors."""
    origins = dict.fromkeys(cell["origin"] for cell in pack["cells"] if cell["origin"])
    return DETAILS | {DONORS + name: Detail(f"Passport id of {name}", kinds.TEXT, "Optional") for name in origins}


def _field(name: str, detail: Detail) -> Field:
    label, kind, hint = detail
    if kind.input == "lines":
        hint = "One document number on each line" + f", or {NONE}" * (kind is kinds.REPORTS)
    return Field(name, label, hint, kind.input, get_args(kind.type) if get_origin(kind.type) is Literal else ())


def entries(pack: Trace, given: Mapping[str, Any]) -> Iterator[Entry]:
    for key, detail in details_of(pack).items():
        numbers = range(len(given.get(key, ())) + _BLANK_ROWS) if key in _PARTS else ()
        rows = [[_field(f"{key}/{row}/{name}", part) for name, part in _PARTS[key].items()] for row in numbers]
        yield Entry(key, scope_of(key), _HEADINGS[key.partition(".")[0]], _field(key, detail), rows)


def as_text(value: object) -> str:
    """A value as it is typed or printed."""
    if isinstance(value, list):
        return "\n".join(map(as_text, value)) or NONE
    if isinstance(value, dict):
        return ", ".join(map(as_text, value.values()))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def texts_of(given: Mapping[str, Any]) -> dict[str, str]:
    """By the field's name."""
    texts = {}
    for key, value in given.items():
        if key not in _PARTS:
            texts[key] = as_text(value)
        for row, record in enumerate(value or [{"event": NONE}]) if key in _PARTS else ():
            texts |= {f"{key}/{row}/{name}": as_text(part) for name, part in record.items()}
    return texts


def own_texts(key: str, texts: Mapping[str, str]) -> dict[str, str]:
    """The filled fields of one detail."""
    own = (name for name in texts if name == key or (key in _PARTS and name.startswith(f"{key}/")))
    return {name: "\n".join(text.splitlines()) for name in own if (text := texts[name].strip())}


def _read(text: str, kind: Kind) -> Any:
    value: object = text
    if kind.input == "lines":
        value = [] if text.lower() == NONE else [line for line in text.splitlines() if line.strip()]
    elif kind.input == "number" and _NUMBER.fullmatch(text := text.replace("−", "-")):
        value = int(text) if text.lstrip("-").isdigit() else float(text.replace(",", "."))
    try:
        return kinds.checked_detail("", value, kind, None)
    except UsageError:
        words = "a document number" if kind.input == "lines" else re.sub(r', without quotes|"', "", kind.words)
        raise UsageError("bad-detail", "{text:quoted} does not fit", "Give {words}", text=text, words=words) from None


def changes_in(
    pack: Trace, details: Details, shown: Mapping[str, str], typed: Mapping[str, str]
) -> tuple[dict[str, Any], dict[str, UsageError]]:
    """The values that differ from the texts `shown`, by key, with None for an emptied one; and each field's fault."""
    now, changes, faults = texts_of(details.given(pack)), dict[str, Any](), {}

    def read(name: str, kind: Kind) -> Any:
        try:
            return _read(own[name], kind)
        except UsageError as error:
            faults[name] = error

    for key, detail in details_of(pack).items():
        own, before, present = (own_texts(key, texts) for texts in (typed, shown, now))
        if own in (before, present):
            continue
        if present != before:
            cause = "someone has changed it to {text:quoted} meanwhile"
            name, text = next(iter(own or present)), " ".join(present.values())
            faults[name] = UsageError("changed-meanwhile", cause, "Save again to replace that", text=text)
        if not own or key not in _PARTS:
            changes[key] = read(key, detail.kind) if own else None
            continue
        changes[key] = []
        is_none = detail.kind is kinds.EVENTS and [text.lower() for text in own.values()] == [NONE]
        for row in () if is_none else dict.fromkeys(name.rpartition("/")[0] for name in own):
            parts = {f"{row}/{name}": (name, part) for name, part in _PARTS[key].items()}
            changes[key].append({name: read(field, part.kind) for field, (name, part) in parts.items() if field in own})
            empty = (field for field, (_, part) in parts.items() if field not in own and part.hint != "Optional")
            faults |= dict.fromkeys(empty, UsageError("bad-detail", "fill this in too, or empty the row"))
    return changes, faults


def with_labels(text: str) -> str:
    """A message on the details, with each key put as the label of its field."""
    return re.sub(r"\b[a-z]+\.[a-z_]+", lambda key: f"“{DETAILS[key[0]].label}”" if key[0] in DETAILS else key[0], text)
