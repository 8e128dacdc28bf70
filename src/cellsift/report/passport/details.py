"""The file of details that only a pack's maker knows: its keys, its reader and writer, and its blank template."""

import difflib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, StringConstraints, TypeAdapter, ValidationError, create_model

from cellsift.core.errors import UsageError
from cellsift.core.messages import Message
from cellsift.core.settings import read_toml


class Kind(NamedTuple):
    """A type of value, and its description for the user."""

    type: Any
    words: str
    input: Literal["text", "number", "date", "lines"] = "text"  # how a form asks for it
    parts: Mapping[str, "Detail"] = {}  # of each record, if it is a list of those


class Scope(IntEnum):
    """The most that a detail can be true of. A narrower scope may give it too, and then overrules the wider."""

    MAKER, DESIGN, PACK = range(3)


class Detail(NamedTuple):
    label: str
    kind: Kind
    hint: str = ""


def _from_iso_text(value: object) -> object:
    return date.fromisoformat(value) if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value) else value


def _matching(pattern: str, words: str) -> Kind:
    return Kind(Annotated[str, StringConstraints(pattern=f"^{pattern}$")], words)


def _choice(*names: str) -> Kind:
    return Kind(Literal[names], "one of " + ", ".join(map(json.dumps, names)))


def _number(kind: type, words: str, **limits: Any) -> Kind:
    return Kind(Annotated[kind, Field(**limits)], f"{words}, without quotes", "number")


def _records(words: str, fewest: int, **parts: Detail) -> Kind:
    fields: Any = {name: (part.kind.type, None if part.hint == "Optional" else ...) for name, part in parts.items()}
    record = create_model("Record", __config__={"extra": "forbid"}, **fields)
    return Kind(Annotated[list[record], Field(min_length=fewest)], f"a list such as {words}", parts=parts)  # type: ignore[valid-type]


NONE = "none"  # typed into a form for a list, it says that there were none
_MOST = 2**32 - 1  # the schemas' limit for a count
_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]

TEXT = Kind(_Text, "text in quotes")
LINK = _matching(
    r"[A-Za-z][A-Za-z0-9+.-]+:(\{serial\}|[\w!#-;=?@\[\]~])+",
    'an address without spaces, such as "https://example.com/packs/{serial}"',
)
DATE = Kind(Annotated[date, BeforeValidator(_from_iso_text)], "a date as year-month-day, such as 2027-02-18", "date")
POSITIVE = _number(float, "a number above 0", gt=0, le=_MOST)
AMOUNT = _number(float, "a number from 0", ge=0, le=_MOST)
PERCENT = _number(float, "a number from 0 to 100", ge=0, le=100)
EFFICIENCY = _number(float, "a percentage up to 100, such as 95", gt=1, le=100)
CELSIUS = _number(float, "a number", gt=-273, lt=1000)
MONTHS = _number(int, "a whole number", ge=0)
REPORTS = Kind(list[_Text], 'a list of document ids, such as ["DOC-1"], or [] if there were none', "lines")
DOCUMENTS = Kind(Annotated[list[_Text], Field(min_length=1)], 'a list of document ids, such as ["DOC-1"]', "lines")
EVENTS = _records(
    '[{date = 2027-02-18, event = "overcharged"}], or [] if there were none',
    fewest=0,
    date=Detail("On", DATE),
    event=Detail("What happened", TEXT, f"Or type {NONE}"),
)
MARKINGS = _records(
    '[{name = "CE", file = "https://example.com/ce.png", content_type = "image/png"}]',
    fewest=1,
    name=Detail("Mark", TEXT),
    file=Detail("Web address of its picture", LINK),
    content_type=Detail("Type of the picture", TEXT, "Such as image/png"),
    text=Detail("Text beside it", TEXT, "Optional"),
)
POWERS = _records(
    "[{soc_pct = 80, power_w = 500}, {soc_pct = 20, power_w = 400}]",
    fewest=1,
    soc_pct=Detail("At a charge of (%)", PERCENT),
    power_w=Detail("Power (W)", POSITIVE),
)

