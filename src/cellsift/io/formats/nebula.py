"""Step tables of Nebula testers: one row per step, with Chinese headers."""

from collections.abc import Iterator

import numpy as np

from cellsift.core.records import Record, Steps, StepTable
from cellsift.core.settings import ReadOptions
from cellsift.io.file_names import labels_of
from cellsift.io.remarks import ReadContext
from cellsift.io.source import Source
from cellsift.io.tables.columns.data_rows import read_rows
from cellsift.io.tables.columns.headers import Role, Vocabulary
from cellsift.io.tables.columns.structure import TableType, find_table
from cellsift.io.tables.columns.vocabularies import AMPERE_HOURS, AMPERES, SECONDS, VOLTS
from cellsift.io.tables.confidence import OWN_TEST_CONFIDENCE
from cellsift.io.tables.logs.current_sign import directions
from cellsift.io.tables.logs.timeline import seconds_of
from cellsift.io.tables.refusals import no_table_error
from cellsift.io.tables.sheets.contents import opening, sheets_of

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
_STEP_TABLE = TableType(
    "a step table", _COLUMNS, lambda table: [r.names for role, r in _COLUMNS.roles.items() if role not in table.columns]
)


class Nebula:
    name = "Nebula step table"

    def sniff(self, source: Source) -> float:
        return OWN_TEST_CONFIDENCE * all(
            word in opening(source) for word in ("起始电压", "结束电压", "持续时间", "状态")
        )

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        sheets = sheets_of(source, options)
        found = next(filter(None, (find_table(sheet, [_STEP_TABLE], options) for sheet in sheets)), None)
        if found is None:
            raise no_table_error(sheets, [_STEP_TABLE], options)
        table, context = found[1], ReadContext(self.name, labels_of(source.path, options), options)
        # The publishers' blank steps have none of the three required fields, so they drop out as empty rows.
        rows = read_rows(table, table.columns, ("duration_s", "first_v", "last_v"), context)
        column = {role: np.nan_to_num(values) for role, values in rows.numbers.items()}
        duration_s = seconds_of(rows, "duration_s", context)
        direction = directions(rows.texts["state"]).astype(np.float64)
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


READER = Nebula()
