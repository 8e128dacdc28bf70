"""The text and Excel exports of cyclers, cell testers and impedance analysers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cellsift.core.records import CellTable, Record, Steps, StepTable
from cellsift.io.context import ReadContext
from cellsift.io.formats import OwnFormat
from cellsift.io.source import Source
from cellsift.io.tables.cell_sheets import no_table_error
from cellsift.io.tables.contents import opening, sheets_of
from cellsift.io.tables.data_rows import read_rows
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.logs.current_sign import directions
from cellsift.io.tables.structure import TableType, find_table
from cellsift.io.tables.table_format import DeviceLog, TableFormat
from cellsift.io.tables.vocabularies import AMPERE_HOURS, AMPERES, SECONDS, VOLTS

# Arbin's CSV and Excel exports.
ARBIN = TableFormat(
    "Arbin",
    signatures=("testtime steptime stepindex cycleindex dvdt", "datapoint testtime stepindex"),
    columns={
        "time_s": "Test Time:s",
        "current_a": "Current:A",
        "voltage_v": "Voltage:V",
        "clock": "Date Time",
        "step": "Step Index",
    },
    sheets=r"^channel(?!.*chart)|^acim",
    signed=True,
)


# Basytec's result files, whose header starts with a tilde.
BASYTEC = TableFormat(
    "Basytec",
    signatures=("basytec", "dataset tstep command"),
    columns={
        "time_s": "Time",
        "step_time_s": "t-Step",
        "current_a": "I",
        "voltage_v": "U",
        "state": "Command",
        "step": "Line",
        "counter_ah": "Ah",
        "temperature_c": "T1",
    },
    signed=True,
)


# The Battery Data Format, by its labels or by its machine names.
BDF = TableFormat(
    "Battery Data Format",
    signatures=("voltagevolt currentampere", "testtimesvoltagevcurrenta", "realimpedanceohm"),
    columns={
        "time_s": "Test Time",
        "clock": "Unix Time|Date Time",
        "step": "Step Count|Step Index",
        "counter_ah": "Net Capacity|Step Capacity",
        "charged_ah": "Charging Capacity",
        "discharged_ah": "Discharging Capacity",
    },
    signed=True,
)


# BioLogic's text exports.
BIOLOGIC = TableFormat(
    "BioLogic",
    signatures=("labasciifile", "times ewev ima", "times ecellv ima"),
    columns={
        "voltage_v": "Ecell|Ewe-Ece|Ewe",
        "step": "Ns",
        "state": "",
        "charged_ah": "Q charge",
        "discharged_ah": "Q discharge",
        "z_real_ohm": "Re(Z)",
        "z_imag_ohm": "Im(Z)",
    },
    signed=True,
)


# Digatron's exports: the units stand on the line under the names, or follow them as in `Voltage#V`. Some exports write
# milliseconds under `Program Duration#s`. The wall clock shows that.
DIGATRON = TableFormat(
    "Digatron",
    signatures=("progtime steptime", "programmdauer schrittdauer", "programduration stepduration"),
    columns={
        "time_s": "Prog Time|Program Duration|Programmdauer",
        "step_time_s": "Step Time|Step Duration|Schrittdauer",
        "step": "Step|Schritt",
        "state": "Status|Zustand",
        "clock": "Time Stamp|Zeitstempel",
        "counter_ah": "Capacity|AhAccu|AhAkku",
        "temperature_c": "T1",
    },
)


# Landt's CSV and Excel exports.
LANDT = TableFormat(
    "Landt",
    signatures=("channelindex datetimeisostring", "record testtime systime"),
    columns={
        "time_s": "test_time",
        "clock": "date_time_iso_string|SysTime",
        "state": "step_name|Step-State|State",
        "step": "step_index|Step",
        "channel": "",
    },
    sheets=r"^record",
)


# Maccor's text exports. Their current may be unsigned, and `TestTime` may be in minutes without saying so.
MACCOR = TableFormat(
    "Maccor",
    signatures=("rec dpttime", "reccycstep"),
    columns={
        "time_s": "Test Time|Test",
        "current_a": "Current:A|Amps:A|mAmps:mA",
        "voltage_v": "Voltage:V|Volts:V",
        "state": "State|Md",
        "clock": "DPt Time",
        "counter_ah": "Amp-hr:Ah|mAmp-hr:mAh|Cap.|Capacity",
        "channel": "",
    },
)


# Neware's CSV and Excel exports, in English and Chinese, plain and layered.
NEWARE = TableFormat(
    "Neware",
    signatures=("datapoint steptype", "recordindex relativetime", "recordid stepid", "数据序号", "记录序号"),
    columns={
        # Beside the total time, plain "Time" is the time within the step.
        "time_s": "Total Time|Cumulative Time|总时间|累计时间",
        "step_time_s": "Time|Relative Time|时间|相对时间",
        "step": "Step Index|Step ID|Step|工步号|步次",
        "clock": "Date|Absolute Time|Realtime|绝对时间",
        "state": "Step Type|Status|Step Name|工步类型|状态",
        "temperature_c": "T1",
    },
    sheets=r"^(record|detail_|记录)",
    layered=True,
)


# Novonix's CSV files.
NOVONIX = TableFormat(
    "Novonix",
    signatures=("summarynovonix", "runtimeh steptimeh potentialv"),
    columns={
        "time_s": "Run Time",
        "voltage_v": "Potential",
        "step": "Step Number",
        "clock": "Date and Time",
        "state": "",
    },
    start=r"^\[Data\]",
    signed=True,
)


_ZKE_STEP = re.compile(r"\*[\d-]+\|([CD])-[^|]*\|(\d+(?:[.,]\d+)?)(?:\||$)")  # *1-2,D-CC,4.00,12.8


def _steps_ah(rows: Iterable[Sequence[str]]) -> list[float]:
    found = filter(None, (_ZKE_STEP.match("|".join(map(str.strip, row))) for row in rows))
    return [ah if step[1] == "C" else -ah for step in found if (ah := float(step[2].replace(",", ".")))]


# The CSV files of ZKETECH's EB testers. Their current has no sign: the table of steps gives it, or the voltage.
ZKETECH = TableFormat(
    "ZKETECH",
    signatures=("timescuravolv",),
    columns={"time_s": "Time", "current_a": "Cur", "voltage_v": "Vol"},
    steps_ah=_steps_ah,
)


def _with_physical_cells(record: Record) -> Record:
    """The table with a `physical_cell` column: the laboratory's id D3-100 means the cell D3 after 100 cycles."""
    if not isinstance(record, CellTable) or "physical_cell" in record.known.columns:
        return record
    physical_cell = pl.col("cell_id").str.extract(r"^([A-Z]\d+)-\d+$")
    return replace(record, known=record.known.with_columns(physical_cell=physical_cell))


