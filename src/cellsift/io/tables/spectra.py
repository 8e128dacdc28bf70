"""From a table of frequency and impedance to spectra. The thresholds are our own choice."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.records import Labels, Spectrum
from cellsift.io.context import ReadContext
from cellsift.io.tables.data_rows import DataRows, read_rows, rows_by_id
from cellsift.io.tables.headers import Role, Vocabulary
from cellsift.io.tables.structure import Column, TableStructure, TableType
from cellsift.io.tables.units import unit_unclear, usual_in_volts
from cellsift.io.tables.vocabularies import AREA_OHMS, SPECTRUM, VOLTS

_CARTESIAN = ("z_real_ohm", "z_imag_ohm")
_POLAR = ("z_modulus_ohm", "z_phase_deg")
_CONDITIONS = ("temperature_c", "soc_pct", "nominal_ah")
_REST_VOLTAGE = Vocabulary({"rest_v": Role("ocv|voltage|cell voltage|dc voltage|vdc|edc|ewe|ecell|potential", VOLTS)})
_MOST_SWING_V = 0.2  # a smaller voltage is the sweep's amplitude, or is counted from the rest voltage
_MIN_POINTS = 3  # fewer points are no sweep
_CAPACITIVE_BELOW_HZ = 10  # a cell's inductance shows only far above this
_NEGATED_SHARE = 0.8  # if more of those points have a positive imaginary part, the column holds −Im


def _missing_columns(table: TableStructure) -> list[str]:
    names = {"frequency_hz": "frequency"}
    if not all(role in table.columns for role in _POLAR):
        names |= {"z_real_ohm": "the real part", "z_imag_ohm": "the imaginary part"}
    return [name for role, name in names.items() if role not in table.columns]


SPECTRA = TableType("a spectrum", SPECTRUM, _missing_columns)


def has_rows_between_sweeps(table: TableStructure, log: TableStructure, context: ReadContext) -> bool:
    """Whether a table that also has the columns of a `log` holds currents at no frequency, or no sweep at all."""
    rows = read_rows(table, table.columns_for("frequency_hz") | log.columns_for("current_a"), [], context.copy())
    swept = rows.numbers["frequency_hz"] > 0
    logged = np.isfinite(rows.numbers.get("current_a", np.nan)) & ~swept
    return bool(logged.sum() >= _MIN_POINTS or not swept.any())


def read_spectra(table: TableStructure, context: ReadContext, *, amid_log: bool = False) -> Iterator[Spectrum]:
    """A spectrum for each sweep of each cell in the table; none if no row has a frequency above zero.

    With `amid_log`, the rows without an impedance are a log's, and are passed over quietly.
    """
    parts = _CARTESIAN if all(role in table.columns for role in _CARTESIAN) else _POLAR
    columns = table.columns_for("frequency_hz", *parts, *_CONDITIONS, "cell_id")
    for i in table.unused_positions:
        if match := _REST_VOLTAGE.match(table.headers[i].strip().replace("<", "").replace(">", "")):
            columns.setdefault("rest_v", Column(i, table.headers[i], VOLTS, match.unit))
    required = ["frequency_hz", *parts]
    rows = read_rows(table, columns, [] if amid_log else required, context)
    if amid_log:
        rows = rows.take(np.logical_and.reduce([rows.numbers["frequency_hz"] > 0, *map(rows.has_value, required)]))
    if not (swept := rows.numbers["frequency_hz"] > 0).any():
        return
    if not swept.all():
        context.warn("rows-without-frequency", "left out {rows:#row} without a frequency", rows=(~swept).sum())
        rows = rows.take(swept)
    if parts == _POLAR:
        if columns["z_phase_deg"].unit is None and 0 < np.abs(rows.numbers["z_phase_deg"]).max() <= np.pi / 2:
            raise unit_unclear(columns["z_phase_deg"].header, "z_phase_deg", ("deg", "rad"))
        context.note("the impedance was worked out from modulus and phase")
        z_ohm = rows.numbers["z_modulus_ohm"] * np.exp(1j * np.radians(rows.numbers["z_phase_deg"]))
        rows.numbers |= {"z_real_ohm": z_ohm.real, "z_imag_ohm": z_ohm.imag}
    if columns[parts[0]].unit is None:
        context.note("the impedance has no unit, and was read as ohms")
    elif columns[parts[0]].unit in AREA_OHMS:
        context.note("the impedance is multiplied by an area, and was read as it stands: it is in ohms only for 1 cm²")
    if "soc_pct" in columns and columns["soc_pct"].unit is None and (rows.numbers["soc_pct"] <= 1).all():
        context.note("the state of charge holds fractions, which were turned into percent")
        rows.numbers["soc_pct"] = (100 * rows.numbers["soc_pct"]).round(10)
    cells = [(context.labels.cell_id, np.arange(len(rows)))]
    if (ids := rows.texts.get("cell_id")) is not None and 0 < ids.drop_nulls().n_unique() < len(rows):
        cells = list(rows_by_id(ids, table, context))
    headers = {role: header for role, header in table.headers_by_role().items() if role in columns}
    for cell_id, indices in cells:
        for sweep in _sweeps(rows, indices):
            labels, sweep_context = _with_conditions(context.labels.of(cell_id), rows, sweep), context.copy()
            frequency_hz, real_ohm, imag_ohm = (rows.numbers[role][sweep] for role in ("frequency_hz", *_CARTESIAN))
            imag_ohm = _true_imaginary_part(frequency_hz, imag_ohm, sweep_context)
            read_v = rows.numbers["rest_v"][sweep] if "rest_v" in columns else np.empty(0)
            rest_v = usual_in_volts(float(np.median(read_v))) if len(read_v := read_v[read_v > _MOST_SWING_V]) else None
            yield Spectrum(labels, frequency_hz, real_ohm, imag_ohm, sweep_context.reading(headers), rest_v)


def _sweeps(rows: DataRows, indices: Indices) -> Iterator[Indices]:
    """The rows of each of one cell's sweeps, split by set temperature and SOC, and then where a frequency recurs."""
    groups = [indices]
    for role in ("temperature_c", "soc_pct"):
        if role in rows.numbers:
            values = np.nan_to_num(rows.numbers[role], nan=-np.inf)
            split = [group[values[group] == level] for group in groups for level in np.unique(values[group])]
            sweep_points = len(np.unique(rows.numbers["frequency_hz"][indices]))
            # A measured temperature wanders, and would cut a sweep into pieces. A set one does not.
            if min(map(len, split)) >= max(_MIN_POINTS, sweep_points / 2):
                groups = split
    for group in groups:
        start, seen = 0, set[float]()
        frequencies_hz = rows.numbers["frequency_hz"][group].tolist()
        for i, frequency_hz in enumerate(frequencies_hz):
            if frequency_hz in seen and frequency_hz != frequencies_hz[i - 1]:
                yield group[start:i]
                start, seen = i, set()
            seen.add(frequency_hz)
        yield group[start:]


def _with_conditions(labels: Labels, rows: DataRows, sweep: Indices) -> Labels:
    """The labels with the sweep's median temperature, SOC and nominal capacity, where the table gives them."""
    logged = {role: rows.numbers[role][sweep] for role in _CONDITIONS if role in rows.numbers}
    medians: dict[str, Any] = {role: float(np.nanmedian(v)) for role, v in logged.items() if np.isfinite(v).any()}
    return replace(labels, **{role: value for role, value in medians.items() if role != "nominal_ah" or value > 0})


def _true_imaginary_part(frequency_hz: Array, imag_ohm: Array, context: ReadContext) -> Array:
    """The imaginary part with capacitive negative. Many tables hold −Im without saying so."""
    low_ohm = imag_ohm[frequency_hz <= _CAPACITIVE_BELOW_HZ]
    if len(low_ohm) >= _MIN_POINTS and np.mean(low_ohm > 0) > _NEGATED_SHARE:
        cause = "the imaginary part is positive at low frequencies, so it was taken for −Im and its sign was turned"
        context.warn("imaginary-sign-turned", cause)
        return 0.0 - imag_ohm
    return imag_ohm
