"""A separator that may stand for decimals or for thousands is read as agrees with the rest of its column."""

import pytest

import cellsift

from helpers import read, write


def listed(folder, header, *fields):
    return write(folder, f"ID;Capacity (mAh);{header}\n" + "".join(f"c{i};2300;{f}\n" for i, f in enumerate(fields)))


@pytest.mark.parametrize("header", ["IR", "IR (mOhm)", "IR;DCIR (mOhm)"])
@pytest.mark.parametrize(
    "fields", [("45", "47", "1,200"), ("45", "1.200"), ("45,3", "44", "1,200"), ("45", "1,200", "1,300")]
)
def test_a_number_that_fits_in_neither_reading_is_refused(tmp_path, header, fields):
    path = listed(tmp_path, header, *("45;" * header.count(";") + f for f in fields))
    with pytest.raises(cellsift.InputError, match=r"may be 1\.2 or 1200"):
        cellsift.screen(path, nominal=2.6, jobs=1)


@pytest.mark.parametrize(
    ("fields", "options", "expected"),
    [
        (("850", "900", "1,200"), {}, [850, 900, 1200]),
        (("2", "1,5", "1,200"), {}, [2, 1.5, 1.2]),
        (("45.3", "44", "1,200"), {}, [45.3, 44, 1200]),
        (("20.534", "19.872", "20.5", "1.234"), {}, [20.534, 19.872, 20.5, 1.234]),
        (("45", "1,200"), {"decimal": "."}, [45, 1200]),
        (("45", "1,200"), {"decimal": ","}, [45, 1.2]),
    ],
)
def test_the_reading_that_agrees_is_taken(tmp_path, fields, options, expected):
    (table,) = read(listed(tmp_path, "IR (mOhm)", *fields), **options)
    assert table.known["resistance_mohm"].to_list() == expected


def test_the_points_in_other_columns_show_that_a_comma_parts_thousands(tmp_path):
    rows = "".join(f'"{100 * i:,}",-1.5,{4 - i / 100:.2f}\n' for i in range(20))
    (trace,) = read(write(tmp_path, "Time (s),Current (A),Voltage (V)\n" + rows))
    assert trace.time_s.tolist() == list(range(0, 2000, 100))


def test_a_number_that_its_comma_has_cut_in_two_is_refused(tmp_path):
    with pytest.raises(cellsift.InputError, match=r"line 4 may have a number under 'IR'"):
        read(write(tmp_path, "ID,IR,Notes\na,45,\nb,47,ok\nc,1,200\n"))
