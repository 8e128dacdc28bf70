"""From a table of frequency and impedance to spectra."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cellsift.core.arrays import Array, Indices
from cellsift.core.records import Labels, Spectrum
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count
from cellsift.io.remarks import Remarks
from cellsift.io.tables.body import Body, read_body
from cellsift.io.tables.ids import rows_by_id
from cellsift.io.tables.structure import Kind, Layout
from cellsift.io.tables.vocabularies import SPECTRUM

_PARTS = ("z_real_ohm", "z_imag_ohm")
_POLAR = ("z_modulus_ohm", "z_phase_deg")
_CONDITIONS = ("temperature_c", "soc_pct", "nominal_ah")
_FEWEST_POINTS = 3


def _lacks(layout: Layout) -> list[str]:
    names = {"frequency_hz": "frequency"}
    if not all(role in layout.columns for role in _POLAR):
        names |= {"z_real_ohm": "the real part", "z_imag_ohm": "the imaginary part"}
    return [name for role, name in names.items() if role not in layout.columns]


SPECTRA = Kind("a spectrum", SPECTRUM, _lacks)


def read_spectra(
    layout: Layout, labels: Labels, format_name: str, options: ReadOptions, remarks: Remarks
) -> Iterator[Spectrum]:
    """Nothing if no row has a frequency: some testers log such columns in every test."""
    required = ["frequency_hz", *(_PARTS if all(role in layout.columns for role in _PARTS) else _POLAR)]
    roles = [*required, *(role for role in _CONDITIONS if role in layout.columns)]
    numbers = {role: (layout.columns[role], SPECTRUM.units(role) or {}) for role in roles}
    texts = {role: layout.columns[role] for role in ("cell_id",) if role in layout.columns}
    body = read_body(layout, numbers, texts, required, options, remarks)
    swept = body.numbers["frequency_hz"] > 0
    if not swept.any():
        return
    if not swept.all():
        remarks.warn(f"left out {count(int((~swept).sum()), 'row')} without a frequency")
        body = body.take(swept)
    if required[1:] == list(_POLAR):
        remarks.note("the impedance was worked out from modulus and phase")
        z = body.numbers["z_modulus_ohm"] * np.exp(1j * np.radians(body.numbers["z_phase_deg"]))
        body.numbers |= {"z_real_ohm": z.real, "z_imag_ohm": z.imag}
    if layout.columns[required[1]].unit is None:
        remarks.note("the impedance has no unit, and was read as ohms")
    if "soc_pct" in body.numbers and layout.columns["soc_pct"].unit is None and (body.numbers["soc_pct"] <= 1).all():
        remarks.note("the state of charge holds fractions, which were turned into percent")
        body.numbers["soc_pct"] = (100 * body.numbers["soc_pct"]).round(10)
    ids = body.texts.get("cell_id")
    named = ids is not None and 0 < ids.drop_nulls().n_unique() < len(body)
    cells = rows_by_id(ids, layout, remarks) if ids is not None and named else [(labels.cell_id, np.arange(len(body)))]
    columns = {role: text for role, text in layout.described().items() if role in (*roles, *texts)}
    for cell_id, rows in cells:
        for sweep in _sweeps(body, rows):
            own = remarks.copy()
            frequency_hz, real, imaginary = (body.numbers[role][sweep] for role in ("frequency_hz", *_PARTS))
            imaginary = _true_sign(frequency_hz, imaginary, own)
            yield Spectrum(
                _labels(labels.of(cell_id), body, sweep),
                frequency_hz,
                real,
                imaginary,
                own.reading(format_name, columns),
            )


def _sweeps(body: Body, rows: Indices) -> Iterator[Indices]:
    """One cell's rows by set conditions, and then wherever a frequency comes round again."""
    groups = [rows]
    for role in _CONDITIONS[:2]:
        if role in body.numbers:
            values = np.nan_to_num(body.numbers[role], nan=-999)
            parted = [group[values[group] == level] for group in groups for level in np.unique(values[group])]
            distinct = len(np.unique(body.numbers["frequency_hz"][rows]))
            if min(map(len, parted)) >= max(_FEWEST_POINTS, distinct / 2):  # a measured temperature wanders
                groups = parted
    for group in groups:
        start, seen = 0, set[float]()
        frequencies = body.numbers["frequency_hz"][group].tolist()
        for i, frequency in enumerate(frequencies):
            if frequency in seen and frequency != frequencies[i - 1]:
                yield group[start:i]
                start, seen = i, set()
            seen.add(frequency)
        yield group[start:]


def _labels(labels: Labels, body: Body, rows: Indices) -> Labels:
    known = {role: body.numbers[role][rows] for role in _CONDITIONS if role in body.numbers}
    middle = {role: float(np.nanmedian(values)) for role, values in known.items() if np.isfinite(values).any()}
    return replace(
        labels,
        temperature_c=middle.get("temperature_c", labels.temperature_c),
        soc_pct=middle.get("soc_pct", labels.soc_pct),
        nominal_ah=middle["nominal_ah"] if middle.get("nominal_ah", 0) > 0 else labels.nominal_ah,
    )


def _true_sign(frequency_hz: Array, imaginary: Array, remarks: Remarks) -> Array:
    """Below 10 Hz every battery is capacitive. Many tables hold −Im without saying so."""
    slow = imaginary[frequency_hz <= 10]
    if len(slow) >= _FEWEST_POINTS and np.mean(slow > 0) > 0.8:
        remarks.warn(
            "the imaginary part is positive at low frequencies, so it was taken for −Im and its sign was turned"
        )
        return 0.0 - imaginary
    return imaginary
