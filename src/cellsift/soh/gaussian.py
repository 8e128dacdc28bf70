"""The Gaussian processes of `auto`: one that is tuned to the references, and many small ones that are averaged.

The tuned one has a linear term, a Matérn 3/2 kernel and a length scale for each input. scikit-learn's has no priors,
which a few reference cells need, and its gradient takes rows² × inputs of memory.

A dozen references cannot choose a kernel, so the small ones are averaged by their evidence. The scale of each is
integrated out, so its predictions are Student's t (Rasmussen and Williams 2006, section 9.9). The interval of the
average also holds their disagreement. The grids are our own choice.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from cellsift.core.arrays import Array, Indices, blocks
from cellsift.soh import predictors
from cellsift.soh.predictors import FeatureSets, Kernel, KernelSum, Process, Projection, standardising, subsample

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

WHITENING_FLOORS = (0.3, 0.03)  # added to each direction's variance: the lower lets faint differences count
LENGTH_SCALES = (1.5, 4.0)  # in standard deviations of the lot
NOISE_SHARES = np.array([0.0003, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3])  # of the variance that the features explain
NOISE_PRIOR = np.array([0.001, 0.01, 0.1, 1, 1, 1, 1, 1])  # a few references may fit that well by luck
FIRST_FEATURE_SHARE = 0.7  # a test's first feature is its plainest sign of health, so some kernels lean on it
SINGLE_FEATURES_PRIOR = 2.0  # the kernels that each read one feature count, together, as so many others
REPEAT_DISTANCE = 0.3  # in standard deviations: tests of one physical cell that are nearer are the same test again
MAX_KEPT, MIN_WEIGHT = 8, 0.002  # of the processes: the rest would cost time, and change nothing
MAX_SCALED_ROWS = 200  # give a kernel's size well enough


def fit_gaussian(x: Array, y: Array, groups: Indices, projection: Projection, prior_sd: float, seed: int) -> KernelSum:
    """The posterior mean of a Gaussian process with the most probable hyperparameters.

    `groups` are the rows' physical cells, and `projection` standardises or whitens the features. `prior_sd` is the
    standard deviation of the logarithm of each feature's length scale around the common one; with 0, all share it.
    The seed is for subsampling a large training set.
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
        return Kernel("", projection, signal_variance, linear_variance)(a, b) + 1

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
    derivatives[2:4] = noise_variance * outer.trace(), cell_variance * np.vdot(outer, same_cell)
    derivatives[4] = -np.vdot(slope, squared)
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


def kernels_for(lot: FeatureSets) -> Iterator[Kernel]:
    """The candidates. Their features are scaled over the whole lot, so references that are its extremes look so."""
    for name, x in lot.items():
        projections = [predictors.whitening(x, WHITENING_FLOORS[0])]
        if name == list(lot)[-1]:  # the set that its test has worked out furthest
            projections += [standardising(x), predictors.whitening(x, WHITENING_FLOORS[1])]
        projections = [projection.times(1 / np.sqrt(x.shape[1])) for projection in projections]
        candidates = [
            Kernel(name, projection.times(1 / length), 1.0, linear * length**2)
            for projection, length, linear in product(projections, LENGTH_SCALES, (0.0, 1.0))
        ]
        if name == list(lot)[-1]:
            others, first = projections[0].matrix, standardising(x).matrix[:, :1]
            matrix = np.hstack((np.sqrt(1 - FIRST_FEATURE_SHARE) * others, np.sqrt(FIRST_FEATURE_SHARE) * first))
            leaning = replace(projections[0], matrix=matrix)
            candidates += [Kernel(name, leaning.times(1 / length), 1.0, length**2 / 3) for length in LENGTH_SCALES]
        yield from (_of_unit_spread(kernel, x) for kernel in candidates)


def candidates_for(lot: FeatureSets) -> list[Kernel]:
    """`kernels_for`, and one for each feature of the last set: few references cannot find one good one otherwise."""
    name, x = [*lot.items()][-1]
    scaled, length = standardising(x), LENGTH_SCALES[0]
    singles = (replace(scaled, matrix=column[:, None] / length) for column in scaled.matrix.T[np.ptp(x, axis=0) > 0])
    return [*kernels_for(lot), *(_of_unit_spread(Kernel(name, single, 1.0, length**2), x) for single in singles)]


def _of_unit_spread(kernel: Kernel, x: Array) -> Kernel:
    covariance = kernel(points := kernel.projection(x[:: 1 + len(x) // MAX_SCALED_ROWS]), points)
    spread = max(float(np.diag(covariance).mean() - covariance.mean()), 1e-6)
    return replace(kernel, curved=kernel.curved / spread, linear=kernel.linear / spread)


def without_repeats(inputs: FeatureSets, groups: Indices) -> Indices:
    """The rows, but for those that repeat an earlier test of their cell. Their agreement would pass for precision."""
    x = np.hstack(list(inputs.values()))
    points = standardising(x)(x) / np.sqrt(x.shape[1])
    repeats = (groups[:, None] == groups) & (predictors.squared_distances(points, points) < REPEAT_DISTANCE**2)
    return np.flatnonzero(~np.tril(repeats, -1).any(axis=1))


def fit_processes(inputs: FeatureSets, target: Array, kernels: list[Kernel]) -> tuple[Process, ...]:
    """The processes that matter, each with its weight for each level of noise. One of them ignores the features."""
    level, fitted, evidence = float(target.mean()), [], []
    for kernel in (*kernels, replace(kernels[0], curved=0.0, linear=0.0)):
        centres = kernel.projection(inputs[kernel.feature_set])
        variances, axes = np.linalg.eigh(kernel(centres, centres) + Process.LEVEL_VARIANCE)
        inverse = 1 / (np.maximum(variances, 0) + NOISE_SHARES[:, None])
        along = (target - level) @ axes
        misfit = inverse @ along**2 + (1e-6 * level) ** 2
        # The level takes one degree of freedom, and its wide prior must favour no noise.
        evidence.append(0.5 * np.log(inverse).sum(axis=1) - (len(target) - 1) / 2 * np.log(misfit))
        scales = misfit / max(len(target) - 2, 1)  # the choice among the kernels takes another
        fitted.append(Process(kernel, centres, axes, along, inverse, NOISE_SHARES, scales, np.ones(len(scales)), level))
    is_single = np.array([kernel.projection.matrix.shape[1] == 1 for kernel in kernels])
    of_kernels = np.where(is_single, SINGLE_FEATURES_PRIOR / max(is_single.sum(), 1), 1)
    # One of so many kernels will fit by luck, so "the features say nothing" starts as likely as all of them together.
    prior = np.append(of_kernels, of_kernels.sum())[:, None] * NOISE_PRIOR
    weights = prior * np.exp(evidence - np.max(evidence))
    totals = weights.sum(axis=1) / weights.sum()
    kept = [i for i in np.argsort(-totals, kind="stable")[:MAX_KEPT].tolist() if totals[i] >= MIN_WEIGHT]
    return tuple(replace(fitted[i], weights=weights[i] / weights[kept].sum()) for i in kept)
