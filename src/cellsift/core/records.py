"""What readers make of a file: frozen, validated measurements. Charge current is positive."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum, auto
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cellsift.core.arrays import Array, Indices
from cellsift.core.messages import Message

MAX_REST_SHARE = 0.04  # our own choice, of a log's peak current: less may be a sensor's offset, and more is a load
DAY_S = 86400.0


@dataclass(frozen=True)
class Labels:
    """What a file's name, or a constant column, says about a measurement."""

    cell_id: str = ""
    chemistry: str | None = None
    nominal_ah: float | None = None
    soc_pct: float | None = None
    temperature_c: float | None = None
    soh_pct: float | None = None
    physical_cell: str | None = None

    def of(self, cell_id: str) -> "Labels":
        return replace(self, cell_id=cell_id)

    def of_channel(self, number: int | str) -> "Labels":
        """The labels of one of a file's several channels."""
        return self.of(f"{self.cell_id}-ch{number}")


class Aside(StrEnum):
    """How something outside a table's columns bears on a cell."""

    NOTE = auto()  # words about this cell
    SECTION = auto()  # words that head some of the file's cells, and so set them apart
    EARLIER = auto()  # the heading before this section's. It may still hold, for this cell and all below
    TITLE = auto()  # words that head a whole table
    UNREAD = auto()  # anything else, such as a colour. The text describes it


@dataclass(frozen=True)
class ReadReport:
    """How a file was understood. Notes are routine; warnings deserve the user's eye."""

    format: str = "table"
    columns: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()
    open_unit: str | None = None  # the header of a table's capacity or a log's current, if two units make sense
    # The highest reading of each column that holds temperatures, but is not known to be a sensor on a cell [°C].
    other_temperatures: Mapping[str, float] = field(default_factory=dict)
    alarms: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by header: the entries in a column of faults
    remarks: Sequence[str] = ()  # the words in a log's columns of events and comments
    asides: tuple[tuple[Aside, str], ...] = ()  # what a log's file has outside its table
    own_resistance_mohm: Sequence[float] = ()  # of each cell, as the device itself measured it
    rows_close_intervals: bool = False  # whether the file shows that each row's current flowed since the row before
    cell_columns: tuple[str, ...] = ()  # the headers of the columns that became a string's cells
    declared_pack: bool = False  # whether the user has marked those as the cells of a pack


@dataclass(frozen=True)
class BmsClaims:
    """The last figures that a BMS logged about its own battery. They are shown, and never count as measurements."""

    soc_pct: float | None = None
    soh_pct: float | None = None
    capacity_ah: float | None = None


def _same_length(*arrays: NDArray[np.generic]) -> None:
    if len({len(array) for array in arrays}) != 1 or not len(arrays[0]):
        raise ValueError("a record's columns must be equally long, and not empty")


def _check_log(time_s: Array, *readings: Array) -> None:
    _same_length(time_s, *readings)
    if np.count_nonzero(time_s[1:] < time_s[:-1]):
        raise ValueError("a record's time must never fall")


@dataclass(frozen=True, eq=False)
class Trace:
    """One cell's current and voltage over time."""

    labels: Labels
    time_s: Array
    current_a: Array
    voltage_v: Array
    reading: ReadReport = field(default_factory=ReadReport)
    temperature_c: Array | None = None  # for each row, if it was logged; NaN where the sensor gave no reading
    started: datetime | None = None  # of the first row, without a zone: in UTC if the file tells its zone
    claims: BmsClaims = BmsClaims()
    counter_ah: Array | None = None  # the device's own count of the charge drawn, which may restart
    taps_v: Array | None = None  # of a module: a column for each of its cells
    extreme_taps_v: Mapping[str, Array] = field(default_factory=dict)  # or only the "lowest", "highest" and "spread"

    def __post_init__(self) -> None:
        _check_log(self.time_s, self.current_a, self.voltage_v)


