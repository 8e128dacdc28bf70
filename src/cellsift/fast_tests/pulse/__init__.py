"""The pulse test of Tao et al. (2024): a few short currents, and the voltage at each turning point.

A sequence is a run of pulses, each followed by a rest. Its turning points are the rest voltage before it, and then
four voltages for each pulse: the first and last under load, and the first and last of the rest. Start at
`fast_test.py`.
"""

from cellsift.fast_tests.pulse.fast_test import PulseTest
from cellsift.fast_tests.pulse.version_1 import FivePulseTest

TEST, EARLIER_VERSIONS = PulseTest(), (FivePulseTest(),)
