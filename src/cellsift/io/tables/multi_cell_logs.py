"""Logs with several cells side by side: the voltages of a series string, or channels with a current each.

The main voltage is the column that has the role `voltage_v`. The thresholds are our own choice.
"""

import re
from statistics import median, median_low

from cellsift.core.errors import InputError
from cellsift.io.tables.headers import name_key, normalised, splits, unit_key
from cellsift.io.tables.sign_and_scale import MAX_VOLTAGE_V
from cellsift.io.tables.structure import Column, TableStructure
from cellsift.io.tables.vocabularies import VOLTS

_NOT_A_CELL = re.compile(
    r"temp|^t\d*$|ntc|therm|soc|soh|min|max|avg|aver|mean|delta|diff|spread|high|low|total|sum|power|energy|cap|bal"
    r"|step|cycle|index|stat|flag|fault|alarm|error|count|resist|curr|limit|time|date|^(no|n|row|rec|record|point)$"
    r"|^(pack|string|bus|stack|battery|batt|bat)(v|u|volt|volts|voltage)?$|^[uv](pack|bat|batt|bus)$|温度|"
    r"最|总|平均|压差|median|mittel|durchschn|gesamt|moyen|promedio|^media(v|volt)?$"
)
_CHANNEL = re.compile(r"(?:(?:channel|chan|ch|cell)[\s_#-]*)?(\d+)", re.IGNORECASE)
_CHANNEL_ROLES = ("time_s", "current_a", "voltage_v")
_MIN_CELL_V, _MAX_CELL_V, _MAX_MODULE_V = 1.5, 5.5, 60  # a string is made of cells or of modules
_MIN_RATIO, _MAX_RATIO = 0.55, 1.45  # of a cell's voltage to the string's median; two in series would be beyond
_CERTAIN_CELLS = 4  # so many columns of like voltage are a string, whatever the main voltage is
_MAX_REMAINDER = 0.15  # with fewer, the main voltage must be a whole number of cells, to within this share of one


def string_columns(table: TableStructure) -> dict[str, Column]:
    """The voltage column of each cell in a string log, by id. Empty if the log is of one cell."""
    if len(table.unused_positions()) < 2:
        return {}
    main = table.columns.get("voltage_v")
    main_v = _typical_values(table, [main.position])[main.position] * main.factor if main else 0.0
    if main and (main_v < _MAX_CELL_V or _MIN_CELL_V < main_v / 1000 < _MAX_CELL_V):
        return {}  # the main voltage is one cell's, in volts or millivolts, and any others are auxiliary
    candidates = {i: column for i in table.unused_positions() if (column := _as_cell_voltage(table, i))}
    typical_v = _typical_volts(table, list(candidates))
    if len(plausible_v := [value for value in typical_v.values() if _MIN_CELL_V < value < _MAX_MODULE_V]) < 2:
        return {}
    median_v = median(plausible_v)
    alike = {i for i, value in typical_v.items() if _MIN_RATIO * median_v < value < _MAX_RATIO * median_v}
    if main and len(alike) < _CERTAIN_CELLS and _MAX_REMAINDER < main_v % median_v / median_v < 1 - _MAX_REMAINDER:
        return {}
    # A dead sensor shows no plausible voltage, but it is named like its neighbours, or stands among them.
    pattern = {i: re.sub(r"\d+", "#", column.header) for i, column in candidates.items()}
    patterns, among = {pattern[i] for i in alike}, range(min(alike, default=0), max(alike, default=0))
    cells = [column for i, column in candidates.items() if pattern[i] in patterns or i in among]
    _check_no_cell_is_lost(table, median_v, last_is_plausible=bool(cells) and cells[-1].position in alike)
    by_id: dict[str, Column] = {}
    for column in cells:
        if (cell_id := re.sub(r"^'(?='*[=+\-@])", "", column.header)) in by_id:
            remedy = "Give each cell's voltage a header of its own"
            raise InputError("repeated-cell-column", "two columns are named {id:quoted}", remedy, id=cell_id)
        by_id[cell_id] = column
    return by_id if len(by_id) > 1 else {}


