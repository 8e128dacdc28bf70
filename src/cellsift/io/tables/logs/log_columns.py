"""The columns of a log that no plain header gives away.

They are an unnamed clock, several channels side by side, what a BMS logs beside its cells, and the name of each row's
pack.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.records import Aside, BmsClaims
from cellsift.core.settings import Safety
from cellsift.io.tables.clocks import are_stamps
from cellsift.io.tables.data_rows import DataRows
from cellsift.io.tables.headers import Role, Vocabulary, name_key, normalised, unit_key
from cellsift.io.tables.logs.timeline import TIMES
from cellsift.io.tables.numbers import is_number, is_quantity
from cellsift.io.tables.structure import SAMPLE_ROWS, Column, TableStructure
from cellsift.io.tables.units import MAX_STATED_AH, MIN_CELL_V
from cellsift.io.tables.vocabularies import AMPERE_HOURS, CELLS, NUMBER, PERCENT, SECONDS, SETTING, VOLTS

_CURRENT = re.compile(r"curr|amps|\bm?a\W*$|_m?a$|strom|电流", re.IGNORECASE)
_NOT_THE_STRINGS = re.compile(r"bal|bypass|limit|max|min", re.IGNORECASE)
_ALARM = re.compile(
    r"(?i)alarm|alert|warn|(?<!de)fault|fail|(?<![a-z])(err|trip|dtc|[ou][vtc]p(?![a-z]))|(?-i:Err)|protect|abnormal"
    r"|^\W*(comment|remark|note)s?\W*$|((?<!c)over|under).?(temp|heat|volt|curr|charg|discharg)|short(.?circ|$)|fehler|st[öo]e?rung|报警|告警|故障|保护"
)
_AMOUNT = re.compile(SETTING + r"|%|[(\[/_ ] ?(m?[vas]|m?ah|°?c|degc)[)\] ]*$")
_REMARK = re.compile(r"(?i)event|message|\binfo|comment|remark|\bnotes?\b|status|state(?!.?of)|flag")
_CODE = re.compile(rf"{_ALARM.pattern}|(?<!at)temp|^(0x[0-9a-f]+|[ef]\W?\d+)$")  # no routine state speaks of these
_FRACTION = re.compile(r"\s*-?\d+[.,]\d*[1-9]0*\s*")
_TURN_ROWS = 50  # our own choice: three turns of a charger with 16 slots
_UNIX_TIME_DIGITS = 10  # a date with a time of day is longer still
_CHANNEL = re.compile(r"(?:(?:channel|chan|ch|cell)[\s_#-]*)?(\d+)", re.IGNORECASE)
_CHANNEL_ROLES = ("time_s", "current_a", "voltage_v", "temperature_c", "counter_ah")
_BMS = Vocabulary({
    "pack_v": Role(
        "pack voltage|total voltage|string voltage|stack voltage|sum voltage|pack volts:v|pack v:v|pack|v tot|v total"
        "|u tot|v pack|u pack|dc:?|gesamtspannung|总电压|总压",
        VOLTS,
    ),
    "soc_pct": Role("soc|state of charge|battery soc|pack soc|bms soc|rsoc|荷电状态", PERCENT),
    "soh_pct": Role("soh|state of health|battery soh|pack soh|bms soh|健康状态|健康度", PERCENT),
    "capacity_ah": Role("full capacity|full charge capacity|fcc|total capacity|pack capacity|满充容量", AMPERE_HOURS),
})  # fmt: skip
CLAIM_UNITS = {role: _BMS.units(role) for role in ("soc_pct", "soh_pct", "capacity_ah")}
_EXTREMES = {"lowest": "min|minimum|low|lowest|weakest|最低", "highest": "max|maximum|high|highest|最高"}
_EXTREMES["spread"] = "delta|diff|difference|spread|imbalance|压差"
_EXTREME_TAPS = Vocabulary({
    tap: Role("|".join(form.format(word) for word in words.split("|") for form in (
        "{} cell", "{} cell voltage", "{} cell volt", "{} v cell", "cell {}", "cell {} voltage", "cell voltage {}",
        "cell v {}", "v cell {}", "{}单体电压", "单体{}电压",
    )) + "|imbalance|压差|单体压差" * (tap == "spread"), VOLTS)
    for tap, words in _EXTREMES.items()
})  # fmt: skip
_SMALL_NUMBER = re.compile(r"\s*\d{0,3}\s*")
_SAME_CELL_V = 0.2  # our own choice: a BMS may read its extremes at other moments than its cells
_MAX_PCT = 120  # our own choice: a larger claim is in some other unit
_PACK = re.compile(
    r"(?:batterypack|pack|string|bank|rack|bms|module|battery|slave|device)"
    r"(id|no|nr|num|number|index|name|addr|address|sn|serial)?|(address|addr)"
)


def alarm_columns(table: TableStructure) -> dict[str, Column]:
    """An `alarm N` for each column of faults or notes, and a `remark N` for each that may name one in words."""
    found = {}
    for i in table.unused_positions:
        if _ALARM.search(header := table.headers[i]) and not (_AMOUNT.search(header) or _holds_fractions(table, i)):
            found[f"alarm {i}"] = Column(i, header)
        elif _REMARK.search(header):
            found[f"remark {i}"] = Column(i, header)
    return found


def _holds_fractions(table: TableStructure, position: int) -> bool:
    """Then it is a reading, such as a controller's error, and no code."""
    return 2 * sum(bool(_FRACTION.fullmatch(text)) for text in table.sample_of(position)) > len(
        table.sample(SAMPLE_ROWS)
    )


