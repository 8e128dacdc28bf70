"""What the studies share: their context, a sample of measured tests, and fits to parts of it.

The choice of tests, the fits and the error measures are those of `cellsift.soh`, which `screen` uses too.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats, nullable
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.ids import natural_order
from cellsift.core.messages import Message
from cellsift.core.settings import Estimator, Settings
from cellsift.fast_tests.base import Features
from cellsift.lot.opening import Lot
from cellsift.parallel.runner import Runner, one_thread
from cellsift.soh.fitting import FitTask
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.lot_estimates import estimate_lot
from cellsift.soh.model import estimator_inputs, quantity_of
from cellsift.soh.predictors import FeatureSets, take_rows
from cellsift.soh.training_set import cell_groups, sound_rows
from cellsift.soh.validation import mape_pct, mean_of_other_folds, rmse

# How tests are left out: by every fifth physical cell; by runs of consecutive ids, which are more like a new delivery;
# or at random within each cell type, as Tao et al. 2024 do.
SPLITS = ("cell", "blocks", "random")

FOLDS = 5  # the 8:2 split of Tao et al. 2024
# Our own choices.
MAX_ROWS = 1500  # a study makes dozens of fits
MIN_COLUMN_SHARE = 0.7  # a feature that fewer tests have would be mostly filled in

# Our own choice: two thirds of the least error that `screen` counts. It spares most lots a further fit.
SUSPECT_ERROR_PCT = 10.0


class NotApplicableError(InputError):
    """The lot lacks what this study needs. The message says what that is."""


@dataclass(frozen=True, eq=False)
class StudyContext:
    """The lot under study, and how to study it."""

    lot: Lot
    settings: Settings
    runner: Runner
    split: str  # one of `SPLITS`


@dataclass(frozen=True, eq=False)
class Sample:
    """The sound tests of measured cells, a row each. Each is estimated alone, as a single test would be."""

    test: str
    quantity: str  # the column of `cells` that is estimated
    rows: Indices  # in the lot's features
    cells: pl.DataFrame  # each row's cell
    groups: Indices  # each row's physical cell, numbered from 0 without gaps
    inputs: FeatureSets
    in_blocks: bool = False  # whether a fold is a run of consecutive groups

    @property
    def target(self) -> Array:
        return floats(self.cells, self.quantity)

    @property
    def fold(self) -> Indices:
        return self.groups * FOLDS // self.cell_count if self.in_blocks else self.groups % FOLDS

    @property
    def cell_count(self) -> int:
        return len(np.unique(self.groups))

    @property
    def baseline(self) -> Array:
        """Each row's estimate without any test: the mean of the other folds."""
        return mean_of_other_folds(self.target, self.fold)

    def subset(self, kept: Mask) -> "Sample":
        """Some of the rows, divided into folds anew."""
        groups, inputs = np.unique(self.groups[kept], return_inverse=True)[1], take_rows(self.inputs, kept)
        return replace(self, rows=self.rows[kept], cells=self.cells.filter(kept), groups=groups, inputs=inputs)

    def with_features(self, features: Features) -> "Sample":
        """The same rows with other features. Rare columns are dropped, and other gaps get the column's median."""
        inputs = {name: x[:, common_columns(x)] for name, x in take_rows(features.inputs, self.rows).items()}
        filled = {name: np.where(np.isnan(x), np.nanmedian(x, axis=0), x) for name, x in inputs.items() if x.shape[1]}
        return replace(self, inputs=filled)

    def errors(self, estimates: Array) -> dict[str, float]:
        """The error columns of a study's table."""
        name = "rmse_soh_points" if self.quantity == "soh_pct" else "rmse_ah"
        return {"mape_pct": mape_pct(estimates, self.target), name: rmse(estimates, self.target)}

    @property
    def splits(self) -> list[tuple["Sample", Mask]]:
        """For `run_fits`: the rows to learn from, without each fold in turn."""
        return [(self, self.fold != fold) for fold in range(FOLDS)]

    def held_out(self, fits: Sequence[tuple[Array, float]]) -> Array:
        """From the fits to its `splits`, each test's estimate by the fit that had not seen it; a row per variant."""
        return np.asarray(np.array([estimates for estimates, _ in fits])[self.fold, :, np.arange(len(self.rows))].T)


def common_columns(x: Array) -> Mask:
    """The columns that most rows have."""
    return np.asarray(np.isfinite(x).mean(axis=0) >= MIN_COLUMN_SHARE)


def types_of(cells: pl.DataFrame) -> np.ndarray:
    """Each row's cell type, such as `LMO 10 Ah`."""
    size = pl.col("nominal_ah").cast(pl.String).str.strip_suffix(".0") + " Ah"
    name = pl.concat_str(pl.col("chemistry").str.to_uppercase(), size, separator=" ", ignore_nulls=True)
    return cells.select(name.replace("", "unknown type")).to_series().to_numpy()


def batches_of(sample: Sample) -> np.ndarray:
    """Each row's production batch, or its cell type if the references do not name several batches."""
    batch = sample.cells["batch"]
    return batch.fill_null("no batch").to_numpy() if batch.n_unique() > 1 else types_of(sample.cells)


