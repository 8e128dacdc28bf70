"""Fit on some tests and estimate others: the step that every study of accuracy repeats."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats
from cellsift.fast_tests.base import Features
from cellsift.parallel.threads import one_thread
from cellsift.soh import estimators
from cellsift.soh.conformal import FEWEST_FOR_INTERVAL
from cellsift.soh.model import for_estimator, quantity_of
from cellsift.soh.validation import beats
from cellsift.studies.base import Context, DoesNotFitError

_MOST_ROWS = 1500


@dataclass(frozen=True, eq=False)
class Sample:
    """The sound tests of measured cells, a row each. Each is estimated alone, as a single test would be."""

    test: str
    rows: Indices  # in the lot's features
    cells: pl.DataFrame  # each row's cell
    views: Mapping[str, Array]
    target: Array
    in_soh: bool
    groups: Indices
    fold: Indices

    def only(self, kept: Mask) -> "Sample":
        """Some of the rows, in five folds of their own."""
        views, groups = (
            {name: x[kept] for name, x in self.views.items()},
            np.unique(self.groups[kept], return_inverse=True)[1],
        )
        return Sample(
            self.test,
            self.rows[kept],
            self.cells.filter(kept),
            views,
            self.target[kept],
            self.in_soh,
            groups,
            groups % 5,
        )

    @property
    def cell_count(self) -> int:
        return len(np.unique(self.groups))

    def seeing(self, features: Features) -> "Sample":
        """The same rows under other features, without the columns that some of them lack."""
        views = {name: x[self.rows] for name, x in features.inputs.items()}
        views = {name: x[:, common_columns(x)] for name, x in views.items()}
        # A few gaps get the column's median, which says nothing of capacity.
        filled = {name: np.where(np.isnan(x), np.nanmedian(x, axis=0), x) for name, x in views.items() if x.shape[1]}
        return replace(self, views=filled)


def common_columns(x: Array) -> Mask:
    return np.asarray(np.isfinite(x).mean(axis=0) >= 0.7)


def types_of(sample: Sample) -> np.ndarray:
    size = pl.col("nominal_ah").cast(pl.String).str.strip_suffix(".0") + " Ah"
    name = pl.concat_str(pl.col("chemistry").str.to_uppercase(), size, separator=" ", ignore_nulls=True)
    return sample.cells.select(name.replace("", "unknown type")).to_series().to_numpy()


def batches_of(sample: Sample) -> np.ndarray:
    """The references' batches; where they name none, their cell types."""
    return (
        sample.cells["batch"].fill_null("no batch").to_numpy()
        if sample.cells["batch"].n_unique() > 1
        else types_of(sample)
    )


def sample_of(context: Context, test: str | None = None) -> Sample:
    """Of the named test, or of the one that most references have."""
    lot = context.lot
    quantity = quantity_of(lot.cells)
    measured = lot.cells.filter(pl.col(quantity) > 0)
    found = {
        name: np.flatnonzero(
            own.usable & ~own.nonconforming & own.table["cell_id"].is_in(measured["cell_id"].implode()).to_numpy()
        )
        for name, own in lot.features.items()
        if test in (None, name)
    }
    if not found:
        raise DoesNotFitError(f"it needs {test or 'fast'} tests")
    test, rows = max(found.items(), key=lambda entry: len(entry[1]))
    random = np.random.default_rng(context.settings.seed)
    rows = np.sort(random.permutation(rows)[:_MOST_ROWS])
    cells = measured[measured["cell_id"].search_sorted(lot.features[test].table["cell_id"].gather(rows))]
    if cells["physical_cell"].n_unique() < FEWEST_FOR_INTERVAL:
        raise DoesNotFitError(
            f"it needs at least {FEWEST_FOR_INTERVAL} physical reference cells, given with --reference"
        )
    groups = cells["physical_cell"].rank("dense").to_numpy().astype(np.intp) - 1
    if context.random_split:
        groups = random.permutation(len(rows))
    sample = Sample(test, rows, cells, {}, floats(cells, quantity), quantity == "soh_pct", groups, groups % 5)
    return sample.seeing(lot.features[test])


@dataclass(frozen=True, eq=False)
class Trial:
    estimator: str
    sample: Sample
    trained: Mask
    seed: int
    shown: Sequence[Mapping[str, Array]] = ()  # further views of all rows to estimate from, such as noisy ones


@dataclass(frozen=True, eq=False)
class Tried:
    estimates: Array  # of every row, trained or not; then a row for each of the further views
    seconds: float


def _try(trial: Trial) -> Tried:
    sample, start = trial.sample, time.perf_counter()
    learnt = {name: x[trial.trained] for name, x in for_estimator(sample.views, trial.estimator).items()}
    if not learnt:
        return Tried(np.full((1 + len(trial.shown), len(sample.target)), np.nan), 0.0)
    predictor = estimators.fit(
        trial.estimator, learnt, sample.target[trial.trained], sample.groups[trial.trained], trial.seed
    )
    seconds = time.perf_counter() - start
    with one_thread():
        return Tried(np.array([predictor(views) for views in (sample.views, *trial.shown)]), seconds)


def tried(context: Context, trials: Iterable[Trial], stage: str) -> list[Tried]:
    return list(context.runner.map(_try, trials, stage=stage))


def in_folds(
    context: Context, sample: Sample, estimator: str | None = None, shown: Sequence[Mapping[str, Array]] = ()
) -> list[Trial]:
    name = estimator or context.settings.estimator
    return [Trial(name, sample, sample.fold != fold, context.settings.seed, shown) for fold in range(5)]


def left_out(sample: Sample, results: Sequence[Tried]) -> Array:
    """From the results of `in_folds`: each row's estimates by the fit that had not seen it."""
    return np.asarray(np.array([result.estimates for result in results])[sample.fold, :, np.arange(len(sample.fold))].T)


def cross_validated(context: Context, samples: Sequence[Sample], stage: str) -> list[Array]:
    results = tried(context, (trial for sample in samples for trial in in_folds(context, sample)), stage)
    return [left_out(sample, results[5 * i : 5 * i + 5])[0] for i, sample in enumerate(samples)]


def mape_pct(estimates: Array | float, target: Array) -> float:
    """Tao et al. 2024, eq. 4."""
    return 100 * float(np.mean(np.abs(estimates - target) / target))


def errors(sample: Sample, estimates: Array) -> dict[str, float]:
    rmse = float(np.sqrt(np.mean((estimates - sample.target) ** 2)))
    return {"mape_pct": mape_pct(estimates, sample.target), "rmse_soh_points" if sample.in_soh else "rmse_ah": rmse}


def means_only(sample: Sample) -> Array:
    """The estimate without any test: the mean of the other folds."""
    return np.array([sample.target[sample.fold != fold].mean() for fold in range(5)])[sample.fold]


def shortest_good(table: pl.DataFrame, baseline_pct: float) -> dict[str, object] | None:
    """The quickest row whose error is within a tenth of the best; None if even that hardly beats the mean."""
    known = table.drop_nans("mape_pct")
    if known.is_empty() or not beats(floats(known, "mape_pct").min(), baseline_pct):
        return None
    return (
        known.filter(pl.col("mape_pct") <= 1.1 * pl.col("mape_pct").min())
        .sort("seconds", "mape_pct")
        .row(0, named=True)
    )


def no_better(baseline_pct: float) -> str:
    return f"Nothing here clearly beats guessing the references' mean, which is {baseline_pct:.2f}% off."
