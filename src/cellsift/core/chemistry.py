"""The voltages, limits and curves of each cell chemistry. A new chemistry is one entry in `CHEMISTRIES`.

Voltages are those of one cell. Unless a source is named, they are our own choice from the ranges that data sheets give.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array

Curve: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]  # states of charge from 0 to 1, and their voltages

MAX_SOH_PCT = 150  # our own choice: no cell holds this much of its nominal capacity
MAX_LIKELY_SOH_PCT = 115  # our own choice: even a new cell holds less, unless its nominal capacity is wrong
OTHER_CHEMISTRY = "other-chemistry"  # the code of a warning that voltages do not fit the stated chemistry
MAX_SERIES = 300  # our own choice: so many cells in series pass 1000 V


@dataclass(frozen=True)
class Chemistry:
    """A family of cells, by its voltages from the lowest to the highest."""

    spellings: str  # a regular expression for the start of its name, in lower case and without punctuation
    over_discharged_v: float  # the lowest usual cut-off; a sound cell rests above it
    empty_v: float  # the highest usual cut-off; a discharge that ends above it is partial
    stored_v: float  # the typical cell of a lot rests between this and `full_v`
    nominal_v: float
    relaxed_full_v: float  # no full cell relaxes below this
    rested_full_v: float  # a cell that rests above this is full
    charged_v: float  # the lowest usual end of a full charge
    full_v: float  # the usual end of a full charge
    highest_v: float  # no type of cell is charged above this
    tested_v: tuple[float, float]  # a test programme stays between these, which suit nearly all types
    curve: Curve | None = None  # of its open-circuit voltage, if cellsift has one
    is_flat: bool = False  # its voltage hardly moves until it is nearly full or empty
    hysteresis_v: float = 0.02  # what a cell may sink after a charge without losing any

    @property
    def module_v(self) -> float:
        """From here on a voltage is nearer to that of two cells in series than to that of one."""
        return 1.5 * self.nominal_v

    def ocv_curve(self) -> tuple[Array, Array]:
        """States of charge from 0 to 1, and their open-circuit voltages. Only for a chemistry with a `curve`."""
        soc, ocv_v = np.array(self.curve, dtype=np.float64)
        return soc, ocv_v

    def series_that_fit(self, voltage_v: float, lowest_v: float | None = None) -> range:
        """The numbers of cells in series that have this voltage, if each lies between `lowest_v` and full."""
        fewest = max(1, math.ceil(voltage_v / (self.full_v + CHARGER_TOLERANCE_V / 5)))
        return range(fewest, math.floor(voltage_v / (lowest_v or self.stored_v)) + 1)

    def likeliest_series(self, voltage_v: float) -> int:
        """Of `series_that_fit`, or else of all numbers, the one that brings a cell nearest to its nominal voltage."""
        nearest = max(1, round(voltage_v / self.nominal_v))
        return min(self.series_that_fit(voltage_v), key=lambda series: abs(series - nearest), default=nearest)


CHARGER_TOLERANCE_V = 0.05  # what data sheets allow a charger beyond the end of charge
UNDER_LOAD_V = 0.55  # tests and cold cells go half a volt below the cut-off, and recover
PEAK_V = 0.2  # how far a charging pulse may pass the highest voltage

# Rounded from public measurements: Sunil et al. (2025) for NMC and LFP, and Wiggins et al. (Oak Ridge National
# Laboratory) for LMO.
_NMC_CURVE = (
    (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1),
    (2.6, 2.97, 3.16, 3.31, 3.48, 3.58, 3.65, 3.715, 3.815, 3.92, 4.015, 4.09, 4.19),
)
_LFP_CURVE = (
    (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.985, 1),
    (2.4, 2.87, 3.07, 3.2, 3.217, 3.242, 3.278, 3.294, 3.299, 3.303, 3.316, 3.336, 3.341, 3.346, 3.37, 3.55),
)
_LMO_CURVE = (
    (0, 0.06, 0.165, 0.27, 0.37, 0.48, 0.58, 0.69, 0.79, 0.9, 1),
    (3.0, 3.53, 3.72, 3.8, 3.865, 3.91, 3.95, 3.99, 4.045, 4.095, 4.18),
)

LFP = Chemistry(
    "lfp|lifepo|ifr[0-9]|lithiumironphosphate|磷酸铁锂|铁锂",
    over_discharged_v=2.0, empty_v=2.82, stored_v=3.15, nominal_v=3.2,
    relaxed_full_v=3.335, rested_full_v=3.38, charged_v=3.5, full_v=3.65, highest_v=3.9,
    tested_v=(2.5, 3.65), curve=_LFP_CURVE, is_flat=True, hysteresis_v=0.03,
)  # fmt: skip
NMC = Chemistry(
    "nmc|ncm|linimnco|三元",
    over_discharged_v=2.5, empty_v=3.02, stored_v=3.3, nominal_v=3.65,
    relaxed_full_v=4.05, rested_full_v=4.11, charged_v=4.09, full_v=4.2, highest_v=4.4,
    tested_v=(3.0, 4.2), curve=_NMC_CURVE,
)  # fmt: skip
CHEMISTRIES = {
    "lfp": LFP,
    "nmc": NMC,
    # NCA and LCO borrow the curve of NMC, the other layered oxide.
    "nca": replace(NMC, spellings="nca|linicoal", nominal_v=3.6),
    "lmo": replace(NMC, spellings="lmo|limn2o4|锰酸锂", over_discharged_v=2.0, nominal_v=3.75, curve=_LMO_CURVE),
    "lco": replace(NMC, spellings="lco|licoo|钴酸锂", nominal_v=3.7, highest_v=4.55),  # some are charged to 4.5 V
    "lto": Chemistry(
        "lto|li4ti|lithiumtitan|titanat|钛酸锂",
        over_discharged_v=1.5, empty_v=1.92, stored_v=2.1, nominal_v=2.3,
        relaxed_full_v=2.5, rested_full_v=2.62, charged_v=2.68, full_v=2.8, highest_v=3.0, tested_v=(1.8, 2.7),
    ),
    "sodium": Chemistry(
        "sodium|naion|natrium|[sn]ib$|钠",
        over_discharged_v=1.5, empty_v=2.02, stored_v=2.4, nominal_v=3.1,
        relaxed_full_v=3.75, rested_full_v=3.85, charged_v=3.88, full_v=4.1, highest_v=4.3, tested_v=(2.0, 3.9),
    ),
}  # fmt: skip
# Most lithium-ion cells are oxides. Of its limits, each is the mildest that LFP or an oxide has.
UNKNOWN = replace(NMC, spellings="", over_discharged_v=2.0, stored_v=3.2, nominal_v=3.6, highest_v=4.55)

# The kinds of battery that cellsift cannot judge: nickel, lead, zinc, primary lithium, and capacitors.
OTHER_KINDS = (
    r"(?i)(?:^|[^a-z])(?:ni\W?(?:mh|ca?d|zn|fe)|nickel\W?(?:metal|cadmium|zinc|iron)|eneloop|lead\W?(?:acid|gel)|"
    r"blei(?:akku|gel|s\w+re)?|agm|vrla|alkali(?:ne)?|zinc\W?(?:air|carbon)|non\W?rechargeable|primary\W?(?:li\w*|cell|"
    r"batter\w+)|lithium\W+(?:primary|metal)|(?:lithium\W?)?thionyl|li\W?(?:socl|so|mno|fes)[2₂]|cr\W?(?:123a?|20[123]\d)|"
    r"(?:er|ls)\W?(?:14250|14505|26500|33600|34615)|(?:super|ultra)\W?cap(?:acitor)?|(?:sealed|flooded)\W?lead|edlc|"
    r"silver\W?(?:oxide|zinc)|zinc\W?(?:chloride|bromi\w+|manganese)|nickel\W?hydr\w+|mercury\W?(?:oxide|cell)|"
    r"plomb|plomo|piombo|[hl]r(?:03|6|14|20|44)\b)s?(?:$|[^a-z])|镍氢|镍镉|铅酸|碱性|锂亚"
)

# These name one only as a cell's type. Anywhere else they may be initials or a colour.
OTHER_TYPES = r"(?i)\b(pb|sla|efb|gel|lead|blei|flooded|nickel|zinc|silver|mercury|primary|disposable|capacitor)\b"

# Where LFP rests from 5% to 99% of its charge, and where most of a lot does. Oxides are there only when nearly empty.
LFP_RESTS_V, LFP_MOSTLY_RESTS_V = (3.15, 3.38), (3.25, 3.36)
LFP_PLATEAU_V = (3.2, 3.4)  # under a slow load: Yang et al., eq. 1
_LFP_WORKS_V, _LFP_SPREAD_V = (2.95, 3.45), 0.3  # under any usual load; no oxide is so flat


def chemistry_of(name: str | None) -> Chemistry:
    return CHEMISTRIES.get(name or "", UNKNOWN)


def looks_like_lfp(typical_v: float, spread_v: float = 0.0) -> bool:
    """Whether a cell in use is on LFP's plateau. `spread_v` is over the middle 80% of the charge that passed."""
    return _LFP_WORKS_V[0] < typical_v < _LFP_WORKS_V[1] and spread_v < _LFP_SPREAD_V


def by_chemistry(fact: Callable[[Chemistry], float]) -> pl.Expr:
    """The fact for each row of a table with the column `chemistry`."""
    facts = {name: fact(chemistry) for name, chemistry in CHEMISTRIES.items()}
    return pl.col("chemistry").replace_strict(facts, default=fact(UNKNOWN), return_dtype=pl.Float64)


def nominal_voltage_v() -> pl.Expr:
    """Of each cell or module in a table with `chemistry` and `cells_in_series`."""
    return by_chemistry(lambda chemistry: chemistry.nominal_v) * pl.col("cells_in_series").fill_null(1)


def chemistry_key(text: str) -> str:
    """'LiFePO4' gives 'lfp' and 'NCM 811' gives 'nmc'. Other text comes back in lower case."""
    squeezed = re.sub(r"[\W_]", "", text.lower())
    return next((key for key, own in CHEMISTRIES.items() if re.match(own.spellings, squeezed)), text.strip().lower())
