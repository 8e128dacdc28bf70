"""The pack test of Yang et al.: every module of an unopened pack, from one log of its series string.

fast_test    ties together the others, and plots
strings      reduces one log, and joins a lot's logs into strings
capacities   fits each module's curve to a common one, for its capacity and state of charge
criteria     the paper's features, and the shapes of the curves
verdicts     whether to open the pack; its weak cells, its efficiency, and what the log cannot show
"""

from cellsift.fast_tests.pack_log.fast_test import PackTest

TEST = PackTest()
