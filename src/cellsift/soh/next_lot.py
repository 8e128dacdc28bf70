"""A stored model on the next lot. Start at `apply_stored`.

1. Lots reuse ids, so a cell that the model has seen is known by its test's features. Its capacity is remembered, and
   that of a namesake is set aside.
2. The intervals gain an allowance for the variation between lots. Some differences between lots do not show in the
   features at all, so only spot checks can narrow it.
3. The lot is compared as a whole with those that the model was checked on. It may differ though each cell looks alike.
4. Once the lot has spot checks, the track record keeps how the model did on it before it learnt from them.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, Mask, floats
from cellsift.core.errors import InputError
from cellsift.core.flags import Flag, has_flag
from cellsift.core.messages import Message
from cellsift.core.statistics import HALF_INTERVAL_STDS
from cellsift.lot.opening import IS_MEASURED, Lot, same_capacity
from cellsift.parallel.runner import Runner
from cellsift.soh.estimating import estimate_cells, left_out
from cellsift.soh.fitting import with_submodels_for
from cellsift.soh.intervals import COVERAGE
from cellsift.soh.model import FEWEST_SPOT_CHECKS, UNITS, LotRecord, Model
from cellsift.soh.predictors import subsample
from cellsift.soh.training_set import fingerprints, recognised_references

# Our own choices: the capacities of other cells rank so like the estimates in about one lot of a thousand.
FEWEST_RETESTED, MIN_CORRELATION = 10, 0.85
_CAPACITY = ("capacity_ah", "soh_pct")

# Standard deviations in SOH points. The first is what the production batches of the PulseBat lots need
# (benchmarks/faults.py). The others are our own choices.
USUAL_DEVIATION = 3.5
MIN_DEVIATION = 2.0  # a run of good lots says nothing of the day on which the bench drifts
MAX_SHIFTED_DEVIATION = 7.0  # a lot that was seen to be shifted says little of those that pass unseen
PRIOR_LOTS = 3  # our own choice: the usual deviation counts as so many lots
SHRINKAGE = 2  # our own choice: a mean error within √2 standard errors of zero is taken for chance
TYPICAL_SOH_PCT = 80  # turns SOH points into ampere-hours for a model that knows no nominal capacity
_INTERVAL = ("estimate", "low", "high")

Profile = Mapping[str, Array]  # a sample of a lot's cells, by test and quantity, such as "pulse ocv_v"

# All our own choices, tried with benchmarks/faults.py.
DISTANCE_P_VALUE, VOLTAGE_P_VALUE = 0.003, 0.01  # far below one in 20, as every lot meets the same stored sample
CAUSE_P_VALUE = 0.1  # naming a likely cause holds no cell back
DRIFT_P_VALUE = 0.03  # the chance that a sound model misses so many new references
FEWEST_CELLS = 4  # fewer are no lot, and are judged one by one
MAX_SAMPLE = 200  # cells; more add little power
MIN_DISTANCE_RATIO = 1.2  # of the medians: in large lots a rank test finds differences that do not matter
MIN_DIFFERENCE = {"ocv_v": 0.005, "resistance_mohm": 0.05, "temperature_c": 2.0}  # V, a share, and K
_SHIFT_CAUSES = {
    "ocv_v": "its rest voltage is {mv:.0f} mV {side}, as at another state of charge, or in a batch of other health",
    "resistance_mohm": "its resistance is {pct:.0f}% {side}, as with other contacts or another temperature",
    "temperature_c": "its temperature is {difference:.0f} °C {side}",
}


@dataclass(frozen=True, eq=False)
class StoredEstimates:
    """A stored model's view of a lot. The frames but `tests`, and `lot_numbers`, have a row for each cell."""

    model: Model
    lot: Lot  # without the capacities that belong to earlier lots
    cells: pl.DataFrame  # its cells, also with the capacities that the model remembers
    tests: pl.DataFrame  # the fingerprints, from `_tests_of`
    lot_numbers: Indices  # each cell's place in the track record
    estimates: pl.DataFrame  # with the intervals of the model's own lot
    stated: pl.DataFrame  # with the allowance for the cell's lot
    shift: Message | None  # if the unchecked cells differ as a whole from the model's
    warnings: tuple[Message, ...]


