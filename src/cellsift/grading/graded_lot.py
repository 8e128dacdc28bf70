"""Screen a lot: estimate each cell's health, add the estimates to its observations, and have them judged."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import polars as pl

from cellsift.cells.observations import CERTAIN, ESTIMATES, REUSE_UP_TO, UNCHECKED, Observations, Quantity, observed
from cellsift.cells.stated_results import WHOLE_NUMBER
from cellsift.core.arrays import floats
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, joined_flags
from cellsift.core.large_tables import compacted
from cellsift.core.messages import Message
from cellsift.core.routes import BARRED
from cellsift.core.settings import Settings
from cellsift.grading.assess import Assessment, assess, evidence_of, record_warnings
from cellsift.grading.capacity import REFERENCES, references
from cellsift.grading.classes import LotClasses, class_centres, classify_lot
from cellsift.grading.figures import SMALL_CLASS, in_order, worked_out
from cellsift.io.discovery import Inputs, find_inputs
from cellsift.io.loading import combine, reduce_inputs, skipped_error
from cellsift.lot.opening import IS_MEASURED, Lot, Notes, assemble
from cellsift.lot.reduction import reduce_records
from cellsift.parallel.runner import LocalRunner, Runner
from cellsift.planner.fair_sample import Allowance, weigh_sample
from cellsift.safety.evidence import FEWEST_TO_COMPARE, UsualResistance
from cellsift.safety.high_resistance import usual_resistances
from cellsift.soh.lot_estimates import LotEstimates, estimate_lot, model_defaults
from cellsift.soh.model import LotStatistics, Model
from cellsift.soh.next_lot import sample

_INTERVAL = ("estimate", "low", "high")
_OF_THE_TEST = ("measured_at", "first_source", "entered_on")
_SIZES = {"value": pl.col("capacity_ah"), "basis": pl.col("soh_pct")}  # of an observation on a capacity


@dataclass(frozen=True, eq=False)
class GradedLot:
    """The judgement of a lot's cells, and how its estimates came about."""

    assessment: Assessment
    observations: Observations  # all that this screening has found, without what was known before
    estimated: LotEstimates
    classes: LotClasses
    usual_resistance: Mapping[str, UsualResistance]  # by test
    stored: Model | None
    allowance: Allowance  # for references that may be no fair sample

    @property
    def cells(self) -> pl.DataFrame:
        """The judged cells, row for row with the lot's."""
        classes = pl.Series("class_id", self.classes.class_id).replace(0, None)
        return self.assessment.cells.with_columns(classes, self.estimated.cells["physical_cell"])

    def with_figures(self, figures: Observations) -> "GradedLot":
        """With further columns to show, which decide nothing."""
        shown = replace(self.assessment, observations=self.assessment.observations + figures)
        return replace(self, assessment=shown, observations=self.observations + figures)

    def model_to_store(self) -> Model | None:
        """The model, if it was fitted in this run, with what is usual in this lot."""
        if (model := self.estimated.model) is None or not self.estimated.fitted:
            return None
        earlier = self.stored.lot if self.stored else LotStatistics()
        few = self.cells.height < FEWEST_TO_COMPARE and len(earlier.class_centres)
        centres = earlier.class_centres if few else class_centres(self.cells, model.quantity)
        estimates = self.estimated.estimates.filter(self.cells["capacity_source"] == "estimated", ~pl.col("unchecked"))
        resistances = {**earlier.resistance_mohm, **self.usual_resistance}
        distances = sample(floats(estimates, "distance"))
        return replace(model, lot=LotStatistics(resistances, centres, distances, self.allowance.variances))


def with_references(lot: Lot, settings: Settings) -> Lot:
    """The lot, whose cells have their `physical_cell`, and the `capacity.references` that a model may learn from."""
    has_any = (observations := lot.known + lot.observations).has(Quantity.CAPACITY)
    found = references(evidence_of(observations, settings)[0], lot.source) if has_any else REFERENCES.to_frame()
    cells = lot.cells.hstack(in_order(lot.cells, found))
    none = {"physical_cell": pl.String(), "batch": pl.String(), "cutoff_v": pl.Float64()}
    named = lot.observations.only(Quantity.FIGURE).map(lambda rows: rows.filter(pl.col("code").is_in(list(none))))
    cells = cells.with_columns(pl.lit(None, kind).alias(name) for name, kind in none.items())
    cells = cells.with_columns(worked_out(named, cells)).with_columns(
        pl.col("physical_cell").fill_null(pl.col("cell_id")), pl.col("confirmed", "doubted", "placed").fill_null(False)
    )
    return replace(lot, cells=compacted(cells))


