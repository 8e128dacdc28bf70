"""String logs whose cells have the same names. They are of one pack, unless they plainly cannot be.

Thresholds are our own choice, for the reason beside each.
"""

from collections import Counter
from dataclasses import replace
from datetime import UTC
from itertools import combinations
from pathlib import PurePath

import numpy as np
import polars as pl

from cellsift.core.arrays import Columns
from cellsift.core.messages import Message
from cellsift.core.records import StringLog
from cellsift.io.loading import LoadedInputs
from cellsift.signals.ordinary_use import MIN_DAYS

CLOCK_TABLE = "string voltage by the clock"
_SLOT_S = 600  # between the readings that are kept
_FEWEST_SLOTS = 3  # in common: logs that follow each other may share one or two
_SAME_V = 0.0005  # two exports of one log agree to the last digit
_MISSING_SHARE = 0.05  # of the cells, or else one, may lack a sensor in one of a pack's logs
_FEWEST_RANKED, _MIN_SPREAD_MV = 24, 1.0  # fewer or more even cells rank by chance
_MIN_RANK_CORRELATION = 0.4  # the offsets of a pack in ordinary use keep their order for months


def clock_readings(log: StringLog) -> list[Columns]:
    """The string's first voltage in each slot of absolute time, if the log has dates."""
    if log.started is None:
        return []
    start_s = log.started.replace(tzinfo=log.started.tzinfo or UTC).timestamp()
    slots, rows = np.unique((start_s + log.time_s - log.time_s[0]) // _SLOT_S, return_index=True)
    return [{"slot": slots, "string_v": np.nansum(log.voltage_v[rows], axis=1)}]


def with_packs_apart(loaded: LoadedInputs, warnings: list[Message]) -> LoadedInputs:
    """Lead the ids by their file's name where logs cannot be of one pack, and warn where they are taken for one."""
    if (rows := loaded.tables.get("pack")) is None:
        return loaded
    cells = rows.select("file", "cell_id", pl.col("^(offset_mv|logged_days)$")).unique(["file", "cell_id"])
    logs = {str(file): log for (file,), log in cells.partition_by("file", as_dict=True).items()}
    clock = loaded.tables.get(CLOCK_TABLE, pl.DataFrame(schema=["file"])).partition_by("file", as_dict=True)
    apart: list[str] = []
    for files in _sharing_ids(cells):
        reasons = (_why_two(logs[a], logs[b], clock.get((a,)), clock.get((b,))) for a, b in combinations(files, 2))
        if reason := next(filter(None, reasons), None):
            cause = "{files:some} name their cells alike, but cannot all be of one pack: {reason}. "
            cause += "Each file was taken for a pack of its own, and its name now leads its cells' ids"
            remedy = "To keep the plain ids, or to join the logs of one pack, screen each pack's files on their own"
            warnings.append(Message("packs-kept-apart", cause, remedy, files=files, reason=reason))
            apart += files
        else:
            cause = "{files:some} name their cells alike, so they were taken for logs of one pack"
            remedy = "If they are of different packs, these results mix them up: screen each pack's files on their own"
            warnings.append(Message("taken-for-one-pack", cause, remedy, files=files))
    if not apart:
        return loaded
    stems = {file: PurePath(file.removesuffix(".gz")).stem for file in apart}
    uses = Counter(stems.values())
    leads = {file: f"{stem if uses[stem] == 1 else file}-" for file, stem in stems.items()}
    ids = (pl.col("file").replace_strict(leads, default="") + pl.col("cell_id")).alias("cell_id")
    renamed = {name: table.with_columns(ids) for name, table in loaded.tables.items() if "cell_id" in table.columns}
    return replace(loaded, tables={**loaded.tables, **renamed})


def _sharing_ids(cells: pl.DataFrame) -> list[list[str]]:
    """The groups of two or more files that are linked by a cell's id."""
    groups: list[set[str]] = []
    for files in cells.group_by("cell_id").agg(pl.col("file").sort())["file"].unique().to_list():
        linked = set(files).union(*(group for group in groups if not group.isdisjoint(files)))
        groups = [*(group for group in groups if group.isdisjoint(files)), linked]
    return sorted(sorted(group) for group in groups if len(group) > 1)


def _why_two(a: pl.DataFrame, b: pl.DataFrame, a_clock: pl.DataFrame | None, b_clock: pl.DataFrame | None) -> str:
    """Why two logs cannot be of one pack; empty if they can."""
    if (both := a.join(b, "cell_id")).is_empty():
        return ""
    if abs(a.height - b.height) > max(1, _MISSING_SHARE * a.height):
        return f"one has {a.height} cells, and another {b.height}"
    if a_clock is not None and b_clock is not None:
        apart_v = a_clock.join(b_clock, "slot").select(pl.col("string_v") - pl.col("string_v_right")).to_numpy()
        if len(apart_v) >= _FEWEST_SLOTS and np.median(np.abs(apart_v)) > _SAME_V:
            return "they show different voltages at the same dates and times"
    # In a single charge or discharge the order depends on the direction and on the state of charge.
    if "logged_days" in a.columns and min(a["logged_days"][0] or 0, b["logged_days"][0] or 0) >= MIN_DAYS:
        offsets = both.select("offset_mv", "offset_mv_right").fill_nan(None).drop_nulls()
        if offsets.height >= _FEWEST_RANKED and offsets.to_numpy().std(axis=0).min() >= _MIN_SPREAD_MV:
            correlation = offsets.select(pl.corr("offset_mv", "offset_mv_right", method="spearman")).item()
            return "their cells rank quite differently in voltage" if correlation < _MIN_RANK_CORRELATION else ""
    return ""
