"""The pulse test of Tao et al. (2024): a few short currents, and the voltage at each turning point.

A sequence is a run of pulses, each followed by a rest. Its turning points are the rest voltage before it, and then
four voltages for each pulse: the first and last under load, and the first and last of the rest. `sequences`
finds them, `protocol` holds the programme, and `fast_test` makes the features.
"""

from cellsift.fast_tests.pulse.fast_test import PulseTest

TEST = PulseTest()
