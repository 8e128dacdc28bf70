"""The values of a passport, each with what it rests on. What is not known is left out."""

from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any, NamedTuple
from urllib.parse import quote

from cellsift.core.chemistry import CHEMISTRIES, chemistry_of
from cellsift.core.errors import UsageError
from cellsift.core.flags import SAFETY_FLAGS
from cellsift.core.wording import rounded
from cellsift.report.passport.details import DETAILS, TEXT, Details
from cellsift.report.statements import ENDED, Trace, pack_life, pack_resistance_mohm, series_groups

# Regulation (EU) 2023/1542, Article 3, on remanufacturing. We read its 3% between cells as points of SOH.
REMANUFACTURED_MIN_PCT, REMANUFACTURED_SOH_POINTS = 90.0, 3.0
_LOWEST_OF_NOMINAL = 0.4  # our own choice: below every usual cut-off, of which sodium's is the lowest, at 0.48
_EVENTS = "condition.harmful_events"


class Value(NamedTuple):
    """`source` is declared, recorded, measured, calculated or estimated. A `bound` holds nine times in ten."""

    value: Any
    source: str
    basis: str
    bound: Mapping[str, float | None] = {}


def known_values(pack: Trace, details: Details) -> dict[str, Value]:
    """All that the stock and the maker know of the pack, by the keys of `draft.SCHEMAS`."""
    declared = {key: _for_pack(key, value, pack["serial"]) for key, value in details.of(pack).items() if key in DETAILS}
    values = dict(_from_stock(pack)) | {key: Value(v, "declared", "the maker's details") for key, v in declared.items()}
    if built := (pack["dates"] or {}).get("built"):
        values["pack.manufactured"] = Value(built, "recorded", "the day on which the pack was marked as built")
    _require_fitting_voltages(pack, values, details)
    values |= _lifetime(pack, values)
    if events := list(_recorded_events(pack)):
        basis = "the cells that went to quarantine in this pack, and any events that the maker has added"
        values[_EVENTS] = Value(events + declared.get(_EVENTS, []), "recorded", basis)
    for key in (key for key in declared if key.startswith("condition.self_discharge")):
        if "condition.date" not in values:
            cause, remedy = "{key} has no date", "Give condition.date too"
            raise UsageError("bad-detail", cause, remedy, place=details.path, key=key)
        values[f"{key}.date"] = values["condition.date"]
    values |= dict(_remaining(pack, values))
    if declared.get("pack.life_cycle_stage") == "remanufactured" and (why := _not_remanufactured(pack, values)):
        cause = "{serial} cannot be called remanufactured: {why}"
        remedy = "The Regulation asks for {pct:g}% of the original capacity, and cells within {gap:g} points of SOH. "
        remedy += "Leave pack.life_cycle_stage out, or choose another"
        facts = {"serial": pack["serial"], "why": why, "pct": REMANUFACTURED_MIN_PCT, "gap": REMANUFACTURED_SOH_POINTS}
        raise UsageError("not-remanufactured", cause, remedy, place=details.path, **facts)
    return values


def _for_pack(key: str, value: Any, serial: str) -> Any:
    """An address or a document's id with the serial number in place of `{serial}`. Names and texts stay as they are."""
    if isinstance(value, dict):
        return value | ({"file": _for_pack(key, value["file"], serial)} if "file" in value else {})
    if isinstance(value, list):
        return [_for_pack(key, item, serial) for item in value]
    return value.replace("{serial}", quote(serial)) if isinstance(value, str) and DETAILS[key].kind != TEXT else value


def _recorded_events(pack: Trace) -> Iterator[dict[str, str]]:
    for event in pack.get("harmful_events", ()):
        what = "; ".join(f"{flag}: {flag.meaning}" for flag in SAFETY_FLAGS if flag in event["flags"]) or "failed"
        yield {"date": event["date"], "event": f"A cell in group {', '.join(map(str, event['groups']))} ({what})"}


def _when_new_ah(pack: Trace) -> float | None:
    """The rating of the smallest group's cells."""
    if not pack["cells"] or not all(cell["nominal_ah"] for cell in pack["cells"]):
        return None
    return float(min(sum(cell["nominal_ah"] for cell in group) for group in series_groups(pack)))


def _not_remanufactured(pack: Trace, values: Mapping[str, Value]) -> str | None:
    """What the pack misses of the definition. An estimate counts by its bounds, and a lower rating helps nothing."""
    lows, highs = (
        [cell[end if cell["capacity_source"] == "estimated" else "soh_pct"] for cell in pack["cells"]]
        for end in ("soh_low_pct", "soh_high_pct")
    )
    remaining, new_ah = values.get("remaining_ah"), _when_new_ah(pack)
    low_ah = remaining and remaining.bound.get("at_least", remaining.value)
    if not (low_ah and new_ah) or None in (*lows, *highs):
        return "the health of its cells is not known well enough"
    share_pct = rounded(100 * low_ah / max(new_ah, values["ratings.capacity_ah"].value), 1)
    if share_pct < REMANUFACTURED_MIN_PCT:
        return f"it is known to hold only {share_pct:g}% of its original capacity"
    points = rounded(max(highs) - min(lows), 1, up=True)
    return f"its cells may be {points:g} points of SOH apart" if points > REMANUFACTURED_SOH_POINTS else None


