"""The file of details that only a pack's maker knows: its keys, its reader and its blank template."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, BeforeValidator, Field, StringConstraints, TypeAdapter, ValidationError

from cellsift.core.errors import UsageError
from cellsift.core.settings import read_toml


class Kind(NamedTuple):
    """A type of value, and its description for the user."""

    type: Any
    words: str


class Detail(NamedTuple):
    meaning: str
    kind: Kind


def _from_iso_text(value: object) -> object:
    return date.fromisoformat(value) if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value) else value


def _matching(pattern: str, words: str) -> Kind:
    return Kind(Annotated[str, StringConstraints(pattern=f"^{pattern}$")], words)


def _choice(*names: str) -> Kind:
    return Kind(Literal[names], "one of " + ", ".join(map(json.dumps, names)))


_MOST = 2**32 - 1  # the schemas' limit for a count
_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
_Link = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9+.-]+:(\{serial\}|[\w!#-;=?@\[\]~])+$")]
_Positive = Annotated[float, Field(gt=0, le=_MOST)]
_Percent = Annotated[float, Field(ge=0, le=100)]


class _Marking(BaseModel, extra="forbid"):
    name: _Text
    file: _Link
    content_type: _Text
    text: _Text | None = None


class _Power(BaseModel, extra="forbid"):
    soc_pct: _Percent
    power_w: _Positive


TEXT = Kind(_Text, "text in quotes")
LINK = Kind(_Link, 'an address without spaces, such as "https://example.com/packs/{serial}"')
DATE = Kind(Annotated[date, BeforeValidator(_from_iso_text)], "a date as year-month-day, such as 2027-02-18")
POSITIVE = Kind(_Positive, "a number above 0, without quotes")
AMOUNT = Kind(Annotated[float, Field(ge=0, le=_MOST)], "a number from 0, without quotes")
PERCENT = Kind(_Percent, "a number from 0 to 100, without quotes")
EFFICIENCY = Kind(Annotated[float, Field(gt=1, le=100)], "a percentage up to 100, such as 95, without quotes")
CELSIUS = Kind(Annotated[float, Field(gt=-273, lt=1000)], "a number, without quotes")
MONTHS = Kind(Annotated[int, Field(ge=0)], "a whole number, without quotes")
DOCUMENTS = Kind(Annotated[list[_Text], Field(min_length=1)], 'a list of document ids, such as ["DOC-1"]')
MARKINGS = Kind(
    Annotated[list[_Marking], Field(min_length=1)],
    'a list such as [{name = "CE", file = "https://example.com/ce.png", content_type = "image/png"}]',
)
POWERS = Kind(
    Annotated[list[_Power], Field(min_length=1)],
    "a list such as [{soc_pct = 80, power_w = 500}, {soc_pct = 20, power_w = 400}]",
)

DETAILS = {
    "maker.name": Detail("Your legal name", TEXT),
    "maker.id": Detail("Your identifier as a manufacturer", TEXT),
    "maker.facility_id": Detail("The identifier of the place where the pack was built", TEXT),
    "maker.operator_id": Detail("Optional: your identifier as an economic operator", TEXT),
    "maker.street": Detail("Street and number", TEXT),
    "maker.postcode": Detail("Postcode", TEXT),
    "maker.city": Detail("City or town", TEXT),
    "maker.country": Detail("Country", _matching("[A-Z]{2}", 'two capital letters, such as "DE"')),
    "maker.language": Detail(
        "Optional: the language of your name and address",
        _matching("[a-z]{2,3}(-[A-Za-z0-9]+)*", 'a language code, such as "en"'),
    ),
    "pack.passport_uri": Detail("Where the passport will be found; {serial} stands for the serial number", LINK),
    "pack.category": Detail("Category (lmt: light transport)", _choice("lmt", "ev", "industrial", "stationary")),
    "pack.mass_kg": Detail("Mass of the whole pack", POSITIVE),
    "pack.warranty_months": Detail("Length of your warranty", MONTHS),
    "pack.manufactured": Detail("Used only until the stock has the date on which the pack was built", DATE),
    "pack.put_into_service": Detail("Optional: when the pack went into service", DATE),
    "pack.life_cycle_stage": Detail(
        'Replaces "repurposed"', _choice("original", "repurposed", "re-used", "remanufactured", "waste")
    ),
    "conformity.markings": Detail("The marks on the pack, each with a picture and perhaps a text", MARKINGS),
    "conformity.declarations": Detail("Your EU declaration of conformity", DOCUMENTS),
    "conformity.test_reports": Detail("The test reports behind that declaration", DOCUMENTS),
    "ratings.min_voltage_v": Detail("Lowest voltage that you allow for the whole pack", POSITIVE),
    "ratings.max_voltage_v": Detail("Highest voltage that you allow for the whole pack", POSITIVE),
    "ratings.nominal_voltage_v": Detail("Replaces the voltage that is typical of the chemistry", POSITIVE),
    "ratings.capacity_ah": Detail("Your own rating of the pack; replaces that of its cells when new", POSITIVE),
    "ratings.max_power_w": Detail("Highest power that you allow", POSITIVE),
    "ratings.power_to_energy_w_per_wh": Detail("Nominal power divided by energy", POSITIVE),
    "ratings.idle_min_c": Detail("Lowest temperature that the idle pack may be kept at", CELSIUS),
    "ratings.idle_max_c": Detail("Highest temperature that the idle pack may be kept at", CELSIUS),
    "performance.efficiency_pct": Detail("Round-trip energy efficiency of the pack as built", EFFICIENCY),
    "performance.efficiency_at_half_life_pct": Detail("The same, after half of its cycles", EFFICIENCY),
    "performance.cell_resistance_mohm": Detail("Replaces the mean resistance of the cells", POSITIVE),
    "performance.pack_resistance_mohm": Detail("Replaces the resistance calculated without joints", POSITIVE),
    "performance.resistance_increase_pct": Detail("Rise of the pack's resistance so far", AMOUNT),
    "performance.power": Detail("Power of the pack as built, by state of charge", POWERS),
    "performance.power_fade_pct": Detail("Loss of power so far", PERCENT),
    "lifetime.years": Detail("Expected life in years", POSITIVE),
    "lifetime.cycles": Detail("Expected life in cycles", POSITIVE),
    "lifetime.exhausted_at_pct": Detail("Share of its energy below which the pack is worn out", PERCENT),
    "lifetime.test_reports": Detail("The cycle-life test", DOCUMENTS),
    "lifetime.test_c_rate": Detail("C-rate of that test", POSITIVE),
    "condition.date": Detail("The day on which the values of this section held", DATE),
    "condition.full_cycles": Detail("Full cycles so far", AMOUNT),
    "condition.soc_pct": Detail("State of charge", PERCENT),
    "condition.temperature_c": Detail("Optional: temperature of the pack", CELSIUS),
    "condition.accident_reports": Detail(
        "Reports of accidents", Kind(list[_Text], 'a list of document ids, such as ["DOC-1"], or [] if there were none')
    ),
}
_RISING = (("ratings.min_voltage_v", "ratings.max_voltage_v"), ("ratings.idle_min_c", "ratings.idle_max_c"))


@dataclass(frozen=True)
class Details:
    """The checked values by their keys in `DETAILS`, and the passport id of each donor battery by its origin."""

    values: Mapping[str, Any] = field(default_factory=dict)
    donors: Mapping[str, str] = field(default_factory=dict)
    path: Path | None = None


def read_details(path: Path | None) -> Details:
    """The details in a TOML file, or none."""
    if path is None:
        return Details()
    values, donors = {}, {}
    sections = {key.partition(".")[0] for key in DETAILS} | {"donors"}
    for section, entries in read_toml(path).items():
        if section in sections and not isinstance(entries, dict):
            raise UsageError("bad-detail", "{key} is a section", "Write it once, as [{key}]", place=path, key=section)
        if not isinstance(entries, dict) or (entries and section not in sections):
            raise _unknown(section, sections if isinstance(entries, dict) else DETAILS, path)
        for name, value in entries.items():
            key = f"{section}.{name}"
            if section == "donors":
                donors[name] = _checked(key, value, TEXT, path)
            elif key in DETAILS:
                values[key] = _checked(key, value, DETAILS[key].kind, path)
            else:
                raise _unknown(key, DETAILS, path)
    for low, high in _RISING:
        if low in values and high in values and values[low] >= values[high]:
            raise UsageError("bad-detail", "{low} is not below {high}", "Correct them", place=path, low=low, high=high)
    return Details(values, donors, path)


def _checked(key: str, value: object, kind: Kind, path: Path) -> Any:
    adapter = TypeAdapter(kind.type)
    try:
        return adapter.dump_python(adapter.validate_python(value, strict=True), exclude_none=True)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    place = key + "".join(f", entry {part + 1}" if isinstance(part, int) else f", {part}" for part in fault["loc"])
    causes = {"missing": "{key} is missing", "extra_forbidden": "{key} is not a detail"}
    cause = causes.get(fault["type"], "{key} cannot be {value:quoted}")
    raise UsageError(
        "bad-detail", cause, "Give {words}", place=path, key=place, value=str(fault["input"]), words=kind.words
    )


def _unknown(key: str, known: Iterable[str], path: Path) -> UsageError:
    misplaced = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    near = next(iter(misplaced or difflib.get_close_matches(key.lower(), known, 1)), "")
    section, _, name = near.rpartition(".")
    remedy = "Did you mean {name} under [{section}]?" if section else "Did you mean [{name}]?" if near else "Remove it"
    return UsageError(
        "unknown-detail", "{key} is not a detail", remedy, place=path, key=key, name=name, section=section
    )


def details_template(origins: Iterable[str], *, as_file: bool = True) -> str:
    """A text that names every detail and gives none."""
    lines = ["# For each value that you know, remove the # before its key, and write the value after the =."]
    if as_file:
        lines.insert(0, "# Your details for a draft battery passport. Keep a copy of this file outside this folder.")
        lines.append("# Then name the file as your details when you write the documents again.")
    for key, (meaning, kind) in DETAILS.items():
        section, _, name = key.partition(".")
        if f"[{section}]" not in lines:
            lines += ["", f"[{section}]"]
        lines += ["", f"## {meaning}. Give {kind.words}.", f"# {name} ="]
    lines += [
        "",
        "[donors]",
        "",
        "## Optional: the passport id of each donor battery, in quotes, by its cells' origin.",
    ]
    # A JSON string is a TOML string, but for the one control character that JSON leaves as it is.
    lines += [f"# {json.dumps(origin, ensure_ascii=False)} =".replace("\x7f", "\\u007f") for origin in origins]
    return "\n".join(lines) + "\n"