def _as_cell_voltage(table: TableStructure, position: int) -> Column | None:
    """The column, named without a unit in brackets or after a slash; None if its header rules out a cell's voltage."""
    name, unit = table.headers[position].strip(), unit_key(table.unit_row.get(position, "")) or None
    if not unit and (found := re.fullmatch(r"(.+?)\s*(?:[(\[（]([^()\[\]]*)[)\]）]|/\s*([mM]?[vV]))", name)):
        name, unit = found[1], unit_key(found[2] or found[3] or "")
    elif not unit:
        unit = next((suffix for _, suffix in splits(name) if suffix in VOLTS), None)
    possible = name and (unit is None or unit in VOLTS) and not _NOT_A_CELL.search(name_key(name))
    return Column(position, name, VOLTS, unit) if possible else None


def _typical_values(table: TableStructure, positions: list[int]) -> dict[int, float]:
    """Each column's median positive number in the first rows, as written; 0 if there is none."""
    rows, typical = table.sample(15), {}
    for i in positions:
        fields = [re.sub(r"\s|m?V", "", normalised(row[i])).replace(",", ".") for row in rows if len(row) > i]
        values = [float(text) for text in fields if re.fullmatch(r"\s*\+?\d+\.?\d*([eE][-+]?\d+)?\s*", text)]
        typical[i] = median_low([value for value in values if value] or [0.0])
    return typical


def _typical_volts(table: TableStructure, positions: list[int]) -> dict[int, float]:
    return {i: v / 1000 if v > MAX_VOLTAGE_V else v for i, v in _typical_values(table, positions).items()}


def _check_no_cell_is_lost(table: TableStructure, median_v: float, last_is_plausible: bool) -> None:
    """Refuse a string in which a cell would be left out, or would get its neighbour's voltage."""
    nameless = [i for i in table.unused_positions() if i and not table.headers[i].strip()]  # 0 may number the rows
    for position, value in _typical_volts(table, nameless).items():
        if _MIN_RATIO * median_v < value < _MAX_RATIO * median_v:
            cause = "column {column} holds a cell's voltage, but has no header"
            raise InputError("nameless-cell", cause, "Name its cell, or remove the column", column=position + 1)
    width = max(map(len, table.sample(15)), default=0)
    if not last_is_plausible and any(header.strip() for header in table.headers[width:]):
        cause = "{where} and the next have fewer fields than the header has names, so a cell may get its neighbour's"
        remedy = "Remove the name whose column is missing"
        raise InputError("too-few-fields", cause + " voltage", remedy, **table.locate(table.first_row + 1))


def channel_columns(table: TableStructure) -> dict[str, dict[str, Column]]:
    """Each channel's columns by role, if a row holds the current and voltage of several channels; else empty."""
    channels: dict[str, dict[str, Column]] = {}
    # Either the same headers come again for each channel, or each header holds its channel's number.
    repeated = {role: (table.columns[role], *more) for role in _CHANNEL_ROLES if (more := table.alternatives.get(role))}
    currents = repeated.get("current_a", ())
    if len(currents) == len(repeated.get("voltage_v", ())) and len({column.header for column in currents}) == 1:
        for role, columns in repeated.items():
            for number, column in enumerate(columns, 1):
                channels.setdefault(str(number), {})[role] = column
        return channels
    for position in table.unused_positions():
        header = normalised(table.headers[position])
        tag = _CHANNEL.search(header)
        rest = re.sub(r"[\s_]+", " ", header.replace(tag[0], " ", 1)).strip(" :.-") if tag else ""
        if tag and rest and (match := table.vocabulary.match(rest)) and match.role in _CHANNEL_ROLES:
            units, below = table.vocabulary.units(match.role) or {}, unit_key(table.unit_row.get(position, ""))
            column = Column(position, header, units, below if below in units else match.unit)
            channels.setdefault(tag[1], {})[match.role] = column
    complete = {number: roles for number, roles in channels.items() if "current_a" in roles and "voltage_v" in roles}
    return complete if len(complete) > 1 or "current_a" not in table.columns else {}