@dataclass(frozen=True, eq=False)
class StringLog:
    """Cells in series. `voltage_v` has one column per cell, and NaN where a sensor dropped out.

    If no current was logged, `current_a` is NaN in every row.
    """

    labels: Labels
    cell_ids: tuple[str, ...]
    time_s: Array
    current_a: Array
    voltage_v: Array
    reading: ReadReport = field(default_factory=ReadReport)
    temperature_c: Array | None = None  # as in a `Trace`: one sensor stands for the whole string
    started: datetime | None = None  # as in a `Trace`
    claims: BmsClaims = BmsClaims()
    unit_id: str = ""  # of the whole string, if its file holds several

    def __post_init__(self) -> None:
        _check_log(self.time_s, self.current_a, self.voltage_v)
        if self.voltage_v.shape[1:] != (len(self.cell_ids),):
            raise ValueError("a string log needs one voltage column per cell")

    @property
    def has_current(self) -> bool:
        return not np.isnan(self.current_a).all()


@dataclass(frozen=True, eq=False)
class Steps:
    """A log as rests, charges and discharges; entry i of each array belongs to step i."""

    direction: Array  # +1 charge, 0 rest, -1 discharge
    start_s: Array
    duration_s: Array
    current_a: Array  # the level that the step held, without its ramps
    last_current_a: Array
    first_v: Array  # at the first and last sample of that level
    last_v: Array
    charge_ah: Array  # signed
    sampling_s: Array  # 0 where the tester timed the step itself
    first_row: Indices
    last_row: Indices

    def __len__(self) -> int:
        return len(self.direction)

    def followed_by(self, later: "Steps") -> "Steps":
        """These steps with the `later` ones appended, whose times are shifted to begin where these end."""
        later = replace(later, start_s=later.start_s + self.start_s[-1] + self.duration_s[-1])
        return Steps(*map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True)))


@dataclass(frozen=True, eq=False)
class StepTable:
    """A tester's own summary of one cell's steps, without the samples."""

    labels: Labels
    steps: Steps
    reading: ReadReport = field(default_factory=ReadReport)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An impedance sweep in the order measured. The imaginary part is the true one: capacitive is negative."""

    labels: Labels
    frequency_hz: Array
    z_real_ohm: Array
    z_imag_ohm: Array
    reading: ReadReport = field(default_factory=ReadReport)
    rest_v: float | None = None  # around which the cell was swept, if the file has it

    def __post_init__(self) -> None:
        _same_length(self.frequency_hz, self.z_real_ohm, self.z_imag_ohm)
        if (self.frequency_hz <= 0).any():
            raise ValueError("frequencies must be positive")


# `line` is that of the cell's row. The `text` of a heading may have several lines.
ASIDES = pl.Schema({"line": pl.Int64(), "kind": pl.String(), "text": pl.String()})


@dataclass(frozen=True, eq=False)
class CellTable:
    """Rows about cells: features, capacities or intake notes.

    `known` holds `cell_id` and the recognised columns, under their canonical names and units. `other` holds the
    user's own columns as text, row for row. `lines` are the rows' places in the file.
    """

    labels: Labels
    known: pl.DataFrame
    other: pl.DataFrame
    lines: Indices
    reading: ReadReport = field(default_factory=ReadReport)
    asides: pl.DataFrame = field(default_factory=ASIDES.to_frame)

    def whole(self) -> pl.DataFrame:
        """Both kinds of column side by side."""
        clashes = {name: f"{name}_" for name in self.other.columns if name in self.known.columns}
        return self.known.with_columns(self.other.rename(clashes))


Record: TypeAlias = Trace | StringLog | StepTable | Spectrum | CellTable


def median_cell_v(voltage_v: Array) -> Array:
    """For each row of a string's voltages, the median of the cells that were read (the upper one of two)."""
    ordered = np.sort(voltage_v, axis=1)  # NaN sorts last
    return np.asarray(ordered[np.arange(len(ordered)), np.isfinite(ordered).sum(axis=1) // 2])


def free_names(names: Sequence[str], taken: Collection[str]) -> dict[str, str]:
    """A name for each of the user's columns. One that cellsift has taken gains the prefix `intake_`."""
    free: dict[str, str] = {}
    for name in names:
        candidate = name
        while candidate.lower() in taken or (candidate != name and candidate in names):
            candidate = f"intake_{candidate}"
        free[name] = candidate
    return free
