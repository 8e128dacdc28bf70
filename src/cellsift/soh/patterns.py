"""Tests lack different columns. Each pattern of columns gets a member that was fitted to just those."""

from collections.abc import Mapping, Sequence

import numpy as np

from cellsift.core.arrays import Indices, Mask
from cellsift.soh.estimators.predictors import Views
from cellsift.soh.model import FEWEST_REFERENCES, Examples, Member, for_estimator

_MOST_NEW_MEMBERS = 8


def patterns_of(inputs: Views, order: Sequence[str]) -> tuple[Mask, Indices]:
    """The distinct patterns of known columns, over the views side by side, and each row's pattern."""
    known = np.hstack([np.isfinite(inputs[view]) for view in order])
    varying = known.any(axis=0) & ~known.all(axis=0)
    if not varying.any():
        return known[:1], np.zeros(len(known), dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(known[:, varying], axis=1))
    _, first, inverse = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return known[first], inverse


def flat(columns: Mapping[str, Mask]) -> Mask:
    return np.concatenate(list(columns.values()))


def by_view(pattern: Mask, examples: Examples) -> dict[str, Mask]:
    edges = np.cumsum([x.shape[1] for x in examples.inputs.values()])[:-1]
    return dict(zip(examples.inputs, np.split(pattern, edges), strict=True))


def rows_with(pattern: Mask, examples: Examples) -> Indices:
    return np.flatnonzero(np.isfinite(np.hstack(list(examples.inputs.values()))[:, pattern]).all(axis=1))


def best_members(patterns: Mask, members: Sequence[Member], test: str) -> Indices:
    """For each pattern, the member that uses most of its columns and no other; -1 if there is none."""
    best = np.full(len(patterns), -1, dtype=np.intp)
    own = [i for i, member in enumerate(members) if member.test == test]
    for i in sorted(own, key=lambda i: (flat(members[i].columns).sum(), -i)):
        best[patterns[:, flat(members[i].columns)].all(axis=1)] = i
    return best


def wanted_patterns(patterns: Mask, counts: Indices, examples: Examples, groups: Indices, estimator: str) -> list[Mask]:
    """The patterns worth a member: the commonest, cut down to what enough references have, and one for the rest."""
    cells = len(np.unique(groups[examples.reference]))
    share = np.isfinite(np.hstack(list(examples.inputs.values()))).mean(axis=0)

    def learnable(pattern: Mask) -> Mask | None:
        for least in (0.3, 0.8, 1.0):
            trial = pattern & (share >= least)
            having = len(np.unique(groups[examples.reference[rows_with(trial, examples)]]))
            if having >= max(FEWEST_REFERENCES, min(cells, 9), min(cells / 2, 30)):
                used = for_estimator(
                    {view: np.empty(mask.sum()) for view, mask in by_view(trial, examples).items()}, estimator
                )
                return trial if any(map(len, used.values())) else None
        return None

    wanted: dict[bytes, Mask] = {}
    usable = [i for i in np.argsort(-counts, kind="stable") if counts[i] and learnable(patterns[i]) is not None]
    if len(usable) > _MOST_NEW_MEMBERS:
        # Beside the commonest, an even ladder down to the poorest, so that each finds one not much poorer than itself.
        rest = sorted(usable[2:], key=lambda i: -patterns[i].sum())
        rungs = np.array_split(np.array(rest), _MOST_NEW_MEMBERS - 2)
        candidates = [*patterns[usable[:2]], *(patterns[rung].all(axis=0) for rung in rungs)]
    else:
        candidates = list(patterns[usable])
    for candidate in candidates:
        if (pattern := learnable(candidate)) is not None:
            wanted.setdefault(pattern.tobytes(), pattern)
    return list(wanted.values())
