"""`convert`: a tester's file in the Battery Data Format."""

from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from cellsift.api.results import TableResult
from cellsift.core.arrays import nullable
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record, Spectrum, StepTable, StringLog
from cellsift.core.settings import Options, PathLike, load_settings
from cellsift.io.reading import read_file

TIME, VOLTAGE, CURRENT = "Test Time / s", "Voltage / V", "Current / A"
_LABELS = {"cell_id": "Cell ID", "temperature_c": "Temperature / degC", "soc_pct": "State of Charge / %"}


def convert(file: PathLike, **options: Unpack[Options]) -> TableResult:
    """A log or a spectrum under the Battery Data Format's labels, in seconds, volts, amperes, hertz and ohms.

    Charge is positive. A file of several cells gains `Cell ID`, and a string log has a voltage for each cell.
    """
    path = Path(file)
    settings = load_settings(options)
    try:
        if path.is_dir():
            raise InputError("it is a folder. Name one file.")
        records = list(read_file(path, settings.read))
        if len({type(record) for record in records}) > 1:
            raise InputError("its sheets hold different kinds of data. Name one with sheet under [read] in --config.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    tables = [_table(record) for record in records]
    for name, label in _LABELS.items():
        values = [getattr(record.labels, name) for record in records]
        if len(set(values)) > 1 or (name in records[0].reading.columns and not isinstance(records[0], CellTable)):
            kind = pl.String if name == "cell_id" else pl.Float64
            tables = [
                table.with_columns(pl.lit(value, kind).alias(label))
                for table, value in zip(tables, values, strict=True)
            ]
    warnings = list(dict.fromkeys(text for record in records for text in record.reading.warnings))
    if isinstance(records[0], StepTable):
        warnings.append("it holds steps and no samples, so each step became its first and its last row")
    table = pl.concat(tables, how="diagonal") if len(tables) > 1 else tables[0]
    return TableResult(table, (), tuple(f"{path.name}: {text}." for text in warnings), (path.absolute(),), "convert")


def _table(record: Record) -> pl.DataFrame:
    if isinstance(record, CellTable):
        return record.whole()
    if isinstance(record, Spectrum):
        parts = {"Real Impedance / ohm": record.z_real_ohm, "Imaginary Impedance / ohm": record.z_imag_ohm}
        return pl.DataFrame({"Frequency / Hz": record.frequency_hz, **parts})
    if isinstance(record, StepTable):
        steps = record.steps
        return pl.DataFrame({
            TIME: np.column_stack((steps.start_s, steps.start_s + steps.duration_s)).ravel().round(6),
            VOLTAGE: np.column_stack((steps.first_v, steps.last_v)).ravel(),
            CURRENT: np.column_stack((steps.current_a, steps.last_current_a)).ravel(),
        })  # fmt: skip
    if isinstance(record, StringLog):
        cells = [nullable(f"{name} / V", own) for name, own in zip(record.cell_ids, record.voltage_v.T, strict=True)]
        return pl.DataFrame([pl.Series(TIME, record.time_s), pl.Series(CURRENT, record.current_a), *cells])
    return pl.DataFrame({TIME: record.time_s, VOLTAGE: record.voltage_v, CURRENT: record.current_a})
