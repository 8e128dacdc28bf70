"""Self-discharge: a cell that loses charge at rest. Values are in mV a day.

Voltages from storage, which are dated or "after N days", are held to the limit, compared with the lot, and turned into
lost charge by the chemistry's voltage curve. So are logged rests, less what relaxation explains: that dies away, where
a leak goes on. All thresholds are our own choice.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from cellsift.cells import columns
from cellsift.cells.observations import AT_REST, DAY, END_VOLTAGE, SETTING, Quantity, Service
from cellsift.cells.questions import HARMLESS, Doubt
from cellsift.cells.types import SERIES, TYPE
from cellsift.core.arrays import Array, floats
from cellsift.core.chemistry import CHEMISTRIES, UNKNOWN, by_chemistry
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S, StepTable, StringLog, median_cell_v
from cellsift.core.statistics import median_and_deviation
from cellsift.safety import charge_balance
from cellsift.safety.charge_balance import SETTLING_PCT, losing_charge, with_lost_charge
from cellsift.safety.evidence import (
    FEWEST_TO_COMPARE,
    Check,
    Evidence,
    Log,
    LogReadings,
    asked,
    asked_of_entries,
    asked_of_readings,
    is_far,
    number,
)
from cellsift.safety.modules import IS_MODULE, IS_TAP, among_like_modules, tap_by_tap
from cellsift.signals.ordinary_use import MIN_CELLS, is_intermittent
from cellsift.signals.steps import has_faint_load, only_rests, relaxing_share, steps_of
from cellsift.signals.voltages import UNPLUGGED_V

_MIN_EXCESS_MV_PER_DAY = 2.0  # over the lot's loss: a meter's last digit and the day's temperature explain less
_CHARGER_SPREAD_V = 0.05  # sound cells that were charged alike settle this far apart
_LAST_DIGIT_MV = 10  # of a hand meter: between two close readings it would look like a leak
_PLAIN_FALL = 0.0125  # of the voltage, or about 50 mV: no meter and no relaxation explains more
_USUAL_DAYS, _YEAR_DAYS = 30, 365  # a fall that would fail in a month's storage passes only if its dates are right
_MOST_ARE_FULL = 2 / 3  # of a lot that was charged before its voltages were read
_AFTER_STORAGE = re.compile(r"after|later|stor(ed|age)|nach|apres|despues|后")

_SHORTEST_REST_S, _SHORTEST_FOR_RATE_S = 600.0, 2 * 3600.0
_MIN_DAYS_ALONE = 0.35  # or a rest of ten hours: with no cells to compare, a shorter one cannot show a slow leak
_RESOLVED_MV = 2.5  # over a logged rest: a sensor's last digit explains less
_BY_ROOM_MV, _BY_SLOW_RELAXATION_MV = 10.0, 30.0  # the most that all cells may fall in a long rest, and in a short one
_EMPTY_FALL_V = 0.1  # a nearly empty cell has no 5% to lose, but a sound one recovers at rest
_AVERAGED_SHARE = 0.1  # of a logged rest, around each moment that is read
_STILL_SHARE = 0.003  # of the voltage, or about 10 mV: any use moves it more

_IN_STORAGE = (Quantity.REST_VOLTAGE, Quantity.STORED_VOLTAGE)
_UNDATED = (Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE, Quantity.MAYBE_VOLTAGE, Quantity.MAYBE_FALL)
_VALUE, _FLAG = pl.col("value"), Flag.SELF_DISCHARGE


class _Rest(NamedTuple):
    time_s: Array  # since it began
    voltage_v: Array  # a column for each cell
    follows_load: bool
    may_be_used: bool = False  # under a faint load, or while the logger was off; so its cells are only compared


def _from_log(log: Log) -> Iterator[LogReadings]:
    """The rate of loss in the longest rest, and each fall in any rest that is more than relaxation."""
    yield from charge_balance.from_log(log)
    rests = [rest for rest in _rests(log) if not rest.may_be_used or rest.voltage_v.shape[1] >= MIN_CELLS]
    if rests and not isinstance(log, StepTable):
        yield from _rate_of_loss(max(rests, key=lambda rest: rest.time_s[-1]))
    for time_s, voltage_v, *_ in (rest for rest in rests if not rest.may_be_used):
        settled_v = voltage_v * (1 - relaxing_share(time_s[:, None]))
        high_v, last_v = settled_v[0], voltage_v[-1]
        if len(time_s) > 2:  # two readings in a row must show each end, since one may be the sensor's
            high_v = np.fmax.reduce(np.minimum(settled_v[1:], voltage_v[:-1]))
            last_v = np.fmax.reduce(np.where(np.isfinite(voltage_v[::-1]).cumsum(axis=0) <= 2, voltage_v[::-1], np.nan))
        fallen_v = np.where(last_v < high_v - UNKNOWN.hysteresis_v, last_v, np.nan)
        yield LogReadings(Quantity.FALLEN_VOLTAGE, fallen_v, high=high_v, stands_alone=True)


def _rests(log: Log) -> Iterator[_Rest]:
    if isinstance(log, StringLog) and not log.has_current:
        level_v = median_cell_v(log.voltage_v)  # in use, a cell of low capacity would look like one that leaks
        if np.nanmax(level_v) - np.nanmin(level_v) >= _STILL_SHARE * np.nanmedian(level_v):
            return
    steps = steps_of(log)
    rests = np.flatnonzero((steps.direction == 0) & (steps.duration_s >= _SHORTEST_REST_S))
    if isinstance(log, StepTable):
        for rest in rests[steps.last_v[rests] > UNPLUGGED_V]:
            ends_v = np.array([[steps.first_v[rest]], [steps.last_v[rest]]])
            yield _Rest(np.array([0, steps.duration_s[rest]]), ends_v, follows_load=True)
        return
    spans = [slice(steps.first_row[rest], steps.last_row[rest] + 1) for rest in rests]
    for rows in [slice(0, None)] if (only_rest := only_rests(log)) else spans:
        time_s = log.time_s[rows] - log.time_s[rows.start]
        voltage_v = np.where(log.voltage_v[rows] > UNPLUGGED_V, log.voltage_v[rows], np.nan).reshape(len(time_s), -1)
        used = not only_rest and (has_faint_load(log, rows) or (isinstance(log, StringLog) and is_intermittent(log)))
        yield _Rest(time_s, voltage_v, rows.start > 0, used)


def _rate_of_loss(rest: _Rest) -> Iterator[LogReadings]:
    """The loss over a rest, or after a load over its second half, less the relaxation that its cells share.

    A relaxing cell falls no further in the second half of a rest than in the quarter before; a leaking one does.
    """
    time_s, voltage_v, follows_load, may_be_used = rest
    if (span_s := np.ptp(time_s[time_s >= follows_load * time_s[-1] / 2])) < _SHORTEST_FOR_RATE_S:
        return

    def around(moment_s: float, reach_s: float) -> tuple[float, Array]:
        rows = np.abs(time_s - moment_s) <= reach_s
        mean_mv = 1000 * np.ma.masked_invalid(voltage_v[rows]).mean(axis=0).filled(np.nan)
        return float(time_s[rows].mean()) / DAY_S if rows.any() else np.nan, mean_mv

    reach_s = _AVERAGED_SHARE * span_s / 2
    (first_day, first_mv), (last_day, last_mv) = (
        around(moment_s, reach_s + 1e-6) for moment_s in (time_s[-1] - span_s + reach_s, time_s[-1] - reach_s)
    )
    loss = (first_mv - last_mv) / (days := last_day - first_day)
    (_, quarter_mv), (half_day, half_mv) = (around(share * last_day * DAY_S, reach_s) for share in (1 / 4, 1 / 2))
    late_mv = half_mv - last_mv
    steady = 2 * (late_mv - np.maximum(quarter_mv - half_mv, late_mv / 2)) / (last_day - half_day)
    relaxing = np.nan_to_num(loss if may_be_used else loss - np.maximum(steady, 0)).clip(0)
    shared = relaxing if len(loss) < MIN_CELLS else np.median(relaxing)
    yield LogReadings(Quantity.VOLTAGE_LOSS, loss - shared, days, stands_alone=True)


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    if evidence.observations.has(Quantity.VOLTAGE_LOSS, Quantity.FALLEN_VOLTAGE):
        yield from _at_logged_rest(evidence.typed(evidence.of(Quantity.VOLTAGE_LOSS).drop_nulls("basis")), evidence)
    if evidence.observations.has(Quantity.VOLTAGE_LOSS, *_IN_STORAGE):
        yield from _in_storage(evidence)
    yield from tap_by_tap(evidence, _in_storage)
    if evidence.observations.has(*_UNDATED):
        yield from _without_dates(evidence)
    yield from charge_balance.leaks(evidence)


def _with_outcome(losses: pl.DataFrame, fails: pl.Expr, could_fail: pl.Expr | bool, limit: float) -> pl.DataFrame:
    """All of a module's loss may be that of one cell. So it passes only if that cell would."""
    hides_cell = IS_MODULE & ~IS_TAP & (_VALUE * pl.col(SERIES) > limit)
    return losses.with_columns(failed=pl.when(fails | (could_fail & ~hides_cell)).then(fails))


