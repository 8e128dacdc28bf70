"""Whether a model holds for another batch or cell type, and what repairs it (Tao et al. 2024, Figs. 6 to 8 and 11)."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Mask
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.conformal import FEWEST_FOR_INTERVAL
from cellsift.soh.model import FEWEST_REFERENCES
from cellsift.studies import trials
from cellsift.studies.base import Context, DoesNotFitError

_ADDED = (0, 3, 5, 10)
_REPEATS = 5
_MOST_BATCHES = 12


def study(context: Context) -> Outcome:
    sample = trials.sample_of(context)
    batches = trials.batches_of(sample)
    names, sizes = np.unique(batches, return_counts=True)
    largest = np.sort(names[np.argsort(-sizes, kind="stable")[:_MOST_BATCHES]]).tolist()
    testable = [name for name in largest if len(np.unique(sample.groups[batches != name])) >= FEWEST_REFERENCES]
    if not testable:
        raise DoesNotFitError(
            "it needs references from two batches or cell types; add a column batch to the reference table"
        )
    table = pl.concat([_left_out(context, sample, batches, testable), *_pooled(context, sample)], how="diagonal")
    repair = table.filter(comparison="left out")
    worst = repair.filter(references_added=0).sort("mape_pct", descending=True).row(0, named=True)
    repaired = repair.filter(batch=worst["batch"]).row(-1, named=True)
    conclusion = f"A model of the other batches is {worst['mape_pct']:.2f}% off on {worst['batch']}, the hardest"
    conclusion += (
        f", and {repaired['references_added']} references from that batch bring it to {repaired['mape_pct']:.2f}%."
        if repaired["references_added"]
        else "."
    )
    lines = [
        figures.marker_line(name, own["references_added"], own["mape_pct"], i)
        for i, name in enumerate(testable)
        if (own := repair.filter(batch=name)).height
    ]
    plots = {
        "Each batch left out, and repaired": figures.figure(
            lines, "References from the new batch", "Error (%)", yaxis={"rangemode": "tozero"}, showlegend=True
        )
    }
    if (pooled := table.filter(comparison="pooled model")).height:
        errors = {
            "One pooled model": pooled["mape_pct"],
            "A model of its own": table.filter(comparison="own model")["mape_pct"],
        }
        plots["One model for all, or one for each cell type"] = figures.grouped(pooled["batch"], errors, "Error (%)")
    return Outcome(
        "Whether the model holds for another batch",
        conclusion,
        table,
        plots,
        ("screen does this repair when it is given both --model and --reference.",),
    )


def _left_out(context: Context, sample: trials.Sample, batches: np.ndarray, names: list[str]) -> pl.DataFrame:
    plans: list[tuple[str, int, Mask, Mask]] = []
    for name in names:
        own = np.unique(sample.groups[batches == name])
        for added in (number for number in _ADDED if number <= len(own) / 2):
            for repeat in range(_REPEATS if added else 1):
                unseen = np.isin(
                    sample.groups, np.random.default_rng([context.settings.seed, repeat]).permutation(own)[added:]
                )
                if len(np.unique(sample.groups[~unseen])) >= FEWEST_REFERENCES:
                    plans.append((name, added, ~unseen, unseen & (batches == name)))
    if not plans:
        raise DoesNotFitError("its batches share their physical cells")
    settings = context.settings
    results = trials.tried(
        context,
        (trials.Trial(settings.estimator, sample, trained, settings.seed) for _, _, trained, _ in plans),
        "Leaving out batches",
    )
    rows = [
        (
            name,
            added,
            trials.mape_pct(result.estimates[0, held], sample.target[held]),
            trials.mape_pct(sample.target[trained].mean(), sample.target[held]),
        )
        for (name, added, trained, held), result in zip(plans, results, strict=True)
    ]
    table = pl.DataFrame(rows, ["batch", "references_added", "mape_pct", "mean_only_mape_pct"], orient="row")
    return (
        table.group_by("batch", "references_added", maintain_order=True)
        .mean()
        .select(pl.lit("left out").alias("comparison"), pl.all())
    )


def _pooled(context: Context, sample: trials.Sample) -> list[pl.DataFrame]:
    types = trials.types_of(sample)
    parts = {
        name: own
        for name in np.unique(types).tolist()
        if (own := sample.only(types == name)).cell_count >= FEWEST_FOR_INTERVAL
    }
    if len(set(types)) < 2 or not parts:
        return []
    pooled, *separate = trials.cross_validated(context, [sample, *parts.values()], "Pooling cell types")
    rows = [
        {
            "comparison": comparison,
            "batch": name,
            "mape_pct": trials.mape_pct(found, own.target),
            "mean_only_mape_pct": trials.mape_pct(trials.means_only(own), own.target),
        }
        for (name, own), alone in zip(parts.items(), separate, strict=True)
        for comparison, found in (("pooled model", pooled[types == name]), ("own model", alone))
    ]
    return [pl.DataFrame(rows)]
