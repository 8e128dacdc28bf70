"""How short a test can be: which pulses (Tao et al. 2024, Table 2 and section 3.2.3), and how much of a sweep.

A whole pulse programme is a state of charge, a run of pulses and a width. Each has its error and its minutes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.fast_tests import impedance
from cellsift.fast_tests.base import Features, Measurements, finite_median, matrix
from cellsift.fast_tests.pulse import TEST
from cellsift.fast_tests.pulse.protocol import ASSUMED_REST_PER_WIDTH, DEFAULT_WIDTH_S
from cellsift.report import figures
from cellsift.report.analyses import Outcome
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.validation import beats, mape_pct
from cellsift.studies import trials
from cellsift.studies.trials import NotApplicableError, StudyContext

LUCK_STANDARD_ERRORS = 2  # our own choice: the best of a few dozen equal programmes leads by about so much

SOC_STEP_PCT = 5  # the spacing of the levels in Tao et al. 2024
CHARGE_C_RATE = 1.0  # at which PulseBat's cells were brought to each level
# All our own choices.
NEAR_BEST_RATIO = 1.1  # an error within a tenth of the best is as good
SHORT_RUNS = (2, 3, 5)  # pulses: trying every number at every level would take long, and reward luck
MIN_CELL_SHARE = 0.95  # the cells that miss a level are the weak ones, without which the error flatters it
MAX_ROWS = 300  # of one programme: there are dozens

_NOISE_PCT = (0.1, 0.3, 1.0)  # of the modulus; our own choice, from a good instrument to a poor one
_WITHHELD = {"temperature": ["temperature_c"], "state of charge": ["soc_pct"], "both": ["temperature_c", "soc_pct"]}


def _quickest_good_row(table: pl.DataFrame, baseline_pct: float) -> dict[str, Any] | None:
    """The row with the fewest `seconds` whose error is near the best; None if even the best hardly beats the mean."""
    known = table.drop_nans("mape_pct")
    if known.is_empty() or not beats(best_pct := floats(known, "mape_pct").min(), baseline_pct):
        return None
    return known.filter(pl.col("mape_pct") <= NEAR_BEST_RATIO * best_pct).sort("seconds", "mape_pct").row(0, named=True)


def _variants(context: StudyContext, sample: trials.Sample) -> Iterator[tuple[str, str, Features, trials.Sample]]:
    """For each variant of the test: what is varied, its value, and the features and the sample that result."""
    last = context.lot.procedures["pulse"].recipe["pulses"]
    for first, end in (*((i, i) for i in range(1, last + 1)), *((1, i) for i in range(2, last + 1))):
        features = pulse_features(context, pulses=(first, end))
        if (part := sample.subset(features.usable[sample.rows])).cell_count >= FEWEST_FOR_INTERVAL:
            yield "pulses", f"P{first}" if first == end else f"P{first}~P{end}", features, part.with_features(features)
    widths_s = _tested_widths_s(context)
    for width_s in widths_s if len(widths_s) > 1 else ():
        with suppress(InputError):  # too few references have this width
            features = pulse_features(context, pulse_width=width_s)
            yield "pulse_width_s", f"{width_s:g}", features, sample_with(context, features)
    features = context.lot.features["pulse"]
    levels = soc_levels_pct(features)[sample.rows]
    distinct = np.unique(levels[np.isfinite(levels)])
    for level in distinct if len(distinct) > 1 else ():
        if (part := sample.subset(levels == level)).cell_count >= FEWEST_FOR_INTERVAL:
            yield "soc_pct", f"{level:g}", features, part


def choose_pulses(context: StudyContext) -> Outcome:
    """Cross-validate each choice of pulses, each pulse width and each state of charge, and recommend a programme."""
    sample = trials.sample_of(context, "pulse")
    variants = list(_variants(context, sample))
    estimates = trials.cross_validate(context, [part for *_, part in variants], "Trying the pulses")
    rows = [
        {"varied": varied, "value": value, "seconds": finite_median(features.duration_s[part.rows])}
        | part.errors(found)
        for (varied, value, features, part), found in zip(variants, estimates, strict=True)
    ]
    table = pl.DataFrame(rows, schema_overrides={"seconds": pl.Float64})
    subsets, baseline_pct = table.filter(varied="pulses"), mape_pct(sample.baseline, sample.target)
    conclusion = trials.no_better(baseline_pct)
    if best := _quickest_good_row(subsets, baseline_pct):
        text = "{value} serves: it is {mape_pct:.2f}% off" + (" in {seconds:g} s" if best["seconds"] else "")
        text += ", against {all_pct:.2f}% for all pulses; screen uses it with {@pulses:{choice}}"
        choice = best["value"].replace("~", "-")
        conclusion = Message("best-pulses", text, **best, all_pct=subsets["mape_pct"][-1], choice=choice)
    timed = subsets.select("value", "seconds").rows()
    labels = [f"{name} ({time_s:g} s)" if time_s else name for name, time_s in timed]
    ranking = figures.ranking(labels, subsets["mape_pct"], "Error (%)")
    plots = {"Error by pulses, with the seconds that they take": ranking}
    for varied, label in (("pulse_width_s", "Pulse width (s)"), ("soc_pct", "State of charge (%)")):
        if (varied_rows := table.filter(varied=varied)).height:
            curve = figures.marker_line("Error", map(float, varied_rows["value"]), varied_rows["mape_pct"])
            plot = figures.figure([curve], label, "Error (%)", yaxis={"rangemode": "tozero"})
            plots[f"Error by {label.split(' (')[0].lower()}"] = plot
    notes = [
        "Seconds count the pulses and the rests between them, as the paper does. "
        "A later pulse was still preceded by the earlier ones."
    ]
    if context.lot.procedures["pulse"].recipe["rest_s"] is None:
        note = "The table states no rests. They are taken as 15 times the pulse's width, as in the PulseBat data"
        notes.append(Message("assumed-rests", note, "State them with {@pulse_rest}"))
    outcome = Outcome("Which pulses", conclusion, table, plots, tuple(notes))
    return _with_programme(outcome, _compare_programmes(context))


def _with_programme(outcome: Outcome, tried: pl.DataFrame) -> Outcome:
    """The outcome, led by the programmes that no quicker one beats. It recommends the quickest near the best."""
    if tried.is_empty():
        return outcome
    error = pl.col("mape_pct")
    tried = tried.sort("minutes", "seconds", "mape_pct")
    worthwhile = tried.filter(error == error.cum_min())
    best = worthwhile.row(-1, named=True)
    if not beats(best["mape_pct"], best["mean_only_mape_pct"]):
        return outcome
    within_luck_pct = best["mape_pct"] + LUCK_STANDARD_ERRORS * best["mape_standard_error_pct"]
    near_best_pct = max(NEAR_BEST_RATIO * best["mape_pct"], within_luck_pct)
    chosen = worthwhile.filter(error <= near_best_pct).row(0, named=True)
    text = "Use {value}: it is {mape_pct:.2f}% off in {minutes:.1f} minutes"
    if chosen != (quickest := worthwhile.row(0, named=True)):
        text += ". The quickest, {quickest}, is {quickest_pct:.2f}% off in {quickest_minutes:.1f}"
    facts = {"quickest_pct": quickest["mape_pct"], "quickest_minutes": quickest["minutes"]}
    rows = worthwhile.drop("mean_only_mape_pct").with_columns(
        varied=pl.lit("programme"), recommended=pl.col("value") == chosen["value"]
    )
    table = pl.concat([outcome.table.clear(), rows, outcome.table], how="diagonal_relaxed")
    series = [
        figures.dots("Tried", floats(tried, "minutes"), floats(tried, "mape_pct"), tried["value"], figures.PALETTE[0]),
        figures.line("The best in that time", worthwhile["minutes"], worthwhile["mape_pct"], figures.INK, "dot"),
    ]
    plot = figures.figure(series, "Minutes of charging and pulsing", "Error (%)", yaxis={"rangemode": "tozero"})
    note = (
        f"Minutes count the pulses, their rests and a charge from empty at {CHARGE_C_RATE:g}C, but not the "
        f"emptying and the first rest, which all programmes share. The best of {tried.height} programmes on one lot is "
        "partly luck: trust it as far as its neighbours in the plot agree. A state of charge that the weak cells did "
        "not reach looks better than it is, and is not among them."
    )
    if chosen["pulse_width_s"] is None:
        note += " The table states no width, so the pulses are timed as 5 s wide."
    plots = {"Error against the minutes that a programme takes": plot, **outcome.figures}
    conclusion = Message("best-programme", text, **chosen, quickest=quickest["value"], **facts)
    return Outcome(outcome.title, conclusion, table, plots, (outcome.conclusion, note, *outcome.notes))


def pulse_features(context: StudyContext, **changes: Any) -> Features:
    """The lot's pulse features under changed settings."""
    found, settings = context.lot.all_measurements["pulse"], context.settings.model_copy(update=changes)
    recipe = TEST.plan(found, settings)
    return TEST.extract(TEST.select(found, recipe, settings), recipe)


