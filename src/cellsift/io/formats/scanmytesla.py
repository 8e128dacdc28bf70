"""The CSV logs of the app Scan My Tesla. A row holds every signal, or only those of one CAN message."""

from cellsift.io.tables.device_logs import DeviceLog

READER = DeviceLog(
    "Scan My Tesla",
    # Its headers are everyday words, so it is told by their odd order, or by signals that only a Tesla has.
    signatures=(
        "cellmincellavgcellmax cellvoltagecellvoltagecellvoltagecelltempcellvoltage",
        "nominalfullpack nominalremaining",
    ),
    mark="Cell  1 voltage",  # with two spaces
    columns={"time_s": "Time:ms", "current_a": "Battery current:A", "voltage_v": "Battery voltage:V", "soc_pct": "SOC"},
    cells=r"(Cell +\d+) voltage",
    temperatures=r"Cell +\d+ temp|Cell temp max",
    discharge_positive=True,
)
