"""Over-discharge and overcharge: a voltage beyond the limits of the cell's chemistry. Values are in V.

A cell is over-discharged below the lowest cut-off at rest, or far below it under load. It is overcharged if it rests,
or is held, above a full charge. The thresholds here are our own choice; the limits are in `core/chemistry.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from cellsift.cells.columns import VOLTAGE, header_words
from cellsift.cells.observations import AT_REST, OF_RESULT, PEAK, RECOVERED, Quantity
from cellsift.cells.questions import Doubt
from cellsift.cells.types import SERIES, TYPE
from cellsift.core.arrays import Array, Mask, thinned
from cellsift.core.chemistry import (
    CHARGER_TOLERANCE_V,
    CHEMISTRIES,
    LFP,
    LFP_MOSTLY_RESTS_V,
    NMC,
    PEAK_V,
    UNDER_LOAD_V,
    UNKNOWN,
    by_chemistry,
    looks_like_lfp,
)
from cellsift.core.flags import Flag
from cellsift.core.records import DAY_S, StepTable, StringLog, Trace, median_cell_v
from cellsift.core.settings import ReadOptions
from cellsift.safety.charge_balance import half_cycles, with_lost_charge
from cellsift.safety.evidence import (
    FEWEST_TO_COMPARE,
    Check,
    Evidence,
    Log,
    LogReadings,
    asked,
    asked_of_entries,
    asked_of_readings,
    number,
    odd_log,
)
from cellsift.safety.modules import IS_MODULE, IS_TAP, TAP, among_like_modules, unread_taps, with_origin
from cellsift.signals.full_tests import TAPERED_FRACTION
from cellsift.signals.ordinary_use import MIN_DAYS
from cellsift.signals.steps import steps_of
from cellsift.signals.voltages import MIN_HELD_ROWS, SAMPLED_ROWS, UNPLUGGED_V, held_voltages_v

_RECOVERED_S = 300.0  # after so long a rest, a cell has left its voltage under load
# Shares of a string's usual cell voltage.
_COLLAPSED = 0.45  # about 1.5 V for LFP and 1.7 V for NMC
_FALLING = 0.8  # the reading before must be below this, since one low reading alone may be the sensor's
_STRING_CONNECTED = 0.6  # below this for the median cell, the whole string was unplugged
_LOW_FOR_S = 600.0  # a sag under load, or a stray reading, is over sooner
_WIRE_JUMP = 0.25  # from one reading to the next
_FEWEST_IN_HALF = 5  # modules in the emptier half of a lot; fewer lie close together by chance
_CURVES_APART_PCT = 20  # of the charge, at one voltage: by a type's own curve, or by one weak cell
_OVERFILLED_V = 0.5  # above a full charge, an overcharged cell may still rest
_LOWEST_TAP, _HIGHEST_TAP = "low|weak", "high"  # in the header of a column that has only that one
_LOWEST = (Quantity.LOWEST_VOLTAGE, Quantity.LOADED_VOLTAGE)

_USUAL_END_V = by_chemistry(lambda own: round(own.full_v + CHARGER_TOLERANCE_V, 9))
_ERROR_CODE_V = 5.0  # no sensor of a string of single cells reads so much
_ORDINARY_V, _FEWEST_PEERS = 4.3, 3  # cells whose typical peer stays below this are no high-voltage cells
_RATING_STEP_V = 0.05  # makers state the end of charge in such steps
_HIGH_FOR_S = 300.0  # a charging pulse, or a stray reading, is over sooner
_WIRE_V = 0.2  # a loose sense wire adds at least this to one cell, and takes about as much from its neighbour

_FEWEST_TOO_HIGH = 3  # fewer may simply be overcharged
_SHARE_ON_PLATEAU = 0.8  # emptied cells of other chemistries scatter more widely


def _with_extreme_tap(readings_in: Callable[[Log], Iterator[LogReadings]], tap: str, log: Log) -> Iterator[LogReadings]:
    """The readings of the log's voltage, and likewise of its lowest or highest tap, if it has only that one."""
    yield from readings_in(log)
    if isinstance(log, Trace) and tap in log.extreme_taps_v:
        read = np.isfinite(tap_v := log.extreme_taps_v[tap])
        of_tap = Trace(log.labels, log.time_s[read], log.current_a[read], tap_v[read])
        yield from (replace(found, column=f"{TAP}'{tap}'") for found in readings_in(of_tap))


