"""Any table whose columns the glossary knows."""

from cellsift.io.tables.table_format import TableFormat

READERS = (TableFormat("table", signs=()),)
