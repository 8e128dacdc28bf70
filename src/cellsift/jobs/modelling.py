"""Get a lot its model, from its references, a stored model, or both, and its estimates from that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.estimators.conformal import FEWEST_FOR_INTERVAL
from cellsift.lots.lot import Lot, Precedent
from cellsift.models.estimating import estimate, left_out
from cellsift.models.fitting import gather, with_members
from cellsift.models.model import FEWEST_REFERENCES, Model, quantity_of
from cellsift.protocols.base import OTHER_PROTOCOL
from cellsift.records import floats
from cellsift.runner import Runner
from cellsift.settings import Settings
from cellsift.wording import count, some

_NO_ESTIMATE = {"estimate": pl.Float64, "low": pl.Float64, "high": pl.Float64, "unfamiliar": pl.Boolean}


@dataclass(frozen=True, eq=False)
class Modelled:
    model: Model | None
    fitted: bool  # in this run, and so worth storing
    estimates: pl.DataFrame  # row for row with the lot's cells
    warnings: tuple[str, ...]

    @property
    def quantity(self) -> str:
        return self.model.quantity if self.model else "soh_pct"

    @cached_property
    def left_out(self) -> pl.DataFrame | None:
        return left_out(self.model) if self.model else None


def precedent_of(model: Model | None) -> Precedent | None:
    if model is None:
        return None
    return Precedent(
        {test: examples.recipe for test, examples in model.examples.items()}, model.nominal_ah, model.chemistry
    )


def model_lot(lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True) -> Modelled:
    """Unless it may `learn`, a stored model is not refitted with the lot's measured cells."""
    warnings: list[str] = []
    quantity = stored.quantity if stored else quantity_of(lot.cells)
    measured = lot.cells[quantity].is_not_null() & learn
    model, strange = stored, None
    if stored:
        _refuse_other_protocols(stored, lot, bool(measured.any()))
        if measured.any():
            before, _ = estimate(with_members(stored, lot.features, runner), lot.features, lot.cells)
            warnings += _drift(before.with_columns(measured=lot.cells[quantity]).drop_nulls(["measured", "estimate"]))
            strange = before["unfamiliar"] & measured
    if measured.any():
        estimator = stored.estimator if stored and "estimator" not in settings.model_fields_set else settings.estimator
        model = gather(
            lot.features, lot.recipes, lot.cells.filter(measured), quantity, estimator, settings.seed, stored
        )
    elif stored and "estimator" in settings.model_fields_set and settings.estimator != stored.estimator:
        warnings.append(f"--estimator was not used: the stored model is '{stored.estimator}'.")
    if model is not None:
        model = with_members(model, lot.features, runner)
    if model is None or not model.members:
        nothing = pl.DataFrame(schema=_NO_ESTIMATE).clear(lot.cells.height).with_columns(unfamiliar=pl.lit(False))
        return Modelled(None, False, nothing, tuple(_too_few(lot, measured, None)))
    estimates, model = estimate(model, lot.features, lot.cells)
    # A measured cell needs no trust in its estimate; it is flagged only where it surprised a stored model.
    flagged = pl.col("unfamiliar") & ~measured
    estimates = estimates.with_columns(flagged if strange is None else flagged | strange)
    warnings += _too_few(lot, measured, model)
    if not stored:
        warnings += _one_sided(lot, measured)
    return Modelled(model, bool(measured.any()), estimates, tuple(warnings))


def _refuse_other_protocols(model: Model, lot: Lot, has_references: bool) -> None:
    shared = [test for test in lot.features if test in model.examples]
    if lot.features and not shared and not has_references:
        raise InputError(
            f"the model is for {some(model.examples)} tests, but the input holds {some(lot.features)} tests. Use "
            "a model "
            "of that test, or fit one with --reference."
        )
    other = [lot.features[test].table["flags"].str.contains(OTHER_PROTOCOL).fill_null(False).all() for test in shared]
    if other and all(other):
        cause = next((text for test in shared for text in lot.features[test].warnings), "")
        raise InputError(
            f"the model is for another protocol. {cause} Test the cells as the model's were, or fit a new model with "
            "--reference."
        )


def _too_few(lot: Lot, measured: pl.Series, model: Model | None) -> list[str]:
    """What the references still lack, for each test that has cells waiting for an estimate."""
    notes = []
    for test, features in lot.features.items():
        waiting = (
            features.usable
            if features.own_capacity_ah is None
            else features.usable & np.isnan(features.own_capacity_ah[:, 0])
        )
        tested = lot.cells["cell_id"].is_in(features.table["cell_id"].filter(waiting).implode())
        if not (tested & ~measured).any() or (model is None and not measured.any()):
            continue
        if model and test in model.examples:
            have = len(np.unique(model.references.groups[model.examples[test].reference]))
            if have < FEWEST_FOR_INTERVAL:
                notes.append(
                    f"An interval needs {FEWEST_FOR_INTERVAL} physical reference cells, and the {test} test has "
                    f"{have}, so "
                    f"its estimated cells go to retest. Measure at least {FEWEST_FOR_INTERVAL - have} more."
                )
            continue
        sound = lot.cells["cell_id"].is_in(
            features.table["cell_id"].filter(features.usable & ~features.doubtful).implode()
        )
        have = lot.cells.filter(sound & measured)["physical_cell"].n_unique()
        notes.append(
            f"No model for the {test} test: it needs at least {FEWEST_REFERENCES} physical reference cells with a "
            "sound test "
            f"({FEWEST_FOR_INTERVAL} for intervals), and has {have}. Measure the suggested cells, and give them with "
            "--reference."
        )
    return notes


def _one_sided(lot: Lot, measured: pl.Series) -> list[str]:
    """Intervals hold for cells like the references. Measuring only good-looking cells flatters the rest."""
    for features in lot.features.values():
        signs = (
            features.table.select("cell_id", sign=pl.Series(features.health_sign)).filter(features.usable).drop_nans()
        )
        signs = signs.group_by("cell_id").agg(pl.col("sign").median())
        known = signs["cell_id"].is_in(lot.cells["cell_id"].filter(measured).implode()).to_numpy()
        sign = floats(signs, "sign")
        if known.sum() >= FEWEST_REFERENCES and (weaker := int((sign < sign[known].min()).sum())) >= 5:  # noqa: SIM102
            if (1 - weaker / len(sign)) ** known.sum() < 0.01:  # the chance that a fair draw misses them all
                return [
                    f"{count(weaker, 'cell')} look weaker than every reference, so their estimates may be too high. "
                    "Measure a few of them; `suggest` names which."
                ]
    return []


def _drift(checked: pl.DataFrame) -> list[str]:
    """Whether the stored model held on the new references, before they are added to it."""
    bounded = checked.drop_nulls("low")
    if bounded.is_empty():
        return []
    from scipy.stats import binom

    missed = bounded.filter(~pl.col("measured").is_between("low", "high")).height
    if binom.sf(missed - 1, bounded.height, 0.1) > 0.03:
        return []
    bias_pct = 100 * float(np.mean(floats(bounded, "estimate")) / np.mean(floats(bounded, "measured")) - 1)
    return [
        f"The stored model has drifted: {missed} of {count(bounded.height, 'new reference')} lie outside its 90% "
        "intervals, and it "
        f"reads {abs(bias_pct):.1f}% too {'high' if bias_pct > 0 else 'low'} on average. It was refitted with them."
    ]
