"""Error against the number of references (Tao et al. 2024, Fig. 9)."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Mask
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.validation import beats
from cellsift.studies import trials
from cellsift.studies.base import Context

REPEATS = 100
_SIZES = (5, 9, 14, 20, 30, 45, 70, 100, 150)
_MOST_ROWS = 150  # per fit: there are hundreds of fits
_GOALS_PCT = (10, 7, 5, 4, 3, 2.5, 2, 1.5, 1, 0.75, 0.5)


def _draw(sample: trials.Sample, size: int, seed: list[int]) -> tuple[Mask, Mask]:
    """Rows to learn from, and rows to judge by. With one seed, a larger set of cells holds each smaller one."""
    random = np.random.default_rng(seed)
    rank = random.permutation(sample.cell_count)[np.unique(sample.groups, return_inverse=True)[1]]
    trained = np.zeros(len(rank), dtype=bool)
    trained[random.permutation(np.flatnonzero(rank < size))[:_MOST_ROWS]] = True
    return trained, rank >= size


def study(context: Context) -> Outcome:
    sample, settings = trials.sample_of(context), context.settings
    largest = min(int(0.8 * sample.cell_count), _SIZES[-1])
    sizes = [*(size for size in _SIZES if size < 0.9 * largest), largest]
    draws = [_draw(sample, size, [settings.seed, repeat]) for size in sizes for repeat in range(REPEATS)]
    results = trials.tried(
        context,
        (trials.Trial(settings.estimator, sample, trained, settings.seed) for trained, _ in draws),
        "Varying the references",
    )
    errors = np.reshape(
        [
            [
                trials.mape_pct(own, sample.target[held])
                for own in (result.estimates[0, held], sample.target[trained].mean())
            ]
            for (trained, held), result in zip(draws, results, strict=True)
        ],
        (len(sizes), REPEATS, 2),
    )
    low, median, high = np.quantile(errors[:, :, 0], (0.1, 0.5, 0.9), axis=1)
    baseline = np.median(errors[:, :, 1], axis=1)
    table = pl.DataFrame(
        {
            "references": sizes,
            "mape_pct": median,
            "mape_p10_pct": low,
            "mape_p90_pct": high,
            "mean_only_mape_pct": baseline,
        }
    )

    conclusion, notes = trials.no_better(baseline[-1]), []
    if beats(median[-1], baseline[-1]):
        enough = int((median <= 1.15 * median[-1]).argmax())
        conclusion = f"{sizes[enough]} references give an error of {median[enough]:.2f}%"
        conclusion += (
            f", and {largest} give {median[-1]:.2f}%."
            if sizes[enough] < largest
            else ", and more would probably still help."
        )
        needs = [
            f"{goal:g}% needs {sizes[int((median <= goal).argmax())]}"
            for goal in _GOALS_PCT
            if median.min() <= goal < 1.5 * median.max()
        ]
        notes = [f"References for a median error: {'; '.join(needs)}."] if needs else []
    notes.append(
        f"Each point is {REPEATS} random draws of physical cells, with at most {_MOST_ROWS} tests. Suggested "
        "references do better than random ones."
    )
    band = figures.line(
        "Eight draws in ten",
        [*sizes, *sizes[::-1]],
        [*low, *high[::-1]],
        "#0072b200",
        fill="toself",
        fillcolor="#0072b228",
    )
    series = [
        band,
        figures.marker_line("Median", sizes, median),
        figures.line("The mean alone", sizes, baseline, figures.INK, "dot"),
    ]
    plot = figures.figure(series, "Physical reference cells", "Error (%)", yaxis={"rangemode": "tozero"})
    return Outcome(
        "How many references", conclusion, table, {"Error against the number of references": plot}, tuple(notes)
    )