def _in_storage(evidence: Evidence) -> Iterator[pl.DataFrame]:
    limits, given = evidence.limits, evidence.of(Quantity.VOLTAGE_LOSS)
    found = [evidence.uncleared(given.filter(pl.col("basis").is_null()), _FLAG)]
    if evidence.observations.has(*_IN_STORAGE):
        readings = _readings(evidence)
        falls = _falls_within_a_day(readings)
        found += [falls, *_after_stated_days(readings, evidence), *_between_dates(readings, falls, evidence)]
    decided = {"question_id", "failed"}
    yield from (rows for rows in found if decided & set(rows.columns))
    losses = pl.concat((rows for rows in found if not decided & set(rows.columns)), how="diagonal_relaxed")
    conclusive = pl.coalesce(pl.col("^could_fail$"), True).any().over("cell_id")
    worst = losses.drop(TYPE, strict=False).with_columns(could_fail=conclusive).sort("value", "column", "text")
    for _, cells in evidence.typed(worst.unique("cell_id", keep="last")).group_by("chemistry"):
        limit = most = limits.self_discharge_mv_per_day
        if cells.height >= FEWEST_TO_COMPARE:
            median, deviation = median_and_deviation(floats(cells, "value"))
            most = min(limit, median + max(limits.lot_deviations * deviation, _MIN_EXCESS_MV_PER_DAY))
        yield _with_outcome(cells, _VALUE.gt(most), pl.col("could_fail"), limit)
        if (modules := cells.filter(IS_MODULE)).height:
            stands_out = _VALUE - pl.col("usual") > pl.col("reach")
            odd = among_like_modules(modules, TYPE).filter(stands_out, pl.col("one_cell") > limit)
            text = pl.format("by {} mV a day, if it is all in one of the module's cells", number("one_cell", 2))
            yield asked_of_readings(odd, Doubt.VOLTAGE_FALL, text, pl.lit(""))


