"""A Gaussian process with a linear term, a Matérn 3/2 kernel and a length scale for each input.

scikit-learn's has no priors, which a few reference cells need, and its gradient takes rows² × inputs of memory.
"""

from functools import cache

import numpy as np

from cellsift.core.arrays import Array, Indices, blocks
from cellsift.soh.estimators.predictors import KernelSum, Projection, matern, squared_distances

# All our own choices.
MAX_TUNING_ROWS = 400  # enough to find the length scales; the time grows with the cube of the rows
MAX_CENTRES = 1200  # bounds the model's size and the time of a prediction
# The search for hyperparameters has mostly ended after so many steps. A smaller gain hardly moves an estimate.
_STOPPING = {"maxiter": 30, "ftol": 1e-6}
LOG_LIMITS = (-12, 7)  # of any hyperparameter: far beyond its prior, and short of an overflow
JITTER = 1e-6  # keeps the covariance positive definite
# Normal priors on the logarithms of: the signal variance, the linear variance, the noise variance, the variance of a
# physical cell's offset, and the common inverse length scale. The target is standardised.
PRIOR_MEAN = np.array([0.0, 0.0, -3.0, -4.0, -1.0])
PRIOR_SD = np.array([2.0, 2.0, 2.0, 2.0, 1.5])


def subsample(rows: int, most: int, seed: int) -> Indices:
    """A random choice of at most `most` row numbers, in ascending order."""
    return np.sort(np.random.default_rng(seed).permutation(rows)[:most])


def fit_gaussian(x: Array, y: Array, groups: Indices, projection: Projection, prior_sd: float, seed: int) -> KernelSum:
    """Fit a Gaussian process with the most probable hyperparameters.

    Parameters
    ----------
    x, y, groups
        The features, the target and the physical cell of each row.
    projection
        Standardises or whitens the features.
    prior_sd
        The length-scale prior: the standard deviation of the logarithm of each feature's length scale around the
        common one. With 0, all features share one length scale.
    seed
        For subsampling a large training set.

    Returns
    -------
    KernelSum
        The posterior mean.
    """
    from scipy.linalg import solve
    from scipy.optimize import Bounds, minimize

    projection = projection.times(1 / np.sqrt(x.shape[1]))
    mean, deviation = float(y.mean()), max(float(y.std()), 1e-9)
    target = (y - mean) / deviation
    rows, start = subsample(len(y), MAX_TUNING_ROWS, seed), _prior(x.shape[1], prior_sd)[0].copy()
    data = (projection(x[rows]), target[rows], same_cell_matrix(target[rows], groups[rows]), prior_sd)
    search = {"method": "L-BFGS-B", "bounds": Bounds(*LOG_LIMITS), "options": _STOPPING}
    tuned = np.exp(minimize(negative_log_posterior, start, data, jac=True, **search).x)
    signal_variance, linear_variance, noise_variance, cell_variance, inverse_length = tuned[:5]
    projection = projection.times(tuned[5:] * inverse_length)
    linear_variance /= inverse_length**2
    z = projection(x)

    def kernel(a: Array, b: Array) -> Array:
        return np.asarray(signal_variance * matern(squared_distances(a, b)) + linear_variance * a @ b.T + 1)

    if len(y) <= MAX_CENTRES:
        centres = z
        covariance = kernel(z, z) + (noise_variance + JITTER) * np.eye(len(z))
        weights = np.linalg.solve(covariance + cell_variance * same_cell_matrix(y, groups), target)
    else:  # every row still counts, but only some are kernel centres (subset of regressors)
        centres = z[subsample(len(y), MAX_CENTRES, seed)]
        jitter = JITTER * (signal_variance + linear_variance + 1)
        root = np.linalg.cholesky(kernel(centres, centres) + jitter * np.eye(len(centres)))
        normal, right = (noise_variance + JITTER) * np.eye(len(centres)), np.zeros(len(centres))
        for block in blocks(len(z), 2000):
            basis = solve(root, kernel(centres, z[block]), assume_a="lower triangular")
            normal += basis @ basis.T
            right += basis @ target[block]
        weights = np.linalg.solve(root.T, np.linalg.solve(normal, right))
    weights = weights * deviation
    slopes = linear_variance * centres.T @ weights
    return KernelSum(projection, centres, signal_variance * weights, slopes, mean + float(weights.sum()))


