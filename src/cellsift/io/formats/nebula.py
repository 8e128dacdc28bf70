"""Step tables of Nebula testers: one row per step, with Chinese headers."""

from collections.abc import Iterator

import numpy as np

from cellsift.core.records import Record, Steps, StepTable
from cellsift.core.settings import ReadOptions
from cellsift.io.file_names import labels_of
from cellsift.io.remarks import Remarks
from cellsift.io.source import Source
from cellsift.io.tables import sign_and_scale as signals
from cellsift.io.tables.body import read_body
from cellsift.io.tables.contents import opening, sheets_of
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.structure import Kind, explain_failure, find_layout
from cellsift.io.tables.timeline import seconds_of
from cellsift.io.tables.vocabularies import AMPERE_HOURS, AMPERES, SECONDS, VOLTS

_COLUMNS = Vocabulary({
    "duration_s": Role("持续时间", SECONDS),
    "first_v": Role("起始电压", VOLTS),
    "last_v": Role("结束电压", VOLTS),
    "first_current_a": Role("起始电流", AMPERES),
    "last_current_a": Role("结束电流", AMPERES),
    "charged_ah": Role("充电容量", AMPERE_HOURS),
    "discharged_ah": Role("放电容量", AMPERE_HOURS),
    "state": Role("状态"),
})  # fmt: skip
_STEP_TABLE = Kind(
    "a step table",
    _COLUMNS,
    lambda layout: [role.names for key, role in _COLUMNS.roles.items() if key not in layout.columns],
)


class Nebula:
    name = "Nebula step table"

    def sniff(self, source: Source) -> float:
        return 0.9 if all(word in opening(source) for word in ("起始电压", "结束电压", "持续时间", "状态")) else 0.0

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        sheets = sheets_of(source, options)
        found = next(filter(None, (find_layout(sheet, [_STEP_TABLE], options) for sheet in sheets)), None)
        if found is None:
            raise explain_failure(sheets, [_STEP_TABLE], options)
        layout, remarks = found[1], Remarks()
        numbers = {key: (layout.columns[key], role.units) for key, role in _COLUMNS.roles.items() if role.units}
        # The publishers' blank steps have none of the three required fields, so they drop out as empty rows.
        required = ("duration_s", "first_v", "last_v")
        body = read_body(layout, numbers, {"state": layout.columns["state"]}, required, options, remarks)
        column = {key: np.nan_to_num(values) for key, values in body.numbers.items()}
        duration_s = seconds_of(body, "duration_s", options, remarks)
        direction = signals.directions(body.texts["state"]).astype(np.float64)
        rows = np.arange(len(direction))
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
            first_row=rows,
            last_row=rows,
        )
        yield StepTable(labels_of(source.path, options), steps, remarks.reading(self.name, layout.described()))


READERS = (Nebula(),)
