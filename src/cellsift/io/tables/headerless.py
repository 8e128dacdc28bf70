"""Tables of numbers without a header. Three columns can be told apart by their values; more need the settings."""

from collections.abc import Sequence

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.remarks import Remarks
from cellsift.io.tables.sheets import Sheet
from cellsift.io.tables.spectra import SPECTRA
from cellsift.io.tables.structure import Kind, Layout, bare_layout, is_number
from cellsift.io.tables.traces import TRACES


def find_bare(sheets: Sequence[Sheet], options: ReadOptions, remarks: Remarks) -> tuple[Kind, Layout] | None:
    for sheet in sheets:
        rows = list(sheet.head())
        filled = [[i for i, field in enumerate(row) if field.strip()] for row in rows]
        numeric = [len(own) > 2 and all(is_number(row[i]) for i in own) for row, own in zip(rows, filled, strict=True)]
        if sum(numeric) < 3:
            continue
        first = numeric.index(True)
        used = filled[first]
        if any(len(own) >= len(used) and not rows[i][own[0]].startswith("#") for i, own in enumerate(filled[:first])):
            return None  # it has a header, though not one that is known
        sample = [
            [row[i] for i in used] for row, own, ok in zip(rows, filled, numeric, strict=True) if ok and own == used
        ]
        try:
            values = np.array(
                [[float(field.replace(",", ".")) for field in row] for row in sample[: max(len(sample) - 1, 3)]]
            )
        except ValueError:
            continue
        kind, roles = _named(options, len(rows[first])) or _guessed(values, used, remarks)
        return kind, bare_layout(sheet, first, len(rows[first]), roles, kind.vocabulary, options)
    return None


def _named(options: ReadOptions, width: int) -> tuple[Kind, dict[str, int]] | None:
    numbered = {
        role: number - 1 for role, number in options.columns.items() if isinstance(number, int) and 0 < number <= width
    }
    for kind, needed in (
        (SPECTRA, ("frequency_hz", "z_real_ohm", "z_imag_ohm")),
        (TRACES, ("time_s", "current_a", "voltage_v")),
    ):
        if all(role in numbered for role in needed):
            return kind, {role: position for role, position in numbered.items() if kind.vocabulary.knows(role)}
    return None


def _guessed(values: Array, positions: list[int], remarks: Remarks) -> tuple[Kind, dict[str, int]]:
    if values.shape[1] == 3 and len(values) > 2 and np.isfinite(values).all():
        if _is_sweep(values[:, 0]):
            remarks.note("there is no header; the columns were read as frequency, real part and imaginary part")
            return SPECTRA, dict(zip(("frequency_hz", "z_real_ohm", "z_imag_ohm"), positions, strict=True))
        rises = np.diff(values, axis=0)
        volts = [
            i for i in range(3) if values[:, i].min() > 2 and values[:, i].max() < 4.5 and np.ptp(values[:, i]) > 0
        ]
        times = [i for i in range(3) if i not in volts and (rises[:, i] >= 0).all() and (rises[:, i] > 0).mean() > 0.8]
        if len(volts) == len(times) == 1:
            time, voltage, current = (positions[i] for i in (times[0], volts[0], 3 - times[0] - volts[0]))
            remarks.warn(
                f"there is no header; by their values column {time + 1} was read as seconds, {current + 1} as amperes "
                f"and {voltage + 1} as volts"
            )
            return TRACES, {"time_s": time, "current_a": current, "voltage_v": voltage}
    raise InputError(
        f"it has {values.shape[1]} columns of numbers and no header, and their values do not tell which is which. "
        "Add a header, or number them under [read.columns] with --config, as in time_s = 1."
    )


def _is_sweep(values: Array) -> bool:
    """Frequencies step by a steady factor, over a decade or more. Times step by a steady amount."""
    if values.min() <= 0 or values.max() < 10 * values.min():
        return False
    steps, rises = np.diff(np.log(values)), np.abs(np.diff(values))
    one_way = max((steps > 0).mean(), (steps < 0).mean()) > 0.9
    return bool(
        one_way
        and np.median(np.abs(np.abs(steps) / np.median(np.abs(steps)) - 1))
        < 0.3
        < np.median(np.abs(rises / np.median(rises) - 1))
    )
