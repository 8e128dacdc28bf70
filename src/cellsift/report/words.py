"""The words that the terminal, the reports and the web app share: on packs, on a lot's standing, and on safety checks.

The command line imports this as it starts, so it needs neither NumPy nor polars.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from cellsift.core.wording import count, rounded, some

VERDICTS = {
    "keep": "Keep the pack as it is",
    "balance": "Balance the pack; it need not be opened",
    "open": "Open the pack",
    "cannot-tell": "This log cannot tell whether to open the pack",
}
LOW_ADVICE = "Balancing restores the charge. Take such a cell out only if it falls behind again."
_CLAIMS = {"soh_pct": "SOH {:.0f}%", "capacity_ah": "capacity {:.1f} Ah", "soc_pct": "state of charge {:.0f}%"}
_WORTH_REPLACING = 1.05  # times the balanced capacity; our own choice: a smaller gain does not repay the labour
_BARRED = {"quarantine": "in quarantine", "hold": "on hold"}
# By safety flag: what is checked, and how a pass is put.
_CHECKS = {
    "damaged": ("damage", "No damage was noted"),
    "expired": ("expiry date", "It has not expired"),
    "overheated": ("overheating", "It did not overheat"),
    "low-insulation": ("insulation", "Insulation is sound"),
    "over-discharged": ("deep discharge", "Voltage is not too low"),
    "overcharged": ("overcharge", "Voltage is not too high"),
    "self-discharge": ("self-discharge", "It holds its voltage at rest"),
    "drifting": ("voltage drift", "It keeps up with the rest of its string"),
    "high-resistance": ("resistance", "Resistance is normal for its lot"),
}
CHECKED_FOR = {flag: subject for flag, (subject, _) in _CHECKS.items()}
_WITHIN_LIMITS = ("over-discharged", "overcharged")


def is_for_buyer(summary: Mapping[str, Any]) -> bool:
    """Whether a screening is of closed packs alone. Routes and full tests mean little until one is taken apart."""
    return "packs" in summary and set(summary["tests"]) <= {"pack"} and not summary["counts"]["measured"]


def still_open(pack: Mapping[str, Any]) -> str:
    """What the log cannot show; empty if it shows all."""
    return "; ".join(gap["what"].lower() for gap in pack["not_shown"])


def groups_apart(figures: Mapping[str, Any]) -> str:
    """The spread to expect between a planned pack's groups. It is rounded up."""
    expected_pct, high_pct = figures["expected_spread_pct"], figures["expected_spread_high_pct"]
    if high_pct is None:
        return f"{rounded(expected_pct, 1, up=True)}% or more apart in capacity"
    if high_pct == expected_pct:
        return f"{rounded(expected_pct, 2, up=True):.2f}% apart in capacity"
    expected_pct, high_pct = (rounded(value, 1, up=True) for value in (expected_pct, high_pct))
    return f"about {expected_pct}% apart in capacity (90% sure: under {high_pct}%)"


def capacity_range(pack: Mapping[str, Any], name: str) -> str:
    """The interval of the pack's "usable", "balanced" or "replaced" capacity."""
    low_ah, high_ah = pack[f"{name}_low_ah"], pack[f"{name}_high_ah"]
    return f"at least {low_ah:.1f} Ah" if high_ah is None else f"{low_ah:.1f} to {high_ah:.1f} Ah"


def usable_when(pack: Mapping[str, Any]) -> str:
    """The heading of the usable capacity. It is not "now" if there are other logs, or if charge is leaking away."""
    if files := pack.get("capacity_from"):
        return f"Usable at the time of {' and '.join(files)}"
    return "Usable when logged" if pack.get("loses_charge") else "Usable now"


def capacity_notes(pack: Mapping[str, Any]) -> list[str]:
    """Why there is no capacity, or why it may have fallen since."""
    if because := pack.get("no_capacity_because"):
        return [f"{because}, so no capacity is given for the pack."]
    leaks = "basis" in pack and pack.get("loses_charge")
    return ["The pack gives less as a cell loses charge, and nothing once that cell is empty."] if leaks else []


def low_in_charge(pack: Mapping[str, Any]) -> str:
    """The cells that lie low and show no other fault; empty if there are none."""
    if not (cells := [cell["cell_id"] for cell in pack.get("low_cells", ())]):
        return ""
    return f"{count(len(cells), 'cell')} ({some(cells)}). {LOW_ADVICE}"


