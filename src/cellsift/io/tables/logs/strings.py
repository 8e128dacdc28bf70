"""Cells in series: which columns of a log are their voltages, and those voltages without dropouts and unused slots.

The main voltage is the column that has the role `voltage_v`. At balance taps, each voltage is the sum of the cells up
to that tap. In a sparse log, as a CAN logger writes it, each row holds only some of the readings. The thresholds are
our own choice.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from statistics import median, median_low

import numpy as np

from cellsift.core.arrays import Array, Indices, thinned
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import median_cell_v
from cellsift.core.settings import CELL_VOLTAGE
from cellsift.core.wording import count
from cellsift.io.context import ReadContext
from cellsift.io.tables.data_rows import DataRows
from cellsift.io.tables.delimited import header_without_guard
from cellsift.io.tables.headers import name_key, normalised, splits, unit_key
from cellsift.io.tables.logs.log_columns import bms_columns
from cellsift.io.tables.sheets import HEAD_ROWS
from cellsift.io.tables.structure import Column, TableStructure
from cellsift.io.tables.units import (
    MAX_CELL_V,
    MAX_LIKE_RATIO,
    MAX_VOLTAGE_V,
    MIN_CELL_V,
    holds_millivolts,
    in_volts,
    is_like,
    usual_in_volts,
)
from cellsift.io.tables.vocabularies import VOLTS

_NOT_A_CELL = re.compile(
    r"temp|^t\d*$|ntc|therm|soc|soh|min|max|avg|aver|mean|delta|diff|spread|high|low|total|sum|power|energy|cap|bal"
    r"|step|cycle|index|stat|flag|fault|alarm|error|count|resist|curr|limit|time|date|^(no|n|row|rec|record|point)$"
    r"|^(pack|string|bus|stack|battery|batt|bat)(v|u|volt|volts|voltage)?$|^[uv](pack|bat|batt|bus)$|温度|"
    r"最|总|平均|压差|median|mittel|durchschn|gesamt|moyen|promedio|^media(v|volt)?$"
    r"|ambient|^12v|^(aux|lv|starter)(bat[a-z]*|v|volt[a-z]*)?$|^[uv]tot$|^i(inst|pack|batt?)$"
)
_CELL_VOLTAGE = re.compile(r"cell|volt|zell|spannung|^[uv]\d|电压|单体")
_SECOND_READING = re.compile(r"open|ocv|rest|idle|raw|filt|corr|comp|calib|estim|target|prev|leerlauf|ruhe|开路")
_FAMILY_TO_STRAYS = 4  # a numbered family is the string if it has so many columns for each other one of like voltage
_MAX_MODULE_V = 60  # a string is made of cells or of modules
_LOOKALIKE = 0.15  # a column within this share of the cells' voltage may be one of them
_CERTAIN_CELLS = 4  # so many columns of like voltage are a string, whatever the main voltage is
_MAX_REMAINDER = 0.15  # with fewer, the main voltage must be a whole number of cells, to within this share of one
_SUM_TOLERANCE, _MAX_ANODE_V = 0.01, 1.0  # of the main voltage, for the contacts; and against lithium
_FIRST_ROWS = 15  # enough for a column's median


def string_columns(table: TableStructure) -> dict[str, Column]:
    """The voltage column of each cell in a string log, by id. Empty if the log is of one cell."""
    cells = _with_marked_cells(table, _declared_cells(table) or _likely_cells(table))
    headers = [column.header for column in cells]
    if len(set(map(_family_name, cells))) == 1 and headers == sorted(headers):  # as text, 10 comes before 2
        cells.sort(key=_numbers)
    by_id: dict[str, Column] = {}
    for column in cells:
        if (cell_id := header_without_guard(column.header)) in by_id:
            remedy = "Give each cell's voltage a header of its own"
            raise InputError("repeated-cell-column", "two columns are named {id:quoted}", remedy, id=cell_id)
        by_id[cell_id] = column
    return by_id if len(by_id) > 1 else {}


def warn_of_lookalikes(table: TableStructure, cells: Mapping[str, Column], context: ReadContext) -> None:
    """Warn of columns that were not taken for cells, although their values are those of the cells."""
    if table.options.cells or not cells:
        return
    taken = [column.position for column in cells.values()]
    stems = Counter(found[0] for name in cells if (found := re.match(r".*\d", name)))
    if len(stems) > 1 and min(stems.values()) > 1:
        cause = "each number has several columns, as in {headers:some quoted}, and all were read as cells"
        twins = [name for name in cells if re.sub(r"\D*$", "", name) == next(iter(stems))]
        context.warn("cells-numbered-twice", cause, "If they are one cell, choose with {@read.cells}", headers=twins)
    others = [i for i in table.unused_positions if i not in taken and _may_be_cell(_as_voltage(table, i))]
    if not others:
        return
    highest_v = max((v for v in _typical_volts(table, taken).values() if v < _MAX_MODULE_V), default=0)
    typical_v = _typical_volts(table, others)
    if alike := [table.headers[i].strip() for i in others if abs(typical_v[i] - highest_v) < _LOOKALIKE * highest_v]:
        cause = "left out {headers:some quoted}, with values like the cells' but another kind of name"
        context.warn("not-taken-for-cells", cause, "If they are cells, name all with {@read.cells}", headers=alike)


def _declared_cells(table: TableStructure) -> list[Column]:
    """The columns whose header, with or without its unit, matches the pattern in the settings."""
    if not (pattern := table.options.cells):
        return []
    columns = (_as_voltage(table, i) for i in table.unused_positions)
    named = (c for c in columns if any(re.fullmatch(pattern, n.strip()) for n in (c.header, table.headers[c.position])))
    return [column for column in named if column.unit in (None, *VOLTS)]


def _with_marked_cells(table: TableStructure, cells: list[Column]) -> list[Column]:
    """With those that the layout marks as cells, and the others of their name, unless these are too high for one."""
    if not (marked := [i for i in table.unused_positions if table.meanings.get(i) == CELL_VOLTAGE]):
        return cells
    columns = {i: _as_voltage(table, i) for i in table.unused_positions}
    typical_v, names = _typical_volts(table, list(columns)), {_family_name(columns[i]) for i in marked}
    highest_v = MAX_LIKE_RATIO * max(MAX_CELL_V, *(typical_v[i] for i in marked))
    alike = {i for i, column in columns.items() if _family_name(column) in names and typical_v[i] < highest_v}
    return [columns[i] for i in sorted({*marked, *alike, *(column.position for column in cells)})]


def _likely_cells(table: TableStructure) -> list[Column]:
    if len(table.unused_positions) < 2:
        return []
    main = table.columns.get("voltage_v")
    main_v = _typical_value(table, main) if main else 0.0
    candidates = {i: column for i in table.unused_positions if _may_be_cell(column := _as_voltage(table, i))}
    for whole in filter(None, (main, bms_columns(table, {}, {}).get("pack_v"))):
        if taps := _adding_up(table, candidates, usual_in_volts(_typical_value(table, whole))):
            return taps
    if main and (main_v < MAX_CELL_V or MIN_CELL_V < main_v / 1000 < MAX_CELL_V):
        return []  # the main voltage is one cell's, in volts or millivolts, and any others are auxiliary
    candidates = _without_second_readings(table, candidates)
    typical_v = _typical_volts(table, list(candidates))
    plausible = [i for i, value in typical_v.items() if MIN_CELL_V < value < _MAX_MODULE_V]
    if len(plausible) < 2:
        return []
    families = _families(candidates, typical_v)
    median_v = median(typical_v[i] for i in plausible if not families or i in families[0])
    alike = {i for i, value in typical_v.items() if is_like(value, median_v)}
    if main and len(alike) < _CERTAIN_CELLS and _MAX_REMAINDER < main_v % median_v / median_v < 1 - _MAX_REMAINDER:
        return []
    # A dead sensor shows no plausible voltage, but it is named like its neighbours, or stands among them.
    pattern = {i: _family_name(column) for i, column in candidates.items()}
    sizes = Counter(pattern.values())
    numbered = {i for family in families if alike.intersection(family) for i in family}
    strays = {i for i in alike if sizes[pattern[i]] == 1}
    if len(numbered) >= _FAMILY_TO_STRAYS * len(strays):  # beside the family, only a column in volts can be a cell
        alike = (alike & numbered) | {i for i in strays if _names_voltage(candidates[i])}
    if not (table.columns_for("voltage_v", "current_a") or any(_names_voltage(candidates[i]) for i in alike)):
        alike |= {i for i, column in candidates.items() if _numbers(column)}  # loose cells, each under its own id
    patterns, among = {pattern[i] for i in alike}, range(min(alike, default=0), max(alike, default=0))
    cells = [c for i, c in candidates.items() if pattern[i] in patterns or (i in among and sizes[pattern[i]] == 1)]
    _check_no_cell_is_lost(table, median_v, last_is_plausible=bool(cells) and cells[-1].position in alike)
    return cells


def _adding_up(table: TableStructure, candidates: dict[int, Column], main_v: float) -> list[Column]:
    """The numbered voltages whose sum is the main voltage, however low some of them are."""
    families: dict[str, list[int]] = defaultdict(list)
    for i, column in candidates.items():
        families[_family_name(column)] += [i] * _names_voltage(column)
    for family in (family for family in families.values() if len(family) > 1):
        typical_v = _typical_volts(table, family).values()
        # The two electrodes of one cell add up too, but one of them lies near zero.
        is_string = main_v >= MAX_CELL_V or min(typical_v) > _MAX_ANODE_V
        if is_string and min(typical_v) > 0 and abs(sum(typical_v) - main_v) < min(_SUM_TOLERANCE * main_v, MIN_CELL_V):
            return [candidates[i] for i in family] if max(typical_v) < MAX_CELL_V else []
    return []


def _without_second_readings(table: TableStructure, candidates: dict[int, Column]) -> dict[int, Column]:
    """The columns without such as `Cell 1 Open Voltage`, where that cell has a plain voltage too."""
    if not (second := {i for i, column in candidates.items() if _SECOND_READING.search(name_key(column.header))}):
        return candidates
    plain_v = _typical_volts(table, [i for i in candidates if i not in second and _names_voltage(candidates[i])])
    live = {_family_name(candidates[i]) for i, value in plain_v.items() if MIN_CELL_V < value < _MAX_MODULE_V}
    numbers = {_numbers(candidates[i]) for i in plain_v if _family_name(candidates[i]) in live} - {()}
    return {i: column for i, column in candidates.items() if i not in second or _numbers(column) not in numbers}


def _numbers(column: Column) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", column.header)))


def _family_name(column: Column) -> str:
    return re.sub(r"\s*\d+", "#", column.header)


def _names_voltage(column: Column) -> bool:
    return bool(column.unit or _CELL_VOLTAGE.search(name_key(column.header)))


def _families(candidates: dict[int, Column], typical_v: dict[int, float]) -> list[list[int]]:
    """The positions of each numbered family that may be the cells, the likeliest first.

    If any family is named as voltages, the others are not cells. Cells come before the modules that they make up.
    """
    members = defaultdict(list)
    for i, column in candidates.items():
        members[_family_name(column)].append(i)
    ranked = []
    for family in members.values():
        if len(read_v := [typical_v[i] for i in family if MIN_CELL_V < typical_v[i] < _MAX_MODULE_V]) > 1:
            ranked.append((_names_voltage(candidates[family[0]]), median(read_v) < MAX_CELL_V, len(read_v), family))
    ranked.sort(reverse=True)
    return [family for named, _, _, family in ranked if named == ranked[0][0]]


def _may_be_cell(column: Column) -> bool:
    return bool(column.header) and column.unit in (None, *VOLTS) and not _NOT_A_CELL.search(name_key(column.header))


def _as_voltage(table: TableStructure, position: int) -> Column:
    """The column, named without a unit in brackets or after a slash."""
    name, unit = table.headers[position].strip(), unit_key(table.unit_row.get(position, "")) or None
    if not unit and (found := re.fullmatch(r"(.+?)\s*(?:[(\[（]([^()\[\]]*)[)\]）]|/\s*([mM]?[vV]))", name)):
        name, unit = found[1], unit_key(found[2] or found[3] or "")
    elif not unit:
        unit = next((suffix for _, suffix in splits(name) if suffix in VOLTS), None)
    return Column(position, name, VOLTS, unit)


def _typical_value(table: TableStructure, column: Column) -> float:
    """The column's median positive number in the first rows; 0 if there is none."""
    # A sparse log takes many rows to name every cell.
    fields = table.sample_of(column.position, _FIRST_ROWS) or table.sample_of(column.position, HEAD_ROWS)
    texts = (re.sub(r"\s|m?V", "", normalised(field)).replace(",", ".") for field in fields)
    values = [float(text) for text in texts if re.fullmatch(r"\+?\d+\.?\d*([eE][-+]?\d+)?", text)]
    return median_low([value for value in values if value] or [0.0]) * column.factor


