"""One row for each pulse sequence, from a log or from a table of turning points."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Columns, floats
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.fast_tests.base import texts
from cellsift.fast_tests.pulse.sequences import MOST_PULSES, find_sequences

POINTS = [f"u{i}_v" for i in range(1, 4 * MOST_PULSES + 2)]


def from_log(record: Trace | StepTable, options: ReadOptions) -> Columns | None:
    # A lone pulse may as well be a discharge that broke off, so it counts only when asked for.
    found = find_sequences(record, options.chemistry or record.labels.chemistry, 1 if options.test else 2)
    if found is None:
        return None
    rows = len(found.rest_s)
    # Half of all pulses may be cut short at the voltage limit, but hardly all.
    width_s = np.fmax.reduce(found.widths_s, axis=1)
    soc_pct = np.nan if record.labels.soc_pct is None else record.labels.soc_pct
    return {
        "cell_id": texts(*[record.labels.cell_id] * rows),
        "soc_pct": np.full(rows, soc_pct, dtype=np.float64),
        "charged_ah": found.charged_ah,
        "pulse_width_s": _rounded(width_s),
        "rest_s": _rounded(found.rest_s),
        "slack_s": found.slack_s,
        "voltages_v": found.voltages_v,
        "currents_a": found.currents_a,
        "widths_s": found.widths_s,
    }


def _rounded(seconds: Array) -> Array:
    """To two digits: 4.98 s and 5.02 s are the same setting."""
    return np.array([float(f"{value:.2g}") if value > 0 else np.nan for value in seconds.tolist()])


def from_table(record: CellTable) -> Columns | None:
    table = record.known
    named = [name in table.columns for name in POINTS]
    if not all(named[:3]):
        return None
    last = max(i for i, there in enumerate(named) if there)
    if not all(named[: max(last, 4) + 1]):
        raise InputError(
            f"the column {POINTS[named.index(False)]} is missing from its pulse voltages. Export them all."
        )
    voltages_v = np.full((table.height, len(POINTS)), np.nan)
    for i, name in enumerate(POINTS[: last + 1]):
        voltages_v[:, i] = floats(table, name)
    voltages_v[~((voltages_v > 0) & (voltages_v < 1000))] = np.nan
    width_s = floats(table, "pulse_width_s")
    widths_s = np.where(np.isfinite(voltages_v[:, 1::4]), np.nan_to_num(width_s, nan=1.0)[:, None], np.nan)
    cut = _lists(table, "cut_pulses")
    for pulse in range(MOST_PULSES):
        widths_s[(cut == pulse + 1).any(axis=1), pulse] = 0
    return {
        "cell_id": table["cell_id"],
        "soc_pct": floats(table, "soc_pct"),
        "charged_ah": np.full(table.height, np.nan),
        "pulse_width_s": width_s,
        "rest_s": floats(table, "rest_s"),
        "slack_s": np.zeros(table.height),
        "voltages_v": voltages_v,
        "currents_a": _lists(table, "pulse_currents_a"),
        "widths_s": widths_s,
    }


def _lists(table: pl.DataFrame, name: str) -> Array:
    """A column of numbers joined by `|`, as `features` writes them."""
    values = np.full((table.height, MOST_PULSES), np.nan)
    if name in table.columns:
        parts = table[name].str.split("|")
        for i in range(MOST_PULSES):
            values[:, i] = parts.list.get(i, null_on_oob=True).cast(pl.Float64, strict=False).to_numpy()
    return values
