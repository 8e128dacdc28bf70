"""Record what was found later of cells in the stock: tables, typed capacities, marks, holds and clearances.

Every capacity that is entered for a lot beside its screenings is a reference for its model.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from cellsift.cells.columns import LOT_HEADER, NOT_AVAILABLE
from cellsift.cells.observations import CERTAIN, DAY, ESTIMATES, Observations, Quantity, observed, settings_observed
from cellsift.cells.plausibility import IMPOSSIBLE, in_known_units, with_impossible
from cellsift.cells.stated_results import is_result
from cellsift.cells.tables import observations_in
from cellsift.core.errors import InputError
from cellsift.core.flags import SAFETY_FLAGS, Flag, has_flag
from cellsift.core.ids import natural_order
from cellsift.core.messages import Message
from cellsift.core.records import CellTable
from cellsift.core.routes import BARRED, Route
from cellsift.core.settings import ReadOptions, Settings, load_settings
from cellsift.core.wording import count, some
from cellsift.grading.capacity import SAME_CAPACITY, newest
from cellsift.io.discovery import frame_input
from cellsift.io.reading import read_cell_tables
from cellsift.safety.checking import MARK
from cellsift.stock.cells import ROW, cell_numbered, cells_known_as, cells_numbered, cells_of_rows, mixed_packs
from cellsift.stock.changes import NOTHING_NEW, Change, StockChange
from cellsift.stock.history import CellStatus, SignOff
from cellsift.stock.lots import lot_numbered, mark_changed
from cellsift.stock.present import SPELT
from cellsift.stock.sources import SCREENINGS, Kind, last_summary, of_lot, record_by_lot, stored_where
from cellsift.stock.store import AMONG, Database

_ID = pl.col("cell_id")
# What a list of the stock shows of a screening is no new finding.
_OF_A_SCREENING = (
    *ESTIMATES, Quantity.REUSE_UP_TO, Quantity.TEST, Quantity.TEST_VOLTAGE, Quantity.LEFT_OUT, Quantity.LIMIT,
    Quantity.FIGURE,
)  # fmt: skip
_NO_FINDINGS = (Quantity.MENTIONED, Quantity.FOREIGN)
_BESIDE_SCREENINGS = [kind for kind in Kind if kind not in SCREENINGS]
_SAME_FIGURE_AH = 1e-6
_DIGITS = 5  # to which a list may have rounded a figure
_NOUNS = {Quantity.CAPACITY: ("capacity", "capacities"), Quantity.NOTE: ("note",), Quantity.RESISTANCE: ("resistance",)}
_NOUNS |= {Quantity.WITHDRAWN: ("correction",), Quantity.LIFE: ("life", "lives")}
_NOUNS |= dict.fromkeys((Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE, Quantity.STORED_VOLTAGE), ("voltage",))


def record_tables(
    database: Database, tables: Sequence[CellTable], lot: str | None, sign_off: SignOff, settings: Settings
) -> StockChange:
    """Enter the tables of one file as a source."""
    warnings = [warning for table in tables for warning in table.reading.warnings]
    try:
        read = [_read(database, table, lot, settings, warnings) for table in tables]
    except InputError as error:
        raise (error if error.facts.get("place") == sign_off.source else error.at(sign_off.source)) from error
    cells = pl.concat(cells for cells, _ in read).unique("id")
    found = Observations.joined(observations for _, observations in read).with_columns(file=sign_off.source)
    if sign_off.dated:  # that is the date of every row without its own
        found = found.with_columns(measured_at=pl.col("measured_at").fill_null(sign_off.day))
    rows, limits = [], settings_observed(settings)
    if limits.table().equals(settings_observed(load_settings({})).table()):
        limits = Observations()
    for own, known in record_by_lot(database, cells):
        named = found.table().join(own.select(cell_id="name", own_id="cell_id"), "cell_id", maintain_order="left")
        number, news = own["lot_number"][0], Observations.from_table(named.with_columns(cell_id="own_id"))
        if sign_off.note:
            news += observed(Quantity.NOTE, own, column="note", text=sign_off.note)
        elif not limits:
            news = _without_repeats(news, known, own)
        if not _lot_column(tables[0]):
            news = with_foreign_doubts(database, number, news)
        rows.append(of_lot(news + limits, number))
    placed = (warning.at(sign_off.source) for warning in warnings)
    return enter_findings(database, Kind.TABLE, sign_off, pl.concat(rows or [of_lot(Observations(), 0)]), *placed)


def _lot_column(table: CellTable) -> str | None:
    return next(filter(LOT_HEADER.fullmatch, table.other.columns), None)


def _read(
    database: Database, table: CellTable, lot: str | None, settings: Settings, warnings: list[Message]
) -> tuple[pl.DataFrame, Observations]:
    """The table's cells, and its observations under each cell's `name`, which no two lots share."""
    lots = table.other[column] if (column := _lot_column(table)) else [None] * len(table.lines)
    given = ((cell_id, own or lot) for cell_id, own in zip(table.known["cell_id"], lots, strict=True))
    numbers = cells_of_rows(database, list(given), list(table.lines))
    cells = cells_numbered(database, set(numbers))
    names = pl.Series("cell_id", numbers).replace_strict(cells["id"], cells["name"], return_dtype=pl.String)
    table = replace(table, known=table.known.with_columns(names), other=table.other.drop(_lot_column(table) or ()))
    if is_result(table.whole()):
        table = _without_whereabouts(table, names.is_in(cells.filter(status=CellStatus.FAILED)["name"].implode()))
    found, by_name = observations_in(table, settings.read, warnings), cells.with_columns(cell_id="name")
    if estimates := found.of(*ESTIMATES).height:
        cause = "{rows:#row has/rows have} an estimated capacity, which was not recorded"
        remedy = "Give measured capacities in a table of their own, with the columns cell_id and capacity_ah"
        warnings.append(Message("estimates-not-recorded", cause, remedy, rows=estimates))
    if is_result(table.whole()):
        found = _typed_into_list(found, by_name)
    return cells, _possible(found.without(*ESTIMATES), by_name.select(_ID, "nominal_ah"), warnings)


def _without_whereabouts(table: CellTable, has_failed: pl.Series) -> CellTable:
    """A list of the stock, less what the stock knows better: where each cell is. A typed `failed` is news."""
    status, availability = pl.col("^status$"), pl.col("^availability$")
    is_typed = ~status.is_in([*map(str, CellStatus)]) | ((status == CellStatus.FAILED) & ~has_failed)
    kept = pl.when(is_typed).then(status), pl.when(~availability.str.starts_with(NOT_AVAILABLE)).then(availability)
    return replace(table, other=table.other.with_columns(kept))


def _typed_into_list(found: Observations, cells: pl.DataFrame) -> Observations:
    """What a list of the stock says beyond what the stock has written into it."""

    def unless(condition: pl.Expr) -> pl.Expr:
        return ~_ID.is_in(cells.filter(condition)["cell_id"].implode())

    def changed(rows: pl.DataFrame, figure: str, quantity: Quantity) -> Observations:
        typed, listed = (pl.col(name).round_sig_figs(_DIGITS) for name in ("value", figure))
        rows = rows.join(cells.select(_ID, figure), "cell_id").filter(typed.ne_missing(listed))
        return observed(quantity, rows, code=figure, column=figure, measured_at=None)

    typed = changed(found.of(Quantity.TEST_VOLTAGE).drop_nulls("column"), "ocv_v", Quantity.REST_VOLTAGE)
    typed += changed(found.of(Quantity.FIGURE).filter(code="resistance_mohm"), "resistance_mohm", Quantity.RESISTANCE)
    news = found.without(*_OF_A_SCREENING)
    was_fit, was_free = unless(pl.col("route") != Route.REUSE), unless(BARRED)
    news = news.map(lambda rows: rows.filter(was_fit), Quantity.ROUTED, Quantity.CONTRADICTED)
    return typed + news.map(lambda rows: rows.filter(was_free), Quantity.HAZARD, Quantity.DOUBT)


def _possible(observations: Observations, types: pl.DataFrame, warnings: list[Message]) -> Observations:
    """The observations with their capacities in Ah. One that cannot be true refuses them all."""
    others = pl.DataFrame({"cell_id": [""]})  # for the lot's other cells: no single row here is a whole column
    observations = in_known_units(observations, pl.concat([types, others], how="diagonal"), warnings)
    sizes = observations.of(Quantity.CAPACITY).join(types, "cell_id").with_columns(capacity_ah="value", soh_pct="basis")
    sizes = with_impossible(sizes.filter(pl.coalesce("capacity_ah", "soh_pct").is_not_null()))
    for cell_id, value in sizes.select(_ID, IMPOSSIBLE).drop_nulls().rows():
        cause, remedy = "cell {cell_id} has an {value}", "Correct it"
        raise InputError("impossible-capacity", cause, remedy, cell_id=cell_id, value=value)
    return observations


def _without_repeats(new: Observations, known: Observations, cells: pl.DataFrame) -> Observations:
    """A list may be recorded again and again. A row without a date is taken for its like of any day.

    But a finding without a date may be new, and so counts again once its cell has been cleared of anything.
    """
    is_capacity = pl.col("quantity").is_in([Quantity.CAPACITY, Quantity.CONFIRMED])
    from_soh_ah = pl.when(is_capacity).then(pl.col("basis") * pl.col("nominal_ah") / 100)
    size = pl.coalesce("value", from_soh_ah, "basis").round_sig_figs(_DIGITS)
    said = {
        "size": size,
        "words": pl.when(size.is_null()).then(pl.coalesce("text", "code")),
        "header": pl.when(~is_capacity).then(pl.col("column").str.strip_prefix("intake_")),
        "cycles": pl.when(is_capacity).then("low"),
    }
    keys = ["cell_id", "quantity", *said]

    def keyed(observations: Observations) -> pl.DataFrame:
        return observations.table().join(cells.select(_ID, "nominal_ah"), "cell_id").with_columns(**said)

    # The last life that was recorded counts, so an earlier one is news when it comes again.
    old, rows = keyed(known.without(Quantity.LIFE)), keyed(new.without(Quantity.MENTIONED))
    cleared = known.of(Quantity.CLEARED).group_by(_ID).agg(cleared_by=pl.max("source"))
    uncleared = (pl.col("first_source") > pl.col("cleared_by")).fill_null(True)
    lasting = old.join(cleared, "cell_id", "left").filter(uncleared | is_capacity)
    dated = rows.drop_nulls("measured_at").join(old, [*keys, "measured_at"], "anti", nulls_equal=True)
    undated = rows.filter(pl.col("measured_at").is_null()).join(lasting, keys, "anti", nulls_equal=True)
    news = pl.concat([dated, undated])
    return Observations.from_table(news) + new.only(Quantity.MENTIONED).about(news["cell_id"])


def with_foreign_doubts(database: Database, lot: int, observations: Observations) -> Observations:
    """A list that repeats the capacity of another lot's cell with the same id may be a running list of several lots.

    Where it has a second row for that id, that is this lot's. Otherwise a row that could pass its cell is a question.
    """
    if (rows := observations.of(Quantity.CAPACITY)).is_empty():
        return observations
    query = """
        SELECT DISTINCT value, other.capacity_ah FROM json_each(?2) CROSS JOIN cells AS other ON other.spelling = value
        WHERE other.listed AND other.lot != ?1
            AND other.id NOT IN (SELECT same_as FROM cells WHERE lot = ?1 AND same_as NOT NULL)"""
    spelt = rows.select(_ID, SPELT).unique()
    others = database.frame(query, lot, spelt["spelling"], spelling=pl.String, other_ah=pl.Float64)
    others = spelt.join(others, "spelling")
    copies = rows.join(others, "cell_id").filter((pl.col("value") - pl.col("other_ah")).abs() < _SAME_FIGURE_AH)
    if (copies := copies.select(_ID, "value", is_copy=True).unique()).is_empty():
        return observations
    passed = database.column("SELECT cell_id FROM cells WHERE lot = ? AND route = 'reuse'", lot)
    rows = rows.join(others, "cell_id", "semi").join(copies, ["cell_id", "value"], "left")
    has_both = (pl.col("is_copy").is_null().any() & pl.col("is_copy").any()).over("cell_id")
    certain = observed(Quantity.FOREIGN, rows.filter(has_both, "is_copy"), code=CERTAIN, text=None)
    doubted = observed(Quantity.FOREIGN, rows.filter(~has_both, ~_ID.is_in(passed)), code=None, text=None)
    return observations + certain + doubted


def enter_findings(
    database: Database, kind: Kind, sign_off: SignOff, rows: pl.DataFrame, *warnings: Message, lot: int | None = None
) -> StockChange:
    """Store the observations as a source, unless there are none, and say what came of it."""
    findings = rows.filter(~pl.col("quantity").is_in(_NO_FINDINGS), pl.col("text").ne_missing(""))
    if findings.is_empty():
        return replace(NOTHING_NEW, warnings=warnings)
    change = Change(database, kind, sign_off, lot=lot, about=some(findings["cell_id"].drop_nulls().unique().sort()))
    change.store(rows)
    change.judge()
    if Quantity.CHEMISTRY in findings["quantity"]:
        warnings += tuple(mixed_packs(database))
    kinds = Counter(_NOUNS.get(Quantity(name), ("other entry", "other entries")) for name in findings["quantity"])
    done = "Recorded " + ", ".join(count(number, *noun) for noun, number in kinds.items())
    done += f" of {count(findings.drop_nulls('cell_id').n_unique(['lot', 'cell_id']), 'cell')}."
    return change.outcome(done, findings.height, *warnings, *_unused_capacities(database, rows, change.rerouted))


def _unused_capacities(database: Database, rows: pl.DataFrame, rerouted: pl.DataFrame) -> Iterator[Message]:
    given = rows.filter(quantity=Quantity.CAPACITY.value).group_by("lot", "cell_id").agg(pl.min("value"))
    query = "SELECT coalesce(same_as, id), ?3 FROM cells WHERE lot = ?1 AND cell_id = ?2"
    numbered = [tuple(cell) for row in given.iter_rows() for cell in database.execute(query, row)]
    given = pl.DataFrame(numbered, {"id": pl.Int64, "value": pl.Float64}, orient="row")
    cells = cells_numbered(database, given["id"]).join(given, "id")
    if (doubted := cells.filter(has_flag(Flag.CHECK_CAPACITY)).join(rerouted, "id", "anti")).height:
        cause = "{cells:some}: flagged check-capacity, since this capacity is far above what the fast test showed"
        remedy = "Check it, and record the right one. If it is right, write yes in a column confirmed beside it"
        yield Message("check-capacity", cause, remedy, cells=doubted["name"])
    is_higher = pl.col("value") > (1 + SAME_CAPACITY) * pl.col("capacity_ah")
    if (unused := cells.filter(is_higher, pl.col("route") != Route.HOLD)).height:
        cause = "For {cells:some}, a lower capacity still counts, since this one is not known to be newer"
        remedy = "Give each its date, or take the wrong one back with {@stock.undo}"
        yield Message("lower-capacity-stands", cause, remedy, cells=unused["name"])


@dataclass(frozen=True)
class Reference:
    cell_id: str
    capacity_ah: float | None = None
    soh_pct: float | None = None


def _entered(database: Database, lot: int, kinds: Sequence[Kind] = _BESIDE_SCREENINGS) -> pl.DataFrame:
    """The lot's capacities from sources of these kinds that were not taken back."""
    of_kind = f"(SELECT kind FROM sources WHERE id = source) {AMONG}"
    condition = f"lot = ? AND quantity IN ('capacity', 'withdrawn') AND {of_kind}"
    return Observations.from_table(stored_where(database, condition, lot, kinds)).in_force().of(Quantity.CAPACITY)


