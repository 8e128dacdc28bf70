"""Small stocks of measured 10 Ah NMC cells."""

import polars as pl

import cellsift

DAY = "2026-01-01"
FIRST, SECOND = "PACK-00001", "PACK-00002"
_SCREENED = {}


def screened(ids="abcdef", ah=9.0, **columns):
    table = pl.DataFrame({"cell_id": list(ids), "capacity_ah": ah, **columns})
    if (key := table.write_csv()) not in _SCREENED:
        _SCREENED[key] = cellsift.screen(table, nominal=10, chemistry="nmc")
    return _SCREENED[key]


def stocked(folder, ids="abcdef", ah=9.0, **columns):
    """A stock with the lot A, tested on `DAY`."""
    stock = cellsift.Workspace(folder / "stock")
    stock.add(screened(ids, ah, **columns), "A", date=DAY)
    return stock


def record(stock, ids, day=None, **columns):
    return stock.record(pl.DataFrame({"cell_id": [ids] if isinstance(ids, str) else ids, **columns}), date=day)


def now(stock, name, *keys):
    cell = stock.trace(name)
    return tuple(cell[key] for key in keys) if len(keys) > 1 else cell[keys[0]]


def column(stock, name):
    return dict(stock.list().table.select("cell_id", name).iter_rows())


def flagged(stock):
    return {cell: flags for cell, flags in column(stock, "flags").items() if flags}


def members(stock, pack=FIRST):
    return [cell["name"] for cell in stock.trace(pack)["cells"]]


def planned(stock, **options):
    """Every cell that a plan would use, as LOT/ID."""
    return {f"{lot}/{id}" for lot, id in stock.plan("1s1p", **options).assignments.select("lot", "cell_id").rows()}
