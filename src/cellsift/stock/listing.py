"""What is in stock: the totals, the cells filtered and sorted as people count, the packs, and where each lot stands."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import polars as pl

from cellsift.cells.columns import NOT_AVAILABLE
from cellsift.core.chemistry import nominal_voltage_v
from cellsift.core.ids import natural_order
from cellsift.core.messages import Message
from cellsift.core.routes import IN_BARRED, Route
from cellsift.stock.cells import OF_LOTS, UNFIT, WHY_HELD, cell_table, cells_numbered, with_other_columns
from cellsift.stock.history import SERIAL_FORMAT, CellStatus
from cellsift.stock.lots import LotRow, all_lots
from cellsift.stock.packs import packs_in_trouble
from cellsift.stock.present import FIGURES
from cellsift.stock.sources import IN_FORCE, SCREENINGS, last_summary, standing
from cellsift.stock.store import AMONG, WITH_NAMES, WITH_OWN, Database

_LISTED = ("cell_id", "lot", "status", "pack_serial", *FIGURES, "origin", "last_checked", "notes", "other_columns")
SORTABLE = (*_LISTED, "fit_grade", "lot_number")
COUNTS = ("cells", *map(str, Route), "free", "waiting", "unsafe", "no_nominal")


@dataclass(frozen=True, eq=False)
class StockOverview:
    """The result of `Workspace.overview`.

    Attributes
    ----------
    cells : polars.DataFrame
        The number of `cells` and their `energy_kwh`, by `chemistry`, `nominal_ah`, `status`, `route` and `grade`.
        Only cells that are fit for reuse have a grade.
    lots : polars.DataFrame
        Each lot's cells by route, and its `yield_pct`: the share that is routed to reuse.
    packs : polars.DataFrame
        Each pack's `serial`, `layout` and `status`.
    warnings : tuple of str
        The packs under recall, those that their own test holds, and those with a cell that is no longer fit.
    """

    cells: pl.DataFrame
    lots: pl.DataFrame
    packs: pl.DataFrame
    warnings: tuple[str, ...]


def overview(database: Database, lots: Sequence[int], status: str) -> StockOverview:
    query = f"SELECT printf('{SERIAL_FORMAT}', id), layout, status FROM packs ORDER BY id"
    packs = database.frame(query, serial=pl.String, layout=pl.String, status=pl.String)
    counts, names = route_counts(database), ("cells", *map(str, Route))
    chosen = (lot for lot in reversed(all_lots(database)) if not lots or lot.id in lots)
    rows = [(lot.name, lot.created, *(counts[lot.id][name] for name in names)) for lot in chosen]
    schema = {"lot": pl.String, "created": pl.String, **dict.fromkeys(names, pl.Int64)}
    yield_pct = (100 * pl.col("reuse") / pl.col("cells")).fill_nan(None).round(1)
    yields = pl.DataFrame(rows, schema, orient="row").with_columns(yield_pct=yield_pct)
    return StockOverview(totals(database, lots, status), yields, packs, tuple(packs_in_trouble(database)))


def totals(database: Database, lots: Sequence[int], status: str = "") -> pl.DataFrame:
    """`StockOverview.cells`."""
    kinds = {"chemistry": pl.String, "nominal_ah": pl.Float64, **dict.fromkeys(("status", "route", "grade"), pl.String)}
    query = f"""
        SELECT chemistry, nominal_ah, status, route, CASE WHEN NOT {UNFIT} THEN grade END, cells_in_series, count(*),
            total(capacity_ah)
        FROM cells WHERE listed AND ? IN ('', status) {f"AND {OF_LOTS}" if lots else ""} GROUP BY 1, 2, 3, 4, 5, 6"""
    sums = {"cells_in_series": pl.Int64, "cells": pl.Int64, "capacity_ah": pl.Float64}
    groups = database.frame(query, status, *[lots] if lots else [], **kinds, **sums)
    groups = groups.with_columns(energy_kwh=pl.col("capacity_ah") * nominal_voltage_v() / 1000)
    groups = groups.group_by(*kinds).agg(pl.sum("cells"), pl.sum("energy_kwh").round(4))
    order = pl.col("status").cast(pl.Enum(CellStatus)), pl.col("route").cast(pl.Enum(Route))
    return groups.sort("chemistry", "nominal_ah", *order, "grade", nulls_last=True)


@dataclass(frozen=True)
class CellFilter:
    """Whatever is empty does not narrow the choice. `sort` is a column, after a minus for the largest first.

    Only a cell that is fit for reuse has a `grade` here, and a `fit_grade` to sort by.
    """

    search: str = ""
    lots: Sequence[int] = ()
    status: str = ""
    route: str = ""
    grade: str = ""
    held: bool = False
    sort: str = ""
    donor: str = ""


def _cells_that_fit(database: Database, chosen: CellFilter, *wanted: str) -> pl.DataFrame:
    """In order, with their `id` and the `wanted` columns. Only those that this needs are read."""
    if donor := chosen.donor.strip().casefold():  # a whole name goes first, so that `Van 1` does not find `Van 12`
        donors = database.column("SELECT DISTINCT origin FROM cells WHERE origin IS NOT NULL")
        named = [name for name in donors if name.casefold() == donor]
        meant = named or [name for name in donors if donor in name.casefold()] or [donor]
    conditions = {
        "cells.status = ?": chosen.status,
        "cells.route = ?": chosen.route,
        f"cells.grade = ? AND NOT {UNFIT}": chosen.grade,
        OF_LOTS: chosen.lots,
        f"({WHY_HELD} IS NOT NULL) = ?": chosen.held,
        f"cells.origin {AMONG}": donor and meant,
    }
    given = {condition: value for condition, value in conditions.items() if value}
    column = chosen.sort.lstrip("-") if chosen.sort.lstrip("-") in SORTABLE else "cell_id"
    sorted_by = ("grade", "unfit") if column == "fit_grade" else (column,)
    columns = list(dict.fromkeys(("id", "cell_id", *sorted_by, *wanted)))
    cells = cell_table(database, " AND ".join(["cells.listed", *given]), *given.values(), columns=columns)
    if text := chosen.search.strip().lower():
        cells = cells.filter(pl.col("cell_id").str.to_lowercase().str.contains(text, literal=True))
    key = natural_order(column) if column in ("cell_id", "lot", "origin") else pl.col(column)
    key = pl.when(~pl.col("unfit")).then("grade") if column == "fit_grade" else key
    keys = [key, *[natural_order("cell_id")] * (column != "cell_id"), pl.col("id")]
    descending = [chosen.sort.startswith("-"), *[False] * (len(keys) - 1)]
    return cells.sort(keys, descending=descending, nulls_last=True)


def page_of_cells(database: Database, chosen: CellFilter, start: int, size: int) -> tuple[int, list[dict[str, Any]]]:
    """How many cells fit, and these of them."""
    shown = (numbers := _cells_that_fit(database, chosen).select("id")).slice(start, size)
    return numbers.height, shown.join(cells_numbered(database, shown["id"]), "id", maintain_order="left").to_dicts()


def table_of_cells(database: Database, chosen: CellFilter) -> pl.DataFrame:
    """The columns of cells.csv, with `lot`, `status` and `pack_serial`, and any `availability`."""
    cells = _cells_that_fit(database, chosen, *_LISTED, "hold")
    why_not = pl.when(route=Route.REUSE.value).then(pl.col("hold").str.strip_prefix(f"{NOT_AVAILABLE}: "))
    gone = cells.select(availability=f"{NOT_AVAILABLE}: " + why_not)
    cells = cells.with_columns(reason=pl.coalesce("hold", "reason")).select(_LISTED)
    cells = with_other_columns(cells).with_columns(column for column in gone if column.count())
    return cells.with_columns(pl.lit(None, pl.String).alias(name) for name in ("test", "files") if name not in cells)


def siblings_of(database: Database, number: int) -> pl.DataFrame:
    """The other cells of its donor, in any lot, wherever they are now. Recycled ones are gone."""
    condition = """cells.origin = (SELECT origin FROM cells WHERE id = ?1) AND cells.id != ?1
        AND cells.listed AND cells.status != 'recycled'"""
    columns = ("id", "name", "route", "status", "pack", "pack_serial")
    return cell_table(database, condition, number, columns=columns).sort(natural_order("name"))


def page_of_packs(database: Database, status: str, start: int, size: int) -> tuple[int, list[dict[str, object]]]:
    """How many packs have that status, or any, and these of them, the newest first."""
    chosen = "FROM packs WHERE ?1 IN ('', status)"
    query = f"""
        SELECT id, printf('{SERIAL_FORMAT}', id) AS serial, layout, status, issue,
            (SELECT date FROM history WHERE pack = packs.id AND cell IS NULL ORDER BY id DESC) AS date
        {chosen} ORDER BY id DESC LIMIT ?2 OFFSET ?3"""
    packs = list(map(dict, database.run(query, status, size, start)))
    return database.value(f"SELECT count(*) {chosen}", status), packs


def stock_readings(database: Database, lots: Sequence[int]) -> pl.DataFrame:
    """Each capacity that was recorded with its cycles, under the cell's `name`, with its `lot` and type.

    A cell without any has one row without cycles: its present capacity, or the low end of its estimate.
    """
    sizes = ("capacity_ah", "soh_pct", "capacity_low_ah", "soh_low_pct")
    columns = ("id", "name", "cell_id", "lot", "simulated", "nominal_ah", "chemistry", *sizes)
    cells = cell_table(database, "cells.listed", columns=columns, lots=lots)
    query = f"""
        SELECT own.id, low, value, basis FROM {WITH_NAMES}
        CROSS JOIN observations AS found ON found.lot = cells.lot AND found.cell_id = cells.cell_id
        WHERE own.id {AMONG} AND quantity = 'capacity' AND low NOT NULL AND {IN_FORCE} AND NOT EXISTS (
            SELECT 1 FROM observations WHERE lot = found.lot AND cell_id = found.cell_id
                AND quantity = 'withdrawn' AND code = 'capacity' AND value = found.source AND {IN_FORCE}
        )"""
    cycled = database.frame(query, cells["id"], id=pl.Int64, **dict.fromkeys(("cycles", *sizes[:2]), pl.Float64))
    return pl.concat([cycled.join(cells.drop(sizes), "id"), cells.join(cycled, "id", "anti")], how="diagonal")


def route_counts(database: Database, only: int | None = None) -> dict[int, dict[str, int]]:
    """For each lot, how many cells have each route now.

    Of those still in the workshop: how many are `free` for packs, `waiting` for a retest, or `unsafe`, and how many
    that might be used have `no_nominal` capacity.
    """
    query = f"""
        SELECT cells.lot, own.route, count(*), sum(own.status = 'in-stock'),
            sum(own.status NOT IN ('recycled', 'shipped')), sum(own.status = 'in-stock' AND own.nominal_ah IS NULL)
        FROM {WITH_OWN} WHERE own.listed {"AND cells.lot = ?" if only else ""} GROUP BY 1, 2"""
    counts = defaultdict[int, dict[str, int]](lambda: dict.fromkeys(COUNTS, 0))
    for lot, route, number, in_stock, here, no_nominal in database.execute(query, [only] if only else []):
        own = counts[lot]
        own |= {route: number, "cells": own["cells"] + number}
        if route == Route.QUARANTINE:
            own["unsafe"] = here
        elif route in (Route.REUSE, Route.RETEST):
            own["free" if route == Route.REUSE else "waiting"] = in_stock
            own["no_nominal"] += no_nominal
    return counts


class CapacitiesDue(NamedTuple):
    """The cells whose full test the last screening asked for, and what for."""

    cells: list[str]
    purpose: Literal["model", "spot checks", "settling", "on opening"]


def capacities_due(database: Database, lot: int) -> CapacitiesDue:
    """Without those that have a capacity since, or are unsafe, on hold or off the shelf."""
    summary = last_summary(database, lot)
    model, cells = summary.get("model"), summary.get("suggested", [])
    query = f"""
        SELECT cells.cell_id FROM {WITH_OWN} WHERE cells.lot = ? AND cells.cell_id {AMONG}
            AND (own.capacity_source = 'measured' OR own.route {IN_BARRED} OR own.status != 'in-stock')"""
    done = set(database.column(query, lot, cells))
    waiting = [cell_id for cell_id in cells if cell_id not in done]
    if not model:  # a pack may never be opened
        return CapacitiesDue(waiting, "on opening" if "packs" in summary else "model")
    return CapacitiesDue(waiting, "settling" if model.get("checked_on_this_lot", True) else "spot checks")


def results_outdated(database: Database, lot: LotRow) -> Iterator[Message]:
    """Why the lot's report no longer shows the present."""
    if lot.is_stale:
        yield Message("stale-lot", "The lot has changed since these results were made", "Screen it again")
    since = [source.id for source in standing(database, lot.id, *SCREENINGS)][-1:]
    first = "SELECT data FROM history WHERE cell = cells.id AND kind = 'rerouted' AND source_id > ? ORDER BY id"
    condition = f"{OF_LOTS} AND cells.listed AND cells.route != json_extract(({first}), '$.before')"
    changed = cell_table(database, condition, [lot.id], *since or [0], columns=("cell_id", "route"))
    for (route,), cells in changed.sort("route", "cell_id").group_by("route", maintain_order=True):
        yield Message("rerouted", "Since then routed to {route}: {cells:some}", route=route, cells=cells["cell_id"])
