"""Estimate a lot with a model that is fitted to its references, a stored model, or both."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from cellsift.cells.observations import ESTIMATES
from cellsift.core.arrays import Indices
from cellsift.core.messages import Message
from cellsift.core.settings import Settings, estimator_name
from cellsift.fast_tests.base import OF_TAP
from cellsift.lot.opening import Lot, ModelDefaults
from cellsift.parallel.runner import Runner
from cellsift.soh import next_lot
from cellsift.soh.estimating import estimate_cells, left_out
from cellsift.soh.fitting import fit_model
from cellsift.soh.intervals import FEWEST_FOR_INTERVAL
from cellsift.soh.model import FEWEST_REFERENCES, Model, quantity_of
from cellsift.soh.training_set import sound_rows, unfitted_model, with_learnable_tests
from cellsift.soh.validation import fit_without_contradicted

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

    @property
    def left_out(self) -> pl.DataFrame | None:
        """The references' cross-validated estimates, from the kinds of test that the lot has."""
        return left_out(self.model, self.tests) if self.model else None


def model_defaults(model: Model | None) -> ModelDefaults:
    """The test procedures and the cell type that a new lot takes from a stored model."""
    if model is None:
        return ModelDefaults()
    taps = {test: any(name.startswith(OF_TAP) for name in data.inputs) for test, data in model.training_sets.items()}
    learnt = model.references.table(model.quantity)
    return ModelDefaults(model.procedures, model.nominal_ah, model.chemistry, taps, learnt)


def estimate_lot(
    lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True
) -> LotEstimates:
    """Estimate every cell of a lot. If the lot has measured cells and may `learn`, a new model is fitted first.

    A new model learns from the references of the `stored` one too, which is never changed. The result's model is
    `stored` itself if nothing was learnt, and None if there are too few references. Raises `InputError` if the stored
    model is for another test or another protocol.
    """
    quantity = stored.quantity if stored else quantity_of(lot.cells)
    estimator = stored.estimator if stored and "estimator" not in settings.model_fields_set else settings.estimator
    lot = with_learnable_tests(lot, quantity) if learn else lot
    before = next_lot.apply_stored(stored, lot, runner, settings.reuse_limit, learn=learn) if stored else None
    lot, cells, warnings = (before.lot, before.cells, [*before.warnings]) if before else (lot, lot.cells, [])
    numbers = before.lot_numbers if before else np.zeros(cells.height, dtype=np.intp)
    given, measured = lot.cells[quantity].is_not_null() & learn, cells[quantity].is_not_null()
    model, estimates, contradicted = stored, before.stated if before else _NO_ESTIMATES, frozenset[str]()

    def fit(without: Collection[str]) -> Model | None:
        unfitted = unfitted_model(lot, quantity, estimator, settings.seed, stored, numbers, without)
        return fit_model(unfitted, lot.features, runner) if unfitted else None

    if given.any():
        model, suspects = fit_without_contradicted(lot, fit)
        if model:
            contradicted = frozenset({*suspects, *lot.cells.filter("doubted")["cell_id"]})
            checks = given & ~lot.cells["cell_id"].is_in(list(contradicted))
            model = next_lot.with_lot_recorded(model, lot, before, checks)
            if before:
                stated = before.stated.with_columns(measured=cells[quantity]).filter(checks)
                warnings += next_lot.drift_warnings(stated, quantity)
            estimates = estimate_cells(model, lot.features, cells)
            estimates = next_lot.with_allowance(estimates, model, lot.features, numbers)
    elif stored and estimator != stored.estimator:
        cause = "{@estimator} was not used: the stored model is '{estimator}'"
        warnings.append(Message("estimator-not-used", cause, estimator=estimator_name(stored.estimator)))
    if not (measured | cells["cell_id"].is_in(lot.observations.of(*ESTIMATES)["cell_id"].implode())).all():
        warnings += _too_few_warnings(lot, given, model)
    if model is None:
        findings = dict.fromkeys(("unfamiliar", "disagreeing", "unchecked", "shifted"), False)
        empty = _NO_ESTIMATES.clear(cells.height).with_columns(**findings)
        return LotEstimates(cells, numbers, None, False, empty, (*warnings,))
    unchecked = ~measured & estimates["estimate"].is_not_null() & pl.Series(~next_lot.checked_lots(model)[numbers])
    shift = [before.shift] if before and before.shift and unchecked.any() else []
    # A measured cell does not rely on its estimate, so it is flagged only if it was unfamiliar to the stored model.
    surprising = pl.lit(before.estimates["unfamiliar"] if before else False)
    unfamiliar = pl.when(measured).then(surprising).otherwise("unfamiliar")
    estimates = estimates.with_columns(unfamiliar=unfamiliar, unchecked=unchecked, shifted=unchecked & bool(shift))
    warnings[:0] = *next_lot.unchecked_warnings(model, int(unchecked.sum())), *shift
    return LotEstimates(cells, numbers, model, given.any(), estimates, (*warnings,), (*lot.features,), contradicted)


def _too_few_warnings(lot: Lot, measured: pl.Series, model: Model | None) -> list[Message]:
    """A warning for each kind of test that has cells to estimate, but too few references."""
    warnings = []
    for test, features in lot.features.items():
        direct_ah, cell_ids = features.direct_capacity_ah, features.table["cell_id"]
        waiting = cell_ids.filter(features.usable & (True if direct_ah is None else np.isnan(direct_ah[:, 0])))
        if not (lot.cells["cell_id"].is_in(waiting.implode()) & ~measured).any() or not (model or measured.any()):
            continue
        facts = {"test": test, "for_interval": FEWEST_FOR_INTERVAL}
        if model and test in model.training_sets:
            have = len(np.unique(model.references.groups[model.training_sets[test].reference]))
            if (more := FEWEST_FOR_INTERVAL - have) > 0:
                cause = "An interval needs {for_interval} physical reference cells, and the {test} test has {have}, "
                cause += "so its estimated cells go to retest"
                remedy = "Measure at least {more} more"
                warnings.append(Message("too-few-for-interval", cause, remedy, **facts, have=have, more=more))
            continue
        sound = cell_ids.gather(sound_rows(features, lot.cells["cell_id"].filter(measured)))
        have = lot.cells.filter(pl.col("cell_id").is_in(sound.implode()))["physical_cell"].n_unique()
        cause = "No model for the {test} test: it needs at least {needed} physical reference cells with a sound test "
        cause += "({for_interval} for intervals), and has {have}"
        remedy = "Measure the suggested cells, and give them with {@reference}"
        warnings.append(Message("too-few-references", cause, remedy, **facts, have=have, needed=FEWEST_REFERENCES))
    return warnings
