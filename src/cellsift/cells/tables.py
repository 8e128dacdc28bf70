"""A table of cells as observations. Every table is read here, whichever command brought it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells import columns
from cellsift.cells.asides import stated_asides
from cellsift.cells.hazard_words import confirms
from cellsift.cells.observations import LOT, PEAK, SETTING, Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.cells.stated_results import OF_LIFE, OF_RESULTS, is_result, stated_lives, stated_results, states_lives
from cellsift.core.arrays import floats, nullable, thinned
from cellsift.core.chemistry import CHEMISTRIES, MAX_SERIES, PEAK_V, UNDER_LOAD_V, chemistry_key
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S, CellTable
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input
from cellsift.io.reading import read_cell_tables
from cellsift.io.tables.clocks import SPREADSHEET_DAYS, parse_dates, stamps_s
from cellsift.io.tables.headers import name_key, stated_meaning
from cellsift.io.tables.histories import cycles_in
from cellsift.io.tables.logs.strings import are_summed
from cellsift.io.tables.logs.temperatures import to_celsius
from cellsift.io.tables.numbers import agreeing, decimal_mark, tidy, to_floats
from cellsift.io.tables.units import MAX_REST_V, MAX_VOLTAGE_V
from cellsift.signals.resistance import read_too_late

# The columns that `_cells_and_capacities` and `stated_results` read.
_OF_CELLS = {
    "cell_id", "nominal_ah", "chemistry", "physical_cell", "batch", "capacity_ah", "soh_pct", "cutoff_v", "rate_c",
    "confirmed", "capacity_source", "capacity_low_ah", "capacity_high_ah", "soh_low_pct", "soh_high_pct", "route",
    "flags", "cells_in_series",
}  # fmt: skip
_OF_FAST_TESTS = re.compile(
    r"soc_pct|pulse_width_s|rest_s|pulse_currents_a|cut_pulses|corrected_voltage_v|current_a|duration_s|delta_t_s|test|"
    r"file|u\d+_v"
)
_NUMBER = r"[-−]?\d[\d.,]*(?:[eE][-+]\d+)?"
_UNIT = r"m?v(olts?)?|(°|deg\w*)? ?[cfk]?|celsius|fahrenheit|[mk]?(ω|ohms?|r)"
_BALANCE_LEAD = re.compile(r"(b|c|s|tap|pin|cell|zelle|bal\w*|lead) 1")
_SCALES = {"f": "f|fahrenheit", "c": "c|celsius", "k": "k|kelvin"}
_WORSE_IF_HIGHER = (Quantity.TEMPERATURE, Quantity.RESISTANCE, Quantity.VOLTAGE_LOSS)
_READINGS = (*_WORSE_IF_HIGHER, Quantity.INSULATION, Quantity.BARE_DATED)
_MOST_BESIDE_A_TEST = 12  # our own choice: more unknown columns of numbers than this are the test's own figures
_ROWS_SEEN = 100  # our own choice: enough to show what a column is
_PULSES_SEEN = 3  # our own choice: later ones are often cut short
_LOWEST_LIMIT_V = min(own.highest_v for own in CHEMISTRIES.values())
_ROOM_C = 25.0  # where a rise of temperature is taken to have begun
_MIN_KELVIN = 200  # a smaller number is not in kelvin, whatever the header says: K is a type of thermocouple too


@dataclass(frozen=True, eq=False)
class _Table:
    """`frame` has the recognised columns under cellsift's names, and the others as text."""

    read: CellTable
    frame: pl.DataFrame
    options: ReadOptions
    warnings: list[Message]

    def header(self, name: str) -> str:
        """Without the unit of a recognised column, whose values are converted."""
        recognised = self.read.reading.columns.get(name)
        return re.sub(r" \[\S+\]$", "", recognised) if recognised else name

    def words(self, name: str) -> str:
        return columns.header_words(self.header(name))

    def setting(self, name: str) -> str | None:
        """What the table's layout or the settings say that the column means."""
        key = name_key(self.header(name).removeprefix("intake_"))
        named = (meaning for header, meaning in self.options.meanings.items() if name_key(header) == key)
        return stated_meaning(name) or next(named, None)

    def text(self, name: str) -> pl.Series:
        fields = self.frame[name]
        return fields if fields.dtype == pl.String else fields.cast(pl.String).str.strip_suffix(".0")

    def numbers(self, name: str, unit: str) -> pl.Series:
        """Without any unit or `<` and `>`. Among words, a number counts if this `unit` follows it."""
        if (fields := self.frame[name]).dtype != pl.String:
            return fields
        text = tidy(fields)
        number = text.str.extract(rf"^[<>~≈]?\s*({_NUMBER})\s*\D{{0,6}}$")
        number = number.fill_null(text.str.extract(rf"(?i)(?:^|[\s(~<>])([-−]?\d+(?:[.,]\d+)?)\s*(?:{unit})"))
        mark = decimal_mark([number]) or ","
        values = to_floats(number, name, decimal=self.options.decimal, fallback=mark, units={}, factor=1.0)[0]
        return values if self.options.decimal else agreeing(values, number, self.header(name))

    def days(self, text: pl.Series, *, needed: bool) -> pl.Series:
        """The dates. Unclear ones are an error if they are `needed`, and otherwise count as none."""
        text = tidy(text)
        number = text.cast(pl.Float64, strict=False)
        number = number.set(~number.is_between(*SPREADSHEET_DAYS).fill_null(False), None).floor()
        distinct = number.drop_nulls().unique()
        starts_s = [stamps_s(day)[0] for day in distinct.to_numpy()[:, None]]
        serial_s = number.replace_strict(distinct, starts_s, default=None)
        first, *others = (
            nullable("measured_at", seconds).fill_null(serial_s.cast(pl.Float64))
            for seconds in parse_dates(text).candidates(self.options.day_first)
        )
        days, fault = (first // DAY_S).cast(pl.Int32).cast(pl.Date), None
        if others:
            cause = "a date such as {date:quoted} may have the day or the month first"
            remedy = "Write the dates as 2026-03-31, or set {@read.day_first} to true or false"
            fault, days = Message("ambiguous-date", cause, remedy, date=text.drop_nulls()[0]), days.clear(len(days))
        elif (row := (days.is_null() & text.is_not_null()).index_of(True)) is not None:
            cause, remedy = "line {line:,} has {value:quoted}, which is no date", "Correct it, or leave the field empty"
            fault = Message("unreadable-date", cause, remedy, line=self.read.lines[row], value=text[row])
        if fault and needed:
            raise InputError(fault)
        if fault:
            self.warnings.append(Message(fault.code, "{fault} Such rows count as undated", fault=fault))
        return days

    def earlier_days(self, text: pl.Series) -> pl.Series:
        """The dates, each as the earlier of its readings with the day or the month first."""
        orders = (True, False) if self.options.day_first is None else (self.options.day_first,)
        readings = (replace(self, options=ReadOptions(day_first=first), warnings=[]) for first in orders)
        return pl.select(pl.min_horizontal(reading.days(text, needed=False) for reading in readings)).to_series()


def read_tables(
    items: Iterable[Input], options: ReadOptions, warnings: list[Message], *, capacities: str = ""
) -> Observations:
    """The observations in files or frames that are tables of cells. A table for `capacities` must have that column."""
    found = []
    for item in items:
        own: list[Message] = []
        try:
            tables = read_cell_tables(item, options)
            if capacities and not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
                cause = "a {role} table needs a column capacity_ah or soh_pct (not recognised: {columns:some quoted})"
                facts = {"role": capacities, "columns": tables[0].other.columns}
                raise InputError("no-capacity-column", cause, "Rename the column, or add it", **facts)
            for table in tables:
                own += table.reading.warnings
                found.append(observations_in(table, options, own).with_columns(file=item.name))
        except InputError as error:
            raise error.at(item.given) from error
        warnings += [warning.at(item.name) for warning in own]
    return Observations.joined(found)


def as_listed(observations: Observations) -> Observations:
    """With each id that a table mentions as one of the lot's cells."""
    listed = observed(Quantity.LISTED, observations.of(Quantity.MENTIONED))
    return observations.without(Quantity.MENTIONED) + listed


def observations_in(
    read: CellTable, options: ReadOptions, warnings: list[Message], *, as_test: bool = False
) -> Observations:
    """All that the table says. If it is also read `as_test`, its resistance comes with that test's features."""
    table = _with_single_taps(_Table(read, read.whole(), options, warnings))
    names, of_result = table.frame.columns, is_result(table.frame)
    has_test = holds_pulses(read) or "corrected_voltage_v" in names
    of_test = ("ocv_v", "resistance_mohm") if as_test or of_result else ("ocv_v",)
    own = {
        name: columns.quantity_under(table.header(name), table.setting(name))
        for name in names
        if name not in _OF_CELLS
        and not (of_result and name in OF_RESULTS)
        and not (name in OF_LIFE and states_lives(table.frame))
        and not (has_test and (_OF_FAST_TESTS.fullmatch(name) or name in of_test))
    }
    # The reader has recognised these by more than their words.
    roles = {"ocv_v": Quantity.REST_VOLTAGE, "resistance_mohm": Quantity.RESISTANCE, "damaged": Quantity.DAMAGE}
    roles |= {"insulation_megaohm": Quantity.INSULATION, "self_discharge_mv_per_day": Quantity.VOLTAGE_LOSS}
    own |= {name: quantity for name, quantity in roles.items() if name in own and not table.setting(name)}
    measured = pl.any_horizontal(False, pl.selectors.by_name("capacity_ah", "soh_pct", require_all=False).is_not_null())
    rows = table.frame.select("cell_id", measured=measured)
    if rows["measured"].any():  # beside a capacity, such a voltage is that of the emptied cell
        ends = (name for name in own if columns.AFTER_TEST.search(table.words(name)))
        own |= {name: Quantity.FIELD for name in ends if own[name] is Quantity.REST_VOLTAGE and not table.setting(name)}
    voltages = [name for name, quantity in own.items() if quantity is Quantity.REST_VOLTAGE]
    row_date, own_dates = _dates(table, own, voltages)
    stored = any(not columns.ON_ARRIVAL.search(table.words(name)) for name in voltages)
    stored = stored and not (rows["measured"].all() and rows["cell_id"].is_unique().all())
    day = table.days(table.text(row_date), needed=stored and not of_result) if row_date else pl.lit(None, pl.Date)
    rows = rows.with_columns(measured_at=day)
    found = [*_cells_and_capacities(table, rows), *stated_results(table.frame, rows["measured_at"], read.lines)]
    found += _without_day(table, rows, row_date) if row_date else ()
    found += [stated_lives(read, table.options), *stated_asides(read)]
    found += _of_fast_test(table, rows) if has_test and not of_result else ()
    found += _voltages(table, rows, voltages, own_dates, of_result=of_result)
    if has_test and len(unknown := [name for name in own if own[name] is Quantity.FIELD]) > _MOST_BESIDE_A_TEST:
        own |= {name: Quantity.LABEL for name in unknown if not table.text(name).str.contains(r"\p{L}{2}").any()}
    for name, quantity in own.items():
        if name != row_date:
            found += _column(table, rows, name, quantity, of_result=of_result, has_test=has_test)
    return Observations.joined(found)


def _with_single_taps(table: _Table) -> _Table:
    """Balance leads are often read against the module's minus, so that each numbered column adds a cell."""
    numbered = defaultdict[tuple[str, str], dict[int, str]](dict)
    for name in table.frame.columns:
        if found := re.fullmatch(r"(\D*)(\d+)(\D*)", table.header(name)):
            numbered[found[1], found[3]][int(found[2])] = name
    top = replace(table, frame=table.frame.head(_ROWS_SEEN))
    for family in (family for family in numbered.values() if max(family) == len(family) > 1):
        names = [family[number] for number in sorted(family)]
        typical = np.array([top.numbers(name, "m?v").median() or 0 for name in names], np.float64)
        is_voltage = _BALANCE_LEAD.fullmatch(words := table.words(names[0])) or columns.VOLTAGE.search(words)
        if is_voltage and are_summed(typical) and not table.setting(names[0]):
            sums_v = [table.numbers(name, "m?v") / (1000 if typical[-1] > MAX_VOLTAGE_V else 1) for name in names]
            taps_v = (sums_v[0], *(later - earlier for earlier, later in pairwise(sums_v)))
            taps = {f"Cell {number} (V)": tap_v.round(6).cast(pl.String) for number, tap_v in enumerate(taps_v, 1)}
            cause = "{first:quoted} to {last:quoted} rise as at balance taps, so each cell's voltage is a difference"
            ends = {"first": table.header(names[0]), "last": table.header(names[-1])}
            table.warnings.append(Message("balance-taps", cause, **ends))
            return replace(table, frame=table.frame.drop(names).with_columns(**taps))
    return table


def _dates(table: _Table, own: dict[str, Quantity], voltages: list[str]) -> tuple[str | None, dict[str, pl.Series]]:
    """The column that dates each row, and the dates of the voltages that have their own."""
    dates = [name for name, kind in own.items() if kind is Quantity.FIELD and columns.names_date(table.header(name))]
    dates = [name for name in dates if table.frame[name].dtype == pl.String]
    in_header = {name: date for name in voltages if (date := columns.date_in(table.header(name)))}
    paired = {name: pl.repeat(date, table.frame.height, eager=True) for name, date in in_header.items()}
    undated = [name for name in voltages if name not in paired and not columns.days_stored(table.header(name))]
    words = {name: table.words(name) for name in (*undated, *dates)}
    of_voltages = dates
    if len(dates) > len(undated):  # a date of manufacture, say, beside those of the readings
        of_voltages = [name for name in dates if columns.VOLTAGE.search(words[name]) or re.search(r"\d", name)]
    if len(of_voltages) != len(undated):
        undated = [name for name in undated if not columns.CHARGER_SETTING.search(words[name])]
    is_of_row = len(of_voltages) == 1 and not columns.VOLTAGE.search(words[of_voltages[0]])
    if len(of_voltages) == len(undated) and not is_of_row:
        numbers = {name: [*map(int, re.findall(r"\d+", name)[:1])] for name in (*undated, *of_voltages)}
        # Unless all are numbered, only `ocv` and `date` beside `ocv_2` and `date_2` need sorting.
        order = {name: number if all(numbers.values()) else [len(number)] for name, number in numbers.items()}
        pairs = zip(sorted(undated, key=order.__getitem__), sorted(of_voltages, key=order.__getitem__), strict=True)
        paired |= {voltage: table.frame[date] for voltage, date in pairs}
        dates = [name for name in dates if name not in of_voltages]
    of_row = [name for name in dates if columns.dates_the_row(table.header(name))]
    if is_result(table.frame):
        return "tested_on" if "tested_on" in table.frame else None, paired
    return of_row[0] if len(of_row) == 1 else None, paired


def _without_day(table: _Table, rows: pl.DataFrame, name: str) -> Iterator[Observations]:
    """What else stands in the column of dates: a word that may name a hazard, or a day that no calendar has."""
    others = rows.with_columns(text=table.text(name)).filter(pl.col("measured_at").is_null()).drop_nulls("text")
    yield observed(Quantity.NAME, others.filter(pl.col("text").str.contains(r"\pL")), column=table.header(name))
    if (days := others.filter(pl.col("text").str.contains(r"^\s*\d{1,4}([-/.]\d{1,4}){2}\b"))).height:
        impossible = days.filter(table.earlier_days(days["text"]).is_null())
        yield observed(Quantity.DOUBT, impossible, code=Doubt.IMPOSSIBLE_DATE.value)


def _cells_and_capacities(table: _Table, rows: pl.DataFrame) -> Iterator[Observations]:
    known, labels = table.read.known, table.read.labels
    for name in filter(known.columns.__contains__, ("capacity_ah", "soh_pct", "nominal_ah")):
        if (row := (known[name] <= 0 if name == "nominal_ah" else known[name] < 0).index_of(True)) is not None:
            cause = "line {line:,} gives cell {cell_id} a {column} of {value:g}"
            facts = {"line": table.read.lines[row], "cell_id": known["cell_id"][row], "value": known[name][row]}
            remedy = "It must be positive: correct it, or leave the field empty"
            raise InputError("not-positive", cause, remedy, column=name, **facts)

    def field(name: str, default: Any = None) -> pl.Expr:
        return pl.lit(known.get_column(name, default=default))

    def filled(quantity: Quantity, **values: pl.Expr) -> Observations:
        return observed(quantity, rows.select("cell_id").with_columns(**values).drop_nulls())

    yield observed(Quantity.MENTIONED, rows)
    yield filled(Quantity.NOMINAL, value=field("nominal_ah", labels.nominal_ah))
    yield filled(Quantity.CHEMISTRY, text=field("chemistry", labels.chemistry))
    yield from _series(table, rows)
    for name, kind in {"physical_cell": "text", "batch": "text", "cutoff_v": "value", "rate_c": "value"}.items():
        if name in known:
            yield filled(Quantity.FIGURE, code=pl.lit(name), **{kind: field(name)})
    # An estimate is no reference. Where a table names no source, a capacity with an interval is an estimate.
    unbounded = pl.coalesce(field("capacity_low_ah"), field("soh_low_pct")).is_null()
    source = field("capacity_source").cast(pl.String).str.to_lowercase()
    is_measured = (source == "measured").fill_null(unbounded & ("capacity_source" not in known or "route" not in known))
    lot = next((name for name in table.read.other.columns if columns.LOT_HEADER.fullmatch(name)), None)
    capacities = rows.with_columns(
        value=field("capacity_ah"),
        basis=field("soh_pct"),
        low=cycles_in(table.read),
        text=table.frame[lot] if lot else field("batch"),
        confirmed=field("confirmed").cast(pl.String),
    ).filter(pl.col("measured") & is_measured)
    open_unit = table.read.reading.open_unit
    quantity = Quantity.BARE_CAPACITY if open_unit else Quantity.CAPACITY
    yield observed(quantity, capacities, code=LOT if lot else None, column=open_unit)
    vouched = [text for text in capacities["confirmed"].drop_nulls().unique() if confirms(text)]
    confirmed = capacities.filter(pl.col("confirmed").is_in(vouched))
    yield observed(Quantity.CONFIRMED, confirmed, text=None, column=open_unit)


def _series(table: _Table, rows: pl.DataFrame) -> Iterator[Observations]:
    """The cells in series, as 6, 6s or 6s2p. Under a header that may mean something else, only such entries count."""
    for name in table.frame.columns:
        if (is_plain := name == "cells_in_series") or columns.SERIES_HEADER.fullmatch(name.strip()):
            text = table.text(name).str.strip_chars().replace("", None)
            found = text.str.extract(r"(?i)^(?:\d+ ?p ?)?(\d+)(?:[.,]0+)? ?(?:s(?: ?\d+ ?p)?)?$").cast(pl.Float64)
            stated = rows.with_columns(value=found, text=text).drop_nulls("text")
            fits = pl.col("value").is_between(1, MAX_SERIES).fill_null(False)
            if is_plain:
                yield observed(Quantity.UNREAD, stated.filter(~fits), value=None, column=table.header(name))
            yield observed(Quantity.SERIES, stated.filter(fits if is_plain else fits.all()), text=None)


def _expiry(table: _Table, rows: pl.DataFrame) -> Iterator[Observations]:
    """Where a date can be read in two ways the earlier counts. A bare year or month lasts to its end."""
    text = tidy(rows["text"])
    month = (
        text.str.replace_all(r"\W+", "-")
        .str.replace(r"^(\d{4})$", "12-${1}")
        .str.replace(r"^(\w{1,3}|\pL+)-(\d\d)$", "${1}-20${2}")
    )
    forms = ("%d-%m-%Y", "%d-%B-%Y", "%d-%Y-%m")
    month_end = pl.select(
        pl.coalesce(("1-" + month).str.to_date(form, strict=False) for form in forms).dt.month_end()
    ).to_series()
    dated = rows.with_columns(last_day=month_end.fill_null(table.earlier_days(text.set(month_end.is_not_null(), None))))
    yield observed(Quantity.EXPIRY, dated.drop_nulls("last_day"), code=pl.col("last_day"), measured_at=None)
    yield observed(Quantity.LABEL, dated.drop_nulls("last_day"))
    others, has_digit = dated.filter(pl.col("last_day").is_null()), pl.col("text").str.contains(r"\d\d")
    yield observed(Quantity.UNREAD, others.filter(has_digit))
    yield observed(Quantity.DAMAGE, others.filter(~has_digit))  # such as yes under "Expired"


def holds_pulses(table: CellTable) -> bool:
    """Whether its numbered voltages are a pulse test's turning points. V1 to V9 may as well be a module's taps.

    In a pulse the voltage jumps and creeps on, and after it jumps about as far back and creeps on.
    """
    known, headers = table.known, table.reading.columns
    if "u5_v" not in known or "pulse_width_s" in known or headers.get("u5_v", "").startswith("u5_v"):
        return "u5_v" in known
    points_v = thinned(np.column_stack([floats(known, f"u{i}_v") for i in range(1, 2 + 4 * _PULSES_SEEN)]))
    jump, creep, back, recovery = np.diff(points_v).reshape(-1, 4).T
    undone = np.abs(jump + back) < np.abs(jump - back) / 2
    creeps_on = np.minimum(creep * np.sign(jump), recovery * np.sign(back)) > -np.abs(jump) / 10
    return bool(2 * np.sum(undone & creeps_on) > np.isfinite(jump + back).sum())


def _of_fast_test(table: _Table, rows: pl.DataFrame) -> Iterator[Observations]:
    """Of a pulse test's voltages, only the first is at rest. The others count as they would in its log."""
    if (name := "u1_v" if "u5_v" in table.frame else "ocv_v") in table.frame:
        readings = rows.with_columns(value=table.frame[name]).drop_nulls("value")
        yield observed(Quantity.TEST_VOLTAGE, readings, column=table.header(name))
    if name == "u1_v":
        made = [fields.name for fields in table.frame.select(r"^u\d+_v$") if (fields > 0).any()]
        points = [pl.when(pl.col(name) < MAX_VOLTAGE_V).then(name) for name in made or [name]]  # or it is a placeholder
        low_v, high_v = pl.min_horizontal(pl.when(point > 0).then(point) for point in points), pl.max_horizontal(points)
        ends = table.frame.select(name, low_v=low_v, high_v=high_v, least_v=pl.min_horizontal(points))
        rows, rest_v = rows.hstack(ends), pl.col(name)
        # Nearer to the rest voltage, a pulse can break no limit that the rest voltage keeps.
        sagged = rows.filter((rest_v - pl.col("low_v") > UNDER_LOAD_V).fill_null(True)).drop_nulls("low_v")
        peaked = rows.filter(pl.col("high_v") - pl.max_horizontal(rest_v, _LOWEST_LIMIT_V) > PEAK_V)
        yield observed(Quantity.LOADED_VOLTAGE, sagged, value=pl.col("low_v"))
        yield observed(Quantity.HIGHEST_VOLTAGE, peaked, value=pl.col("high_v"), code=PEAK)
        # A tester writes zero for a reading that it lacks, and for a cell that has gone open.
        zeros = rows.filter(pl.col("least_v") <= 0).with_columns(value="least_v", text="least_v")
        yield observed(Quantity.MAYBE_VOLTAGE, zeros, column="A pulse")


def _voltages(
    table: _Table, rows: pl.DataFrame, names: Sequence[str], dates: dict[str, pl.Series], *, of_result: bool
) -> Iterator[Observations]:
    days = {}
    if dates:  # read together, since one column may show the order of day and month for all
        text = pl.concat(dates.values())
        text = text.set(text.str.contains("|", literal=True).fill_null(False), None) if of_result else text
        repeated = replace(table.read, lines=np.tile(table.read.lines, len(dates)))
        together = replace(table, read=repeated).days(text, needed=True)
        days = {name: together.slice(i * rows.height, rows.height) for i, name in enumerate(dates)}
    for name in names:
        header, values = table.header(name), table.numbers(name, r"m?v\b|volt")
        words = columns.header_words(header)
        in_millivolts = table.frame[name].dtype == pl.String and re.search(r"\b(mv|millivolts?)\b", words)
        volts = values / 1000 if in_millivolts else (values / 1000).zip_with(values > MAX_REST_V, values)
        is_setting = name not in days and columns.CHARGER_SETTING.search(words)
        readings = rows.with_columns(
            value=volts,
            measured_at=days.get(name, pl.col("measured_at")),
            column=pl.lit(header),
            code=pl.lit("ocv_v" if name == "ocv_v" else SETTING if is_setting else None),
        ).drop_nulls("value")
        if stored_days := columns.days_stored(header):
            yield observed(Quantity.STORED_VOLTAGE, readings, basis=stored_days)
            continue
        if name in days:
            is_start = pl.lit(False)
        elif is_setting or columns.ON_ARRIVAL.search(words):
            is_start = pl.lit(True)
        else:  # a lone voltage beside a capacity was read just before or after that test
            is_start = pl.col("measured") & (len(names) == 1)
        yield observed(Quantity.START_VOLTAGE, readings.filter(is_start))
        yield observed(Quantity.REST_VOLTAGE, readings.filter(~is_start))


def _column(
    table: _Table, rows: pl.DataFrame, name: str, quantity: Quantity, *, of_result: bool, has_test: bool
) -> Iterator[Observations]:
    """The readings and the words in one of the user's columns. Its voltages are read elsewhere."""
    header, text = table.header(name), table.text(name)
    shown_as = None if name in ("ocv_v", "resistance_mohm") else header if name == "temperature_c" else name
    rows = rows.with_columns(text=text, column=pl.lit(header), code=pl.lit(shown_as, pl.String))
    if quantity is Quantity.EXPIRY:
        yield from _expiry(table, rows)
        return
    if quantity in (*_READINGS, Quantity.REST_VOLTAGE):
        yield from _readings(table, rows, name, quantity)
        said = rows.drop_nulls("text")
        # A reading beyond the meter's range may be any amount worse.
        bounds = "<" if quantity in _WORSE_IF_HIGHER else "<>"
        number = rf"[{bounds}~≈]?\s*{_NUMBER}\s*({_UNIT})?"
        if table.frame[name].dtype == pl.String:  # a result joins a cell's several readings
            numbers = rf"(?i)^{number}(\|{number})*$" if of_result else rf"(?i)^{number}$"
            words = ~pl.col("text").str.normalize("NFKC").str.contains(numbers)
            yield observed(Quantity.UNREAD, said.filter(words), code=None)
        yield observed(Quantity.LABEL, said if shown_as and not has_test else said.clear())
        return
    if table.frame[name].dtype != pl.String:
        quantity = Quantity.LABEL
    elif table.setting(name) != "ignore":
        declared = table.setting(name) == "available"
        gone, understood = columns.availability(header, text, declared=declared, blanks_count=not of_result)
        yield observed(Quantity.UNAVAILABLE, rows.with_columns(text=gone).drop_nulls("text"), code=None)
        yield observed(Quantity.DETAIL, rows.filter(understood))
        rows = rows.filter(~understood)
        if columns.TYPE_HEADER.search(table.words(name)) and not of_result:
            yield _chemistries(rows.drop_nulls("text"))
    if has_test and quantity in (Quantity.FIELD, Quantity.NAME, Quantity.LABEL):  # its numbers are not shown
        is_number = pl.col("text").cast(pl.Float64, strict=False).is_not_null()
        yield observed(quantity, rows.filter(is_number & (quantity is Quantity.FIELD)), code=None)
        rows = rows.filter(~is_number).drop_nulls("text")
    if quantity is Quantity.NOTE and of_result:
        rows = rows.with_columns(pl.col("text").str.split("|")).explode("text")
    # A blank says no under a kind of damage, and may say so among ticks. In a result it may only lack a row.
    of_ticks = quantity is Quantity.INSPECTION and columns.is_ticked_if_sound(header)
    blanks_count = (of_ticks or quantity in (Quantity.DAMAGE, Quantity.FIELD)) and not of_result
    rows = rows.with_columns(pl.col("text").fill_null("")) if blanks_count else rows.drop_nulls("text")
    yield observed(quantity, rows)


def _chemistries(rows: pl.DataFrame) -> Observations:
    """Those that a cell's type or model names, as "26650 LiFePO4" does."""
    words = rows.select("cell_id", pl.col("text").str.extract_all(r"\w+")).explode("text").drop_nulls()
    named = {word: key for word in words["text"].unique() if (key := chemistry_key(word)) in CHEMISTRIES}
    words = words.filter(pl.col("text").is_in(list(named)))
    return observed(Quantity.CHEMISTRY, words, text=pl.col("text").replace(named))


def _readings(table: _Table, rows: pl.DataFrame, name: str, quantity: Quantity) -> Iterator[Observations]:
    if quantity is Quantity.REST_VOLTAGE:
        return
    unit = r"°|deg|[cf]\b" if quantity is Quantity.TEMPERATURE else "m?(ω|ohm)"
    rows = rows.with_columns(value=table.numbers(name, unit), code=pl.lit(name if name == "resistance_mohm" else None))
    if quantity is Quantity.TEMPERATURE:
        yield from _temperatures(rows.drop_nulls("value"), table.words(name))
        return
    if name == "resistance_mohm":
        rows = rows.filter(~table.frame.with_columns(late=read_too_late(table.frame))["late"])
    if quantity is Quantity.RESISTANCE:  # a meter shows 0 for a short, and people write it for "not measured"
        yield observed(Quantity.UNREAD, rows.filter(pl.col("value") <= 0), code=None)
        rows = rows.filter(pl.col("value") > 0)
    if quantity is Quantity.VOLTAGE_LOSS and table.frame[name].dtype == pl.String:
        # People write a fall with either sign, and no stored cell gains much voltage.
        rows = rows.with_columns(pl.col("value").abs() * (columns.in_mv_per_day(table.header(name)) or 1))
    if quantity is Quantity.BARE_DATED:
        dates = pl.repeat(columns.date_in(table.header(name)), rows.height, dtype=pl.String, eager=True)
        rows = rows.with_columns(measured_at=table.days(dates, needed=False))
    keeps_text = table.frame[name].dtype == pl.String
    yield observed(quantity, rows.drop_nulls("value"), **({} if keeps_text else {"text": None}))


def _temperatures(rows: pl.DataFrame, words: str) -> Iterator[Observations]:
    """The unit may stand in the header, or behind each number."""
    value, written = pl.col("value"), pl.col("text").str.to_lowercase() + f" {words}"
    in_f, in_c, in_k = (written.str.contains(rf"(\b|\d|deg)({unit})\b") for unit in _SCALES.values())
    if columns.RISE.search(words):
        yield observed(Quantity.TEMPERATURE, rows, value=_ROOM_C + pl.when(in_f).then(value / 1.8).otherwise(value))
        return
    celsius = pl.when(in_f).then(to_celsius(value, "f")).when(in_c).then(value)
    rows = rows.with_columns(celsius=celsius.when(in_k & (value > _MIN_KELVIN)).then(to_celsius(value, "k")))
    yield observed(Quantity.TEMPERATURE, rows.drop_nulls("celsius"), value=pl.col("celsius"))
    yield observed(Quantity.BARE_TEMPERATURE, rows.filter(pl.col("celsius").is_null()))
