"""Small logs as text, for the tests of the readers."""

import numpy as np

from helpers import read, write

LOG = "time_s,current_a,voltage_v"
HEADER = f"{LOG}\n"


def table(header, *columns):
    return "\n".join([header, *(",".join(f"{value:g}" for value in row) for row in zip(*columns, strict=True))]) + "\n"


def cycle(*steps, start_v=3.6, v_per_ah=0.3):
    """Time, current and voltage of a cell of 20 mΩ, a row a minute, for steps of (current, rows)."""
    current_a = np.concatenate([np.full(rows, float(current)) for current, rows in steps])
    voltage_v = start_v + v_per_ah * np.cumsum(current_a) / 60 + 0.02 * current_a
    return 60.0 * np.arange(len(current_a)), current_a, voltage_v.round(4)


def one(folder, text, **options):
    (record,) = read(write(folder, text), **options)
    return record


def codes(record):
    return [warning.code for warning in record.reading.warnings]
