"""The record: everything that is known about a lot's cells, as rows."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import partial
from typing import Any, Self

import polars as pl

from cellsift.core.settings import Settings


class Quantity(StrEnum):
    """What an observation is of. The comments say which further columns it fills. Stocks store these names."""

    # Which cells there are, and their type. The `code` of a type is `ASSUMED` if it is only a stored model's.
    LISTED = auto()  # the cell is one of the lot's. `code` is `PEER` if it only serves for comparison
    MENTIONED = auto()  # a table of notes or capacities has a row with this id
    NOMINAL = auto()  # `value` [Ah]
    CHEMISTRY = auto()  # `text`
    SERIES = auto()  # `value`: the cells in series in a module
    # Capacity. In the first five, `value` is in Ah and `basis` is the SOH [%]; either may be empty.
    # Measured. `text` is the batch that its row names, or the lot if `code` is `LOT`. `low` is the cycles run by then.
    CAPACITY = auto()
    BARE_CAPACITY = auto()  # the unit of `column` is open, until `in_known_units` makes a CAPACITY of it
    CONFIRMED = auto()  # the user vouches for that capacity
    CONTRADICTED = auto()  # its fast test contradicts that capacity
    FOREIGN = auto()  # that capacity may be a namesake's. `code` is `CERTAIN` if it is
    # `code` names the fast tests, and `text` has their flags. A repeat is known by `column`, its files' checksums,
    # or by `value` and `basis`, its resistance and rest voltage.
    TEST = auto()
    ESTIMATE_AH = auto()  # `value`, `low`, `high`; `basis` [%]; `text` has its flags. `code` may be `UNCHECKED`
    ESTIMATE_PCT = auto()  # likewise, where only the SOH was estimated
    REUSE_UP_TO = auto()  # `value` [%]: picked references vouch for this source's estimate up to that reuse limit
    LEFT_OUT = auto()  # `value` [%]: a measured cell's estimate by a fit that had not seen it
    # `code`: the route that a table gives it; `text`: its reason; `value`: the estimate that it rests on, if any.
    ROUTED = auto()  # `column` is `SCREENING` if it lacked an SOH
    LIMIT = auto()  # `value` [%]: the reuse limit by which that table was made
    # From life.csv: the cycles still to run, as `value`, `low` and `high`, until the SOH `basis` [%].
    LIFE = auto()  # `text` is the duty, and `code` the cycles already run
    # Voltages [V].
    REST_VOLTAGE = auto()
    START_VOLTAGE = auto()  # on arrival or around a capacity test, so it ends no storage; or a charger's `SETTING`
    STORED_VOLTAGE = auto()  # after `basis` days of storage
    TEST_VOLTAGE = auto()  # at rest in a fast test: as a table's `column` states it, or as the test's own figure
    LOWEST_VOLTAGE = auto()  # held in a log. In these five, `column` names a module's tap
    HIGHEST_VOLTAGE = auto()
    LOADED_VOLTAGE = auto()  # the lowest in a log, however brief
    SERIES_VOLTAGE = auto()  # of one of several cells in series, as its log begins; `high` is that of the typical one
    FALLEN_VOLTAGE = auto()  # at the end of a logged rest, in which it fell from `high` by more than it can relax
    BARE_DATED = auto()  # a number under a header that is only a date
    # What `grading.unused_columns` makes of a column that is not understood, for each cell in series. They only ask.
    MAYBE_VOLTAGE = auto()
    MAYBE_FALL = auto()
    # Other readings.
    # [Ah] taken in one half-cycle of a log, or if negative given, between the open-circuit voltages `low` and `high`.
    CHARGE = auto()  # `basis` is the most that the cell gave later in that log
    LOG_ENDS = auto()  # it began at `value` [V] or less at the time `low` [s], and ended at `high` or more at `basis`
    VOLTAGE_LOSS = auto()  # [mV a day]; over a logged rest of `basis` days, or else in storage
    DRIFT = auto()  # [mV a day] against the rest of its string
    RESISTANCE = auto()  # [mΩ] in a table's `column`
    TEST_RESISTANCE = auto()  # [mΩ] in the fast test `code`, `basis` seconds after the step in current
    APPARENT_RESISTANCE = auto()  # likewise, but read too late after the step in current
    MAYBE_RESISTANCE = auto()  # [mΩ] by the first row of a full discharge. It only asks
    TAP_RESISTANCE = auto()  # [mΩ] of the tap `column`; `basis` is the median of its module's
    TEMPERATURE = auto()  # [°C]. `code` is a `Doubt` if it may not be the cell's
    BARE_TEMPERATURE = auto()  # without a unit
    INSULATION = auto()  # [MΩ]
    EXPIRY = auto()  # `code` is the maker's last day of use, as YYYY-MM-DD
    # Words, in `text`. With a `code`, they go into the results under that name.
    NOTE = auto()  # a remark on the cell
    UNREAD = auto()  # in the place of a number
    DAMAGE = auto()  # under a header to which yes is the bad answer
    INSPECTION = auto()  # no is the bad answer
    EXAMINATION = auto()  # either may be
    FIELD = auto()  # under a header that is not understood
    DETAIL = auto()  # under an everyday header, such as shelf
    NAME = auto()  # under a header such as brand or operator
    LABEL = auto()  # a number or an ignored entry, which is only shown
    FIGURE = auto()  # `value` or `text`, which cellsift worked out, and only shows under the name `code`
    # What people and programs have said.
    HAZARD = auto()  # the cell has the safety flag `code`, whatever the limits
    CHECKED = auto()  # an earlier screening made the check `code`
    FAILED = auto()  # it failed in use
    UNAVAILABLE = auto()  # `text` says why
    SERVICE = auto()  # `value` is a `Service`
    DOUBT = auto()  # `code` is a `Doubt`, about `text`
    CLEARED = auto()  # what earlier sources showed of the flag `code` no longer holds
    WITHDRAWN = auto()  # what the source `value` said of the quantity `code` was a mistake
    SAME_AS = auto()  # in the stock: it is the cell whose number is `value`
    DISTINCT = auto()  # in the stock: it is none of the cells whose numbers are up to `value`
    # These are about no single cell.
    ANSWER = auto()  # `text` answers the question `code`
    SETTINGS = auto()  # `text`: those of its source, as JSON. `code` is `SCREENING`, or `LOT` if they are for all cells
    USUAL_RESISTANCE = auto()  # in a stored model's lot and the test `code`: median `value`, deviation `basis`


ASSUMED, PEER, LOT, CERTAIN, SCREENING = "assumed", "peer", "lot", "certain", "screening"
SETTING, UNCHECKED = "setting", "unchecked"
IF_FULL = "if full"  # the `code` of a CAPACITY from a log that does not show a full cell; `text` has its first voltage
DEVICE_RESISTANCE = "the charger's own resistance"  # the `column` of a RESISTANCE from a log
END_VOLTAGE = "end voltage"  # the `column` of a MAYBE_VOLTAGE that is the cut-off of a capacity test
PEAK = "peak"  # the `code` of a HIGHEST_VOLTAGE that was too brief to count as held
OF_RESULT = "of a result"  # the `code` of a TEST_VOLTAGE that a screening has judged before
RECOVERED = "recovered"  # the `code` of a LOWEST_VOLTAGE that is not the one at which the cell arrived
WORDS = (
    Quantity.NOTE, Quantity.UNREAD, Quantity.DAMAGE, Quantity.INSPECTION, Quantity.EXAMINATION, Quantity.FIELD,
    Quantity.DETAIL, Quantity.NAME, Quantity.LABEL,
)  # fmt: skip
# Every reading of a cell at rest. A test's own figure has no `column`, and was read from one of the others.
AT_REST = (Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE, Quantity.STORED_VOLTAGE, Quantity.TEST_VOLTAGE)
MEASURED = (Quantity.CAPACITY, Quantity.BARE_CAPACITY)
ESTIMATES = (Quantity.ESTIMATE_AH, Quantity.ESTIMATE_PCT)
REUSE_UP_TO = "reuse_up_to_pct"  # the column that shows `Quantity.REUSE_UP_TO`


class Service:
    """The values of `Quantity.SERVICE`."""

    RETURNED, BUILT, SHIPPED = 0.0, 1.0, 2.0


# What a file says, whenever and however it is read.
STATED = pl.Schema({
    "cell_id": pl.String(),
    "measured_at": pl.Date(),
    "code": pl.String(),
    "column": pl.String(),  # the header, where it comes from a table
    "value": pl.Float64(),
    "low": pl.Float64(),
    "high": pl.Float64(),
    "basis": pl.Float64(),
    "text": pl.String(),
})  # fmt: skip
OBSERVATION = pl.Schema({
    **STATED,
    "file": pl.String(),
    "source": pl.Int64(),  # sources are numbered as they are entered
    "first_source": pl.Int64(),  # the source that first said this, for a repeat is not news
    "entered_on": pl.Date(),  # by that first source
    "quantity": pl.Enum(Quantity),
})  # fmt: skip
DAY = pl.coalesce("measured_at", "entered_on")
_NONE = OBSERVATION.to_frame()
_WRITTEN_DIGITS = 5  # of a test's figures in cells.csv, which is all that an old result has
_EMPTY = {name: pl.lit(None, kind).alias(name) for name, kind in OBSERVATION.items()}
_JUDGING: dict[str, Any] = dict.fromkeys(("nominal", "reuse_limit", "risk", "grades", "safety"), True)
_JUDGING["read"] = {"chemistry", "series"}


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of `OBSERVATION`, in no order. Each quantity has a frame, in which a constant column takes no room."""

    parts: Mapping[Quantity, pl.DataFrame] = field(default_factory=dict)

    @classmethod
    def from_table(cls, table: pl.DataFrame) -> Self:
        typed = table.select(*OBSERVATION).with_columns(pl.col("quantity").cast(pl.String)).cast(OBSERVATION)
        parts = typed.partition_by("quantity", as_dict=True)
        return cls({Quantity(str(name)): rows for (name,), rows in parts.items()})

    @classmethod
    def joined(cls, many: Iterable["Observations"]) -> Self:
        found: dict[Quantity, list[pl.DataFrame]] = {}
        for observations in many:
            for quantity, rows in observations.parts.items():
                found.setdefault(quantity, []).append(rows)
        return cls({quantity: pl.concat(parts) for quantity, parts in found.items()})

    def __add__(self, other: "Observations") -> Self:
        return self.joined((self, other))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def has(self, *quantities: Quantity) -> bool:
        return any(quantity in self.parts for quantity in quantities)

    def of(self, *quantities: Quantity) -> pl.DataFrame:
        """The rows of these quantities."""
        return pl.concat([self.parts[quantity] for quantity in quantities if quantity in self.parts] or [_NONE])

    def table(self) -> pl.DataFrame:
        return self.of(*Quantity)

    def only(self, *quantities: Quantity) -> Self:
        return type(self)({quantity: rows for quantity, rows in self.parts.items() if quantity in quantities})

    def without(self, *quantities: Quantity) -> Self:
        return type(self)({quantity: rows for quantity, rows in self.parts.items() if quantity not in quantities})

    def map(self, change: Callable[[pl.DataFrame], pl.DataFrame], *quantities: Quantity) -> Self:
        """With the rows of these quantities, or of all, changed."""
        parts = {q: change(rows) if q in quantities or not quantities else rows for q, rows in self.parts.items()}
        return type(self)({quantity: rows for quantity, rows in parts.items() if rows.height})

    def about(self, cell_ids: pl.Series) -> Self:
        """The rows of these cells, and those of no single cell."""
        wanted = pl.col("cell_id").is_in(cell_ids.implode()) | pl.col("cell_id").is_null()
        return self.map(lambda rows: rows.filter(wanted))

    def with_columns(self, **values: Any) -> Self:
        return self.map(lambda rows: rows.with_columns(_typed(name, value) for name, value in values.items()))

    def entered(self, source: int = 0, day: datetime.date | None = None) -> Self:
        """As a source of this number states them. Rows without a day of entry get this one, or today."""
        entered_on = pl.col("entered_on").fill_null(day or datetime.date.today())
        return self.with_columns(source=source, first_source=source, entered_on=entered_on)

    def cell_ids(self) -> pl.Series:
        """The lot's cells, sorted."""
        return self.of(Quantity.LISTED)["cell_id"].unique().sort()

    def last_source(self) -> int:
        return max((rows.select(pl.max("source")).item() or 0 for rows in self.parts.values()), default=0)

    def in_force(self) -> Self:
        """Without what was withdrawn."""
        result, keys = self.without(Quantity.WITHDRAWN), ["cell_id", "source"]
        for (code,), rows in self.of(Quantity.WITHDRAWN).partition_by("code", as_dict=True).items():
            gone = rows.select("cell_id", source=pl.col("value").cast(pl.Int64))
            result = result.map(lambda part, gone=gone: part.join(gone, keys, "anti"), Quantity(str(code)))  # type: ignore[misc]
        return result


