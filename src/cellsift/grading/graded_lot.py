"""Grade a lot: estimate each cell's health, check its safety, and give it a route, a grade and a class."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.chemistry import OTHER_CHEMISTRY
from cellsift.core.flags import Flag, joined_flags
from cellsift.core.large_tables import compacted
from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.grading.classes import LotClasses, class_centres, classify_lot
from cellsift.grading.columns import CELLS
from cellsift.grading.health import health_of
from cellsift.grading.routes import Route, assign_routes, letter_grade, with_provisos
from cellsift.lot.assembly import Lot
from cellsift.lot.plausibility import IMPOSSIBLE, without_impossible_estimates
from cellsift.lot.tested_cells import tested_cells
from cellsift.parallel.runner import Runner
from cellsift.safety.checking import SafetyFindings, check_safety
from cellsift.safety.evidence import FEWEST_TO_COMPARE, CellsToCheck, UsualResistance
from cellsift.safety.high_resistance import unchecked_warnings, usual_resistances
from cellsift.safety.stated_chemistry import chemistry_warnings
from cellsift.soh.fair_sample import weigh_sample
from cellsift.soh.lot_estimates import LotEstimates, estimate_lot
from cellsift.soh.lot_shift import sample
from cellsift.soh.model import LotStatistics, Model


@dataclass(frozen=True, eq=False)
class GradedLot:
    """`cells` has exactly the declared columns, `grading.columns.CELLS`. The rest says how they came about."""

    cells: pl.DataFrame
    estimated: LotEstimates
    safety: SafetyFindings
    classes: LotClasses
    usual_resistance: Mapping[str, UsualResistance]  # by test
    stored: Model | None
    impartial_checks: tuple[str, ...]  # would show whether the references are a fair sample, where reuse rests on that
    warnings: tuple[Message, ...]

    def model_to_store(self) -> Model | None:
        """The model, if it was fitted in this run, with what is usual in this lot."""
        if (model := self.estimated.model) is None or not self.estimated.fitted:
            return None
        earlier = self.stored.lot if self.stored else LotStatistics()
        few = self.cells.height < FEWEST_TO_COMPARE and len(earlier.class_centres)
        centres = earlier.class_centres if few else class_centres(self.cells, model.quantity)
        estimates = self.estimated.estimates.filter(self.cells["capacity_source"] == "estimated", ~pl.col("unchecked"))
        resistances = {**earlier.resistance_mohm, **self.usual_resistance}
        return replace(model, lot=LotStatistics(resistances, centres, sample(floats(estimates, "distance"))))


def grade_lot(lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True) -> GradedLot:
    """Grade every cell of a lot.

    Parameters
    ----------
    lot
        The cells, with their tests, their measured capacities and their safety evidence.
    stored
        The model of an earlier lot, if there is one.
    learn
        Whether a model may be fitted, or refitted, to the lot's measured cells.
    """
    tested = compacted(tested_cells(lot))
    safety = check_safety(
        lot.evidence, CellsToCheck(tested, settings.safety, stored.lot.resistance_mohm if stored else {})
    )
    estimated = estimate_lot(lot, stored, settings, runner, learn=learn)
    lot = replace(lot, cells=estimated.cells)
    unsafe = lot.cells.with_columns(joined_flags(safety.raised))["flags"]
    estimated, impartial = weigh_sample(lot, estimated, unsafe, settings.reuse_limit, settings.seed)
    health, health_flags = health_of(lot, estimated)
    health = without_impossible_estimates(health.with_columns(lot.cells[IMPOSSIBLE]))
    health_flags[Flag.IMPOSSIBLE_CAPACITY] = health[IMPOSSIBLE].is_not_null()
    flags = [
        joined_flags(safety.raised),
        pl.col("sensor_fault"),
        pl.lit(tested["flags"]),
        pl.lit(health["earlier_flags"]),
    ]
    cells = lot.cells.with_columns(
        *health, *tested.select("test", "resistance_mohm", "ocv_v"), joined_flags(health_flags, flags)
    ).pipe(compacted)
    # With a reuse limit, the user asks for earlier estimates to be judged anew.
    stands = pl.col("earlier_route").eq(Route.QUARANTINE) | ("reuse_limit" not in settings.model_fields_set)
    cells = cells.with_columns(route=pl.when(stands).then("earlier_route"))
    cells = assign_routes(cells, settings.reuse_limit, causes=safety.causes).with_columns(letter_grade(settings.grades))
    cells = with_provisos(cells, unchecked=estimated.estimates["unchecked"], rests_on_sample=bool(impartial))
    classes = classify_lot(cells, tested["health_indicator"], lot.features, stored, settings)
    small_class = joined_flags({Flag.SMALL_CLASS: pl.Series(classes.from_small_class)}, [pl.col("flags")])
    cells = cells.with_columns(small_class, class_id=pl.Series(classes.class_id).replace(0, None))
    cells = cells.select(*CELLS).cast(CELLS)
    warnings = tuple(unchecked_warnings(tested, safety.judged[Flag.HIGH_RESISTANCE]))
    if all(warning.code != OTHER_CHEMISTRY for warning in lot.warnings):  # a pack's curves may have shown it already
        warnings += tuple(chemistry_warnings(lot.evidence, tested))
    return GradedLot(cells, estimated, safety, classes, usual_resistances(tested), stored, tuple(impartial), warnings)
