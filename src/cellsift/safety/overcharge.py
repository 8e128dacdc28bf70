"""Overcharge: a rest voltage in a table that is above any full charge. Values are in V."""

import polars as pl

from cellsift.core.flags import Flag
from cellsift.safety.evidence import CellsToCheck, Check
from cellsift.safety.voltage_columns import rest_voltages

# Our own choices: above the highest end of charge that data sheets give, which is 4.35 V, or 3.65 V for LFP.
_LIMIT_V, _LFP_LIMIT_V = 4.4, 3.9
_MODULE_V = 5.0  # from here on it is taken for a module of cells in series, which cannot be judged


def _judge(readings: pl.DataFrame, to_check: CellsToCheck) -> pl.DataFrame:
    limit_v = pl.when(pl.col("chemistry") == "lfp").then(_LFP_LIMIT_V).otherwise(_LIMIT_V)
    single = readings.filter(pl.col("value") < _MODULE_V).join(to_check.cells.select("cell_id", "chemistry"), "cell_id")
    return single.with_columns(failed=pl.col("value") > limit_v)


CHECK = Check(Flag.OVERCHARGED, "V", _judge, rest_voltages)
