"""What a BMS logs beside its cells: the pack's voltage, and its own SOC, SOH and capacity."""

from collections.abc import Mapping

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.messages import Message
from cellsift.core.records import BmsClaims, median_cell_v
from cellsift.io.remarks import ReadContext
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.structure import Column, TableStructure
from cellsift.io.tables.vocabularies import AMPERE_HOURS, PERCENT, VOLTS

_BMS = Vocabulary({
    "pack_v": Role(
        "pack voltage|total voltage|string voltage|stack voltage|sum voltage|pack volts:v|pack v:v|pack|v tot|v total"
        "|u tot|v pack|u pack|v bat|v batt|u bat|gesamtspannung|总电压|总压",
        VOLTS,
    ),
    "soc_pct": Role("soc|state of charge|battery soc|pack soc|bms soc|rsoc|荷电状态", PERCENT),
    "soh_pct": Role("soh|state of health|battery soh|pack soh|bms soh|健康状态|健康度", PERCENT),
    "claimed_ah": Role("full capacity|full charge capacity|fcc|total capacity|pack capacity|满充容量", AMPERE_HOURS),
})  # fmt: skip
_MAX_PCT, _MAX_PACK_AH = 120, 1500  # our own choice: a larger claim is in some other unit
# Our own choice: the cells add up if they are within half a cell, or within a pack sensor's error, of the pack.
_SUM_CELLS, _SUM_SHARE = 0.5, 0.01
_SAMPLED_ROWS = 2000  # enough for a median


def bms_columns(table: TableStructure, cells: Mapping[str, Column]) -> dict[str, Column]:
    """The claims' columns by role and, in a string log, that of `pack_v`."""
    found: dict[str, Column] = {}
    taken = {column.position for column in cells.values()}
    for i in (i for i in table.unused_positions() if i not in taken):
        header = table.headers[i]
        if match := _BMS.match(header):
            found.setdefault(match.role, Column(i, header, _BMS.units(match.role), match.unit))
    if not cells:
        found.pop("pack_v", None)
    elif "voltage_v" in table.columns:
        found.setdefault("pack_v", table.columns["voltage_v"])
    return found


def claims_in(numbers: Mapping[str, Array]) -> BmsClaims:
    """The last usable value of each claim. A BMS that does not know its SOH or capacity writes 0."""

    def last(role: str, highest: float) -> float | None:
        if (values := numbers.get(role)) is None or not (values > 0).any():
            return None
        usable = values[((values >= 0) if role == "soc_pct" else (values > 0)) & (values <= highest)]
        return float(usable[-1]) if usable.any() else None

    return BmsClaims(last("soc_pct", _MAX_PCT), last("soh_pct", _MAX_PCT), last("claimed_ah", _MAX_PACK_AH))


def cells_in_use(names: list[str], voltage_v: Array, pack_v: Array | None, context: ReadContext) -> int:
    """How many of the columns are cells, and not unused slots at the end. Warns unless they add up to the pack."""
    every = max(1, len(voltage_v) // _SAMPLED_ROWS)
    used = len(names)
    while used > 2 and not context.options.cells and np.isnan(voltage_v[:, used - 1]).all():
        used -= 1
    in_pack = None if pack_v is None else _cells_in_pack(voltage_v[::every, :used], pack_v[::every])
    tolerance = max(_SUM_CELLS, _SUM_SHARE * used)
    # One silent column may as well be a dead sensor. So are those that the pack's voltage needs.
    if in_pack is None:
        used += used == len(names) - 1
    elif in_pack > used + tolerance:
        used = min(round(in_pack), len(names))
    if slots := names[used:]:
        cause = "no voltage was ever logged for {slots:some}: left out as unused slots"
        message = Message("unused-slots", cause, "If they are cells, name all cells with {@read.cells}", slots=slots)
        context.add(message, routine=in_pack is not None and len(slots) > 1)
    if in_pack is not None and abs(in_pack - used) > tolerance:
        cause = "the pack's voltage is that of {in_pack:.1f} cells, but {cells:#cell was/cells were} read"
        remedy = "Check that the log holds every cell, or name their columns with {@read.cells}"
        context.warn("cells-do-not-add-up", cause, remedy, in_pack=in_pack, cells=used)
    return used


def _cells_in_pack(voltage_v: Array, pack_v: Array) -> float | None:
    """The pack's voltage as a number of these cells; None if it was never logged."""
    median_v = median_cell_v(voltage_v)
    mean_v = np.where(np.isnan(voltage_v), median_v[:, None], voltage_v).mean(axis=1)
    if not len(ratios := (pack_v / mean_v)[(pack_v > 0) & (mean_v > 0)]):
        return None
    in_pack = float(np.median(ratios))
    scales = (scale for scale in (100, 1000) if round(in_pack / scale / voltage_v.shape[1]) == 1)  # 10 mV, or mV
    return in_pack / next(scales, 1)
