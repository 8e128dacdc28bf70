"""What cellsift assumes about each cell chemistry."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Chemistry:
    nominal_v: float
    over_discharged_v: float  # the lowest usual cut-off; a sound cell rests above it
    empty_v: float  # the highest usual cut-off; a discharge that ends above it is partial
    charged_v: float  # the lowest usual end of a full charge
    rested_full_v: float  # a full cell still rests above this


CHEMISTRIES = {
    "lfp": Chemistry(3.2, 2.0, 2.82, 3.5, 3.38),
    "nmc": Chemistry(3.65, 2.5, 3.02, 4.09, 4.11),
    "nca": Chemistry(3.6, 2.5, 3.02, 4.09, 4.11),
    "lmo": Chemistry(3.75, 2.0, 3.02, 4.09, 4.11),
    "lco": Chemistry(3.7, 2.5, 3.02, 4.09, 4.11),
}
# Where the chemistry is not known, only a voltage that is too low for all of them counts.
OVER_DISCHARGED_ANY_V = min(chemistry.over_discharged_v for chemistry in CHEMISTRIES.values())

_SPELLINGS = {
    "lfp": r"lfp|lifepo|lithiumironphosphate|磷酸铁锂|铁锂",
    "nmc": r"nmc|ncm|linimnco|三元",
    "nca": r"nca|linicoal",
    "lmo": r"lmo|limn2o4|锰酸锂",
    "lco": r"lco|licoo|钴酸锂",
}


def chemistry_key(text: str) -> str:
    """'LiFePO4' gives 'lfp' and 'NCM 811' gives 'nmc'. Other text comes back in lower case."""
    squeezed = re.sub(r"[\W_]", "", text.lower())
    return next((key for key, pattern in _SPELLINGS.items() if re.match(pattern, squeezed)), text.strip().lower())
