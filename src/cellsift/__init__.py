"""Screen, grade and regroup retired lithium-ion cells from fast tests.

Each function is one command. It returns a result, and writes nothing until the result's `write` is called.
`Workspace` keeps the stock.
"""

import importlib
from typing import TYPE_CHECKING

from cellsift.core.errors import CellsiftError, InputError, OutputError, UsageError
from cellsift.core.version import __version__

if TYPE_CHECKING:
    from cellsift.api.economics import Economics, economics
    from cellsift.api.life import Life, life
    from cellsift.api.load_model import Model, load_model
    from cellsift.api.programme import Programme, programme
    from cellsift.api.read import Inspection, Record, convert, inspect, read
    from cellsift.api.regroup import Regrouping, regroup
    from cellsift.api.results import TableResult
    from cellsift.api.screen import Screening, screen
    from cellsift.api.simulate import Simulation, simulate
    from cellsift.api.soh_regressor import SohRegressor
    from cellsift.api.stock_papers import Documents
    from cellsift.api.studies import Evaluation, evaluate, features, suggest
    from cellsift.api.workspace import Workspace
    from cellsift.io.loading import Skipped
    from cellsift.stock.changes import StockChange
    from cellsift.stock.listing import StockOverview

__all__ = [
    "CellsiftError",
    "Documents",
    "Economics",
    "Evaluation",
    "InputError",
    "Inspection",
    "Life",
    "Model",
    "OutputError",
    "Programme",
    "Record",
    "Regrouping",
    "Screening",
    "Simulation",
    "Skipped",
    "SohRegressor",
    "StockChange",
    "StockOverview",
    "TableResult",
    "UsageError",
    "Workspace",
    "__version__",
    "convert",
    "economics",
    "evaluate",
    "features",
    "inspect",
    "life",
    "load_model",
    "programme",
    "read",
    "regroup",
    "screen",
    "simulate",
    "suggest",
]

# Loaded on first use, so that `cellsift --help` need not wait for NumPy and polars.
_MODULES = {
    "economics": ("Economics", "economics"),
    "life": ("Life", "life"),
    "load_model": ("Model", "load_model"),
    "programme": ("Programme", "programme"),
    "read": ("Inspection", "Record", "convert", "inspect", "read"),
    "regroup": ("Regrouping", "regroup"),
    "results": ("Skipped", "TableResult"),
    "screen": ("Screening", "screen"),
    "simulate": ("Simulation", "simulate"),
    "soh_regressor": ("SohRegressor",),
    "stock_papers": ("Documents",),
    "studies": ("Evaluation", "evaluate", "features", "suggest"),
    "workspace": ("StockChange", "StockOverview", "Workspace"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"cellsift.api.{module}"), name)
        raise AttributeError(f"module 'cellsift' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
