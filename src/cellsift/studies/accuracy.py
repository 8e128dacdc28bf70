"""Studies of any test, after Tao et al. 2024: which estimator, which features, how many references, which batch."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Mask
from cellsift.core.messages import Message
from cellsift.core.settings import estimator_name
from cellsift.fast_tests.base import PAPER
from cellsift.report import figures
from cellsift.report.analyses import Outcome
from cellsift.soh.estimators import ESTIMATORS
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.model import FEWEST_REFERENCES
from cellsift.soh.validation import beats, mape_pct
from cellsift.studies import trials
from cellsift.studies.trials import NotApplicableError, StudyContext

# All our own choices.
SHUFFLES = 5  # of each feature, whose results are averaged
MIN_BATCH_ROWS = 5  # a correlation of fewer tests means nothing

REPEATS = 100  # random draws of each size
MAX_TRAINING_SHARE = 0.8  # the other cells are needed to measure the error
ENOUGH_RATIO = 1.15  # to the error with the most references: more are not worth a smaller gain
MAX_SIZE_SHARE = 0.9  # of the largest size: a nearer one would only repeat it
MAX_GOAL_RATIO = 1.5  # to the worst error: a looser goal is met by any number
_SIZES = (5, 9, 14, 20, 30, 45, 70, 100, 150)
MAX_TRAINING_ROWS = 150  # per fit: there are hundreds of fits
_GOALS_PCT = (10, 7, 5, 4, 3, 2.5, 2, 1.5, 1, 0.75, 0.5)

# These keep the number of fits moderate.
REFERENCES_ADDED = (0, 3, 5, 10)  # from the new batch
BATCH_REPEATS = 5  # random draws of those
MAX_BATCHES = 12

_Draw = tuple[Mask, Mask]  # the rows to learn from, and those to judge


def compare_estimators(context: StudyContext) -> Outcome:
    """Cross-validate each estimator on the same folds, and compare it with guessing the mean (Table 3, Fig. 5)."""
    sample, rows, estimates = trials.sample_of(context), [], {}
    compared = {estimator_name(each): each for each in (*ESTIMATORS, context.settings.estimator)}
    for name, estimator in compared.items():
        fits = trials.run_fits(context, sample.splits, f"Trying {name}", estimator)
        if np.isnan(held_out := sample.held_out(fits)[0]).any():
            continue  # the tests lack this estimator's features
        estimates[name] = held_out
        seen = [mape_pct(fit[0, sample.fold != k], sample.target[sample.fold != k]) for k, (fit, _) in enumerate(fits)]
        fit_s = round(float(np.median([seconds for _, seconds in fits])), 3)
        rows.append({"estimator": name, **sample.errors(held_out), "training_mape_pct": np.mean(seen), "fit_s": fit_s})
    table = pl.DataFrame([*rows, {"estimator": "mean", **sample.errors(sample.baseline)}])
    baseline_pct, best = table["mape_pct"][-1], table.sort("mape_pct").row(0, named=True)
    conclusion = trials.no_better(baseline_pct)
    if beats(best["mape_pct"], baseline_pct):
        default = "" if best["estimator"] == "auto" else f"{table['mape_pct'][0]:.2f}% for auto and "
        conclusion = f"The {sample.test} test does best with {best['estimator']}: {best['mape_pct']:.2f}% off on "
        conclusion += f"unseen cells, against {default}{baseline_pct:.2f}% for the mean."
    style = {"type": "box", "marker": {"color": figures.PALETTE[0], "size": 4}}
    errors_pct = {name: 100 * (values / sample.target - 1) for name, values in estimates.items()}
    boxes = [{**style, "name": name, "y": figures.numbers(values)} for name, values in errors_pct.items()]
    errors = {"Unseen cells": table["mape_pct"], "Training cells": table["training_mape_pct"].fill_null(np.nan)}
    spread = figures.figure(boxes, "", "Estimate − measured (%)", showlegend=False)
    plots = {
        "Error on unseen and on training cells": figures.grouped(table["estimator"], errors, "Error (%)"),
        "Distribution of the errors on unseen cells": spread,
    }
    ids = sample.cells["cell_id"].to_list()
    for name in dict.fromkeys(("auto", "forest", best["estimator"])):
        if name in estimates:
            parity = figures.parity(sample.target, estimates[name], ids, sample.quantity)
            plots[f"{name}: estimated against measured"] = parity
    note = "The best of several estimators on one small lot is partly luck. Training error says nothing of accuracy."
    return Outcome("Which estimator", conclusion, table, plots, (note,))


def pearson(x: Array, y: Array) -> Array:
    """Pearson's correlation coefficient of each feature with health.

    Parameters
    ----------
    x, y
        The features, a column each, and the measured SOH [%] or capacity [Ah].

    Returns
    -------
    numpy.ndarray
        A coefficient for each column; NaN where the column or `y` is constant.

    References
    ----------
    Tao et al. (2024), eq. 3.
    """
    x, y = x - x.mean(axis=0), y - y.mean()
    scale = np.sqrt((x**2).sum(axis=0) * (y @ y))
    return np.asarray(y @ x / np.where(scale > 1e-18, scale, np.nan))


def rank_features(context: StudyContext) -> Outcome:
    """Correlate each feature with health (Fig. 4), and measure how much error shuffling it adds."""
    sample = trials.sample_of(context)
    if PAPER not in sample.inputs:
        raise NotApplicableError("study-needs-features", "too few tests have the published features")
    features, x = context.lot.features[sample.test], sample.inputs[PAPER]
    names = np.array(features.paper_names)[trials.common_columns(features.inputs[PAPER][sample.rows])].tolist()
    correlations = {"pearson": pearson(x, sample.target)}
    batches = trials.batches_of(sample)
    for batch in np.unique(batches).tolist() if len(set(batches)) > 1 else ():
        if (batches == batch).sum() >= MIN_BATCH_ROWS:
            correlations[f"pearson in {batch}"] = pearson(x[batches == batch], sample.target[batches == batch])

    # `auto` reads differences, which no single shuffled voltage can stand for; the paper's forest reads these.
    chosen = context.settings.estimator
    estimator = chosen if isinstance(chosen, str) and chosen != "auto" else "forest"
    random, column = np.random.default_rng(context.settings.seed), np.arange(x.shape[1])
    variants = [{PAPER: np.where(column == i, random.permutation(x), x)} for i in column for _ in range(SHUFFLES)]
    fits = trials.run_fits(context, sample.splits, "Shuffling features", estimator, variants)
    plain, *shuffled = (mape_pct(estimates, sample.target) for estimates in sample.held_out(fits))
    added = np.reshape(shuffled, (-1, SHUFFLES)).mean(axis=1) - plain
    table = pl.DataFrame({"feature": names, **correlations, "added_mape_pct": added})

    baseline_pct = mape_pct(sample.baseline, sample.target)
    strongest = int(np.nan_to_num(np.abs(correlations["pearson"])).argmax())
    conclusion = f"{names[strongest]} goes most closely with health (r = {correlations['pearson'][strongest]:.2f}), "
    if beats(plain, baseline_pct):
        conclusion += f"and {estimator} leans most on {names[int(added.argmax())]}: "
        conclusion += f"shuffling it adds {added.max():.2f} points to its {plain:.2f}% error."
    else:
        conclusion += f"but {estimator} gets no clear use from these features: "
        conclusion += f"it is {plain:.2f}% off, and the mean {baseline_pct:.2f}%."
    by_batch = {name.removeprefix("pearson").removeprefix(" in ") or "All": r for name, r in correlations.items()}
    shuffling = figures.grouped(names, {"Added": added}, "Points of error (%)")
    plots = {
        "Correlation with health": figures.grouped(names, dict(list(by_batch.items())[:6]), "Pearson's r"),
        f"Error added to {estimator} by shuffling a feature": shuffling,
    }
    note = "Features that move together share their importance, so each looks smaller than it is."
    return Outcome("Which features", conclusion, table, plots, (note,))


def _errors_pct(context: StudyContext, sample: trials.Sample, draws: Sequence[_Draw], stage: str) -> Array:
    """For each draw, the error of a fit and that of guessing the mean."""
    fits, target = trials.run_fits(context, ((sample, training) for training, _ in draws), stage), sample.target
    errors = [
        [mape_pct(guess, target[held]) for guess in (estimates[0, held], target[training].mean())]
        for (training, held), (estimates, _) in zip(draws, fits, strict=True)
    ]
    return np.array(errors)


def _draw(sample: trials.Sample, size: int, seed: list[int]) -> _Draw:
    """For one seed, a larger draw contains every smaller one."""
    random = np.random.default_rng(seed)
    rank = random.permutation(sample.cell_count)[sample.groups]
    training = np.zeros(len(rank), dtype=bool)
    training[random.permutation(np.flatnonzero(rank < size))[:MAX_TRAINING_ROWS]] = True
    return training, rank >= size


def vary_references(context: StudyContext) -> Outcome:
    """Fit to random draws of more and more references, and measure the error on the other cells (Fig. 9)."""
    sample, settings = trials.sample_of(context), context.settings
    largest = min(int(MAX_TRAINING_SHARE * sample.cell_count), _SIZES[-1])
    sizes = [*(size for size in _SIZES if size < MAX_SIZE_SHARE * largest), largest]
    draws = [_draw(sample, size, [settings.seed, repeat]) for size in sizes for repeat in range(REPEATS)]
    errors, mean_errors = _errors_pct(context, sample, draws, "Varying the references").T.reshape(2, -1, REPEATS)
    (low, median, high), baseline = np.quantile(errors, (0.1, 0.5, 0.9), axis=1), np.median(mean_errors, axis=1)
    quantiles = {"mape_pct": median, "mape_p10_pct": low, "mape_p90_pct": high}
    table = pl.DataFrame({"references": sizes, **quantiles, "mean_only_mape_pct": baseline})

    conclusion, notes = trials.no_better(baseline[-1]), []
    if beats(median[-1], baseline[-1]):
        enough = int((median <= ENOUGH_RATIO * median[-1]).argmax())
        more = f"{largest} give {median[-1]:.2f}%" if sizes[enough] < largest else "more would probably still help"
        conclusion = f"{sizes[enough]} references give an error of {median[enough]:.2f}%, and {more}."
        needs = [
            f"{goal:g}% needs {sizes[int((median <= goal).argmax())]}"
            for goal in _GOALS_PCT
            if median.min() <= goal < MAX_GOAL_RATIO * median.max()
        ]
        notes = [f"References for a median error: {'; '.join(needs)}."] if needs else []
    notes.append(
        f"Each point is {REPEATS} random draws of physical cells, with at most {MAX_TRAINING_ROWS} tests. Suggested "
        "references do better than random ones."
    )
    outline = [*sizes, *sizes[::-1]], [*low, *high[::-1]]
    band = figures.line(
        "Eight draws in ten", *outline, "rgba(0,114,178,0)", fill="toself", fillcolor="rgba(0,114,178,0.16)"
    )
    mean_alone = figures.line("The mean alone", sizes, baseline, figures.INK, "dot")
    series = [band, figures.marker_line("Median", sizes, median), mean_alone]
    plot = figures.figure(series, "Physical reference cells", "Error (%)", yaxis={"rangemode": "tozero"})
    plots = {"Error against the number of references": plot}
    return Outcome("How many references", conclusion, table, plots, tuple(notes))


def leave_out_batches(context: StudyContext) -> Outcome:
    """Leave out each batch in turn, and compare a pooled model with one for each cell type (Figs. 6 to 8 and 11)."""
    sample = trials.sample_of(context)
    batches = trials.batches_of(sample)
    names, sizes = np.unique(batches, return_counts=True)
    largest = np.sort(names[np.argsort(-sizes, kind="stable")[:MAX_BATCHES]]).tolist()
    testable = [name for name in largest if len(np.unique(sample.groups[batches != name])) >= FEWEST_REFERENCES]
    if not testable:
        cause = "it needs references from two batches or cell types; add a column batch to the reference table"
        raise NotApplicableError("study-needs-batches", cause)
    table = pl.concat([_left_out(context, sample, batches, testable), *_pooled(context, sample)], how="diagonal")
    repair = table.filter(comparison="left out")
    worst = repair.filter(references_added=0).sort("mape_pct", descending=True).row(0, named=True)
    repaired = repair.filter(batch=worst["batch"]).row(-1, named=True)
    conclusion = f"A model of the other batches is {worst['mape_pct']:.2f}% off on {worst['batch']}, the hardest"
    if added := repaired["references_added"]:
        conclusion += f", and {added} references from that batch bring it to {repaired['mape_pct']:.2f}%"
    lines = [
        figures.marker_line(name, rows["references_added"], rows["mape_pct"], i)
        for i, name in enumerate(testable)
        if (rows := repair.filter(batch=name)).height
    ]
    layout = {"yaxis": {"rangemode": "tozero"}, "showlegend": True}
    plot = figures.figure(lines, "References from the new batch", "Error (%)", **layout)
    plots = {"Each batch left out, and repaired": plot}
    if (pooled := table.filter(comparison="pooled model")).height:
        separate = table.filter(comparison="own model")
        errors = {"One pooled model": pooled["mape_pct"], "A model of its own": separate["mape_pct"]}
        plots["One model for all, or one for each cell type"] = figures.grouped(pooled["batch"], errors, "Error (%)")
    note = Message("batch-repair", "screen does this repair when it is given both {@model} and {@reference}")
    return Outcome("Whether the model holds for another batch", f"{conclusion}.", table, plots, (note,))


def _left_out(context: StudyContext, sample: trials.Sample, batches: np.ndarray, names: list[str]) -> pl.DataFrame:
    """The error on each batch of a model that has seen none, or only a few, of its cells."""
    draws: dict[tuple[str, int, int], _Draw] = {}
    seed = context.settings.seed
    for name in names:
        cells = np.unique(sample.groups[batches == name])
        for added in (number for number in REFERENCES_ADDED if number <= len(cells) / 2):
            for repeat in range(BATCH_REPEATS if added else 1):
                unseen = np.isin(sample.groups, np.random.default_rng([seed, repeat]).permutation(cells)[added:])
                if len(np.unique(sample.groups[~unseen])) >= FEWEST_REFERENCES:
                    draws[name, added, repeat] = ~unseen, unseen & (batches == name)
    if not draws:
        raise NotApplicableError("batches-share-cells", "its batches share their physical cells")
    errors = _errors_pct(context, sample, list(draws.values()), "Leaving out batches").tolist()
    rows = [(name, added, *pair) for (name, added, _), pair in zip(draws, errors, strict=True)]
    table = pl.DataFrame(rows, ["batch", "references_added", "mape_pct", "mean_only_mape_pct"], orient="row")
    means = table.group_by("batch", "references_added", maintain_order=True).mean()
    return means.select(pl.lit("left out").alias("comparison"), pl.all())


def _pooled(context: StudyContext, sample: trials.Sample) -> list[pl.DataFrame]:
    """For each cell type, the errors of a model of all types and of that type alone; nothing if there is one type."""
    types = trials.types_of(sample.cells)
    by_type = {name: sample.subset(types == name) for name in np.unique(types).tolist()}
    parts = {name: part for name, part in by_type.items() if part.cell_count >= FEWEST_FOR_INTERVAL}
    if len(by_type) < 2 or not parts:
        return []
    pooled, *separate = trials.cross_validate(context, [sample, *parts.values()], "Pooling cell types")
    rows = [
        (comparison, name, mape_pct(estimates, part.target), mape_pct(part.baseline, part.target))
        for (name, part), alone in zip(parts.items(), separate, strict=True)
        for comparison, estimates in (("pooled model", pooled[types == name]), ("own model", alone))
    ]
    return [pl.DataFrame(rows, ["comparison", "batch", "mape_pct", "mean_only_mape_pct"], orient="row")]
