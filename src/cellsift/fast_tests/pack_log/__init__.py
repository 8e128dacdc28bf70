"""The pack test of Yang et al.: every module of an unopened pack, from one log of its series string.

`fast_test` ties together the other modules: `half_cycles` reduces the log, `criteria` computes the paper's features,
`alignment` and `module_estimates` find each module's capacity and state of charge, `verdicts` says whether to open
the pack, and `plots` draws it. `standing` gives offset, drift and resistance from any log, `capacity_range` the doubt
about ampere-hours, and `buyer` the weak cells and what the log cannot show.
`shapes` adds what references can learn from the curves' shapes, and `efficiency` compares discharges at several rates.
"""

from cellsift.fast_tests.pack_log.fast_test import PackTest
from cellsift.fast_tests.pack_log.version_1 import AlignmentOnlyTest

TEST, EARLIER_VERSIONS = PackTest(), (AlignmentOnlyTest(),)