def sample_of(context: StudyContext, test: str | None = None) -> Sample:
    """The sample of the named kind of test, or else of the kind that the references have most of."""
    lot, quantity = context.lot, quantity_of(context.lot.cells)
    measured = lot.cells.filter(pl.col(quantity) > 0)
    wanted = (name for name in lot.features if test in (None, name))
    by_test = {name: sound_rows(lot.features[name], measured["cell_id"]) for name in wanted}
    if not by_test:
        raise NotApplicableError("study-needs-test", "it needs {test} tests", test=test or "fast")
    test, random = max(by_test, key=lambda name: len(by_test[name])), np.random.default_rng(context.settings.seed)
    rows = np.sort(random.permutation(by_test[test])[:MAX_ROWS])
    cells = measured[measured["cell_id"].search_sorted(lot.features[test].table["cell_id"].gather(rows))]
    if cells["physical_cell"].n_unique() < FEWEST_FOR_INTERVAL:
        cause = "it needs at least {needed} physical reference cells, given with {@reference}"
        raise NotApplicableError("study-needs-references", cause, needed=FEWEST_FOR_INTERVAL)
    in_blocks = context.split == "blocks"
    first_id = natural_order("cell_id").str.to_lowercase().min().over("physical_cell")
    groups = cell_groups(cells.select(physical_cell=pl.struct(first_id, "physical_cell")) if in_blocks else cells)
    if context.split == "random":  # type by type, so that each fold gets a fifth of every type
        types = np.unique(types_of(cells), return_inverse=True)[1]
        groups = np.argsort(np.lexsort((random.permutation(cells.height), types)))
    return Sample(test, quantity, rows, cells, groups, {}, in_blocks).with_features(lot.features[test])


def _estimates_and_seconds(task: FitTask) -> tuple[Array, float]:
    if not estimator_inputs(task.inputs, task.estimator):
        return np.full((len(task.to_estimate), len(task.target)), np.nan), 0.0
    start_s, predictor, end_s = time.perf_counter(), task.fit(), time.perf_counter()
    with one_thread():
        return np.array([predictor(rows) for rows in task.to_estimate]), end_s - start_s


def run_fits(
    context: StudyContext,
    splits: Iterable[tuple[Sample, Mask]],
    stage: str,
    estimator: Estimator | None = None,
    variants: Sequence[FeatureSets] = (),
) -> list[tuple[Array, float]]:
    """Fit to those rows of each sample: the estimates of all its rows and of their altered `variants`, and the seconds.

    The estimator is by default that of the settings. The estimates are NaN if it has no features.
    """
    fit = partial(FitTask, context.settings.estimator if estimator is None else estimator, context.settings.seed)
    tasks = (fit(own.inputs, own.target, own.groups, training, (own.inputs, *variants)) for own, training in splits)
    return list(context.runner.map(_estimates_and_seconds, tasks, stage=stage))


def cross_validate(context: StudyContext, samples: Sequence[Sample], stage: str) -> list[Array]:
    """For each sample, the held-out estimate of each row."""
    fits = run_fits(context, (split for sample in samples for split in sample.splits), stage)
    return [sample.held_out(fits[FOLDS * i : FOLDS * (i + 1)])[0] for i, sample in enumerate(samples)]


def no_better(baseline_pct: float) -> str:
    """The conclusion of a study in which no model was useful."""
    return f"Nothing here clearly beats guessing the references' mean, which is {baseline_pct:.2f}% off."


def left_out_estimates(context: StudyContext) -> pl.DataFrame | None:
    """A row for each cell, with the mean of its tests' estimates; None if the lot has too few references."""
    try:
        sample = sample_of(context)
    except NotApplicableError:
        return None
    name = "soh_left_out_pct" if sample.quantity == "soh_pct" else "capacity_left_out_ah"
    estimate = nullable(name, cross_validate(context, [sample], "Estimating left-out cells")[0])
    tests = sample.cells.with_columns(estimate, fold=sample.fold + 1)
    cells = tests.group_by("cell_id", "physical_cell", maintain_order=True).agg(
        pl.when(pl.col("fold").n_unique() == 1).then(pl.col("fold").first()),  # a random split may part a cell's tests
        pl.len().alias("tests"),
        pl.col(sample.quantity).first(),
        pl.col(name).mean(),
    )
    return cells.with_columns(error_pct=100 * (pl.col(name) / pl.col(sample.quantity) - 1))


def contradiction_warnings(context: StudyContext, left_out: pl.DataFrame | None) -> list[Message]:
    """A warning that names those references. `left_out` is from `left_out_estimates`."""
    lot = context.lot
    if left_out is None or not ((left_out["error_pct"].abs() > SUSPECT_ERROR_PCT).any() or lot.cells["doubted"].any()):
        return []
    cells = sorted(estimate_lot(lot, None, context.settings, context.runner).contradicted)
    cause = "The measured capacity of {cells:some} is far from what its fast test shows. The studies use it, so their "
    cause += "errors may be too large; screen would leave it out (flag check-capacity)"
    remedy = "Look for a slip of the pen, or swapped cells. Correct the table of {@reference}, or remove that row"
    return [Message(Flag.CHECK_CAPACITY, cause, remedy, cells=cells)] if cells else []
