"""Binary files. Most are unpacked by another library."""

import io
import math
import re
import struct
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np
import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.io.context import ReadContext
from cellsift.io.formats import OwnFormat
from cellsift.io.source import MAX_WORKBOOK_BYTES, Source, damage_as
from cellsift.io.tables.sheets import FrameSheet, check_width, frame_sheet
from cellsift.io.tables.table_format import PLAIN_TABLE
from cellsift.io.trial import survives

_COLUMNS = ("total_time_s", "current_mA", "voltage_V", "step_count")
_AUXILIARY = "^aux.*(temperature_degC|voltage_V)$"  # the sensors, and the taps of a module
_EXPORT = "Export it as CSV or Excel in BTSDA"
# An .nda's header, as fastnda reads it: the place of its version, and of the start and the length of its records.
_VERSION_AT, _FIRST_BTS9_VERSION = 14, 129
_RECORDS, _BTS9_RECORDS = struct.Struct("<64xII"), struct.Struct("<82xQQ")
_ONE_AT_A_TIME = threading.Lock()  # Python's warnings are caught for all threads at once


def _read_neware(source: Source, context: ReadContext) -> Iterator[Record]:
    import fastnda
    from fastnda.utils import UnverifiedFormatWarning

    cause = "the Neware file is cut off, damaged, or of a version that cannot be read"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # a virus scanner may hold the copy
        path = source.path
        if source.packed or path.suffix.lower() != f".{source.container}":  # fastnda goes by the name's ending
            path = Path(folder, f"test.{source.container}")
            path.write_bytes(source.whole())
        with (
            damage_as(cause, _EXPORT, "neware-unreadable"),
            _ONE_AT_A_TIME,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", UnverifiedFormatWarning)
            # By way of text, so that the single-precision 3.7 stays 3.7.
            frame = fastnda.read(path).select(*_COLUMNS, pl.col(_AUXILIARY)).cast(pl.String).cast(pl.Float64)
        if source.container == "nda":
            _warn_if_cut_off(source.start, path.stat().st_size, context)
    said = {str(warning.message) for warning in caught if warning.category is UnverifiedFormatWarning}
    for text in sorted({line.partition(" If you can")[0] for lines in said for line in lines.splitlines()}):
        context.warn("neware-unverified", "its reader, fastnda, warns: {text}", _EXPORT, text=text)
    return PLAIN_TABLE.read_sheets([frame_sheet(frame)], context)


def _warn_if_cut_off(header: bytes, size_bytes: int, context: ReadContext) -> None:
    """An .nda may end before its header says that its records do. fastnda reads what is there."""
    start, length = (_BTS9_RECORDS if header[_VERSION_AT] >= _FIRST_BTS9_VERSION else _RECORDS).unpack_from(header)
    if start <= size_bytes < start + length:
        cause = "the Neware file is cut off: it holds {share_pct}% of the records that its header states"
        share_pct = 100 * (size_bytes - start) // length
        context.warn("neware-cut-off", cause, "Copy it again once the test has ended", share_pct=share_pct)


NEWARE_BINARY = OwnFormat("Neware binary", lambda source: source.container in ("nda", "ndax"), _read_neware)

_NUMERIC = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_MAX_SERIES = 4  # our own choice: a wide matrix of so few rows holds one quantity in each row
_ENDIAN_INDICATOR = slice(126, 128)  # the last bytes of a MAT-file's header
_SAVE_MATRIX = "Save one real matrix with save(file, name, '-v7'), or write it as CSV with writematrix."


def _read_matlab(source: Source, context: ReadContext) -> Iterator[Record]:
    """The file's only real matrix of at least three rows and columns."""
    from scipy.io import loadmat, whosmat

    cause = "the MATLAB file is damaged, holds a table or an object, or is of version 7.3"
    with damage_as(cause, _SAVE_MATRIX, "matlab-unreadable"), warnings.catch_warnings(action="ignore"):
        if not survives("matlab", data := source.whole()):
            raise ValueError("SciPy crashes on it")
        variables = whosmat(io.BytesIO(data))
        names = [name for name, shape, kind in variables if kind in _NUMERIC and len(shape) == 2 and min(shape) > 2]
        fits = all(8 * math.prod(shape) < MAX_WORKBOOK_BYTES for _, shape, _ in variables)
        matrix = loadmat(io.BytesIO(data), variable_names=names)[names[0]] if len(names) == 1 and fits else None
    if matrix is None or np.iscomplexobj(matrix):
        cause = "the MATLAB file does not hold just one real matrix of under 4 GB"
        raise InputError("not-one-matrix", cause, _SAVE_MATRIX)
    matrix = np.asarray(matrix.T if matrix.shape[0] <= _MAX_SERIES < matrix.shape[1] else matrix, dtype=np.float64)
    check_width(matrix.shape[1])
    return PLAIN_TABLE.read_sheets([FrameSheet("", pl.DataFrame(matrix, orient="row"))], context)


MATLAB = OwnFormat(
    "MATLAB matrix",
    lambda source: source.container == "mat" and source.start[_ENDIAN_INDICATOR] in (b"IM", b"MI"),
    _read_matlab,
)


_IVIUM_HEADER = ("Z real (ohm)", "Z imag (ohm)", "Frequency (Hz)")
_IVIUM_BLOCK = re.compile(r"^primary_data\s+3\s+(\d+)\s", re.MULTILINE)  # the numbers of columns and of rows follow


def _read_ivium(source: Source, context: ReadContext) -> Iterator[Record]:
    text = source.whole().decode("latin-1")
    if "Method=Impedance" not in text or not (block := _IVIUM_BLOCK.search(text)):
        cause = "it is an Ivium file, but of no impedance sweep"
        raise InputError("no-battery-data", cause, "Export its time, current and voltage as text")
    rows = [line.split() for line in text[block.end() :].strip().splitlines()[: int(block[1])]]
    if len(rows) < int(block[1]) or any(len(row) != len(_IVIUM_HEADER) for row in rows):
        raise InputError("damaged-file", "its sweep is cut off or damaged", "Save or copy it again")
    return PLAIN_TABLE.read_sheets([frame_sheet(pl.DataFrame(rows, _IVIUM_HEADER, orient="row"))], context)


# IviumSoft's .idf files of an impedance sweep: lines of text between binary parts.
IVIUM = OwnFormat("Ivium", lambda source: bool(re.search(rb"Method=.*\s+Technique=", source.start)), _read_ivium)


def _refuse_mpr(*_: object) -> NoReturn:
    """Their only readers are under the GPL."""
    remedy = "Export it as text in EC-Lab or BT-Lab (Experiment, Export as Text), and give the .mpt or .txt file"
    raise InputError("biologic-binary", "BioLogic's binary .mpr files are not read", remedy)


BIOLOGIC_BINARY = OwnFormat("BioLogic .mpr", lambda source: source.container == "mpr", _refuse_mpr)
