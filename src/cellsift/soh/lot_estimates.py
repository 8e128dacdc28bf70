"""Estimate a lot with a model that is fitted to its references, a stored model, or both."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.lot.assembly import Lot, ModelDefaults
from cellsift.parallel.runner import Runner
from cellsift.soh import reference_warnings
from cellsift.soh.contradictions import fit_without_contradicted
from cellsift.soh.estimating import estimate_cells, left_out
from cellsift.soh.fitting import fit_model, with_submodels_for
from cellsift.soh.model import Model, quantity_of
from cellsift.soh.training_set import unfitted_model


@dataclass(frozen=True, eq=False)
class LotEstimates:
    """A lot's estimates, and the model that gave them."""

    model: Model | None
    fitted: bool  # whether the model was fitted in this run, and so is worth storing
    estimates: pl.DataFrame  # a row for each of the lot's cells, as `estimating.estimate_cells` describes
    warnings: tuple[Message, ...]
    tests: tuple[str, ...] = ()  # the kinds that the lot has
    contradicted: frozenset[str] = frozenset()  # the references that the fit left out, as their tests contradict them

    @property
    def quantity(self) -> str:
        return self.model.quantity if self.model else "soh_pct"

    @cached_property
    def left_out(self) -> pl.DataFrame | None:
        """The references' cross-validated estimates, from the kinds of test that the lot has."""
        return left_out(self.model, self.tests) if self.model else None


def model_defaults(model: Model | None) -> ModelDefaults | None:
    """The test procedures and the cell type that a new lot takes from a stored model."""
    return ModelDefaults(model.procedures, model.nominal_ah, model.chemistry) if model else None


def estimate_lot(
    lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True
) -> LotEstimates:
    """Estimate every cell of a lot. If the lot has measured cells, a new model is fitted first.

    Parameters
    ----------
    lot
        The cells and the features of their tests.
    stored
        An earlier model, which is never changed. A new model learns from its references too.
    settings
        Its `estimator` and `seed` are used.
    runner
        Runs the fits.
    learn
        If False, the lot's measured capacities are ignored, and `stored` is applied as it is.

    Returns
    -------
    LotEstimates
        Its model is `stored` itself if nothing was learnt, and None if there are too few references.

    Raises
    ------
    InputError
        If the stored model is for another test or another protocol.
    """
    quantity = stored.quantity if stored else quantity_of(lot.cells)
    measured = lot.cells[quantity].is_not_null() & learn
    estimator = stored.estimator if stored and "estimator" not in settings.model_fields_set else settings.estimator
    model, estimates, fitted, surprising = stored, None, bool(measured.any()), pl.lit(False)
    warnings: list[Message] = []
    if stored:
        _refuse_other_protocols(stored, lot, fitted)
        estimates = estimate_cells(with_submodels_for(stored, lot.features, runner), lot.features, lot.cells)
        if fitted:
            surprising = pl.lit(estimates["unfamiliar"])
        elif estimator != stored.estimator:
            cause = "{@estimator} was not used: the stored model is '{estimator}'"
            warnings.append(Message("estimator-not-used", cause, estimator=stored.estimator))

    def fit(without: Collection[str]) -> Model | None:
        unfitted = unfitted_model(lot, quantity, estimator, settings.seed, stored, without)
        return fit_model(unfitted, lot.features, runner) if unfitted else None

    contradicted: set[str] = set()
    if fitted:
        model, contradicted = fit_without_contradicted(lot, fit)
        contradicted |= set(lot.cells.filter("doubted")["cell_id"])
        if estimates is not None:
            checks = estimates.with_columns(measured=lot.cells[quantity])
            warnings += reference_warnings.drift(checks.filter(~lot.cells["cell_id"].is_in(list(contradicted))))
        estimates = estimate_cells(model, lot.features, lot.cells) if model else None
    has_capacity = measured | lot.cells["cell_id"].is_in(lot.earlier["cell_id"].implode())
    too_few = reference_warnings.too_few(lot, measured, model) if not has_capacity.all() else []
    if estimates is None:
        empty = pl.DataFrame(schema=dict.fromkeys(("estimate", "low", "high"), pl.Float64)).clear(lot.cells.height)
        return LotEstimates(None, False, empty.with_columns(unfamiliar=False, disagreeing=False), tuple(too_few))
    # A measured cell does not rely on its estimate, so it is flagged only if it was unfamiliar to the stored model.
    estimates = estimates.with_columns(unfamiliar=pl.when(measured).then(surprising).otherwise("unfamiliar"))
    warnings += too_few if stored else too_few + reference_warnings.one_sided(lot, measured)
    return LotEstimates(model, fitted, estimates, tuple(warnings), tuple(lot.features), frozenset(contradicted))


def _refuse_other_protocols(model: Model, lot: Lot, has_references: bool) -> None:
    shared = [features for test, features in lot.features.items() if test in model.training_sets]
    if lot.features and not shared and not has_references:
        cause = "the model is for {expected:some} tests, but the input holds {found:some} tests"
        remedy = "Use a model of that test, or fit one with {@reference}"
        raise InputError("model-of-other-test", cause, remedy, expected=[*model.training_sets], found=[*lot.features])
    if shared and all(features.table.filter(~has_flag(Flag.OTHER_PROTOCOL)).is_empty() for features in shared):
        detail = next((warning for features in shared for warning in features.warnings), "")
        cause = "the model is for another protocol" + (". {detail}" if detail else "")
        remedy = "Test the cells as the model's were, or fit a new model with {@reference}"
        raise InputError("model-of-other-protocol", cause, remedy, detail=detail)