# The feature workbooks of the PulseBat data set.
PULSEBAT = TableFormat("PulseBat table", signatures=("matnoidqn",), finish=_with_physical_cells)


# Bitrode's CSV exports, with their header or without.
_BITRODE_COLUMNS = {
    "time_s": "Total Time:s|Time:s",
    "step": "Step",
    "current_a": "Current:A",
    "voltage_v": "Voltage:V",
    "counter_ah": "Amp-Hours:Ah|Capacity:Ah",
}
BITRODE = TableFormat(
    "Bitrode",
    signatures=("totaltime cycleloopcounter", "excludetime cyclelooplooploopstep"),
    columns=_BITRODE_COLUMNS | {"temperature_c": "Temperature A1"},
)
_NUMBER = r"-?[\d.,]{1,12}"
BITRODE_WITHOUT_HEADER = DeviceLog(
    "Bitrode",
    row=rf"(?:No|Yes);[\d.,:]{{1,14}};\d+;\d+;\d+;\d+;\d+;[\d.,:]{{1,14}};{';'.join([_NUMBER] * 5)};(?:REST|CHRG|DCHG)",
    header=("Exclude", "Time", "Cycle", *["Loop"] * 3, "Step", "Step time", "Current", "Voltage", "Power", "Capacity"),
    columns=_BITRODE_COLUMNS,
)


