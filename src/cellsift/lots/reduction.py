"""The work on one file: read it, and keep only its tests' digests and a few facts about its cells."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from cellsift.chemistry import OVER_DISCHARGED_ANY_V
from cellsift.errors import InputError
from cellsift.gaps import without_pauses
from cellsift.lots.facts import as_columns, measured_facts, table_facts
from cellsift.lots.files import Entry
from cellsift.lots.pieces import Span, read_as_one, span_of
from cellsift.lots.recognising import believed, recognise
from cellsift.lots.rows import Rows, table_of
from cellsift.protocols.base import Columns
from cellsift.readers import read_file
from cellsift.readers.names import misses_pattern
from cellsift.readers.source import Source
from cellsift.records import CellTable, Record
from cellsift.settings import ReadOptions
from cellsift.wording import some

FACTS_TABLE = ""
_Parts: TypeAlias = dict[str, list[Columns]]  # by table


@dataclass
class Reduced:
    tables: dict[str, Rows] = field(default_factory=dict)  # each test's digest by its name, and `FACTS_TABLE`
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None  # why nothing in the file could be used
    span: Span | None = None

    @property
    def tests(self) -> list[str]:
        return [name for name in self.tables if name != FACTS_TABLE]


Gathered: TypeAlias = tuple[Reduced, _Parts]  # a result that has no tables yet, and its columns for them


def reduce_files(entries: Sequence[Entry], options: ReadOptions) -> Reduced:
    """One file, or the pieces of one test in their order."""
    return with_tables([gather(entries, options)])[0]


def with_tables(found: Sequence[Gathered]) -> list[Reduced]:
    """The results, with their rows in one table of each name."""
    for name in sorted({name for _, parts in found for name in parts}):
        table, start = table_of([part for _, parts in found for part in parts.get(name, ())]), 0
        for reduced, parts in found:
            if name in parts:
                reduced.tables[name] = Rows(table, start, sum(len(part["cell_id"]) for part in parts[name]))
                start += reduced.tables[name].height
    return [reduced for reduced, _ in found]


def gather(entries: Sequence[Entry], options: ReadOptions, source: Source | None = None) -> Gathered:
    """`source` is that of a single file, if it has been read already."""
    try:
        records = read_file(source or entries[0].path, options) if len(entries) == 1 else read_as_one(entries, options)
        reduced, parts = _reduce_records(records, options)
    except InputError as error:
        return Reduced(problem=str(error)), {}
    if misses_pattern(entries[0].path, options):
        reduced.warnings.append("--id-pattern does not match the file's name")
    return reduced, parts


def _reduce_records(records: Iterable[Record], options: ReadOptions) -> Gathered:
    reduced = Reduced()
    parts: _Parts = defaultdict(list)
    problems: list[tuple[str, str]] = []
    for number, record in enumerate(records):
        reduced.span = span_of(record) if number == 0 else None
        record, sensors = believed(without_pauses(record))
        reduced.warnings += record.reading.warnings
        test, digest, problem = recognise(record, options)
        if digest is not None:
            parts[test].append(digest)
        if isinstance(record, CellTable):
            if digest is not None or {"capacity_ah", "soh_pct"} & set(record.known.columns):
                parts[FACTS_TABLE].append(table_facts(record, reduced.warnings).to_dict())
            else:
                problems.append(("", problem))
            continue
        rows = measured_facts(record, sensors, options)
        if digest is not None or any(map(_tells_enough, rows)):
            parts[FACTS_TABLE].append(as_columns(rows))
        else:
            problems.append((record.labels.cell_id, problem))
    if not parts:
        problem = problems[0][1] if problems else "it holds no data. Export it again."
        return Reduced(problem=problem, span=reduced.span), {}
    for problem in dict.fromkeys(text for _, text in problems):
        cell_ids = [cell_id for cell_id, text in problems if text == problem]
        reduced.warnings.append(f"{some(filter(None, cell_ids)) or 'one of its tables'}: {problem.removesuffix('.')}")
    if untested := [{"cell_id": cell_id} for cell_id, _ in problems if cell_id]:
        parts[FACTS_TABLE].append(as_columns(untested))
    reduced.warnings = list(dict.fromkeys(reduced.warnings))
    return reduced, parts


def _tells_enough(facts: Mapping[str, Any]) -> bool:
    """Without a fast test. A cell too dead for the tester to start on must still reach quarantine."""
    dead = facts.get("first_rest_v", np.inf) < OVER_DISCHARGED_ANY_V
    return bool(facts.get("capacity_ah") or facts.get("rest_days") or dead)
