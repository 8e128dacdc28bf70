"""The impedance sweep, after Rashid et al. (2023). Start at `fast_test.py`."""

from cellsift.fast_tests.impedance.fast_test import GRID_HZ, ImpedanceTest, sweep_seconds

__all__ = ["GRID_HZ", "TEST", "sweep_seconds"]

TEST = ImpedanceTest()
