"""A test that is spread over several files: find its pieces, and read them as one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import sub
from typing import NamedTuple

from cellsift.core.records import Record, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input
from cellsift.io.file_names import PART_NUMBER, stem_of, without_part
from cellsift.io.reading import read_file
from cellsift.io.tables.logs.joining import joined

_MAX_GAP_INTERVALS = 2  # our own choice: between the tests of two cells on one clock there is a longer pause
_END_ROWS = 20  # our own choice: enough to show the sampling interval


class Span(NamedTuple):
    """Where a single cell's log begins and ends, to tell whether another file continues it."""

    cell_id: str
    start_s: float
    end_s: float
    interval_s: float  # the longest sampling interval near either end


def span_of(record: Record) -> Span | None:
    """The record's span; None for a kind of record that is never split over files."""
    if isinstance(record, StepTable):
        return Span(record.labels.cell_id, 0.0, 0.0, 0.0)
    if not isinstance(record, Trace):
        return None
    time_s = record.time_s
    first_s, last_s = time_s[:_END_ROWS].tolist(), time_s[-_END_ROWS:].tolist()
    interval_s = max(map(sub, first_s[1:] + last_s[1:], first_s[:-1] + last_s[:-1]), default=0.0)
    return Span(record.labels.cell_id, first_s[0], last_s[-1], interval_s)


def read_as_one(entries: Sequence[Input], options: ReadOptions) -> Iterator[Record]:
    """The pieces of one test, given in their order, joined into one record."""
    whole, *rest = (record for entry in entries for record in read_file(entry.path, options))
    for part in rest:
        if isinstance(whole, Trace) and isinstance(part, Trace):
            whole = joined(whole, part)
        elif isinstance(whole, StepTable) and isinstance(part, StepTable):
            whole = replace(whole, steps=whole.steps.followed_by(part.steps))
        else:
            yield part
    names = [entry.path.stem for entry in entries]
    if whole.labels.cell_id in names[0] and whole.labels.cell_id not in names[1]:  # named after its file
        whole = replace(whole, labels=whole.labels.of(without_part(whole.labels.cell_id)))
    yield whole


def split_tests(spans: Iterable[tuple[Input, Span | None]]) -> list[list[Input]]:
    """The groups of files that each hold one test: their names number the parts, or their times follow on."""
    pieces_by_cell = defaultdict(list)
    for entry, span in spans:
        if span:
            stem = stem_of(entry.path)
            part = int(found[1]) if (found := PART_NUMBER.search(stem)) else 0
            cell_id = without_part(stem) if span.cell_id == stem else span.cell_id
            pieces_by_cell[entry.given.rpartition("/")[0], cell_id].append(
                (part, span.start_s, entry.name, entry, span)
            )
    groups: list[list[Input]] = []
    for pieces in pieces_by_cell.values():
        last_part, last_span = 0, None
        for part, _, _, entry, span in sorted(pieces, key=lambda piece: piece[:3]):
            if not (last_span and (_follows(last_span, span) or part == last_part + 1 > 1)):
                groups.append([])
            groups[-1].append(entry)
            last_part, last_span = part, span
    return [group for group in groups if len(group) > 1]


def _follows(first: Span, second: Span) -> bool:
    max_gap_s = _MAX_GAP_INTERVALS * max(first.interval_s, second.interval_s)
    return second.start_s > 0 and 0 <= second.start_s - first.end_s <= max_gap_s
