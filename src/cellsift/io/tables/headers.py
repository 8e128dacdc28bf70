"""Tell a column's meaning and unit from its header, however it is spelt."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

Units = Mapping[str, float]  # spelling → factor to the unit in the role's name


@dataclass(frozen=True)
class Role:
    """One meaning that a column can have.

    `names` are its spellings, joined by `|`, the best first. `name:unit` gives the unit that a bare name implies.
    A role without `units` holds text.
    """

    names: str
    units: Units | None = None


@dataclass(frozen=True)
class Match:
    role: str
    rank: int
    unit: str | None  # None where the header does not say
    sign: float = 1.0


@dataclass(frozen=True, eq=False)
class Vocabulary:
    roles: Mapping[str, Role]
    numbered: Mapping[str, Role] = field(default_factory=dict)  # `u{}_v` with the names `u|v` reads U1 and V21

    @cached_property
    def _spellings(self) -> dict[str, tuple[str, int, str | None]]:
        found: dict[str, tuple[str, int, str | None]] = {}
        for role, entry in self.roles.items():
            for rank, spelling in enumerate(entry.names.split("|")):
                name, _, unit = spelling.partition(":")
                found.setdefault(name_key(name), (role, rank, unit_key(unit) or None))
        return found

    def units(self, role: str) -> Units | None:
        return (self.roles.get(role) or self.numbered[re.sub(r"\d+", "{}", role)]).units

    def knows(self, role: str) -> bool:
        return role in self.roles or re.sub(r"\d+", "{}", role) in self.numbered

    def match(self, header: str) -> Match | None:
        return _match(self, header) if len(header) < 120 else None

    def look_up(self, key: str) -> tuple[str, int, str | None] | None:
        if key in self._spellings:
            return self._spellings[key]
        if numbered := re.fullmatch(r"([a-z]+)0*([1-9]\d?)", key):
            for pattern, entry in self.numbered.items():
                if numbered[1] in entry.names.split("|"):
                    return pattern.format(numbered[2]), 0, None
        return None

    def overruled_by(self, names: Mapping[str, str]) -> "Vocabulary":
        """This vocabulary with a tester's own spellings first. An empty spelling switches a role off."""
        own = {
            r: Role(n and f"{n}|{self.roles[r].names}", self.roles[r].units)
            for r, n in names.items()
            if r in self.roles
        }
        claimed = {name_key(n.partition(":")[0]): role for role, text in names.items() for n in text.split("|")}
        roles = {}
        for role, entry in (dict(self.roles) | own).items():
            kept = [n for n in entry.names.split("|") if n and claimed.get(name_key(n.partition(":")[0]), role) == role]
            if kept:
                roles[role] = Role("|".join(kept), entry.units)
        return Vocabulary(roles, self.numbered)


@lru_cache(maxsize=8192)
def _match(vocabulary: Vocabulary, header: str) -> Match | None:
    for name, unit in splits(header):
        key, sign = name_key(name), 1.0
        if key.startswith(("neg", "minus")):
            key, sign = re.sub(r"^(negative|neg|minus)", "", key), -1.0
        if (found := vocabulary.look_up(key)) is None or (sign < 0 and not found[0].startswith("z_")):
            continue
        role, rank, implied = found
        units = vocabulary.units(role)
        if not unit or (":" in unit and (units is None or "s" in units)):  # `h:min:s` is a layout, not a unit
            return Match(role, rank, implied, sign)
        if units is None and not header.rstrip().endswith((")", "]", "）")):
            continue
        if units is None or unit in units:
            return Match(role, rank, None if units is None else unit, sign)
    return None


def plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text.replace("″", '"').replace("′", "'")).strip().strip("\ufeff").strip()


def splits(header: str) -> Iterator[tuple[str, str]]:
    """Each way to read a header as a name and a unit."""
    text = plain(header)
    for pattern in (
        r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]",
        r"(.+)/([^/]+)",
        r"(.+?)(?:\s+in\s+|[\s_,.-]+)([^\s_,]+)",
        r"(.+?)(%)",
    ):
        if found := re.fullmatch(pattern, text, re.DOTALL):
            yield found[1], unit_key(found[2])
    if found := re.fullmatch(r"(.+?)[\s_]+([a-z]+[\s_][a-z]+)", text, re.IGNORECASE):  # `charge_ampere_hour`
        yield found[1], unit_key(found[2])
    yield text, ""


def name_key(name: str) -> str:
    """A name without case, spacing and punctuation. Primes and a leading minus matter to impedance, and stay."""
    text = re.sub(r"^'(?=[-=+@])", "", plain(name).casefold())
    text = re.sub(r"\|(\w+)\|", r"abs\1", re.sub(r"^[-−]", "neg", text))
    text = re.sub(r"(?<=z)(''|\"|’’|”)", "pp", text)
    return re.sub(r"[\W_]", "", re.sub(r"(?<=z)['’]", "p", text))


@lru_cache(maxsize=1024)
def unit_key(unit: str) -> str:
    text = re.sub(r"[\s.·*_()\[\]-]", "", plain(unit).casefold())
    text = text.replace("μ", "u").replace("ω", "ohm").replace("�c", "°c").replace("?c", "°c")
    return {"ohms": "ohm", "mohms": "mohm"}.get(text, text)