def _lowest_in(log: Log) -> Iterator[LogReadings]:
    """The lowest voltage at which each cell rested or stayed, and the lowest that a load drove it to."""
    steps = steps_of(log)
    if steps.direction[0] > 0:  # a charger may log only once its current flows, and the cell has rested lower still
        first_v = steps.first_v[0] if isinstance(log, StepTable) else np.fmax.reduce(log.voltage_v[:2])
        yield LogReadings(Quantity.LOWEST_VOLTAGE, np.where(first_v > UNPLUGGED_V, first_v, np.nan), code=RECOVERED)
    if isinstance(log, StringLog):
        yield from (*_collapses(log), *_lowest_held(log))
        if log.has_current and steps.direction[0] == 0:
            yield LogReadings(Quantity.LOWEST_VOLTAGE, np.fmax.reduce(log.voltage_v[: steps.last_row[0] + 1]))
        return
    if steps.direction[0] == 0:
        yield LogReadings(Quantity.LOWEST_VOLTAGE, steps.last_v[0])
    rested = (steps.direction == 0) & (steps.duration_s >= _RECOVERED_S) & (np.abs(steps.last_v) > UNPLUGGED_V)
    if len(rest_v := steps.last_v[1:][rested[1:]]):
        yield LogReadings(Quantity.LOWEST_VOLTAGE, rest_v.min(), code=RECOVERED)
    if isinstance(log, Trace) and steps.direction[-2:].tolist() == [1, 0] and abs(steps.first_v[-1]) < UNPLUGGED_V:
        # Its interrupter may have opened, unless someone took it out. A charge that is over has tapered.
        is_cut_off = log.current_a[steps.last_row[-2]] > TAPERED_FRACTION * steps.current_a[-2]
        yield from [odd_log("a cell that loses all voltage in the middle of a charge")] * bool(is_cut_off)
    loaded_v = steps.last_v[steps.direction < 0]
    if isinstance(log, Trace) and len(loaded_v):
        # Two readings in a row, since a cell that is pulled out of its holder leaves one of zero.
        rows = np.column_stack((steps.first_row, steps.last_row))[steps.direction < 0].tolist()
        pairs_v = (np.maximum(log.voltage_v[first:last], log.voltage_v[first + 1 : last + 1]) for first, last in rows)
        loaded_v = np.append(loaded_v[loaded_v > UNPLUGGED_V], [volts.min() for volts in pairs_v if len(volts)])
    if len(loaded_v := loaded_v[np.isfinite(loaded_v)]):
        yield LogReadings(Quantity.LOADED_VOLTAGE, loaded_v.min())


def _lowest_held(log: StringLog) -> Iterator[LogReadings]:
    """The lowest voltage that each cell stayed under for `_LOW_FOR_S`, while the string was connected."""
    level_v = median_cell_v(log.voltage_v)
    connected = level_v > _STRING_CONNECTED * np.nanmedian(level_v)
    voltage_v = log.voltage_v[connected]
    if not len(voltage_v) or log.time_s[-1] == log.time_s[0]:
        return
    dropped_out = np.full(len(log.cell_ids), np.nan)
    for cell, cell_v in enumerate(voltage_v.T):
        cell_v[loose := _loose_wire(log.time_s[connected], cell_v / level_v[connected])] = np.nan
        dropped_out[cell] = 0.0 if loose.sum() >= MIN_HELD_ROWS else np.nan
    lowest_v = np.fmin.reduce(held_voltages_v(log.time_s[connected], voltage_v, _LOW_FOR_S, np.fmax))
    in_use = not log.has_current or bool(np.ptp(log.time_s) >= MIN_DAYS * DAY_S)
    yield LogReadings(Quantity.LOWEST_VOLTAGE, lowest_v, code=RECOVERED, stands_alone=in_use)
    yield LogReadings(Quantity.DOUBT, dropped_out, code=Doubt.LOOSE_WIRE.value)


