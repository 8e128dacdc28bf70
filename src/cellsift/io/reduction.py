"""The work on one input: read its records, and keep only the few rows that a reducer makes of them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from cellsift.core.arrays import Part
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input
from cellsift.io.failures import as_input_error
from cellsift.io.file_names import misses_pattern
from cellsift.io.reading import read_file, read_input
from cellsift.io.row_runs import Rows, height_of, table_of
from cellsift.io.source import Source
from cellsift.io.split_logs import Span, read_as_one, span_of

Parts: TypeAlias = Mapping[str, Sequence[Part]]  # rows for each named table, not yet joined
# From an input's records to its rows and warnings. It raises an `InputError` if it can use none of them.
Reducer: TypeAlias = Callable[[Iterable[Record], ReadOptions], tuple[Parts, list[Message]]]


@dataclass
class Reduction:
    """All that is kept of one input."""

    tables: dict[str, Rows] = field(default_factory=dict)
    warnings: list[Message] = field(default_factory=list)
    problem: Message | None = None  # why nothing in it could be used
    span: Span | None = None


def reduce_inputs(pieces: Sequence[Input], reducer: Reducer, options: ReadOptions) -> Reduction:
    """The reduction of one input, or of the pieces of one test in their order."""
    return with_tables([reduce_to_parts(pieces, reducer, options)])[0]


def reduce_to_parts(
    pieces: Sequence[Input], reducer: Reducer, options: ReadOptions, source: Source | None = None
) -> tuple[Reduction, Parts]:
    """A reduction without tables, and the rows for them. `source` is that of a file that has been opened already."""
    reduction = Reduction()

    def records() -> Iterator[Record]:
        if len(pieces) > 1:
            yield from read_as_one(pieces, options)
            return
        span = None
        for number, record in enumerate(read_file(source, options) if source else read_input(pieces[0], options)):
            span = span_of(record) if number == 0 else None
            yield record
        reduction.span = span

    try:
        with as_input_error():
            parts, reduction.warnings = reducer(records(), options)
    except InputError as error:
        return Reduction(problem=error.message, span=reduction.span), {}
    if misses_pattern(pieces[0].path, options):
        reduction.warnings.append(Message("id-pattern-misses", "{@id_pattern} does not match the file's name"))
    return reduction, parts


def with_tables(unfinished: Sequence[tuple[Reduction, Parts]]) -> list[Reduction]:
    """The reductions, with all their rows in one shared table of each name."""
    for name in sorted({name for _, parts in unfinished for name in parts}):
        table, start = table_of([part for _, parts in unfinished for part in parts.get(name, ())]), 0
        for reduction, parts in unfinished:
            if name in parts:
                reduction.tables[name] = Rows(table, start, sum(map(height_of, parts[name])))
                start += reduction.tables[name].height
    return [reduction for reduction, _ in unfinished]