DETAILS = {
    "maker.name": Detail("Maker's legal name", TEXT),
    "maker.id": Detail("Id as a manufacturer", TEXT),
    "maker.facility_id": Detail("Id of the workshop", TEXT, "The place where the packs are built"),
    "maker.operator_id": Detail("Id as an economic operator", TEXT, "Optional"),
    "maker.street": Detail("Street and number", TEXT),
    "maker.postcode": Detail("Postcode", TEXT),
    "maker.city": Detail("City or town", TEXT),
    "maker.country": Detail("Country code", _matching("[A-Z]{2}", 'two capital letters, such as "DE"'), "DE, IE, FR…"),
    "maker.language": Detail(
        "Language of the address",
        _matching("[a-z]{2,3}(-[A-Za-z0-9]+)*", 'a language code, such as "en"'),
        "Optional: en, de, fr…",
    ),
    "pack.passport_uri": Detail("Web address of the passport", LINK, "{serial} stands for the serial number"),
    "pack.category": Detail(
        "Category", _choice("lmt", "ev", "industrial", "stationary"), "LMT is light transport, and EV a larger vehicle"
    ),
    "pack.mass_kg": Detail("Mass of the whole pack (kg)", POSITIVE),
    "pack.warranty_months": Detail("Warranty (months)", MONTHS),
    "pack.manufactured": Detail("Built on", DATE, "Used only until the pack is marked as built"),
    "pack.put_into_service": Detail("In service since", DATE, "Optional"),
    "pack.life_cycle_stage": Detail(
        "Stage of its life", _choice("original", "repurposed", "re-used", "remanufactured", "waste")
    ),
    "conformity.markings": Detail("Marks on the pack", MARKINGS, "Such as CE, each with the web address of a picture"),
    "conformity.declarations": Detail("EU declaration of conformity", DOCUMENTS),
    "conformity.test_reports": Detail("Test reports behind it", DOCUMENTS),
    "ratings.min_voltage_v": Detail("Lowest voltage of the pack (V)", POSITIVE),
    "ratings.max_voltage_v": Detail("Highest voltage of the pack (V)", POSITIVE),
    "ratings.nominal_voltage_v": Detail("Nominal voltage (V)", POSITIVE, "Replaces the chemistry's typical one"),
    "ratings.capacity_ah": Detail("Rated capacity (Ah)", POSITIVE, "Replaces that of its cells when new"),
    "ratings.max_power_w": Detail("Highest allowed power (W)", POSITIVE),
    "ratings.power_to_energy_w_per_wh": Detail("Nominal power over energy (W/Wh)", POSITIVE),
    "ratings.idle_min_c": Detail("Lowest storage temperature (°C)", CELSIUS),
    "ratings.idle_max_c": Detail("Highest storage temperature (°C)", CELSIUS),
    "performance.efficiency_pct": Detail("Round-trip efficiency as built (%)", EFFICIENCY),
    "performance.efficiency_at_half_life_pct": Detail("Efficiency after half its cycles (%)", EFFICIENCY),
    "performance.cell_resistance_mohm": Detail("Resistance of a cell (mΩ)", POSITIVE, "Replaces the cells' mean"),
    "performance.pack_resistance_mohm": Detail(
        "Resistance of the pack (mΩ)", POSITIVE, "Replaces the one calculated without joints"
    ),
    "performance.resistance_increase_pct": Detail("Rise in resistance so far (%)", AMOUNT),
    "performance.power": Detail("Power as built", POWERS, "At one or more states of charge"),
    "performance.power_fade_pct": Detail("Loss of power so far (%)", PERCENT),
    "lifetime.years": Detail("Expected life (years)", POSITIVE),
    "lifetime.cycles": Detail("Expected life (cycles)", POSITIVE),
    "lifetime.exhausted_at_pct": Detail("Worn out below (% of its energy)", PERCENT),
    "lifetime.test_reports": Detail("Report of the cycle-life test", DOCUMENTS),
    "lifetime.test_c_rate": Detail("C-rate of that test", POSITIVE),
    "condition.date": Detail("Date of its condition", DATE, "The day on which the values of this section held"),
    "condition.full_cycles": Detail("Full cycles so far", AMOUNT),
    "condition.soc_pct": Detail("State of charge (%)", PERCENT),
    "condition.temperature_c": Detail("Temperature of the pack (°C)", CELSIUS, "Optional"),
    "condition.self_discharge_pct_per_month": Detail("Self-discharge (% a month)", PERCENT),
    "condition.self_discharge_rise_pct": Detail("Rise in self-discharge so far (%)", AMOUNT),
    "condition.harmful_events": Detail("Harmful events", EVENTS, "Beyond those on record, such as a deep discharge"),
    "condition.accident_reports": Detail("Reports of accidents", REPORTS),
}
_RISING = (("ratings.min_voltage_v", "ratings.max_voltage_v"), ("ratings.idle_min_c", "ratings.idle_max_c"))
_OF_ONE_PACK = (
    "condition.", "pack.manufactured", "pack.put_into_service", "performance.resistance_increase_pct",
    "performance.power_fade_pct",
)  # fmt: skip
_TABLES = {Scope.DESIGN: "designs", Scope.PACK: "packs"}
DONORS = "donors."


