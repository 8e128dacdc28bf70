"""The models that Tao et al. 2024 compare their forest with (Table 3)."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.gaussian import spread_out
from cellsift.soh.estimators.predictors import Dense, KernelSum, standardising


@contextmanager
def _unconverged_allowed() -> Iterator[None]:
    """How good a fit is shows in its validation, which the user sees."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _spread(y: Array) -> float:
    return max(float(y.std()), 1e-9)


def fit_linear(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    projection = standardising(x)
    slopes = np.linalg.lstsq(projection(x), y - y.mean(), rcond=1e-10)[0]
    return Dense(projection, (slopes[:, None].astype(np.float64),), (np.array([y.mean()]),))


def fit_svm(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """Support vector regression with a linear kernel."""
    from sklearn.svm import SVR

    projection, rows = standardising(x), spread_out(len(y), 3000, seed)
    with _unconverged_allowed():
        machine = SVR(kernel="linear", max_iter=2_000_000).fit(projection(x[rows]), (y[rows] - y.mean()) / _spread(y))
    return Dense(projection, (machine.coef_.T * _spread(y),), (machine.intercept_ * _spread(y) + y.mean(),))


def fit_gp(x: Array, y: Array, groups: Indices, seed: int) -> KernelSum:
    """A Gaussian process with a rational quadratic kernel and a constant mean."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, RationalQuadratic, WhiteKernel

    projection = standardising(x)
    z, target = projection(x), (y - y.mean()) / _spread(y)
    kernel = ConstantKernel(1, (1e-2, 1e4)) * RationalQuadratic(3.0, 1.0, (1e-2, 1e3), (1e-2, 1e3)) + WhiteKernel(
        0.05, (1e-5, 2)
    )
    few, many = spread_out(len(y), 300, seed), spread_out(len(y), 2000, seed)
    with _unconverged_allowed():
        tuned = GaussianProcessRegressor(kernel).fit(z[few], target[few]).kernel_
    weights = GaussianProcessRegressor(tuned, optimizer=None).fit(z[many], target[many]).alpha_
    height, shape = tuned.k1.k1.constant_value, tuned.k1.k2
    return KernelSum(
        projection.times(1 / shape.length_scale),
        z[many] / shape.length_scale,
        height * weights * _spread(y),
        np.zeros(x.shape[1]),
        float(y.mean()),
        float(shape.alpha),
    )


def fit_mlp(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """One hidden layer of ten tanh neurons, and a linear output."""
    from sklearn.neural_network import MLPRegressor

    projection = standardising(x)
    network = MLPRegressor(
        hidden_layer_sizes=(10,), activation="tanh", solver="lbfgs", alpha=0.1, max_iter=400, random_state=seed
    )
    with _unconverged_allowed():
        network.fit(projection(x), (y - y.mean()) / _spread(y))
    (hidden, output), (hidden_bias, output_bias) = network.coefs_, network.intercepts_
    return Dense(projection, (hidden, output * _spread(y)), (hidden_bias, output_bias * _spread(y) + y.mean()))
