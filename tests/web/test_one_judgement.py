"""The same facts give the same routes, by whichever way, in whichever order and in however many files they come."""

import datetime
import os
from functools import partial

import polars as pl
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import cellsift

from web_helpers import Shop

IDS = [f"C{number:02d}" for number in range(1, 25)]
TYPE = {"nominal": "10Ah", "chemistry": "nmc"}
START = datetime.date(2025, 1, 1)
# Measured before anything else. The last cell is sound and gets no further fact, so that a plan can always be made.
LOT = pl.DataFrame({"cell_id": IDS, "capacity_ah": 9.0, "date": str(START)})

# Each kind of fact, with its values. The first two get a date too.
DATED = {"capacity_ah": [4.0, 5.9, 6.1, 9.5], "ocv_v": [1.2, 3.1, 3.7, 3.69, 4.1, 4.6, 41.0]}
FACTS = DATED | {
    "notes": ["leaking", "smashed corner", "looks good", "ran hot"],
    "damaged": ["yes", "no"],
    "Temp": [24.0, 66.0],
    "Leak test": ["yes", "pass"],
    "insulation_megaohm": [0.1, 900.0],
    "shelf": ["top"],
}
KNOWN = [
    {"cell_id": "C01", "ocv_v": 4.1, "date": "2025-02-01"},
    {"cell_id": "C01", "ocv_v": 3.1, "date": "2025-03-01"},  # a volt in a month
    {"cell_id": "C02", "notes": "smashed corner"},
    {"cell_id": "C03", "capacity_ah": 9.5, "date": "2025-02-01"},
    {"cell_id": "C03", "capacity_ah": 4.0, "date": "2025-03-01"},  # the newest: 40%
    {"cell_id": "C04", "capacity_ah": 5.5, "date": "2025-02-01"},
    {"cell_id": "C04", "capacity_ah": 6.2, "date": "2025-03-01"},
]
DRAWN = IDS[4:18]
RIGHT = {i: "reuse" for i in IDS if i not in DRAWN} | {"C01": "quarantine", "C02": "hold", "C03": "recycle"}


DAYS = st.dates(START + datetime.timedelta(1), START + datetime.timedelta(60)).map(str)
# Every value of every kind, each for any of these cells. One large lot costs no more to judge than a small one.
DRAWN_FACTS = st.tuples(
    *(
        st.fixed_dictionaries(
            {"cell_id": st.sampled_from(DRAWN), name: st.just(value)} | ({"date": DAYS} if name in DATED else {})
        )
        for name, values in FACTS.items()
        for value in values
    )
)


def files_of(found, draw, folder):
    """The rows in any order. A file holds some rows with the same columns."""
    tables = {}
    for row in draw(st.permutations(found)):
        tables.setdefault((*row, draw(st.integers(0, 3)) == 3), []).append(row)
    folder.mkdir()
    for number, table in enumerate(tables.values()):
        pl.DataFrame(table).write_csv(folder / f"{number}.csv")
    return sorted(folder.iterdir())


def routes(*tables):
    return dict(pl.concat(table.select("cell_id", "route") for table in tables).rows())


def by_screen(lot, files, folder):
    return routes(cellsift.screen(lot, intake=files, **TYPE).cells)


def by_screen_as_input(lot, files, folder):
    return routes(cellsift.screen([lot, *files], **TYPE).cells)


def by_regroup(lot, files, folder):
    plan = cellsift.regroup(lot, "1s1p", intake=files, **TYPE)
    return routes(plan.assignments, plan.spares)


def by_regroup_of_results(lot, files, folder):
    cellsift.screen(lot, intake=files[::2], **TYPE).write(folder / "first")
    plan = cellsift.regroup(folder / "first", "1s1p", intake=files[1::2])
    return routes(plan.assignments, plan.spares)


def by_stock_add(lot, files, folder):
    cellsift.screen(lot, intake=files, **TYPE).write(folder / "results")
    (stock := cellsift.Workspace(folder / "added")).add(folder / "results", "A")
    return routes(stock.list().table)


def by_stock_record(lot, files, folder):
    (stock := cellsift.Workspace(folder / "recorded")).add(cellsift.screen(lot, intake=files[:1], **TYPE), "A")
    for file in files[1:]:
        stock.record(file)
    return routes(stock.list().table)


def by_http(lot, files, folder, served):
    shop = Shop(*served, folder / "served")
    address = shop.new_lot("A", pl.read_csv(lot))
    shop.api("PUT", f"{address}/settings", json=TYPE)
    for number, file in enumerate([*files, None]):
        if number == len(files) // 2:  # the rest come after the screening, and count at once
            shop.screen(address)
        if file:
            shop.api("PUT", f"{address}/intake", params={"name": file.name}, content=file.read_bytes())
    shop.app.state.jobs.stop()
    return shop.routes(address)


WAYS = (by_screen, by_screen_as_input, by_regroup, by_regroup_of_results, by_stock_add, by_stock_record)


@settings(max_examples=int(os.environ.get("CELLSIFT_EXAMPLES", 2)), phases=[Phase.generate])  # too slow to shrink
@given(facts=DRAWN_FACTS, data=st.data())
def test_every_way_in_gives_the_same_routes_and_the_right_ones(served, tmp_path_factory, facts, data):
    assume(len({fact["cell_id"] for fact in facts}) > 1)  # all on one cell would test little
    found, folder = [*KNOWN, *facts], tmp_path_factory.mktemp("ways")
    LOT.write_csv(lot := folder / "lot.csv")
    ways = {way.__name__: way for way in WAYS} | {"by_http": partial(by_http, served=served)}
    answers = {name: way(lot, files_of(found, data.draw, folder / name), folder) for name, way in ways.items()}
    assert answers == dict.fromkeys(answers, answers["by_screen"])
    assert answers["by_screen"].items() >= RIGHT.items()
