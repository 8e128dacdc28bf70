"""Tell a column's meaning and unit from its header, however it is spelt.

A layout is what a user has declared for one header row. It applies to a table with that header, and to no other.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import get_args

from cellsift.core.settings import ColumnLayout, Meaning, ReadOptions

Units = Mapping[str, float]  # spelling → factor to the unit in the role's name
_MAX_HEADER_CHARS = 119  # our own choice: a longer field is prose, and would be slow to match
_AT_1_KHZ = re.compile(r"[\s_,]*(?:@|\bat)?\s*(?<![\d.])(?:1\s*k|1000\s*)hz", re.IGNORECASE)
_AT_A_LOAD = re.compile(r"[\s_,]*(?:@|\bat)\s*[\d.,]+\s*(?:m?a|c)\b", re.IGNORECASE)
# Before a dot. Any other word may change the meaning, as in `Nom.Capacity`.
_DEVICE = re.compile(
    r"\s*(?:batt?|battery|pack|bms|system|sensor|device|data|log|status|state|values)\d*\.(?=\S)", re.IGNORECASE
)
_NAME_AND_UNIT = (
    r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]",  # Voltage (V)
    r"(.+)/([^/]+)",  # I/mA
    r"(.+)#([^#\d\s]+)",  # Current#A
    r"(.+?)(?:\s+in\s+|[\s_,.-]+)([^\s_,]+)",  # time_s, Time in s
    r"(.+?)(%)",
    r"(?i-s:(.+?)[\s_]+([a-z]+[\s_][a-z]+))",  # charge_ampere_hour
)
_STATED = re.compile(rf" = ({'|'.join(name for name in get_args(Meaning) if name != 'ignore')})_*$")


@dataclass(frozen=True)
class Role:
    """One meaning that a column can have.

    `names` are its spellings, joined by `|`, the best first. `name:unit` gives the unit that a bare name implies,
    and `name:?` counts only with a unit. A role without `units` holds text.
    """

    names: str
    units: Units | None = None


@dataclass(frozen=True)
class Match:
    """What a header was recognised as."""

    role: str
    rank: int = 0  # the spelling's place in `Role.names`; of several columns, the lowest rank gets the role
    unit: str | None = None  # None where the header does not say
    sign: float = 1.0  # -1 for a header such as -Im(Z)


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The roles that the columns of one type of table can have, by name."""

    roles: Mapping[str, Role]
    numbered: Mapping[str, Role] = field(default_factory=dict)  # `u{}_v` with the names `u|v` reads U1 and V21

    @cached_property
    def _spellings(self) -> dict[str, Match]:
        found: dict[str, Match] = {}
        for role, entry in self.roles.items():
            for rank, spelling in enumerate(entry.names.split("|")):
                name, _, unit = spelling.partition(":")
                found.setdefault(name_key(name), Match(role, rank, unit_key(unit) or None))
        return found

    def units(self, role: str) -> Units | None:
        """The units that a role allows; None if it holds text."""
        return (self.roles.get(role) or self.numbered[re.sub(r"\d+", "{}", role)]).units

    @cached_property
    def all_units(self) -> frozenset[str]:
        return frozenset(unit for role in self.roles.values() for unit in role.units or ())

    def knows(self, role: str) -> bool:
        return role in self.roles or re.sub(r"\d+", "{}", role) in self.numbered

    def match(self, header: str) -> Match | None:
        """The role and unit that a header stands for, if it is known."""
        return _match(self, header) if len(header) <= _MAX_HEADER_CHARS else None

    def look_up(self, key: str) -> Match | None:
        """The role for a `name_key` that holds no unit."""
        if key not in self._spellings and (numbered := re.fullmatch(r"([a-z]+)0*([1-9]\d?)", key)):
            for pattern, entry in self.numbered.items():
                if numbered[1] in entry.names.split("|"):
                    return Match(pattern.format(numbered[2]))
        return self._spellings.get(key)

    def with_spellings(self, spellings: Mapping[str, str]) -> "Vocabulary":
        """This vocabulary with a tester's spellings first, and taken from other roles. An empty one drops a role."""
        role_of = {_spelling_key(name): role for role, names in spellings.items() for name in names.split("|")}
        roles = {}
        for role, entry in self.roles.items():
            names = f"{spellings.get(role, '')}|{entry.names}".split("|") if spellings.get(role) != "" else []
            if kept := [name for name in names if name and role_of.get(_spelling_key(name), role) == role]:
                roles[role] = Role("|".join(kept), entry.units)
        return Vocabulary(roles, self.numbered)


def _spelling_key(spelling: str) -> str:
    return name_key(spelling.partition(":")[0])


