"""Warnings about the references: too few, one-sided, or at odds with a stored model."""

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.wording import count
from cellsift.lot.assembly import Lot
from cellsift.soh.conformal import FEWEST_FOR_INTERVAL
from cellsift.soh.model import FEWEST_REFERENCES, Model


def too_few(lot: Lot, measured: pl.Series, model: Model | None) -> list[str]:
    """What the references still lack, for each test that has cells waiting for an estimate."""
    notes = []
    for test, features in lot.features.items():
        waiting = (
            features.usable
            if features.direct_capacity_ah is None
            else features.usable & np.isnan(features.direct_capacity_ah[:, 0])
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
            features.table["cell_id"].filter(features.usable & ~features.nonconforming).implode()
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
            features.table.select("cell_id", sign=pl.Series(features.health_indicator))
            .filter(features.usable)
            .drop_nans()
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
