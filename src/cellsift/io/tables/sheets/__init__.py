"""From a file to its sheets, which are grids of fields without any meaning yet.

`contents` gives them, from `delimited` text, `workbooks` or `parquet`. `sheet` says what they all offer.
"""