def _from_stock(pack: Trace) -> Iterator[tuple[str, Value]]:
    cells, figures = pack["cells"], pack["figures"] or {}
    yield "serial", Value(pack["serial"], "recorded", "the stock")
    if pack["status"] not in ENDED:
        yield "pack.life_cycle_stage", Value("repurposed", "recorded", "the pack is made of used cells")
    if figures.get("chemistry") in CHEMISTRIES and figures["voltage_v"]:
        basis = "the typical voltage of the chemistry, times the cells in series"
        yield "ratings.nominal_voltage_v", Value(figures["voltage_v"], "calculated", basis)
    if rated_ah := _when_new_ah(pack):
        basis = "the rating of a group's cells when they were new; RemainingCapacity is what the pack holds now"
        yield "ratings.capacity_ah", Value(rounded(rated_ah, 3), "calculated", basis)
    if pack_mohm := pack_resistance_mohm(pack):
        cell_mohm = fmean(cell["resistance_mohm"] for cell in cells)
        basis = "the mean of the used cells, as tested"
        yield "performance.cell_resistance_mohm", Value(rounded(cell_mohm, 3, up=True), "measured", basis)
        basis = "the cells as connected; joints, cables and the BMS add to it"
        resistance = Value(rounded(pack_mohm, 3, up=True), "estimated", basis, {"at_most": None})
        yield "performance.pack_resistance_mohm", resistance


def _remaining(pack: Trace, values: Mapping[str, Value]) -> Iterator[tuple[str, Value]]:
    """The pack's capacity, and what follows from it."""
    cells, figures = pack["cells"], pack["figures"] or {}
    usable_ah, low_ah = figures.get("usable_ah"), figures.get("usable_low_ah")
    dates = [cell["capacity_date"] for cell in cells]
    if usable_ah is None or not dates or not all(dates):
        return
    measured = all(cell["capacity_source"] == "measured" for cell in cells)
    source = "calculated" if measured else "estimated"
    basis = "the weakest group, from its cells; the pack itself was not tested"
    tested = Value(min(dates), "recorded", "the day of the oldest test on which a cell's capacity rests")
    if test := pack.get("final_test"):
        usable_ah, measured, source, basis = test["capacity_ah"], True, "measured", "a capacity test of the whole pack"
        tested = Value(test["date"], "recorded", "the day of that test")

    def scaled(factor: float, basis: str) -> Value:
        bound = {} if measured else {"at_least": low_ah and rounded(low_ah * factor, 3)}
        return Value(rounded(usable_ah * factor, 3), source, basis, bound)

    yield "remaining_ah", scaled(1, basis)
    if voltage := values.get("ratings.nominal_voltage_v"):
        energy = scaled(voltage.value / 1000, f"in kWh: the nominal voltage times the capacity ({basis})")
        yield "remaining_kwh", energy._replace(source="calculated" if test else "estimated")
        yield "capacity_date", tested
    if rated := values.get("ratings.capacity_ah"):

        def fade_pct(capacity_ah: float) -> float:
            return rounded(max(100 * (1 - capacity_ah / rated.value), 0), 1, up=True)

        bound = {} if measured else {"at_most": None if low_ah is None else fade_pct(low_ah)}
        yield "capacity_fade_pct", Value(fade_pct(usable_ah), source, "remaining against rated capacity", bound)


def _lifetime(pack: Trace, values: Mapping[str, Value]) -> dict[str, Value]:
    """The lower bound of the pack's life, unless the maker declares a life, or another end of life."""
    life, end = pack_life(pack), values.get("lifetime.exhausted_at_pct")
    if not life or "lifetime.cycles" in values or (end and end.value != life.end_of_life_pct):
        return {}
    threshold = Value(life.end_of_life_pct, "recorded", "the end of life of the cells' forecast")
    cycles = Value(life.cycles, "estimated", f"a lower bound, {life.meaning}", {"at_least": life.cycles})
    return {"lifetime.cycles": cycles, "lifetime.exhausted_at_pct": end or threshold}


def _require_fitting_voltages(pack: Trace, values: Mapping[str, Value], details: Details) -> None:
    """Refuse limits that are mistyped, or were written for one cell or for a pack of another layout."""
    nominal, chemistry = values.get("ratings.nominal_voltage_v"), chemistry_of((pack["figures"] or {}).get("chemistry"))
    shares = {"min": (_LOWEST_OF_NOMINAL, 1), "max": (1, chemistry.highest_v / chemistry.nominal_v)}
    for end, (low, high) in shares.items():
        limit = values.get(key := f"ratings.{end}_voltage_v")
        if nominal and limit and not low <= limit.value / nominal.value <= high + 1e-9:
            cause = "{key} cannot be {limit_v:g} V, since {serial} has a nominal {voltage_v:g} V"
            remedy = "Give the limit of this whole pack, from {low_v:.1f} to {high_v:.1f} V"
            facts = {"key": key, "limit_v": limit.value, "voltage_v": nominal.value, "serial": pack["serial"]}
            ends = {"low_v": low * nominal.value, "high_v": high * nominal.value}
            raise UsageError("bad-detail", cause, remedy, place=details.path, **facts, **ends)
