"""Maccor's text exports. Their current may be unsigned, and `TestTime` may be in minutes without saying so."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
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
