"""Calibrate the interval for a combination of tests, on the references that have the same combination."""

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.soh import conformal, novelty
from cellsift.soh.model import Calibration, Member, Model


def pooled(group: Indices, values: Array, widening: Array) -> tuple[Array, Array, Indices]:
    """For each group of tests: their mean, in which familiar tests weigh more; its widening; and their number."""
    weights = widening**-2
    total, counts = np.bincount(group, weights), np.bincount(group)
    total[counts == 0] = 1
    return np.bincount(group, weights * values) / total, np.sqrt(counts / total), counts


def _samples(model: Model, member: Member, tests: int) -> tuple[Array, Array, Indices, Indices]:
    """Left-out estimates from `tests` tests at a time: values, widenings, and each reference's first and number.

    A cell with one test must not get the narrow interval that ten tests of a reference earned.
    """
    reference = model.examples[member.test].reference[member.rows]
    own = np.bincount(reference, minlength=len(model.references.value))
    samples = np.where(own > 0, np.maximum(own // tests, 1), 0)
    first = np.cumsum(samples) - samples
    sample = (np.arange(len(reference)) - (np.cumsum(own) - own)[reference]) // tests
    used = sample < samples[reference]
    widening = novelty.widening(member.left_out_distance, member.usual_distance)
    values, widenings, _ = pooled((first[reference] + sample)[used], member.left_out[used], widening[used])
    return values, widenings, first, samples


def calibrate(model: Model, members: tuple[int, ...], tests: tuple[int, ...], without_fold: int = -1) -> Calibration:
    """`without_fold` keeps a fold's own errors out of its intervals, so that their coverage can be measured."""
    references = model.references
    samples = [_samples(model, model.members[member], number) for member, number in zip(members, tests, strict=True)]
    numbers = np.array([sample[3] for sample in samples])
    common = (numbers > 0).all(axis=0)
    groups = references.groups
    enough = len(np.unique(groups[common])) >= conformal.FEWEST_FOR_INTERVAL
    if len(members) > 1 and not enough:
        return _best_alone(model, members, tests, without_fold)
    repeats = np.where(common & (references.fold != without_fold), numbers.max(axis=0), 0)
    if not repeats.any():
        return Calibration(members, tests, (1 / len(members),) * len(members), None)
    reference = np.repeat(np.arange(len(repeats)), repeats)
    turn = np.arange(len(reference)) - (np.cumsum(repeats) - repeats)[reference]
    picks = [first[reference] + turn % number[reference] for _, _, first, number in samples]
    errors = (
        np.column_stack([s[0][pick] for s, pick in zip(samples, picks, strict=True)])
        - references.value[reference, None]
    )
    widenings = np.column_stack([s[1][pick] for s, pick in zip(samples, picks, strict=True)])
    weights = conformal.fusion_weights(errors, groups[reference])
    scores = np.abs(errors @ weights) / (widenings @ weights)
    half_width = conformal.conformal_quantile(scores, groups[reference]) if enough else None
    return Calibration(members, tests, tuple(weights.tolist()), half_width)


def _best_alone(model: Model, members: tuple[int, ...], tests: tuple[int, ...], without_fold: int) -> Calibration:
    """Too few references have all these tests, so the one with the narrowest interval decides."""
    alone = [calibrate(model, (m,), (n,), without_fold).half_width for m, n in zip(members, tests, strict=True)]
    if all(width is None for width in alone):
        return Calibration(members, tests, (1 / len(members),) * len(members), None)
    best = int(np.argmin([np.inf if width is None else width for width in alone]))
    return Calibration(members, tests, tuple(float(i == best) for i in range(len(members))), alone[best])
