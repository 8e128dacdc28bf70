"""How alike the modules within a class are, by four ways of sorting a pack (Yang et al., sections 4.1 to 4.3)."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, Indices, floats
from cellsift.core.wording import some
from cellsift.fast_tests.pack_log import criteria
from cellsift.fast_tests.pack_log.half_cycles import LoggedString, logged_strings
from cellsift.grading import clustering
from cellsift.grading.clustering import centres
from cellsift.report import figures
from cellsift.report.studies import Outcome
from cellsift.studies.base import Context, DoesNotFitError
from cellsift.studies.modules import gradient_and_volatility, module_curves

RUNS = 1000
_OWN = "affinity propagation, criteria"
_TERMS = ("inverse_capacity", "capacity_cv_pct", "ocv_cv_pct", "loaded_cv_pct")


@dataclass(frozen=True, eq=False)
class _Modules:
    """A row for each module. What was not measured on nearly all of them is None."""

    points: Array
    capacity_ah: Array | None
    ocv_v: Array | None
    loaded_v: Array
    shape: Array
    health: Array


def study(context: Context) -> Outcome:
    lot = context.lot
    packs = (
        [pack for pack in logged_strings(lot.measurements["pack"]) if pack.half_cycles]
        if "pack" in lot.measurements
        else []
    )
    if not packs:
        raise DoesNotFitError("it needs the log of a pack's charge or discharge")
    pack = max(packs, key=lambda pack: pack.modules.height)
    recipe = lot.procedures["pack"].recipe
    rules = (recipe["low_v"], recipe["high_v"]), recipe["smoothing_v"]
    modules, sound, notes = _gathered(context, pack, criteria.centred(criteria.six_criteria(pack, *rules)))
    seed = context.settings.seed
    number = len(np.unique(clustering.classify(modules.points, "affinity", context.settings.classes, seed).labels))
    if number < 2:
        raise DoesNotFitError("the modules are too few or too alike to form two classes")
    numbers = sorted({number, *range(2, min(7, len(modules.points) // 4) + 1)})
    table = pl.concat(_compared(modules, k, seed) for k in numbers).with_columns(chosen=pl.col("classes") == number)
    stability = _stability(modules, number, context)
    table = table.join(
        stability.with_columns(chosen=True),
        ["approach", "class_id", "chosen"],
        "full",
        coalesce=True,
        maintain_order="left_right",
    )
    table = table.with_columns(pl.col("classes").fill_null(number)).drop("inverse_capacity", strict=False)
    notes.append(_two_rates(pack, sound, rules, number))

    overall = (
        table.drop_nulls("overall_performance")
        .group_by("classes", "approach", maintain_order=True)
        .agg(pl.col("overall_performance").mean())
    )
    scores = dict(overall.filter(classes=number).select("approach", "overall_performance").iter_rows())
    others = some(f"{score:.2f} for {name}" for name, score in scores.items() if name != _OWN)
    steady = stability.unique("approach", keep="first", maintain_order=True)
    lines = [
        figures.marker_line(name, own["classes"], own["overall_performance"], i)
        for i, name in enumerate(scores)
        if (own := overall.filter(approach=name)).height
    ]
    repeats = figures.ranking(steady["approach"], steady["same_result_pct"], "Runs (%)")
    return Outcome(
        "Which sorting makes the most even classes",
        f"With {number} classes, affinity propagation has an overall performance of {scores[_OWN]:.2f} (lower is "
        f"better), against {others}.",
        table,
        {
            "Overall performance (eq. 15) against the number of classes": figures.figure(
                lines, "Classes", "Overall performance", xaxis={"dtick": 1}
            ),
            f"Runs of {RUNS:,} that gave the commonest classes": repeats,
        },
        tuple(notes),
    )


def _gathered(context: Context, pack: LoggedString, points: Array) -> tuple[_Modules, Indices, list[str]]:
    loaded = max(pack.half_cycles, key=lambda leg: (leg.direction < 0, abs(leg.median_current_a)))
    charge = pack.main_half_cycle(1) or loaded
    sound = np.flatnonzero(np.isfinite(np.hstack((points, loaded.voltage_v, charge.voltage_v))).all(axis=1))
    if len(sound) < 8:
        raise DoesNotFitError("it needs at least eight modules with sound sensors")
    ids = pack.modules["cell_id"].gather(sound)
    known = ids.to_frame().join(context.lot.cells, "cell_id", "left", maintain_order="left")
    capacity_ah = floats(known, "capacity_ah" if known["capacity_ah"].count() else "soh_pct")
    curves_v = module_curves(context, ids)
    measured, curved = np.isfinite(capacity_ah), np.isfinite(curves_v).all(axis=(1, 2))
    has_capacity, has_curves = measured.mean() >= 0.9, curved.mean() >= 0.9
    kept = (measured | ~has_capacity) & (curved | ~has_curves)
    notes = [
        f"{int(kept.sum())} of {pack.modules.height} modules of {pack.name} are compared. Loaded voltage is from the "
        f"log at {abs(loaded.median_current_a):.3g} A."
    ]
    if not has_capacity:
        notes.append(
            "Left out: capacity, and k-means on it. "
            "They need a measured capacity for nine in ten modules, given with --reference."
        )
    if not has_curves:
        notes.append(
            "Left out: open-circuit voltage, and eq. 16. They need a log of a full slow charge and discharge "
            "of nine in ten modules. Gradient and volatility were taken from the pack's log instead."
        )
    rows = sound[kept]
    modules = _Modules(
        points=points[rows],
        capacity_ah=capacity_ah[kept] if has_capacity else None,
        ocv_v=curves_v[kept].mean(axis=1) if has_curves else None,
        loaded_v=loaded.voltage_v[rows],
        shape=gradient_and_volatility(
            curves_v[kept, 0] if has_curves else charge.voltage_v[rows][:, :: 3 * charge.direction]
        ),
        health=capacity_ah[kept] if has_capacity else -np.ptp(loaded.voltage_v[rows], axis=1),
    )
    return modules, rows, notes


def spreads(values: Array) -> tuple[float, float, float]:
    """The range, the coefficient of variation in percent and the standard deviation over the rows, each as a mean over
    the columns (eq. 11 to 14 and 16)."""
    if len(values) < 2:
        return 0.0, 0.0, 0.0
    deviation = values.std(axis=0, ddof=1)
    return (
        float(np.ptp(values, axis=0).mean()),
        100 * float(np.mean(deviation / values.mean(axis=0))),
        float(deviation.mean()),
    )


def overall_performance(table: pl.DataFrame) -> pl.Series:
    """Eq. 15: the mean of the terms that are there, each over its largest value among all classes and approaches."""
    terms = [pl.col(name) / pl.col(name).max() for name in _TERMS if name in table.columns]
    return table.select(overall_performance=pl.mean_horizontal(terms)).to_series()


def _compared(modules: _Modules, number: int, seed: int) -> pl.DataFrame:
    own = clustering.classify(modules.points, "affinity", number, seed).labels
    sortings = {_OWN: own, "fuzzy c-means, gradient and volatility": centres.fuzzy_cmeans(modules.shape, number, seed)}
    if modules.capacity_ah is not None:
        sortings["k-means, capacity"] = clustering.classify(modules.capacity_ah[:, None], "kmeans", number, seed).labels
    sortings["random"] = np.random.default_rng(seed).permutation(own)
    table = pl.DataFrame(
        [
            {"classes": number, "approach": name, **row}
            for name, labels in sortings.items()
            for row in _rows(modules, labels)
        ]
    )
    return table.with_columns(overall_performance(table))


def _rows(modules: _Modules, labels: Indices) -> Iterator[dict[str, Any]]:
    labels = clustering.weakest_first(labels, modules.health)
    for class_id in np.unique(labels).tolist():
        own = labels == class_id
        row: dict[str, Any] = {"class_id": class_id, "modules": int(own.sum())}
        if modules.capacity_ah is not None:
            mean_ah, (range_ah, cv_pct, _) = modules.capacity_ah[own].mean(), spreads(modules.capacity_ah[own, None])
            row |= {
                "capacity_mean_ah": mean_ah,
                "inverse_capacity": 1 / mean_ah,
                "capacity_range_ah": range_ah,
                "capacity_cv_pct": cv_pct,
            }
        for name, voltage_v in (("ocv", modules.ocv_v), ("loaded", modules.loaded_v)):
            if voltage_v is not None:
                range_v, cv_pct, _ = spreads(voltage_v[own])
                row |= {f"{name}_range_mv": 1000 * range_v, f"{name}_cv_pct": cv_pct}
        yield row


def _runs(task: tuple[str, Array, Array, int, range]) -> list[bytes]:
    method, points, health, number, seeds = task
    results = []
    for seed in seeds:
        if method == "affinity":  # it has no random start, so each run gets the modules in another order
            order = np.random.default_rng(seed).permutation(len(points))
            labels = clustering.classify(points[order], method, number, seed).labels[np.argsort(order)]
        else:
            labels = (
                centres.fuzzy_cmeans(points, number, seed) if method == "fuzzy" else centres.lloyd(points, number, seed)
            )
        results.append(clustering.weakest_first(labels, health).tobytes())
    return results


def _stability(modules: _Modules, number: int, context: Context) -> pl.DataFrame:
    approaches: Mapping[str, tuple[str, Array | None]] = {
        _OWN: ("affinity", modules.points),
        "fuzzy c-means, gradient and volatility": ("fuzzy", modules.shape),
        "k-means, capacity": ("kmeans", None if modules.capacity_ah is None else modules.capacity_ah[:, None]),
        "fuzzy c-means, criteria": ("fuzzy", modules.points),
    }
    rows = []
    for name, (method, points) in approaches.items():
        if points is None:
            continue
        first = context.settings.seed % 2**20 * RUNS
        tasks = [(method, points, modules.health, number, range(first + i, first + RUNS, 10)) for i in range(10)]
        tally = Counter(
            result for results in context.runner.map(_runs, tasks, stage="Repeating the sortings") for result in results
        )
        commonest, times = tally.most_common(1)[0]
        labels = np.frombuffer(commonest, dtype=np.intp)
        for class_id in np.unique(labels).tolist():
            deviation_mv = None if modules.ocv_v is None else 1000 * spreads(modules.ocv_v[labels == class_id])[2]
            rows.append((name, class_id, 100 * times / RUNS, len(tally), deviation_mv))
    schema = {
        "approach": pl.String,
        "class_id": pl.Int64,
        "same_result_pct": pl.Float64,
        "distinct_results": pl.Int64,
        "ocv_mean_std_mv": pl.Float64,
    }
    return pl.DataFrame(rows, schema, orient="row")


def _two_rates(pack: LoggedString, rows: Indices, rules: tuple[tuple[float, float], float], number: int) -> str:
    pairs = []
    for direction in (1, -1):
        legs = sorted(
            (leg for leg in pack.half_cycles if leg.direction == direction), key=lambda leg: abs(leg.median_current_a)
        )
        if faster := [leg for leg in legs if abs(leg.median_current_a) > 1.5 * abs(legs[0].median_current_a)]:
            pairs.append((legs[0], faster[0]))
    if not pairs:
        return "Left out: the agreement of two rates. It needs logs of the pack at two currents."
    slow, fast = (
        clustering.classify(
            np.nan_to_num(
                criteria.centred(np.hstack([criteria.three_criteria(pack, leg, *rules) for leg in legs]))[rows]
            ),
            "affinity",
            number,
            0,
        ).labels
        for legs in zip(*pairs, strict=True)
    )
    currents = " and ".join(f"{abs(leg.median_current_a):.3g} A" for leg in pairs[0])
    return f"At {currents}, {100 * clustering.agreement(slow, fast):.0f}% of the modules fall in the same class."
