"""What all tabular formats share: the way from text or a sheet to records.

1. `sheets` gives a file's grids of fields.
2. `columns` finds the header, tells the role and unit of each column, and parses the rows below it.
3. `logs`, `spectra` and `cell_tables` check those values, and make records of them.

`table_format` runs these steps in order.
"""
