"""The report's plots of one logged string."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.fast_tests.base import Curves, Plot, StringPlot
from cellsift.fast_tests.pack_log.half_cycles import POINTS
from cellsift.fast_tests.pack_log.module_estimates import ModuleEstimates
from cellsift.fast_tests.pack_log.strings import DIRECTIONS, LoggedString
from cellsift.fast_tests.pack_log.verdicts import WEAK_FRACTION, relative_capacities

MIN_SHOWN_FRACTION = 0.04  # of the highest dQ/dV; our own choice: the flat ends would squeeze the peaks
MAX_SHOWN_POINTS = 200  # of a dQ/dV curve; our own choice: it keeps the report small


def standing_plots(modules: pl.DataFrame, suffix: str) -> Iterator[Plot]:
    """Each module's drift, offset and relative resistance, as far as the log shows them."""
    modules = modules.sort("position")
    for name, title, label in (
        ("drift_mv_per_day", "drift against the typical module", "mV a day"),
        ("offset_mv", "offset from the typical module", "mV"),
        ("relative_resistance", "resistance against the typical module's", "Ratio"),
    ):
        if modules[name].count():
            yield StringPlot(f"The string: {title}{suffix}", label, modules["cell_id"].to_list(), floats(modules, name))


def capacity_plots(
    modules: pl.DataFrame, estimates: ModuleEstimates, capacity_ah: Array, basis: str | None, suffix: str
) -> Iterator[Plot]:
    """Each module's relative capacity, if the log shows the capacities, or at least that one of them is far lower."""
    relative, half_width = relative_capacities(modules, estimates, capacity_ah)
    if basis in ("log", "references") or (relative * (1 + half_width) < WEAK_FRACTION).any():
        order = np.argsort(floats(modules, "position"))
        ids = modules["cell_id"].gather(order).to_list()
        yield StringPlot(f"The string: capacity against the typical module's{suffix}", "%", ids, 100 * relative[order])


def plots_of(string: LoggedString, capacity_ah: Array, soc: Array, smoothing_v: float, suffix: str) -> Iterator[Plot]:
    """Each module's range of state of charge, and its curves. `suffix` is added to each title."""
    ids, order = string.modules["cell_id"].to_list(), np.argsort(floats(string.modules, "position"))
    in_order = [ids[i] for i in order]
    if np.isfinite(soc).any():
        cycles = [cycle for cycle in string.half_cycles if cycle.file == string.half_cycles[0].file]
        ends_ah = np.array([(cycle.before_ah, cycle.before_ah + cycle.direction * cycle.charge_ah) for cycle in cycles])
        low, high = (100 * (soc + end_ah / capacity_ah)[order] for end_ah in (ends_ah.min(), ends_ah.max()))
        yield StringPlot(f"Each module's range of state of charge{suffix}", "State of charge (%)", in_order, low, high)
    elif string.modules["ocv_v"].count():
        yield StringPlot(f"The string: rest voltage{suffix}", "V", in_order, floats(string.modules, "ocv_v")[order])
    for name, direction in DIRECTIONS.items():
        if (cycle := string.main_half_cycle(direction)) and np.isfinite(cycle.voltage_v).any():
            passed_ah = (np.arange(POINTS) + 0.5) * cycle.charge_ah / POINTS
            labels = f"Voltage on {name}{suffix}", "Charge (Ah)", "Voltage (V)"
            yield Curves(*labels, ids, passed_ah[::2], cycle.voltage_v[:, ::2], "class")
            grid_v, dq_dv = string.incremental_capacity(cycle, smoothing_v)
            shown = np.flatnonzero(np.nan_to_num(dq_dv).max(axis=0) > MIN_SHOWN_FRACTION * np.nanmax(dq_dv))
            shown = np.arange(shown[0], shown[-1] + 1, 1 + np.ptp(shown) // MAX_SHOWN_POINTS)
            labels = f"Incremental capacity on {name}{suffix}", "Voltage (V)", "dQ/dV (Ah/V)"
            yield Curves(*labels, ids, grid_v[shown], dq_dv[:, shown], "class")
