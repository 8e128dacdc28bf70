"""The work on one file: read it, and keep only its tests' digests and a few facts about its cells."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.lots.files import Entry
from cellsift.lots.rows import Rows, all_rows, stacked
from cellsift.protocols import all_tests, test_named
from cellsift.protocols.base import Digest
from cellsift.readers import read_file
from cellsift.readers.names import misses_pattern, without_part
from cellsift.readers.table import joined
from cellsift.records import CellTable, Record, Spectrum, StepTable, StringLog, Trace
from cellsift.settings import ReadOptions
from cellsift.steps import concatenated, find_capacity_tests, first_rest_v, steps_of
from cellsift.strings import longest_watch, sensor_faults, without_faults
from cellsift.wording import count, some

TEXT_FACTS = ("cell_id", "physical_cell", "batch", "chemistry", "sensor")
NUMBER_FACTS = (
    "capacity_ah",
    "soh_pct",
    "nominal_ah",
    "cutoff_v",
    "rate_c",
    "test_current_a",
    "resistance_mohm",
    "ocv_v",
    "first_rest_v",
    "rest_loss_mv_per_day",
    "rest_days",
)
FACTS = pl.Schema({**dict.fromkeys(TEXT_FACTS, pl.String()), **dict.fromkeys(NUMBER_FACTS, pl.Float64())})
FACTS_TABLE = ""
_DEAD_V = 2.0


class Span(NamedTuple):
    """Where a single cell's log begins and ends, to tell whether another file carries it on."""

    cell_id: str
    start_s: float
    end_s: float
    stride_s: float


@dataclass
class Reduced:
    tables: dict[str, Rows] = field(default_factory=dict)  # each test's digest by its name, and `FACTS_TABLE`
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None  # why nothing in the file could be used
    span: Span | None = None

    @property
    def tests(self) -> list[str]:
        return [name for name in self.tables if name != FACTS_TABLE]


def sharing_tables(results: Sequence[Reduced]) -> list[Reduced]:
    """The same results, with their rows in one table of each name."""
    names = {name for own in results for name in own.tables}
    tables = {name: stacked(own.tables[name] for own in results if name in own.tables) for name in names}
    starts, shared = dict.fromkeys(names, 0), []
    for own in results:
        parts = {name: Rows(tables[name], starts[name], rows.height) for name, rows in own.tables.items()}
        starts |= {name: rows.start + rows.height for name, rows in parts.items()}
        shared.append(replace(own, tables=parts))
    return shared


def reduce_files(entries: Sequence[Entry], options: ReadOptions) -> Reduced:
    """One file, or the parts of one test in their order."""
    try:
        records = read_file(entries[0].path, options) if len(entries) == 1 else _whole_test(entries, options)
        reduced = reduce_records(records, options)
    except InputError as error:
        return Reduced(problem=str(error))
    if misses_pattern(entries[0].path, options):
        reduced.warnings.append("--id-pattern does not match the file's name")
    return reduced


def _whole_test(entries: Sequence[Entry], options: ReadOptions) -> Iterator[Record]:
    whole, *rest = (record for entry in entries for record in read_file(entry.path, options))
    for part in rest:
        if isinstance(whole, Trace) and isinstance(part, Trace):
            whole = joined(whole, part)
        elif isinstance(whole, StepTable) and isinstance(part, StepTable):
            whole = replace(whole, steps=concatenated(whole.steps, part.steps))
        else:
            yield part
    names = [entry.path.stem for entry in entries]
    if whole.labels.cell_id in names[0] and whole.labels.cell_id not in names[1]:  # named after its file
        whole = replace(whole, labels=whole.labels.of(without_part(whole.labels.cell_id)))
    yield whole


def reduce_records(records: Iterable[Record], options: ReadOptions) -> Reduced:
    reduced = Reduced()
    digests: dict[str, list[Digest]] = {}
    tables: list[pl.DataFrame] = []
    rows: list[dict[str, Any]] = []
    problems: list[tuple[str, str]] = []
    for number, record in enumerate(records):
        reduced.warnings += [text for text in record.reading.warnings if text not in reduced.warnings]
        reduced.span = _span(record) if number == 0 else None
        record, sensors = believed(record)
        test, digest, problem = recognise(record, options)
        if digest is not None:
            digests.setdefault(test, []).append(digest)
        if isinstance(record, CellTable):
            facts = table_facts(record)
            if digest is not None or {"capacity_ah", "soh_pct"} & set(record.known.columns):
                tables.append(facts)
            else:
                problems.append(("", problem))
            continue
        own = _facts(record, sensors, options)
        # A cell too dead for the tester to start on must still reach quarantine.
        if digest is not None or any(
            row.get("capacity_ah") or row.get("rest_days") or row.get("first_rest_v", np.inf) < _DEAD_V for row in own
        ):
            rows += own
        else:
            problems.append((record.labels.cell_id, problem))
    if rows:
        tables.append(pl.DataFrame(rows, schema=FACTS))
    if not tables:
        return Reduced(problem=problems[0][1] if problems else "it holds no data. Export it again.", span=reduced.span)
    for problem in dict.fromkeys(text for _, text in problems):
        cell_ids = [cell_id for cell_id, text in problems if text == problem]
        reduced.warnings.append(f"{some(filter(None, cell_ids)) or 'one of its tables'}: {problem.removesuffix('.')}")
    if untested := [{"cell_id": cell_id} for cell_id, _ in problems if cell_id]:
        tables.append(pl.DataFrame(untested, schema=FACTS))
    reduced.tables = {name: all_rows(parts) for name, parts in {**digests, FACTS_TABLE: tables}.items()}
    return reduced