def alarms_in(
    parts: Sequence[Mapping[str, pl.Series]], columns: Mapping[str, Column]
) -> tuple[dict[str, list[str]], list[str]]:
    """By header, the entries in a column of faults and the codes in any other; and the others' words, a step's too."""
    alarms, remarks = {}, set[str]()
    for role, column in columns.items():
        entries = {entry.strip() for texts in parts for entry in texts[role].unique() if entry} - {
            column.header.strip()
        }
        if not role.startswith("alarm"):
            remarks |= {re.sub(r"\d[\d.,]*", "", entry).strip() for entry in entries}
            entries = set(filter(_CODE.search, entries))
        alarms[column.header.strip()] = sorted(entries)
    return alarms, sorted(remarks)


def with_unnamed_clock(table: TableStructure) -> TableStructure:
    """The table with a clock, if it names no time but has a column of Unix times, or of dates with a time of day."""
    if table.columns_for(*TIMES) or any(map(is_number, table.headers)) or lists_cells(table):
        return table
    first = next(iter(table.sample(1)), ())
    long = (i for i in table.unused_positions if i < len(first) and len(first[i]) >= _UNIX_TIME_DIGITS)
    clocks = [Column(i, table.headers[i], SECONDS) for i in long if are_stamps(table.sample_of(i))]
    return replace(table, columns={**table.columns, "clock": clocks[0]}) if clocks else table


def may_lack_current(table: TableStructure) -> bool:
    """Whether the rows follow one another in time, and no header looks like that of a current."""
    unused = (table.headers[i] for i in table.unused_positions)
    if lists_cells(table) or any(_CURRENT.search(name) and not _NOT_THE_STRINGS.search(name) for name in unused):
        return False
    times = [column.position for column in table.columns_for(*TIMES).values()]
    rows = (row for row in table.sample(SAMPLE_ROWS) if len(row) > max(times))
    return not times or len({tuple(row[i] for i in times) for row in rows}) > 1


