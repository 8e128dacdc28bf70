"""The first version of the pack test's features, for the models that were fitted to them."""

from dataclasses import replace

from cellsift.fast_tests.base import RELATIVE, SHAPE, Features, Measurements, Recipe
from cellsift.fast_tests.pack_log.fast_test import PackTest


class AlignmentOnlyTest(PackTest):
    """Leaves out the shape of the modules' curves."""

    version = 1

    def extract(self, measurements: Measurements, recipe: Recipe) -> Features:
        features = super().extract(measurements, recipe)
        return replace(features, inputs={k: x for k, x in features.inputs.items() if k not in (RELATIVE, SHAPE)})