def apply_stored(model: Model, lot: Lot, runner: Runner, limit_pct: float, *, learn: bool) -> StoredEstimates:
    """Estimate the lot with the model as it is. Raises `InputError` if it is for another test or another protocol."""
    _refuse_other_protocols(model, lot, learn and bool(lot.cells[model.quantity].count()))
    tests = _tests_of(lot)
    numbers, recognised = _lot_numbers(model, lot, tests), recognised_references(model, tests)
    estimates = estimate_cells(with_submodels_for(model, lot.features, runner), lot.features, lot.cells)
    stated = with_allowance(estimates, model, tuple(lot.features), numbers)
    cells, warnings = _without_namesakes(lot.cells, stated, model, recognised, limit_pct)
    unchecked = ~checked_lots(model)[numbers] & estimates["estimate"].is_not_null().to_numpy()
    shift = _shift_warning(model, lot, unchecked, floats(estimates, "distance"))
    lot, remembered = replace(lot, cells=cells), _with_recognised(cells, model, recognised)
    return StoredEstimates(model, lot, remembered, tests, numbers, estimates, stated, shift, tuple(warnings))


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


def _tests_of(lot: Lot) -> pl.DataFrame:
    """The `cell_id` and the `fingerprint` of each usable test."""
    tests = [
        features.table.select("cell_id", fingerprint=fingerprints(features.inputs)).filter(features.usable)
        for features in lot.features.values()
    ]
    return pl.concat([pl.DataFrame(schema={"cell_id": pl.String, "fingerprint": pl.Int64}), *tests])


def _lot_numbers(model: Model, lot: Lot, tests: pl.DataFrame) -> Indices:
    """Each cell's place in the model's track record. A cell with any new test gets the next free place."""
    record = model.track_record
    found = np.full(tests.height, len(record))
    for number, earlier in enumerate(record):
        found[tests["fingerprint"].is_in(pl.Series(earlier.fingerprints).implode()).to_numpy()] = number
    latest = tests.with_columns(number=found).group_by("cell_id").agg(pl.max("number"))
    numbers = lot.cells.select("cell_id").join(latest, "cell_id", "left", maintain_order="left")["number"]
    return numbers.fill_null(len(record)).to_numpy().astype(np.intp)


def _with_recognised(cells: pl.DataFrame, model: Model, recognised: Mask) -> pl.DataFrame:
    """The cells, with the measured capacities of the model's own references where the user gave none."""
    if not recognised.any():
        return cells
    learnt = model.references.table(model.quantity).filter(recognised).unique("cell_id", keep="last")
    both = cells.join(learnt, "cell_id", "left", suffix="_learnt", maintain_order="left")
    capacity_ah = pl.coalesce("capacity_ah_learnt", pl.col("soh_pct_learnt") * pl.col("nominal_ah") / 100)
    soh_pct = pl.coalesce(100 * capacity_ah / pl.col("nominal_ah"), "soh_pct_learnt")
    return both.with_columns(
        capacity_ah=pl.when(IS_MEASURED).then("capacity_ah").otherwise(capacity_ah),
        soh_pct=pl.when(IS_MEASURED).then("soh_pct").otherwise(soh_pct),
    ).select(cells.columns)


def _without_namesakes(
    cells: pl.DataFrame, estimates: pl.DataFrame, model: Model, recognised: Mask, limit_pct: float
) -> tuple[pl.DataFrame, list[Message]]:
    """The cells, without the capacities that a running list holds for earlier cells of the same id; and warnings.

    Such a capacity is that of one of the model's references, beside another test. It counts only if the user has
    confirmed it, or if the estimates show that the same cells were tested again. The cells gain `foreign`: true
    for such a capacity, and false for one that may be such, and that passes its cell alone or is outside its interval.
    """
    cells = cells.with_columns(foreign=pl.lit(None, pl.Boolean))
    given = cells.hstack(estimates.select("estimate", "low", "high")).filter(IS_MEASURED, ~pl.col("confirmed"))
    if given.is_empty():
        return cells, []
    learnt = model.references.table(model.quantity)
    given = given.join(learnt.filter(recognised), "cell_id", "anti")
    repeats = given.join(same_capacity(given, learnt), "cell_id", "semi").drop_nulls("estimate")
    correlation = repeats.select(pl.corr("estimate", model.quantity, method="spearman").fill_nan(0)).item() or 0
    if repeats.is_empty() or (repeats.height >= FEWEST_RETESTED and correlation >= MIN_CORRELATION):
        return cells, []
    # The list's other rows of those batches are of earlier lots too, though the model has not learnt them.
    others = given.join(repeats, "cell_id", "anti")
    batches = repeats["listed_batch"].drop_nulls().unique()
    stale = pl.concat([repeats, others.filter(pl.col("listed_batch").is_in(batches.implode()))])["cell_id"].sort()
    cause = "The capacity given for {cells:some} is that of an earlier lot's cell with the same id, so it was not used"
    remedy = "If these are the same cells, tested again, write yes beside them in a column `confirmed`"
    warnings = [Message("capacity-of-earlier-lot", cause, remedy, cells=stale)]
    passes = (pl.col("soh_pct") >= limit_pct) & (pl.col("low") < limit_pct)
    decides = passes | ~pl.col(model.quantity).is_between("low", "high").fill_null(False)
    unplaced = others.filter(pl.col("listed_batch").is_null(), ~pl.col("placed"), decides)["cell_id"]
    cell_id = pl.col("cell_id")
    foreign = pl.when(cell_id.is_in(stale.implode())).then(True).when(cell_id.is_in(unplaced.implode())).then(False)
    return cells.with_columns(*(pl.when(foreign.is_null()).then(name) for name in _CAPACITY), foreign=foreign), warnings


