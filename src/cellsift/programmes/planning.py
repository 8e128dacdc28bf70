"""From the user's cell, tester and model to a programme that keeps within all their limits.

Thresholds are our own choice, for the reason beside each.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import BeforeValidator

from cellsift.core.chemistry import CHARGER_TOLERANCE_V, CHEMISTRIES
from cellsift.core.errors import UsageError
from cellsift.core.settings import Positive, Section, Settings, in_unit, require_choice
from cellsift.fast_tests import all_tests, test_named
from cellsift.fast_tests.schedule import MOST_SHARE, Choices, Rating, Schedule, Step, capacity_schedule, usual_hours
from cellsift.soh.model import Model

CAPACITY = "capacity"  # the full test, beside the names of the fast tests
WEAKEST_RATE = 0.1  # with less current, a fast test hardly moves the voltage, and a full one takes a day
CURRENT_MARGIN = 1.1  # the protection trips this far above the strongest step
MODEL_SHARE = 0.975  # of a model's currents: less would be flagged as another test
ONE_SOC_PCT = 2.5  # references whose states of charge lie within this were prepared alike
RECOVERY_V = 0.1  # a cell that is prepared for pulses rests at least this far above its cut-off
MOST_SOC_PCT = 60  # a worn cell would be full before it had taken more


class StatedLimits(Section):
    """The tester's limit, and the maker's. A voltage is that of one cell, or of the whole module."""

    max_current: Annotated[Positive | None, BeforeValidator(in_unit("A"))] = None
    max_charge_current: Annotated[Positive | None, BeforeValidator(in_unit("A"))] = None
    min_voltage: Annotated[Positive | None, BeforeValidator(in_unit("V"))] = None
    max_voltage: Annotated[Positive | None, BeforeValidator(in_unit("V"))] = None


@dataclass(frozen=True)
class Protection:
    """Beyond these the tester stops the whole programme. The voltages are those of the whole module."""

    min_voltage_v: float
    max_voltage_v: float
    max_discharge_a: float
    max_charge_a: float
    max_step_ah: float


@dataclass(frozen=True)
class Plan:
    test: str
    rating: Rating
    schedule: Schedule
    protection: Protection
    notes: tuple[str, ...]
    hours: float
    full_test_hours: float

    def table(self) -> pl.DataFrame:
        """steps.csv."""
        names = ("mode", "current_a", "duration_s", "until_voltage_v", "log_every_s", "purpose")
        rows = [[getattr(step, name) for name in names] for step in self.schedule.steps]
        steps = pl.DataFrame(rows, names, orient="row", schema_overrides=dict.fromkeys(names[1:5], pl.Float64))
        if self.rating.series > 1:
            steps = steps.with_columns(until_any_tap_v=(pl.col("until_voltage_v") / self.rating.series).round(4))
        return steps.with_row_index("step", 1).cast({"step": pl.Int64})


def plan_programme(
    test: str, settings: Settings, stated: StatedLimits, model: Model | None, *, preparation: bool
) -> Plan:
    require_choice("test", test, [*(known.name for known in all_tests()), CAPACITY])
    rating = _rating(settings, stated, model)
    if model and test != "pack":
        _check_rest_voltage(rating, model, RECOVERY_V if test == "pulse" else 0)
    choices, notes = _choices(test, settings, model, preparation=preparation)
    schedule, unlimited = (
        capacity_schedule(limits) if test == CAPACITY else test_named(test).schedule(limits, choices)
        for limits in (rating, replace(rating, max_charge_a=math.inf, max_discharge_a=math.inf))
    )
    loads = [(step, free) for step, free in zip(schedule.test, unlimited.test, strict=True) if step.current_a]
    strength = min((step.current_a / free.current_a for step, free in loads), default=1)
    if choices.recipe and strength < MODEL_SHARE:
        cause = "the model was fitted to tests at up to {needed_a:g} A, which is more than your limits allow"
        remedy = "Use a stronger tester, or leave out {@model} and fit a new one"
        raise UsageError("tester-too-weak", cause, remedy, needed_a=max(abs(free.current_a) for _, free in loads))
    notes += [*schedule.notes, *_cost_of_limits(test, strength, schedule, unlimited)]
    own = CHEMISTRIES[rating.chemistry]
    if rating.min_v > own.empty_v or rating.max_v < own.charged_v:
        notes.append("These voltages leave the cell short of empty or full. Type a full test's capacity into a table.")
    elif rating.max_v > own.full_v + CHARGER_TOLERANCE_V:
        notes.append(f"cellsift will ask whether this type is rated for {rating.max_v:g} V a cell.")
    protection = _protection(rating, schedule.steps, stated)
    hours = (usual_hours(own.steps) for own in (schedule, capacity_schedule(rating)))
    return Plan(test, rating, schedule, protection, tuple(notes), *hours)


def _rating(settings: Settings, stated: StatedLimits, model: Model | None) -> Rating:
    given = {"nominal": settings.nominal, "chemistry": settings.read.chemistry}
    fitted = {"nominal": model.nominal_ah, "chemistry": model.chemistry} if model else {}
    for option, value in given.items():
        if not (value or fitted.get(option)):
            cause = "the currents and voltages depend on {option}"
            raise UsageError("missing-option", cause, "Give it, from the cell's label or datasheet", option=option)
        if model and value and fitted[option] not in (None, value):
            cause, remedy = "the model is for {cell_type} cells, but {option} says otherwise", "Leave one of them out"
            raise UsageError("other-cell-type", cause, remedy, cell_type=model.cell_type, option=option)
    nominal_ah, chemistry = (value or fitted[option] for option, value in given.items())
    usual = Rating.usual(float(nominal_ah or 0), str(chemistry), settings.read.series or 1)
    own = CHEMISTRIES[usual.chemistry]
    max_a = stated.max_current or math.inf
    rating = replace(
        usual,
        min_v=_cell_v("min_voltage", stated.min_voltage, usual, own.over_discharged_v, own.stored_v) or usual.min_v,
        max_v=_cell_v("max_voltage", stated.max_voltage, usual, own.relaxed_full_v, own.highest_v) or usual.max_v,
        max_discharge_a=max_a,
        max_charge_a=min(max_a, stated.max_charge_current or math.inf),
    )
    if rating.max_charge_a < (needed_a := round(WEAKEST_RATE * rating.nominal_ah, 9)):
        cause = "{option} is too low: a test of {nominal_ah:g} Ah needs at least {needed_a:g} A"
        option = "max_current" if max_a < needed_a else "max_charge_current"
        facts = {"option": option, "nominal_ah": rating.nominal_ah, "needed_a": needed_a}
        raise UsageError("tester-too-weak", cause, "Check the units, or use a stronger tester", **facts)
    return rating


def _check_rest_voltage(rating: Rating, model: Model, above_cut_off_v: float) -> None:
    """A model stores neither its cells in series nor its cut-off, but its rest voltages show wrong ones."""
    own, profiles = CHEMISTRIES[rating.chemistry], (pair for lot in model.track_record for pair in lot.profile.items())
    for rest_v in (float(np.median(values)) for name, values in profiles if name.endswith("ocv_v")):
        if not own.over_discharged_v <= rest_v / rating.series <= own.highest_v:
            cause = "the model's cells rest at {rest_v:.3g} V, which is not {series:#cell} in series"
            remedy = "Give their number as {@series}"
            raise UsageError("other-series", cause, remedy, rest_v=rest_v, series=rating.series)
        if rest_v / rating.series < rating.min_v + above_cut_off_v:
            cause = "the model's cells rest at {rest_v:.3g} V, so they were emptied to less than {min_v:g} V a cell"
            remedy = "Give the cut-off of their test as {@min_voltage}"
            raise UsageError("other-cut-off", cause, remedy, rest_v=rest_v, min_v=rating.min_v)


def _cell_v(option: str, stated_v: float | None, rating: Rating, lowest_v: float, highest_v: float) -> float | None:
    """A stated voltage as that of one cell. Only one reading of it can lie in the chemistry's range."""
    if stated_v is None:
        return None
    for cell_v in (stated_v, round(stated_v / rating.series, 9)):
        if lowest_v <= cell_v <= highest_v:
            return cell_v
    cause = "{option} cannot be {stated_v:g} V: for {name} it lies from {lowest_v:g} to {highest_v:g} V a cell"
    facts = {"stated_v": stated_v, "name": rating.chemistry.upper(), "lowest_v": lowest_v, "highest_v": highest_v}
    raise UsageError("bad-option", cause, "Check it, {@chemistry} and {@series}", option=option, **facts)


