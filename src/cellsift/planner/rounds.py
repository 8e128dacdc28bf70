"""The next round of full tests, and how many more are to come. Start at `next_round`. Numbers are our own choice.

What a cell's capacity would teach of the others follows from how alike their fast tests are.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.core.flags import UNTRUSTED_FLAGS, Flag, has_flag
from cellsift.core.large_tables import SLICE_ROWS
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED, Route
from cellsift.core.settings import Settings
from cellsift.fast_tests.base import Features
from cellsift.lot.opening import Lot
from cellsift.parallel.runner import one_thread
from cellsift.results.summary import Standing
from cellsift.soh.gaussian import kernels_for
from cellsift.soh.lot_estimates import LotEstimates
from cellsift.soh.model import estimator_inputs
from cellsift.soh.predictors import FeatureSets, subsample, take_rows
from cellsift.soh.training_set import cell_groups, sound_rows

FIRST_CELLS = 10  # one more than an interval needs
SPOT_CHECKS = 5  # of a stored model on a new lot: they show a bias of about the size of its usual error
_NO_ESTIMATE_DOUBT = 0.04  # less than any open risk: such a cell needs its test anyway, and teaches the model nothing
_SETTLED_BY_OTHERS = 0.25  # a cell whose doubt is below this may yet be settled by what the model learns
_LITTLE_SAVED_PCT = 60  # of a lot's cells need a full test
MAX_CANDIDATES = 400  # in a larger lot the rarest outliers would take every place
_CANDIDATES_PER_PLACE = 25  # in a round: the time grows with the square of the candidates
MAX_MEASURED = 200  # more measured cells hardly change the choice, and cost time
NOISE_VARIANCE = 0.1  # of a capacity, as a share of what the features explain

_MEASURED = pl.col("capacity_source") == "measured"
_OPEN = (pl.col("route") == Route.RETEST) & ~_MEASURED
_DOUBT = (
    pl.when(has_flag(Flag.UNFAMILIAR)).then(0.5)
    .otherwise(pl.min_horizontal("risk_pct", 100 - pl.col("risk_pct")) / 100)
    .fill_null(_NO_ESTIMATE_DOUBT)
    .alias("doubt")
)  # fmt: skip


def first_cells(lot: Lot, allowed: pl.Series, seed: int, number: int) -> list[str]:
    """So many cells or more to begin with. They do not depend on what is measured, so they stay until all are."""
    return worth_measuring(lot, allowed, (), max(number, FIRST_CELLS) * len(lot.features), seed)


def next_round(
    lot: Lot, estimated: LotEstimates, cells: pl.DataFrame, impartial: Sequence[str], settings: Settings
) -> list[str]:
    """The ids of the cells to measure next. The lot, its estimates and its judged `cells` go row for row.

    The `impartial` ones would show whether the user's own references are a fair sample.
    """
    allowed, measured, is_open = cells.select(allowed=~BARRED, measured=_MEASURED, is_open=_OPEN).get_columns()
    known, unchecked = cells["cell_id"].filter(measured), estimated.estimates["unchecked"]
    first_due, pool = 0, allowed
    if unchecked.any():
        of_new_lot = pl.Series(np.isin(estimated.lot_numbers, estimated.lot_numbers[unchecked.to_numpy()]))
        checks = measured & of_new_lot & ~cells["cell_id"].is_in(list(estimated.contradicted))
        first_due, pool = SPOT_CHECKS - int(checks.sum()), allowed & of_new_lot
    elif is_open.any() and not estimated.estimates["low"].count():
        have = estimated.cells["physical_cell"].filter(measured).n_unique()
        first_due = max(FIRST_CELLS - have, min(settings.channels, 2))
    if first_due > 0:
        first = first_cells(lot, pool, settings.seed, min(known.len(), 3 * FIRST_CELLS) + first_due)
        if due := [cell_id for cell_id in first if cell_id not in known][:first_due]:
            return due
    if not is_open.any():
        return []
    if len(impartial) >= settings.channels:
        return list(impartial)
    # Without a nominal capacity, a full test settles no cell.
    doubts = cells.filter(is_open, pl.col("nominal_ah").is_not_null() | pl.col("soh_pct").is_not_null())
    doubts = doubts.filter(~pl.col("cell_id").is_in(list(impartial))).select("cell_id", _DOUBT)
    return [*impartial, *most_doubtful(lot, doubts, measured, settings.channels - len(impartial), settings.seed)]


def with_asked(cells: pl.DataFrame, suggested: Sequence[str], asked: Sequence[str]) -> list[str]:
    """The round, led by the cells that were asked for before and still lack a capacity. They may be on the tester."""
    waiting = set(cells.filter(~BARRED, ~_MEASURED, pl.col("cell_id").is_in(list(asked)))["cell_id"])
    kept = [cell_id for cell_id in dict.fromkeys(asked) if cell_id in waiting]
    return [*dict.fromkeys([*kept, *suggested])][: max(len(kept), len(suggested))]


def standing_of(cells: pl.DataFrame, suggested: Sequence[str], model: Mapping[str, Any] | None) -> Standing:
    """How many cells are settled, about how many full tests are to come, and how many bad cells may have passed.

    `model` is the summary's entry. While it is unchecked, its intervals are too wide for a forecast.
    """
    asked = pl.col("cell_id").is_in(list(suggested))
    unusable = set(UNTRUSTED_FLAGS) - {Flag.UNFAMILIAR, Flag.LOT_SHIFTED}
    without_chance = pl.col("risk_pct").is_null() | has_flag(*unusable)
    needs_test = pl.when(without_chance).then(1).otherwise((_DOUBT / _SETTLED_BY_OTHERS).sqrt().clip(0, 1))
    foreseeable = pl.col("risk_pct").is_not_null().any() & (not model or model["checked_on_this_lot"])
    settled, to_go, below, can_tell = cells.select(
        settled=(~pl.col("route").is_in((Route.RETEST, Route.HOLD))).sum(),
        to_go=asked.sum() + needs_test.filter(_OPEN & ~asked).sum(),
        below=pl.col("risk_pct").filter(route=Route.REUSE.value).sum() / 100,
        can_tell=foreseeable | ~(_OPEN & ~asked).any(),
    ).row(0)
    return {
        "settled": settled,
        "full_tests_to_go": round(to_go) if can_tell else None,
        "expected_below_limit": round(below, 2),
    }


def saving_warnings(lot: Lot, cells: pl.DataFrame, standing: Standing, limit_pct: float) -> Iterator[Message]:
    """While there is time to change the test: that it will save little on this lot."""
    measured, safe = cells.select(_MEASURED.sum(), (~BARRED).sum()).row(0)
    to_go = standing["full_tests_to_go"] or 0
    if cells["risk_pct"].count() and to_go > measured and 100 * (measured + to_go) > _LITTLE_SAVED_PCT * safe:
        cause = "The fast test will save little on this lot: about {share_pct:.0f}% of its cells need a full test, "
        cause += "since it cannot tell on which side of {limit_pct:g}% they lie"
        better = [procedure.test.better_test(procedure.recipe) for procedure in lot.procedures.values()]
        remedy = "; ".join([*filter(None, better), "a limit further from the lot's usual SOH needs fewer"])
        facts = {"share_pct": 100 * (measured + to_go) / safe, "limit_pct": limit_pct}
        yield Message("little-saved", cause, remedy[0].upper() + remedy[1:], **facts)


class Likeness:
    """How the capacities of some cells vary together, before any is measured and as more are."""

    def __init__(self, lot: FeatureSets, pool: Indices, measured: Mask, seed: int) -> None:
        """Of the `pool`, whose rows come first, given the cells that are `measured` already."""
        known = np.flatnonzero(measured)
        rows = np.concatenate((pool, known[subsample(len(known), MAX_MEASURED, seed)]))
        sample = take_rows(lot, subsample(len(next(iter(lot.values()))), 2 * MAX_CANDIDATES, 0))
        kernels, self.covariance = list(kernels_for(sample)), np.ones((len(rows), len(rows)))
        for kernel in kernels:
            points = kernel.projection(lot[kernel.feature_set][rows])
            self.covariance += kernel(points, points) / len(kernels)
        for row in range(len(pool), len(rows)):
            self.measure(row)

    @property
    def variance(self) -> Array:
        return np.diag(self.covariance) + NOISE_VARIANCE

    def measure(self, row: int) -> None:
        column = self.covariance[:, row] / np.sqrt(self.variance[row])
        self.covariance -= np.outer(column, column)


def most_informative(x: FeatureSets, measured: Mask, groups: Indices, number: int, seed: int) -> Indices:
    """Choose `number` rows that are not `measured`: by turns the one that tells most of the rest, and the least known.

    Each of the `groups`, which are physical cells, gets a second row only when every other has one. The seed is for
    subsampling a large lot.
    """
    pool = np.flatnonzero(~measured)
    pool = pool[subsample(len(pool), max(MAX_CANDIDATES, number), seed)]
    likeness, size = Likeness(x, pool, measured, seed), len(pool)
    free, of_new_cell = np.ones(size, dtype=bool), ~np.isin(groups[pool], groups[measured])
    chosen: list[int] = []
    while len(chosen) < min(number, size):
        variance = likeness.variance[:size]
        is_odd = len(chosen) % 2  # a few bad cells hardly add to the variance of a lot, and must still be met
        worth = variance if is_odd else (likeness.covariance[:size, :size] ** 2).sum(axis=0) / variance
        chosen.append(row := int(np.where(of_new_cell if of_new_cell.any() else free, worth, -1).argmax()))
        free[row] = False
        of_new_cell &= groups[pool] != groups[pool[row]]
        likeness.measure(row)
    return pool[chosen]


def worth_measuring(lot: Lot, allowed: pl.Series, known: Collection[str], number: int, seed: int) -> list[str]:
    """The ids of up to `number` of the `allowed` cells, shared among the kinds of test: each needs references."""
    cells, chosen = lot.cells.select("cell_id", "physical_cell").filter(allowed), list[str]()
    if cells.height > (most := max(SLICE_ROWS, number + len(known))):  # only a few hundred become candidates anyway
        drawn = cells["cell_id"].gather(subsample(cells.height, most, seed))
        cells = cells.filter(pl.col("cell_id").is_in([*drawn, *known]))
    for tests_left, features in zip(range(len(lot.features), 0, -1), lot.features.values(), strict=True):
        cell_ids, x = _mean_features(features, cells["cell_id"])
        measured = cell_ids.is_in([*known, *chosen]).to_numpy()
        if not measured.all():
            share = -(-(number - len(chosen)) // tests_left)  # rounded up
            groups = cell_groups(cells[cells["cell_id"].search_sorted(cell_ids)])
            with one_thread():
                chosen += cell_ids.gather(most_informative(x, measured, groups, share, seed)).to_list()
    return chosen


def most_doubtful(lot: Lot, doubts: pl.DataFrame, measured: pl.Series, number: int, seed: int) -> list[str]:
    """Of the `doubts`, by `cell_id` and `doubt`, the largest; less what a cell that was chosen before would explain."""
    candidates = max(min(_CANDIDATES_PER_PLACE * number, MAX_CANDIDATES), number)
    doubts = doubts.sort("doubt", "cell_id", descending=[True, False]).head(candidates)
    known_ids = lot.cells["cell_id"].filter(measured)
    doubt, place = doubts["doubt"].to_numpy().copy(), np.full(doubts.height, -1)
    likeness = None
    if features := max(lot.features.values(), key=lambda features: features.usable.sum(), default=None):
        sample = lot.cells["cell_id"].gather(subsample(lot.cells.height, 2 * MAX_CANDIDATES, seed))
        cell_ids, x = _mean_features(features, pl.concat([doubts["cell_id"], known_ids, sample]))
        tested = doubts["cell_id"].is_in(cell_ids.implode()).to_numpy()
        if tested.any():
            place[tested] = np.arange(tested.sum())
            pool = cell_ids.search_sorted(doubts["cell_id"].filter(tested)).to_numpy().astype(np.intp)
            with one_thread():
                likeness = Likeness(x, pool, cell_ids.is_in(known_ids.implode()).to_numpy(), seed)
    chosen: list[int] = []
    while len(chosen) < min(number, doubts.height):
        chosen.append(row := int(doubt.argmax()))
        if likeness and place[row] >= 0:
            before = likeness.variance
            likeness.measure(place[row])
            doubt *= np.where(place >= 0, (likeness.variance / before)[place], 1)
        doubt[row] = -np.inf
    return doubts["cell_id"].gather(chosen).to_list()


def _mean_features(features: Features, allowed: pl.Series) -> tuple[pl.Series, FeatureSets]:
    """The allowed cells that have a sound test, and the mean features of each one's tests."""
    rows = sound_rows(features, allowed)
    cell_ids = features.table["cell_id"].gather(rows)
    first, means = np.flatnonzero(cell_ids.is_first_distinct().to_numpy()), {}
    for name, whole in estimator_inputs(features.inputs, "auto").items() if len(rows) else ():
        x = whole[rows]
        if (x := x.compress(np.isfinite(x).any(axis=0), axis=1)).size:
            x = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
            means[name] = np.add.reduceat(x, first) / np.diff(first, append=len(x))[:, None]
    return cell_ids.gather(first if means else first[:0]), means
