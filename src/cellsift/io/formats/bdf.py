"""The Battery Data Format, by its labels or by its machine names."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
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