def _taken_back(capacities: pl.DataFrame) -> Observations:
    return observed(Quantity.WITHDRAWN, capacities.select(_ID, value="source").unique(), code=Quantity.CAPACITY.value)


def references_of(database: Database, lot: int) -> dict[str, Reference]:
    """The one that counts for each cell."""
    rows = newest(_entered(database, lot), pl.coalesce("value", "basis"))
    rows = rows.select("cell_id", "value", "basis").sort(natural_order("cell_id"))
    return {row[0]: Reference(*row) for row in rows.iter_rows()}


def set_capacities(
    database: Database, lot: int, capacities_ah: Mapping[str, float | None], sign_off: SignOff, *, seen: bool
) -> None:
    """Each corrects the cell's typed capacities. None takes back all, and so does one typed over what was `seen`."""
    entered = references_of(database, lot).values()
    present = {row.cell_id: math.nan if row.capacity_ah is None else row.capacity_ah for row in entered}
    changed = [(cell_id, size) for cell_id, size in capacities_ah.items() if size != present.get(cell_id)]
    if (rows := pl.DataFrame(changed, {"cell_id": pl.String, "value": pl.Float64}, orient="row")).is_empty():
        return
    corrected = _entered(database, lot, [Kind.TYPED]).join(rows, "cell_id", "semi")
    taken_back = _entered(database, lot).join(rows.filter(pl.col("value").is_null() | seen), "cell_id", "semi")
    found = observed(Quantity.CAPACITY, rows.drop_nulls()) + observed(Quantity.MENTIONED, rows.drop_nulls(), value=None)
    found += _taken_back(pl.concat([corrected, taken_back]))
    enter_findings(database, Kind.TYPED, sign_off, of_lot(found, lot), lot=lot)
    if lot_numbered(database, lot).has_uploads:  # no other lot could be screened again
        mark_changed(database, lot)


