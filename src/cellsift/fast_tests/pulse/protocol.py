"""The programme of pulses: its steps, what a lot or a stored model expects, and how a test departs from that.

A table of turning points shows neither currents nor rests, so the settings may state them.
Thresholds without a source are our own choice, for the reason beside each. Tolerances are fractions.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import polars as pl
from pydantic import model_validator

from cellsift.core.arrays import Array, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import Positive, Section, Settings
from cellsift.core.wording import some
from cellsift.fast_tests.base import Measurements, Recipe, differs, finite_median, matrix
from cellsift.fast_tests.pulse.sequences import MAX_PULSES
from cellsift.fast_tests.schedule import EMPTYING_RATE, SETTLING_S, Choices, Rating, Schedule, rest

DEFAULT_WIDTH_S, PAPER_PULSES = 5.0, 5  # as in Tao et al. (2024)
ASSUMED_C_RATES = (0.5, -0.5, 1.0, -1.0, 1.5, -1.5, 2.0, -2.0, 2.5, -2.5)  # PulseBat's, for tables without currents
ASSUMED_REST_PER_WIDTH = 15  # likewise: PulseBat rests for 75 s after a pulse of 5 s
WIDTH_TOLERANCE = 0.12  # the published widths lie 40% apart, and a log sampled at 2 Hz misses 5 s by 10%
REST_TOLERANCE, CURRENT_TOLERANCE = 0.2, 0.08  # more than a tester's error, less than the step to another programme

LOG_EVERY_S = 0.1  # our own choice: a pulse's first reading should come before the cell has polarised
FIRST_REST_S = 10.0
# The state of charge [%] and the pulses that settle the PulseBat lots in the fewest channel hours: see
# `benchmarks/rounds.py`. Then the full tests that those lots took [%]: after that preparation, and after none.
_DEFAULTS = {"lfp": (50, 10), "lmo": (35, PAPER_PULSES), "nmc": (10, PAPER_PULSES)}
_FULL_TESTS_PCT = {"lfp": (44, 80), "lmo": (29, 39), "nmc": (61, 73)}
_WITHOUT_EVIDENCE = 25, PAPER_PULSES  # our own choice: far from both voltage limits

CUT_TOLERANCE, CUT_SAMPLES = 0.02, 1.2  # a pulse is cut short if it lacks this fraction and this many samples more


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


def pulse_schedule(rating: Rating, choices: Choices) -> Schedule:
    (usual_soc_pct, usual_pulses), recipe = _DEFAULTS.get(rating.chemistry, _WITHOUT_EVIDENCE), choices.recipe
    c_rates = list(ASSUMED_C_RATES[: choices.pulses or usual_pulses])
    width_s, rest_s, shares = DEFAULT_WIDTH_S, None, [1.0] * len(c_rates)
    if recipe:
        unit, stated = stated_currents(recipe, recipe["pulses"])
        c_rates = [float(f"{rate:.3g}") for rate in (stated / rating.nominal_ah if unit == "currents_a" else stated)]
        width_s, rest_s, shares = recipe["pulse_width_s"] or width_s, recipe["rest_s"], recipe["width_shares"]
    strength, test = rating.allowed_share(*c_rates), [rest(FIRST_REST_S, LOG_EVERY_S)]
    for c_rate, share in zip(c_rates, shares, strict=False):
        test.append(rating.load("pulse", strength * c_rate, round(share * width_s, 2), LOG_EVERY_S))
        test.append(rest(rest_s or ASSUMED_REST_PER_WIDTH * width_s, LOG_EVERY_S))
    if not choices.preparation:
        cost = "Expect more full tests. How many more has not been measured for this chemistry."
        if rating.chemistry in _FULL_TESTS_PCT:
            (prepared, unprepared), name = _FULL_TESTS_PCT[rating.chemistry], rating.chemistry.upper()
            cost = f"A real {name} lot then took {unprepared} full tests per 100 cells, not {prepared}."
        note = f"The cells are pulsed as they arrive. {cost} A nearly full or empty cell cuts its pulses short."
        return Schedule((), tuple(test), notes=(note,))
    soc_pct = usual_soc_pct if choices.soc_pct is None else choices.soc_pct
    charge = (rating.passing(f"put in {soc_pct:g}%", EMPTYING_RATE, soc_pct / 100), rest(SETTLING_S)) if soc_pct else ()
    return Schedule((*rating.emptying(), *charge), tuple(test))


def check_rates(measurements: Measurements, c_rates: Sequence[float]) -> None:
    """Raise an error unless there is one rate for each pulse, with the sign that the voltages show."""
    voltages_v = matrix(measurements, "voltages_v")
    rises_v = (voltages_v[:, 2::4] - voltages_v[:, :-1:4]).T
    pulses = int(np.flatnonzero(np.isfinite(rises_v).any(axis=1)).max(initial=-1)) + 1
    if len(c_rates) != pulses:
        cause = "the tests have {pulses:#pulse}, but {@pulse_rates} gives {given:#rate}"
        raise InputError("pulse-rate-count", cause, "Give one rate for each pulse", pulses=pulses, given=len(c_rates))
    for pulse, (c_rate, rise_v) in enumerate(zip(c_rates, rises_v, strict=False), 1):
        if c_rate * (finite_median(rise_v) or 0) < 0:
            cause = "{@pulse_rates} gives {c_rate:+g}C for P{pulse}, but the voltage moves the other way"
            remedy = "Write a charge as positive, and a discharge as negative"
            raise InputError("pulse-rate-sign", cause, remedy, c_rate=c_rate, pulse=pulse)


def with_programme(measurements: Measurements, settings: Settings) -> Measurements:
    """The measurements, with the stated rest and currents for each test that gives none of its own."""
    if settings.pulse_rest:
        measurements = measurements.with_columns(pl.col("rest_s").fill_null(settings.pulse_rest))
    if not settings.pulse_rates:
        return measurements
    own_a = matrix(measurements, "currents_a")
    stated_a = np.full_like(own_a, np.nan)
    stated_a[:, : len(settings.pulse_rates)] = np.outer(floats(measurements, "nominal_ah"), settings.pulse_rates)
    stated_a[np.isnan(matrix(measurements, "widths_s"))] = np.nan  # the test lacks that pulse
    return measurements.with_columns(currents_a=pl.Series(np.where(np.isnan(own_a[:, :1]), stated_a, own_a)))


def other_width(measurements: Measurements, width_s: float | None) -> Mask:
    return differs(floats(measurements, "pulse_width_s"), width_s, WIDTH_TOLERANCE)


def _relative_widths(measurements: Measurements) -> tuple[Array, Array]:
    """Each pulse's width as a fraction of the widest in its sequence, and each sequence's tolerance for that."""
    widths_s = matrix(measurements, "widths_s")
    widest_s = np.fmax(np.fmax.reduce(widths_s, axis=1), 1e-9)[:, None]
    return widths_s / widest_s, CUT_TOLERANCE + CUT_SAMPLES * floats(measurements, "sampling_s")[:, None] / widest_s


def planned_relative_widths(measurements: Measurements) -> list[float]:
    """1 for each pulse, unless it is equally much shorter than the others in all tests, of three cells or more."""
    widths, tolerance = _relative_widths(measurements)
    enough = measurements["cell_id"].n_unique() > 2
    known = [column[column > 0] for column in widths.T]
    return [float(np.median(k)) if enough and len(k) > 2 and np.ptp(k) <= tolerance.max() else 1.0 for k in known]


def cut_pulses(measurements: Measurements, planned_widths: list[float]) -> Mask:
    """For each test and pulse, whether the pulse or its rest ended early, as it does at a voltage limit."""
    widths, tolerance = _relative_widths(measurements)
    return np.asarray((widths < np.array(planned_widths) - tolerance) | (widths == 0))


def other_currents(measurements: Measurements, recipe: Recipe, cut: Mask) -> Mask:
    """For each test and pulse, whether its current is not the recipe's. They are compared as C-rates where known."""
    nominal_ah, other = floats(measurements, "nominal_ah"), np.zeros((len(measurements), recipe["pulses"]), bool)
    for pulse, current_a in enumerate(matrix(measurements, "currents_a").T[: recipe["pulses"]]):
        by_current = differs(current_a, recipe["currents_a"][pulse], CURRENT_TOLERANCE)
        by_c_rate = differs(current_a / nominal_ah, recipe["c_rates"][pulse], CURRENT_TOLERANCE)
        no_c_rate = np.isnan(nominal_ah) | (recipe["c_rates"][pulse] is None)
        other[:, pulse] = np.where(no_c_rate, by_current, by_c_rate) & ~cut[:, : pulse + 1].any(axis=1)
    return other


