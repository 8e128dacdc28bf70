"""Logs with several cells side by side: the voltages of a string, or channels with a current each."""

import re
from statistics import median, median_low

from cellsift.core.errors import InputError
from cellsift.core.wording import quoted
from cellsift.io.tables.headers import name_key, plain, splits, unit_key
from cellsift.io.tables.structure import Column, Layout
from cellsift.io.tables.vocabularies import VOLTS

_NOT_A_CELL = re.compile(
    r"temp|^t\d*$|ntc|therm|soc|soh|min|max|avg|aver|mean|delta|diff|spread|high|low|total|sum|power|energy|cap|bal"
    r"|step|cycle|index|stat|flag|fault|alarm|error|count|resist|curr|limit|time|date|^(no|n|row|rec|record|point)$"
    r"|^(pack|string|bus|stack|battery|batt|bat)(v|u|volt|volts|voltage)?$|^[uv](pack|bat|batt|bus)$|温度|"
    r"最|总|平均|压差|median|mittel|durchschn|gesamt|moyen|promedio|^media(v|volt)?$"
)
_CHANNEL = re.compile(r"(?:(?:channel|chan|ch|cell)[\s_#-]*)?(\d+)", re.IGNORECASE)


def _voltage_unit(layout: Layout, position: int) -> tuple[str, str | None]:
    """The header without a unit in brackets or after a slash, and the unit, if one is stated."""
    header = layout.headers[position].strip()
    if position < len(layout.unit_row) and (below := unit_key(layout.unit_row[position])):
        return header, below
    if found := re.fullmatch(r"(.+?)\s*(?:[(\[（]([^()\[\]]*)[)\]）]|/\s*([mM]?[vV]))", header):
        return found[1], unit_key(found[2] or found[3] or "")
    return header, next((unit for _, unit in splits(header) if unit in VOLTS), None)


def _typical(layout: Layout, positions: list[int]) -> dict[int, float]:
    rows = layout.sample(15)
    typical = {}
    for position in positions:
        fields = [re.sub(r"\s|m?V", "", plain(row[position])).replace(",", ".") for row in rows if len(row) > position]
        values = [float(text) for text in fields if re.fullmatch(r"\s*\+?\d+\.?\d*([eE][-+]?\d+)?\s*", text)]
        typical[position] = median_low([value for value in values if value] or [0.0])
    return typical


def _in_volts(value: float) -> float:
    return value / 1000 if value > 1000 else value


def _is_like(value: float, level_v: float) -> bool:
    return 0.55 * level_v < _in_volts(value) < 1.45 * level_v


def string_columns(layout: Layout) -> dict[str, Column]:
    """The cell voltages of a string log, by id. Empty if the log is of one cell."""
    if len(layout.unclaimed()) < 2:
        return {}
    own = layout.columns.get("voltage_v")
    own_v = _typical(layout, [own.position])[own.position] * own.factor if own else 0.0
    if own and (own_v < 5.5 or 1500 < own_v < 5500):
        return {}  # the main voltage is one cell's, and any others are auxiliary
    named = {}
    for position in layout.unclaimed():
        name, unit = _voltage_unit(layout, position)
        if name and (unit is None or unit in VOLTS) and not _NOT_A_CELL.search(name_key(name)):
            named[position] = Column(position, name, unit, VOLTS[unit or "v"])
    if len(named) < 2:
        return {}
    typical = _typical(layout, list(named))
    volts = {i: _in_volts(value) for i, value in typical.items()}
    plausible = [volts[i] for i in named if 1.5 < volts[i] < 60]
    if len(plausible) < 2:
        return {}
    level = median(plausible)
    alike = {i for i in named if _is_like(volts[i], level)}
    if own and len(alike) < 4 and abs(own_v % level / level - 0.5) < 0.35:
        return {}  # a few columns in the range of volts, which do not add up to the main voltage
    shape = {i: re.sub(r"\d+", "#", column.header) for i, column in named.items()}
    shapes = {shape[i] for i in alike}
    # A dead sensor shows no plausible voltage, but it is named like its neighbours, or stands among them.
    cells = [c for i, c in named.items() if i in alike or shape[i] in shapes or (alike and min(alike) < i < max(alike))]
    _check_places(layout, level, cells[-1].position if cells else 0, alike)
    by_id: dict[str, Column] = {}
    for column in cells:
        cell_id = re.sub(r"^'(?='*[=+\-@])", "", column.header)
        if cell_id in by_id:
            raise InputError(f"two columns are named {quoted(cell_id)}. Give each cell's voltage a header of its own.")
        by_id[cell_id] = column
    return by_id if len(by_id) > 1 else {}


def _check_places(layout: Layout, level_v: float, last: int, alike: set[int]) -> None:
    """Refuse a string in which a cell would be left out, or would get its neighbour's voltage."""
    nameless = [i for i in layout.unclaimed() if i and not layout.headers[i].strip()]  # the first may number the rows
    for position, value in _typical(layout, nameless).items():
        if _is_like(value, level_v):
            raise InputError(
                f"column {position + 1} holds a cell's voltage, but has no header. Name its cell, or remove the column."
            )
    fields = max(map(len, layout.sample(15)), default=0)
    if last not in alike and any(header.strip() for header in layout.headers[fields:]):
        raise InputError(
            f"{layout.place(layout.first_row + 1)} and the next have fewer fields than the header has names, so a cell "
            "may get its neighbour's voltage. Remove the name whose column is missing."
        )


def channel_columns(layout: Layout) -> dict[str, dict[str, Column]]:
    """Each channel's own columns, where a row holds the current and voltage of several."""
    channels: dict[str, dict[str, Column]] = {}
    if len(layout.rivals.get("current_a", ())) == len(layout.rivals.get("voltage_v", ())) > 0:
        for role in ("time_s", "current_a", "voltage_v"):
            if role in layout.rivals:
                for number, column in enumerate((layout.columns[role], *layout.rivals[role]), 1):
                    channels.setdefault(str(number), {})[role] = column
        if len({layout.columns["current_a"].header, *(c.header for c in layout.rivals["current_a"])}) == 1:
            return channels
        channels = {}
    for position in layout.unclaimed():
        header = plain(layout.headers[position])
        tag = _CHANNEL.search(header)
        rest = re.sub(r"[\s_]+", " ", header.replace(tag[0], " ", 1)).strip(" :.-") if tag else ""
        match = layout.vocabulary.match(rest) if rest else None
        if tag and match and match.role in ("time_s", "current_a", "voltage_v"):
            units = layout.vocabulary.units(match.role) or {}
            below = unit_key(layout.unit_row[position]) if position < len(layout.unit_row) else ""
            unit = below if below in units else match.unit
            channels.setdefault(tag[1], {})[match.role] = Column(position, header, unit, units.get(unit or "", 1.0))
    complete = {tag: own for tag, own in channels.items() if "current_a" in own and "voltage_v" in own}
    return complete if len(complete) > 1 or "current_a" not in layout.columns else {}
