"""How short an impedance sweep can be, and what noise or unrecorded conditions cost."""

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.fast_tests.base import Measurements, matrix
from cellsift.fast_tests.impedance import GRID_HZ, PERIODS_PER_POINT, SETTLING_S, TEST, sweep_seconds
from cellsift.report import figures
from cellsift.report.analyses import Outcome
from cellsift.studies import trials
from cellsift.studies.trials import NotApplicableError, StudyContext

_NOISE_PCT = (0.1, 0.3, 1.0)  # of the modulus; our own choice, from a good instrument to a poor one
_WITHHELD = {"temperature": ["temperature_c"], "state of charge": ["soc_pct"], "both": ["temperature_c", "soc_pct"]}


def study(context: StudyContext) -> Outcome:
    """Cross-validate on spectra that are cut short, lack their conditions, or have noise added."""
    sample = trials.sample_of(context, "impedance")
    if isinstance(context.settings.estimator, str) and context.settings.estimator != "auto":
        cause = "the published estimators read F1 to F7, which need the whole sweep; leave out {@estimator}"
        raise NotApplicableError("study-needs-auto", cause)
    spectra, recipe = context.lot.measurements["impedance"], context.lot.procedures["impedance"].recipe
    real_ohm, imag_ohm = matrix(spectra, "real_ohm"), matrix(spectra, "imag_ohm")

    def sample_from(changed: Measurements, parts_ohm: Array | None = None) -> trials.Sample:
        if parts_ohm is not None:
            changed = changed.with_columns(real_ohm=pl.Series(parts_ohm[0]), imag_ohm=pl.Series(parts_ohm[1]))
        return sample.with_features(TEST.extract(changed, recipe))

    rows: list[dict[str, object]] = []
    samples = []
    for decades in np.arange(1, np.log10(recipe["highest_hz"] / recipe["lowest_hz"]) + 0.1, 0.5):
        lowest_hz = recipe["highest_hz"] / 10**decades
        swept = (0.99 * lowest_hz <= GRID_HZ) & (1.01 * recipe["highest_hz"] >= GRID_HZ)
        seconds = float(sweep_seconds(swept))
        rows.append({"change": "shorter sweep", "lowest_hz": float(f"{lowest_hz:.3g}"), "seconds": seconds})
        samples.append(sample_from(spectra, np.where(swept, (real_ohm, imag_ohm), np.nan)))
    if not rows:
        raise NotApplicableError("sweep-too-short", "the sweep is too short to be cut")
    for words, names in _WITHHELD.items():
        if all(spectra[name].n_unique() > 1 for name in names):
            rows.append({"change": f"{words} withheld"})
            samples.append(sample_from(spectra.with_columns(pl.lit(None, pl.Float64).alias(name) for name in names)))
    estimates = trials.cross_validate(context, samples, "Shortening the sweep")

    # The model learns from the spectra as they are, and is then shown noisier ones.
    seed = context.settings.seed
    noise_ohm = np.random.default_rng(seed).normal(0, 0.01, (2, *real_ohm.shape)) * np.hypot(real_ohm, imag_ohm)
    noisy = [sample_from(spectra, pct * noise_ohm + (real_ohm, imag_ohm)).inputs for pct in _NOISE_PCT]
    estimates += list(sample.held_out(trials.run_fits(context, sample.fold_tasks("auto", seed, noisy), "Adding noise")))
    changes = ("as measured", *(f"{pct:g}% noise added" for pct in _NOISE_PCT), "the mean alone")
    rows += [{"change": change} for change in changes]
    estimates.append(sample.baseline)
    table = pl.DataFrame([row | sample.errors(found) for row, found in zip(rows, estimates, strict=True)])

    cut, others = table.drop_nulls("seconds"), table.filter(pl.col("seconds").is_null())
    baseline_pct = table["mape_pct"][-1]
    conclusion = trials.no_better(baseline_pct)
    if best := trials.quickest_good_row(cut, baseline_pct):
        conclusion = (
            f"A sweep down to {best['lowest_hz']:g} Hz, about {best['seconds']:.0f} s, serves: its error is "
            f"{best['mape_pct']:.2f}%, against {cut['mape_pct'][-1]:.2f}% for the whole sweep of "
            f"{cut['seconds'][-1]:.0f} s."
        )
    curve = figures.line("Error", cut["seconds"], cut["mape_pct"], figures.PALETTE[0])
    curve |= {"mode": "lines+markers+text", "textposition": "top center", "cliponaxis": False}
    curve["text"] = [f"{frequency_hz:g} Hz" for frequency_hz in cut["lowest_hz"]]
    plot = figures.figure([curve], "Duration (s)", "Error (%)", xaxis={"type": "log"}, yaxis={"rangemode": "tozero"})
    plots = {
        "Error against the sweep's duration and lowest frequency": plot,
        "Noise, and conditions not recorded": figures.ranking(others["change"], others["mape_pct"], "Error (%)"),
    }
    note = f"Durations assume ten points a decade, each for {PERIODS_PER_POINT} periods and {SETTLING_S:g} s more. "
    note += "Noise is in percent of the modulus."
    return Outcome("How short the sweep can be", conclusion, table, plots, (note,))
