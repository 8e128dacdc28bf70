"""How short an impedance sweep can be, and what noise or unrecorded conditions cost."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.fast_tests.base import Measurements, matrix
from cellsift.fast_tests.impedance import GRID_HZ, TEST, sweep_seconds
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.studies import trials
from cellsift.studies.base import Context, DoesNotFitError

_NOISE_PCT = (0.1, 0.3, 1.0)
_WITHHELD = {"temperature": ["temperature_c"], "state of charge": ["soc_pct"], "both": ["temperature_c", "soc_pct"]}


def _with_spectra(lot: Measurements, real_ohm: Array, imag_ohm: Array) -> Measurements:
    return lot.with_columns(real_ohm=pl.Series(real_ohm), imag_ohm=pl.Series(imag_ohm))


def study(context: Context) -> Outcome:
    sample = trials.sample_of(context, "impedance")
    if context.settings.estimator != "auto":
        raise DoesNotFitError(
            "the published estimators read F1 to F7, which need the whole sweep; leave out --estimator"
        )
    lot, recipe = context.lot.measurements["impedance"], context.lot.procedures["impedance"].recipe
    real_ohm, imag_ohm = matrix(lot, "real_ohm"), matrix(lot, "imag_ohm")

    def seen(changed: Measurements) -> trials.Sample:
        return sample.seeing(TEST.extract(changed, recipe))

    rows: list[dict[str, object]] = []
    samples = []
    for decades in np.arange(1, np.log10(recipe["highest_hz"] / recipe["lowest_hz"]) + 0.1, 0.5):
        lowest_hz = recipe["highest_hz"] / 10**decades
        swept = (0.99 * lowest_hz <= GRID_HZ) & (1.01 * recipe["highest_hz"] >= GRID_HZ)
        rows.append(
            {"change": "shorter sweep", "lowest_hz": float(f"{lowest_hz:.3g}"), "seconds": float(sweep_seconds(swept))}
        )
        samples.append(seen(_with_spectra(lot, np.where(swept, real_ohm, np.nan), np.where(swept, imag_ohm, np.nan))))
    if not rows:
        raise DoesNotFitError("the sweep is too short to be cut")
    for words, names in _WITHHELD.items():
        if all(lot[name].n_unique() > 1 for name in names):
            rows.append({"change": f"{words} withheld"})
            samples.append(seen(lot.with_columns(pl.lit(None, pl.Float64).alias(name) for name in names)))
    estimates = trials.cross_validated(context, samples, "Shortening the sweep")

    # The model learns from the spectra as they are, and is then shown noisier ones.
    unit = np.random.default_rng(context.settings.seed).normal(0, 0.01, (2, *real_ohm.shape)) * np.hypot(
        real_ohm, imag_ohm
    )
    noisy = [seen(_with_spectra(lot, real_ohm + pct * unit[0], imag_ohm + pct * unit[1])).views for pct in _NOISE_PCT]
    estimates += list(
        trials.left_out(sample, trials.tried(context, trials.in_folds(context, sample, shown=noisy), "Adding noise"))
    )
    changes = ("as measured", *(f"{pct:g}% noise added" for pct in _NOISE_PCT), "the mean alone")
    rows += [{"change": change} for change in changes]
    estimates.append(trials.means_only(sample))
    table = pl.DataFrame([row | trials.errors(sample, own) for row, own in zip(rows, estimates, strict=True)])

    cut, others, baseline_pct = (
        table.drop_nulls("seconds"),
        table.filter(pl.col("seconds").is_null()),
        table["mape_pct"][-1],
    )
    conclusion = trials.no_better(baseline_pct)
    if best := trials.shortest_good(cut, baseline_pct):
        conclusion = (
            f"A sweep down to {best['lowest_hz']:g} Hz, about {best['seconds']:.0f} s, serves: its error is "
            f"{best['mape_pct']:.2f}%, "
            f"against {cut['mape_pct'][-1]:.2f}% for the whole sweep of {cut['seconds'][-1]:.0f} s."
        )
    hertz = {
        "mode": "lines+markers+text",
        "text": [f"{own:g} Hz" for own in cut["lowest_hz"]],
        "textposition": "top center",
        "cliponaxis": False,
    }
    curve = figures.line("Error", cut["seconds"], cut["mape_pct"], figures.PALETTE[0]) | hertz
    return Outcome(
        "How short the sweep can be",
        conclusion,
        table,
        {
            "Error against the sweep's duration and lowest frequency": figures.figure(
                [curve], "Duration (s)", "Error (%)", xaxis={"type": "log"}, yaxis={"rangemode": "tozero"}
            ),
            "Noise, and conditions not recorded": figures.ranking(others["change"], others["mape_pct"], "Error (%)"),
        },
        (
            "Durations assume ten points a decade, each for two periods and 0.3 s more. "
            "Noise is in percent of the modulus.",
        ),
    )