def judged(lot: Lot, settings: Settings, observations: Observations | None = None) -> Assessment:
    """The lot's own cells, by all that is known of them and of their peers."""
    whole = assess(lot.known + (observations or lot.observations), settings)
    return whole.about(lot.cells["cell_id"]) if lot.known else whole


def grade_lot(lot: Lot, stored: Model | None, settings: Settings, runner: Runner, *, learn: bool = True) -> GradedLot:
    """Grade every cell, with the `stored` model of an earlier lot if any. `learn` allows a fit to the measured ones."""
    lot = with_references(lot, settings)
    estimated = estimate_lot(lot, stored, settings, runner, learn=learn)

    @cache  # most lots never need it
    def barred() -> pl.Series:
        return judged(lot, settings, _with_estimates(lot, estimated, stored)).cells.select(BARRED).to_series()

    as_measured = replace(lot, cells=estimated.cells)
    estimated, allowance = weigh_sample(as_measured, estimated, barred, settings.reuse_limit, settings.seed)
    assessment = judged(lot, settings, found := _with_estimates(lot, estimated, stored))
    classes = classify_lot(assessment.cells, lot.cells["health_indicator"], lot.features, stored, settings)
    usual = usual_resistances(lot.observations, lot.cells)
    graded = GradedLot(assessment, found, estimated, classes, usual, stored, allowance)
    small = pl.Series(SMALL_CLASS, classes.from_small_class).cast(pl.Float64).replace(0, None)
    return graded.with_figures(as_figures(graded.cells.select("cell_id", "class_id", small), lot.source))


def as_figures(table: pl.DataFrame, source: int) -> Observations:
    """The table's columns beside its `cell_id`."""
    found = []
    for name, kind in table.drop("cell_id").schema.items():
        shown = {"value" if kind.is_numeric() else "text": pl.col("shown")}
        rows = table.select("cell_id", shown=name).drop_nulls()
        whole = WHOLE_NUMBER if kind.is_integer() else None
        found.append(observed(Quantity.FIGURE, rows, code=name, column=whole, **shown))
    return Observations.joined(found).entered(source)


def _with_estimates(lot: Lot, estimated: LotEstimates, stored: Model | None) -> Observations:
    """The lot's observations with what the model adds. An estimate has the date of its test."""
    tests = lot.observations.of(Quantity.TEST).select("cell_id", *_OF_THE_TEST).unique("cell_id", keep="last")
    cells = estimated.cells.select("cell_id", "nominal_ah", "capacity_ah", "soh_pct", "doubted")
    in_pct = pl.lit(estimated.model is not None and estimated.quantity == "soh_pct")
    contradicted = pl.col("cell_id").is_in(list(estimated.contradicted)) | pl.col("doubted")
    cells = cells.hstack(estimated.estimates).join(tests, "cell_id", "left", maintain_order="left")
    cells = cells.with_columns(in_pct=in_pct, contradicted=contradicted)
    raised = {Flag.UNFAMILIAR: "unfamiliar", Flag.TESTS_DISAGREE: "disagreeing", Flag.LOT_SHIFTED: "shifted"}
    cells = _with_direct_capacities(cells, lot).with_columns(joined_flags({f: pl.col(n) for f, n in raised.items()}))
    code = pl.when("unchecked").then(pl.lit(UNCHECKED))
    new = cells.filter(~IS_MEASURED).drop_nulls("estimate").with_columns(value="estimate", text="flags", code=code)
    added = [
        observed(Quantity.ESTIMATE_PCT, new.filter("in_pct")),
        observed(Quantity.ESTIMATE_AH, new.filter(in_pct=False)),
    ]
    if REUSE_UP_TO in new:
        limits = new.select("cell_id", *_OF_THE_TEST, value=REUSE_UP_TO).drop_nulls("value")
        added.append(observed(Quantity.REUSE_UP_TO, limits))
    added += _of_measured(cells.filter(IS_MEASURED), estimated)
    added += _of_stored_model(lot, estimated.cells, stored) if stored else ()

    # A table's estimate yields to a new one.
    of_estimates = (*ESTIMATES, Quantity.REUSE_UP_TO, Quantity.ROUTED)
    found = lot.observations.map(lambda rows: rows.join(new, "cell_id", "anti"), *of_estimates)
    if (flagged := cells.filter(IS_MEASURED).select("cell_id", "flags").drop_nulls()).height:
        text = joined_flags({}, [pl.col("text"), pl.col("flags")]).alias("text")
        found = found.map(
            lambda rows: rows.join(flagged, "cell_id", "left").with_columns(text).drop("flags"), Quantity.TEST
        )
    since = pl.col("first_source").fill_null(lot.source)
    day = pl.col("entered_on").fill_null(lot.observations.of(Quantity.SETTINGS)["entered_on"][0])
    return found + Observations.joined(added).with_columns(source=lot.source, first_source=since, entered_on=day)


