"""Tables with a row per cell or per test: features, references, intake notes and cell lists."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from cellsift.core.chemistry import chemistry_key
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import Aside, CellTable
from cellsift.io.context import ReadContext
from cellsift.io.tables.asides import Loose, Said, asides_of, marks, words_in
from cellsift.io.tables.data_rows import check_alignment, clean_ids, float_positions, numeric_columns
from cellsift.io.tables.delimited import TextSheet, header_without_guard, without_formula_guard
from cellsift.io.tables.headers import name_key, with_meaning
from cellsift.io.tables.markup import Markup
from cellsift.io.tables.numbers import ALIKE_RATIO, agreeing, scaled, tidy
from cellsift.io.tables.sheets import LINE, labels_totals
from cellsift.io.tables.structure import Column, TableStructure, TableType
from cellsift.io.tables.units import MAX_VOLTAGE_V, with_cell_units
from cellsift.io.tables.vocabularies import CELLS, ROW_NUMBERS, TRACE

NO_ROWS = Message("no-rows", "it has a header but no rows", "Fill it in, or export it again")
# A wrong guess in these would pass a bad cell, so a field that is no number stops the reading.
_CRITICAL_ROLES = ("capacity_ah", "soh_pct", "nominal_ah", "insulation_megaohm")
_UNREAD_AS = {"ocv_v": "rest-voltage", "resistance_mohm": "resistance", "temperature_c": "temperature"}
_STANDS_FOR = (
    ("ocv_v", r"(?i)^\W*(dead|flat|zero|no volt(s|age)|tot|morte?|muerta)\W*$", "0"),
    ("insulation_megaohm", r"^\s*[>≥]=?\s*", ""),  # beyond the meter's range, the lowest possible value counts
    ("insulation_megaohm", r"^\s*[<≤].*", "0"),
)
_MAX_SOH_FRACTION = 1.5  # our own choice: no cell holds more of its nominal capacity, so a larger SOH is in percent
_DITTO = r'(?i)^\s*(["〃″]|dit+o|same|again|re-?test(ed)?)\s*$'  # in the place of the id above
_IDS_OR_TYPES = ("cell", "battery", "module", "zelle")
_OCCASION = re.compile(r"(?i)dat[eu]|time|day|cycle|test|run")
_UNEVEN_STEPS = 0.5  # our own choice: a counter's steps typically differ from their median by a smaller share
_RISING_ROWS = 12  # our own choice: a time that rises over so many rows is a log's
_USUAL_SHARE = 0.75  # our own choice: so many of a table's ids show how they are formed
_ROUNDING = 0.005  # our own choice: a sum or a mean is shown with three digits or more


def _missing_columns(table: TableStructure) -> list[str]:
    has_ids = "cell_id" in table.columns and not _numbers_the_rows_of_a_log(table)
    return [] if has_ids or _has_features(table) else ["cell_id"]


def _has_features(table: TableStructure) -> bool:
    return all(f"u{i}_v" in table.columns for i in range(1, 6)) or "corrected_voltage_v" in table.columns


def _numbers_the_rows_of_a_log(table: TableStructure) -> bool:
    """Whether the id is only a running number, beside a time that rises from row to row."""
    if name_key(table.columns["cell_id"].header) not in map(name_key, ROW_NUMBERS.split("|")):
        return False
    for i, header in enumerate(table.headers):
        if (match := TRACE.match(header)) and match.role in ("time_s", "step_time_s"):
            fields = [text.replace(",", ".") for text in table.sample_of(i, _RISING_ROWS)]
            times = [[float(part) for part in re.findall(r"\d+\.?\d*", text)] for text in fields]
            if times and times == sorted(times) and times[0] != times[-1]:
                return True
    return False


CELL_TABLES = TableType("a table of cells", CELLS, _missing_columns)


def read_cell_table(table: TableStructure, context: ReadContext) -> CellTable:
    """The table's recognised columns under cellsift's names and units, and its other columns as text."""
    for role in ("cell_id", "cycles", *_CRITICAL_ROLES):
        if alternatives := table.alternatives.get(role):
            raise _ambiguous(role, table.columns[role].header, alternatives[0].header)
    numbers = {role: column for role, column in table.columns.items() if column.units is not None}
    declared = {column.position for column in table.columns.values()} | set(table.meanings)
    named = [str(i) for i, header in enumerate(table.headers) if header.strip() or i in declared]
    # The numbers that people type are taken as they are written, since that shows what a separator stands for.
    typed = table.columns_for(*_CRITICAL_ROLES, *_UNREAD_AS) if isinstance(table.sheet, TextSheet) else {}
    floats = float_positions({role: column for role, column in numbers.items() if role not in typed}, table)
    markup = table.sheet.markup()
    loose = [Loose(line, text) for line, row in enumerate(table.titles(), 1) if (text := words_in(row))]
    loose += [Loose(0, words) for words in markup.text_boxes]  # it may float anywhere, so it is a title
    said = [(line, Aside.NOTE, words) for line, words in markup.comments]
    known, other = [], []
    for whole in table.blocks(context, numeric=floats):
        _refuse_a_second_table(whole := _unmerged(whole, markup, table), table)
        block = _with_ids(whole := _without_dittos(whole, table), named, table, context)
        check_alignment(block, table)
        if block.height < whole.height:
            loose += _loose(left_out := whole.join(block, LINE, "anti"), table)
            said += _stray_readings(left_out, block, table)
        said += marks(table.sheet, block[LINE], table.first_row)
        for role, pattern, number in _STANDS_FOR:
            if role in numbers and (fields := numbers[role].fields(block)).dtype == pl.String:
                block = block.with_columns(fields.str.replace(pattern, number))
        parsed = numeric_columns(block, numbers, table, context)
        values = [_checked(role, series, block, table, context) for role, series in parsed.items()]
        texts = {role: column for role, column in table.columns.items() if role not in (*numbers, "cell_id")}
        values += [_clean_text(column.fields(block), table).alias(role) for role, column in texts.items()]
        known.append(pl.DataFrame([block[LINE], block["cell_id"], *values]))
        unnamed = [fields for fields in block.drop(LINE, "cell_id", *named) if fields.count()]
        other.append(_other_columns(block, unnamed, parsed, table))
    if not sum(frame.height for frame in known):
        raise InputError(NO_ROWS)
    cells, context.open_unit = with_cell_units(_standardised(pl.concat(known), table, context), table, context)
    _refuse_a_counter(cells, table)
    lines, reading = cells[LINE].to_numpy().astype(np.intp), context.reading(table.headers_by_role())
    _refuse_better_ids(cells["cell_id"], others := pl.concat(other, how="diagonal"), table, context)
    asides = asides_of(cells.select(LINE, "cell_id"), table.first_row, loose, said)
    return CellTable(context.labels, cells.drop(LINE), others, lines, reading, asides)


def _without_dittos(rows: pl.DataFrame, table: TableStructure) -> pl.DataFrame:
    if not (ids := table.columns.get("cell_id")) or (fields := ids.fields(rows)).dtype != pl.String:
        return rows
    are_numbered = 2 * fields.str.contains(r"\d").sum() > fields.count()  # among names, any word may be one
    return rows.with_columns(fields.set(fields.str.contains(_DITTO).fill_null(False) & are_numbered, None))


def _loose(rows: pl.DataFrame, table: TableStructure) -> Iterator[Loose]:
    """The words in rows that describe no cell. Those that begin at the left edge continue no other row."""
    rows = rows.filter(pl.any_horizontal(False, pl.col(pl.String).str.contains(r"\pL")))
    ids = table.columns.get("cell_id")
    for line, *fields in rows.iter_rows():
        cell_id = (fields[ids.position] or "").strip() if ids else ""
        if (text := words_in(fields)) and not (ids and cell_id.lower() == ids.header.strip().lower()):
            yield Loose(line, text, follow_on=not cell_id and not str(fields[0] or "").strip())


def _stray_readings(rows: pl.DataFrame, cells: pl.DataFrame, table: TableStructure) -> Iterator[Said]:
    """Numbers in a row without an id may be of the cell above, unless they sum up their column or only repeat it."""
    if not (ids := table.columns.get("cell_id")) or (lines := cells[LINE]).is_empty():
        return
    is_total = pl.any_horizontal(labels_totals(pl.col(pl.String)).fill_null(False))
    rows = rows.filter(tidy(ids.fields(rows)).is_null(), ~is_total, pl.col(LINE).is_between(lines[0], lines[-1] + 1))
    measured = {column.position for column in table.columns.values() if column.units is not None}
    for name in map(str, measured.union(range(ids.position + 1, len(table.headers))) if rows.height else ()):
        number = pl.col(name).cast(pl.String).str.extract(r"^\s*(\d*[.,]?\d+)\D*$").str.replace(",", ".")
        column = cells.select(number.cast(float, strict=False)).to_series()
        sums = np.array([0, column.sum(), column.mean(), column.count()], dtype=np.float64)
        for line, value in rows.select(LINE, number.cast(float, strict=False)).drop_nulls().iter_rows():
            is_sum, above = line > lines[-1] and np.isclose(value, sums, _ROUNDING).any(), lines.search_sorted(line) - 1
            if not is_sum and value != column[above]:
                yield lines[above], Aside.UNREAD, "the rows below these cells have numbers but no id, and were not read"


def _refuse_a_second_table(rows: pl.DataFrame, table: TableStructure) -> None:
    """Its fields would be taken for those of other columns, or of other cells."""
    if not (ids := table.columns.get("cell_id")):
        return
    cause, remedy = "another table begins {where}", "Give each table a sheet or a file of its own"
    roles = [match and match.role for match in map(CELLS.match, table.headers)]
    for i in range(ids.position + 2, len(roles) - 1):  # ids and more, after an empty column
        is_apart = not table.headers[i - 1].strip() and not tidy(rows[str(i - 1)]).count()
        if roles[i] == "cell_id" and is_apart and "".join(table.headers[i + 1 :]).strip():
            raise InputError("two-tables", cause, remedy, where=f"in column {i + 1}, beside the first")
    text = pl.exclude(LINE).cast(pl.String).str.strip_chars().fill_null("")
    rows = rows.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
    rows = rows.filter(ids.fields(rows).fill_null("").str.contains(r"^\D*$|\pL \S")).select(LINE, text)
    for line, *fields in rows.filter(~pl.any_horizontal(text.str.contains(r"^[\d.,]+$"))).iter_rows():
        filled = {i: key for i, field in enumerate(fields[: len(roles)]) if (key := name_key(field))}
        same = {i for i, key in filled.items() if key in map(name_key, (table.headers[i], table.unit_row.get(i, "")))}
        known = {i: match.role for i in filled if len(filled[i]) > 1 and (match := CELLS.match(fields[i]))}
        is_header = known.pop(ids.position, None) == "cell_id" or any(map(CELLS.units, known.values()))
        if is_header and filled.keys() - same - {ids.position}:
            raise InputError("two-tables", cause, remedy, where=f"at {table.locate(line)['where']}")


def _refuse_cut_numbers(block: pl.DataFrame, values: pl.Series, column: Column, table: TableStructure) -> None:
    """Between commas, `1,200` without quotes is an odd small number, and three digits in a column of words."""
    after = block.get_column(str(column.position + 1), default=values.clear(len(values))).cast(pl.String)
    is_cut = after.str.contains(r"^\d{3}$") & (values * ALIKE_RATIO < (values.median() or 0))
    if (row := is_cut.index_of(True)) is not None and 2 * after.str.contains(r"^\d+$").sum() <= len(after):
        cause = "{where} may have a number under {header:quoted} whose comma has cut it into two fields"
        facts = {"header": column.header, **table.locate(block[LINE][row])}
        raise InputError("too-many-fields", cause, "Write it without the comma", **facts)


def _unmerged(block: pl.DataFrame, markup: Markup, table: TableStructure) -> pl.DataFrame:
    """With a field that is merged over several rows in each of them. A measurement may be their sum, and stays."""
    measured = {column.position for column in table.columns.values() if column.units is not None}
    for position in {span[0] for span in markup.merged}.intersection(range(len(table.headers))) - measured:
        rows = np.arange(block.height)
        for _, first, last in (span for span in markup.merged if span[0] == position and span[1] > table.first_row):
            rows[first - table.first_row : last - table.first_row] = first - table.first_row - 1
        block = block.with_columns(block[str(position)].gather(rows))
    return block


def _refuse_a_counter(cells: pl.DataFrame, table: TableStructure) -> None:
    """Capacities that climb evenly from nothing are the counter of one cell's log."""
    if "capacity_ah" not in cells or len(counted := cells["capacity_ah"].drop_nulls().to_numpy()) < _RISING_ROWS:
        return
    steps = np.diff(counted[:: max(1, len(counted) // (4 * _RISING_ROWS))])  # a coarse counter ticks only now and then
    usual = np.median(steps)
    if 0 <= counted[0] < 2 * usual and steps.min() >= 0 and np.median(np.abs(steps - usual)) < _UNEVEN_STEPS * usual:
        cause = "{header:quoted} climbs evenly from zero, as in the log of one cell and not in a list of cells"
        remedy = "If it is a log, name its time_s, current_a and voltage_v with {@read.columns}"
        raise InputError("log-or-list", cause, remedy, header=table.columns["capacity_ah"].header)


def _refuse_better_ids(ids: pl.Series, others: pl.DataFrame, table: TableStructure, context: ReadContext) -> None:
    """Under a bare `cell` may stand the cells' type. Then they repeat, and another column of ids does not."""
    column = table.columns.get("cell_id")
    if not column or name_key(column.header) not in _IDS_OR_TYPES or "cell_id" in context.options.columns:
        return
    # Numbers may only count the rows, where a cell has several tests. Those would have something to tell them apart.
    is_list = len(table.columns_for("capacity_ah", "resistance_mohm", "ocv_v")) + 1 == len(table.columns)
    is_list = is_list and 2 * ids.n_unique() < len(ids) and not any(map(_OCCASION.search, table.headers))
    for rival in others if ids.is_duplicated().any() else ():
        is_id = (match := CELLS.match(rival.name)) and match.role == "cell_id" and rival.is_unique().all()
        if is_id and (is_list or not rival.cast(pl.Float64, strict=False).count()):
            raise _ambiguous("cell_id", column.header, rival.name)


def _ambiguous(role: str, *headers: str) -> InputError:
    cause = "both {headers[0]:quoted} and {headers[1]:quoted} could be {role}"
    remedy = "Rename one, or name the right one with {@read.columns}. Give each of two tables its own sheet"
    return InputError("ambiguous-column", cause, remedy, headers=list(headers), role=role)


def _with_ids(block: pl.DataFrame, named: list[str], table: TableStructure, context: ReadContext) -> pl.DataFrame:
    """The rows that describe a cell in the `named` columns, with its id: no totals, comments or repeated headers."""
    filled = [
        pl.col(name).str.contains(r"[^\s\-=]") if dtype == pl.String else pl.col(name).is_not_null()
        for name, dtype in block.select(named).schema.items()
    ]
    block = block.filter(pl.any_horizontal(filled).fill_null(False))
    if not (column := table.columns.get("cell_id")):
        if not _has_features(table):
            context.note("there are no ids, so each cell is named after its line")
            return block.with_columns(cell_id=pl.col(LINE).cast(pl.String))
        if block.height > 1:
            cause = "it has no cell_id column, so all its rows count as tests of one cell, named after the file"
            context.warn("no-id-column", cause)
        return block.with_columns(cell_id=pl.lit(context.labels.cell_id))
    block = block.with_columns(cell_id=clean_ids(column.fields(block), block[LINE], table, context))
    cell_id, total = pl.col("cell_id"), labels_totals(pl.col("cell_id"))
    alone = pl.sum_horizontal(filled) == 1
    spaces, numbered = cell_id.str.count_matches(" "), cell_id.str.contains(r"\d")
    # Alone in its row may stand a cell that is still to be measured. Its id is then formed like the others.
    usual = ~alone & ~total & (cell_id != column.header.strip())
    unlike = spaces > spaces.filter(usual).quantile(_USUAL_SHARE)
    unlike |= ~numbered & (cell_id.str.len_chars() > 1) & (numbered.filter(usual).mean() >= _USUAL_SHARE)
    comment = alone & (cell_id.str.contains("^(# |```)") | unlike.fill_null(False))
    for left_out, what in ((cell_id.is_null(), "without an id"), (total | comment, "of totals or comments")):
        if (lines := block.filter(left_out)[LINE]).len():
            cause = "left out {rows:#row} {what}, first at {where}. Words there still count as notes or headings"
            context.warn("rows-without-cell", cause, rows=lines.len(), what=what, **table.locate(lines[0]))
            block = block.filter(~left_out)
    return block.filter(cell_id.str.to_lowercase().ne_missing(column.header.strip().lower()))


def _checked(
    role: str, values: pl.Series, block: pl.DataFrame, table: TableStructure, context: ReadContext
) -> pl.Series:
    """The parsed values, with null and a warning where a field is no number. In a critical role that is an error."""
    written, values = table.columns[role].fields(block), values.fill_nan(None)
    faulty = values.is_infinite().fill_null(False)
    if written.dtype == pl.String and not context.options.decimal:
        values = agreeing(values, written, table.columns[role].header)
    if written.dtype == pl.String and isinstance(table.sheet, TextSheet) and table.sheet.delimiter == ",":
        _refuse_cut_numbers(block, values, table.columns[role], table)
    if written.dtype == pl.String and values.null_count() > written.null_count():
        faulty = faulty | (values.is_null() & tidy(written).is_not_null())
    if (row := faulty.index_of(True)) is not None:
        cause = "{where} has {value:quoted} under {header:quoted}"
        facts = {"value": str(written[row]), "header": table.columns[role].header, **table.locate(block[LINE][row])}
        if role in _CRITICAL_ROLES:
            remedy = "Correct it, or leave the field empty."
            remedy += " Write a reading beyond the meter's range as >500." if role == "insulation_megaohm" else ""
            raise InputError("not-a-number", cause + ", which is no number", remedy, **facts)
        cause += " in place of a plain number. {fields:#such entry/such entries} will be "
        cause += "judged as written" if role in _UNREAD_AS else "left out"
        context.warn("not-a-number", cause, fields=faulty.sum(), **facts)
        values = values.set(faulty, None)
    return values.alias(role)


def _clean_text(fields: pl.Series, table: TableStructure) -> pl.Series:
    text = fields.str.strip_chars().replace("", None)
    return without_formula_guard(text) if table.sheet.delimiter else text


def _other_columns(
    block: pl.DataFrame, unnamed: list[pl.Series], parsed: Mapping[str, pl.Series], table: TableStructure
) -> pl.DataFrame:
    """The columns without a role, and any words in the place of a reading. A repeated header gains `_`."""
    columns: dict[str, pl.Series] = {}
    for position in table.unused_positions:
        name = header_without_guard(table.headers[position].strip())
        if meaning := table.meanings.get(position):
            name = with_meaning(name or f"column {position + 1}", meaning)
        if name:
            while name in columns:
                name += "_"
            columns[name] = _clean_text(block[str(position)], table)
    words = {}
    for role, column in table.columns_for(*_UNREAD_AS).items():
        if (written := column.fields(block)).dtype == pl.String:
            is_read = parsed[role].fill_nan(None).is_not_null()
            words[with_meaning(column.header, _UNREAD_AS[role])] = tidy(written).set(is_read, None)
    for fields in unnamed:  # numbers and totals without a header or a word are the user's own sums
        is_total = fields.to_frame().select(labels_totals(pl.first().str.strip_chars())).to_series()
        text = fields.set(is_total.fill_null(False), None)
        if text.str.contains(r"[^\d\s.,:%=+\-]").any():
            words[f"column {int(fields.name) + 1}"] = _clean_text(text, table)
    return pl.DataFrame(columns | {name: fields for name, fields in words.items() if fields.count()})


def _standardised(cells: pl.DataFrame, table: TableStructure, context: ReadContext) -> pl.DataFrame:
    """The cells with the units that only the values can tell, and with standard names for the chemistries."""
    unscaled = [role for role, column in table.columns.items() if column.factor == 1]
    percentages = [role for role in ("soh_pct", "soh_low_pct", "soh_high_pct", "soc_pct") if role in unscaled]
    cells = cells.with_columns(_in_percent(cells, role, table, context) for role in percentages)
    voltages = [cells[role] for role in unscaled if role.endswith("_v")]
    if millivolts := [values for values in voltages if 2 * (values > MAX_VOLTAGE_V).sum() > values.count()]:
        context.warn("millivolts", "the voltages are in the thousands, and were read as millivolts")
        cells = cells.with_columns(scaled(values, 1e-3) for values in millivolts)
    if "chemistry" in cells.columns:
        keys = {text: chemistry_key(text) for text in cells["chemistry"].drop_nulls().unique()}
        cells = cells.with_columns(pl.col("chemistry").replace(keys))
    if "physical_cell" in cells.columns:
        cells = cells.with_columns(clean_ids(cells["physical_cell"], cells[LINE], table, ReadContext()))
    return cells


def _in_percent(cells: pl.DataFrame, role: str, table: TableStructure, context: ReadContext) -> pl.Series:
    """A column of SOH or SOC in percent. A spreadsheet stores 85% as 0.85, under whatever header."""
    values, header = cells[role], table.columns[role].header
    fraction = (values > 0) & (values <= (1 if role == "soc_pct" else _MAX_SOH_FRACTION))
    says_percent = table.columns[role].unit is not None or "percent" in name_key(header)
    if not fraction.any() or (role == "soc_pct" and (says_percent or (values > 1).any())):
        return values
    if (values > _MAX_SOH_FRACTION).any():
        if says_percent:
            return values
        row = fraction.arg_true()[0]
        cause = "{where} has {value:g} under {header:quoted}, which otherwise holds percent"
        remedy = "Write every SOH the same way, or name the column soh_pct"
        raise InputError("mixed-soh", cause, remedy, value=values[row], header=header, **table.locate(cells[LINE][row]))
    if says_percent and not (fraction & (values <= 1)).any():
        cause = "{header:quoted} holds only values from 1 to {limit}, which may be percent or fractions"
        remedy = "Name the column soh if they are fractions, or give capacities instead"
        raise InputError("ambiguous-soh", cause, remedy, header=header, limit=_MAX_SOH_FRACTION)
    cause = "{header:quoted} holds fractions, which were turned into percent"
    context.add(Message("fractions", cause, header=header), routine=not says_percent)
    return (values * 100).round(10)
