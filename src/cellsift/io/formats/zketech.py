"""The CSV files of ZKETECH's EB testers. Their current has no sign: the table of steps gives it, or the voltage."""

import re
from collections.abc import Iterable, Sequence

from cellsift.io.tables.table_format import TableFormat

_STEP = re.compile(r"\*[\d-]+\|([CD])-[^|]*\|(\d+(?:[.,]\d+)?)(?:\||$)")  # *1-2,D-CC,4.00,12.8


def _steps_ah(rows: Iterable[Sequence[str]]) -> list[float]:
    found = filter(None, (_STEP.match("|".join(map(str.strip, row))) for row in rows))
    return [ah if step[1] == "C" else -ah for step in found if (ah := float(step[2].replace(",", ".")))]


READER = TableFormat(
    "ZKETECH",
    signatures=("timescuravolv",),
    columns={"time_s": "Time", "current_a": "Cur", "voltage_v": "Vol"},
    steps_ah=_steps_ah,
)
