"""The GA-BP network of Lai et al. 2018: a genetic search for the initial weights, then back-propagation."""

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh.estimators.predictors import Dense, Projection

# The paper's settings (step 7).
_NEURONS, _LEARNING_RATE, _EPOCHS = 4, 0.1, 100
# It gives none for the search. These are the textbook ones.
_POPULATION, _GENERATIONS, _CROSSOVER_RATE, _MUTATION_RATE, _BOUND = 40, 50, 0.7, 0.2, 3.0
_MAX_UPDATES = 60_000  # our own choice: thousands of rows need fewer passes


def fit_ga_bp(x: Array, y: Array, groups: Indices, seed: int) -> Dense:
    """Fit a network with one sigmoid hidden layer and a linear output. Inputs and target are scaled to −1…1.

    Parameters
    ----------
    x, y
        The features, and the measured SOH [%] or capacity [Ah].
    groups
        Not used.
    seed
        For the genetic search and the order of the samples.

    Returns
    -------
    Dense

    References
    ----------
    Lai et al. (2018), eq. 3 to 6.
    """
    random = np.random.default_rng(seed)
    span = np.ptp(x, axis=0)
    # Many inputs share one input's range, so that they do not saturate the sigmoids.
    scale = np.where(span > 0, 2 / np.where(span > 0, span, 1), 0) / np.sqrt(x.shape[1])
    projection = Projection(x.min(axis=0) + span / 2, np.diag(scale))
    half = float(np.ptp(y)) / 2
    centre = float(y.min()) + half
    z, target = np.column_stack((projection(x), np.ones(len(x)))), (y - centre) / (half or 1)
    hidden, output, offset = _back_propagate(*_decode(_genetic_search(z, target, random)), z, target, random)
    # sigmoid(a) = (1 + tanh(a / 2)) / 2
    biases = (hidden[-1] / 2, np.array([centre + half * (offset + output.sum() / 2)]))
    return Dense(projection, (hidden[:-1] / 2, half * output[:, None] / 2), biases)


def _sigmoid(values: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(values / 2))


def _decode(genes: Array) -> tuple[Array, Array, float]:
    """The genes as hidden weights (with their biases as a last row), output weights and the output's bias."""
    return genes[: -_NEURONS - 1].reshape(-1, _NEURONS).copy(), genes[-_NEURONS - 1 : -1].copy(), float(genes[-1])


def _genetic_search(z: Array, target: Array, random: np.random.Generator) -> Array:
    """The genes of the network with the least error that the genetic search finds."""
    size = (z.shape[1] + 1) * _NEURONS + 1
    population = random.uniform(-_BOUND, _BOUND, (_POPULATION, size))

    def errors(population: Array) -> Array:  # eq. 3
        hidden = _sigmoid(z @ population[:, : -_NEURONS - 1].reshape(_POPULATION, -1, _NEURONS))
        outputs = (hidden @ population[:, -_NEURONS - 1 : -1, None])[:, :, 0] + population[:, -1:]
        return np.asarray(np.abs(outputs - target).sum(axis=1) + 1e-12)

    for generation in range(_GENERATIONS):
        error = errors(population)
        best = population[error.argmin()].copy()
        # Eq. 4 as printed would favour the largest error.
        population = population[random.choice(_POPULATION, _POPULATION, p=(1 / error) / (1 / error).sum())]
        pairs = population.reshape(-1, 2, size)
        crossing = np.flatnonzero(random.random(len(pairs)) < _CROSSOVER_RATE)
        gene, blend = random.integers(size, size=len(crossing)), random.random((len(crossing), 1))
        pairs[crossing, :, gene] = pairs[crossing, :, gene] * (1 - blend) + pairs[crossing, ::-1, gene] * blend  # eq. 5
        mutating = np.flatnonzero(random.random(_POPULATION) < _MUTATION_RATE)
        gene, draw = random.integers(size, size=len(mutating)), random.random(len(mutating))
        towards = np.where(draw > 0.5, _BOUND, -_BOUND) - population[mutating, gene]
        population[mutating, gene] += towards * draw * (1 - generation / _GENERATIONS) ** 2  # eq. 6
        population[0] = best
    return np.asarray(population[errors(population).argmin()])


def _back_propagate(
    hidden: Array, output: Array, offset: float, z: Array, target: Array, random: np.random.Generator
) -> tuple[Array, Array, float]:
    """The weights after training sample by sample, averaged over the last epoch so that no sample dominates."""
    for _ in range(max(min(_EPOCHS, _MAX_UPDATES // len(z)), 5)):
        totals = [np.zeros_like(hidden), np.zeros_like(output), np.zeros(1)]
        for row in random.permutation(len(z)).tolist():
            active = _sigmoid(z[row] @ hidden)
            step = _LEARNING_RATE * (float(target[row] - active @ output) - offset)
            hidden += z[row][:, None] * (step * output * active * (1 - active))
            output += step * active
            offset += step
            totals[0] += hidden
            totals[1] += output
            totals[2] += offset
    return totals[0] / len(z), totals[1] / len(z), float(totals[2][0]) / len(z)
