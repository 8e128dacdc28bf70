"""The columns in which a table states what cellsift would work out: estimates, flags, routes and lives.

Such a table may be an earlier result, edited or of any release, or the user's own. It never passes a cell: what it
states is judged again, and can only make a route stricter.
"""

from collections.abc import Iterator

import polars as pl

from cellsift.cells.hazard_words import Says, says
from cellsift.cells.observations import OF_RESULT, REUSE_UP_TO, SCREENING, UNCHECKED, Observations, Quantity, observed
from cellsift.cells.questions import Doubt
from cellsift.core.arrays import Indices
from cellsift.core.errors import InputError
from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.core.records import CellTable
from cellsift.core.routes import Route
from cellsift.core.settings import ReadOptions
from cellsift.io.tables.histories import cycle_numbers
from cellsift.io.tables.numbers import tidy, to_floats

_NUMBERS = (
    "class_id", "resistance_mohm", "self_discharge_mv_per_day", "window_charge_ah", "relative_charge",
    "corrected_voltage_v", "position", "soc_start_pct", "relative_capacity", "offset_mv", "drift_mv_per_day",
    "relative_resistance", "weakest_tap", "tap_spread_mv",
)  # fmt: skip
_TEXTS = ("files", "source_file", "model_sha256")
# What cellsift writes into its tables, besides the cell's type and capacity. It is nobody's note.
OF_RESULTS = {
    *_NUMBERS, *_TEXTS, "grade", "reason", "ocv_v", "soh_left_out_pct", "test", "tested_on", "unchecked_estimate",
    "reuse_limit_pct", "risk_pct", "question_id", "pack", "series_position", "slot", "pack_serial",
    "last_checked", REUSE_UP_TO,
}  # fmt: skip
WHOLE_NUMBER = "whole number"  # the `column` of such a FIGURE
_OF_A_CAPACITY = (Flag.CHECK_CAPACITY.value, Flag.IMPOSSIBLE_CAPACITY.value)
_SIZES = ("capacity_ah", "capacity_low_ah", "capacity_high_ah", "soh_pct", "soh_low_pct", "soh_high_pct", "nominal_ah")
_ROUNDS_TO_SOH = 0.000499  # points: an SOH is written with three decimals
_COUNTS = ("cycles", "life_cycles", "life_low_cycles", "life_high_cycles")
OF_LIFE = (*_COUNTS, "life_source", "end_of_life_pct", "duty")


def is_result(frame: pl.DataFrame) -> bool:
    """Whether cellsift wrote the table."""
    return "capacity_source" in frame and ("route" in frame or "reason" in frame)


def stated_results(frame: pl.DataFrame, days: pl.Series, lines: Indices) -> Iterator[Observations]:
    if not {"route", "flags", "capacity_source", "capacity_low_ah", "soh_low_pct"} & set(frame.columns):
        return
    of_result, texts = is_result(frame), ("route", "flags", "capacity_source")
    wanted = {*_SIZES, *texts, *OF_RESULTS}
    given = [name for name in frame.columns if name in (wanted if of_result else (*_SIZES, *texts))]
    rows = frame.select("cell_id", *given).with_columns(
        *(pl.lit(None, pl.String).alias(name) for name in wanted if name not in given),
        measured_at=days,
        line=pl.Series(lines),
    )
    numbers = (*_SIZES, *_NUMBERS, "ocv_v", "soh_left_out_pct", "reuse_limit_pct", REUSE_UP_TO)
    rows = rows.with_columns(
        *(_number(name) if rows.schema[name] == pl.String else name for name in numbers),
        pl.col("route", "capacity_source").str.to_lowercase(),
    )
    # People type capitals, commas, and a space for the hyphen.
    typed = pl.col("flags").str.to_lowercase().str.replace_all(r"\s*[,;|]\s*", "|").str.strip_chars(" |")
    typed = typed.str.replace_all(r"\b(low|over|self|high)[ _](insulation|discharged?|resistance)", "${1}-${2}")
    rows = rows.with_columns(words=typed.str.split("|"))
    others = [flag.value for flag in Flag if flag not in (*SAFETY_FLAGS, *_OF_A_CAPACITY, Flag.SMALL_CLASS)]
    kept = pl.col("words").list.eval(pl.element().filter(pl.element().is_in(others))).list.join("|").replace("", None)
    rows = rows.with_columns(kept_flags=kept)
    yield from _estimates(rows)
    yield from _flags_and_routes(rows)
    if of_result:
        yield from _figures(rows)


def _number(name: str) -> pl.Expr:
    """A spreadsheet may have put commas in."""
    number = pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False)
    return pl.when(number.is_finite()).then(number).alias(name)


