"""A resistance far above that of like cells, measured in the same way, or far above the cell's own in its fast test."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from cellsift.cells.observations import Observations, Quantity
from cellsift.cells.questions import Doubt
from cellsift.cells.types import SERIES, TYPE
from cellsift.core.arrays import Array, floats
from cellsift.core.flags import Flag
from cellsift.core.messages import Message
from cellsift.core.records import StringLog
from cellsift.core.statistics import median_and_deviation
from cellsift.safety.evidence import (
    FEWEST_TO_COMPARE,
    Check,
    Evidence,
    UsualResistance,
    asked_of_entries,
    asked_of_readings,
    number,
)
from cellsift.signals.ordinary_use import MIN_CELLS
from cellsift.signals.resistance import MAX_DELTA_T_S, STATED_DELAY_S, step_resistance_mohm
from cellsift.signals.steps import steps_of

# Our own choice: a few cells show no spread, so only a resistance half as far again above their median counts.
_FEWEST_FOR_MEDIAN, _FEW_CELLS_FACTOR = 3, 1.5
_ALIKE_DELAYS = 3.0  # our own choice: read this much later, a cell's polarisation has added a tenth or more
_OTHER_UNIT = 50  # our own choice: a reading so far below the limit was typed in ohms, or is of a short
_MOST_SAG_V, _CONTACTS_MOHM = 0.75, 20.0  # our own choices: at 1C, from nominal to empty; and a holder's
_KINDS = (Quantity.RESISTANCE, Quantity.TEST_RESISTANCE, Quantity.APPARENT_RESISTANCE, Quantity.FIGURE)
_VALUE = pl.col("value")


def _usual(resistance_mohm: Array) -> UsualResistance | None:
    if len(known := resistance_mohm[resistance_mohm > 0]) < FEWEST_TO_COMPARE:
        return None
    median, deviation = median_and_deviation(np.log(known))
    return float(np.exp(median)), deviation


def usual_resistances(tested: Observations, cells: pl.DataFrame) -> dict[str, UsualResistance]:
    """What is usual in each fast test, in a lot of one cell type."""
    if cells.select(TYPE).n_unique() > 1:
        return {}
    by_test = tested.of(Quantity.TEST_RESISTANCE).select("code", "value").sort("code").partition_by("code")
    return {rows["code"][0]: usual for rows in by_test if (usual := _usual(floats(rows, "value")))}


def tap_resistances(
    log: StringLog, names: Sequence[str], own_mohm: Sequence[float]
) -> Iterator[tuple[Quantity, dict[str, Any]]]:
    """The observations of a module's taps or a built pack's groups. `own_mohm` are the device's figures, if any."""
    mohm = np.array(own_mohm)
    if not len(mohm) and log.has_current and steps_of(log).direction.any():
        mohm = step_resistance_mohm(log.time_s, log.current_a, log.voltage_v)[0]
    if len(read := np.flatnonzero(mohm > 0).tolist()) >= MIN_CELLS:
        usual = {"basis": float(np.median(mohm[read]))}
        yield from ((Quantity.TAP_RESISTANCE, {"cell_id": names[i], "value": mohm[i], **usual}) for i in read)


def _judge(evidence: Evidence) -> Iterator[pl.DataFrame]:
    """A cell fails if it is above the median by the set ratio, and by more than the lot's spread explains."""
    limits, stored = evidence.limits, evidence.of(Quantity.USUAL_RESISTANCE)
    of_model = {row[:2]: row[2:] for row in stored.select("code", "source", "value", "basis").iter_rows()}
    taps = evidence.of(Quantity.TAP_RESISTANCE)
    yield taps.with_columns(failed=_VALUE.gt(_FEW_CELLS_FACTOR * limits.resistance_ratio * pl.col("basis")))
    yield _too_high(evidence)
    for quantity in filter(evidence.observations.has, _KINDS):
        # Two screenings may have tested under other conditions.
        method = ["column"] if quantity is Quantity.RESISTANCE else ["code", "source"]
        rows = evidence.of(quantity)
        if quantity is Quantity.FIGURE:  # in a table of results, over which someone may have typed
            rows = rows.filter(code="resistance_mohm").with_columns(code="column").drop_nulls("code")
        rows = rows.select("cell_id", *method, "value", "basis", "text", "file", "first_source")
        delay_s = pl.col("basis").clip(STATED_DELAY_S) if rows["basis"].count() else None
        later = pl.lit(0) if delay_s is None else (delay_s / delay_s.median().over(method)).log(_ALIKE_DELAYS).round()
        # Each pack was logged at its own temperature, and with its own wiring.
        pack = pl.when(pl.col("code") == "pack", pl.len().over("file") >= FEWEST_TO_COMPARE).then("file")
        of_packs = quantity is not Quantity.RESISTANCE and "pack" in rows["code"]
        rows = evidence.typed(rows).with_columns(later=later.fill_null(0).cast(pl.Int8), pack=pack if of_packs else 0)
        for keys, alike in rows.group_by(*method, *TYPE, "later", "pack"):
            cells = alike if alike["cell_id"].is_unique().all() else alike.group_by("cell_id").agg(_VALUE.median())
            usual = _usual(resistance_mohm := floats(cells, "value"))
            if quantity is Quantity.RESISTANCE and not usual:
                yield _against_own_test(alike, evidence)
            if usual := usual or of_model.get(keys[: len(method)]):
                limit_mohm = usual[0] * max(limits.resistance_ratio, np.exp(limits.lot_deviations / 2 * usual[1]))
            elif len(known := resistance_mohm[resistance_mohm > 0]) >= _FEWEST_FOR_MEDIAN:
                limit_mohm = _FEW_CELLS_FACTOR * limits.resistance_ratio * np.median(known)
            else:
                continue
            if quantity is Quantity.RESISTANCE and (low := alike.filter(_VALUE.lt(limit_mohm / _OTHER_UNIT))).height:
                yield asked_of_entries(low.with_columns(text=number(_VALUE)), Doubt.ODD_NUMBER)
            # An apparent resistance understates how far cells differ. So it can fail a cell, but cannot pass one.
            passed = None if quantity in (Quantity.APPARENT_RESISTANCE, Quantity.FIGURE) else False
            yield alike.with_columns(failed=pl.when(_VALUE.gt(limit_mohm)).then(True).otherwise(passed))