def lists_cells(table: TableStructure) -> bool:
    """Whether a column names cells. A running number counts only beside a capacity, since logs have one too."""
    roles = {match.role: i for i, header in enumerate(table.headers) if (match := CELLS.match(header))}
    if "cell_id" in table.columns or not {"cell_id", "capacity_ah"} <= roles.keys():
        return "cell_id" in table.columns
    return any(re.search("[1-9]", text) for text in table.sample_of(roles["capacity_ah"], 1))  # a counter starts at 0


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
        if tag and rest and (match := table.type.vocabulary.match(rest)) and match.role in _CHANNEL_ROLES:
            units, below = table.type.vocabulary.units(match.role) or {}, unit_key(table.unit_row.get(position, ""))
            column = Column(position, header, units, below if below in units else match.unit)
            channels.setdefault(tag[1], {})[match.role] = column
    complete = {number: roles for number, roles in channels.items() if "current_a" in roles and "voltage_v" in roles}
    return complete if len(complete) > 1 or "current_a" not in table.columns else {}


def refuse_unnamed_channels(table: TableStructure) -> None:
    """Refuse a log whose rows of one time are numbered through in an unknown column, again at each time."""
    time = next(iter(table.columns_for(*TIMES).values()), None)
    if not time or not table.unused_positions or table.columns_for("cell_id", "channel"):
        return
    times = table.sample_of(time.position, _TURN_ROWS)
    if not 1 < (turns := times.count(times[0]) if times else 0) <= len(times) // 3:
        return
    for i in table.unused_positions:
        if len(set((names := table.sample_of(i, _TURN_ROWS))[:turns])) == turns and names[turns:] == names[:-turns]:
            cause = (
                "it has {turns} rows for each time: either {header:quoted} names so many cells, or it counts readings"
            )
            remedy = "Name it as channel with {@read.columns}, or else remove that column"
            raise InputError("unnamed-channels", cause, remedy, turns=turns, header=table.headers[i])


def bms_columns(table: TableStructure, cells: Mapping[str, Column], packs: Mapping[str, Column]) -> dict[str, Column]:
    """The claims' columns by role, and that of `pack_v`, which may hold the sum of the cells' voltages."""
    taken = {column.position for column in (*cells.values(), *(pack for pack in packs.values() if pack.units is None))}
    found: dict[str, Column] = {}
    for i in table.unused_positions:
        if i not in taken and (match := _BMS.match(table.headers[i])):
            found.setdefault(match.role, Column(i, table.headers[i], _BMS.units(match.role), match.unit))
    return {"pack_v": table.columns["voltage_v"], **found} if cells and "voltage_v" in table.columns else found


def extreme_tap_columns(table: TableStructure) -> dict[str, Column]:
    """The voltages of a module's `lowest` and `highest` cell, and their `spread`. Small whole numbers name a cell."""
    matches = ((i, _EXTREME_TAPS.match(table.headers[i])) for i in table.unused_positions)
    return {
        match.role: Column(i, table.headers[i], VOLTS, match.unit)
        for i, match in matches
        if match and (match.role == "spread" or not all(map(_SMALL_NUMBER.fullmatch, table.sample_of(i))))
    }


def meter_columns(table: TableStructure) -> dict[str, Column]:
    """Those of `insulation_megaohm` and `resistance_mohm`, if they have a unit."""
    matches = ((i, CELLS.match(table.headers[i])) for i in table.unused_positions)
    return {
        match.role: Column(i, table.headers[i], CELLS.units(match.role), match.unit)
        for i, match in matches
        if match and match.unit and match.role in ("insulation_megaohm", "resistance_mohm")
    }


def cell_resistance_columns(table: TableStructure, cells: int) -> dict[str, Column]:
    """Such as `Cell 5 IR (mOhm)`, in the order of their numbers, if there is one for each of a string's cells."""
    found = {}
    for i in table.unused_positions if cells else ():
        tag = _CHANNEL.search(header := table.headers[i])
        match = tag and CELLS.match(header.replace(tag[0], " ", 1).strip(" _"))
        if tag and match and match.unit and match.role == "resistance_mohm":
            found[int(tag[1])] = Column(i, header, CELLS.units(match.role), match.unit)
    return {f"resistance {number}": found[number] for number in sorted(found) if len(found) == cells}