def _loose_wire(time_s: Array, share: Array) -> Mask:
    """The rows from a sudden drop in a cell's share of the median voltage to a jump back. No cell recovers so."""
    read, loose = np.flatnonzero(np.isfinite(share)), np.zeros(len(share), bool)
    jumps = np.diff(share[read])
    ups = read[1:][jumps > _WIRE_JUMP]
    for down in read[1:][(jumps < -_WIRE_JUMP) & (np.diff(time_s[read]) <= _LOW_FOR_S)]:
        if (up := np.searchsorted(ups, down)) < len(ups):
            loose[down : ups[up]] = True
    return loose


def _collapses(log: StringLog) -> Iterator[LogReadings]:
    """How low the others drove each cell that fell far behind them. Some are too low for any chemistry."""
    usual_v = np.nanmedian(median_cell_v(thinned(log.voltage_v, SAMPLED_ROWS)))
    rows = 1 + np.flatnonzero((log.voltage_v[:-1] < _FALLING * usual_v).any(axis=1))
    rows = rows[median_cell_v(log.voltage_v[rows]) > _STRING_CONNECTED * usual_v]
    if len(rows):
        lowest_v = np.fmin.reduce(np.where(log.voltage_v[rows - 1] < _FALLING * usual_v, log.voltage_v[rows], np.nan))
        yield LogReadings(Quantity.LOADED_VOLTAGE, lowest_v)
        collapsed = np.where(lowest_v < _COLLAPSED * usual_v, 0.0, np.nan)
        yield LogReadings(Quantity.HAZARD, collapsed, code=Flag.OVER_DISCHARGED.value)


def _judge_lowest(evidence: Evidence) -> Iterator[pl.DataFrame]:
    volts, rows = pl.col("value"), evidence.voltages(*_LOWEST)
    allowance_v = pl.when(quantity=Quantity.LOADED_VOLTAGE.value).then(UNDER_LOAD_V).otherwise(0)
    yield _with_outcome(rows, volts < evidence.lowest_v - allowance_v, _LOWEST_TAP)
    for (header,), guessed in evidence.typed(evidence.of(Quantity.MAYBE_VOLTAGE)).group_by("column"):
        # Under a header that names a voltage, only those that were not read at rest are left over.
        allowed_v = evidence.lowest_v - UNDER_LOAD_V * bool(VOLTAGE.search(header_words(header)))
        highest_v = evidence.limits.overcharged_v or _USUAL_END_V
        yield asked_of_entries(guessed.filter(~volts.is_between(allowed_v, highest_v)), Doubt.UNKNOWN_VOLTAGE)
    if evidence.cells.select(IS_MODULE.any()).item():
        yield unread_taps(evidence)
        tapless = rows.filter(IS_MODULE, ~_is_of_a_cell(_LOWEST_TAP).any().over("cell_id"))
        yield from _hidden_in_modules(with_origin(tapless, evidence), evidence)


def _is_of_a_cell(extreme: str) -> pl.Expr:
    """Whether a reading is of a single cell, of a numbered tap, or of the tap that these words call the extreme one."""
    return ~IS_MODULE | (IS_TAP & pl.col("column").str.contains(rf"(?i)\d$|{extreme}"))


def _with_outcome(rows: pl.DataFrame, fails: pl.Expr, extreme: str) -> pl.DataFrame:
    could_fail = _is_of_a_cell(extreme) if rows.select(IS_MODULE.any()).item() else True
    return rows.with_columns(failed=pl.when(fails | could_fail).then(fails))


