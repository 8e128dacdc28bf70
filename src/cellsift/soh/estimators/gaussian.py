"""A Gaussian process with a plane, a Matérn 3/2 kernel and a length scale for each input.

scikit-learn's has no priors, which a few reference cells need, and its gradient takes rows² × inputs of memory.
"""

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.predictors import KernelSum, Projection, matern, squared_distances

_TUNING_ROWS = 400  # enough to find the length scales; the cost grows with the cube
_MOST_CENTRES = 1200
_JITTER = 1e-6
# Log-normal priors on: kernel variance, plane variance, noise, an offset of each physical cell, inverse length.
_PRIOR_MEAN = np.array([0.0, 0.0, -3.0, -4.0, -1.0])
_PRIOR_SPREAD = np.array([2.0, 2.0, 2.0, 2.0, 1.5])


def spread_out(rows: int, most: int, seed: int) -> Indices:
    """At most `most` of the rows, in order."""
    return np.sort(np.random.default_rng(seed).permutation(rows)[:most])


def fit_gaussian(x: Array, y: Array, groups: Indices, projection: Projection, freedom: float, seed: int) -> KernelSum:
    """`freedom` is how far, in logarithms, each input's length scale is expected to stray from the common one."""
    from scipy.linalg import solve

    projection = projection.times(1 / np.sqrt(x.shape[1]))
    mean, spread = float(y.mean()), max(float(y.std()), 1e-9)
    target = (y - mean) / spread
    rows = spread_out(len(y), _TUNING_ROWS, seed)
    tuned = np.exp(_tune(projection(x[rows]), target[rows], groups[rows], freedom))
    bump, plane, noise, shared, inverse_length = tuned[:5]
    projection = projection.times(tuned[5:] * inverse_length)
    plane /= inverse_length**2
    z = projection(x)

    def kernel(a: Array, b: Array) -> Array:
        return np.asarray(bump * matern(squared_distances(a, b)) + plane * a @ b.T + 1)

    if len(y) <= _MOST_CENTRES:
        centres = z
        covariance = kernel(z, z) + (noise + _JITTER) * np.eye(len(z))
        weights = np.linalg.solve(covariance + shared * _same_cell(y, groups), target)
    else:  # every row still counts, but only some carry a bump (subset of regressors)
        centres = z[spread_out(len(y), _MOST_CENTRES, seed)]
        root = np.linalg.cholesky(kernel(centres, centres) + _JITTER * (bump + plane + 1) * np.eye(len(centres)))
        normal, right = (noise + _JITTER) * np.eye(len(centres)), np.zeros(len(centres))
        for start in range(0, len(z), 2000):
            basis = solve(root, kernel(centres, z[start : start + 2000]), assume_a="lower triangular")
            normal += basis @ basis.T
            right += basis @ target[start : start + 2000]
        weights = np.linalg.solve(root.T, np.linalg.solve(normal, right))
    weights = weights * spread
    return KernelSum(projection, centres, bump * weights, plane * centres.T @ weights, mean + float(weights.sum()))


def _same_cell(y: Array, groups: Indices) -> Array:
    """Ageing states of one cell share its quirks. Repeated tests of one state get no offset: it would explain all."""
    states = len(np.unique(np.column_stack((groups, y)), axis=0))
    return np.asarray((groups[:, None] == groups) * float(len(np.unique(groups)) < states == len(y)))


def _tune(x: Array, y: Array, groups: Indices, freedom: float) -> Array:
    """The logarithms of the most probable parameters (Rasmussen and Williams 2006, eq. 5.9)."""
    from scipy.linalg import lapack
    from scipy.optimize import minimize

    rows, inputs = x.shape
    same = _same_cell(y, groups)
    prior_mean = np.concatenate((_PRIOR_MEAN, np.zeros(inputs)))
    prior_spread = np.concatenate((_PRIOR_SPREAD, np.full(inputs, freedom or 1.0)))

    def cost(logs: Array) -> tuple[float, Array]:
        bump, plane, noise, shared, inverse_length = np.exp(logs[:5])
        z = x * np.exp(logs[5:])
        squared = squared_distances(z, z) * inverse_length**2
        reach = np.sqrt(3 * squared)
        decay = np.exp(-reach)
        bumps, planes = (1 + reach) * decay, z @ z.T
        covariance = bump * bumps + plane * planes + shared * same + 1
        covariance.flat[:: rows + 1] += noise + _JITTER
        root, failed = lapack.dpotrf(covariance, lower=True)
        if failed:
            return 1e12, np.zeros(len(logs))
        inverse = lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        weights = inverse @ y
        outer = np.outer(weights, weights) - inverse
        steep = 3 * bump * outer * decay
        each = 2 * plane * ((outer @ z) * z).sum(axis=0)
        each -= 2 * inverse_length**2 * (steep.sum(axis=1) @ (z * z) - ((steep @ z) * z).sum(axis=0))
        common = [bump * np.vdot(outer, bumps), plane * np.vdot(outer, planes), noise * np.trace(outer)]
        common += [shared * np.vdot(outer, same), -np.vdot(steep, squared)]
        strayed = (logs - prior_mean) / prior_spread
        value = 0.5 * y @ weights + np.log(np.diag(root)).sum() + 0.5 * strayed @ strayed
        return float(value), -0.5 * np.concatenate((common, each * bool(freedom))) + strayed / prior_spread

    bounds = [(-12, 7)] * len(prior_mean)
    return np.asarray(minimize(cost, prior_mean, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 30}).x)
