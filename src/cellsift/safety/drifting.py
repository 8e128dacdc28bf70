"""Drifting: a cell that sinks against the others in series over days or weeks, or that already lies far below them."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from cellsift.cells.observations import AT_REST, DAY, Quantity, Service
from cellsift.cells.questions import Doubt
from cellsift.cells.types import TYPE, is_tap
from cellsift.core.arrays import Array
from cellsift.core.chemistry import LFP_PLATEAU_V, LFP_RESTS_V, UNKNOWN, looks_like_lfp
from cellsift.core.flags import Flag
from cellsift.core.records import DAY_S, StringLog, Trace, median_cell_v
from cellsift.safety.charge_balance import with_lost_charge
from cellsift.safety.evidence import Check, Evidence, Log, LogReadings, asked_of_readings, number, odd_log
from cellsift.safety.modules import IS_MODULE, TAP_NAME
from cellsift.signals.ordinary_use import MIN_DAYS, drift_of, quiet_rows

# All of these are our own choices.
_MIN_FALL_MV = 10.0  # over the whole log: a BMS's sensors wander by a few mV with temperature
_MIN_FALL_IN_PART_MV = 30.0  # several parts are searched, and each has fewer readings, so more proof is needed
_MIN_BELOW_MV = 5.0  # at the end: a balancer brings a high cell down to the others, but no further
_LAST_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16)  # of the log, for a leak that began late
_TAPS_APART_PCT = 20.0  # of the charge: a tap that holds a quarter less lags so far in a nearly empty module
_BEHIND_IN_PACK_PCT = 40.0  # the typical cell: those of the sound pack of Yang et al. lay 30 points apart
_MOST_TAP_FALL_MV = 50  # in a table: no meter and no relaxation explains more
_USUAL_SPREAD_V, _WIDEST_SPREAD_V = 0.15, 0.8  # a fifth of an oxide's charge; and more than a cut-off explains
_FIRST_ROWS = 5  # whose median is taken, since one reading may be the sensor's


def _from_log(log: Log) -> Iterator[LogReadings]:
    """Where each cell begins; and how fast it sinks [mV a day], if it surely does, and otherwise 0."""
    if not isinstance(log, StringLog):
        yield from _wide_spread(log.extreme_taps_v) if isinstance(log, Trace) else ()
        return
    first_v = median_cell_v(log.voltage_v[:_FIRST_ROWS].T)
    typical_v = median_cell_v(first_v[None]) if log.has_current else np.nan  # or they may be loose cells on a logger
    is_uneven = bool((first_v < np.fmax.reduce(first_v) - UNKNOWN.hysteresis_v).any())
    yield LogReadings(Quantity.SERIES_VOLTAGE, first_v, high=typical_v, stands_alone=is_uneven)
    if np.ptp(log.time_s) < MIN_DAYS * DAY_S or (whole := drift_of(rows := quiet_rows(log))) is None:
        return
    # A part of the log may show a leak which the whole hides.
    parts = [rows.day >= rows.day[-1] - share * np.ptp(rows.day) for share in _LAST_SHARES]
    if looks_like_lfp(float(np.median(cell_v := rows.level_v / rows.series))):  # its plateau hardly shows lost charge
        parts += [cell_v < LFP_PLATEAU_V[0], cell_v > LFP_RESTS_V[1]]
    drifts = [(whole, _MIN_FALL_MV), *((drift_of(rows, part), _MIN_FALL_IN_PART_MV) for part in parts)]
    sinking = [
        -drift.mv_per_day * ((drift.fall_mv >= min_fall_mv) & (drift.last_offset_mv <= -_MIN_BELOW_MV))
        for drift, min_fall_mv in drifts
        if drift
    ]
    yield LogReadings(Quantity.DRIFT, np.fmax.reduce(sinking) / rows.series, stands_alone=True)


def _wide_spread(taps_v: Mapping[str, Array]) -> Iterator[LogReadings]:
    """Of a module whose log has only the spread between its taps, or the two that lie furthest apart."""
    spread_v = np.ravel(taps_v.get("spread", taps_v.get("highest", np.nan) - taps_v.get("lowest", np.nan)))
    if len(read_v := spread_v[np.isfinite(spread_v)]) > 1:
        widest_v = np.minimum(read_v[1:], read_v[:-1]).max()
        if np.median(read_v) > _USUAL_SPREAD_V or widest_v > _WIDEST_SPREAD_V:
            yield odd_log(f"cells in series that lie up to {widest_v:.2g} V apart")


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    yield evidence.of(Quantity.DRIFT).with_columns(failed=pl.col("value") > evidence.limits.drifting_mv_per_day)
    guessed = evidence.typed(evidence.of(Quantity.MAYBE_VOLTAGE)).filter(IS_MODULE).filter(is_tap("chemistry"))
    rows = pl.concat([evidence.of(Quantity.SERIES_VOLTAGE), guessed.drop(TYPE)])  # such as `Min Cell (V)`
    volts = pl.col("value")
    of_taps, occasion = pl.col("column").is_not_null(), ("cell_id", "source", "file", "measured_at")
    # A table may give only the lowest tap, or the highest. The module's voltage shows the mean one.
    means = evidence.of(*AT_REST).drop_nulls("column").join(rows.filter(of_taps), occasion, "semi", nulls_equal=True)
    taps = pl.concat([rows.filter(of_taps), means]).group_by(occasion)
    is_mean = pl.col("quantity").is_in([*map(str, AT_REST)])
    modules = taps.agg(
        pl.max("first_source"),
        value=pl.min_horizontal(volts.filter(~is_mean).min(), volts.filter(is_mean).max()),
        high=pl.max_horizontal(volts.filter(~is_mean).max(), volts.filter(is_mean).min()),
    )
    for cells, most_pct, other in (
        (modules, _TAPS_APART_PCT, "another tap"),
        (pl.concat([rows.filter(~of_taps), _built_in(evidence)]), _BEHIND_IN_PACK_PCT, "the typical cell"),
    ):
        apart = with_lost_charge(evidence.typed(cells)).filter(pl.col("maybe_lost_pct") > most_pct)
        text = pl.format("{} V, where {} has {} V", number(volts), pl.lit(other), number("high"))
        yield asked_of_readings(evidence.uncleared(apart, Flag.DRIFTING), Doubt.IMBALANCE, text, pl.col("file"))
    if evidence.taps.height:
        yield _sinking_taps(evidence.uncleared(evidence.taps, Flag.SELF_DISCHARGE))


def _built_in(evidence: Evidence) -> pl.DataFrame:
    """The voltages that a table gives of cells while they are in a pack, with that of the typical one as `high`."""
    last = evidence.of(Quantity.SERVICE).sort("source").unique("cell_id", keep="last")
    built = last.filter(pl.col("value") != Service.RETURNED).select("cell_id", since="source")
    rows = evidence.of(Quantity.REST_VOLTAGE).join(built, "cell_id").filter(pl.col("first_source") > pl.col("since"))
    return rows.drop("since").with_columns(high=pl.col("value").median().over("source", "column", "measured_at"))


def _sinking_taps(taps: pl.DataFrame) -> pl.DataFrame:
    """Doubts on a table's taps that have fallen against the others, however slowly and at whatever charge."""
    volts, when = pl.col("value"), ("day", "basis")
    taps = taps.with_columns(day=DAY).with_columns(volts - volts.median().over("cell_id", *when)).sort(*when, "value")
    fall_mv = (1000 * (volts.first() - volts.last())).round()
    falls = taps.group_by("cell_id", tap=TAP_NAME).agg(pl.col("file", "first_source").last(), fall_mv=fall_mv)
    text = pl.format("{}, by {} mV against the other taps", "tap", number("fall_mv"))
    return asked_of_readings(falls.filter(pl.col("fall_mv") > _MOST_TAP_FALL_MV), Doubt.VOLTAGE_FALL, text, pl.lit(""))


_UNIT = "mV a day of sinking against the rest of its string, in the worst part of the log"
_READS = (Quantity.DRIFT, Quantity.SERIES_VOLTAGE, Quantity.MAYBE_VOLTAGE, Quantity.SERVICE)
CHECK = Check(Flag.DRIFTING, _UNIT, _READS, _judge, _from_log)
