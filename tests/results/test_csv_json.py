import polars as pl

from cellsift.results.csv_json import csv_bytes


def test_a_formula_is_guarded_and_other_text_is_kept():
    table = pl.DataFrame({"pack": [1, 1, 2, 3], "a\nnote": ['5" long\nbent', "=1+1", None, "电\r\n池"]})
    assert csv_bytes(table).decode() == '\ufeffpack,"a\nnote"\n1,"5"" long\nbent"\n1,\'=1+1\n2,\n3,"电\r\n池"\n'