def scope_of(key: str) -> Scope:
    if key.startswith(("maker.", "pack.passport_uri", DONORS)):
        return Scope.MAKER
    return Scope.PACK if key.startswith(_OF_ONE_PACK) else Scope.DESIGN


def design_of(pack: Mapping[str, Any]) -> str:
    """The name of a traced pack's design: its layout and its type of cell, as in `14s4p NMC 10 Ah`."""
    chemistries = sorted({cell["chemistry"].upper() for cell in pack["cells"] if cell["chemistry"]})
    sizes = sorted({cell["nominal_ah"] for cell in pack["cells"] if cell["nominal_ah"]})
    series = sorted({cell["cells_in_series"] or 1 for cell in pack["cells"]} - {1})
    return " ".join([pack["layout"], *chemistries, *(f"{ah:g} Ah" for ah in sizes), *(f"x{n}" for n in series)])


def _owners(pack: Mapping[str, Any]) -> dict[Scope, str]:
    return {Scope.DESIGN: design_of(pack), Scope.PACK: pack["serial"]}


def _name(scope: Scope, text: str) -> str:
    """A design's or a pack's name, however it is spaced or padded."""
    return re.sub(r"\s+|(?<=-)0+" if scope is Scope.PACK else r"\s+", "", text.lower())


@dataclass(frozen=True)
class Details:
    """A file's checked values by their keys, such as those of `DETAILS`.

    `values` stand outside any design or pack. If the file is `shared` by many packs, only the maker's count there.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    scoped: Mapping[tuple[Scope, str], Mapping[str, Any]] = field(default_factory=dict)
    path: Path | None = None
    shared: bool = False

    def _owned(self, pack: Mapping[str, Any]) -> Iterator[tuple[Scope, str, Any]]:
        """Each key and value of the pack's design, and then of the pack itself."""
        for scope, name in _owners(pack).items():
            yield from ((scope, *item) for item in self.scoped.get((scope, _name(scope, name)), {}).items())

    def overruled(self, pack: Mapping[str, Any]) -> dict[str, Scope]:
        """The keys that this pack or its design gives although they could hold for more, and which of the two."""
        return {key: scope for scope, key, _ in self._owned(pack) if scope > scope_of(key)}

    def given(self, pack: Mapping[str, Any]) -> dict[str, Any]:
        """Those that hold for this traced pack."""
        found = {key: value for key, value in self.values.items() if not self.shared or scope_of(key) is Scope.MAKER}
        return found | {key: value for _, key, value in self._owned(pack)}

    def of(self, pack: Mapping[str, Any]) -> dict[str, Any]:
        """Those `given`, unless they contradict each other."""
        found = self.given(pack)
        for low, high in _RISING:
            if low in found and high in found and found[low] >= found[high]:
                cause = "{low} is not below {high}"
                raise UsageError("bad-detail", cause, "Correct them", place=self.path, low=low, high=high)
        return found

    def donors(self, pack: Mapping[str, Any]) -> dict[str, str]:
        """The passport id of each donor battery, by its origin."""
        return {key.removeprefix(DONORS): value for key, value in self.of(pack).items() if key.startswith(DONORS)}

    def without_owner(self, pack: Mapping[str, Any]) -> Iterator[Message]:
        """A warning of the details that do not say which design or pack they are of."""
        if keys := [key for key in self.values if scope_of(key) is not Scope.MAKER]:
            cause = "{keys:some} is under no design or pack, and was "
            cause += "left out" if self.shared else "taken for {serial}'s. Do not use this file for another pack"
            remedy = "Move each under its owner, as in [{design}.pack] or [{own}.condition]"
            owners = {"design": _header(Scope.DESIGN, pack), "own": _header(Scope.PACK, pack)}
            yield Message(
                "details-without-owner", cause, remedy, place=self.path, keys=keys, serial=pack["serial"], **owners
            )


