"""The pack test of Yang et al.: every module of an unopened pack, from one log of its series string.

fast_test                      ties together the others
half_cycles, strings           reduce one log; join a lot's logs into strings
criteria, efficiency           the paper's features; its comparison of discharges at several rates
alignment, module_estimates    each module's capacity and state of charge
shapes                         what references can learn from the curves' shapes
standing                       offset, drift and relative resistance, from any log
verdicts, buyer                whether to open the pack; its weak cells, and what the log cannot show
capacity_range, doubts         how far ampere-hours may be off; when none can be given
plots                          the report's plots
version_1                      the features of earlier models
"""

from cellsift.fast_tests.pack_log.fast_test import PackTest
from cellsift.fast_tests.pack_log.version_1 import AlignmentOnlyTest

TEST, EARLIER_VERSIONS = PackTest(), (AlignmentOnlyTest(),)
