"""The charge between two voltages; and whether what a cell took, gave and kept in all its logs adds up.

A test that nobody logged can explain a gap, and so can a wrong id. So these rules only ask. The thresholds are our own
choice.
"""

from collections.abc import Iterator
from datetime import UTC

import numpy as np
import polars as pl

from cellsift.cells.observations import DAY, ESTIMATES, IF_FULL, Observations, Quantity, observed
from cellsift.cells.questions import YES, Doubt
from cellsift.cells.types import SERIES
from cellsift.core.arrays import Array, Mask, floats, nullable, runs_of
from cellsift.core.chemistry import CHEMISTRIES, LFP, NMC, UNKNOWN, Chemistry, by_chemistry
from cellsift.core.flags import Flag
from cellsift.core.records import DAY_S, StringLog, Trace
from cellsift.core.settings import ReadOptions
from cellsift.safety.evidence import Evidence, Log, LogReadings, asked_of_readings, is_far, number, odd_log
from cellsift.signals.full_tests import CapacityTest, find_capacity_tests
from cellsift.signals.steps import MIN_STEP_S, open_circuit_ranges_v, steps_of
from cellsift.signals.voltages import MIN_HELD_ROWS, UNPLUGGED_V

READS = (Quantity.CHARGE, Quantity.LOG_ENDS)
SETTLING_PCT, _MONTHLY_PCT = 5.0, 4.0  # of its charge, at most, a sound cell loses at first, and then in each month
_LAST_HALF_CYCLES = 4  # of a long log, they show the cell as it is now
MOST_TAKEN = 1.5  # times the capacity: a gentler or deeper discharge before explains less
_MOST_TAKEN_BACK = 1.25  # times a discharge from full: the charge before it may have ended sooner
_LEAST_SWING_PCT = 50  # of the charge: over less, the voltage curves of like cells differ too much to show a capacity
_LEAST_OF_MOST = 0.85  # a cell may hold only this share of the most that a half-cycle allows
_SAME_CAPACITY = 1.05  # two testers differ by less
_WARMING_S, _ROWS_SEEN = 600.0, 60  # of a charge: at first, a cold or very empty cell overshoots
_SINKING, _SAME_VOLTAGE = 0.02, 0.001  # shares of its voltage: a cell that warms up sinks by less
_RECOVERING = 0.05  # of its voltage under one load: a cell that warms up gains less
_RISING, _SAME_CURRENT = 0.15, 0.02  # shares of its current, likewise
_STALLED_S = 7200.0  # at a constant voltage, a sound cell's current halves in less
_MOST_FADE, _LAST_TESTS = 0.15, 10  # of its capacity, within so many tests
_LIKE_TESTS = 0.05  # between their currents, or their cut-offs
_VALUE, _NOMINAL_AH = pl.col("value"), pl.col("nominal_ah")


