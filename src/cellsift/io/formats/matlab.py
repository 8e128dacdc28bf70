"""A MATLAB file that holds one numeric matrix."""

import io
import math
import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import MAX_WORKBOOK_BYTES, Source
from cellsift.io.tables.sheets.sheet import FrameSheet, check_width
from cellsift.io.tables.table_format import TableFormat
from cellsift.io.trial import survives

_NUMERIC = ("double", "single", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64")
_MAX_SERIES = 4  # our own choice: a wide matrix of so few rows holds one quantity in each row
_ENDIAN_INDICATOR = slice(126, 128)  # the last bytes of a MAT-file's header
_REMEDY = "Save one real matrix with save(file, name, '-v7'), or write it as CSV with writematrix."


class Matlab:
    name = "MATLAB matrix"

    def sniff(self, source: Source) -> float:
        return float(source.container == "mat" and source.start[_ENDIAN_INDICATOR] in (b"IM", b"MI"))

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        matrix = _matrix(source.whole())
        matrix = matrix.T if matrix.shape[0] <= _MAX_SERIES < matrix.shape[1] else matrix
        check_width(matrix.shape[1])
        sheet = FrameSheet("", pl.DataFrame(matrix, orient="row"))
        yield from TableFormat(self.name).read_sheets([sheet], source.path, options)


def _matrix(data: bytes) -> Array:
    """The file's only real matrix of at least three rows and columns."""
    from scipy.io import loadmat, whosmat

    try:
        if not survives("matlab", data):
            raise ValueError("SciPy crashes on it")
        with warnings.catch_warnings(action="ignore"):
            variables = whosmat(io.BytesIO(data))
            names = [n for n, shape, kind in variables if kind in _NUMERIC and len(shape) == 2 and min(shape) > 2]
            fits = all(8 * math.prod(shape) < MAX_WORKBOOK_BYTES for _, shape, _ in variables)
            matrix = loadmat(io.BytesIO(data), variable_names=names)[names[0]] if len(names) == 1 and fits else None
    except Exception as error:  # a damaged binary may fail in any way
        cause = "the MATLAB file is damaged, holds a table or an object, or is of version 7.3"
        raise InputError("matlab-unreadable", cause, _REMEDY) from error
    if matrix is None or np.iscomplexobj(matrix):
        raise InputError("not-one-matrix", "the MATLAB file does not hold just one real matrix of under 4 GB", _REMEDY)
    return np.asarray(matrix, dtype=np.float64)


READER = Matlab()
