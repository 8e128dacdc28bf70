"""From the columns of a log to the traces of single cells and the logs of strings.

`traces` runs the steps. `string_columns` and `channel_columns` find the cells of a log that has several. `timeline`,
`current_sign`, `stray_readings`, `temperatures` and `log_units` correct its values.
"""
