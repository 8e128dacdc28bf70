"""Lists of cells with no header, or with no capacity."""

import pytest

import cellsift

from helpers import read, write


@pytest.mark.parametrize("rows", ["7,14/03/25,,2000,green\n8,14/03/25,47,2137,\n", "7,1,,2000\n8,1,47,2137\n9,1,4,5\n"])
@pytest.mark.parametrize("title", ["", "My cells\n"])
def test_columns_by_number(tmp_path, rows, title):
    columns = {"cell_id": 1, "resistance_mohm": 3, "capacity_ah": 4}
    (table,) = read(write(tmp_path, title + rows), columns=columns, units={"capacity_ah": "mAh"})
    assert table.known.select(*columns).rows()[:2] == [("7", None, 2.0), ("8", 47, 2.137)]


@pytest.mark.parametrize("header", ["", "name,what it held\n"])
def test_the_first_cell_is_not_taken_for_a_header(tmp_path, header):
    path = write(tmp_path, header + "A,2000 mAh\nB,2100 mAh\n")
    (table,) = read(path, columns={"cell_id": 1, "capacity_ah": 2})
    assert table.known["capacity_ah"].to_list() == [2.0, 2.1]


@pytest.mark.parametrize(
    ("content", "ids"),
    [("2000\n2150\n\n2300\n", "124"), ("mAh\n2000\n2150\n2300", "234"), ("Capacity (Ah)\n2,0\n2,15\n2,3\n", "234")],
)
def test_a_bare_column_of_capacities(tmp_path, content, ids):
    cells = cellsift.screen(write(tmp_path, content), nominal="2.5Ah").cells
    assert cells.select("cell_id", "capacity_ah").rows() == list(zip(ids, (2.0, 2.15, 2.3), strict=True))


def test_a_bare_column_that_may_be_voltages_is_refused(tmp_path):
    with pytest.raises(cellsift.InputError, match="write capacity_ah above"):
        read(write(tmp_path, "3.1\n3.2\n3.3\n"))
    assert read(write(tmp_path, "capacity_ah\n3.1\n3.2\n3.3\n"))[0].known.height == 3


def test_a_word_in_a_bare_column_is_named(tmp_path):
    with pytest.raises(cellsift.InputError, match="line 2 has 'dead'"):
        read(write(tmp_path, "2000\ndead\n2100\n2200\n"))


def test_resistances_and_rest_voltages_are_screened_and_classed(tmp_path):
    rows = [f"c{i:02},{40 + i % 3 + 15 * (i % 2)},{3.6 + i / 100}" for i in range(20)] + ["flat,41,0.5", "high,240,3.7"]
    cells = cellsift.screen(write(tmp_path, "\n".join(["id,IR (mOhm),Voltage", *rows, ""])), chemistry="nmc").cells
    assert cells["route"].to_list() == ["retest"] * 20 + ["quarantine"] * 2
    assert cells["class_id"][1:20:2].max() < cells["class_id"][:20:2].min()  # the higher resistance is the weaker