def record_by_hand(database: Database, cell: int, found: Mapping[str, object], sign_off: SignOff) -> StockChange:
    """What is typed on a cell's page, as a table of one row. A capacity corrects one typed for the same day."""
    own = cell_numbered(database, cell)
    lot, cell_id = lot_numbered(database, own["lot_number"]), own["cell_id"]
    row = frame_input(pl.DataFrame([{"cell_id": cell_id, **found}]), sign_off.source)
    (table,) = read_cell_tables(row, ReadOptions())
    typed = observations_in(table, ReadOptions(), []).with_columns(measured_at=sign_off.day)
    if "capacity_ah" in found:
        typed += _taken_back(_entered(database, lot.id, [Kind.TYPED]).filter(sign_off.day == DAY, cell_id=cell_id))
        # Any capacity improves the next screening, but only one that the model waits for, or has used, calls for it.
        wanted = {*last_summary(database, lot.id).get("suggested", ()), *references_of(database, lot.id)}
        was_placed = database.value("SELECT 1 FROM history WHERE cell = ? AND kind = 'placed'", own["id"])
        if lot.revision and cell_id in wanted and not was_placed:
            mark_changed(database, lot.id)
    return enter_findings(database, Kind.TYPED, sign_off, of_lot(typed, lot.id), lot=lot.id)


