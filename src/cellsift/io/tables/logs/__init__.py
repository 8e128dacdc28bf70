"""From the columns of a log to the traces of single cells and the logs of strings.

`traces` runs the steps. `log_columns` and `strings` find the channels and cells. `timeline`, `current_sign`,
`stray_readings` and `temperatures` correct the values. `reshaping` comes first for a long table.
"""
