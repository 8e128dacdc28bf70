"""What all tabular formats share: the way from text or a sheet to records.

1. `contents` gives a file's sheets, which are grids of fields, from `delimited` text, `workbooks` or `parquet`.
2. `structure` finds the header. `headers` and `vocabularies` tell the role and unit of each column.
   `string_columns` and `channel_columns` find the cells of a log that has several.
3. `data_rows` parses the rows below the header, with `numbers` and `clocks`.
4. `traces`, `spectra` and `cell_tables` make records of them.
5. `timeline`, `current_sign`, `stray_readings`, `voltages`, `temperatures`, `log_units` and `cell_units` correct them.

`table_format` runs these steps in order.
"""
