"""Fitted models as plain arrays, run with NumPy alone. `model_file` tries each one that comes from a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask, blocks
from cellsift.core.errors import UsageError
from cellsift.core.large_tables import Rows
from cellsift.core.settings import Regressor
from cellsift.core.statistics import student_95

FeatureSets: TypeAlias = Mapping[str, Array]  # named matrices of features, each with a row for each test


def take_rows(inputs: Mapping[str, Rows], rows: Indices | Mask | slice) -> FeatureSets:
    return {name: x[rows] for name, x in inputs.items()}


def subsample(rows: int, most: int, seed: int) -> Indices:
    """A random choice of at most `most` row numbers, in ascending order."""
    return np.sort(np.random.default_rng(seed).permutation(rows)[:most])


def require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(what)


def squared_distances(a: Array, b: Array) -> Array:
    distances: Array = a @ (-2 * b.T)
    distances += (a * a).sum(axis=1)[:, None]
    distances += (b * b).sum(axis=1)
    return np.maximum(distances, 0, out=distances)


@dataclass(frozen=True, eq=False)
class Projection:
    """Centres the inputs, then scales or mixes them."""

    mean: Array
    matrix: Array

    def __call__(self, x: Array) -> Array:
        return (x - self.mean) @ self.matrix

    def times(self, factors: Array | float) -> "Projection":
        return Projection(self.mean, self.matrix * factors)


def standardising(x: Array) -> Projection:
    """The projection to zero mean and unit variance. A constant column becomes zero."""
    deviation = x.std(axis=0)
    varies = deviation > 1e-9 * (np.abs(x).max(axis=0) + 1e-30)
    return Projection(x.mean(axis=0), np.diag(np.where(varies, 1 / np.where(varies, deviation, 1), 0)))


def whitening(x: Array, floor: float) -> Projection:
    """The projection that standardises and decorrelates. `floor` is added to each variance, to damp noise."""
    standard = standardising(x)
    z = standard(x)
    variances, axes = np.linalg.eigh(z.T @ z / len(z))
    mixing = (axes / np.sqrt(np.maximum(variances, 0) + floor)) @ axes.T
    return Projection(standard.mean, standard.matrix @ mixing / max(np.sqrt((z @ mixing).var(axis=0).mean()), 1e-12))


@dataclass(frozen=True, eq=False)
class Trees:
    """The mean of regression trees, with all their nodes in one set of arrays. A leaf points to itself."""

    inputs: int
    roots: Indices
    feature: Indices
    threshold: Array
    children: Indices  # left and right
    value: Array

    def __post_init__(self) -> None:
        """Trying a few rows would not visit every node."""
        nodes = len(self.value)
        require(self.feature.shape == self.threshold.shape == self.value.shape == (nodes,), "a tree's shapes differ")
        require(self.children.shape == (nodes, 2) and self.children.max() < nodes, "a node is not there")
        require(0 <= self.feature.min() <= self.feature.max() < self.inputs, "a tree uses an input that is not there")
        # Children come after their parent, so every walk ends.
        require(
            (self.children >= np.arange(nodes)[:, None]).all() and np.isfinite(self.value).all(), "a tree has a loop"
        )

    def __call__(self, x: Array) -> Array:
        flat = x.astype(np.float32).ravel()  # scikit-learn splits in single precision
        starts = np.arange(len(x))[:, None] * self.inputs
        node = np.tile(self.roots, (len(x), 1))
        children = self.children.ravel()
        while True:
            onward = children.take(2 * node + (flat.take(starts + self.feature.take(node)) > self.threshold.take(node)))
            if np.array_equal(onward, node):
                return np.asarray(self.value.take(node).mean(axis=1))
            node = onward


def matern(squared: Array) -> Array:
    """The Matérn 3/2 kernel, from squared distances in length scales."""
    scaled = np.sqrt(3 * squared)
    return np.asarray((1 + scaled) * np.exp(-scaled))


@dataclass(frozen=True, eq=False)
class KernelSum:
    """A linear term plus a weighted kernel at each centre: Matérn 3/2, or rational quadratic if `alpha` > 0."""

    projection: Projection
    centres: Array
    weights: Array
    slopes: Array
    offset: float
    alpha: float = 0.0

    def __call__(self, x: Array) -> Array:
        z = self.projection(x)
        squared = squared_distances(z, self.centres)
        kernel = (1 + squared / (2 * self.alpha)) ** -self.alpha if self.alpha > 0 else matern(squared)
        return np.asarray(kernel @ self.weights + z @ self.slopes + self.offset)


@dataclass(frozen=True, eq=False)
class Dense:
    """Dense layers with tanh between them. One layer alone is a linear model."""

    projection: Projection
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]

    def __call__(self, x: Array) -> Array:
        z = self.projection(x)
        for weights, biases in zip(self.weights[:-1], self.biases[:-1], strict=True):
            z = np.tanh(z @ weights + biases)
        return np.asarray(z @ self.weights[-1][:, 0] + self.biases[-1][0])


@dataclass(frozen=True, eq=False)
class Shortfall:
    """How far its one input lies below `edge`, as a negative number."""

    edge: float

    def __call__(self, x: Array) -> Array:
        return np.minimum(x[:, 0] - self.edge, 0)


@dataclass(frozen=True, eq=False)
class Kernel:
    """How alike two tests are in one feature set: a Matérn 3/2 term and a linear one, with these variances."""

    feature_set: str
    projection: Projection
    curved: float
    linear: float

    def __call__(self, a: Array, b: Array) -> Array:
        """Between projected points."""
        return np.asarray(self.curved * matern(squared_distances(a, b)) + self.linear * a @ b.T)


@dataclass(frozen=True, eq=False)
class Process:
    """A Gaussian process at several levels of noise, which share the eigenvectors of its covariance, the `axes`."""

    kernel: Kernel
    centres: Array
    axes: Array
    along: Array  # the target along each axis
    inverse: Array  # for each noise, one over the variance along each axis
    noises: Array
    scales: Array  # for each noise, the variance in the target's unit that 1 stands for
    weights: Array  # of each noise; those of all processes add up to 1
    level: float
    LEVEL_VARIANCE: ClassVar[float] = 1000.0  # so large that the references alone set the level

    def moments(self, x: Array) -> tuple[Array, Array]:
        """This process's share of the average's mean and of its mean square."""
        kernel, z = self.kernel, self.kernel.projection(x)
        loads = (kernel(z, self.centres) + self.LEVEL_VARIANCE) @ self.axes
        means = self.level + loads @ (self.inverse * self.along).T
        prior = kernel.curved + kernel.linear * (z * z).sum(axis=1, keepdims=True) + self.LEVEL_VARIANCE
        variances = (np.maximum(prior - loads**2 @ self.inverse.T, 0) + self.noises) * self.scales
        return means @ self.weights, (variances + means**2) @ self.weights


@dataclass(frozen=True, eq=False)
class FittedRegressor:
    """A user's own scikit-learn regressor. It reads the features of `auto`, and cannot go into a model file."""

    regressor: Regressor
    columns: tuple[int, ...]  # the feature sets share some columns, and it reads each once

    def __call__(self, x: Array) -> Array:
        estimates = np.ravel(self.regressor.predict(x[:, self.columns])).astype(np.float64)
        if estimates.shape != (len(x),) or not np.isfinite(estimates).all():
            cause, remedy = "{@estimator} did not give one finite number for each test", "Use a regressor of one target"
            raise UsageError("bad-estimator", cause, remedy)
        return estimates