def protocol_warnings(measurements: Measurements, recipe: Recipe, other: Mask) -> tuple[Message, ...]:
    """Warnings about the tests that followed another protocol, and about those whose currents cannot be checked."""
    warnings = []
    if other.any():
        row = measurements.row(int(other.argmax()), named=True)
        found, expected = (protocol_in_words(protocol, recipe["pulses"]) for protocol in (row, recipe))
        cause = "{number:#pulse test} followed another protocol, and cannot be estimated: "
        cause += "{file} has {found}, where {expected} were expected"
        facts = {"number": other.sum(), "file": row["file"], "found": found, "expected": expected}
        warnings.append(Message("other-protocol", cause, **facts))
    if (np.isnan(matrix(measurements, "currents_a")[:, 0]) != (recipe["currents_a"][0] is None)).any():
        cause = "Some pulse tests state their currents and others do not; they are taken to follow one protocol"
        warnings.append(Message("unstated-currents", cause))
    return tuple(warnings)


def protocol_in_words(protocol: Recipe, pulses: int) -> str:
    """A recipe or a row of measurements as a phrase, such as "pulses of 5 s at +1, -1 A with rests of 25 s"."""
    width_s, rest_s, currents_a = protocol["pulse_width_s"], protocol["rest_s"], protocol["currents_a"][:pulses]
    currents = ", ".join(f"{value:+.3g}" for value in currents_a if value is not None and np.isfinite(value))
    parts = width_s and f"of {width_s:g} s", currents and f"at {currents} A", rest_s and f"with rests of {rest_s:g} s"
    return " ".join(["pulses", *filter(None, parts)])
