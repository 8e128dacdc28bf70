"""Get a lot its model, from its references, a stored model, or both, and its estimates from that."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.flags import Flag
from cellsift.core.settings import Settings
from cellsift.core.wording import some
from cellsift.lot.assembly import Lot, ModelDefaults
from cellsift.parallel.runner import Runner
from cellsift.soh import reference_warnings
from cellsift.soh.estimating import estimate, left_out
from cellsift.soh.fitting import gather, with_members
from cellsift.soh.model import Model, quantity_of

_NO_ESTIMATE = {
    "estimate": pl.Float64,
    "low": pl.Float64,
    "high": pl.Float64,
}


@dataclass(frozen=True, eq=False)
class LotEstimates:
    model: Model | None
    fitted: bool  # in this run, and so worth storing
    estimates: pl.DataFrame  # row for row with the lot's cells
    warnings: tuple[str, ...]
    tests: tuple[str, ...] = ()  # the lot's: a figure for tests that it did not have would say nothing of it

    @property
    def quantity(self) -> str:
        return self.model.quantity if self.model else "soh_pct"

    @cached_property
    def left_out(self) -> pl.DataFrame | None:
        return left_out(self.model, self.tests) if self.model else None


def model_defaults(model: Model | None) -> ModelDefaults | None:
    if model is None:
        return None
    return ModelDefaults(model.procedures, model.nominal_ah, model.chemistry)


def estimate_lot(
    lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True
) -> LotEstimates:
    """Unless it may `learn`, a stored model is not refitted with the lot's measured cells."""
    warnings: list[str] = []
    quantity = stored.quantity if stored else quantity_of(lot.cells)
    measured = lot.cells[quantity].is_not_null() & learn
    model, strange = stored, None
    if stored:
        _refuse_other_protocols(stored, lot, bool(measured.any()))
        if measured.any():
            before, _ = estimate(with_members(stored, lot.features, runner), lot.features, lot.cells)
            warnings += reference_warnings.drift(
                before.with_columns(measured=lot.cells[quantity]).drop_nulls(["measured", "estimate"])
            )
            strange = before["unfamiliar"] & measured
    if measured.any():
        estimator = stored.estimator if stored and "estimator" not in settings.model_fields_set else settings.estimator
        model = gather(
            lot.features, lot.procedures, lot.cells.filter(measured), quantity, estimator, settings.seed, stored
        )
    elif stored and "estimator" in settings.model_fields_set and settings.estimator != stored.estimator:
        warnings.append(f"--estimator was not used: the stored model is '{stored.estimator}'.")
    if model is not None:
        model = with_members(model, lot.features, runner)
    if model is None or not model.members:
        nothing = (
            pl.DataFrame(schema=_NO_ESTIMATE).clear(lot.cells.height).with_columns(unfamiliar=False, disagreeing=False)
        )
        return LotEstimates(None, False, nothing, tuple(reference_warnings.too_few(lot, measured, None)))
    estimates, model = estimate(model, lot.features, lot.cells)
    # A measured cell needs no trust in its estimate; it is flagged only where it surprised a stored model.
    flagged = pl.col("unfamiliar") & ~measured
    estimates = estimates.with_columns(flagged if strange is None else flagged | strange)
    warnings += reference_warnings.too_few(lot, measured, model)
    if not stored:
        warnings += reference_warnings.one_sided(lot, measured)
    return LotEstimates(model, bool(measured.any()), estimates, tuple(warnings), tuple(lot.features))


def _refuse_other_protocols(model: Model, lot: Lot, has_references: bool) -> None:
    shared = [test for test in lot.features if test in model.examples]
    if lot.features and not shared and not has_references:
        raise InputError(
            f"the model is for {some(model.examples)} tests, but the input holds {some(lot.features)} tests. "
            "Use a model of that test, or fit one with --reference."
        )
    other = [
        lot.features[test].table["flags"].str.contains(Flag.OTHER_PROTOCOL).fill_null(False).all() for test in shared
    ]
    if other and all(other):
        cause = next((text for test in shared for text in lot.features[test].warnings), "")
        raise InputError(
            "the model is for another protocol. "
            f"{cause} Test the cells as the model's were, or fit a new model with --reference."
        )