@dataclass(frozen=True, eq=False)
class Component:
    """One term of a predictor."""

    feature_sets: tuple[str, ...]  # the function reads these side by side
    weight: float
    function: Trees | KernelSum | Dense | Shortfall | FittedRegressor


@dataclass(frozen=True, eq=False)
class Predictor:
    """A weighted sum of components. If `logarithmic`, that sum is the logarithm of the estimate.

    If there are `processes`, their average has the `process_share` of the estimate, and shapes its interval.
    """

    components: tuple[Component, ...]
    logarithmic: bool = False
    processes: tuple[Process, ...] = ()
    process_share: float = 0.0

    def __call__(self, inputs: FeatureSets) -> Array:
        return self.with_half_widths(inputs)[0]

    def with_half_widths(self, inputs: FeatureSets) -> tuple[Array, Array]:
        """The estimates, and half the width of the processes' 90% intervals; NaN without any."""
        rows = len(next(iter(inputs.values())))
        summed, moments = np.zeros(rows), np.zeros((2, rows))
        for block in blocks(rows):
            for component in self.components:
                x = np.hstack([inputs[name][block] for name in component.feature_sets])
                summed[block] += component.weight * component.function(x)
            for process in self.processes:
                moments[:, block] += process.moments(inputs[process.kernel.feature_set][block])
        summed = np.exp(np.clip(summed, -30, 30)) if self.logarithmic else summed
        if not self.processes:
            return summed, np.full(rows, np.nan)
        deviation = np.sqrt(np.maximum(moments[1] - moments[0] ** 2, 1e-12))
        estimate = self.process_share * moments[0] + (1 - self.process_share) * summed
        return estimate, student_95(len(self.processes[0].along) - 1) * deviation