def _hidden_in_modules(rows: pl.DataFrame, evidence: Evidence) -> Iterator[pl.DataFrame]:
    """Without its tap, a dead cell shows as a module that rests below like ones, or holds more than its voltage shows.

    Where neither could have shown it, and the module's voltages would fit one cell fewer, someone must measure.
    """
    volts, usual_v, series, alike = pl.col("value"), pl.col("usual"), pl.col(SERIES), (*TYPE, "column")
    full_v, stored_v = by_chemistry(lambda own: own.full_v), by_chemistry(lambda own: own.stored_v)
    on_arrival = (pl.col("quantity") == Quantity.LOWEST_VOLTAGE) & pl.col("code").is_null() & pl.col("column").is_null()
    if (rows := rows.filter(on_arrival | pl.col("quantity").is_in([*map(str, AT_REST)]))).is_empty():
        return
    # Modules from several packs arrive in groups, each at its own charge. The files may say which.
    lot, of_one_pack = among_like_modules(rows, alike), among_like_modules(rows, (*alike, "file", "origin"))
    emptier = among_like_modules(lot.filter(volts <= usual_v), alike, _FEWEST_IN_HALF)
    stands_out = (usual_v - volts > pl.col("reach")) | ((volts < stored_v) & (usual_v >= stored_v))
    odd = pl.concat([lot, of_one_pack, emptier]).filter(stands_out, pl.col("one_cell") < evidence.lowest_v)
    odd = odd.unique(["cell_id", "value"], keep="first")
    text = pl.format("{} V, where others show {} V", number(volts * series), number(usual_v * series, 3))
    yield asked_of_readings(odd, Doubt.DEAD_CELL, text, series)

    emptied = half_cycles(evidence).join(rows, "cell_id", "semi").filter(~pl.col("is_charge"), volts < stored_v)
    start_v = pl.col("high") + by_chemistry(lambda own: own.hysteresis_v)
    allowed_ah = (pl.col("maybe_lost_pct") + _CURVES_APART_PCT) / 100 * pl.col("known_ah")
    sloping = emptied.filter(by_chemistry(lambda own: own.is_flat) == 0).with_columns(high=start_v, value=0.0)
    gave_more = with_lost_charge(sloping).filter(pl.col("size_ah") > allowed_ah)
    text = pl.format("{} V, but gives {} Ah from there", number(pl.col("high") * series, 3), number("size_ah", 3))
    yield asked_of_readings(gave_more.join(odd, "cell_id", "anti"), Doubt.DEAD_CELL, text, series)

    # It passes if its other cells cannot be full enough to hide one, or if like modules lie close together. But a
    # charger brings every module to the same voltage, even by overcharging the cells that are left.
    would_show = (usual_v - series * pl.col("reach") >= evidence.lowest_v).fill_null(False)
    others_v = (
        pl.when(volts > by_chemistry(lambda own: own.rested_full_v)).then(full_v + _OVERFILLED_V)
        .when(would_show).then("fullest")
        .otherwise(full_v)
    )  # fmt: skip
    compared = pl.concat([lot, of_one_pack])
    like_others = compared.filter(would_show, volts - usual_v <= pl.col("reach"))
    passed = compared.filter(series * volts - (series - 1) * others_v >= evidence.lowest_v)
    yield passed.with_columns(failed=False)
    too_high = evidence.voltages(Quantity.HIGHEST_VOLTAGE).filter(series * volts > (series - 1) * full_v)
    screened = evidence.of(Quantity.TEST_VOLTAGE).filter(code=OF_RESULT)  # with more evidence than a result keeps
    decided = pl.concat(cells["cell_id"] for cells in (passed, like_others, odd, emptied, too_high, screened)).implode()
    unsure = (
        rows.filter(~pl.col("cell_id").is_in(decided)).sort("first_source", "value").unique("cell_id", keep="first")
    )
    text = number(volts * series) + " V"
    yield asked_of_readings(unsure, Doubt.UNMEASURED_TAPS, text, pl.col("first_source"), most_singly=0)


def _highest_in(log: Log) -> Iterator[LogReadings]:
    """The highest voltage that each cell stayed above for `_HIGH_FOR_S`; and that of a few rows, if far higher."""
    if isinstance(log, StepTable):
        rests = (log.steps.direction == 0) & (log.steps.duration_s >= _HIGH_FOR_S)
        yield LogReadings(Quantity.HIGHEST_VOLTAGE, np.fmax.reduce(log.steps.last_v[rests], initial=np.nan))
    elif len(log.time_s) >= MIN_HELD_ROWS and log.time_s[-1] > log.time_s[0]:
        yield LogReadings(Quantity.HIGHEST_VOLTAGE, held_v := _highest_held_v(log, _HIGH_FOR_S))
        if (np.fmax.reduce(log.voltage_v) > held_v + PEAK_V).any():
            peak_v = _highest_held_v(log, 0)
            yield LogReadings(Quantity.HIGHEST_VOLTAGE, np.where(peak_v > held_v + PEAK_V, peak_v, np.nan), code=PEAK)
        yield from _overfilled_lfp(log) if isinstance(log, Trace) else ()