def same_cell_matrix(y: Array, groups: Indices) -> Array:
    """1 where two rows are ageing states of one physical cell, and so share that cell's offset.

    It is all 0 if any state was tested twice, because the offsets would then explain the whole target.
    """
    cells, states = len(set(groups.tolist())), len(set(zip(groups.tolist(), y.tolist(), strict=True)))
    return np.asarray((groups[:, None] == groups) * float(cells < states == len(y)))


def negative_log_posterior(logs: Array, x: Array, y: Array, same_cell: Array, prior_sd: float) -> tuple[float, Array]:
    """The cost that the hyperparameters minimise: the negative log marginal likelihood, plus the priors' penalty.

    Parameters
    ----------
    logs
        The logarithms of the five hyperparameters of `PRIOR_MEAN`, and then of each feature's scale factor.
    x, y
        The projected features and the standardised target.
    same_cell
        From `same_cell_matrix`.
    prior_sd
        As for `fit_gaussian`. With 0, the scale factors get no gradient from the data, and so stay at 1.

    Returns
    -------
    cost : float
        Without its constant terms.
    gradient : numpy.ndarray
        With respect to `logs`.

    References
    ----------
    Rasmussen and Williams (2006), eq. 5.9.
    """
    from scipy.linalg import lapack

    factors = np.exp(logs)
    signal_variance, linear_variance, noise_variance, cell_variance, inverse_length = factors[:5].tolist()
    z = x * factors[5:]
    linear = z @ z.T
    norms = linear.diagonal()
    squared = np.maximum(norms[:, None] + norms - 2 * linear, 0) * (3 * inverse_length**2)  # as Matérn 3/2 scales it
    scaled = np.sqrt(squared)
    decay = signal_variance * np.exp(-scaled)
    signal = (1 + scaled) * decay
    covariance = signal + linear_variance * linear + cell_variance * same_cell + 1
    covariance.flat[:: len(y) + 1] += noise_variance + JITTER
    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        return 1e12, np.zeros(len(logs))
    inverse = lapack.dpotri(root, lower=True)[0]
    inverse = inverse + inverse.T  # LAPACK fills only the lower triangle
    inverse.flat[:: len(y) + 1] /= 2
    weights = inverse @ y
    # The log likelihood's derivative is half the inner product of `outer` with the covariance's derivative.
    outer = weights[:, None] * weights - inverse
    slope, derivatives = outer * decay, np.zeros(len(logs))
    derivatives[:2] = np.vdot(outer, signal), linear_variance * np.vdot(outer, linear)
    derivatives[2:5] = (
        noise_variance * outer.trace(),
        cell_variance * np.vdot(outer, same_cell),
        -np.vdot(slope, squared),
    )
    if prior_sd:
        slope *= 6 * inverse_length**2
        pull = (2 * linear_variance * outer + slope) @ z - slope.sum(axis=1, keepdims=True) * z
        derivatives[5:] = (pull * z).sum(axis=0)
    mean, deviation = _prior(x.shape[1], prior_sd)
    z_scores = (logs - mean) / deviation
    cost = 0.5 * (y @ weights + z_scores @ z_scores) + np.log(root.diagonal()).sum()
    return float(cost), z_scores / deviation - 0.5 * derivatives


@cache
def _prior(features: int, prior_sd: float) -> tuple[Array, Array]:
    """The mean and the standard deviation of the logarithm of each hyperparameter."""
    return np.append(PRIOR_MEAN, np.zeros(features)), np.append(PRIOR_SD, np.full(features, prior_sd or 1.0))
