"""A pack's figures in words, for the report and the terminal alike."""

from collections.abc import Mapping
from typing import Any

VERDICTS = {
    "keep": "Keep the pack as it is",
    "balance": "Balance the pack; it need not be opened",
    "open": "Open the pack",
    "cannot-tell": "This log cannot tell whether to open the pack",
}
_CLAIMS = {"soh_pct": "SOH {:.0f}%", "capacity_ah": "capacity {:.1f} Ah", "soc_pct": "state of charge {:.0f}%"}
_WORTH_REPLACING = 1.05  # times the balanced capacity; our own choice: a smaller gain does not repay the labour


def capacity_range(pack: Mapping[str, Any], name: str) -> str:
    """The interval of the pack's "usable", "balanced" or "replaced" capacity."""
    low_ah, high_ah = pack[f"{name}_low_ah"], pack[f"{name}_high_ah"]
    return f"at least {low_ah:.1f} Ah" if high_ah is None else f"{low_ah:.1f} to {high_ah:.1f} Ah"


def worth_replacing(pack: Mapping[str, Any]) -> bool:
    """Whether to name the weakest modules. Every pack has some, but replacing them may gain nothing."""
    return bool(pack["verdict"] != "keep" and pack["replaced_ah"] > _WORTH_REPLACING * pack["balanced_ah"])


def claimed(pack: Mapping[str, Any]) -> str:
    """What the pack's BMS says of it; empty if it says nothing."""
    claims = pack.get("bms_claims", {})
    return ", ".join(words.format(claims[name]) for name, words in _CLAIMS.items() if name in claims)