def _choices(test: str, settings: Settings, model: Model | None, *, preparation: bool) -> tuple[Choices, list[str]]:
    asked = {"soc": settings.soc is not None, "pulses": settings.pulses, "preparation": not preparation}
    for option in filter(asked.__getitem__, asked):
        if test not in ("pulse", "impedance") or (test, option) == ("impedance", "pulses"):
            raise UsageError("bad-option", "{option} is not for this test", "Leave it out", option=option)
    if (settings.soc or 0) > MOST_SOC_PCT or (settings.soc is not None and not preparation):
        cause = "{@soc} is what the preparation puts into an empty cell, and is at most {most}%"
        raise UsageError("bad-option", cause, "Give less, or leave it out", most=MOST_SOC_PCT)
    choices = Choices(None, settings.soc, settings.pulses[1] if settings.pulses else None, preparation)
    if not model:
        return choices, []
    if test == CAPACITY:
        return choices, ["A model does not know its references' cut-off. Check that these steps end at the same one."]
    if test not in model.training_sets:
        cause, remedy = "the model was fitted to {tests:some} tests only", "Name one of those, or leave out {@model}"
        raise UsageError("other-test", cause, remedy, tests=model.tests)
    if settings.pulses:
        raise UsageError("bad-option", "the model decides the pulses", "Leave out {@pulses}, or {@model}")
    data = model.training_sets[test]
    choices, soc_pct = replace(choices, recipe=data.recipe), data.conditions.get("soc_pct")
    if soc_pct is None or not preparation:
        return choices, []
    if not len(known_pct := soc_pct[np.isfinite(soc_pct)]):
        note = "The model's files did not show how its cells were prepared. Make the first steps the same as theirs."
        return choices, [note]
    alike = np.ptp(known_pct) <= ONE_SOC_PCT
    level_pct = float(round(np.median(known_pct) if alike else np.quantile(known_pct, 0.5, method="lower")))
    if settings.soc is not None and np.abs(known_pct - settings.soc).min() > ONE_SOC_PCT:
        cause = "the model's cells were not tested at that state of charge"
        raise UsageError("bad-option", cause, "Leave out {@soc}, or {@model}")
    return replace(choices, soc_pct=level_pct if settings.soc is None else settings.soc), []