def sample_with(context: StudyContext, features: Features) -> trials.Sample:
    """The sample of the sound tests among these features."""
    return trials.sample_of(replace(context, lot=replace(context.lot, features={"pulse": features})))


def soc_levels_pct(features: Features) -> Array:
    """Each test's state of charge, rounded to a level."""
    return SOC_STEP_PCT * np.round(floats(features.table, "soc_pct") / SOC_STEP_PCT)


def _tested_widths_s(context: StudyContext) -> list[float]:
    """The pulse widths that the lot was tested with."""
    return context.lot.all_measurements["pulse"]["pulse_width_s"].drop_nulls().unique().sort().to_list()


def _compare_programmes(context: StudyContext) -> pl.DataFrame:
    """A row for each programme: first every level at the lot's width, and then the other widths at the best level.

    It is empty if the lot was tested at only one level and width.
    """
    usual_s = context.lot.procedures["pulse"].recipe["pulse_width_s"]
    known = soc_levels_pct(context.lot.features["pulse"])
    levels = np.unique(known[np.isfinite(known)]).tolist()
    other_s = [width_s for width_s in _tested_widths_s(context) if width_s != usual_s]
    if len(levels) < 2 and not other_s:
        return pl.DataFrame()
    rows: list[dict[str, Any]] = []

    def add(widths: Sequence[float | None], levels: Sequence[float | None]) -> None:
        tried = list(_programmes(context, widths, levels))
        estimates = trials.cross_validate(context, [sample for _, sample in tried], "Trying whole programmes")
        for (row, sample), found in zip(tried, estimates, strict=True):
            standard_error_pct = 100 * np.abs(found / sample.target - 1).std() / np.sqrt(sample.cell_count)
            row |= sample.errors(found) | {"mape_standard_error_pct": standard_error_pct}
            rows.append(row | {"mean_only_mape_pct": mape_pct(sample.baseline, sample.target)})

    add([usual_s], levels or [None])
    if rows:
        add(other_s, [min(rows, key=lambda row: row["mape_pct"])["soc_pct"]])
    return pl.DataFrame(rows, infer_schema_length=None)


