"""What each planned pack can be expected to give, and what to warn of."""

from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import floats
from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.settings import Settings
from cellsift.core.wording import count, some
from cellsift.packs import planning, search
from cellsift.packs import usable_capacity as judging
from cellsift.packs.layout import PackLayout

_WIDE_PCT = {"capacity_spread_pct": 2.0, "resistance_spread_pct": 10.0, "cell_spread_pct": 25.0}
_ASSUMED_V = 3.6


def pack_summary(rows: pl.DataFrame, layout: PackLayout, settings: Settings) -> dict[str, Any]:
    cells, groups = planning.as_cells(rows), rows["series_position"].to_numpy().astype(np.intp) - 1
    resistances = rows["resistance_mohm"].count() > 0

    def measures(sortings: list[np.ndarray]) -> dict[str, float | None]:
        totals = [judging.group_totals(cells, own) for own in sortings]
        spreads = np.mean([[*map(judging.spread_pct, own), own[0].min()] for own in totals], axis=0).round(4).tolist()
        return {
            "capacity_spread_pct": spreads[0],
            "resistance_spread_pct": spreads[1] if resistances else None,
            "weakest_group_ah": spreads[2],
        }

    random = np.random.default_rng(settings.seed)
    expected_ah, low_ah = judging.usable_ah(cells, groups)
    chemistry, ocv_v = rows["chemistry"][0], floats(rows, "ocv_v")
    cell_v = CHEMISTRIES[chemistry].nominal_v if chemistry in CHEMISTRIES else _ASSUMED_V
    in_module = max(1, round(float(np.nanmedian(ocv_v)) / cell_v)) if np.isfinite(ocv_v).any() else 1
    voltage_v = layout.series * in_module * cell_v
    by_group = ocv_v.reshape(layout.series, layout.parallel)
    gaps_v = np.fmax.reduce(by_group, axis=1) - np.fmin.reduce(by_group, axis=1)
    sizes = {
        "usable_ah": expected_ah,
        "usable_low_ah": low_ah,
        "best_possible_ah": judging.best_possible_ah(cells.capacity_ah, layout.series),
    }
    return {
        "pack": rows["pack"][0],
        "chemistry": chemistry,
        "voltage_v": round(voltage_v, 2),
        **{name: round(size_ah, 4) for name, size_ah in sizes.items()},
        **{name.replace("_ah", "_wh"): round(size_ah * voltage_v, 1) for name, size_ah in sizes.items()},
        **measures([groups]),
        "cell_spread_pct": round(judging.spread_pct(cells.capacity_ah), 3),
        "snake_order": measures([search.snake(cells.capacity_ah, layout.series)]),
        "random_order": measures([random.permutation(groups) for _ in range(10)]),
        "groups_to_equalise": (
            np.flatnonzero(gaps_v > settings.regroup.parallel_gap_v * in_module + 1e-9) + 1
        ).tolist(),
    }


def pack_warnings(assignments: pl.DataFrame, figures: list[dict[str, Any]]) -> list[str]:
    warnings = []
    for name, words in planning.SPREADS.items():
        if wide := [own for own in figures if (own[name] or 0) > _WIDE_PCT[name]]:
            widest = max(own[name] for own in wide)
            warnings.append(
                f"In pack {some(own['pack'] for own in wide)} {words} are up to {widest:.3g}% apart. Set "
                f"regroup.{name} to refuse that."
            )
    if groups := sum(len(own["groups_to_equalise"]) for own in figures):
        warnings.append(
            f"In {count(groups, 'group')} the cells' voltages are too far apart to be connected in parallel as they "
            "are. The report marks them."
        )
    if 0 < (unknown := assignments["resistance_mohm"].null_count()) < assignments.height:
        warnings.append(f"{count(unknown, 'cell has', 'cells have')} no resistance; the pack's median was used.")
    if any(own["chemistry"] not in CHEMISTRIES for own in figures):
        warnings.append(f"The chemistry is not known, so energy assumes {_ASSUMED_V} V a cell. Give --chemistry.")
    return warnings