def _typed(name: str, value: Any) -> pl.Expr:
    return (value if isinstance(value, pl.Expr) else pl.lit(value)).cast(OBSERVATION[name]).alias(name)


def observed(quantity: Quantity, rows: pl.DataFrame | None = None, /, **values: Any) -> Observations:
    """An observation for each of the rows, or a single one.

    A column that is not among the `values` is taken from the rows, if they have it. Text in `values` is literal.
    """
    rows = pl.DataFrame({"cell_id": [None]}) if rows is None else rows
    if rows.is_empty():
        return Observations()
    given = {name: pl.col(name) for name in rows.columns if name in OBSERVATION} | values | {"quantity": quantity.value}
    typed = (_typed(name, given[name]) if name in given else empty for name, empty in _EMPTY.items())
    return Observations({quantity: rows.with_columns(typed)[list(OBSERVATION)]})


def settings_observed(settings: Settings, code: str | None = None) -> Observations:
    """The settings that bear on the judgement, as far as the user has given them."""
    given = settings.model_dump_json(include=_JUDGING, exclude_unset=True, exclude_none=True)
    return observed(Quantity.SETTINGS, text=given, code=code)


def with_first_entries(new: Observations, known: Observations) -> Observations:
    """The new rows, where each repeat of a known one keeps that one's place in time.

    A fast test is a repeat if its resistance and rest voltage are known to the last digit, or its files are. What was
    worked out from it is then as old as the test.
    """

    def keep(rows: pl.DataFrame, earlier: pl.DataFrame, keys: list[str], kept: list[str]) -> pl.DataFrame:
        first = earlier.sort("first_source").unique(keys, keep="first").select(*keys, *kept)
        both = rows.join(first, keys, "left", nulls_equal=True, suffix="_known", maintain_order="left")
        return both.with_columns(pl.coalesce(f"{name}_known", name).alias(name) for name in kept).select(rows.columns)

    when, of_test = ["first_source", "entered_on"], (Quantity.TEST, *ESTIMATES, Quantity.LEFT_OUT)
    result = new
    for quantity in known.parts.keys() - of_test:
        result = result.map(partial(keep, earlier=known.of(quantity), keys=list(STATED), kept=when), quantity)
    as_written = pl.col("value", "basis").round_sig_figs(_WRITTEN_DIGITS)
    tests = new.of(Quantity.TEST).select("cell_id", "column", as_written)
    repeats = pl.concat(
        tests.drop_nulls(keys[1])
        .join(known.of(Quantity.TEST).with_columns(as_written), keys, nulls_equal=True)
        .select("cell_id", "measured_at", *when)
        for keys in (["cell_id", "column"], ["cell_id", "value", "basis"])
    )
    if repeats.is_empty():
        return result
    for earlier, kept in ((repeats, when), (repeats.drop_nulls("measured_at"), ["measured_at"])):
        result = result.map(
            partial(keep, earlier=earlier, keys=["cell_id"], kept=kept), *of_test, Quantity.TEST_VOLTAGE
        )
    return result