def _typical_volts(table: TableStructure, positions: Iterable[int]) -> dict[int, float]:
    """The values tell volts from millivolts better than a header does, but not from steps such as 10 mV."""
    units = {i: _as_voltage(table, i).unit if i < len(table.headers) else None for i in positions}
    columns = (
        Column(i, "", VOLTS, unit if unit and unit in VOLTS and unit[0].isdigit() else None)
        for i, unit in units.items()
    )
    return {column.position: usual_in_volts(_typical_value(table, column)) for column in columns}


def _check_no_cell_is_lost(table: TableStructure, median_v: float, last_is_plausible: bool) -> None:
    """Refuse a string in which a cell would be left out, or would get its neighbour's voltage."""
    nameless = [i for i in table.unused_positions if i and not table.headers[i].strip()]  # 0 may number the rows
    for position, value in _typical_volts(table, nameless).items():
        if is_like(value, median_v):
            cause = "column {column} holds a cell's voltage, but has no header"
            raise InputError("nameless-cell", cause, "Name its cell, or remove the column", column=position + 1)
    width = max(map(len, table.sample(_FIRST_ROWS)), default=0)
    beyond_v = _typical_volts(table, range(len(table.headers), width)).values()
    if table.sheet.delimiter != "," and any(is_like(v, median_v) for v in beyond_v):
        cause = "{where} has voltages beyond the header's last name, so a cell may get its neighbour's"
        remedy = "Replace any doubled delimiter by a single one, or add the missing names"
        raise InputError("too-many-fields", cause, remedy, **table.locate(table.first_row + 1))
    if not last_is_plausible and any(header.strip() for header in table.headers[width:]):
        cause = "{where} and the next have fewer fields than the header has names, so a cell may get its neighbour's"
        remedy = "Remove the name whose column is missing"
        raise InputError("too-few-fields", cause + " voltage", remedy, **table.locate(table.first_row + 1))


