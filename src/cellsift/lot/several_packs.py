"""String logs whose cells have the same names. They are of separate packs, unless they show that they are of one.

Thresholds are our own choice, for the reason beside each.
"""

from collections import Counter
from dataclasses import replace
from datetime import UTC
from itertools import combinations, product
from pathlib import PurePath

import numpy as np
import polars as pl

from cellsift.cells.observations import Observations, Quantity, observed
from cellsift.cells.questions import ONE_PACK, Doubt, answer_by_id
from cellsift.core.arrays import Array, Columns, floats, thinned
from cellsift.core.messages import Message
from cellsift.core.records import DAY_S, StringLog, median_cell_v
from cellsift.core.wording import some
from cellsift.io.loading import LoadedInputs
from cellsift.signals.ordinary_use import MIN_DAYS, quiet_rows

STRING_TABLES = CLOCK_TABLE, PATTERN_TABLE = "string voltage by the clock", "string pattern"
_MOMENTS = ("first_v", "last_v", "lowest_v", "highest_v")  # each cell's voltage when the string's was that
_SLOT_S = 600  # between the readings that are kept
_FEWEST_SLOTS = 3  # in common: logs that follow each other may share one or two
_SAME_V = 0.0005  # two exports of one log agree to the last digit
_MISSING_SHARE = 0.05  # of the cells, or else one, may lack a sensor in one of a pack's logs
_MIN_SPREAD_V = 0.001  # more even cells rank by the sensors' noise
_BY_CHANCE = 0.001  # for one comparison: the chance that the cells of another pack rank so alike
_LEAST_CORRELATION = {True: 0.4, False: 0.7}  # over weeks of ordinary use, and between two moments
_SAME_LEVEL = 0.03  # of the voltage: so near, the cells of one pack keep their order
_FEWEST_RANKED = 8  # fewer cells could not show that they rank alike