def standing_marks(observations: Observations) -> pl.DataFrame:
    """The marks of one cell that were neither taken back nor cleared."""
    cleared = observations.of(Quantity.CLEARED).filter(code=Flag.DAMAGED.value)["source"].max() or 0
    return observations.in_force().of(Quantity.HAZARD).filter(pl.col("first_source") > cleared, column=MARK)


def set_mark(database: Database, cell: int, sign_off: SignOff, *, damaged: bool) -> StockChange:
    """Taking a mark back needs a reason, and leaves any other damage as it stands."""
    ((own, known),) = record_by_lot(database, cells_known_as(database, [cell]))
    if not damaged:
        sign_off.require_reason("a mark is taken back")
    if damaged == bool((marks := standing_marks(known)).height):
        return StockChange("It is marked as damaged already." if damaged else "It has no mark.", 0)
    change = Change(database, Kind.MARK if damaged else Kind.UNMARK, sign_off, about=own["cell_id"][0])
    if not damaged:
        change.withdraw(Quantity.HAZARD, own.join(marks, "cell_id"))
        return change.outcome("The mark is taken back.", 1)
    change.observe(Quantity.HAZARD, own, code=Flag.DAMAGED.value, column=MARK, text=sign_off.note)
    done, expected = "Marked as damaged. Put it in quarantine.", pl.col("route") == Route.QUARANTINE
    return change.outcome(done, 1, expected=expected, cells=own["id"])