def _cost_of_limits(test: str, strength: float, schedule: Schedule, unlimited: Schedule) -> list[str]:
    costs = []
    if (later_min := round(60 * (usual_hours(schedule.steps) - usual_hours(unlimited.steps)))) > 0:
        costs.append(f"That adds {later_min} minutes for each cell.")
    if strength < MODEL_SHARE:
        costs.append(f"The test runs at {strength:.0%} of its usual current.")
        costs += ["The voltage moves less, so expect more full tests."] * (test == "pulse")
        costs += ["Cells give a little more at a lower current, so test all references alike."] * (test == CAPACITY)
    return [" ".join(["The currents are scaled down to your limit.", *costs])] if costs else []


def _protection(rating: Rating, steps: tuple[Step, ...], stated: StatedLimits) -> Protection:
    """Just beyond the steps' own limits. An over-discharged cell trips it at once, and so is never charged."""
    own, margin_v = CHEMISTRIES[rating.chemistry], CHARGER_TOLERANCE_V
    lowest_v = rating.min_v - margin_v
    if stated.min_voltage is None:  # a sound cell may arrive below our cautious cut-off
        lowest_v = min(lowest_v, own.over_discharged_v)
    tripping_a = round(CURRENT_MARGIN * max((abs(step.current_a) for step in steps), default=0), 6)
    return Protection(
        min_voltage_v=round(rating.series * lowest_v, 4),
        max_voltage_v=round(rating.series * (rating.max_v + margin_v), 4),
        max_discharge_a=min(tripping_a, rating.max_discharge_a),
        max_charge_a=min(tripping_a, rating.max_charge_a),
        max_step_ah=round(MOST_SHARE * rating.nominal_ah, 6),
    )
