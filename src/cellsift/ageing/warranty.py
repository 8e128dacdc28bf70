"""What `life` has found, as data and in words: above all, the cycles that nine in ten cells or packs reach.

A pack counts until its first cell ends.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from cellsift.ageing.forecast import ADVISED_AGED, LIFE_COLUMNS, MIN_AGED, UNLIKE_POINTS, Ageing, LifeSource
from cellsift.core.arrays import Array
from cellsift.core.wording import count, some

# Our own choice: early ends are commoner than the model has them, so nine in ten are promised at this chance.
SURE = 0.95
_LOW_LOGIT = math.log(0.95 / 0.05)  # a lower bound is the low end of a 90% interval
_LEAST = 1e-9
_JUST_BEFORE = 0.01  # cycles: a cell that ends at a cycle has reached it

_TELLING_SHARE = 0.5  # our own choice: on a dozen cells, an error that is not halved may have fallen by chance


def reached_by_all(likely_cycles: Array, low_cycles: Array) -> int:
    """The cycles that all of these cells reach, nine times in ten, given each one's likely life and lower bound."""
    return _most_cycles(likely_cycles, low_cycles, np.zeros(1), np.prod)


def reached_by_any(likely_cycles: Array, low_cycles: Array, run_cycles: Array, cells: int) -> int:
    """Likewise for so many `cells`, drawn at random from cells that are known to have lasted for `run_cycles`."""
    return _most_cycles(likely_cycles, low_cycles, run_cycles, lambda chances: chances.mean() ** cells)


def _most_cycles(likely_cycles: Array, low_cycles: Array, run_cycles: Array, together: Callable[[Array], float]) -> int:
    """What remains of a life is taken as log-logistic, whose tail is about that of a forecast from a dozen cells.

    The cells count as independent. Their forecasts tend to err together, which makes the figure cautious.
    """
    from scipy.special import expit

    def log_beyond_run(cycles: Array | float) -> Array:
        return np.log(np.maximum(cycles - run_cycles, _LEAST))

    likely = log_beyond_run(likely_cycles)
    scale = np.maximum((likely - log_beyond_run(low_cycles)) / _LOW_LOGIT, _LEAST)

    def is_missed(cycles: int) -> bool:
        chances = expit((likely - log_beyond_run(cycles - _JUST_BEFORE)) / scale)
        return together(np.where(cycles <= run_cycles, 1, chances)) < SURE

    return bisect_left(range(1, math.ceil(likely_cycles.max()) + 1), True, key=is_missed)


def findings(ageing: Ageing, lives: pl.DataFrame, pack_cells: int | None) -> dict[str, Any]:
    """The `counts`, the `warranty`, the `validation`, and the cells `to_cycle`."""
    cells, aged = ageing.cells, len(ageing.aged)
    running = cells.filter(pl.col("ended").is_null())
    part_way = running.filter(pl.col("cycles") > pl.col("first"))
    counts = {
        "cells": cells.height,
        "aged": aged,
        "part_way": part_way.height,
        "not_cycled": running.height - part_way.height,
        "ended_before": cells.height - running.height - aged,
        "unknown": lives.filter(life_source=LifeSource.UNKNOWN.value).height,
    }
    validation = ageing.left_out_errors(part_way["cycles"].quantile(0.5, "lower") or 0)
    if validation:
        telling = validation["error_pct"] <= _TELLING_SHARE * validation["error_without_history_pct"]
        validation |= {"history_says_little": bool(validation["cycles"]) and not telling}
    return {
        "counts": counts,
        "warranty": _warranty(ageing, lives, pack_cells),
        "validation": validation,
        "to_cycle": ageing.to_cycle(ADVISED_AGED - aged),
    }


def _warranty(ageing: Ageing, lives: pl.DataFrame, pack_cells: int | None) -> dict[str, int | None] | None:
    """From the lives of all the cells, measured and forecast."""
    if not len(fresh := ageing.fresh_lives()):
        return None
    is_forecast = pl.col("life_source") == LifeSource.FORECAST
    own = lives.filter(is_forecast | ageing.cells["aged"])
    likely, low, run = own.select(*LIFE_COLUMNS[:2], pl.when(is_forecast).then("cycles").otherwise(0)).to_numpy().T

    def reached(cells: int) -> int:
        # Measured lives do not show how short the next may be, so the forecast for uncycled cells counts too. But it
        # cannot speak against cycles that most of the cells have run already.
        uncycled = reached_by_any(fresh[:, 0], fresh[:, 1], np.zeros(1), cells)
        return min(reached_by_any(likely, low, run, cells), max(uncycled, int(np.median(run))))

    return {"cell_cycles": reached(1), "pack_cycles": reached(pack_cells) if pack_cells else None}


def conclusions(summary: Mapping[str, Any]) -> Iterator[str]:
    """The decision first."""
    counts, warranty, end = summary["counts"], summary["warranty"], f"{summary['end_of_life_pct']:g}% SOH"
    if warranty:
        yield f"Nine in ten such cells reach {count(warranty['cell_cycles'], 'cycle')} before they are down to {end}."
        if summary["layout"]:
            reach = count(warranty["pack_cycles"], "cycle")
            yield f"Nine in ten {summary['layout']} packs of them reach {reach} before their first cell is."
    elif counts["aged"] < MIN_AGED:
        yield f"No forecast: it takes {MIN_AGED} cells that were cycled down to {end}, and you have {counts['aged']}."
    else:
        yield f"No figure for a warranty: fewer than {MIN_AGED} of the aged cells have a capacity at their first cycle."
    if (wanted := ADVISED_AGED - counts["aged"]) > 0:
        aim = "For narrower intervals, cycle" if warranty else "Cycle"
        names = f", such as {some(summary['to_cycle'], ADVISED_AGED)}" if summary["to_cycle"] else ""
        yield f"{aim} {count(wanted, 'more cell')} down to {end}, as they will be used{names}."
    if counts["ended_before"]:
        spent = count(counts["ended_before"], "cell was", "cells were")
        yield f"{spent} at or below {end} from the first reading. If that is unlikely, check the nominal capacity."
    if counts["aged"] < MIN_AGED:
        return
    if checked := summary["validation"]:
        error, without = (f"{checked[key]:.0f}%" for key in ("error_pct", "error_without_history_pct"))
        seen = f"its first {count(round(checked['cycles']), 'cycle')}"
        both = f"a forecast is off by about {error} with {seen}, and by {without} without"
        if not checked["cycles"]:
            yield f"The forecast for a cell that was not cycled is off by about {error}."
        elif checked["history_says_little"]:
            yield f"A cell's own history says little here: {both}. Go by the lower bound."
        else:
            yield f"A cell's own history helps: {both}."
    if counts["unknown"]:
        yield (
            f"{count(counts['unknown'], 'cell has', 'cells have')} no forecast: no aged cells started "
            f"within {UNLIKE_POINTS} points of that SOH. Cycle some like them to their end."
        )
    size = f" ({summary['nominal_ah']:g} Ah)" if summary["nominal_ah"] else ""
    duty = f" ({summary['duty']})" if summary["duty"] else ""
    yield (
        f"This holds only for this cell type{size} and the duty of this test{duty}. "
        "Another current, temperature or depth of discharge, or years of standing, give another life."
    )
