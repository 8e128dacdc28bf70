"""Find the tables of cells in a file: the best header of each sheet, and no row twice."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from cellsift.core.records import CellTable, Labels
from cellsift.core.settings import ReadOptions
from cellsift.io.remarks import Remarks
from cellsift.io.tables.cell_tables import CELL_TABLES, read_cell_table
from cellsift.io.tables.sheets import Sheet
from cellsift.io.tables.structure import Kind, Layout, explain_failure, find_layout


def read_cell_sheets(
    sheets: Sequence[Sheet], labels: Labels, name: str, options: ReadOptions, others: Sequence[Kind] = ()
) -> Iterator[CellTable]:
    """Each sheet's table of cells, without the rows that an earlier sheet has. `others` were looked for in vain."""
    layouts = [best for sheet in sheets if (best := _best_cell_layout(sheet, others, options))]
    if not layouts:
        raise explain_failure(sheets, [*others, CELL_TABLES], options)
    if layouts[0].sheet.delimiter:
        layouts = [max(layouts, key=lambda layout: len(layout.columns))]
    elif any(len(layout.columns) > 1 for layout in layouts):
        layouts = [layout for layout in layouts if len(layout.columns) > 1]
    seen: list[pl.DataFrame] = []
    for layout in layouts:
        table = read_cell_table(layout, labels, name, options, Remarks())
        earlier = [frame for frame in seen if frame.columns == table.known.columns]
        seen.append(table.known)
        if earlier:
            fresh = table.known.with_row_index().join(pl.concat(earlier), table.known.columns, "anti", nulls_equal=True)
            rows = fresh["index"].sort()
            other = table.other[rows] if table.other.width else table.other
            table = replace(table, known=table.known[rows], other=other, lines=table.lines[rows.to_numpy()])
        if table.known.height:
            yield table


def _best_cell_layout(sheet: Sheet, others: Sequence[Kind], options: ReadOptions) -> Layout | None:
    """A title such as `Battery, lot 7` can pass for a header, so a fuller header soon after it wins."""
    best: Layout | None = None
    start = 0
    while found := find_layout(sheet, [CELL_TABLES], options, start, best.first_row + 30 if best else None):
        start = found[1].first_row
        if best is None or len(found[1].columns) > len(best.columns):
            best = found[1]
    if best is None:
        return None
    # A log that lacks a column is not a table of cells, though it may name its cell.
    for kind in others:
        for fields in sheet.head(max(0, best.first_row - 2), best.first_row + 30):
            roles = {match.role for header in fields[:100] if (match := kind.vocabulary.match(header))}
            if roles & {"time_s", "frequency_hz"} and len(roles - {"cell_id"}) > 1 and len(best.columns) < 3:
                return None
    return best
