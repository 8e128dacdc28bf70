"""What all tabular formats share: the way from text or a sheet to records.

1. `contents` gives a file's sheets, which are grids of fields.
2. `structure` finds the header. `headers` and `vocabularies` tell the role and unit of each column.
3. `data_rows` parses the rows below the header.
4. `traces`, `spectra` and `cell_tables` make records of them. `timeline` and `sign_and_scale` correct a log's faults.

`table_format` runs these steps in order.
"""
