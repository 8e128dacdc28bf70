"""Screen, grade and regroup retired lithium-ion cells from fast tests.

Each function is one command. It returns a result, and writes nothing until the result's `write` is called.
"""

import importlib
from typing import TYPE_CHECKING

from cellsift.errors import CellsiftError, InputError, OutputError, UsageError
from cellsift.version import __version__

if TYPE_CHECKING:
    from cellsift.jobs.converting import convert
    from cellsift.jobs.costing import Economics, economics
    from cellsift.jobs.evaluating import Evaluation, evaluate
    from cellsift.jobs.extracting import features
    from cellsift.jobs.inspecting import Inspection, inspect
    from cellsift.jobs.packing import Regrouping, regroup
    from cellsift.jobs.results import TableResult
    from cellsift.jobs.screening import Screening, screen
    from cellsift.jobs.simulating import Simulation, simulate
    from cellsift.jobs.suggesting import suggest
    from cellsift.lots.loading import Skipped

__all__ = [
    "CellsiftError",
    "Economics",
    "Evaluation",
    "InputError",
    "Inspection",
    "OutputError",
    "Regrouping",
    "Screening",
    "Simulation",
    "Skipped",
    "TableResult",
    "UsageError",
    "__version__",
    "convert",
    "economics",
    "evaluate",
    "features",
    "inspect",
    "regroup",
    "screen",
    "simulate",
    "suggest",
]

# Loaded on first use, so that `cellsift --help` need not wait for NumPy and polars.
_HOMES = {
    "converting": ("convert",),
    "costing": ("economics", "Economics"),
    "evaluating": ("evaluate", "Evaluation"),
    "extracting": ("features",),
    "inspecting": ("inspect", "Inspection"),
    "packing": ("regroup", "Regrouping"),
    "screening": ("screen", "Screening"),
    "simulating": ("simulate", "Simulation"),
    "suggesting": ("suggest",),
    "results": ("Skipped", "TableResult"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"cellsift.jobs.{module}"), name)
        raise AttributeError(f"module 'cellsift' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
