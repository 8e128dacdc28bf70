"""Which pulses, how wide, and at what state of charge (Tao et al. 2024, Table 2 and section 3.2.3)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.errors import InputError
from cellsift.fast_tests.base import Features, finite_median
from cellsift.fast_tests.pulse import TEST
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.soh.conformal import FEWEST_FOR_INTERVAL
from cellsift.studies import trials
from cellsift.studies.base import Context, DoesNotFitError


def _features(context: Context, **changes: Any) -> Features:
    found, settings = context.lot.all_measurements["pulse"], context.settings.model_copy(update=changes)
    recipe = TEST.plan(found, settings)
    return TEST.extract(TEST.select(found, recipe, settings), recipe)


def _sample(context: Context, features: Features) -> trials.Sample:
    return trials.sample_of(replace(context, lot=replace(context.lot, features={"pulse": features})))


def _variants(context: Context, sample: trials.Sample) -> Iterator[tuple[str, str, Features, trials.Sample]]:
    last = context.lot.procedures["pulse"].recipe["pulses"]
    for first, end in (*((i, i) for i in range(1, last + 1)), *((1, i) for i in range(2, last + 1))):
        features = _features(context, pulses=(first, end))
        yield "pulses", f"P{first}" if first == end else f"P{first}~P{end}", features, sample.seeing(features)
    widths_s = context.lot.all_measurements["pulse"]["pulse_width_s"].drop_nulls().unique().sort()
    for width_s in widths_s if widths_s.len() > 1 else ():
        try:
            features = _features(context, pulse_width=width_s)
            yield "pulse_width_s", f"{width_s:g}", features, _sample(context, features)
        except (DoesNotFitError, InputError):
            continue  # too few references have this width
    features = context.lot.features["pulse"]
    levels = 5 * np.round(floats(features.table, "soc_pct")[sample.rows] / 5)
    for level in distinct if len(distinct := np.unique(levels[np.isfinite(levels)])) > 1 else ():
        if (own := sample.only(levels == level)).cell_count >= FEWEST_FOR_INTERVAL:
            yield "soc_pct", f"{level:g}", features, own


def study(context: Context) -> Outcome:
    sample = trials.sample_of(context, "pulse")
    variants = list(_variants(context, sample))
    estimates = trials.cross_validated(context, [own for *_, own in variants], "Trying the pulses")
    table = pl.DataFrame(
        [
            {
                "varied": varied,
                "value": value,
                "seconds": finite_median(features.duration_s[own.rows]),
                **trials.errors(own, found),
            }
            for (varied, value, features, own), found in zip(variants, estimates, strict=True)
        ]
    ).with_columns(pl.col("seconds").cast(pl.Float64))
    subsets, baseline_pct = table.filter(varied="pulses"), trials.mape_pct(trials.means_only(sample), sample.target)
    conclusion = trials.no_better(baseline_pct)
    if best := trials.shortest_good(subsets, baseline_pct):
        takes = f" in {best['seconds']:g} s" if best["seconds"] else ""
        conclusion = (
            f"{best['value']} serves: it is {best['mape_pct']:.2f}% off{takes}, against {subsets['mape_pct'][-1]:.2f}% "
            f"for all pulses; screen uses it with --pulses {str(best['value']).replace('~', '-')}."
        )
    labels = [
        f"{value} ({seconds:g} s)" if seconds else value for value, seconds in subsets.select("value", "seconds").rows()
    ]
    plots = {
        "Error by pulses, with the seconds that they take": figures.ranking(labels, subsets["mape_pct"], "Error (%)")
    }
    for varied, label in (("pulse_width_s", "Pulse width (s)"), ("soc_pct", "State of charge (%)")):
        if (own_rows := table.filter(varied=varied)).height:
            curve = figures.marker_line("Error", map(float, own_rows["value"]), own_rows["mape_pct"])
            plots[f"Error by {label.split(' (')[0].lower()}"] = figures.figure(
                [curve], label, "Error (%)", yaxis={"rangemode": "tozero"}
            )
    notes = [
        "Seconds count the pulses and the rests between them, as the paper does. "
        "A later pulse was still preceded by the earlier ones."
    ]
    if context.lot.procedures["pulse"].recipe["rest_s"] is None:
        notes.append(
            "The table states no rests. They are taken as 15 times the pulse's width, as in the PulseBat data."
        )
    return Outcome("Which pulses", conclusion, table, plots, tuple(notes))
