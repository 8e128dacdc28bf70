"""A test that is spread over several files: find its pieces, and read them as one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from cellsift.core.records import Record, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input
from cellsift.io.file_names import PART, stem_of, without_part
from cellsift.io.reading import read_file
from cellsift.io.tables.traces import joined


class Span(NamedTuple):
    """Where a single cell's log begins and ends, to tell whether another file carries it on."""

    cell_id: str
    start_s: float
    end_s: float
    stride_s: float


def span_of(record: Record) -> Span | None:
    if isinstance(record, StepTable):
        return Span(record.labels.cell_id, 0.0, 0.0, 0.0)
    if not isinstance(record, Trace):
        return None
    time_s = record.time_s
    stride_s = max((b - a for end in (time_s[:20], time_s[-20:]) for a, b in pairwise(end.tolist())), default=0.0)
    return Span(record.labels.cell_id, float(time_s[0]), float(time_s[-1]), stride_s)


def read_as_one(entries: Sequence[Input], options: ReadOptions) -> Iterator[Record]:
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
    """Files that hold one test in pieces: their names say `part`, or each one's time carries on from the last."""
    kin = defaultdict(list)
    for entry, span in spans:
        if span:
            stem = stem_of(entry.path)
            named = PART.search(stem)
            key = without_part(stem) if span.cell_id == stem else span.cell_id
            folder = entry.given.rpartition("/")[0]
            kin[folder, key].append((int(named[1]) if named else 0, span.start_s, entry.name, entry, span))
    groups: list[list[Input]] = []
    for pieces in kin.values():
        last_part, last_span = 0, None
        for part, _, _, entry, span in sorted(pieces, key=lambda piece: piece[:3]):
            # Cells tested one after another share a clock too, but each test then starts with a lead or a pause.
            follows = (
                last_span is not None
                and span.start_s > 0
                and 0 <= span.start_s - last_span.end_s <= 2 * max(span.stride_s, last_span.stride_s)
            )
            if last_span is not None and (follows or part == last_part + 1 > 1):
                groups[-1].append(entry)
            else:
                groups.append([entry])
            last_part, last_span = part, span
    return [group for group in groups if len(group) > 1]