def _without_dates(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """Doubts on columns that give no rate: those not understood, and voltages that follow a storage or a charge."""
    is_full = _VALUE.is_between(by_chemistry(lambda own: own.relaxed_full_v), by_chemistry(lambda own: own.full_v))
    undated = evidence.of(*_UNDATED).select("cell_id", "quantity", "column", "value", "text", "file", "first_source")
    voltages = evidence.uncleared(evidence.of(*AT_REST, Quantity.MAYBE_VOLTAGE), _FLAG)
    undated = evidence.typed(evidence.uncleared(undated, _FLAG).drop_nulls("column"))
    undated = undated.join(voltages.group_by("cell_id").agg(highest_v=_VALUE.max()), "cell_id", "left")
    for (header,), entries in undated.group_by("column"):
        words, days = columns.header_words(header), columns.days_stored(header)
        most_v = evidence.limits.self_discharge_mv_per_day * (days or _USUAL_DAYS) / 1000
        if Quantity.MAYBE_FALL in (kinds := set(entries["quantity"].unique())):
            yield asked_of_entries(entries.filter(most_v < _VALUE), Doubt.UNKNOWN_FALL)
        elif not (columns.ON_ARRIVAL.search(words) or columns.RATING.search(words) or header == END_VOLTAGE) and (
            Quantity.MAYBE_VOLTAGE in kinds
            or _AFTER_STORAGE.search(words)
            or entries.select(is_full.mean()).item() >= _MOST_ARE_FULL
        ):
            were_charged = _VALUE.median() > by_chemistry(lambda own: own.nominal_v)
            of_one_tap = IS_MODULE & (Quantity.MAYBE_VOLTAGE in kinds)
            sunk = (were_charged | of_one_tap) & (_VALUE.median() - _VALUE > most_v) & is_far(_VALUE)
            fell = (pl.col("highest_v") - _VALUE > most_v) & (days is not None)
            text = pl.col("text").fill_null(number(_VALUE * pl.col(SERIES)))
            yield asked_of_entries(entries.filter(sunk | fell).with_columns(text), Doubt.UNKNOWN_FALL)


def _at_logged_rest(losses: pl.DataFrame, evidence: Evidence) -> Iterator[pl.DataFrame]:
    """A cell's longest rest is held to the limit, and compared with its string, or with all that were logged singly."""
    limit, days = evidence.limits.self_discharge_mv_per_day, pl.col("basis")
    losses = losses.with_columns(string=pl.when(pl.len().over("file") > 1).then("file"))
    longest = losses.sort("basis", "value").unique(["cell_id", "column", "source"], keep="last")
    for (string, _), cells in longest.group_by("string", "source"):
        alone, is_long = cells.height < MIN_CELLS, days >= _MIN_DAYS_ALONE
        least_mv = pl.when(is_long).then(_RESOLVED_MV if alone else _BY_ROOM_MV).otherwise(_BY_SLOW_RELAXATION_MV)
        leaks = _VALUE.gt(limit) & (_VALUE * days > least_mv)
        if alone:
            yield _with_outcome(cells, leaks, is_long, limit)
            continue
        median, deviation = median_and_deviation(floats(cells, "value"))
        excess = _MIN_EXCESS_MV_PER_DAY if cells.height >= FEWEST_TO_COMPARE else limit
        excess = max(excess, evidence.limits.lot_deviations * deviation)
        stands_out = _VALUE.gt(median + excess) & ((_VALUE - median) * days > _RESOLVED_MV)
        yield _with_outcome(cells, stands_out if string else stands_out | leaks, True, limit)
        if string:  # a load that is too small for its sensor draws on all cells alike
            text = pl.format("by {} mV a day in a logged rest", number(_VALUE, 2))
            yield asked_of_readings(cells.filter(leaks, ~stands_out), Doubt.VOLTAGE_FALL, text, pl.col("file"))
    fallen = with_lost_charge(evidence.typed(evidence.uncleared(evidence.of(Quantity.FALLEN_VOLTAGE), _FLAG)))
    sinks_when_empty = _VALUE.lt(by_chemistry(lambda own: own.stored_v)) & (pl.col("high") - _VALUE > _EMPTY_FALL_V)
    worst = fallen.filter((pl.col("maybe_lost_pct") > SETTLING_PCT) | sinks_when_empty).sort("maybe_lost_pct", "value")
    text = pl.format("from {} V or more to {} V within a logged rest", number("high", 3), number(_VALUE))
    yield asked_of_readings(worst.unique("cell_id", keep="last"), Doubt.VOLTAGE_FALL, text, pl.col("file"))


def _by_lost_charge(rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """The failures and the doubts among rows from `losing_charge`."""
    worst = rows.filter("is_lost").sort("lost_pct", "fall").unique("cell_id", keep="last")
    text = pl.format("{} it lost at least {}% of its charge", "fall", number(pl.col("lost_pct").floor()))
    yield worst.with_columns(text=text, column=None, value=None, failed=True)
    chemistry, unsure = pl.col("chemistry").fill_null(""), rows.filter("may_be_lost", ~pl.col("is_lost"))
    text = pl.lit("On LFP, the fall of their voltage would be a large loss of charge")
    is_known = chemistry.is_in(list(CHEMISTRIES))
    yield asked(unsure.filter(~is_known), Doubt.CHEMISTRY, chemistry, text=text)
    yield asked_of_readings(unsure.filter(is_known), Doubt.VOLTAGE_FALL, pl.col("fall"), chemistry)


def no_curve_warnings(cells: pl.DataFrame) -> Iterator[Message]:
    """For the judged cells whose self-discharge could not be turned into charge."""
    checked = cells.filter(pl.col("checks").str.contains(_FLAG))["chemistry"].unique()
    if names := [name.upper() for name in checked if name in CHEMISTRIES and not CHEMISTRIES[name].curve]:
        cause = "cellsift has no voltage curve for {names:some}, so it can only roughly tell how much charge they lost"
        yield Message("no-voltage-curve", cause, names=sorted(names))


def _readings(evidence: Evidence) -> pl.DataFrame:
    """The rest voltages of the cells that have one from storage. Only those are `later` readings."""
    rows = evidence.of(*_IN_STORAGE, Quantity.START_VOLTAGE, Quantity.TEST_VOLTAGE)
    later = pl.col("quantity").is_in([quantity.value for quantity in _IN_STORAGE])
    in_table = pl.col("column").is_not_null() & (pl.col("quantity") == Quantity.TEST_VOLTAGE)
    rows = rows.filter(later.any().over("cell_id"), ~in_table)
    news = evidence.uncleared(rows, _FLAG)
    if news.height < rows.height:  # the last reading before a clearance is where any further fall begins
        old = rows.filter(quantity=Quantity.REST_VOLTAGE.value).join(news, ["cell_id", "first_source"], "anti")
        news = pl.concat([old.sort(DAY, "first_source", -_VALUE).unique("cell_id", keep="last"), news])
    return news.with_columns(day=DAY, later=later)


def _falls_within_a_day(readings: pl.DataFrame) -> pl.DataFrame:
    """Two voltages whose order is unknown cannot give a rate. If they lie far apart, that is a question."""
    keys = ["cell_id", "day"]
    is_reading = (pl.col("quantity") != Quantity.STORED_VOLTAGE) & pl.col("code").ne_missing(SETTING)
    rows = readings.drop_nulls("column").filter(is_reading)
    high = rows.group_by(*keys, first_column="column").agg(high=_VALUE.max())
    low = rows.filter("later").drop("high").sort("value").unique([*keys, "column"], keep="first")
    falls = low.join(high, keys).filter(pl.col("high") - _VALUE > _PLAIN_FALL * pl.col("high"))
    ends = number("high"), "first_column", number(_VALUE), "column"
    text = pl.format("from {} V ('{}') to {} V ('{}') with no day between", *ends)
    return asked_of_readings(falls, Doubt.VOLTAGE_FALL, text, pl.format("{} {}", "first_column", "column"))


def _after_stated_days(readings: pl.DataFrame, evidence: Evidence) -> Iterator[pl.DataFrame]:
    """The loss in a column such as "V after 30 days", from the voltage at which each cell was stored.

    That is another column, if most cells lie a little below it. Otherwise the cells were charged after they arrived,
    and those that kept their voltage best show where all began. Such a guess can fail a cell, but cannot pass one.
    """
    is_stored = pl.col("quantity") == Quantity.STORED_VOLTAGE
    named = readings.filter(~is_stored).drop_nulls("column")
    others = named.group_by("cell_id", start="column").agg(start_v=_VALUE.max())
    full = by_chemistry(lambda chemistry: chemistry.rested_full_v)
    limit = evidence.limits.self_discharge_mv_per_day

    def loss_from(start_v: pl.Expr) -> pl.Expr:
        return 1000 * (start_v - _VALUE) / pl.col("basis")

    for _, rows in evidence.typed(readings.filter(is_stored)).group_by("column", "chemistry", "nominal_ah"):
        rows = rows.unique(["cell_id", "value"]).with_columns(text=number(_VALUE))
        falls = rows.join(others, "cell_id").group_by("start").agg(fall_v=(pl.col("start_v") - _VALUE).median())
        fitting = falls.filter(pl.col("fall_v") > -_CHARGER_SPREAD_V).sort(pl.col("fall_v").abs(), "start").head(1)
        starts = others.join(fitting, "start", "semi")
        yield (paired := rows.join(starts, "cell_id")).with_columns(value=loss_from(pl.col("start_v")))
        yield from _by_lost_charge(losing_charge(paired.with_columns(high="start_v", days="basis")))
        rows = rows.with_columns(
            guessed=loss_from(_VALUE.quantile(0.75, "higher") - _CHARGER_SPREAD_V).clip(0),
            best_v=_VALUE.max(),
            could_fail=loss_from(full) <= limit,  # it would pass even if it had been full
        ).join(starts, "cell_id", "anti")
        yield rows.with_columns(value="guessed")
        high = _VALUE + pl.col("guessed") * pl.col("basis") / 1000
        yield from _by_lost_charge(losing_charge(rows.with_columns(high=high, days="basis")))
        below_best = rows.filter(pl.col("guessed") <= limit, loss_from(pl.col("best_v") - _CHARGER_SPREAD_V) > limit)
        text = pl.format("to {} V under '{}', where another cell has kept {} V", "text", "column", number("best_v"))
        yield asked_of_readings(below_best, Doubt.VOLTAGE_FALL, text, pl.col("column"))
        # Nobody tests an empty cell in storage, and all that there are to compare may have leaked.
        empty = rows.filter(pl.col("guessed") <= limit, _VALUE.lt(by_chemistry(lambda own: own.empty_v)))
        yield asked_of_entries(empty.join(below_best, "cell_id", "anti"), Doubt.UNKNOWN_FALL)


def _between_dates(readings: pl.DataFrame, falls: pl.DataFrame, evidence: Evidence) -> Iterator[pl.DataFrame]:
    """The loss to each storage voltage from the cell's earlier ones, where nothing has changed its charge between."""
    limit = evidence.limits.self_discharge_mv_per_day
    spans = _spans(readings, evidence.with_answer(falls).filter(answer=HARMLESS), evidence)
    days, fall_mv = (pl.col("day") - pl.col("first_day")).dt.total_days(), 1000 * (pl.col("high") - _VALUE)
    text = pl.format("{} V on {}, after {} V on {}", number(_VALUE), "day", number("high"), "first_day")
    spans = losing_charge(evidence.typed(spans).with_columns(days=days, fall_mv=fall_mv, text=text, column=None))
    spans = spans.with_columns(value=(fall_mv - pl.col("digit_mv")) / days)
    too_much = (limit < _VALUE) | pl.col("is_lost")

    # Cells are often discharged for storage after their test. If most have fallen, they are compared with each other.
    from_test = spans.filter("from_test")
    usual = float(from_test["value"].quantile(0.5) or 0)
    if from_test["cell_id"].n_unique() >= FEWEST_TO_COMPARE and from_test.select(too_much.mean()).item() > 0.5:
        yield asked_of_readings(from_test.filter(too_much), Doubt.VOLTAGE_FALL, pl.col("text"), pl.lit(""))
        spans = spans.with_columns(
            value=pl.when("from_test").then(_VALUE - usual).otherwise(_VALUE),
            is_lost=pl.col("is_lost") & ~pl.col("from_test"),
            may_be_lost=pl.col("may_be_lost") & ~pl.col("from_test"),
            could_fail=~pl.col("from_test"),
        )
    # A test on the day of the later reading may have come before it, or after.
    unordered = pl.col("tested_that_day") & too_much
    yield asked_of_readings(spans.filter(unordered), Doubt.VOLTAGE_FALL, pl.col("text"), pl.col("day"))
    yield spans.filter(~unordered)
    yield from _by_lost_charge(spans.filter(~unordered))

    at_most = pl.min_horizontal(pl.when(days > _YEAR_DAYS).then(days - _YEAR_DAYS), _USUAL_DAYS)
    needs_its_dates = (pl.col("fall_mv") - _LAST_DIGIT_MV > limit * at_most) & (days > at_most) & _VALUE.le(limit)
    slow = spans.filter(~pl.col("from_test"), needs_its_dates).sort("day", "first_day").unique("cell_id", keep="first")
    yield asked_of_readings(slow, Doubt.SLOW_FALL, pl.col("text"), pl.col("first_day"))


def _spans(readings: pl.DataFrame, explained: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """Each later reading, beside the first of its storage and beside the earlier one that gives the worst loss.

    A voltage from around a test serves only until there is one from storage. `explained` has the days on which a cell
    was charged or discharged, so that only their lowest voltage counts.
    """
    keys, day = ["cell_id", "day"], pl.col("day")
    changes = evidence.of(Quantity.CAPACITY, Quantity.TEST, Quantity.SERVICE).join(readings, "cell_id", "semi")
    changes = changes.sort("source").with_columns(day=DAY, is_service=pl.col("quantity") == Quantity.SERVICE)
    dated = changes.drop_nulls("measured_at").select(*keys, tested_that_day=True).unique()
    lower = explained.select(*keys, explained=True).unique()
    in_storage = pl.col("later").any()
    values = _VALUE.filter(pl.col("later") | ~in_storage)
    daily = readings.group_by(keys).agg(
        pl.col("file", "first_source").max(), later=in_storage, value=values.min(), high_v=values.max()
    )
    daily = daily.join(lower, keys, "left").with_columns(high_v=pl.when("explained").then(_VALUE).otherwise("high_v"))
    # Within a day, a reading ends the storage before a change of charge, and begins the one after it.
    turns = (
        daily.filter("later").select(*keys, "value", "file", "first_source", turn=0),
        changes.select(*keys, service=pl.when("is_service").then(_VALUE), turn=1),
        daily.select(*keys, "high_v", from_storage="later", turn=2),
    )
    events = pl.concat(turns, how="diagonal").sort(*keys, "turn", maintain_order=True)
    storage = (pl.col("cell_id").is_first_distinct() | (pl.col("turn") == 1)).cum_sum()
    shipped = pl.col("service").forward_fill().over("cell_id").eq_missing(Service.SHIPPED)
    stored_v = pl.when("from_storage").then("high_v")
    # The worst earlier reading lies highest above a line that falls by the limit.
    height = 1000 * stored_v + evidence.limits.self_discharge_mv_per_day * day.cast(pl.Int32)
    events = events.with_columns(storage=storage, shipped=shipped, height=height)

    def since(is_start: pl.Expr) -> pl.DataFrame:
        high_v, first_day = (pl.when(is_start).then(name).forward_fill().over("storage") for name in ("high_v", "day"))
        ends = events.with_columns(high=high_v, first_day=first_day).filter(pl.col("turn") == 0, ~pl.col("shipped"))
        return ends.select(*keys, "value", "file", "first_source", "high", "first_day").drop_nulls("first_day")

    first = since(pl.col("from_storage").cum_sum().eq(1) & pl.col("from_storage"))
    worst = since(pl.col("height") == pl.col("height").cum_max()).join(first, [*keys, "first_day"], "anti")
    from_test = since(~pl.col("from_storage")).join(first, keys, "anti")
    spans = pl.concat(
        rows.with_columns(digit_mv=_LAST_DIGIT_MV * (rows is worst), from_test=rows is from_test)
        for rows in (first, worst, from_test)
    )
    return spans.join(dated, keys, "left").with_columns(pl.col("tested_that_day").fill_null(False))


_READS = (Quantity.VOLTAGE_LOSS, Quantity.FALLEN_VOLTAGE, *_IN_STORAGE, Quantity.SERIES_VOLTAGE, *_UNDATED)
CHECK = Check(_FLAG, "mV a day", _READS + charge_balance.READS, _judge, _from_log, "self_discharge_mv_per_day")