_MIN_READING_RATIO, _MAX_READING_RATIO = 0.02, 1.8  # to the string's median voltage; a BMS writes 0 or 65535 for none
# The cells add up if they are within half a cell, or within a pack sensor's error, of the pack.
_SUM_CELLS, _SUM_SHARE = 0.5, 0.01
_MAX_UNITS, _MIN_PAIRS = 8, 4  # that may take turns; and pairs of rows that show it
_OTHER_PACK_V, _OTHER_PACK_RATIO = 0.01, 5  # under one current, a pack's cells keep their places better than this
_SAME_LOAD = 0.01  # of the highest current: a sensor's noise is less
_SAMPLE_ROWS = 2000  # enough for a median
_MIN_WHOLE_SHARE = 0.75  # our own choice: an ordinary log has the current and most cells in more of its rows
_SWEEP_ROWS = 60  # our own choice: several sweeps over the cells


def string_voltages(rows: DataRows, cells: Mapping[str, Column], context: ReadContext) -> Array:
    """The voltages with a column for each cell in use, and NaN where a sensor gave no reading."""
    voltage_v = _from_taps(np.column_stack([rows.numbers.pop(f"cell {name}") for name in cells]), context)
    if any(column.unit for column in cells.values()):
        voltage_v = in_volts(voltage_v, "a cell's voltage", True, context)
    elif holds_millivolts(voltage_v):
        context.note("the cells' voltages were read as millivolts")
        voltage_v /= 1000
    sample = thinned(voltage_v)
    if not (sample > 0).any():
        raise InputError("no-cell-voltage", "no cell's column holds a voltage", "Check the export")
    median_v = float(np.median(sample[sample > 0]))
    missed = ~((voltage_v > _MIN_READING_RATIO * median_v) & (voltage_v < _MAX_READING_RATIO * median_v))
    if missed.any():
        context.note(f"{count(int(missed.sum()), 'voltage reading')} dropped out, and were left empty")
        if (negative := (voltage_v < -_MIN_READING_RATIO * median_v).any(axis=0)).any():
            cause = "the negative voltages of {cells:some} were left out"
            remedy = "Check whether that cell was driven into reversal, and mark it as damaged if so"
            context.warn("negative-voltages", cause, remedy, cells=np.array(list(cells))[negative])
        voltage_v[missed] = np.nan
    refuse_turns(
        voltage_v[:_SAMPLE_ROWS] - median_cell_v(voltage_v[:_SAMPLE_ROWS])[:, None], rows.numbers["current_a"], "pack"
    )
    return voltage_v[:, : _cells_in_use(list(cells), voltage_v, rows.numbers.get("pack_v"), context)]


