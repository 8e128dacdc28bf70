"""What to warn of in a lot's references and estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from cellsift.estimators.conformal import FEWEST_FOR_INTERVAL
from cellsift.flags import UNFAMILIAR, has_flag
from cellsift.lots.lot import Lot
from cellsift.models.model import FEWEST_REFERENCES, Model
from cellsift.records import floats
from cellsift.safety import usual_resistances
from cellsift.settings import Safety
from cellsift.wording import count, some

_PLAUSIBLE_PCT = (25, 115)  # for the SOH of the best retired cell of a lot


def too_few(lot: Lot, measured: pl.Series, model: Model | None) -> list[str]:
    """What the references still lack, for each test that has cells waiting for an estimate."""
    notes = []
    for test, features in lot.features.items():
        waiting = (
            features.usable
            if features.own_capacity_ah is None
            else features.usable & np.isnan(features.own_capacity_ah[:, 0])
        )
        tested = lot.cells["cell_id"].is_in(features.table["cell_id"].filter(waiting).implode())
        if not (tested & ~measured).any() or (model is None and not measured.any()):
            continue
        if model and test in model.examples:
            have = len(np.unique(model.references.groups[model.examples[test].reference]))
            if have < FEWEST_FOR_INTERVAL:
                notes.append(
                    f"An interval needs {FEWEST_FOR_INTERVAL} physical reference cells, and the {test} test has "
                    f"{have}, so its estimated cells go to retest. Measure at least {FEWEST_FOR_INTERVAL - have} more."
                )
            continue
        sound = lot.cells["cell_id"].is_in(
            features.table["cell_id"].filter(features.usable & ~features.doubtful).implode()
        )
        have = lot.cells.filter(sound & measured)["physical_cell"].n_unique()
        notes.append(
            f"No model for the {test} test: it needs at least {FEWEST_REFERENCES} physical reference cells "
            f"with a sound test ({FEWEST_FOR_INTERVAL} for intervals), and has {have}. "
            "Measure the suggested cells, and give them with --reference."
        )
    return notes


def one_sided(lot: Lot, measured: pl.Series) -> list[str]:
    """Intervals hold for cells like the references. Measuring only good-looking cells flatters the rest."""
    for features in lot.features.values():
        signs = (
            features.table.select("cell_id", sign=pl.Series(features.health_sign)).filter(features.usable).drop_nans()
        )
        signs = signs.group_by("cell_id").agg(pl.col("sign").median())
        known = signs["cell_id"].is_in(lot.cells["cell_id"].filter(measured).implode()).to_numpy()
        sign = floats(signs, "sign")
        if known.sum() >= FEWEST_REFERENCES and (weaker := int((sign < sign[known].min()).sum())) >= 5:  # noqa: SIM102
            if (1 - weaker / len(sign)) ** known.sum() < 0.01:  # the chance that a fair draw misses them all
                return [
                    f"{count(weaker, 'cell')} look weaker than every reference, so their estimates may be too high. "
                    "Measure a few of them; `suggest` names which."
                ]
    return []


def drift(checked: pl.DataFrame) -> list[str]:
    """Whether the stored model held on the new references, before they are added to it."""
    bounded = checked.drop_nulls("low")
    if bounded.is_empty():
        return []
    from scipy.stats import binom

    missed = bounded.filter(~pl.col("measured").is_between("low", "high")).height
    if binom.sf(missed - 1, bounded.height, 0.1) > 0.03:
        return []
    bias_pct = 100 * float(np.mean(floats(bounded, "estimate")) / np.mean(floats(bounded, "measured")) - 1)
    return [
        f"The stored model has drifted: {missed} of {count(bounded.height, 'new reference')} lie outside its "
        f"90% intervals, and it reads {abs(bias_pct):.1f}% too {'high' if bias_pct > 0 else 'low'} on average. "
        "It was refitted with them."
    ]


def _nominal_needed(cells: pl.DataFrame) -> list[str]:
    if cells.filter(pl.col("capacity_ah").is_not_null() & pl.col("soh_pct").is_null()).height:
        return ["Without a nominal capacity there is no SOH, so cells get no grade and go to retest. Give --nominal."]
    if not any(cells[name].count() for name in ("soh_pct", "nominal_ah", "resistance_mohm")) and cells["sign"].count():
        return ["The nominal capacity is not known. Give --nominal: SOH needs it, and so may the resistance."]
    return []


def of_results(cells: pl.DataFrame, stored: Model | None, validation: Mapping[str, Any], limits: Safety) -> list[str]:
    """Signs that a reference, a nominal capacity or the model is not what the user meant to give."""
    warnings = [*_nominal_needed(cells), *_implausible(cells), *_flagged(cells)]
    if validation["mape_pct"] is not None and validation["mape_pct"] >= validation["mean_only_mape_pct"]:
        warnings.append(
            "The model does no better than guessing the references' mean. Check that each capacity stands beside "
            "its own id, and that they are of this lot. If so, the cells are too alike, or this test too weak."
        )
    return [*warnings, *(_other_lot(cells, stored, limits) if stored else ())]


def _implausible(cells: pl.DataFrame) -> list[str]:
    measured = cells.select("cell_id", "capacity_source", "soh_pct").filter(capacity_source="measured").drop_nulls()
    if (high := measured.filter(pl.col("soh_pct") > _PLAUSIBLE_PCT[1])).height:
        return [
            f"The measured SOH of {some(high['cell_id'])} is up to {floats(high, 'soh_pct').max():.0f}%. "
            "Check the nominal capacity: one that is too small lets bad cells pass."
        ]
    if measured.height > 2 and (top_pct := floats(measured, "soh_pct").max()) < _PLAUSIBLE_PCT[0]:
        return [f"No measured SOH is over {top_pct:.3g}%. Check the nominal capacity, and the references' unit."]
    return []


def _flagged(cells: pl.DataFrame) -> list[str]:
    warnings, flagged = [], cells.drop_nulls("flags")
    if (torn := flagged.filter(has_flag("tests-disagree"))).height:
        warnings.append(
            f"The tests of {some(torn['cell_id'])} disagree too far to be of one cell (flag tests-disagree); the first "
            f"is in {torn['files'][0]}. If different cells share a name, give each an id of its own."
        )
    if (odd := flagged.filter(has_flag("check-capacity"))).height:
        warnings.append(
            f"The measured capacity of {some(odd['cell_id'])} is far from what its fast test shows "
            "(flag check-capacity). It was used as given: check it for a slip of the pen, or a mixed-up cell."
        )
    return warnings


def _other_lot(cells: pl.DataFrame, model: Model, limits: Safety) -> list[str]:
    warnings, estimated = [], cells.select("capacity_source", "flags").filter(capacity_source="estimated")
    if 2 * (strange := estimated.filter(has_flag(UNFAMILIAR), ~has_flag("tests-disagree")).height) > estimated.height:
        kind = f"{model.cell_type} cells".strip()
        warnings.append(
            f"{strange:,} of {count(estimated.height, 'cell is', 'cells are')} unlike the {kind} that the model knows, "
            "so their estimates and grades mean little. "
            "Check the cell type, the state of charge and the units, or measure some and give them with --reference."
        )
    for test, (median_mohm, _) in usual_resistances(cells).items():
        if test in model.lot.resistance_mohm:
            ratio = median_mohm / model.lot.resistance_mohm[test][0]
            if ratio > limits.resistance_ratio:
                warnings.append(
                    f"The lot's resistance is {ratio:.1f} times that of the model's lot. Cells are flagged only "
                    "against their own lot, so check the contacts, and whether the whole lot is unsound."
                )
    return warnings