def _of_measured(cells: pl.DataFrame, estimated: LotEstimates) -> Iterator[Observations]:
    """What the fit says of the cells that it has learnt from, or has left out."""
    yield observed(Quantity.CONTRADICTED, cells.filter("contradicted"), **_SIZES)
    left_out = pl.DataFrame(schema={"cell_id": pl.String, "left_out": pl.Float64})
    if estimated.fitted and estimated.left_out is not None:
        left_out = estimated.left_out.select("cell_id", left_out="estimate")
    size = pl.when("contradicted").then("estimate").otherwise("left_out")
    soh_pct = pl.when("in_pct").then(size).otherwise(100 * size / pl.col("nominal_ah"))
    rows = cells.join(left_out, "cell_id", "left").select("cell_id", "entered_on", value=soh_pct)
    yield observed(Quantity.LEFT_OUT, rows.drop_nulls("value"))


def _of_stored_model(lot: Lot, counted: pl.DataFrame, stored: Model) -> Iterator[Observations]:
    """The capacities that it remembers, those that it takes for another lot's, and its lot's usual resistances."""
    given = lot.cells.select(IS_MEASURED).to_series()
    yield observed(Quantity.CAPACITY, counted.filter(IS_MEASURED, ~given), **_SIZES)
    foreign = lot.cells.with_columns(counted["foreign"]).drop_nulls("foreign")
    yield observed(Quantity.FOREIGN, foreign, code=pl.when("foreign").then(pl.lit(CERTAIN)), **_SIZES)
    for test, (median_mohm, deviation) in stored.lot.resistance_mohm.items():
        yield observed(Quantity.USUAL_RESISTANCE, code=test, value=median_mohm, basis=deviation)


def _with_direct_capacities(cells: pl.DataFrame, lot: Lot) -> pl.DataFrame:
    """A test that determines a capacity by itself serves where no model gives an interval."""
    for features in lot.features.values():
        if features.direct_capacity_ah is not None:
            direct = pl.DataFrame(features.direct_capacity_ah, _INTERVAL, orient="row")
            direct = direct.with_columns(features.table["cell_id"]).drop_nans()
            both = cells.join(direct, "cell_id", "left", suffix="_ah", maintain_order="left")
            serves = pl.col("low").is_null() & pl.col("low_ah").is_not_null()
            chosen = {name: pl.when(serves).then(f"{name}_ah").otherwise(name) for name in _INTERVAL}
            cells = both.with_columns(pl.col("unfamiliar", "in_pct") & ~serves, **chosen).select(cells.columns)
    return cells


def posted_lot(inputs: Inputs, model: Model, settings: Settings, notes: Notes) -> Lot:
    """The cells that a sorting line posts. They are too few and too new to be worth workers or the cache."""
    items = find_inputs(inputs)
    loaded = combine({item.name: reduce_inputs([item], reduce_records, settings.read) for item in items})
    if loaded.skipped and len(items) > 1:  # their cells would just be missing from the answer
        raise skipped_error("strict", "Not every file could be used.", loaded.skipped)
    if unnamed := next((warning for warning in loaded.warnings if warning.code == "no-id-column"), None):
        remedy = "Add that column: one answer for all rows could pass a bad cell"
        raise InputError("no-id-column", "{why}", remedy, why=unnamed)
    notes = replace(notes, of_more_cells=True)
    return assemble([loaded], notes, settings, model_defaults(model), Observations(), Observations())


def grade_posted(lot: Lot, model: Model, settings: Settings) -> tuple[GradedLot, list[Message]]:
    """The judgement without any fitting, and the warnings."""
    graded = grade_lot(lot, model, settings, LocalRunner(1), learn=False)
    return graded, [*lot.warnings, *graded.estimated.warnings, *record_warnings(graded.assessment)]
