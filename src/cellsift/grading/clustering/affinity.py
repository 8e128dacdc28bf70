"""Affinity propagation (Frey and Dueck 2007), and its adaptive scan as Yang et al. use it. Nothing here is random."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cellsift.core.arrays import Array, Indices, Mask
from cellsift.grading.clustering.centres import distances, nearest, thinned

MOST_POINTS = 1000  # the messages take memory and time in the square of this; further cells join the nearest exemplar
_SETTLED, _STEP_EVERY, _WATCHED = 40, 10, 40  # iterations
_MOST_ITERATIONS = 50_000
_MOST_CLASSES = 24


class _Messages:
    """Responsibilities and availabilities. A point that stands for several equal ones speaks with their weight."""

    def __init__(self, similarity: Array, precision: type[np.floating]) -> None:
        self.similarity = similarity.astype(precision)
        self.responsibility, self.availability, self._work = (np.zeros_like(self.similarity) for _ in range(3))
        self._rows = np.arange(len(similarity))

    def passed(self, preference: float, damping: float) -> Mask:
        """One iteration of eq. 4 to 6 in their standard form; then who is an exemplar (eq. 9)."""
        s, r, a, work, rows = self.similarity, self.responsibility, self.availability, self._work, self._rows
        # The slight slope settles exact ties, in the points' canonical order.
        s[rows, rows] = preference * (1 + 1e-4 * rows / len(rows) * (s.dtype == np.float32))
        np.add(a, s, out=work)
        best = work.argmax(axis=1)
        first = work[rows, best]
        work[rows, best] = -np.inf
        second = work.max(axis=1)
        np.subtract(s, first[:, None], out=work)
        work[rows, best] = s[rows, best] - second
        self._damp(r, damping)
        np.maximum(r, 0, out=work)
        work[rows, rows] = r[rows, rows]
        np.subtract(work.sum(axis=0), work, out=work)
        own = work[rows, rows]
        np.minimum(work, 0, out=work)
        work[rows, rows] = own
        self._damp(a, damping)
        return np.asarray(a[rows, rows] + r[rows, rows] > 0)

    def _damp(self, old: np.ndarray, damping: float) -> None:
        old -= self._work
        old *= damping
        old += self._work
        if old.dtype == np.float32:  # messages that decay towards zero would turn subnormal, which is very slow
            old += 1e-20


def _refined(similarity: Array, chosen: Mask) -> Indices:
    """Each class's most central point."""
    first = np.flatnonzero(chosen)
    labels = similarity[:, first].argmax(axis=1)
    labels[first] = np.arange(len(first))
    members = (np.flatnonzero(labels == k) for k in range(len(first)))
    return np.sort([own[similarity[np.ix_(own, own)].sum(axis=0).argmax()] for own in members])


def exemplars(points: Array, preference: float, damping: float, settled: int = 15, iterations: int = 200) -> Indices:
    """Plain affinity propagation: the rows that it chooses."""
    similarity = -distances(points, points)  # eq. 3
    messages, last, steady = _Messages(similarity, np.float64), np.zeros(len(points), dtype=bool), 0
    for _ in range(iterations):
        chosen = messages.passed(preference, damping)
        steady, last = steady + 1 if (chosen == last).all() else 1, chosen
        if steady >= settled and chosen.any():
            break
    return _refined(similarity, last) if last.any() else np.empty(0, dtype=np.intp)


def _scan(similarity: Array, preference: float, most: int) -> Iterator[Mask]:
    """The exemplars at each convergence, as the preference falls until two are left. The median similarity is −1."""
    messages = _Messages(similarity, np.float32)
    damping, steady, steps = 0.5, 0, 0
    last = np.zeros(len(similarity), dtype=bool)
    counts: list[int] = []
    for _ in range(_MOST_ITERATIONS):
        chosen = messages.passed(preference, damping)
        number = int(chosen.sum())
        steady, last = steady + 1 if number and (chosen == last).all() else 0, chosen
        counts.append(number)
        step = 0.01 / (0.1 * np.sqrt(number + 50))  # eq. 8
        recent = counts[-2 * _STEP_EVERY :]
        if len(recent) == 2 * _STEP_EVERY and most < min(recent) and max(recent) < 1.2 * min(recent):
            preference *= 1.3  # so many classes are of no use, and not worth waiting for
            counts.clear()
        elif steady >= _SETTLED and steady % _STEP_EVERY == 0:
            if steady == _SETTLED:
                steps = 0
                yield chosen
            if number <= 2:
                return
            steps += 1
            # Eq. 7. A large lot needs a preference of hundreds, so the step also keeps up with that.
            preference -= max(steps * step, 0.05 * min(steps, 4) * -preference)
            counts.clear()
        elif len(counts) >= _WATCHED:
            if (np.diff(counts) > 0).sum() > 2 or not number:  # it rises and falls: an oscillation
                if damping < 0.85:
                    damping += 0.05
                else:
                    preference -= max(step, 0.05 * -preference)
            counts.clear()
        if preference < -100 * len(similarity) * -float(similarity.min()):
            return


