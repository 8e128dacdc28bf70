"""Which pulses, how wide, and at what state of charge (Tao et al. 2024, Table 2 and section 3.2.3)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.fast_tests.base import Features, finite_median
from cellsift.fast_tests.pulse import TEST
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.validation import mape_pct
from cellsift.studies import trials
from cellsift.studies.base import StudyContext

SOC_STEP_PCT = 5  # the spacing of the levels in Tao et al. 2024


def _features(context: StudyContext, **changes: Any) -> Features:
    """The lot's pulse features under changed settings."""
    found, settings = context.lot.all_measurements["pulse"], context.settings.model_copy(update=changes)
    recipe = TEST.plan(found, settings)
    return TEST.extract(TEST.select(found, recipe, settings), recipe)


def _variants(context: StudyContext, sample: trials.Sample) -> Iterator[tuple[str, str, Features, trials.Sample]]:
    """For each variant of the test: what is varied, its value, and the features and the sample that result."""
    last = context.lot.procedures["pulse"].recipe["pulses"]
    for first, end in (*((i, i) for i in range(1, last + 1)), *((1, i) for i in range(2, last + 1))):
        features = _features(context, pulses=(first, end))
        yield "pulses", f"P{first}" if first == end else f"P{first}~P{end}", features, sample.with_features(features)
    widths_s = context.lot.all_measurements["pulse"]["pulse_width_s"].drop_nulls().unique().sort()
    for width_s in widths_s if widths_s.len() > 1 else ():
        try:
            features = _features(context, pulse_width=width_s)
            lot = replace(context.lot, features={"pulse": features})
            yield "pulse_width_s", f"{width_s:g}", features, trials.sample_of(replace(context, lot=lot))
        except InputError:
            continue  # too few references have this width
    features = context.lot.features["pulse"]
    levels = SOC_STEP_PCT * np.round(floats(features.table, "soc_pct")[sample.rows] / SOC_STEP_PCT)
    for level in distinct if len(distinct := np.unique(levels[np.isfinite(levels)])) > 1 else ():
        if (part := sample.subset(levels == level)).cell_count >= FEWEST_FOR_INTERVAL:
            yield "soc_pct", f"{level:g}", features, part


def study(context: StudyContext) -> Outcome:
    """Cross-validate each choice of pulses, each pulse width and each state of charge."""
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
    if best := trials.quickest_good_row(subsets, baseline_pct):
        text = "{value} serves: it is {mape_pct:.2f}% off" + (" in {seconds:g} s" if best["seconds"] else "")
        text += ", against {all_pct:.2f}% for all pulses; screen uses it with {@pulses:{choice}}"
        choice = best["value"].replace("~", "-")
        conclusion = Message("best-pulses", text, **best, all_pct=subsets["mape_pct"][-1], choice=choice)
    labels = [
        f"{name} ({time_s:g} s)" if time_s else name for name, time_s in subsets.select("value", "seconds").rows()
    ]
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
        note = "The table states no rests. They are taken as 15 times the pulse's width, as in the PulseBat data."
        notes.append(note)
    return Outcome("Which pulses", conclusion, table, plots, tuple(notes))
