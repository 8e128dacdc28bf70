import pytest

from cellsift import InputError
from cellsift.stock.lots import create_lot
from cellsift.stock.schema import open_store


def with_a_lot(workspace):
    with workspace.writing() as database:
        workspace.of(lot := create_lot(database, "lot"), "files").mkdir(parents=True)
    return lot


@pytest.mark.parametrize("loss", ["emptied", "deleted"])
def test_a_lost_database_is_refused_until_the_lots_are_moved_away(tmp_path, loss):
    with_a_lot(open_store(tmp_path))
    database = tmp_path / "workspace.sqlite"
    database.write_bytes(b"") if loss == "emptied" else database.unlink()
    for _ in range(2):
        with pytest.raises(InputError, match=r"Restore workspace\.sqlite from a backup"):
            open_store(tmp_path)
    (tmp_path / "lots").rename(tmp_path / "earlier lots")
    assert with_a_lot(open_store(tmp_path)) == 1


def test_after_an_older_backup_a_new_lot_gets_no_existing_folder(tmp_path):
    workspace, database = open_store(tmp_path), tmp_path / "workspace.sqlite"
    with_a_lot(workspace)
    backup = database.read_bytes()
    assert [with_a_lot(workspace), with_a_lot(workspace)] == [2, 3]
    database.write_bytes(backup)
    assert [with_a_lot(open_store(tmp_path)) for _ in range(2)] == [4, 5]