def lot_deviation(model: Model) -> float:
    """The standard deviation of the further error on an unchecked lot [SOH points or Ah], learnt from earlier lots."""
    point = 1.0 if model.quantity == "soh_pct" else float(model.references.value.mean()) / TYPICAL_SOH_PCT
    seen = [
        min(lot.deviation / point, MAX_SHIFTED_DEVIATION if lot.shifted else np.inf)
        for lot in model.track_record
        if lot.deviation is not None and lot.spot_checks >= FEWEST_SPOT_CHECKS
    ]
    return point * max(float(np.sqrt(np.mean(np.square([USUAL_DEVIATION] * PRIOR_LOTS + seen)))), MIN_DEVIATION)


def excess_variance(checks: pl.DataFrame) -> float:
    """How far the mean squared error of these `measured` cells exceeds what their intervals allow for.

    A cell that lies far from every reference errs more than most of its lot, so it counts in proportion less.
    """
    half_width = (pl.col("high") - pl.col("low")).fill_null(0) / 2
    excess = (pl.col("estimate") - pl.col("measured")) ** 2 - (half_width / HALF_INTERVAL_STDS) ** 2
    return max(float(checks.select((excess / pl.col("distance").clip(1)).mean()).item() or 0), 0)


def checked_lots(model: Model) -> Mask:
    """For each lot of the track record, and lastly for a new one, whether enough of its cells were measured."""
    cells = np.unique(np.column_stack((model.references.lot, model.references.groups)), axis=0)[:, 0]
    return np.bincount(cells, minlength=len(model.track_record) + 1) >= FEWEST_SPOT_CHECKS


def with_allowance(estimates: pl.DataFrame, model: Model, tests: Collection[str], lot_numbers: Indices) -> pl.DataFrame:
    """The estimates less the bias of each cell's lot, and with that lot's further error in their intervals."""
    biases, variances = np.zeros((2, lot_numbers.max() + 1))
    for number in np.unique(lot_numbers).tolist():
        biases[number], variances[number] = _lot_error(model, tests, number)
    if not variances.any():
        return estimates
    corrected = estimates.with_columns((pl.col(*_INTERVAL) - pl.Series(biases[lot_numbers])).clip(0))
    return widened(corrected, variances[lot_numbers])


def widened(estimates: pl.DataFrame, variances: Array) -> pl.DataFrame:
    """The estimates, with a further independent error of these variances in their intervals."""
    estimate, squared = pl.col("estimate"), pl.Series(HALF_INTERVAL_STDS**2 * variances)
    below, above = (((pl.col(end) - estimate) ** 2 + squared).sqrt() for end in ("low", "high"))
    return estimates.with_columns(low=(estimate - below).clip(0), high=estimate + above)


