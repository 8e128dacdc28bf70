"""How each test departs from the recipe: other widths, rests or currents, and pulses that were cut short.

Thresholds without a source are our own choice, for the reason beside each. Tolerances are fractions.
"""

import numpy as np

from cellsift.core.arrays import Array, Mask, floats
from cellsift.core.messages import Message
from cellsift.fast_tests.base import Measurements, Recipe
from cellsift.fast_tests.measurements import differs, matrix
from cellsift.fast_tests.pulse.recipe import CURRENT_TOLERANCE, REST_TOLERANCE, WIDTH_TOLERANCE

CUT_TOLERANCE, CUT_SAMPLES = 0.02, 1.2  # a pulse is cut short if it lacks this fraction and this many samples more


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


def other_timing(measurements: Measurements, recipe: Recipe) -> Mask:
    """The tests whose width or rest is not the recipe's."""
    other_rest = differs(floats(measurements, "rest_s"), recipe["rest_s"], REST_TOLERANCE)
    return other_width(measurements, recipe["pulse_width_s"]) | other_rest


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
