"""A scenario: every input with its unit, source and year."""

import difflib
import json
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from cellsift.core.errors import InputError
from cellsift.core.settings import read_toml
from cellsift.core.wording import quoted

SHIPPED = ("nmc", "lfp", "lmo", "paper")
_FIELDS = ("value", "unit", "source", "year", "assumed")
_NEVER_ZERO = (
    "cell.nominal",
    "cell.mass",
    "cell.voltage",
    "cell.average_soh",
    "test.current",
    "bench.channels",
    "bench.full_test",
)
_WHOLES = (
    ("cell.cathode", "cell.copper", "cell.aluminium"),
    ("cathode.lithium", "cathode.nickel", "cathode.cobalt", "cathode.manganese"),
)


@dataclass(frozen=True)
class Input:
    value: float
    unit: str
    source: str
    year: int
    assumed: bool = False


Scenario = Mapping[str, Input]  # by dotted key, such as `price.cobalt`


def _shipped(name: str) -> dict[str, Any]:
    return tomllib.loads(files("cellsift.costs").joinpath("scenarios", f"{name}.toml").read_text(encoding="utf-8"))


def load_scenario(name: str) -> Scenario:
    """A shipped scenario or a file. With `base = "lfp"` a file needs only the inputs that differ."""
    known = {key: Input(**entry) for key, entry in _entries(_shipped("nmc"), frozenset(), "")}
    if name not in SHIPPED and not Path(name).is_file():
        raise InputError(f"the scenario {quoted(name)} is no file, and none of {', '.join(SHIPPED)}. Check its name.")
    stored = _shipped(name) if name in SHIPPED else read_toml(Path(name))
    base = stored.pop("base", None)
    if base is not None and base not in SHIPPED:
        raise InputError(f"{name}: base cannot be {quoted(base)}. Choose one of {', '.join(SHIPPED)}.")
    own = {key: _checked(f"{name}: {key}", key, entry, known) for key, entry in _entries(stored, frozenset(known), "")}
    scenario = {**(load_scenario(base) if base else {}), **own}
    if missing := [key for key in known if key not in scenario]:
        raise InputError(f'{name}: {missing[0]} is missing. Add it, or put base = "nmc" on the first line.')
    for keys in _WHOLES:
        if sum(scenario[key].value for key in keys) > 1:
            raise InputError(f"{name}: {' + '.join(keys)} is more than the whole. Lower one of them.")
    return {key: scenario[key] for key in known}


def _entries(table: Mapping[str, Any], known: frozenset[str], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, entry in table.items():
        key = prefix + name
        if isinstance(entry, dict) and key not in known and not set(entry) & set(_FIELDS):
            yield from _entries(entry, known, f"{key}.")
        else:
            yield key, entry


def _unknown(place: str, word: str, choices: Mapping[str, object] | tuple[str, ...]) -> InputError:
    near = difflib.get_close_matches(word, list(choices), 1)
    return InputError(f"{place} is not known. " + (f"Did you mean {near[0]}?" if near else "Remove it."))


def _checked(place: str, key: str, entry: object, known: Scenario) -> Input:
    if key not in known:
        raise _unknown(place, key, known)
    unit = known[key].unit
    example = f'{{ value = {known[key].value:g}, unit = "{unit}", source = "…", year = 2026 }}'
    if not isinstance(entry, dict):
        raise InputError(f"{place} has no unit, source and year. Write it as {example}.")
    for field in entry:
        if field not in _FIELDS:
            raise _unknown(f"{place}.{field}", field, _FIELDS)
    for field, kind in zip(_FIELDS, (int | float, str, str, int), strict=False):
        if not isinstance(entry.get(field), kind) or isinstance(entry[field], bool) or entry[field] == "":
            raise InputError(
                f"{place} has {'no' if entry.get(field, '') == '' else 'a wrong'} {field}. Write it as {example}."
            )
    value = float(entry["value"])
    if entry["unit"] != unit:
        raise InputError(f"{place} is in {quoted(entry['unit'])}. Convert it to {unit}.")
    if (
        value < 0
        or not math.isfinite(value)
        or (value == 0 and key in _NEVER_ZERO)
        or (value > 1 and unit == "fraction")
    ):
        allowed = "from 0 to 1" if unit == "fraction" else "above zero" if key in _NEVER_ZERO else "not negative"
        raise InputError(f"{place} cannot be {value:g}. Give a number that is {allowed}.")
    return Input(value, unit, entry["source"], entry["year"], bool(entry.get("assumed")))


def as_toml(scenario: Scenario) -> str:
    lines, section = ["# Edit the values, and give this file as --scenario. Check every line with assumed = true."], ""
    for key, entry in scenario.items():
        own, _, name = key.rpartition(".")
        if own != section:
            lines += ["", f"[{(section := own)}]"]
        fields = (
            f"value = {entry.value:.12g}, unit = {json.dumps(entry.unit)}, source = "
            f"{json.dumps(entry.source, ensure_ascii=False)}, year = {entry.year}"
        )
        lines.append(f"{name} = {{ {fields}{', assumed = true' * entry.assumed} }}")
    return "\n".join([*lines, ""])