def _estimates(rows: pl.DataFrame) -> Iterator[Observations]:
    capacity_ah, bounded = pl.col("capacity_ah"), pl.coalesce("capacity_low_ah", "soh_low_pct").is_not_null()
    passed = (pl.col("route") == Route.REUSE).fill_null(True)
    outside = rows.filter(passed, ~capacity_ah.is_between("capacity_low_ah", "capacity_high_ah"))
    for row in outside.iter_rows(named=True):
        cause = "line {line:,}: cell {cell_id} has a capacity outside its own interval"
        remedy = "If it was measured since, screen again with it as {@reference}"
        raise InputError("unusable-cell", cause, remedy, line=row["line"], cell_id=row["cell_id"])
    rows = rows.filter((pl.col("capacity_source") == "estimated").fill_null(bounded)).with_columns(
        text="kept_flags", code=pl.when(pl.col("unchecked_estimate").is_not_null()).then(pl.lit(UNCHECKED))
    )
    yield observed(Quantity.REUSE_UP_TO, rows.select("cell_id", value=REUSE_UP_TO).drop_nulls())
    ends_ah = {end: _end_ah(end) for end in ("low", "high")}
    in_ah, in_pct = rows.drop_nulls("capacity_ah"), rows.filter(capacity_ah.is_null()).drop_nulls("soh_pct")
    yield observed(Quantity.ESTIMATE_AH, in_ah, value=capacity_ah, basis=pl.col("soh_pct"), **ends_ah)
    names = {"soh_pct": "value", "soh_low_pct": "low", "soh_high_pct": "high"}
    yield observed(Quantity.ESTIMATE_PCT, in_pct.rename(names))


def _end_ah(end: str) -> pl.Expr:
    """An end of the interval. Where both its figures are given, it is a capacity that is rounded to either."""
    stated_ah, soh_pct = pl.col(f"capacity_{end}_ah"), pl.col(f"soh_{end}_pct")
    per_point_ah = pl.col("nominal_ah") / 100
    nearest = stated_ah.clip((soh_pct - _ROUNDS_TO_SOH) * per_point_ah, (soh_pct + _ROUNDS_TO_SOH) * per_point_ah)
    both = pl.when(nearest.round_sig_figs(6) == stated_ah).then(nearest)
    return pl.coalesce(both, stated_ah, soh_pct * pl.col("capacity_ah") / pl.col("soh_pct"))


def _flags_and_routes(rows: pl.DataFrame) -> Iterator[Observations]:
    """A safety flag counts as it stands, and an unknown word as damage. So does a route to quarantine."""
    words = rows.drop_nulls("words").explode("words")
    hazards = {word: _hazard_in(word) for word in words["words"].unique()}
    words = words.with_columns(code=pl.col("words").replace_strict(hazards, default=None, return_dtype=pl.String))
    yield observed(Quantity.HAZARD, stated := words.drop_nulls("code"), column="flags", text=pl.col("flags"))
    sizes = {"value": pl.col("capacity_ah"), "basis": pl.col("soh_pct"), "code": None}
    yield observed(Quantity.CONTRADICTED, words.filter(words=Flag.CHECK_CAPACITY.value), **sizes)
    yield observed(Quantity.CAPACITY, words.filter(words=Flag.IMPOSSIBLE_CAPACITY.value), code=None)

    route = pl.col("route")
    unexplained = rows.filter(route=Route.QUARANTINE.value).join(stated, "cell_id", "anti")
    quote = pl.concat_str("route", "reason", separator=": ", ignore_nulls=True)
    yield observed(Quantity.HAZARD, unexplained, code=Flag.DAMAGED.value, column="route", text=quote)
    held = rows.filter(route=Route.HOLD.value).with_columns(column=pl.col("question_id").str.split("|"))
    reason = pl.col("reason").fill_null("no reason given")
    yield observed(Quantity.DOUBT, held.explode("column"), code=Doubt.HELD_BEFORE.value, text=reason)
    yield from _typed_over(rows.filter(route=Route.REUSE.value))
    yield observed(Quantity.UNREAD, rows.filter(~route.is_in([*map(str, Route)])), column="route", text=route)
    # A row of a result without an SOH, or with a doubted capacity, was sent to retest for that alone.
    unjudged = pl.col("soh_pct").is_null() & pl.col("capacity_source").is_not_null()
    unjudged &= pl.col("capacity_ah").is_null() | pl.col("nominal_ah").is_null()
    of_capacity = pl.col("words").list.eval(pl.element().is_in(_OF_A_CAPACITY)).list.any().fill_null(False)
    decided = (route == Route.RECYCLE) | ((route == Route.RETEST) & ~unjudged & ~of_capacity)
    estimate = pl.when(capacity_source="estimated").then(pl.coalesce("capacity_ah", "soh_pct"))
    yield observed(Quantity.ROUTED, rows.filter(decided), code=route, text=pl.col("reason"), value=estimate)
    yield observed(Quantity.ROUTED, rows.filter(route == Route.RETEST, unjudged), column=SCREENING)


