"""Estimate a lot with a model that is fitted to its references, a stored model, or both."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from cellsift.core.arrays import Indices
from cellsift.core.messages import Message
from cellsift.core.settings import Settings, estimator_name
from cellsift.lot.assembly import Lot, ModelDefaults
from cellsift.parallel.runner import Runner
from cellsift.soh import reference_warnings
from cellsift.soh.between_lots import checked_lots, with_allowance
from cellsift.soh.contradictions import fit_without_contradicted
from cellsift.soh.estimating import estimate_cells, left_out
from cellsift.soh.fitting import fit_model
from cellsift.soh.model import Model, quantity_of
from cellsift.soh.stored_estimates import apply_stored
from cellsift.soh.track_record import with_lot_recorded
from cellsift.soh.training_set import unfitted_model

_NO_ESTIMATES = pl.DataFrame(schema=dict.fromkeys(("estimate", "low", "high", "distance"), pl.Float64))


@dataclass(frozen=True, eq=False)
class LotEstimates:
    """A lot's estimates, and the model that gave them."""

    cells: pl.DataFrame  # the lot's, with the measured capacities that count
    lot_numbers: Indices  # each cell's place in the model's track record
    model: Model | None
    fitted: bool  # whether the model was fitted in this run, and so is worth storing
    # A row for each cell, as `estimating.estimate_cells` describes. It also says whose estimate is `unchecked` by
    # measured cells of its lot, and which of those are `shifted`.
    estimates: pl.DataFrame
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
    if model is None:
        return None
    return ModelDefaults(model.procedures, model.nominal_ah, model.chemistry, model.references.table(model.quantity))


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
    estimator = stored.estimator if stored and "estimator" not in settings.model_fields_set else settings.estimator
    before = apply_stored(stored, lot, runner, learn=learn) if stored else None
    lot, cells = (before.lot, before.cells) if before else (lot, lot.cells)
    numbers = before.lot_numbers if before else np.zeros(cells.height, dtype=np.intp)
    model, estimates, warnings = stored, before.stated if before else None, list(before.warnings if before else ())
    given, measured = lot.cells[quantity].is_not_null() & learn, cells[quantity].is_not_null()

    def fit(without: Collection[str]) -> Model | None:
        unfitted = unfitted_model(lot, quantity, estimator, settings.seed, stored, numbers, without)
        return fit_model(unfitted, lot.features, runner) if unfitted else None

    contradicted: set[str] = set()
    if fitted := bool(given.any()):
        model, contradicted = fit_without_contradicted(lot, fit)
        contradicted |= set(lot.cells.filter("doubted")["cell_id"])
        if model:
            checks = given & ~lot.cells["cell_id"].is_in(list(contradicted))
            model = with_lot_recorded(model, lot, before, checks)
            estimates = with_allowance(estimate_cells(model, lot.features, cells), model, (*lot.features,), numbers)
            if before:
                stated = before.stated.with_columns(measured=cells[quantity])
                warnings += reference_warnings.drift(stated.filter(checks), quantity)
    elif stored and estimator != stored.estimator:
        cause = "{@estimator} was not used: the stored model is '{estimator}'"
        warnings.append(Message("estimator-not-used", cause, estimator=estimator_name(stored.estimator)))
    has_capacity = measured | cells["cell_id"].is_in(lot.earlier["cell_id"].implode())
    warnings += reference_warnings.too_few(lot, given, model) if not has_capacity.all() else []
    if model is None or estimates is None:
        findings = dict.fromkeys(("unfamiliar", "disagreeing", "unchecked", "shifted"), False)
        empty = _NO_ESTIMATES.clear(cells.height).with_columns(**findings)
        return LotEstimates(cells, numbers, None, False, empty, tuple(warnings))

    unchecked = ~measured & estimates["estimate"].is_not_null() & pl.Series(~checked_lots(model)[numbers])
    shift = [before.shift] if before and before.shift and unchecked.any() else []
    warnings = [*reference_warnings.unchecked(model, int(unchecked.sum())), *shift, *warnings]
    warnings += [] if stored else reference_warnings.one_sided(lot, given)
    # A measured cell does not rely on its estimate, so it is flagged only if it was unfamiliar to the stored model.
    surprising = pl.lit(before.estimates["unfamiliar"] if before else False)
    estimates = estimates.with_columns(
        unfamiliar=pl.when(measured).then(surprising).otherwise("unfamiliar"),
        unchecked=unchecked,
        shifted=unchecked & bool(shift),
    )
    return LotEstimates(
        cells, numbers, model, fitted, estimates, (*warnings,), (*lot.features,), frozenset(contradicted)
    )