def _overfilled_lfp(log: Trace) -> Iterator[LogReadings]:
    """An LFP cell that was taken for an oxide has been charged as one, but its discharge gives it away."""
    steps = steps_of(log)
    discharges = np.flatnonzero((steps.direction < 0) & (steps.duration_s > _LOW_FOR_S))
    for before, step in pairwise([0, *discharges]):
        if (top_v := steps.last_v[before:step].max(initial=0)) > LFP.highest_v:
            low_v, typical_v, high_v = np.interp(
                steps.start_s[step] + steps.duration_s[step] * np.array([0.9, 0.5, 0.1]), log.time_s, log.voltage_v
            )
            if looks_like_lfp(typical_v, high_v - low_v):
                yield odd_log(f"a cell at {top_v:.2g} V that then discharges at {typical_v:.2g} V, as LFP does")
                return


def _highest_held_v(log: Trace | StringLog, held_s: float) -> Array:
    held_v = held_voltages_v(log.time_s, log.voltage_v.reshape(len(log.time_s), -1), held_s, np.fmin)
    if held_v.shape[1] >= _FEWEST_PEERS:
        level_v = median_cell_v(held_v)[:, None]
        above_v = np.pad(held_v - level_v, ((0, 0), (1, 1)))
        own_v, neighbour_v = above_v[:, 1:-1], np.fmin(above_v[:, :-2], above_v[:, 2:])
        loose = (own_v > _WIRE_V) & (np.abs(own_v + neighbour_v) < own_v / 4)
        # Among single cells, a module's voltage is a sensor's error code, and must not hide what the cell held.
        held_v[loose | ((held_v >= _ERROR_CODE_V) & (np.fmax.reduce(level_v) < _ERROR_CODE_V))] = np.nan
    return np.asarray(np.fmax.reduce(held_v))