def _lot_error(model: Model, tests: Collection[str], number: int) -> tuple[float, float]:
    """The bias that remains in a lot after the refit, and the variance of its further error.

    Both come from the spot checks' errors when each was left out of the fit. The refit itself takes a few cells that
    disagree with their neighbours for noise, so it leaves a bias that the features do not show.
    """
    unchecked, in_lot = lot_deviation(model) ** 2, model.references.lot == number
    if in_lot.all() or not in_lot.any():
        return 0, 0 if in_lot.all() else unchecked
    checks = left_out(model, tests).filter(in_lot).drop_nulls("estimate")
    error = (pl.col("estimate") - pl.col("measured")).mean()
    errors = floats(checks.group_by("physical_cell", maintain_order=True).agg(error=error), "error")
    cells, bias, bias_variance = len(errors), 0.0, 0.0
    if cells >= FEWEST_SPOT_CHECKS:  # shrunk towards zero as by James and Stein (1961)
        mean, variance_of_mean = float(errors.mean()), float(errors.var(ddof=1)) / cells
        if mean**2 > SHRINKAGE * variance_of_mean:
            bias, bias_variance = mean - SHRINKAGE * variance_of_mean / mean, variance_of_mean
    # The variation between lots counts as one more spot check.
    excess = excess_variance(checks.with_columns(pl.col(*_INTERVAL) - bias))
    variance = (unchecked + cells * excess) / (1 + cells) + bias_variance
    return bias, variance if cells >= FEWEST_SPOT_CHECKS else max(variance, unchecked)


def sample(values: Array) -> Array:
    """At most `MAX_SAMPLE` of the finite values."""
    finite = values[np.isfinite(values)]
    return np.asarray(finite[subsample(len(finite), MAX_SAMPLE, 0)])


def _profile_of(lot: Lot, chosen: Mask) -> Profile:
    """The rest voltages, resistances and temperatures of the chosen cells."""
    profile: dict[str, Array] = {}
    cell_ids = lot.cells["cell_id"].filter(chosen)
    cell_ids = cell_ids.gather(subsample(len(cell_ids), MAX_SAMPLE, 0))
    for test, features in lot.features.items():
        tests = features.table.with_columns(**{name: values for name, (values, _) in features.conditions.items()})
        tests = tests.filter(pl.Series(features.usable), pl.col("cell_id").is_in(cell_ids.implode()))
        names = [name for name in MIN_DIFFERENCE if name in tests.columns]
        cells = tests.group_by("cell_id", maintain_order=True).agg(pl.col(names).cast(pl.Float64).median())
        profile |= {f"{test} {name}": sample(cells[name].to_numpy()) for name in names}
    return {key: values for key, values in profile.items() if len(values)}


def _p_value(new: Array, known: Array, alternative: str) -> float:
    """The chance of such ranks, if the new values are like the known ones (Mann and Whitney, 1947)."""
    from scipy.stats import mannwhitneyu  # slow to import, so it is asked only about a difference that matters

    return float(mannwhitneyu(new, known, alternative=alternative, method="asymptotic").pvalue)


def _shift_warning(model: Model, lot: Lot, chosen: Mask, distances: Array) -> Message | None:
    """A warning if the chosen cells differ as a whole from the lots that the model was checked on.

    They do if they lie further from the references than those lots' cells did. They also do if their rest voltage is
    unlike that of each such lot, and no state of charge is stated: a lower one then looks just like a healthier cell.
    """
    if chosen.sum() < FEWEST_CELLS:
        return None
    known_distances = np.append(sample(floats(left_out(model, lot.features), "distance")), model.lot.distances)
    profile, distances = _profile_of(lot, chosen), sample(distances[chosen])
    earlier = [record.profile for record, ok in zip(model.track_record, checked_lots(model), strict=False) if ok]
    further = bool(np.median(distances) > MIN_DISTANCE_RATIO * np.median(known_distances))
    further = further and _p_value(distances, known_distances, "greater") < DISTANCE_P_VALUE
    without_soc = [
        f"{test} ocv_v"
        for test, features in lot.features.items()
        if test in model.training_sets and (own := features.conditions.get("soc_pct"))
        if np.isnan(np.append(own[0], model.training_sets[test].conditions["soc_pct"])).any()
    ]
    rest_voltages = {key: values for key, values in profile.items() if key in without_soc}
    if not further and not any(_differences(rest_voltages, earlier, VOLTAGE_P_VALUE)):
        return None
    causes = {key.split()[1]: cause for key, cause in _differences(profile, earlier, CAUSE_P_VALUE)}
    cause = "The lot as a whole differs from the model's, so its estimated cells wait at retest for spot checks"
    cause += ". Likely cause: {causes}"
    unknown = "another state of charge (rest voltage), resistance or temperature, or another batch of cells"
    remedy = "Measure the suggested cells and give them with {@reference}, or test the lot as the model's was"
    return Message(Flag.LOT_SHIFTED, cause, remedy, causes="; ".join(causes.values()) or unknown)


