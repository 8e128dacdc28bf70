"""The pulse programme that the settings state. A table of turning points shows neither currents nor rests."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.errors import InputError
from cellsift.core.settings import Settings
from cellsift.fast_tests.base import Measurements
from cellsift.fast_tests.measurements import finite_median, matrix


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