# Autolab's exports for ZView. The header is one quoted string, and the rows have commas.
AUTOLAB = TableFormat(
    "Autolab",
    signatures=("zwdatafile",),
    start=r"^.*Z''\(b\)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)


# The impedance text files of CH Instruments.
CH_INSTRUMENTS = TableFormat(
    "CH Instruments",
    signatures=("instrumentmodelchi",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Z'", "z_imag_ohm": 'Z"'},
)


# Gamry's DTA files. Other tables may come before the spectrum.
GAMRY = TableFormat(
    "Gamry",
    signatures=("explaintag",),
    columns={"frequency_hz": "Freq", "z_real_ohm": "Zreal", "z_imag_ohm": "Zimag", "temperature_c": ""},
    start=r"^ZCURVE\b",
)


# Scribner ZPlot's text files.
ZPLOT = TableFormat(
    "ZPlot",
    signatures=("zplotascii", "zplotwdatafile", "zviewcalculateddata"),
    start=r"^End Comments|^.*Z''\(b\).*$(?!\nEnd Comments)",
    positions={"frequency_hz": 0, "z_real_ohm": 4, "z_imag_ohm": 5},
)


_STEP_COLUMNS = Vocabulary({
    "duration_s": Role("持续时间", SECONDS),
    "first_v": Role("起始电压", VOLTS),
    "last_v": Role("结束电压", VOLTS),
    "first_current_a": Role("起始电流", AMPERES),
    "last_current_a": Role("结束电流", AMPERES),
    "charged_ah": Role("充电容量", AMPERE_HOURS),
    "discharged_ah": Role("放电容量", AMPERE_HOURS),
    "state": Role("状态"),
})  # fmt: skip
_STEP_TABLE = TableType(
    "a step table",
    _STEP_COLUMNS,
    lambda table: [r.names for role, r in _STEP_COLUMNS.roles.items() if role not in table.columns],
)


def _read_nebula(source: Source, context: ReadContext) -> Iterator[Record]:
    sheets = sheets_of(source, options := context.options)
    if not (table := next(filter(None, (find_table(sheet, [_STEP_TABLE], options) for sheet in sheets)), None)):
        raise no_table_error(sheets, [_STEP_TABLE], options)
    # The publishers' blank steps have none of the three required fields, so they drop out as empty rows.
    rows = read_rows(table, table.columns, ("duration_s", "first_v", "last_v"), context)
    column = {role: np.nan_to_num(values) for role, values in rows.numbers.items()}
    duration_s, direction = column["duration_s"], directions(rows.texts["state"]).astype(np.float64)
    steps = Steps(
        direction=direction,
        start_s=np.cumsum(duration_s) - duration_s,
        duration_s=duration_s,
        current_a=direction * np.maximum(np.abs(column["first_current_a"]), np.abs(column["last_current_a"])),
        last_current_a=direction * np.abs(column["last_current_a"]),
        first_v=column["first_v"],
        last_v=column["last_v"],
        charge_ah=np.abs(column["charged_ah"]) - np.abs(column["discharged_ah"]),
        sampling_s=np.zeros(len(rows)),
        first_row=np.arange(len(rows)),
        last_row=np.arange(len(rows)),
    )
    yield StepTable(context.labels, steps, context.reading(table.headers_by_role()))


# Step tables of Nebula testers: one row per step, with Chinese headers.
NEBULA = OwnFormat(
    "Nebula step table",
    lambda source: all(word in opening(source) for word in ("起始电压", "结束电压", "持续时间", "状态")),
    _read_nebula,
)