def read_details(path: Path | None, *, shared: bool = False) -> Details:
    """The details in a TOML file, or none. A file that names a design or a pack is always `shared`."""
    if path is None:
        return Details()
    content, scoped = read_toml(path), dict[tuple[Scope, str], dict[str, Any]]()
    for scope, table in _TABLES.items():
        for name, sections in _table(content.pop(table, {}), table, path).items():
            if not re.match(r"pack-\d+$" if scope is Scope.PACK else r"\d+s\d+p", _name(scope, name)):
                example = "packs.PACK-00012.condition" if scope is Scope.PACK else 'designs."14s4p NMC 10 Ah".pack'
                cause, facts = "{name:quoted} is none of your {table}", {"name": name, "table": table}
                raise UsageError("bad-detail", cause, "Write it as [{example}]", place=path, example=example, **facts)
            values = _values_in(_table(sections, f"{table}.{name}", path), path)
            if keys := [key for key in values if scope_of(key) > scope]:
                cause, remedy = "{keys:some} is true of one pack only", "Move it under [packs.SERIAL.{section}]"
                raise UsageError("bad-detail", cause, remedy, place=path, keys=keys, section=keys[0].partition(".")[0])
            scoped.setdefault((scope, _name(scope, name)), {}).update(values)
    return Details(_values_in(content, path), scoped, path, shared or bool(scoped))


def _table(entries: object, key: str, path: Path) -> dict[str, Any]:
    if not isinstance(entries, dict):
        raise UsageError("bad-detail", "{key} is a section", "Write it once, as [{key}]", place=path, key=key)
    return entries


def _values_in(content: Mapping[str, Any], path: Path) -> dict[str, Any]:
    values, sections = {}, {key.partition(".")[0] for key in (*DETAILS, DONORS)}
    for section, entries in content.items():
        if section not in sections and entries != {}:
            raise _unknown(section, sections | {*_TABLES.values()} if isinstance(entries, dict) else DETAILS, path)
        for name, value in _table(entries, section, path).items():
            if (key := f"{section}.{name}") not in DETAILS and not key.startswith(DONORS):
                raise _unknown(key, DETAILS, path)
            values[key] = checked_detail(key, value, DETAILS[key].kind if key in DETAILS else TEXT, path)
    return values


def checked_detail(key: str, value: object, kind: Kind, path: Path | None) -> Any:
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


def _quoted(text: str) -> str:
    """A JSON string is a TOML string, but for the one control character that JSON leaves as it is."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _header(scope: Scope, pack: Mapping[str, Any]) -> str:
    return f"{_TABLES[scope]}.{pack['serial'] if scope is Scope.PACK else _quoted(design_of(pack))}"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {_toml(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return _quoted(value) if isinstance(value, str) else str(value)


def _lines(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    named = {name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _quoted(name): item for name, item in table.items()}
    if own := [f"{name} = {_toml(item)}" for name, item in named.items() if not isinstance(item, dict)]:
        yield from (f"[{'.'.join(path)}]", *own, "")
    for name, item in named.items():
        yield from _lines(item, (*path, name)) if isinstance(item, dict) else ()


def with_changes(details: Details, pack: Mapping[str, Any], changes: Mapping[str, Any]) -> str:
    """The shared file's new text. A value goes where the pack has it from, or else to its scope. None removes it."""
    content = read_toml(details.path) if details.path else {}
    owners = [(Scope.MAKER, content)]
    for scope, own in _owners(pack).items():
        named = content.setdefault(_TABLES[scope], {})
        names = [name for name in named if _name(scope, name) == _name(scope, own)] or [own]
        owners += [(scope, named.setdefault(name, {})) for name in names]
    for key, value in changes.items():
        section, _, name = key.partition(".")
        tables = [owner.setdefault(section, {}) for scope, owner in owners if scope >= scope_of(key)]
        table = next((table for table in reversed(tables) if name in table), tables[0])
        table[name] = value
        if value is None:
            del table[name]
    return "\n".join(_lines(content))


def details_template(pack: Mapping[str, Any]) -> str:
    """A form that names every detail of this traced pack, and gives none."""
    lines = [
        "# Your details for draft battery passports. One file can serve all your designs and packs.",
        "# For each value that you know, remove the # before its key, and write the value after the =.",
    ]
    for scope in Scope:
        for key, (label, kind, hint) in (item for item in DETAILS.items() if scope_of(item[0]) is scope):
            section, _, name = key.partition(".")
            if (header := f"[{_header(scope, pack)}.{section}]" if scope else f"[{section}]") not in lines:
                lines += ["", header]
            lines += ["", f"## {label}. {hint and hint + '. '}Give {kind.words}.", f"# {name} ="]
    lines += ["", f"[{_header(Scope.PACK, pack)}.donors]", ""]
    lines.append("## Optional: the passport id of each donor battery, in quotes, by its cells' origin.")
    lines += [f"# {_quoted(origin)} =" for origin in dict.fromkeys(c["origin"] for c in pack["cells"]) if origin]
    return "\n".join(lines) + "\n"