def _judge_highest(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """Some types are rated above their chemistry's usual end of charge. So without a setting, that is a question."""
    volts, rows = pl.col("value"), evidence.voltages(Quantity.HIGHEST_VOLTAGE)
    # A high-voltage cell sinks once it is off the charger, and is not logged among ordinary ones.
    ordinary = pl.col("column").is_not_null()
    if evidence.observations.has(Quantity.HIGHEST_VOLTAGE):
        ordinary |= ((pl.len() >= _FEWEST_PEERS) & (volts.median() < _ORDINARY_V)).over("file")
    highest_v = by_chemistry(lambda chemistry: chemistry.highest_v)
    highest_v = pl.when(ordinary).then(highest_v.clip(upper_bound=NMC.highest_v)).otherwise(highest_v)
    usual_v = _USUAL_END_V
    if rated_v := evidence.limits.overcharged_v:
        highest_v = usual_v = pl.lit(rated_v)
    rows = rows.filter(pl.col("code").ne_missing(PEAK) | (volts > highest_v + PEAK_V))
    possible, in_doubt = volts < UNKNOWN.module_v, (volts > usual_v) & (volts <= highest_v)
    yield _with_outcome(rows.filter(possible), volts > highest_v, _HIGHEST_TAP)
    rating = number((volts / _RATING_STEP_V - 1e-9).ceil() * _RATING_STEP_V) + " V"
    worst = rows.filter(in_doubt).sort("value").unique("cell_id", keep="last")
    yield asked(worst, Doubt.HIGH_VOLTAGE, pl.format("{} {}", pl.col("chemistry").fill_null(""), "text"), text=rating)
    whole = number(volts * pl.col("cells_in_series")) + " V"
    yield asked_of_readings(rows.filter(~possible), Doubt.IMPOSSIBLE_VOLTAGE, whole, pl.lit(""))


def chemistry_doubts(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """A doubt on every cell of a chemistry that most of its cells' voltages contradict: its limits would be wrong."""
    if not evidence.observations.has(*AT_REST, Quantity.LOWEST_VOLTAGE, Quantity.HIGHEST_VOLTAGE):
        return
    volts, is_known = pl.col("value"), pl.col("chemistry").is_in(list(CHEMISTRIES)).fill_null(False)
    # Among cells of unknown chemistry that mostly rest where LFP does, some would be overcharged LFP cells. That is no
    # question of chemistry: its answer would hold for the whole lot, and so put two chemistries in one pack.
    unknown, above_lfp = evidence.voltages().filter(~is_known), volts > LFP.full_v + CHARGER_TOLERANCE_V
    if unknown.filter(above_lfp).height:
        like_lfp = volts.quantile(0.5, "lower").over("chemistry").is_between(*LFP_MOSTLY_RESTS_V)
        high = unknown.group_by("chemistry", "cell_id").agg(volts.max()).filter(like_lfp, above_lfp)
        yield asked_of_readings(high, Doubt.ABOVE_LFP, number(volts, 3) + " V", pl.lit(""))

    # Other fast tests than a pack's log are often made on emptied cells, which rest where LFP does.
    emptied = pl.col("cell_id").is_in(evidence.of(Quantity.TEST).filter(pl.col("code") != "pack")["cell_id"].implode())
    rows = evidence.voltages(Quantity.LOWEST_VOLTAGE, Quantity.HIGHEST_VOLTAGE).filter(
        is_known, volts < UNKNOWN.module_v
    )
    for (name,), readings in rows.filter(pl.col("code").ne_missing(PEAK)).group_by("chemistry"):
        own = CHEMISTRIES[name]
        limit_v = pl.when(quantity=Quantity.HIGHEST_VOLTAGE.value).then(own.highest_v).otherwise(own.full_v)
        cells = readings.group_by("cell_id").agg(volts.max(), too_high=(volts > limit_v).any())
        too_high, on_plateau = cells["too_high"].sum(), cells.filter(~emptied)["value"].is_between(*LFP_MOSTLY_RESTS_V)
        is_high = own.full_v < UNKNOWN.full_v and too_high >= _FEWEST_TOO_HIGH and 2 * too_high > cells.height
        is_lfp = len(on_plateau) >= FEWEST_TO_COMPARE and on_plateau.sum() >= _SHARE_ON_PLATEAU * len(on_plateau)
        if is_high or (is_lfp and own.stored_v > LFP_MOSTLY_RESTS_V[0]):
            text = f"These do not look like {name.upper()}: the typical cell shows {np.median(cells['value']):.2f} V, "
            text += "which is too high" if is_high else "which is where LFP rests"
            yield asked(evidence.cells.filter(chemistry=name), Doubt.CHEMISTRY, name, text=pl.lit(text))


def may_break_limits(quantity: Quantity, value: float, options: ReadOptions) -> bool:
    """Whether a log's reading must reach the judgement even without a test, as that of a cell too dead to start on."""
    own = CHEMISTRIES.get(options.chemistry or "", NMC)
    cell_v = value / (options.series or own.likeliest_series(value)) if value >= UNKNOWN.module_v else value
    if quantity in _LOWEST:
        return cell_v < own.over_discharged_v - UNDER_LOAD_V * (quantity is Quantity.LOADED_VOLTAGE)
    return quantity is Quantity.HIGHEST_VOLTAGE and cell_v > own.full_v + CHARGER_TOLERANCE_V


OVER_DISCHARGE = Check(
    Flag.OVER_DISCHARGED,
    "V",
    (*AT_REST, *_LOWEST, Quantity.MAYBE_VOLTAGE),
    _judge_lowest,
    partial(_with_extreme_tap, _lowest_in, "lowest"),
)
OVERCHARGE = Check(
    Flag.OVERCHARGED,
    "V",
    (*AT_REST, Quantity.HIGHEST_VOLTAGE),
    _judge_highest,
    partial(_with_extreme_tap, _highest_in, "highest"),
)