def _too_high(evidence: Evidence) -> pl.DataFrame:
    """Doubts where the others may be as bad or too few, and on rough readings that are far above the others."""
    rows = evidence.of(Quantity.RESISTANCE, Quantity.TEST_RESISTANCE, Quantity.MAYBE_RESISTANCE)
    rows = evidence.typed(rows["cell_id", "quantity", "value", "file", "first_source"])
    is_high = _CONTACTS_MOHM + 1000 * _MOST_SAG_V * pl.col(SERIES) / pl.col("nominal_ah") < _VALUE
    rough = rows.filter(quantity=Quantity.MAYBE_RESISTANCE.value)
    most_mohm = _CONTACTS_MOHM + _FEW_CELLS_FACTOR * evidence.limits.resistance_ratio * _VALUE.median().over(TYPE)
    high = pl.concat([rows.filter(is_high), rough.filter(most_mohm < _VALUE)])
    return asked_of_readings(high, Doubt.ALL_HIGH, number(_VALUE) + " mΩ", pl.col("first_source"), most_singly=0)


def _against_own_test(readings: pl.DataFrame, evidence: Evidence) -> pl.DataFrame:
    """For readings with few others of their kind. They may be of another meter, so they pass no cell."""
    listed = evidence.of(Quantity.RESISTANCE, Quantity.FIGURE).filter(code="resistance_mohm")
    listed = listed.join(evidence.of(Quantity.LISTED), ["cell_id", "source"], "semi")
    tests = pl.concat([evidence.of(Quantity.TEST), listed]).filter(_VALUE > 0)
    both = readings.join(
        tests.select("cell_id", "quantity", tested_mohm=_VALUE, since="first_source", of="file"), "cell_id"
    )
    is_later = (pl.col("first_source") > pl.col("since")) | (
        (pl.col("first_source") == pl.col("since")) & (pl.col("file") != pl.col("of"))
    )
    both = both.filter((pl.col("quantity") == Quantity.TEST) | is_later)
    risen = both.filter(
        pl.col("tested_mohm") == pl.col("tested_mohm").min().over("cell_id", "first_source"),
        evidence.limits.resistance_ratio * pl.col("tested_mohm") < _VALUE,
    )
    return risen.with_columns(
        column=None, text=pl.format("up from {} mΩ in its test", number("tested_mohm")), failed=True
    )


def unchecked_warnings(tested: Observations, checked: pl.Series) -> list[Message]:
    """A warning on the cells that were not `checked`, because their logs are too coarse."""
    ids = tested.of(Quantity.APPARENT_RESISTANCE)["cell_id"]
    ids = ids.filter(~ids.is_in(checked.implode()))
    cause = "{number:#cell was/cells were} not checked for high resistance: {cells:some}. The logged step in voltage "
    cause += "spans more than {limit_s:g} s, so the change in state of charge could hide a bad cell"
    remedy = "Log every few seconds while the current changes, or measure the resistance with a meter"
    facts = {"number": len(ids), "cells": ids, "limit_s": MAX_DELTA_T_S}
    return [Message("resistance-not-checked", cause, remedy, **facts)] if len(ids) else []


CHECK = Check(Flag.HIGH_RESISTANCE, "mΩ", (*_KINDS, Quantity.TAP_RESISTANCE, Quantity.MAYBE_RESISTANCE), _judge)
