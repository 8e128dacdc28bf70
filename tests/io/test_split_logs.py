"""One test that is spread over several files."""

import polars as pl
import pytest

import cellsift

from helpers import pulse_steps, resistor, save


@pytest.mark.parametrize(
    ("names", "restart"), [(("a_part1", "a_part2"), True), (("a", "a (2)"), False), (("a_1", "a_2"), False)]
)
def test_one_test_in_two_files(tmp_path, names, restart):
    whole = save(resistor(pulse_steps()), tmp_path)
    rows = pl.read_csv(whole)
    (tmp_path / "parts").mkdir()
    rows.head(900).write_csv(tmp_path / "parts" / f"{names[0]}.csv")
    rows.slice(900).with_columns(pl.col("time_s") - 90 * restart).write_csv(tmp_path / "parts" / f"{names[1]}.csv")
    table = cellsift.features(tmp_path / "parts").table
    assert table["cell_id"].to_list() == ["a"]
    assert table.drop("cell_id", "file").equals(cellsift.features(whole).table.drop("cell_id", "file"))