def beyond_the_cells(taps_v: Mapping[str, Array], voltage_v: Array) -> Iterator[tuple[Aside, str]]:
    """A string's lowest or highest voltage that is none of its cells' shows a cell which the log leaves out."""
    for tap, sign in (("lowest", -1), ("highest", 1)):
        read_v = taps_v[tap][taps_v[tap] > 0] if tap in taps_v else np.empty(0)
        if (sign * read_v > np.nanmax(sign * voltage_v) + _SAME_CELL_V).sum() > 1:
            yield Aside.UNREAD, f"the {tap} cell's voltage is that of none of the logged cells"


def metered(numbers: Mapping[str, Array], columns: Mapping[str, Column]) -> Iterator[tuple[Aside, str]]:
    """What those columns show, as a title would. A device logs zero until it has measured."""
    for role in columns:
        if len(values := np.sort(numbers[role][numbers[role] > 0])) < 2:
            continue
        if role == "resistance_mohm":
            yield Aside.TITLE, f"IR (mOhm), {np.median(values):.1f}"
        elif values[1] < Safety().insulation_megaohm:
            yield Aside.UNREAD, f"the insulation falls to {values[1]:.2g} MΩ"


def claims_in(numbers: Mapping[str, Array]) -> BmsClaims:
    """The last usable value of each claim. A BMS that does not know its SOH or capacity writes 0."""

    def last(role: str, highest: float) -> float | None:
        if (values := numbers.get(role)) is None or not (values > 0).any():
            return None
        usable = values[((values >= 0) if role == "soc_pct" else (values > 0)) & (values <= highest)]
        return float(usable[-1]) if usable.any() else None

    return BmsClaims(last("soc_pct", _MAX_PCT), last("soh_pct", _MAX_PCT), last("capacity_ah", MAX_STATED_AH))


def pack_columns(table: TableStructure, cells: Mapping[str, Column]) -> dict[str, Column]:
    """A string log's columns that may name each row's pack. One of numbers may yet be the pack's voltage."""
    named = [(i, found) for i in table.unused_positions if (found := _PACK.fullmatch(name_key(table.headers[i])))]
    columns: dict[str, Column] = {}
    for i, found in named if cells else ():
        fields = table.sample_of(i)
        if found.lastindex or (fields and not any(map(is_quantity, fields))):
            columns[f"pack {i}"] = Column(i, table.headers[i])
        elif not table.unit_row.get(i, "").strip():
            columns[f"pack {i}"] = Column(i, table.headers[i], NUMBER)
    return columns


def name_packs(rows: DataRows, columns: Mapping[str, Column], cells: int, owners: Mapping[str, str]) -> None:
    """Give the rows the text `pack` if they are of several. It includes the other `owners` that vary."""
    names = []
    for role, column in columns.items():
        if role in rows.texts:
            names.append(rows.texts.pop(role).cast(pl.String))
            continue
        numbers = pl.Series(rows.numbers.pop(role), nan_to_null=True)
        # Whole numbers that are too low for the voltage of so many cells count the packs.
        if (numbers == numbers.round()).all() and numbers.is_between(0, MIN_CELL_V * cells).all():
            names.append(numbers.cast(pl.Int64).cast(pl.String))
            if name_key(column.header) == "pack":
                rows.numbers.pop("pack_v", None)
    if names := [name for name in names if _varies(name)]:
        names += [rows.texts[role].cast(pl.String) for role in owners if role in rows.texts]
        filled = [name.forward_fill().backward_fill() for name in names if _varies(name)]
        rows.texts["pack"] = pl.select(pl.concat_str(filled, separator="-")).to_series()


def _varies(names: pl.Series) -> bool:
    return 1 < names.drop_nulls().n_unique() < len(names)
