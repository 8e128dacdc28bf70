"""The first version of the pulse test's features, for the models that were fitted to them."""

from dataclasses import replace

from cellsift.core.arrays import Array
from cellsift.fast_tests.base import Features, Measurements, Recipe
from cellsift.fast_tests.pulse import responses
from cellsift.fast_tests.pulse.fast_test import PulseTest
from cellsift.fast_tests.pulse.recipe import planned_currents


class FivePulseTest(PulseTest):
    """Needs every pulse of its recipe, keeps the ohmic resistance among the contrasts, and knows no temperature."""

    version = 1

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        features = super().extract(measurements, recipe)
        return replace(features, conditions={"soc_pct": features.conditions["soc_pct"]})

    def needed_pulses(self, recipe: Recipe) -> int:
        return int(recipe["pulses"])

    def contrasts(self, voltages_v: Array, recipe: Recipe) -> Array:
        return responses.contrasts(voltages_v, planned_currents(recipe, recipe["pulses"]))
