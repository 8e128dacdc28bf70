"""Whether a pack needs opening: what it gives now, what limits it, and what would give more."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Array, floats
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.wording import count, some
from cellsift.fast_tests.pack_log.states import States

WEAK_SHARE = 0.88  # a module below this share of the typical one is worth the labour of replacing
WORTH_BALANCING = 0.05  # of the capacity that balancing would give
_FAULTS = "|".join(SAFETY_FLAGS)
_FULL_CYCLE = "one slow charge (C/10 to C/3) from the pack's lower cut-off to its upper one, with a rest before it"


_GRAVEST_FIRST = ("open", "cannot-tell", "balance", "keep")
Verdict: TypeAlias = dict[str, Any]  # `pack`, `verdict`, `reason`, the test that it is `settled_by`, and its figures


def summarised(verdicts: list[Verdict]) -> dict[str, Any]:
    """Each pack's verdict, and before them the gravest."""
    gravest = min(verdicts, key=lambda own: _GRAVEST_FIRST.index(own["verdict"]))
    return {"verdict": gravest["verdict"], "verdict_reason": gravest["reason"], "packs": verdicts}


@dataclass(frozen=True)
class Usable:
    """In ampere-hours. A string stops when its first module is full, and when its first is empty."""

    now_ah: float
    balanced_ah: float
    replaced_ah: float
    top: int  # the module that limits it there
    bottom: int
    worst: list[int]


def usable(capacity_ah: Array, soc: Array) -> Usable:
    """Replacing is of the weakest twentieth, by modules no weaker than the rest, and with balancing."""
    room_ah, held_ah = capacity_ah * (1 - soc), capacity_ah * soc
    order = np.argsort(capacity_ah, kind="stable")[: np.isfinite(capacity_ah).sum()]
    worst = order[: max(1, round(len(order) / 20))]
    now_ah = max(float(np.nanmin(room_ah) + np.nanmin(held_ah)), 0.0)
    top, bottom = int(np.nanargmin(room_ah)), int(np.nanargmin(held_ah))
    return Usable(
        now_ah, float(capacity_ah[order[0]]), float(capacity_ah[order[len(worst)]]), top, bottom, worst.tolist()
    )


def verdict(
    name: str, modules: pl.DataFrame, states: States | None, capacity_ah: Array, soc: Array, basis: str
) -> Verdict:
    """`modules` are the pack's rows of the results, in the order of the arrays."""
    ids, figures = modules["cell_id"], dict[str, Any](modules=modules.height)
    if states is not None:
        gives = usable(capacity_ah, soc)
        figures |= {
            "basis": basis,
            "usable_ah": round(gives.now_ah, 2),
            "balanced_ah": round(gives.balanced_ah, 2),
            "replaced_ah": round(gives.replaced_ah, 2),
            "limits_top": ids[gives.top],
            "limits_bottom": ids[gives.bottom],
            "worst_modules": ids.gather(gives.worst).to_list(),
            "soc_spread_pct": round(100 * float(np.nanmax(soc) - np.nanmin(soc)), 1),
        }

    def answer(word: str, reason: str, settled_by: str | None = None) -> Verdict:
        return {"pack": name, "verdict": word, "reason": reason, "settled_by": settled_by, **figures}

    def flagged(pattern: str) -> pl.DataFrame:
        return modules.filter(pl.col("flags").str.contains(pattern))

    if (faulty := flagged(_FAULTS)).height:
        flags = faulty["flags"].str.extract_all(_FAULTS).explode().unique().sort()
        return answer(
            "open",
            f"{count(faulty.height, 'module has', 'modules have')} a safety flag ({some(flags)}): "
            f"{some(faulty['cell_id'])}.",
        )
    if states is None:
        return answer(
            "cannot-tell",
            "The log holds no charge or discharge of three or more like modules, so capacities cannot be compared.",
            _FULL_CYCLE,
        )
    measured = (modules["capacity_source"] == "measured").to_numpy() & np.isfinite(floats(modules, "capacity_ah"))
    share = capacity_ah / np.nanmedian(capacity_ah)
    doubt = np.where(measured, 0, states.share_doubt)
    if (weak := share * (1 + doubt) < WEAK_SHARE).any():
        return answer(
            "open",
            f"{count(int(weak.sum()), 'module holds', 'modules hold')} far less than the rest, "
            f"the weakest {100 * np.nanmin(share):.0f}% of the typical one: {some(ids.filter(weak))}. "
            "Balancing cannot give that back.",
        )
    if (spent := modules.filter(route="recycle")).height:
        return answer(
            "open",
            f"{count(spent.height, 'module is', 'modules are')} below the reuse limit: {some(spent['cell_id'])}.",
        )
    if (blind := flagged("sensor-")).height:
        reason = (
            f"The voltage of {some(blind['cell_id'])} was not read. "
            "A dead sensor and a shorted module look alike in a log."
        )
        return answer(
            "cannot-tell",
            reason,
            "the same log, after those modules were checked with a meter and their sensors mended",
        )
    if (odd := flagged("odd-curve")).height:
        return answer(
            "cannot-tell",
            f"The curve of {some(odd['cell_id'])} is unlike the others'. The module, a joint or a sensor is at fault.",
            "the same log, after those modules' voltages and joints were checked with a meter",
        )
    if not states.conclusive or np.nanmedian(doubt) > 0.06:
        cause = (
            "shows curves too unlike each other"
            if states.conclusive
            else "does not take modules both to empty and to full"
        )
        reason = (
            f"The log {cause}, so a weak module could hide in it. The modules look about "
            f"{figures['soc_spread_pct']:.0f} points apart in state of charge."
        )
        return answer("cannot-tell", reason, _FULL_CYCLE)
    if (unsure := share * (1 - doubt) < 0.95 * WEAK_SHARE).any():
        return answer(
            "cannot-tell",
            f"The log cannot rule out that {some(ids.filter(unsure))} hold far less than the rest.",
            f"a full capacity test of those modules, or {_FULL_CYCLE}",
        )
    lost = 1 - gives.now_ah / gives.balanced_ah
    if lost > WORTH_BALANCING:
        return answer(
            "balance",
            f"The modules are alike in capacity, but {figures['soc_spread_pct']:.0f} points apart in state of charge. "
            f"That costs {100 * lost:.0f}% of what the pack could give.",
        )
    return answer(
        "keep",
        "The modules are alike in capacity and in state of charge. Balancing would add only "
        f"{100 * max(lost, 0):.1f}%.",
    )
