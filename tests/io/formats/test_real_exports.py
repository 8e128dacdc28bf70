import gzip
import shutil

import polars as pl
import pytest

import cellsift

from helpers import DATA, data

MANIFEST = DATA / "formats" / "manifest.csv"
FILES = pl.read_csv(MANIFEST).to_dicts() if MANIFEST.exists() else [{"file": "none"}]
# All that deserves a warning in these files; the publishers' notes name each.
WARNINGS = {
    "first18000.csv": "own counter",
    "maccor_two.txt": "left out 1 row",
    "maccor_three.txt": "millivolts",
    "Time_Bug.bdf.csv": "19 rows",
}


@pytest.mark.parametrize("expected", FILES, ids=lambda row: row["file"])
def test_every_export_converts_to_its_published_values(expected, tmp_path):
    path = data("formats", expected["file"])
    nameless = shutil.copy(path, tmp_path / "export.dat")
    if path.suffix == ".mpr":
        with pytest.raises(cellsift.InputError, match="Export it as text"):
            cellsift.convert(nameless)
        return
    (tmp_path / "export.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    result = cellsift.convert(tmp_path / "export.gz")
    table = result.table
    assert table.height == expected["rows"]
    wanted = [text for ending, text in WARNINGS.items() if path.name.endswith(ending)]
    assert len(result.warnings) == len(wanted) and all(text in result.warnings[0] for text in wanted), result.warnings
    if expected["kind"] == "eis":
        assert table["Frequency / Hz"].min() == pytest.approx(expected["frequency_min_hz"], rel=1e-3)
        top = [expected[name] for name in ("frequency_max_hz", "z_real_first_ohm", "z_imag_first_ohm")]
        assert list(table.sort("Frequency / Hz").row(-1)) == pytest.approx(top, rel=1e-3)
    else:
        time_s, voltage_v, current_a = (table[name] for name in ("Test Time / s", "Voltage / V", "Current / A"))
        assert time_s.is_sorted()
        assert time_s[-1] - time_s[0] == pytest.approx(expected["duration_s"], rel=1e-3)
        assert [voltage_v.min(), voltage_v.max()] == pytest.approx(
            [expected["voltage_min_v"], expected["voltage_max_v"]], rel=1e-3, abs=1e-4
        )
        assert [current_a.min(), current_a.max()] == pytest.approx(
            [expected["current_min_a"], expected["current_max_a"]], rel=1e-3
        )
    (file,) = cellsift.inspect(nameless).files
    assert {"bdf": "batterydataformat", "generic": "table"}.get(expected["vendor"], expected["vendor"]) in file[
        "format"
    ].lower().replace(" ", "")
    assert sum(record["rows"] for record in file["records"]) == expected["rows"]
    assert cellsift.convert(result.write(tmp_path / "again.csv")).table.equals(table)