def refuse_turns(voltage_v: Array, current_a: Array, unit: str) -> None:
    """Refuse rows whose voltages are unlike those of the row before, but like those of a row further back."""
    voltage_v, current_a = voltage_v[:_SAMPLE_ROWS], current_a[:_SAMPLE_ROWS]

    def change_v(rows: int) -> float:
        changes_v = np.fmax.reduce(np.abs(voltage_v[rows:] - voltage_v[:-rows]), axis=1)
        same_load = np.abs(current_a[rows:] - current_a[:-rows]) <= _SAME_LOAD * np.abs(current_a).max()
        changes_v = changes_v[same_load & np.isfinite(changes_v)]
        return float(np.sort(changes_v)[len(changes_v) // 2]) if len(changes_v) >= _MIN_PAIRS else np.nan

    for number in range(2, _MAX_UNITS + 1) if (next_v := change_v(1)) > _OTHER_PACK_V else ():
        if _OTHER_PACK_RATIO * change_v(number) < next_v:
            cause = "its voltages repeat every {number} rows: either {number} {unit}s take turns, or the sensors do"
            remedy = "Add a column {unit} that names each row's {unit}"
            raise InputError("packs-in-turn", cause, remedy, number=number, unit=unit)


def _cells_in_use(names: list[str], voltage_v: Array, pack_v: Array | None, context: ReadContext) -> int:
    """How many of the columns are cells, and not unused slots at the end. Warns unless they add up to the pack."""
    used = len(names)
    while used > 2 and not context.options.cells and np.isnan(voltage_v[:, used - 1]).all():
        used -= 1
    in_pack = None if pack_v is None else _cells_in_pack(voltage_v[:, :used], pack_v)
    tolerance = max(_SUM_CELLS, _SUM_SHARE * used)
    # One silent column may as well be a dead sensor. So are those that the pack's voltage needs.
    if in_pack is None:
        used += used == len(names) - 1
    elif in_pack > used + tolerance:
        used = min(round(in_pack), len(names))
    if slots := names[used:]:
        cause = "no voltage was ever logged for {slots:some}: left out as unused slots"
        message = Message("unused-slots", cause, "If they are cells, name all cells with {@read.cells}", slots=slots)
        context.add(message, routine=in_pack is not None and len(slots) > 1)
    if in_pack is not None and abs(in_pack - used) > tolerance:
        cause = "the pack's voltage is that of {in_pack:.1f} cells, but {cells:#cell was/cells were} read"
        remedy = "Check that the log holds every cell, or name their columns with {@read.cells}"
        context.warn("cells-do-not-add-up", cause, remedy, in_pack=in_pack, cells=used)
    return used


def _cells_in_pack(voltage_v: Array, pack_v: Array) -> float | None:
    """The pack's voltage as a number of these cells; None if it was never logged."""
    voltage_v, pack_v = thinned(voltage_v, _SAMPLE_ROWS), thinned(pack_v, _SAMPLE_ROWS)
    median_v = median_cell_v(voltage_v)
    mean_v = np.where(np.isnan(voltage_v), median_v[:, None], voltage_v).mean(axis=1)
    if not len(ratios := (pack_v / mean_v)[(pack_v > 0) & (mean_v > 0)]):
        return None
    in_pack = float(np.median(ratios))
    scales = (scale for scale in (100, 1000) if round(in_pack / scale / voltage_v.shape[1]) == 1)  # 10 mV, or mV
    return in_pack / next(scales, 1)


def _from_taps(voltage_v: Array, context: ReadContext) -> Array:
    """Each cell's own voltage, if the columns climb or fall by one cell each; else the voltages as they are."""
    sample = thinned(voltage_v).T
    typical = np.array([np.median(column[column > 0]) if (column > 0).any() else 0.0 for column in sample])
    for order in (slice(None), slice(None, None, -1)):
        if are_summed(typical[order]):
            cause = "the voltages rise by one cell from column to column, as at balance taps, so each cell's was taken"
            remedy = "Check the cells with a meter: an error at one tap shows in two cells"
            context.warn("balance-taps", cause + " as the difference of two", remedy)
            taps_v = np.where(voltage_v > 0, voltage_v, np.nan)[:, order]
            return np.diff(taps_v, axis=1, prepend=0).round(9)[:, order]
    return voltage_v


def are_summed(typical: Array) -> bool:
    """Whether most steps are alike, and they add up to more than a cell. Two modules may differ by half."""
    if len(live := np.flatnonzero(typical)) < 2:
        return False
    taps_v = typical[live] / (1000 if np.median(typical[live]) > MAX_VOLTAGE_V else 1)
    steps_v = np.diff(taps_v, prepend=0) / np.diff(live, prepend=-1)
    step_v = np.median(steps_v)
    even = np.count_nonzero(is_like(steps_v, step_v))
    plausible = step_v > MIN_CELL_V and taps_v[-1] > MAX_CELL_V and (len(live) > 2 or step_v < MAX_CELL_V)
    return bool(plausible and 2 * even > len(live))


def is_sparse(table: TableStructure, cells: Mapping[str, Column]) -> bool:
    """Whether many rows lack the current, or half of the cells that have readings."""
    if not cells:
        return False
    rows = [{i for i, text in enumerate(row) if text.strip()} for row in table.sample(_SWEEP_ROWS)]
    rows = [row for row in rows if row]
    read = {column.position for column in cells.values()} & set().union(*rows)
    current = {column.position for column in table.columns_for("current_a").values()}
    return sum(current <= row and 2 * len(read & row) > len(read) for row in rows) < _MIN_WHOLE_SHARE * len(rows)


def in_sweeps(rows: DataRows, context: ReadContext) -> DataRows:
    """One row for each sweep over the cells, which ends before a cell is read again.

    The current holds its last value. No other reading is carried into the next sweep, so a sensor that fails shows.
    """
    ends = _sweep_ends([values for role, values in rows.numbers.items() if role.startswith("cell ")])
    merged, starts = rows.take(ends), np.concatenate(([0], ends[:-1] + 1))
    for role, values in rows.numbers.items():
        last = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), -1))[ends]  # with a value
        merged.numbers[role] = np.where(last >= (0 if role == "current_a" else starts), values[last], np.nan)
    if not (known := np.isfinite(merged.numbers["current_a"])).any():
        remedy = "Remove that column, and the voltages are read alone"
        raise InputError("no-current", "the column of the current is empty while the cells are read", remedy)
    if (early := int(known.argmax())) > 1:
        context.warn("unusable-rows", "left out {rows:#row} before the first reading of the current", rows=early)
    context.note("each row holds only some readings; they were joined into one row for each sweep over the cells")
    return merged.take(known)


def _sweep_ends(cells: list[Array]) -> Indices:
    read_before = np.full(len(cells[0]), -2)  # the last earlier row with one of this row's cells; -2 if it has none
    for values in cells:
        read = np.flatnonzero(np.isfinite(values))
        read_before[read] = np.maximum(read_before[read], np.concatenate(([-1], read))[:-1])
    with_cells, ends, start = np.flatnonzero(read_before > -2), [], 0
    for number, before in enumerate(read_before[with_cells].tolist()):
        if before >= start:
            ends.append(number - 1)
            start = with_cells[number]
    return with_cells[[*ends, -1]]