def string_tables(log: StringLog) -> dict[str, Columns]:
    """What tells this string from another: its cells' order in voltage, and its voltage by the clock."""
    voltage_v = np.vstack((thinned(log.voltage_v, 2000), log.voltage_v[-1:]))
    voltage_v = voltage_v[np.isfinite(voltage_v).sum(axis=1) == np.isfinite(voltage_v).sum(axis=1).max()]
    level_v, usual_v = median_cell_v(voltage_v), np.full(len(log.cell_ids), np.nan)
    if np.ptp(log.time_s) >= MIN_DAYS * DAY_S and len((quiet := quiet_rows(log)).day):
        usual_v = median_cell_v(quiet.offset_v.T)
    moments = dict(zip(_MOMENTS, voltage_v[[0, -1, level_v.argmin(), level_v.argmax()]], strict=True))
    tables: dict[str, Columns] = {PATTERN_TABLE: {"cell_id": pl.Series(log.cell_ids), "usual_v": usual_v, **moments}}
    if log.started:
        start_s = log.started.replace(tzinfo=log.started.tzinfo or UTC).timestamp()
        slots, rows = np.unique((start_s + log.time_s - log.time_s[0]) // _SLOT_S, return_index=True)
        tables[CLOCK_TABLE] = {"slot": slots, "string_v": np.nansum(log.voltage_v[rows], axis=1)}
    return tables


def with_packs_apart(
    loaded: LoadedInputs, one_pack: bool | None, known: Observations, warnings: list[Message]
) -> tuple[LoadedInputs, Observations]:
    """The inputs, where a file's name leads the ids unless its logs are of one pack; and the doubts on that."""
    if (rows := loaded.tables.get(PATTERN_TABLE)) is None or one_pack:
        return loaded, Observations()
    cells = rows.unique(["file", "cell_id"], maintain_order=True)
    logs = {str(file): log for (file,), log in cells.partition_by("file", as_dict=True).items()}
    clock = loaded.tables.get(CLOCK_TABLE, pl.DataFrame(schema={"file": pl.String, "slot": pl.Float64}))
    answers = answer_by_id(known)
    first_of_pack, unclear = dict[str, str](), dict[str, str]()
    for files in _linked(cells.group_by("cell_id").agg(pl.col("file").sort())["file"].unique().to_list()):
        subject = "|".join(files)
        if len(files) == 1 or answers.get(Doubt.SEVERAL_PACKS.id_of(subject)) == ONE_PACK:
            continue
        pairs = combinations(files, 2)
        are_one = {(a, b): _are_one(logs[a], logs[b], clock) if one_pack is None else False for a, b in pairs}
        packs = _linked([[file] for file in files] + [list(pair) for pair, same in are_one.items() if same])
        if len(packs) == 1 and False not in are_one.values():
            cause = "{files:some} show the same pattern of voltages, so they were taken for logs of one pack"
            remedy = "If they are not, set {@read.one_pack} to false"
            warnings.append(Message("taken-for-one-pack", cause, remedy, files=files))
            continue
        if any(are_one[pair] is False for pack in packs for pair in combinations(pack, 2)):
            packs = [[file] for file in files]
        first_of_pack |= {file: pack[0] for pack in packs for file in pack}
        if any(all(are_one[min(pair), max(pair)] is None for pair in product(*two)) for two in combinations(packs, 2)):
            unclear |= dict.fromkeys(files, subject)
        cause = "{files:some} name their cells alike. They were taken for separate packs, whose names lead the ids"
        remedy = "If each is a module that stays whole, give {@series}. If they are logs of one pack, set "
        remedy += "{@read.one_pack} to true"
        warnings.append(Message("packs-kept-apart", cause, remedy, files=files))
    stems = {file: PurePath(file.removesuffix(".gz")).stem for file in set(first_of_pack.values())}
    uses = Counter(stems.values())
    leads = {file: f"{stems[first] if uses[stems[first]] == 1 else first}-" for file, first in first_of_pack.items()}
    ids = (pl.col("file").replace_strict(leads, default="") + pl.col("cell_id")).alias("cell_id")
    renamed = {name: table.with_columns(ids) for name, table in loaded.tables.items() if leads and "cell_id" in table}
    doubts = []
    for file, subject in unclear.items():
        about = {"code": Doubt.SEVERAL_PACKS.value, "column": subject, "text": some(subject.split("|"))}
        doubts.append(observed(Quantity.DOUBT, logs[file].select(ids, "file"), **about))
    return replace(loaded, tables={**loaded.tables, **renamed}), Observations.joined(doubts)


def _linked(lists: list[list[str]]) -> list[list[str]]:
    """The lists, joined wherever they share an entry."""
    groups: list[set[str]] = []
    for entries in lists:
        linked = set(entries).union(*(group for group in groups if not group.isdisjoint(entries)))
        groups = [*(group for group in groups if group.isdisjoint(entries)), linked]
    return sorted(map(sorted, groups))


def _are_one(a: pl.DataFrame, b: pl.DataFrame, clock: pl.DataFrame) -> bool | None:
    """Whether two logs are of one pack; None if they do not show it."""
    if abs(a.height - b.height) > max(1, _MISSING_SHARE * a.height):
        return False
    a_clock, b_clock = (clock.filter(file=log["file"][0]) for log in (a, b))
    if len(at_once := a_clock.join(b_clock, "slot")) >= _FEWEST_SLOTS:
        return bool(np.median(np.abs(at_once["string_v"] - at_once["string_v_right"])) <= _SAME_V)
    both = a.join(b, "cell_id")
    if (in_use := _rank_alike(floats(both, "usual_v"), floats(both, "usual_v_right"), in_use=True)) is not None:
        return in_use
    verdicts = []
    for ours, theirs in product(_MOMENTS, repeat=2):
        our_v, their_v = floats(both, ours), floats(both, f"{theirs}_right")
        if np.isfinite(our_v + their_v).any():
            alike = _rank_alike(our_v, their_v, in_use=False)
            comparable = abs(np.nanmedian(our_v) / np.nanmedian(their_v) - 1) < _SAME_LEVEL
            verdicts.append(alike if alike or comparable else None)
    return True if True in verdicts else False if False in verdicts else None


def _rank_alike(ours: Array, theirs: Array, *, in_use: bool) -> bool | None:
    """Whether the cells have the same order in both. None if they are too few or too even to tell."""
    from scipy.stats import spearmanr

    read = np.isfinite(ours + theirs)
    if read.sum() < _FEWEST_RANKED or min(ours[read].std(), theirs[read].std()) < _MIN_SPREAD_V:
        return None
    correlation, chance = spearmanr(ours[read], theirs[read], alternative="greater")
    if correlation < _LEAST_CORRELATION[in_use]:
        return False
    return True if chance < _BY_CHANCE else None