def with_lost_charge(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows with a `chemistry`, and now with the least share of its charge [%] that lies between `high` and `value`.

    That is `lost_pct` by the chemistry's voltage curve, which for an unknown one is an oxide's. It is 0 without a
    curve. `maybe_lost_pct` also allows for LFP, or goes by a rough line. So it can raise a question, but fail no cell.
    """
    high_v, low_v, (lost_pct, maybe_pct) = floats(rows, "high"), floats(rows, "value"), np.zeros((2, rows.height))

    def by_curve(own: Chemistry, alike: Mask) -> Array:
        soc, ocv_v = own.curve or ((0, 0.5, 1), (own.empty_v, own.nominal_v, own.rested_full_v))
        return 100 * (np.interp(high_v[alike], ocv_v, soc) - np.interp(low_v[alike] + own.hysteresis_v, ocv_v, soc))

    for name in rows["chemistry"].unique():
        own, alike = CHEMISTRIES.get(name, UNKNOWN), rows["chemistry"].eq_missing(name).to_numpy()
        maybe_pct[alike] = by_curve(own, alike)
        lost_pct[alike] = maybe_pct[alike] if own.curve else 0
        if own is UNKNOWN:
            maybe_lfp = alike & (high_v <= LFP.full_v)
            maybe_pct[maybe_lfp] = np.maximum(maybe_pct[maybe_lfp], by_curve(LFP, maybe_lfp))
    return rows.with_columns(nullable("lost_pct", lost_pct), nullable("maybe_lost_pct", maybe_pct))


def losing_charge(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows with a fall from `high` to `value` in `days`, and now whether so much charge `is_lost`, or `may_be_lost`."""
    allowed_pct = SETTLING_PCT + _MONTHLY_PCT * pl.col("days") / 30
    words = pl.format("from {} V to {} V in {} days", number("high"), number("value"), number(pl.col("days") * 1.0))
    return with_lost_charge(rows).with_columns(
        is_lost=pl.col("lost_pct") > allowed_pct, may_be_lost=pl.col("maybe_lost_pct") > allowed_pct, fall=words
    )


def from_log(log: Log) -> Iterator[LogReadings]:
    """How the cell began and ended; its last half-cycles; and the charge of which it gave least back; odd courses."""
    if isinstance(log, StringLog):  # a pack is used between its logs, and its cells are compared with each other
        return
    steps = steps_of(log)
    before, after = open_circuit_ranges_v(steps)
    start_s = end_s = np.nan
    if isinstance(log, Trace) and log.started:
        end_s = (start_s := log.started.replace(tzinfo=UTC).timestamp()) + np.ptp(log.time_s)
    since_discharge = np.flatnonzero(steps.direction < 0).max(initial=0)
    if (first_v := before[0].max()) > UNPLUGGED_V:
        yield LogReadings(Quantity.LOG_ENDS, first_v, high=after[since_discharge:, 0].max(), low=start_s, basis=end_s)

    if not len(loads := np.flatnonzero(steps.direction * (steps.duration_s > MIN_STEP_S))):
        return
    first, last = (loads[ends] for ends in runs_of(np.diff(steps.direction[loads]) != 0))
    held_ah = np.append(0, np.cumsum(steps.charge_ah))
    passed_ah = held_ah[last + 1] - held_ah[first]
    given_later_ah = np.maximum.accumulate(-passed_ah[::-1])[::-1].clip(0)
    for run in sorted({*range(len(first))[-_LAST_HALF_CYCLES:], np.argmax(passed_ah - given_later_ah)}):
        emptier, fuller = (before[first[run]], after[last[run]])[:: 1 if passed_ah[run] > 0 else -1]
        yield LogReadings(Quantity.CHARGE, passed_ah[run], given_later_ah[run], high=fuller[0], low=emptier[1])
    if isinstance(log, Trace):
        yield from _without_progress(log)
    if (passed_ah[:-1] < 0).any() and (tests := find_capacity_tests(log, ReadOptions())[-_LAST_TESTS:]):
        yield from _after_tests(tests, held_ah)


def _after_tests(tests: list[CapacityTest], held_ah: Array) -> Iterator[LogReadings]:
    """A sound cell takes back what it gave from full, and then gives nearly as much again."""
    given_ah, since_ah = tests[-1].capacity_ah, held_ah[tests[-1].step + 1 :]
    if (taken_ah := since_ah.max() - since_ah[0]) > _MOST_TAKEN_BACK * given_ah and tests[-1].follows_charge:
        yield odd_log(f"a cell that gave {given_ah:.3g} Ah from full, and took {taken_ah:.3g} Ah back")
    if len(tests) > 1 and tests[-1].follows_charge:
        sizes_ah, *conditions = np.array([(test.capacity_ah, test.current_a, test.cutoff_v) for test in tests]).T
        alike = np.all([np.isclose(values, values[-1], _LIKE_TESTS) for values in conditions], axis=0)
        if sizes_ah[-1] < (1 - _MOST_FADE) * (best_ah := sizes_ah[alike].max(initial=0)):
            yield odd_log(f"a sudden fade from {best_ah:.3g} to {sizes_ah[-1]:.3g} Ah")


def _without_progress(log: Trace) -> Iterator[LogReadings]:
    """As a sound cell fills, its voltage rises or its current falls. A short within it takes the charge instead.

    Likewise the voltage only falls in a discharge, unless a contact or an electrode gives way for a while.
    """
    steps = steps_of(log)
    # A leap under load begins a new step. After a change of cell, it leads to a full one.
    goes_on = (steps.direction[1:] < 0) & (np.abs(np.diff(steps.current_a)) < -_SAME_CURRENT * steps.current_a[1:])
    leapt_v = steps.first_v[1:][goes_on & (steps.first_v[1:] > (1 + _RECOVERING) * steps.last_v[:-1])]
    if (leapt_v < (1 - 2 * _RECOVERING) * steps.first_v.max()).any():
        yield odd_log(f"a voltage that comes back under a steady load at {leapt_v.min():.3g} V")
    for step in np.flatnonzero((steps.direction != 0) & (steps.duration_s > _WARMING_S)):
        first = min(np.searchsorted(log.time_s, steps.start_s[step] + _WARMING_S), last := steps.last_row[step])
        rows = np.unique(np.linspace(first, last, _ROWS_SEEN, dtype=np.intp))
        load, voltage_v = log.current_a[rows] / steps.current_a[step], log.voltage_v[rows]
        # From each earlier row, in the columns, to each later one.
        later_s, more_load, rise_v = (values[:, None] - values for values in (log.time_s[rows], load, voltage_v))
        no_progress = (later_s > 0) & (more_load > -_SAME_CURRENT) & (rise_v < _SAME_VOLTAGE * voltage_v)
        stalled = (later_s > _STALLED_S) & (load > _RISING) & (load < 1 - _RISING)
        odd = no_progress & ((rise_v < -_SINKING * voltage_v) | (more_load > _RISING) | stalled)
        if is_discharge := steps.direction[step] < 0:
            odd = (later_s > 0) & (more_load > -_SAME_CURRENT) & (rise_v > _RECOVERING * voltage_v)
        if min(odd.any(axis=0).sum(), odd.any(axis=1).sum()) >= MIN_HELD_ROWS:
            what = "a voltage that comes back under a steady load" if is_discharge else "a charge that stops gaining"
            yield odd_log(f"{what} at {voltage_v[odd.any(axis=0)].max():.3g} V")
            return


def leaks(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """Doubts on the cells that took far more than they hold, or were emptier at the start of a log than before it."""
    if evidence.observations.has(Quantity.CHARGE):
        rows = evidence.uncleared(half_cycles(evidence), Flag.SELF_DISCHARGE).drop_nulls("known_ah")
        holds_ah = pl.max_horizontal("known_ah", "basis")
        taken = rows.filter("is_charge", MOST_TAKEN * holds_ah < pl.col("size_ah"), pl.col("known_ah") > 0)
        text = pl.format("{} Ah, where the cell holds {} Ah", number("size_ah", 3), number(holds_ah, 3))
        yield asked_of_readings(taken, Doubt.CHARGE_LOST, text, pl.col("first_source"))
    if evidence.observations.has(Quantity.LOG_ENDS):
        yield from _falls_between_logs(evidence)


def half_cycles(evidence: Evidence) -> pl.DataFrame:
    """Each with its `size_ah`, the voltage `high` and `value` of a single cell, and the charge that lies between those.

    `known_ah` is the cell's capacity that is nearest in time, if it has one: at least so much.
    """
    known = evidence.typed(evidence.of(Quantity.CAPACITY, *ESTIMATES).filter(pl.col("code").ne_missing(IF_FULL)))
    is_measured, size = pl.col("quantity") == Quantity.CAPACITY, pl.coalesce("low", "value")
    known_ah = (
        pl.when(is_measured).then(_VALUE.fill_null(pl.col("basis") * _NOMINAL_AH / 100))
        .when(quantity=Quantity.ESTIMATE_PCT.value).then(size * _NOMINAL_AH / 100)
        .otherwise(size)
    )  # fmt: skip
    known = known.select("cell_id", known_ah=known_ah, known_on=DAY, known_in="file", is_estimate=~is_measured)
    rows = evidence.typed(evidence.of(Quantity.CHARGE)).with_row_index()
    rows = rows.join(known.drop_nulls("known_ah"), "cell_id", "left")
    nearest = "is_estimate", pl.col("file").ne_missing(pl.col("known_in")), (pl.col("known_on") - DAY).abs(), "known_ah"
    rows = rows.sort(nearest).unique("index", keep="first").with_columns(is_charge=_VALUE > 0, size_ah=_VALUE.abs())
    high_v = pl.col("high") / pl.col(SERIES) - by_chemistry(lambda own: own.hysteresis_v)
    return with_lost_charge(rows.with_columns(value=pl.col("low") / pl.col(SERIES), high=high_v))


def weak_half_cycles(evidence: Evidence, limit_pct: float) -> tuple[Observations, list[pl.DataFrame]]:
    """The capacities that answers make of half-cycles too small for a cell that passes, and the doubts on those."""
    if not evidence.observations.has(Quantity.CHARGE):
        return Observations(), []
    limit_ah, size_ah = limit_pct / 100 * _NOMINAL_AH, pl.col("size_ah")
    if (rows := half_cycles(evidence).filter(limit_ah <= pl.col("known_ah"))).is_empty():
        return Observations(), []
    # Even under one name, the oxides differ in their curves. Most lie between those of NMC and LMO.
    of_oxides = (with_lost_charge(rows.with_columns(chemistry=pl.lit(name)))["lost_pct"] for name in ("nmc", "lmo"))
    is_oxide = by_chemistry(lambda own: own.full_v) == NMC.full_v
    swing_pct = pl.when(is_oxide).then(pl.min_horizontal(*of_oxides)).otherwise("maybe_lost_pct")
    rows = rows.with_columns(most_ah=pl.when(swing_pct >= _LEAST_SWING_PCT).then(100 * size_ah / swing_pct))
    rows = rows.filter(pl.col("most_ah") >= pl.col("basis"))  # or else its own log shows that the curve does not fit
    rows = rows.with_columns(value=pl.max_horizontal(size_ah, _LEAST_OF_MOST * pl.col("most_ah")))
    weak = rows.filter(_SAME_CAPACITY * pl.col("most_ah") < pl.col("known_ah"), limit_ah > _VALUE)
    weak = weak.sort("value").unique("cell_id", keep="first")
    doubts = asked_of_readings(weak, Doubt.WEAK_IN_LOG, number(_VALUE, 3) + " Ah", pl.col("first_source"))
    confirmed = evidence.with_answer(doubts).filter(answer=YES).drop("low", "high", "basis", "text")
    return observed(Quantity.CAPACITY, confirmed), [doubts]


def _falls_between_logs(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """From each log or dated voltage to the next. Where most cells fell alike, one question covers them."""
    pairs = evidence.typed(evidence.uncleared(_intervals(evidence), Flag.SELF_DISCHARGE))
    high_v = pl.col("high").clip(upper_bound=by_chemistry(lambda own: own.relaxed_full_v))
    pairs = losing_charge(pairs.with_columns(high=high_v))
    most_fell = 2 * pl.col("cell_id").filter("may_be_lost").n_unique() > pl.col("cell_id").n_unique()
    falls = pairs.with_columns(most_fell=most_fell.over("first_source")).filter("may_be_lost")
    as_most, source = pl.col("most_fell") & ~is_far(_VALUE).over("first_source"), pl.col("first_source")
    yield asked_of_readings(falls.filter(as_most), Doubt.VOLTAGE_FALL, pl.col("fall"), source, most_singly=0)
    yield asked_of_readings(falls.filter(~as_most), Doubt.VOLTAGE_FALL, pl.col("fall"), source)


def _intervals(evidence: Evidence) -> pl.DataFrame:
    """The `days` for which a cell lay before or after a log, with its voltage at first (`high`) and at last."""
    logs, day_s = evidence.of(Quantity.LOG_ENDS).drop_nulls("measured_at"), DAY.cast(pl.Int32) * DAY_S
    # A table has no time of day, so it counts only on days without a log. A test or a use ends the comparison.
    listed = evidence.of(Quantity.REST_VOLTAGE, Quantity.CAPACITY, Quantity.TEST).drop_nulls("measured_at")
    listed = pl.concat([listed.join(logs, ["cell_id", "measured_at"], "anti"), evidence.of(Quantity.SERVICE)])
    volts = pl.when(quantity=Quantity.REST_VOLTAGE.value).then(_VALUE)
    listed = listed.join(logs, "cell_id", "semi").with_columns(value=volts, high=volts, low=day_s, basis=day_s)
    events = pl.concat([logs, listed]).with_columns(pl.col("low", "basis").fill_null(day_s)).sort("low", "value")
    # The rules for storage already compare a table's voltage with another table's, or with that of a fast test.
    tests = evidence.of(Quantity.TEST_VOLTAGE).group_by("cell_id", "file").agg(test_v=_VALUE.max())
    is_log = pl.col("quantity") == Quantity.LOG_ENDS
    is_news = is_log & (pl.col("high") > pl.col("test_v") + UNKNOWN.hysteresis_v).fill_null(True)
    events = events.join(tests, ["cell_id", "file"], "left", maintain_order="left").with_columns(
        pl.col("high").shift().over("cell_id"),
        days=(pl.col("low") - pl.col("basis").shift().over("cell_id")) / DAY_S,
        counts=is_log | is_news.shift().over("cell_id"),
    )
    return events.filter("counts", pl.col("days") > 0).drop_nulls(["high", "value"])
