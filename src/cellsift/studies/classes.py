"""How alike the modules within a class are, by four ways of sorting a pack (Yang et al., sections 4.1 to 4.3)."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import Trace
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.fast_tests.pack_log import criteria
from cellsift.fast_tests.pack_log.strings import LoggedString, logged_strings
from cellsift.grading import clustering
from cellsift.grading.clustering import fuzzy_cmeans, kmeans
from cellsift.io.discovery import Input
from cellsift.io.reading import read_file
from cellsift.report import figures
from cellsift.report.analyses import Outcome
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.steps import steps_of
from cellsift.studies.trials import NotApplicableError, StudyContext

RUNS = 1000  # as in the paper
# Our own choices.
MIN_MODULES_PER_CLASS = 4  # on average: the spread of a smaller class says little
MAX_CLASSES = 7  # more are of no use in a workshop
MIN_MEASURED_SHARE = 0.9  # below it, the comparison would lose too many modules
MIN_RATE_RATIO = 1.5  # currents that differ less count as one rate
_AFFINITY = "affinity propagation, criteria"
_FUZZY, _KMEANS = "fuzzy c-means, gradient and volatility", "k-means, capacity"

_TERMS = ("inverse_capacity", "capacity_cv_pct", "ocv_cv_pct", "loaded_cv_pct")

SOC = np.linspace(0, 1, 101)
FULL_CHARGE_SHARE = 0.9  # of the capacity; our own choice: it allows for a charge without a constant-voltage end


@dataclass(frozen=True, eq=False)
class _Modules:
    """A row for each module. What was not measured on nearly all of them is None."""

    points: Array  # the paper's six criteria
    capacity_ah: Array | None
    ocv_v: Array | None
    loaded_v: Array
    shape: Array  # gradient and volatility
    health: Array  # higher for a healthier module; it only orders the classes


def study(context: StudyContext) -> Outcome:
    """Sort the largest logged pack in each way, and compare how even and how repeatable the classes are."""
    measurements, how = context.lot.measurements.get("pack"), context.lot.procedures.get("pack")
    logged = logged_strings(measurements, how.recipe) if how and measurements is not None else []
    packs = [pack for pack in logged if pack.half_cycles]
    if not packs:
        raise NotApplicableError("study-needs-pack", "it needs the log of a pack's charge or discharge")
    pack = max(packs, key=lambda pack: pack.modules.height)
    modules, sound, notes = _comparable(context, pack, criteria.centred(criteria.six_criteria(pack)))
    seed = context.settings.seed
    number = len(np.unique(clustering.classify(modules.points, "affinity", context.settings.classes, seed).labels))
    if number < 2:
        raise NotApplicableError("one-class", "the modules are too few or too alike to form two classes")
    numbers = sorted({number, *range(2, min(MAX_CLASSES, len(modules.points) // MIN_MODULES_PER_CLASS) + 1)})
    table = pl.concat(_compare_sortings(modules, k, seed) for k in numbers)
    table = table.with_columns(chosen=pl.col("classes") == number)
    stability = _stability(modules, number, context).with_columns(chosen=True)
    keys = ["approach", "class_id", "chosen"]
    table = table.join(stability, keys, "full", coalesce=True, maintain_order="left_right")
    table = table.with_columns(pl.col("classes").fill_null(number)).drop("inverse_capacity", strict=False)
    notes.append(_rate_agreement(pack, sound, number))

    scored = table.drop_nulls("overall_performance").group_by("classes", "approach", maintain_order=True)
    overall = scored.agg(pl.col("overall_performance").mean())
    scores = dict(overall.filter(classes=number).select("approach", "overall_performance").iter_rows())
    others = some(f"{score:.2f} for {name}" for name, score in scores.items() if name != _AFFINITY)
    steady = stability.unique("approach", keep="first", maintain_order=True)
    lines = [
        figures.marker_line(name, rows["classes"], rows["overall_performance"], i)
        for i, name in enumerate(scores)
        if (rows := overall.filter(approach=name)).height
    ]
    repeats = figures.ranking(steady["approach"], steady["same_result_pct"], "Runs (%)")
    performance = figures.figure(lines, "Classes", "Overall performance", xaxis={"dtick": 1})
    plots = {
        "Overall performance (eq. 15) against the number of classes": performance,
        f"Runs of {RUNS:,} that gave the commonest classes": repeats,
    }
    conclusion = f"With {number} classes, affinity propagation has an overall performance of {scores[_AFFINITY]:.2f} "
    conclusion += f"(lower is better), against {others}."
    return Outcome("Which sorting makes the most even classes", conclusion, table, plots, tuple(notes))


def _comparable(context: StudyContext, pack: LoggedString, points: Array) -> tuple[_Modules, Indices, list[str]]:
    """The modules that can be compared, their rows in the pack, and notes on what had to be left out."""
    loaded = max(pack.half_cycles, key=lambda half: (half.direction < 0, abs(half.median_current_a)))
    charge = pack.main_half_cycle(1) or loaded
    sound = np.flatnonzero(np.isfinite(np.hstack((points, loaded.voltage_v, charge.voltage_v))).all(axis=1))
    if len(sound) < 2 * MIN_MODULES_PER_CLASS:
        raise NotApplicableError("too-few-modules", "it needs at least eight modules with sound sensors")
    ids = pack.modules["cell_id"].gather(sound)
    known = ids.to_frame().join(context.lot.cells, "cell_id", "left", maintain_order="left")
    capacity_ah = floats(known, "capacity_ah" if known["capacity_ah"].count() else "soh_pct")
    curves_v = module_curves(context, ids)
    measured, curved = np.isfinite(capacity_ah), np.isfinite(curves_v).all(axis=(1, 2))
    has_capacity, has_curves = measured.mean() >= MIN_MEASURED_SHARE, curved.mean() >= MIN_MEASURED_SHARE
    kept = (measured | ~has_capacity) & (curved | ~has_curves)
    notes = [
        f"{int(kept.sum())} of {pack.modules.height} modules of {pack.name} are compared. Loaded voltage is from the "
        f"log at {abs(loaded.median_current_a):.3g} A."
    ]
    if not has_capacity:
        remedy = "They need a measured capacity for nine in ten modules, given with {@reference}"
        notes.append(Message("no-module-capacities", "Left out: capacity, and k-means on it", remedy))
    if not has_curves:
        notes.append(
            "Left out: open-circuit voltage, and eq. 16. They need a log of a full slow charge and discharge "
            "of nine in ten modules. Gradient and volatility were taken from the pack's log instead."
        )
    rows = sound[kept]
    charge_v = curves_v[kept, 0] if has_curves else charge.voltage_v[rows][:, :: 3 * charge.direction]
    modules = _Modules(
        points=points[rows],
        capacity_ah=capacity_ah[kept] if has_capacity else None,
        ocv_v=curves_v[kept].mean(axis=1) if has_curves else None,
        loaded_v=loaded.voltage_v[rows],
        shape=gradient_and_volatility(charge_v),
        health=capacity_ah[kept] if has_capacity else -np.ptp(loaded.voltage_v[rows], axis=1),
    )
    return modules, rows, notes


def _compare_sortings(modules: _Modules, number: int, seed: int) -> pl.DataFrame:
    """A row for each class of each approach, when the modules are sorted into `number` classes."""
    affinity = clustering.classify(modules.points, "affinity", number, seed).labels
    sortings = {_AFFINITY: affinity, _FUZZY: fuzzy_cmeans(modules.shape, number, seed)}
    if modules.capacity_ah is not None:
        sortings[_KMEANS] = clustering.classify(modules.capacity_ah[:, None], "kmeans", number, seed).labels
    sortings["random"] = np.random.default_rng(seed).permutation(affinity)
    rows = [{"approach": name, **row} for name, labels in sortings.items() for row in _class_rows(modules, labels)]
    table = pl.DataFrame([{"classes": number, **row} for row in rows])
    return table.with_columns(overall_performance(table))


def _class_rows(modules: _Modules, labels: Indices) -> Iterator[dict[str, Any]]:
    labels = clustering.weakest_first(labels, modules.health)
    for class_id in np.unique(labels).tolist():
        in_class = labels == class_id
        row: dict[str, Any] = {"class_id": class_id, "modules": int(in_class.sum())}
        if modules.capacity_ah is not None:
            capacity_ah = modules.capacity_ah[in_class, None]
            range_ah, cv_pct, _ = spreads(capacity_ah)
            row |= {"capacity_mean_ah": capacity_ah.mean(), "inverse_capacity": 1 / capacity_ah.mean()}
            row |= {"capacity_range_ah": range_ah, "capacity_cv_pct": cv_pct}
        for name, voltage_v in (("ocv", modules.ocv_v), ("loaded", modules.loaded_v)):
            if voltage_v is not None:
                range_v, cv_pct, _ = spreads(voltage_v[in_class])
                row |= {f"{name}_range_mv": 1000 * range_v, f"{name}_cv_pct": cv_pct}
        yield row


def _sorted_again(method: str, points: Array, health: Array, number: int, seed: int) -> bytes:
    """The class labels that this seed gives, as bytes so that equal results can be counted."""
    if method == "affinity":  # it has no random start, so each run gets the modules in another order
        order = np.random.default_rng(seed).permutation(len(points))
        labels = clustering.classify(points[order], method, number, seed).labels[np.argsort(order)]
    else:
        labels = (fuzzy_cmeans if method == "fuzzy" else partial(kmeans, init="points", starts=1))(points, number, seed)
    return clustering.weakest_first(labels, health).tobytes()


def _stability(modules: _Modules, number: int, context: StudyContext) -> pl.DataFrame:
    """How often each approach gives its commonest result, with a row for each class of that result."""
    approaches = {_AFFINITY: ("affinity", modules.points), _FUZZY: ("fuzzy", modules.shape)}
    if modules.capacity_ah is not None:
        approaches[_KMEANS] = "kmeans", modules.capacity_ah[:, None]
    rows, first = [], context.settings.seed % 2**20 * RUNS
    for name, (method, points) in (*approaches.items(), ("fuzzy c-means, criteria", ("fuzzy", modules.points))):
        sort = partial(_sorted_again, method, points, modules.health, number)
        tally = Counter(context.runner.map(sort, range(first, first + RUNS), stage="Repeating the sortings"))
        commonest, times = tally.most_common(1)[0]
        labels = np.frombuffer(commonest, dtype=np.intp)
        for class_id in np.unique(labels).tolist():
            deviation_mv = None if modules.ocv_v is None else 1000 * spreads(modules.ocv_v[labels == class_id])[2]
            rows.append((name, class_id, 100 * times / RUNS, len(tally), deviation_mv))
    columns = ["approach", "class_id", "same_result_pct", "distinct_results", "ocv_mean_std_mv"]
    return pl.DataFrame(rows, columns, schema_overrides={"ocv_mean_std_mv": pl.Float64}, orient="row")


def _rate_agreement(pack: LoggedString, rows: Indices, number: int) -> str:
    """A note on how well the classes from a slow and from a fast log of the pack agree."""
    pairs, by_current = [], sorted(pack.half_cycles, key=lambda half: abs(half.median_current_a))
    for direction in (1, -1):
        halves = [half for half in by_current if half.direction == direction]
        if faster := [h for h in halves if abs(h.median_current_a) > MIN_RATE_RATIO * abs(halves[0].median_current_a)]:
            pairs.append((halves[0], faster[0]))
    if not pairs:
        return "Left out: the agreement of two rates. It needs logs of the pack at two currents."
    sides = ([criteria.three_criteria(pack, half) for half in side] for side in zip(*pairs, strict=True))
    points = (np.nan_to_num(criteria.centred(np.hstack(side))[rows]) for side in sides)
    slow, fast = (clustering.classify(x, "affinity", number, 0).labels for x in points)
    currents = " and ".join(f"{abs(half.median_current_a):.3g} A" for half in pairs[0])
    return f"At {currents}, {100 * clustering.agreement(slow, fast):.0f}% of the modules fall in the same class."


def spreads(values: Array) -> tuple[float, float, float]:
    """How much the modules of one class differ.

    Parameters
    ----------
    values
        A row for each module: its capacity [Ah], or its voltage [V] at each point of a curve.

    Returns
    -------
    range, coefficient of variation [%], standard deviation
        Each is taken across the modules, and averaged over the columns.

    References
    ----------
    Yang et al., eq. 11 to 14 and 16.
    """
    if len(values) < 2:
        return 0.0, 0.0, 0.0
    deviation = values.std(axis=0, ddof=1)
    cv_pct = 100 * float(np.mean(deviation / values.mean(axis=0)))
    return float(np.ptp(values, axis=0).mean()), cv_pct, float(deviation.mean())


def overall_performance(table: pl.DataFrame) -> pl.Series:
    """One score for each class, which is lower for a larger capacity and for more even modules.

    Parameters
    ----------
    table
        A row for each class of each approach, with any of `inverse_capacity` [1/Ah] and the coefficients of
        variation [%] of capacity, open-circuit voltage and loaded voltage.

    Returns
    -------
    polars.Series
        The mean of those terms, each divided by its largest value in the table.

    References
    ----------
    Yang et al., eq. 15.
    """
    terms = [pl.col(name) / pl.col(name).max() for name in _TERMS if name in table.columns]
    return table.select(overall_performance=pl.mean_horizontal(terms)).to_series()


def gradient_and_volatility(voltage_v: Array) -> Array:
    """The mean and the standard deviation of each charge curve's rise on its flattest fifth, both standardised.

    Yang et al. take these from another paper and give no formulas, so this is the plain reading of their words.

    Parameters
    ----------
    voltage_v
        A row for each module, at equal steps of charge [V].

    References
    ----------
    Yang et al., sections 4.1 to 4.3.
    """
    width = voltage_v.shape[1] // 5
    start = (voltage_v[:, width:] - voltage_v[:, :-width]).argmin(axis=1)
    rises_v = np.diff(np.take_along_axis(voltage_v, start[:, None] + np.arange(width + 1), axis=1), axis=1)
    points = np.column_stack((rises_v.mean(axis=1), rises_v.std(axis=1)))
    return np.asarray((points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12))


def _curves(entry: Input, options: ReadOptions) -> dict[str, Array]:
    """For each cell with a full discharge and a full charge: the two voltages at each state of charge."""
    found = {}
    with suppress(InputError):  # loading the lot has already named the file
        for trace in read_file(entry.path, options):
            if isinstance(trace, Trace) and (tests := find_capacity_tests(trace, options)):
                charges = np.flatnonzero(steps_of(trace).charge_ah > FULL_CHARGE_SHARE * tests[-1].capacity_ah)
                if len(charges) and len(tests[-1].stages) == 1:  # rests would break up the curve
                    charge_v, discharge_v = (_voltage_curve(trace, step) for step in (charges[-1], tests[-1].step))
                    found[trace.labels.cell_id] = np.array([charge_v, discharge_v[::-1]])
    return found


def _voltage_curve(trace: Trace, step: int) -> Array:
    """The voltage during a step, at equal fractions of the charge that the step passes."""
    steps = steps_of(trace)
    rows = slice(steps.first_row[step], steps.last_row[step] + 1)
    passed = np.cumsum(np.abs(trace.current_a[rows]) * np.diff(trace.time_s[rows], prepend=trace.time_s[rows][0]))
    return np.interp(SOC, passed / passed[-1], trace.voltage_v[rows])


def module_curves(context: StudyContext, cell_ids: pl.Series) -> Array:
    """Voltages with the axes module, direction (charge, discharge) and `SOC`; NaN for a module without a full test."""
    found: dict[str, Array] = {}
    if context.lot.cells["cutoff_v"].count():
        entries, read = [file.input for file in context.lot.files], partial(_curves, options=context.settings.read)
        for curves in context.runner.map(read, entries, stage="Reading module tests"):
            found |= curves
    return np.array([found.get(cell_id, np.full((2, len(SOC)), np.nan)) for cell_id in cell_ids])