def worth_replacing(pack: Mapping[str, Any]) -> bool:
    """Whether to name the weakest modules. Every pack has some, but replacing them may gain nothing."""
    replaced_ah, balanced_ah = pack["replaced_ah"] or 0, pack["balanced_ah"] or 0
    return bool(pack["verdict"] != "keep" and replaced_ah > _WORTH_REPLACING * balanced_ah)


def claimed(pack: Mapping[str, Any]) -> str:
    """What the pack's BMS says of it; empty if it says nothing."""
    claims = pack.get("bms_claims", {})
    return ", ".join(words.format(claims[name]) for name, words in _CLAIMS.items() if name in claims)


def left_over(routes: Iterable[str]) -> str:
    """From the routes of the cells that were not placed. Only one that is fit for reuse is called a spare."""
    tally = Counter(routes)
    spares = count(tally.pop("reuse", 0), "spare")
    if not tally:
        return spares
    unfit = count(tally.total(), "more cell is", "more cells are")
    barred = ", ".join(f"{tally[route]:,} {where}" for route, where in _BARRED.items() if tally[route])
    return f"{spares}; {unfit} not fit for reuse" + f" ({barred})" * bool(barred)


def standing_words(summary: Mapping[str, Any]) -> str:
    """From a screening's summary. Empty for that of an earlier release."""
    if not (standing := summary.get("standing")):
        return ""
    counts, asked, to_go = summary["counts"], len(summary["suggested"]), standing["full_tests_to_go"]
    words = [f"{standing['settled']:,} of {counts['cells']:,} settled."]
    if asked:
        if standing["settled"] == counts["cells"]:
            words = [f"Not finished, though all {counts['cells']:,} have a route."]
        words.append("Measure this one next." if asked == 1 else f"Measure these {asked:,} next.")
        if 0 < counts["retest"] < asked:
            words.append("Those that have a route already check the estimates.")
        unknown = "They will show how many more need a full test."
        more = f"About {count(to_go or 0, 'more full test')} to go."
        words.append(unknown if to_go is None else more if to_go > asked else "That is probably the last round.")
    if counts["reuse"] and counts["estimated"]:
        below, limit_pct = standing["expected_below_limit"], summary["settings"]["reuse_limit"]
        number = "fewer than one is" if below < 1 else f"about {count(round(below), 'is', 'are')}"
        words.append(f"Of the {counts['reuse']:,} for reuse, {number} expected below {limit_pct:g}%.")
    return " ".join(words)


def accuracy_words(summary: Mapping[str, Any]) -> str:
    """From a screening's summary. Empty if no model has been tried on measured cells."""
    from cellsift.soh.validation import beats  # the command line starts without NumPy

    model, checked = summary["model"] or {}, summary["validation"]
    if checked["mape_pct"] is None:
        return ""
    if points := model.get("half_width_soh_points") or checked.get("half_width_soh_points"):
        words = f"Estimates are good to about ±{count(max(round(points), 1), 'point')} of SOH."
    else:
        words = f"On the measured cells, estimates were {checked['mape_pct']:.1f}% off on average."
    if not beats(checked["mape_pct"], checked["mean_only_mape_pct"]):
        words += " That hardly beats giving every cell the average, so do not rank cells by them."
    return words


def checks_in_words(checks: Mapping[str, str]) -> dict[str, str]:
    """A cell's safety checks under the headings that have any, from each one's outcome."""
    passed = {flag: words for flag, (_, words) in _CHECKS.items() if checks.get(flag) == "passed"}
    if all(flag in passed for flag in _WITHIN_LIMITS):
        passed |= dict.fromkeys(_WITHIN_LIMITS, "Voltage is within its limits")

    def subjects(outcome: str) -> str:
        return ", ".join(CHECKED_FOR[flag] for flag, own in checks.items() if own == outcome)

    lines = {
        "Failed for": subjects("failed"),
        "Cleared of": subjects("cleared"),
        "Passed": " ".join(f"{words}." for words in dict.fromkeys(passed.values())),
        "Not checked for": subjects("not made"),
    }
    return {heading: text for heading, text in lines.items() if text}