def believed(record: Record) -> tuple[Record, list[str | None]]:
    """The record without the readings of faulty sensors, and each sensor's fault."""
    if not isinstance(record, StringLog):
        return record, [None]
    faults = sensor_faults(record)
    return without_faults(record, faults), faults


def recognise(record: Record, options: ReadOptions) -> tuple[str, Digest | None, str]:
    """The first test that takes the record, and its digest; or no digest, and the reason."""
    reasons = []
    for test in [test_named(options.test)] if options.test else all_tests():
        try:
            if (digest := test.reduce(record, options)) is not None:
                return test.name, digest, ""
        except InputError as error:
            reasons.append(str(error))
    return "", None, reasons[0] if reasons else _no_test(record, options)


def _no_test(record: Record, options: ReadOptions) -> str:
    wanted = f"no {options.test or 'fast'} test"
    if isinstance(record, CellTable):
        return (
            f"the table has cell ids, but {wanted}'s features and no capacity. If it is an intake list, give it with "
            "--intake."
        )
    if isinstance(record, Spectrum):
        return f"it holds a spectrum, and {wanted}. Leave out --test, or move the file."
    direction = steps_of(record).direction
    held = ", ".join(
        count(int((direction == sign).sum()), noun) for sign, noun in ((0, "rest"), (1, "charge"), (-1, "discharge"))
    )
    return (
        f"it holds {wanted} and no full capacity test ({held}). It may be cut off; see what `cellsift inspect` "
        "finds in it."
    )


def _span(record: Record) -> Span | None:
    if isinstance(record, StepTable):
        return Span(record.labels.cell_id, 0.0, 0.0, 0.0)
    if not isinstance(record, Trace):
        return None
    time_s = record.time_s
    stride_s = float(max(np.diff(time_s[:20]).max(initial=0), np.diff(time_s[-20:]).max(initial=0)))
    return Span(record.labels.cell_id, float(time_s[0]), float(time_s[-1]), stride_s)


def _facts(
    record: Trace | StringLog | StepTable | Spectrum, sensors: list[str | None], options: ReadOptions
) -> list[dict[str, Any]]:
    labels = record.labels
    row: dict[str, Any] = {
        name: getattr(labels, name) for name in ("cell_id", "physical_cell", "chemistry", "nominal_ah", "soh_pct")
    }
    if isinstance(record, Spectrum):
        return [row]
    steps = steps_of(record)
    if isinstance(record, StringLog):
        shared = {"chemistry": labels.chemistry, "nominal_ah": labels.nominal_ah}
        rows = [
            {**shared, "cell_id": cell_id, "sensor": fault}
            for cell_id, fault in zip(record.cell_ids, sensors, strict=True)
        ]
        resting = steps.direction[0] == 0
        numbers = {"first_rest_v": np.fmax.reduce(record.voltage_v[: steps.last_row[0] + 1])} if resting else {}
    else:
        if tests := find_capacity_tests(record, options.chemistry or labels.chemistry):
            last = tests[-1]  # the cell as it is now
            row |= {"capacity_ah": last.capacity_ah, "cutoff_v": last.cutoff_v, "test_current_a": last.current_a}
        rows, numbers = [row], {"first_rest_v": np.array([first_rest_v(steps)])}
    if not isinstance(record, StepTable) and (watch := longest_watch(record)):
        numbers |= {"rest_loss_mv_per_day": watch.loss_mv_per_day, "rest_days": np.full(len(rows), watch.days)}
    for name, values in numbers.items():
        for own, value in zip(rows, values.tolist(), strict=True):
            if np.isfinite(value):
                own[name] = value
    return rows


def table_facts(table: CellTable) -> pl.DataFrame:
    known = table.known
    if "capacity_source" in known.columns:  # cellsift's own results: an estimate is no reference
        measured = pl.col("capacity_source") == "measured"
        known = known.with_columns(
            pl.when(measured).then(name) for name in ("capacity_ah", "soh_pct") if name in known.columns
        )
    for name in ("capacity_ah", "soh_pct", "nominal_ah"):
        if name in known.columns and (wrong := known[name] <= 0 if name == "nominal_ah" else known[name] < 0).any():
            row = wrong.fill_null(False).arg_true()[0]
            raise InputError(
                f"line {table.lines[row]:,} gives cell {known['cell_id'][row]} a {name} of {known[name][row]:g}. "
                "It must be positive: correct it, or leave the field empty."
            )
    rest = next((name for name in ("u1_v", "ocv_v") if name in known.columns), None)
    defaults = {
        "chemistry": pl.lit(table.labels.chemistry),
        "nominal_ah": pl.lit(table.labels.nominal_ah),
        "first_rest_v": pl.col(rest) if rest else pl.lit(None),
    }
    return known.select(
        (pl.col(name) if name in known.columns else defaults.get(name, pl.lit(None))).cast(kind).alias(name)
        for name, kind in FACTS.items()
    )
