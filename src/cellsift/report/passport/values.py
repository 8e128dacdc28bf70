"""The values of a passport, each with what it rests on. What is not known is left out."""

from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any, NamedTuple
from urllib.parse import quote

from cellsift.core.chemistry import CHEMISTRIES
from cellsift.core.errors import UsageError
from cellsift.report.passport.details import Details
from cellsift.report.statements import ENDED, Trace, pack_resistance_mohm, rounded, series_groups


class Value(NamedTuple):
    """`source` is declared, recorded, measured, calculated or estimated. A `bound` holds nine times in ten."""

    value: Any
    source: str
    basis: str
    bound: Mapping[str, float | None] = {}


def known_values(pack: Trace, details: Details) -> dict[str, Value]:
    """All that the stock and the maker know of the pack, by the keys of `fields.SCHEMAS`."""
    declared = {key: _for_pack(value, pack["serial"]) for key, value in details.values.items()}
    values = dict(_from_stock(pack)) | {key: Value(v, "declared", "the maker's details") for key, v in declared.items()}
    if built := (pack["dates"] or {}).get("built"):
        values["pack.manufactured"] = Value(built, "recorded", "the day on which the pack was marked as built")
    _require_fitting_voltages(values, details)
    return values | dict(_remaining(pack, values))


def _for_pack(value: Any, serial: str) -> Any:
    """A detail with the serial number in place of `{serial}`, so that one file serves many packs."""
    if isinstance(value, dict):
        return {key: _for_pack(item, serial) for key, item in value.items()}
    if isinstance(value, list):
        return [_for_pack(item, serial) for item in value]
    return value.replace("{serial}", quote(serial)) if isinstance(value, str) else value


def _from_stock(pack: Trace) -> Iterator[tuple[str, Value]]:
    cells, figures = pack["cells"], pack["figures"] or {}
    yield "serial", Value(pack["serial"], "recorded", "the stock")
    if pack["status"] not in ENDED:
        yield "pack.life_cycle_stage", Value("repurposed", "recorded", "the pack is made of used cells")
    if figures.get("chemistry") in CHEMISTRIES and figures["voltage_v"]:
        basis = "the typical voltage of the chemistry, times the cells in series"
        yield "ratings.nominal_voltage_v", Value(figures["voltage_v"], "calculated", basis)
    if cells and all(cell["nominal_ah"] for cell in cells):
        rated_ah = min(sum(cell["nominal_ah"] for cell in group) for group in series_groups(pack))
        basis = "the rating of a group's cells when they were new; RemainingCapacity is what the pack holds now"
        yield "ratings.capacity_ah", Value(rounded(rated_ah, 3), "calculated", basis)
    if pack_mohm := pack_resistance_mohm(pack):
        cell_mohm = fmean(cell["resistance_mohm"] for cell in cells)
        basis = "the mean of the used cells, as tested"
        yield "performance.cell_resistance_mohm", Value(cell_mohm, "measured", basis)
        basis = "the cells as connected; joints, cables and the BMS add to it"
        yield "performance.pack_resistance_mohm", Value(pack_mohm, "estimated", basis, {"at_most": None})


def _remaining(pack: Trace, values: Mapping[str, Value]) -> Iterator[tuple[str, Value]]:
    """The pack's capacity, and what follows from it."""
    cells, figures = pack["cells"], pack["figures"] or {}
    usable_ah, low_ah = figures.get("usable_ah"), figures.get("usable_low_ah")
    dates = [cell["capacity_date"] for cell in cells]
    if usable_ah is None or not dates or not all(dates):
        return
    measured = all(cell["capacity_source"] == "measured" for cell in cells)
    source = "calculated" if measured else "estimated"

    def scaled(factor: float, basis: str) -> Value:
        bound = {} if measured else {"at_least": low_ah and rounded(low_ah * factor, 3)}
        return Value(rounded(usable_ah * factor, 3), source, basis, bound)

    tested = Value(min(dates), "recorded", "the day of the oldest test on which a cell's capacity rests")
    yield "remaining_ah", scaled(1, "the weakest group, from its cells; the pack itself was not tested")
    yield "capacity_date", tested
    if voltage := values.get("ratings.nominal_voltage_v"):
        energy = scaled(voltage.value / 1000, "remaining capacity times nominal voltage")
        yield "remaining_kwh", energy._replace(source="estimated")
        yield "energy_date", tested
    if rated := values.get("ratings.capacity_ah"):

        def fade_pct(capacity_ah: float) -> float:
            return rounded(max(100 * (1 - capacity_ah / rated.value), 0), 1, up=True)

        bound = {} if measured else {"at_most": None if low_ah is None else fade_pct(low_ah)}
        yield "capacity_fade_pct", Value(fade_pct(usable_ah), source, "remaining against rated capacity", bound)


def _require_fitting_voltages(values: Mapping[str, Value], details: Details) -> None:
    """Refuse limits that were written for one cell, or for a pack of another layout."""
    low, nominal, high = (values.get(f"ratings.{name}_voltage_v") for name in ("min", "nominal", "max"))
    if nominal and ((low and low.value > nominal.value) or (high and high.value < nominal.value)):
        raise UsageError(
            "bad-detail",
            "the nominal {voltage_v:g} V of {serial} is not between ratings.min_voltage_v and ratings.max_voltage_v",
            "Give the limits of this whole pack, or correct ratings.nominal_voltage_v",
            place=details.path,
            voltage_v=nominal.value,
            serial=values["serial"].value,
        )
