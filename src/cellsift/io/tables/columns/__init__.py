"""From a sheet to columns that have a role, a unit and values.

`structure` finds the header. `headers` and `vocabularies` tell the role and unit of each column. `data_rows` parses
the rows below the header, with `numbers` and `clocks`.
"""