def hold_cells(database: Database, numbers: Collection[int], sign_off: SignOff) -> StockChange:
    """The sign-off's note is the reason."""
    sign_off.require_reason("cells are held")
    cells = cells_known_as(database, numbers)
    change = Change(database, Kind.HOLD, sign_off, about=some(cells["cell_id"]))
    change.hold(cells, sign_off.note)
    done = f"Put {count(cells.height, 'cell')} on hold. Each has a question, whose answer ends its hold."
    return change.outcome(done, cells.height, expected=pl.lit(True), cells=cells["id"])


def clear_flags(database: Database, flags_by_cell: Mapping[int, Collection[str]], sign_off: SignOff) -> StockChange:
    """Clear those of these flags that the cells have. The sign-off's note is the reason."""
    sign_off.require_reason("a safety flag is cleared")
    cells = cells_known_as(database, flags_by_cell).select(*ROW, code=pl.col("flags").str.split("|")).explode("code")
    named = [code in SAFETY_FLAGS and code in flags_by_cell.get(cell, ()) for cell, code in cells["id", "code"].rows()]
    if (cleared := cells.filter(named)).is_empty():
        return StockChange("There is no such safety flag to clear.", 0)
    change = Change(database, Kind.CLEARANCE, sign_off, about=some(cleared["cell_id"].unique(maintain_order=True)))
    change.observe(Quantity.CLEARED, cleared)
    return change.outcome(f"Cleared {count(cleared.height, 'safety flag')}.", cleared.height)
