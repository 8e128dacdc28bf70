"""Which published features go with health (Tao et al. 2024, eq. 3 and Fig. 4), and which a model leans on."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.fast_tests.base import PAPER
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.validation import beats
from cellsift.studies import trials
from cellsift.studies.base import Context, DoesNotFitError

_SHUFFLES = 5


def pearson(x: Array, y: Array) -> Array:
    """Of each column with `y`; NaN where either does not vary."""
    x, y = x - x.mean(axis=0), y - y.mean()
    scale = np.sqrt((x**2).sum(axis=0) * (y @ y))
    return np.asarray(y @ x / np.where(scale > 1e-18, scale, np.nan))


def study(context: Context) -> Outcome:
    sample = trials.sample_of(context)
    if PAPER not in sample.views:
        raise DoesNotFitError("too few tests have the published features")
    features, x = context.lot.features[sample.test], sample.views[PAPER]
    names = np.array(features.paper_names)[trials.common_columns(features.inputs[PAPER][sample.rows])].tolist()
    correlations = {"pearson": pearson(x, sample.target)}
    batches = trials.batches_of(sample)
    for batch in np.unique(batches).tolist() if len(set(batches)) > 1 else ():
        if (batches == batch).sum() >= 5:
            correlations[f"pearson in {batch}"] = pearson(x[batches == batch], sample.target[batches == batch])

    # `auto` reads differences, which no single shuffled voltage can stand for; the paper's forest reads these.
    estimator = "forest" if context.settings.estimator == "auto" else context.settings.estimator
    random, column = np.random.default_rng(context.settings.seed), np.arange(x.shape[1])
    shown = [{PAPER: np.where(column == i, random.permutation(x), x)} for i in column for _ in range(_SHUFFLES)]
    results = trials.tried(context, trials.in_folds(context, sample, estimator, shown), "Shuffling features")
    plain, *shuffled = (trials.mape_pct(own, sample.target) for own in trials.left_out(sample, results))
    added = np.reshape(shuffled, (-1, _SHUFFLES)).mean(axis=1) - plain
    table = pl.DataFrame({"feature": names, **correlations, "added_mape_pct": added})

    baseline_pct, strongest = (
        trials.mape_pct(trials.means_only(sample), sample.target),
        int(np.nan_to_num(np.abs(correlations["pearson"])).argmax()),
    )
    conclusion = f"{names[strongest]} goes most closely with health (r = {correlations['pearson'][strongest]:.2f}), "
    if beats(plain, baseline_pct):
        conclusion += (
            f"and {estimator} leans most on {names[int(added.argmax())]}: shuffling it adds {added.max():.2f} points "
            f"to its {plain:.2f}% error."
        )
    else:
        conclusion += (
            f"but {estimator} gets no clear use from these features: "
            f"it is {plain:.2f}% off, and the mean {baseline_pct:.2f}%."
        )
    by_batch = {
        name.replace("pearson", "All").replace("All in ", ""): own for name, own in list(correlations.items())[:6]
    }
    plots = {
        "Correlation with health": figures.grouped(names, by_batch, "Pearson's r"),
        f"Error added to {estimator} by shuffling a feature": figures.grouped(
            names, {"Added": added}, "Points of error (%)"
        ),
    }
    return Outcome(
        "Which features",
        conclusion,
        table,
        plots,
        ("Features that move together share their importance, so each looks smaller than it is.",),
    )
