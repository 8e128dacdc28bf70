"""The models that Tao et al. 2024 compare their forest with (Table 3)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.gaussian import subsample
from cellsift.soh.estimators.predictors import Dense, KernelSum, standardising

# Our own choices: the time of these fits grows with the square or the cube of the rows.
MAX_SVM_ROWS, MAX_GP_TUNING_ROWS, MAX_GP_ROWS = 3000, 300, 2000


@contextmanager
def _unconverged_allowed() -> Iterator[None]:
    """Silence convergence warnings: a poor fit shows in the validation, which the user sees."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _deviation(y: Array) -> float:
    return max(float(y.std()), 1e-9)


def fit_linear(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """Ordinary least squares."""
    projection = standardising(x)
    slopes = np.linalg.lstsq(projection(x), y - y.mean(), rcond=1e-10)[0]
    return Dense(projection, (slopes[:, None].astype(np.float64),), (np.array([y.mean()]),))


def fit_svm(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """Support vector regression with a linear kernel."""
    from sklearn.svm import SVR

    projection, rows = standardising(x), subsample(len(y), MAX_SVM_ROWS, seed)
    with _unconverged_allowed():
        machine = SVR(kernel="linear", max_iter=2_000_000).fit(
            projection(x[rows]), (y[rows] - y.mean()) / _deviation(y)
        )
    return Dense(projection, (machine.coef_.T * _deviation(y),), (machine.intercept_ * _deviation(y) + y.mean(),))


def fit_gp(x: Array, y: Array, groups: Indices, seed: int) -> KernelSum:
    """A Gaussian process with a rational quadratic kernel and a constant mean."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, RationalQuadratic, WhiteKernel

    projection = standardising(x)
    z, target = projection(x), (y - y.mean()) / _deviation(y)
    signal = ConstantKernel(1, (1e-2, 1e4)) * RationalQuadratic(3.0, 1.0, (1e-2, 1e3), (1e-2, 1e3))
    few, many = subsample(len(y), MAX_GP_TUNING_ROWS, seed), subsample(len(y), MAX_GP_ROWS, seed)
    with _unconverged_allowed():
        tuned = GaussianProcessRegressor(signal + WhiteKernel(0.05, (1e-5, 2))).fit(z[few], target[few]).kernel_
    weights = GaussianProcessRegressor(tuned, optimizer=None).fit(z[many], target[many]).alpha_
    length, weights = tuned.k1.k2.length_scale, tuned.k1.k1.constant_value * weights * _deviation(y)
    slopes, alpha = np.zeros(x.shape[1]), float(tuned.k1.k2.alpha)
    return KernelSum(projection.times(1 / length), z[many] / length, weights, slopes, float(y.mean()), alpha)


def fit_mlp(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """One hidden layer of ten tanh neurons, and a linear output."""
    from sklearn.neural_network import MLPRegressor

    projection = standardising(x)
    network = MLPRegressor(hidden_layer_sizes=(10,), activation="tanh", solver="lbfgs", alpha=0.1, max_iter=400)
    with _unconverged_allowed():
        network.set_params(random_state=seed).fit(projection(x), (y - y.mean()) / _deviation(y))
    (hidden, output), (hidden_bias, output_bias) = network.coefs_, network.intercepts_
    return Dense(projection, (hidden, output * _deviation(y)), (hidden_bias, output_bias * _deviation(y) + y.mean()))
