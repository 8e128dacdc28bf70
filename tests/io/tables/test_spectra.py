import pytest

import cellsift

from helpers import read, write
from log_helpers import codes, one, table


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("f (kHz),Z' (mΩ),-Z'' (mΩ)", "{},30,40"),
        ("frequency (kHz),|Z| (Ohm),Phase (deg)", "{},0.05,-53.130102"),
        ("f/kHz,re,im", "{},0.03,0.04"),
    ],
)
def test_spectra_get_the_true_imaginary_part(tmp_path, header, row):
    spectrum = one(tmp_path, "\n".join([header, *(row.format(f) for f in (0.01, 0.001, 0.0001)), ""]))
    assert (spectrum.frequency_hz[0], spectrum.z_real_ohm[0], spectrum.z_imag_ohm[0]) == pytest.approx(
        (10, 0.03, -0.04)
    )


@pytest.mark.parametrize("empty", ["", "0"])
@pytest.mark.parametrize("sweep", [[], [1000, 100, 10]])
def test_a_log_with_impedance_columns_gives_the_log_and_its_sweep(tmp_path, empty, sweep):
    rows = [f"{t},3.7,0,{empty},{empty},{empty}" for t in range(9)]
    rows += [f"{9 + i},3.7,0,{hz},0.02,-0.003" for i, hz in enumerate(sweep)]
    header = "Test Time / s,Voltage / V,Current / A,Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm"
    trace, *spectra = read(path := write(tmp_path, "\n".join([header, *rows, ""])))
    assert (len(trace.time_s), codes(trace)) == (len(rows), [])
    assert [(found.frequency_hz.tolist(), codes(found)) for found in spectra] == [(sweep, [])] * bool(sweep)
    assert cellsift.convert(path).table.height == len(rows) + len(sweep)


@pytest.mark.parametrize("unit", ["Ohm.cm²", "Ω·cm2", "ohm*cm^2"])
def test_an_impedance_times_area_is_read_as_it_stands(tmp_path, unit):
    spectrum = one(tmp_path, table(f"Freq(Hz),Z'({unit}),Z''({unit})", [100, 10, 1], [2, 3, 4], [-1, -2, -3]))
    assert spectrum.z_real_ohm.tolist() == [2, 3, 4]
    assert any("area" in note for note in spectrum.reading.notes)