@lru_cache(maxsize=8192)
def _match(vocabulary: Vocabulary, header: str) -> Match | None:
    if normalised(header).strip("()[]") in ("MΩ", "MOhm"):
        return None  # megaohms, which only the case tells from milliohms
    for name, unit in splits(header):
        key, negated = re.subn(r"^(negative|neg|minus)", "", name_key(name))
        if (found := vocabulary.look_up(key)) is None or (negated and not found.role.startswith("z_")):
            continue
        units, sign = vocabulary.units(found.role), -1.0 if negated else 1.0
        if found.unit == "?" and unit not in (units or ()):
            continue
        if not unit or (":" in unit and (units is None or "s" in units)):  # `h:min:s` is a notation, not a unit
            return Match(found.role, found.rank, found.unit, sign)
        # After the name of a text column, only a remark in brackets is allowed: `Cell (old)`, but not `Cell type`.
        if header.rstrip().endswith((")", "]", "）")) if units is None else unit in units:
            return Match(found.role, found.rank, None if units is None else unit, sign)
    if prefix := _DEVICE.match(header):
        return _match(vocabulary, header[prefix.end() :])
    for condition, role in (_AT_1_KHZ, "resistance_mohm"), (_AT_A_LOAD, "capacity_ah"):  # anywhere in the header
        if condition.search(header):
            found = _match(vocabulary, re.sub(r"\(\s*\)", "", condition.sub("", header)))
            return found if found and found.role == role else None
    return None


def normalised(text: str) -> str:
    """The text without padding, and with ASCII in place of full-width characters and primes."""
    return unicodedata.normalize("NFKC", text.replace("″", '"').replace("′", "'")).strip().strip("\ufeff").strip()


def splits(header: str) -> Iterator[tuple[str, str]]:
    """Each possible split of a header into a name and a `unit_key`. The last is the whole header, without a unit."""
    text = normalised(header)
    for pattern in _NAME_AND_UNIT:
        if found := re.fullmatch(pattern, text, re.DOTALL):
            yield found[1], unit_key(found[2])
    yield text, ""


def name_key(name: str) -> str:
    """A name without case, spacing and punctuation, for comparing.

    The marks that matter to impedance become letters: `-Z''` gives `negzpp`, and `|Z|` gives `absz`.
    """
    if name.isascii() and name.isalnum():  # as most known spellings are
        return name.lower()
    text = re.sub(r"^'(?=[-=+@])", "", normalised(name).casefold())
    text = "numbersign" if text == "#" else text
    text = re.sub(r"\|(\w+)\|", r"abs\1", re.sub(r"^[-−]", "neg", text))
    text = re.sub(r"(?<=z)(''|\"|’’|”)", "pp", text)
    return re.sub(r"[\W_]", "", re.sub(r"(?<=z)['’]", "p", text))


@lru_cache(maxsize=1024)
def unit_key(unit: str) -> str:
    """A unit as `vocabularies` spells it: `[mΩ]` gives `mohm`."""
    text = re.sub(r"[\s·*_()\[\]-]|(?<!\d)\.|\.(?!\d)", "", normalised(unit).casefold())
    text = re.sub(r"^[x×]?(0)[.,]|^[x×](?=1)", lambda found: "0." if found[1] else "", text)  # x0,1 A
    text = text.replace("μ", "u").replace("ω", "ohm").replace("�c", "°c").replace("?c", "°c")
    return {"ohms": "ohm", "mohms": "mohm"}.get(text, text)


def header_key(fields: Sequence[str]) -> tuple[str, ...]:
    """A header row without padding and empty fields at its end, which depend on the program that saved it."""
    names = [" ".join(normalised(field).split()) for field in fields]
    while names and not names[-1]:
        names.pop()
    return tuple(names)


def layout_of(headers: Sequence[str], options: ReadOptions) -> ColumnLayout | None:
    if not options.layouts or not (key := header_key(headers)):
        return None
    return next((layout for layout in options.layouts if header_key(layout.header) == key), None)


def with_layout(options: ReadOptions, layout: ColumnLayout | None) -> ReadOptions:
    """The options for a table of that layout."""
    if layout is None:
        return options
    sign = options.current_sign if layout.current_sign == "auto" else layout.current_sign
    columns, units = options.columns | layout.columns, options.units | layout.units
    return options.model_copy(update={"columns": columns, "units": units, "current_sign": sign})


def with_meaning(header: str, meaning: str) -> str:
    """A name that states the meaning, so that it stays with the column in results and beside other tables."""
    return f"{header} = {meaning}"


def without_meaning(name: str) -> str:
    return _STATED.sub("", name)


def stated_meaning(name: str) -> str | None:
    return found[1] if (found := _STATED.search(name)) else None
