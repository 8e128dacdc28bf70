import pytest

from cellsift.core.errors import InputError
from cellsift.io.tables import decoding

from helpers import read, write

TABLE = "cell_id,capacity_ah\n{},2.1\nb,2.2\n"


@pytest.mark.parametrize(("cell_id", "encoding", "named"), [("Größe1", "cp1252", None), ("Ячейка", "cp1251", "cp1251")])
def test_an_id_is_read_as_it_was_written(tmp_path, cell_id, encoding, named):
    (table,) = read(write(tmp_path, TABLE.format(cell_id), encoding=encoding), encoding=named)
    assert table.known["cell_id"].to_list() == [cell_id, "b"]
    assert not table.reading.warnings


def test_bytes_that_do_not_decode_are_warned_of(tmp_path, monkeypatch):
    (table,) = read(write(tmp_path, TABLE.format("Größe1"), encoding="cp1252"), encoding="utf-8")
    (warning,) = table.reading.warnings
    assert (warning.code, "'encoding'" in warning) == ("undecodable-bytes", True)
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 100)
    rows = "".join(f"c{i},2.1\n" for i in range(50))
    (table,) = read(write(tmp_path, f"cell_id,capacity_ah\n{rows}Größe1,2\n", encoding="cp1252"))
    assert [warning.code for warning in table.reading.warnings] == ["undecodable-bytes"]


@pytest.mark.parametrize(
    ("named", "code"), [("utf-9", "unknown-encoding"), ("hex", "unknown-encoding"), ("cp1252", "not-text")]
)
def test_a_wrong_encoding_names_its_setting(tmp_path, named, code):
    with pytest.raises(InputError, match="'encoding'") as caught:
        read(write(tmp_path, TABLE.format("a"), encoding="utf-16-le"), encoding=named)
    assert caught.value.code == code
