"""Any table whose headers are in `cellsift.io.tables.columns.vocabularies`, whichever program wrote it."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat("table")
