"""Statistics that a few odd cells do not distort."""

import numpy as np

from cellsift.core.arrays import Array

HALF_INTERVAL_STDS = 1.645  # a 90% interval of a normal error reaches this many standard deviations to each side


def median_and_deviation(values: Array) -> tuple[float, float]:
    """The median, and the median absolute deviation scaled to a standard deviation."""
    from scipy.stats import median_abs_deviation

    return float(np.median(values)), float(median_abs_deviation(values, scale="normal"))


def student_95(degrees_of_freedom: float) -> float:
    """The 95% point of Student's t, which is half of a 90% interval."""
    from scipy.special import stdtrit

    return float(stdtrit(max(degrees_of_freedom, 1), 0.95))
