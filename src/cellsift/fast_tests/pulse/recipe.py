"""The programme of pulses that a lot, or a stored model, expects.

Thresholds without a source are our own choice, for the reason beside each. Tolerances are fractions.
"""

from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from cellsift.core.arrays import Array, floats
from cellsift.core.errors import InputError
from cellsift.core.settings import Positive, Section
from cellsift.core.wording import some
from cellsift.fast_tests.base import Measurements, Recipe
from cellsift.fast_tests.measurements import differs
from cellsift.fast_tests.pulse.logs import MAX_PULSES

DEFAULT_WIDTH_S, PAPER_PULSES = 5.0, 5  # as in Tao et al. (2024)
ASSUMED_C_RATES = (0.5, -0.5, 1.0, -1.0, 1.5, -1.5, 2.0, -2.0, 2.5, -2.5)  # PulseBat's, for tables without currents
ASSUMED_REST_PER_WIDTH = 15  # likewise: PulseBat rests for 75 s after a pulse of 5 s
WIDTH_TOLERANCE = 0.12  # the published widths lie 40% apart, and a log sampled at 2 Hz misses 5 s by 10%
REST_TOLERANCE, CURRENT_TOLERANCE = 0.2, 0.08  # more than a tester's error, less than the step to another programme


class PulseRecipe(Section):
    pulse_width_s: Positive | None
    rest_s: Positive | None
    first_pulse: int  # the features use the pulses from this one to number `pulses`, counted from 1
    pulses: int
    last_rest: bool  # whether they use the end of the last pulse's rest
    width_shares: list[float]  # each pulse's planned width, as a fraction of the widest
    currents_a: list[float | None]
    c_rates: list[float | None]

    @model_validator(mode="after")
    def _lengths(self) -> Self:
        complete = len(self.currents_a) == len(self.c_rates) == self.pulses and len(self.width_shares) == MAX_PULSES
        if not (complete and 0 < self.first_pulse <= self.pulses <= MAX_PULSES):
            raise ValueError("the pulses do not add up")
        return self


def planned_currents(recipe: Recipe, last: int) -> Array:
    """The currents of the recipe's pulses up to number `last`. Only their proportions count, so the unit may vary."""
    return stated_currents(recipe, last)[1][recipe["first_pulse"] - 1 :]


def stated_currents(recipe: Recipe, pulses: int) -> tuple[str | None, Array]:
    """The field of the recipe that gives the first currents, if one does, and those currents."""
    stated = next((key for key in ("c_rates", "currents_a") if None not in recipe[key][:pulses]), None)
    return stated, np.array((recipe[stated] if stated else ASSUMED_C_RATES)[:pulses])


def check_model_rates(recipe: Recipe, c_rates: tuple[float, ...]) -> None:
    """Raise an error if a stored model was fitted at other rates. One that knows only amperes is checked by test."""
    stated, fitted = stated_currents(recipe, min(recipe["pulses"], len(c_rates)))
    if stated != "currents_a" and not np.allclose(c_rates[: len(fitted)], fitted, rtol=CURRENT_TOLERANCE):
        cause = "the model was fitted to pulses of {rates}, and {@pulse_rates} gives others"
        remedy = "Fit a new model with {@reference}, or test the cells as the model's were"
        raise InputError("other-pulse-rates", cause, remedy, rates=", ".join(f"{rate:+.3g}C" for rate in fitted))


def chosen_width_s(measurements: Measurements, wanted_s: float | None) -> float | None:
    """The lot's pulse width that is nearest to `wanted_s`; by default, the common one that is nearest to 5 s."""
    tally = measurements.group_by("pulse_width_s").agg(cells=pl.col("cell_id").n_unique()).drop_nulls()
    if tally.is_empty():
        return wanted_s
    widths_s, cells = (floats(tally.sort("pulse_width_s"), name) for name in ("pulse_width_s", "cells"))
    if wanted_s is None:
        widths_s, wanted_s = widths_s[cells >= cells.max() / 2], DEFAULT_WIDTH_S
    elif differs(widths_s, wanted_s, WIDTH_TOLERANCE).all():
        cause, remedy = "no pulse is {wanted_s:g} s wide", "Give {@pulse_width} one of {widths}"
        widths = some((f"{width_s:g}" for width_s in widths_s), 12)
        raise InputError("no-such-width", cause, remedy, wanted_s=wanted_s, widths=widths)
    return float(widths_s[np.abs(widths_s - wanted_s).argmin()])