def _programmes(
    context: StudyContext, widths: Sequence[float | None], levels: Sequence[float | None]
) -> Iterator[tuple[dict[str, Any], trials.Sample]]:
    """The description and the sample of each programme that nearly all of the lot's cells got through."""
    most = context.lot.procedures["pulse"].recipe["pulses"]
    cell_count = context.lot.features["pulse"].table["cell_id"].n_unique()
    for width_s, pulses in product(widths, (*(run for run in SHORT_RUNS if run < most), most)):
        with suppress(InputError):  # too few tests or references have this width, or so many pulses of it
            features = pulse_features(context, pulse_width=width_s, pulses=(1, pulses))
            for level in levels:
                usable = features.usable & (level is None or soc_levels_pct(features) == level)
                if features.table["cell_id"].filter(usable).n_unique() < MIN_CELL_SHARE * cell_count:
                    continue
                sample = sample_with(context, replace(features, usable=usable))
                sample = sample.subset(sample.groups % (1 + len(sample.rows) // MAX_ROWS) == 0)
                seconds = finite_median(features.duration_s[sample.rows])
                assumed_s = DEFAULT_WIDTH_S * (pulses + ASSUMED_REST_PER_WIDTH * (pulses - 1))
                minutes = (seconds or assumed_s) / 60 + 60 * (level or 0) / 100 / CHARGE_C_RATE
                value = f"P1~P{pulses}" + (f" of {width_s:g} s" if width_s else "")
                value += "" if level is None else f" at {level:g}% SOC"
                settings = {"soc_pct": level, "pulses": pulses, "pulse_width_s": width_s}
                yield {"value": value, "seconds": seconds, "minutes": minutes, **settings}, sample


def shorten_sweep(context: StudyContext) -> Outcome:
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
        return sample.with_features(impedance.TEST.extract(changed, recipe))

    rows: list[dict[str, object]] = []
    samples = []
    for decades in np.arange(1, np.log10(recipe["highest_hz"] / recipe["lowest_hz"]) + 0.1, 0.5):
        lowest_hz = recipe["highest_hz"] / 10**decades
        swept = (0.99 * lowest_hz <= impedance.GRID_HZ) & (1.01 * recipe["highest_hz"] >= impedance.GRID_HZ)
        seconds = float(impedance.sweep_seconds(swept))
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
    random = np.random.default_rng(context.settings.seed)
    noise_ohm = random.normal(0, 0.01, (2, *real_ohm.shape)) * np.hypot(real_ohm, imag_ohm)
    noisy = [sample_from(spectra, pct * noise_ohm + (real_ohm, imag_ohm)).inputs for pct in _NOISE_PCT]
    estimates += list(sample.held_out(trials.run_fits(context, sample.splits, "Adding noise", "auto", noisy)))
    changes = ("as measured", *(f"{pct:g}% noise added" for pct in _NOISE_PCT), "the mean alone")
    rows += [{"change": change} for change in changes]
    estimates.append(sample.baseline)
    table = pl.DataFrame([row | sample.errors(found) for row, found in zip(rows, estimates, strict=True)])

    cut, others = table.drop_nulls("seconds"), table.filter(pl.col("seconds").is_null())
    baseline_pct = table["mape_pct"][-1]
    conclusion = trials.no_better(baseline_pct)
    if best := _quickest_good_row(cut, baseline_pct):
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
    note = f"Durations assume ten points a decade, each for {impedance.PERIODS_PER_POINT} periods and "
    note += f"{impedance.SETTLING_S:g} s more. Noise is in percent of the modulus."
    return Outcome("How short the sweep can be", conclusion, table, plots, (note,))
