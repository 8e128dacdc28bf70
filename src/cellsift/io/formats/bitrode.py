"""Bitrode's CSV exports, with their header or without."""

from collections.abc import Iterator

from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source
from cellsift.io.tables.device_logs import DeviceLog
from cellsift.io.tables.table_format import TableFormat

_COLUMNS = {
    "time_s": "Total Time:s|Time:s",
    "step": "Step",
    "current_a": "Current:A",
    "voltage_v": "Voltage:V",
    "counter_ah": "Amp-Hours:Ah|Capacity:Ah",
}
_WITH_HEADER = TableFormat(
    "Bitrode",
    signatures=("totaltime cycleloopcounter", "excludetime cyclelooplooploopstep"),
    columns=_COLUMNS | {"temperature_c": "Temperature A1"},
)
_NUMBER = r"-?[\d.,]{1,12}"
_WITHOUT_HEADER = DeviceLog(
    "Bitrode",
    row=rf"(?:No|Yes);[\d.,:]{{1,14}};\d+;\d+;\d+;\d+;\d+;[\d.,:]{{1,14}};{';'.join([_NUMBER] * 5)};(?:REST|CHRG|DCHG)",
    header=("Exclude", "Time", "Cycle", *["Loop"] * 3, "Step", "Step time", "Current", "Voltage", "Power", "Capacity"),
    columns=_COLUMNS,
)


class Bitrode:
    name = "Bitrode"

    def sniff(self, source: Source) -> float:
        return _WITH_HEADER.sniff(source) or _WITHOUT_HEADER.sniff(source)

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        return (_WITH_HEADER if _WITH_HEADER.sniff(source) else _WITHOUT_HEADER).read(source, options)


READER = Bitrode()