def silhouette(apart: Array, weights: Array, labels: Indices) -> float:
    """Eq. 10, from the points' distances."""
    members = (labels[:, None] == np.arange(labels.max() + 1)) * weights[:, None]
    sizes, totals, rows = members.sum(axis=0), apart @ members, np.arange(len(labels))
    inside = totals[rows, labels] / np.maximum(sizes[labels] - 1, 1)
    totals[rows, labels] = np.inf
    outside = (totals / sizes).min(axis=1)
    scores = np.where(sizes[labels] > 1, (outside - inside) / np.maximum(np.maximum(inside, outside), 1e-30), 0)
    return float(np.average(scores, weights=weights))


@dataclass(frozen=True, eq=False)
class Solution:
    exemplars: Array
    kept: Mask  # the exemplars whose classes are large enough
    silhouette: float

    def labels(self, points: Array) -> tuple[Indices, Mask]:
        """Each point's class, and whether its own was too small, so that it joined the nearest."""
        return nearest(points, self.exemplars[self.kept]), ~self.kept[nearest(points, self.exemplars)]


def adaptive_solutions(points: Array, classes: int = 0) -> dict[int, Solution]:
    """The best solution for each number of classes that the scan met. The order of the points cannot matter.

    If so many `classes` are wanted, the scan starts finer, and no class is too small.
    """
    sample = thinned(points, MOST_POINTS)
    return _solutions(sample.tobytes(), sample.shape[1], classes)


@lru_cache(maxsize=4)
def _solutions(data: bytes, width: int, classes: int) -> dict[int, Solution]:
    distinct, counts = np.unique(np.frombuffer(data).reshape(-1, width), axis=0, return_counts=True)
    if len(distinct) < 2:
        return {}
    weights, squared = counts.astype(np.float64), distances(distinct, distinct)
    pairs = np.triu_indices(len(distinct), 1)
    usual = float(np.quantile(squared[pairs], 0.5, method="inverted_cdf", weights=np.outer(weights, weights)[pairs]))
    apart = np.sqrt(squared)
    speakers, voices = _speakers(squared, weights, usual * (0.0004 if classes else 0.005))
    similarity = -squared[np.ix_(speakers, speakers)] * voices[:, None] / usual
    fewest = 1 if classes else max(4, int(0.05 * counts.sum()))
    scan = _scan(similarity, -0.002, classes + _MOST_CLASSES) if classes else _scan(similarity, -0.5, _MOST_CLASSES)
    # The scan starts from a middling preference, and so may pass over a few tight groups.
    finest = [np.ones(len(speakers), dtype=bool)] if len(speakers) <= 20 else []
    found: dict[int, Solution] = {}
    for chosen in (*(scan if len(speakers) > 2 else ()), *finest):
        centres = speakers[_refined(similarity, chosen)]
        kept = np.bincount(squared[:, centres].argmin(axis=1), weights, len(centres)) >= fewest
        if (number := int(kept.sum())) > 1:
            score = silhouette(apart, weights, squared[:, centres[kept]].argmin(axis=1))
            if number not in found or score > found[number].silhouette + 1e-12:
                found[number] = Solution(distinct[centres], kept, score)
    return dict(sorted(found.items()))


def _speakers(squared: Array, weights: Array, near: float) -> tuple[Indices, Array]:
    """One point for each knot of nearly equal ones, and the knot's weight. Within a knot messages swing for ever."""
    free = np.ones(len(weights), dtype=bool)
    speakers = []
    for point in np.argsort(-((squared <= near) @ weights), kind="stable").tolist():
        if free[point]:
            speakers.append(point)
            free &= squared[point] > near
    chosen = np.sort(speakers)
    return chosen, np.bincount(squared[:, chosen].argmin(axis=1), weights).astype(np.float64)


def with_classes(points: Array, classes: int) -> Solution | None:
    """A solution with that many classes: the scan's own, or its next finer one with the closest exemplars merged."""
    if classes in (solutions := adaptive_solutions(points)):
        return solutions[classes]
    solutions = adaptive_solutions(points, classes)
    if not solutions:
        return None
    solution = solutions[min((number for number in solutions if number >= classes), default=max(solutions))]
    centres, sample = solution.exemplars, thinned(points, MOST_POINTS)
    while len(centres) > classes:
        costs = [distances(sample, np.delete(centres, k, axis=0)).min(axis=1).sum() for k in range(len(centres))]
        centres = np.delete(centres, int(np.argmin(costs)), axis=0)
    return Solution(centres, np.ones(len(centres), dtype=bool), solution.silhouette)
