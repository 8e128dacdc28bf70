"""Whole pulse programmes: a state of charge, a run of pulses and a width, with the error and the minutes of each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.errors import InputError
from cellsift.fast_tests.base import Features
from cellsift.fast_tests.measurements import finite_median
from cellsift.fast_tests.pulse import TEST
from cellsift.fast_tests.pulse.recipe import ASSUMED_REST_PER_WIDTH, DEFAULT_WIDTH_S
from cellsift.soh.validation import mape_pct
from cellsift.studies import trials
from cellsift.studies.base import StudyContext

SOC_STEP_PCT = 5  # the spacing of the levels in Tao et al. 2024
CHARGE_C_RATE = 1.0  # at which PulseBat's cells were brought to each level
# All our own choices.
SHORT_RUNS = (2, 3, 5)  # pulses: trying every number at every level would take long, and reward luck
MIN_CELL_SHARE = 0.95  # the cells that miss a level are the weak ones, without which the error flatters it
MAX_ROWS = 300  # of one programme: there are dozens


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


def widths_s(context: StudyContext) -> list[float]:
    """The pulse widths that the lot was tested with."""
    return context.lot.all_measurements["pulse"]["pulse_width_s"].drop_nulls().unique().sort().to_list()


def compare(context: StudyContext) -> pl.DataFrame:
    """A row for each programme: first every level at the lot's width, and then the other widths at the best level.

    It is empty if the lot was tested at only one level and width.
    """
    usual_s = context.lot.procedures["pulse"].recipe["pulse_width_s"]
    known = soc_levels_pct(context.lot.features["pulse"])
    levels = np.unique(known[np.isfinite(known)]).tolist()
    other_s = [width_s for width_s in widths_s(context) if width_s != usual_s]
    if len(levels) < 2 and not other_s:
        return pl.DataFrame()
    rows = _cross_validated(context, [usual_s], levels or [None])
    if rows:
        rows += _cross_validated(context, other_s, [min(rows, key=lambda row: row["mape_pct"])["soc_pct"]])
    return pl.DataFrame(rows, infer_schema_length=None)


def _cross_validated(
    context: StudyContext, widths: Sequence[float | None], levels: Sequence[float | None]
) -> list[dict[str, Any]]:
    tried = list(_programmes(context, widths, levels))
    estimates = trials.cross_validate(context, [sample for _, sample in tried], "Trying whole programmes")
    return [
        {
            **row,
            **sample.errors(found),
            "mape_standard_error_pct": 100 * np.abs(found / sample.target - 1).std() / np.sqrt(sample.cell_count),
            "mean_only_mape_pct": mape_pct(sample.baseline, sample.target),
        }
        for (row, sample), found in zip(tried, estimates, strict=True)
    ]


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