def _typed_over(reused: pl.DataFrame) -> Iterator[Observations]:
    """Doubts on a reason with which cellsift passes no cell."""
    shape = pl.col("reason").str.replace_all(r"[\d.]+|^routed to \w+$", "9")
    shapes = reused.select(shape.unique()).to_series().drop_nulls()
    typed = [text for text in shapes if says(text) in (Says.HAZARD, Says.HEAT)]
    yield observed(Quantity.DOUBT, reused.filter(shape.is_in(typed)), code=Doubt.NOTE.value, text=pl.col("reason"))


def _hazard_in(word: str) -> str | None:
    if word in set(Flag):
        return word if word in SAFETY_FLAGS else None
    if says(word) in (Says.NOTHING, Says.NO, Says.ALL_WELL):
        return None
    return (Flag.OVERHEATED if says(word) is Says.HEAT else Flag.DAMAGED).value


def _figures(rows: pl.DataFrame) -> Iterator[Observations]:
    tested = rows.filter(pl.col("test").is_not_null() | pl.col("kept_flags").is_not_null())
    flags = pl.when(pl.col("capacity_source") != "estimated").then("kept_flags")
    figures = {"value": pl.col("resistance_mohm"), "basis": pl.col("ocv_v")}
    yield observed(Quantity.TEST, tested, code=pl.col("test"), text=flags, **figures)
    for column in ("ocv_v", None):  # as a reading to be judged, and as the figure to be shown
        voltages = rows.drop_nulls("ocv_v").with_columns(value="ocv_v")
        yield observed(Quantity.TEST_VOLTAGE, voltages, column=column, code=column and OF_RESULT)
    for quantity, name in ((Quantity.LEFT_OUT, "soh_left_out_pct"), (Quantity.LIMIT, "reuse_limit_pct")):
        yield observed(quantity, rows.drop_nulls(name), value=pl.col(name))
    # A resistance's `column` says how it was measured.
    method = pl.concat_str("test", "source_file", pl.when(test="pack").then("files"), separator=" ", ignore_nulls=True)
    kinds = {"resistance_mohm": method, **dict.fromkeys(("class_id", "position", "weakest_tap"), WHOLE_NUMBER)}
    for name in _NUMBERS:
        yield observed(Quantity.FIGURE, rows.drop_nulls(name), code=name, column=kinds.get(name), value=pl.col(name))
    for name in _TEXTS:
        yield observed(Quantity.FIGURE, rows.drop_nulls(name), code=name, text=pl.col(name))


def states_lives(frame: pl.DataFrame) -> bool:
    return "life_low_cycles" in frame


def stated_lives(table: CellTable, options: ReadOptions) -> Observations:
    """Each row's remaining life. A row without figures says that none is known."""
    if not states_lives(fields := table.other):
        return Observations()
    if missing := [name for name in (*_COUNTS, "end_of_life_pct") if name not in fields]:
        cause = "a table of lives needs the columns {missing:some}"
        raise InputError("not-a-life", cause, "Give life.csv with all its columns", missing=missing)
    end_pct, _ = to_floats(
        fields["end_of_life_pct"], "end_of_life_pct", decimal=options.decimal, fallback=None, units={"%": 1}, factor=1
    )
    rows = table.known.select("cell_id").with_columns(
        *(cycle_numbers(fields[name]).alias(name) for name in _COUNTS),
        basis=end_pct,
        text=fields.get_column("duty", default=None),
        stated=tidy(fields["life_low_cycles"]).is_not_null() | tidy(fields["life_cycles"]).is_not_null(),
    )
    run, likely, low, high = map(pl.col, _COUNTS)
    sound = likely.is_between(low, high) & run.is_not_null() & pl.col("basis").is_between(1, 100, "none")
    if (row := rows.select(pl.col("stated") & ~sound.fill_null(False)).to_series().index_of(True)) is not None:
        cause = "line {line:,} gives cell {cell_id} no life within its own interval, or lacks its cycles or end of life"
        remedy = "Give life.csv as it was written, or delete that row"
        raise InputError("not-a-life", cause, remedy, line=table.lines[row], cell_id=rows["cell_id"][row])
    left = {name: (life - run).clip(0) for name, life in (("value", likely), ("low", low), ("high", high))}
    return observed(Quantity.LIFE, rows, code=run, **left)