def _differences(profile: Profile, earlier: list[Profile], level: float) -> Iterator[tuple[str, str]]:
    """Each quantity in which the lot is unlike all earlier ones, and in words how it differs from the nearest."""
    for key, new in profile.items():
        name, known = key.split()[1], [lot[key] for lot in earlier if key in lot]
        if not known:
            continue
        median = float(np.median(new))
        nearest = min((float(np.median(old)) for old in known), key=lambda old: abs(old - median))
        difference, side = abs(median - nearest), "higher" if median > nearest else "lower"
        share = difference / abs(nearest) if nearest else np.inf
        words = _SHIFT_CAUSES[name].format(mv=1000 * difference, pct=100 * share, difference=difference, side=side)
        matters = (share if name == "resistance_mohm" else difference) >= MIN_DIFFERENCE[name]
        if matters and all(_p_value(new, old, "two-sided") < level for old in known):
            yield key, words


def with_lot_recorded(fitted: Model, lot: Lot, before: StoredEstimates | None, is_check: pl.Series) -> Model:
    """The newly fitted model, with the stored model's track record and this lot in it.

    A lot's figures stand once it has had enough spot checks, for later ones meet a model that has learnt that lot.
    """
    if before is None:
        return replace(fitted, track_record=(_record_of(lot, _tests_of(lot), np.ones(lot.cells.height, dtype=bool)),))
    records, checked = dict(enumerate(before.model.track_record)), checked_lots(before.model)
    for number in np.unique(fitted.references.lot).tolist():
        chosen = before.lot_numbers == number
        if not checked[number] and chosen.any():
            measured = before.cells.select(measured=pl.when(is_check & pl.Series(chosen)).then(fitted.quantity))
            checks = before.estimates.hstack(measured).drop_nulls(["estimate", "measured"])
            stated = before.stated.hstack(measured).drop_nulls(["estimate", "measured"])
            records[number] = replace(
                _record_of(lot, before.tests, chosen),
                spot_checks=checks.height,
                bias=checks.select((pl.col("estimate") - pl.col("measured")).mean()).item(),
                coverage_pct=stated.select(100 * pl.col("measured").is_between("low", "high").mean()).item(),
                deviation=float(np.sqrt(excess_variance(checks))),
                shifted=before.shift is not None,
            )
    return replace(fitted, track_record=tuple(records.values()), simulated=before.model.simulated)


def _record_of(lot: Lot, tests: pl.DataFrame, chosen: Mask) -> LotRecord:
    tests = tests.join(lot.cells.filter(chosen), "cell_id", "semi")
    known = tests["fingerprint"].unique().sort().to_numpy()
    return LotRecord(date.today().isoformat(), tests["cell_id"].n_unique(), known, _profile_of(lot, chosen))


def unchecked_warnings(model: Model, cells: int) -> list[Message]:
    """A warning if cells are estimated by a model that has learnt too few measured cells of their lot."""
    cause = "The stored model is unchecked on this lot, so the intervals of {cells:#cell} are widened for the "
    cause += "variation between lots (a standard deviation of {deviation:.2g} {unit})"
    remedy = "Give the suggested spot checks a full capacity test, and screen again with them as {@reference}"
    facts = {"cells": cells, "deviation": lot_deviation(model), "unit": UNITS[model.quantity]}
    return [Message("unchecked-lot", cause, remedy, **facts)] if cells else []


def drift_warnings(estimates: pl.DataFrame, quantity: str) -> list[Message]:
    """A warning if too many newly `measured` values lie outside the stored model's intervals."""
    checked = estimates.drop_nulls(["measured", "estimate", "low"])
    if not (missed := checked.filter(~pl.col("measured").is_between("low", "high")).height):
        return []
    from scipy.special import bdtrc  # the binomial distribution's upper tail

    if bdtrc(missed - 1, checked.height, 1 - COVERAGE) > DRIFT_P_VALUE:
        return []
    bias_pct = 100 * float(floats(checked, "estimate").mean() / floats(checked, "measured").mean() - 1)
    cause = "The stored model has drifted: {missed} of {checked:#new reference} lie outside its 90% intervals, and it "
    cause += "reads {bias_pct:.1f}% too {side} on average ({bias:.2g} {unit}). It was refitted with them"
    facts = {"missed": missed, "checked": checked.height, "side": "high" if bias_pct > 0 else "low"}
    bias = abs(float(np.mean(floats(checked, "estimate") - floats(checked, "measured"))))
    return [Message("model-drifted", cause, **facts, bias_pct=abs(bias_pct), bias=bias, unit=UNITS[quantity])]
