"""What cellsift assumes about each cell chemistry."""

import re
from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array


@dataclass(frozen=True)
class Chemistry:
    nominal_v: float
    over_discharged_v: float  # the lowest usual cut-off; a sound cell rests above it
    empty_v: float  # the highest usual cut-off; a discharge that ends above it is partial
    charged_v: float  # the lowest usual end of a full charge
    rested_full_v: float  # a full cell still rests above this


# Our own choices, from the ranges that data sheets usually give.
CHEMISTRIES = {
    "lfp": Chemistry(3.2, 2.0, 2.82, 3.5, 3.38),
    "nmc": Chemistry(3.65, 2.5, 3.02, 4.09, 4.11),
    "nca": Chemistry(3.6, 2.5, 3.02, 4.09, 4.11),
    "lmo": Chemistry(3.75, 2.0, 3.02, 4.09, 4.11),
    "lco": Chemistry(3.7, 2.5, 3.02, 4.09, 4.11),
}
MAX_SOH_PCT = 150  # our own choice: no cell holds this much of its nominal capacity
OTHER_CHEMISTRY = "other-chemistry"  # the code of a warning that voltages do not fit the stated chemistry
ASSUMED_CELL_V = 3.6  # for an unknown chemistry; our own choice: most lithium-ion cells are rated near it

# Open-circuit voltage by state of charge. The points are rounded from public measurements (Sunil et al. 2025 for NMC
# and LFP; Wiggins et al., Oak Ridge National Laboratory, for LMO).
OCV_POINTS = {
    "nmc": (
        (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1),
        (2.6, 2.97, 3.16, 3.31, 3.48, 3.58, 3.65, 3.715, 3.815, 3.92, 4.015, 4.09, 4.19),
    ),
    "lfp": (
        (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.985, 1),
        (2.4, 2.87, 3.07, 3.2, 3.217, 3.242, 3.278, 3.294, 3.299, 3.303, 3.316, 3.336, 3.341, 3.346, 3.37, 3.55),
    ),
    "lmo": (
        (0, 0.06, 0.165, 0.27, 0.37, 0.48, 0.58, 0.69, 0.79, 0.9, 1),
        (3.0, 3.53, 3.72, 3.8, 3.865, 3.91, 3.95, 3.99, 4.045, 4.095, 4.18),
    ),
}

_SPELLINGS = {
    "lfp": r"lfp|lifepo|lithiumironphosphate|磷酸铁锂|铁锂",
    "nmc": r"nmc|ncm|linimnco|三元",
    "nca": r"nca|linicoal",
    "lmo": r"lmo|limn2o4|锰酸锂",
    "lco": r"lco|licoo|钴酸锂",
}


def typical_ocv(chemistry: str) -> tuple[Array, Array]:
    """States of charge from 0 to 1, and their open-circuit voltages. NCA and LCO get NMC's."""
    soc, ocv_v = OCV_POINTS.get(chemistry, OCV_POINTS["nmc"])
    return np.array(soc, dtype=np.float64), np.array(ocv_v)


def module_voltage(chemistry: str | None, ocv_v: Array) -> tuple[int, float]:
    """How many cells are in series in like modules that rest at these voltages, and a module's nominal voltage.

    Single cells, and any without a rest voltage, are modules of one cell.
    """
    cell_v = CHEMISTRIES[chemistry].nominal_v if chemistry in CHEMISTRIES else ASSUMED_CELL_V
    series = max(1, round(float(np.nanmedian(ocv_v)) / cell_v)) if np.isfinite(ocv_v).any() else 1
    return series, series * cell_v


def chemistry_key(text: str) -> str:
    """'LiFePO4' gives 'lfp' and 'NCM 811' gives 'nmc'. Other text comes back in lower case."""
    squeezed = re.sub(r"[\W_]", "", text.lower())
    return next((key for key, pattern in _SPELLINGS.items() if re.match(pattern, squeezed)), text.strip().lower())
