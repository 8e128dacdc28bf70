"""`demo`: the whole job on a simulated lot."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cellsift.api.regroup import Regrouping, regroup
from cellsift.api.results import for_interface
from cellsift.api.screen import Screening, screen
from cellsift.api.simulate import LOGS, simulate
from cellsift.cli.terminal import command_line_option
from cellsift.core.arrays import floats
from cellsift.parallel.runner import Progress

_CELLS = 120


@dataclass(frozen=True, eq=False)
class Demonstration:
    screening: Screening
    regrouping: Regrouping
    true_mape_pct: float  # of the estimated cells, against the simulator's truth


def run_demo(folder: Path, *, force: bool = False, progress: Progress | None = None) -> Demonstration:
    """Write a simulated lot to `folder/lot`, its screening to `folder`, and its packs to `folder/packs`."""
    lot = folder / "lot"
    simulation = simulate("pulse", cells=_CELLS)
    simulation.write(lot, force=force)
    screening = screen(lot / LOGS, reference=lot / "reference.csv", progress=progress)
    screening = for_interface(screening, command_line_option, simulated=True)
    screening.write(folder, force=force)
    regrouping = for_interface(
        regroup(folder / "cells.csv", "14s3p", progress=progress), command_line_option, simulated=True
    )
    regrouping.write(folder / "packs", force=force)
    both = screening.cells.filter(capacity_source="estimated").join(simulation.truth, "cell_id", suffix="_true")
    errors = floats(both, "capacity_ah") / floats(both, "capacity_ah_true") - 1
    return Demonstration(screening, regrouping, 100 * float(np.mean(np.abs(errors))))
