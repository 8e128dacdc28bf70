"""Logs with several channels side by side, each with a current of its own."""

import re

from cellsift.io.tables.columns.headers import normalised, unit_key
from cellsift.io.tables.columns.structure import Column, TableStructure

_CHANNEL = re.compile(r"(?:(?:channel|chan|ch|cell)[\s_#-]*)?(\d+)", re.IGNORECASE)
_CHANNEL_ROLES = ("time_s", "current_a", "voltage_v", "temperature_c")


def channel_columns(table: TableStructure) -> dict[str, dict[str, Column]]:
    """Each channel's columns by role, if a row holds the current and voltage of several channels; else empty."""
    channels: dict[str, dict[str, Column]] = {}
    # Either the same headers come again for each channel, or each header holds its channel's number.
    repeated = {role: (table.columns[role], *more) for role in _CHANNEL_ROLES if (more := table.alternatives.get(role))}
    currents = repeated.get("current_a", ())
    if len(currents) == len(repeated.get("voltage_v", ())) and len({column.header for column in currents}) == 1:
        for role, columns in repeated.items():
            for number, column in enumerate(columns[: len(currents)], 1):
                channels.setdefault(str(number), {})[role] = column
        return channels
    # `Temp 1` has its role already, and is the first channel's all the same.
    sensor = [column.position for column in table.columns_for("temperature_c").values()]
    for position in (*sensor, *table.unused_positions):
        header = normalised(table.headers[position])
        tag = _CHANNEL.search(header)
        rest = re.sub(r"[\s_]+", " ", header.replace(tag[0], " ", 1)).strip(" :.-") if tag else ""
        if tag and rest and (match := table.vocabulary.match(rest)) and match.role in _CHANNEL_ROLES:
            units, below = table.vocabulary.units(match.role) or {}, unit_key(table.unit_row.get(position, ""))
            column = Column(position, header, units, below if below in units else match.unit)
            channels.setdefault(tag[1], {})[match.role] = column
    complete = {number: roles for number, roles in channels.items() if "current_a" in roles and "voltage_v" in roles}
    return complete if len(complete) > 1 or "current_a" not in table.columns else {}
