"""Any table whose columns the glossary knows."""

from cellsift.readers.table import TableFormat

READERS = (TableFormat("table", signs=()),)
