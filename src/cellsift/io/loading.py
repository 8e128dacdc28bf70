"""Read every input of a lot, and keep only the few rows that a reducer makes of its records.

One bad file never costs the others. A copy of a file is skipped, and a test that is spread over several files is read
as one.
"""

import hashlib
import json
import re
from base64 import b64decode, b64encode
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Columns
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import Labels, Record, StepTable, Trace
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count
from cellsift.io import cache
from cellsift.io.context import (
    PART_NUMBER,
    ids_from_folders,
    labels_of,
    pattern_match,
    published_labels,
    stem_of,
    without_part,
)
from cellsift.io.discovery import HashedInput, Input, hashed
from cellsift.io.reading import read_file, read_input
from cellsift.io.source import Source, as_input_error
from cellsift.io.tables.logs.timeline import joined
from cellsift.parallel.runner import DaskRunner, Runner

_MOST_LISTED = 10  # of the files that were skipped, in one error
_MAX_GAP_INTERVALS = 2  # our own choice: between the tests of two cells on one clock there is a longer pause
_MAX_CACHED_BYTES = 1 << 20  # our own choice: a table with more in it is read as fast as its copy would be
_STORED_AT_ONCE = 100  # our own choice: a transaction costs more than an entry
_END_ROWS = 20  # our own choice: enough to show the sampling interval
Parts: TypeAlias = Mapping[str, Sequence[Columns]]  # rows for each named table, not yet joined
# From an input's records to its rows and warnings. It raises an `InputError` if it can use none of them.
Reducer: TypeAlias = Callable[[Iterable[Record], ReadOptions], tuple[Parts, list[Message]]]


@dataclass(frozen=True)
class Skipped:
    """A file that could not be used.

    Attributes
    ----------
    file
        Its name, from the folder that was given.
    reason
        Why, and what to do about it.
    """

    file: str
    reason: str


class UnusedError(InputError):
    """A reducer's refusal of an input that holds no test. Its `tables` are kept, for what they show of known cells."""

    tables: Parts


def skipped_error(code: str, cause: str, skipped: Sequence[Skipped]) -> InputError:
    """An error that lists the first of the skipped files."""
    listed = skipped[:_MOST_LISTED]
    lines = "".join(f"\n  {{files[{i}]}}: {{reasons[{i}]}}" for i in range(len(listed)))
    lines += "\n  and {more:#more file}" * (len(skipped) > len(listed))
    files, reasons = [entry.file for entry in listed], [entry.reason for entry in listed]
    more = len(skipped) - len(listed)
    return InputError(code, cause + lines, files=files, reasons=reasons, number=len(skipped), more=more)


def nothing_usable(skipped: Sequence[Skipped]) -> InputError:
    if len(skipped) == 1:
        return InputError(skipped[0].reason).at(skipped[0].file)
    return skipped_error("nothing-usable", "none of the {number:,} files could be used.", skipped)


class Span(NamedTuple):
    """Where a single cell's log begins and ends, to tell whether another file continues it."""

    cell_id: str
    start_s: float
    end_s: float
    interval_s: float  # the longest sampling interval near either end


def _span_of(record: Record) -> Span | None:
    """The record's span; None for a kind of record that is never split over files."""
    if isinstance(record, StepTable):
        return Span(record.labels.cell_id, 0.0, 0.0, 0.0)
    if not isinstance(record, Trace):
        return None
    first_s, last_s = record.time_s[:_END_ROWS].tolist(), record.time_s[-_END_ROWS:].tolist()
    interval_s = max((b - a for times_s in (first_s, last_s) for a, b in pairwise(times_s)), default=0.0)
    return Span(record.labels.cell_id, first_s[0], last_s[-1], interval_s)


def _read_as_one(entries: Sequence[Input], options: ReadOptions) -> Iterator[Record]:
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
            folder = entry.given.rpartition("/")[0]
            pieces_by_cell[folder, cell_id].append((part, span.start_s, entry.name, entry, span))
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


@dataclass
class Reduction:
    """All that is kept of one input."""

    tables: Parts = field(default_factory=dict)
    warnings: list[Message] = field(default_factory=list)
    problem: Message | None = None  # why nothing in it could be used
    span: Span | None = None

    def as_bytes(self) -> bytes:
        """JSON, for the cache."""
        warnings = [warning.as_data() for warning in self.warnings]
        return json.dumps([self.tables, warnings, self.span], default=_column_as_data).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        stored, warnings, span = json.loads(data)
        tables = {
            table: [{name: _column_from_data(*column) for name, column in part.items()} for part in parts]
            for table, parts in stored.items()
        }
        return cls(tables, [*map(Message.from_data, warnings)], None, span and Span(*span))


def _column_as_data(column: np.ndarray | pl.Series) -> tuple[str, tuple[int, ...], Any]:
    if isinstance(column, pl.Series):
        return "arrow", (), b64encode(column.to_frame().write_ipc_stream(None).getvalue()).decode()
    return column.dtype.str, column.shape, column.tolist() if column.dtype == object else column.tobytes().hex()


def _column_from_data(kind: str, shape: list[int], values: Any) -> np.ndarray | pl.Series:
    if kind == "arrow":
        return pl.read_ipc_stream(b64decode(values)).to_series()
    if np.dtype(kind) == object:
        return np.array(values, object)
    return np.frombuffer(bytearray.fromhex(values), kind).reshape(shape)


def reduce_inputs(
    pieces: Sequence[Input], reducer: Reducer, options: ReadOptions, source: Source | None = None
) -> Reduction:
    """Of one input, or of the pieces of one test in their order. `source` is that of a file that is open already."""
    reduction = Reduction()

    def records() -> Iterator[Record]:
        span = None
        for number, record in enumerate(read_file(source, options) if source else read_input(pieces[0], options)):
            span = _span_of(record) if number == 0 else None
            yield record
        reduction.span = span

    try:
        with as_input_error():
            read = _read_as_one(pieces, options) if len(pieces) > 1 else records()
            reduction.tables, reduction.warnings = reducer(read, options)
    except InputError as error:
        return Reduction(getattr(error, "tables", {}), problem=error.message, span=reduction.span)
    if options.id_pattern and not pattern_match(pieces[0].path, options):
        reduction.warnings.append(Message("id-pattern-misses", "{@id_pattern} does not match the file's name"))
    return reduction


def reduce_files(
    files: Sequence[Input], reducer: Reducer, options: ReadOptions, runner: Runner
) -> list[tuple[str, Reduction]]:
    """For each file its SHA-256 (empty if it cannot be read), and its reduction: from the cache, or made anew."""
    cache_file = cache.cache_file() if options.cache and files else None
    name = f"{reducer.__module__}.{getattr(reducer, '__qualname__', reducer)}"
    how = f"{name} {options.model_dump_json()}"
    # One writer is much faster than several. But each machine of a cluster has a cache of its own.
    work, done = partial(_reduce_file, reducer, options, cache_file, how, isinstance(runner, DaskRunner)), []
    new: dict[str, bytes] = {}
    try:
        for sha256, kept, key in runner.map(work, files, stage="Reading"):
            if isinstance(kept, bytes) and cache_file and key:
                new[key] = kept
                if len(new) == _STORED_AT_ONCE:
                    cache.store(cache_file, new)
                    new.clear()
            done.append((sha256, Reduction.from_bytes(kept) if isinstance(kept, bytes) else kept))
        return done
    finally:
        if cache_file:
            cache.store(cache_file, new)
            cache.close(cache_file)


def _reduce_file(
    reducer: Reducer, options: ReadOptions, cache_file: Path | None, how: str, stores: bool, file: Input
) -> tuple[str, Reduction | bytes, str]:
    """The checksum, the reduction, and its key if it is still to be stored. As bytes it leaves a worker fastest."""
    source, stamp, sha256 = Source(file.path), _stamp(file.path), ""
    with suppress(OSError, InputError):  # reading will say why
        sha256 = source.sha256()
    depends_on = f"{cache.code_version()} {how} {sha256} {file.path.name!a}"  # a name may hold an id and conditions
    key = hashlib.sha256(depends_on.encode()).hexdigest()
    if cache_file and (data := cache.fetch(cache_file, key)):
        return sha256, data, ""
    reduction = reduce_inputs([file], reducer, options, source)
    columns = (column for parts in reduction.tables.values() for part in parts for column in part.values())
    size_bytes = sum(column.nbytes if isinstance(column, np.ndarray) else column.estimated_size() for column in columns)
    # A tester may still be writing a file, and one that failed may have been locked: neither is stored.
    if reduction.problem or size_bytes >= _MAX_CACHED_BYTES or not sha256 or _stamp(file.path) != stamp:
        return sha256, reduction, ""
    data = reduction.as_bytes()
    if cache_file and stores:
        cache.store(cache_file, {key: data})
    return sha256, data, "" if stores else key


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return (status := path.stat()).st_size, status.st_mtime_ns
    return None


@dataclass(frozen=True, eq=False)
class LoadedInputs:
    """What some inputs were reduced to. Each table has a column `file`."""

    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    files: tuple[HashedInput, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[Message, ...] = ()


def load(inputs: Sequence[Input], reducer: Reducer, options: ReadOptions, runner: Runner) -> LoadedInputs:
    """Files are reduced in workers and cached; frames are reduced here."""
    on_disk = [item for item in inputs if item.frame is None]
    done = reduce_files(on_disk, reducer, options, runner)
    files = [HashedInput(item, sha256) for item, (sha256, _) in zip(on_disk, done, strict=True)]
    reductions = {item.name: reduction for item, (_, reduction) in zip(on_disk, done, strict=True)}
    _skip_copies(files, reductions, options)
    split = split_tests((item, reductions[item.name].span) for item in on_disk)
    joined = runner.map(partial(reduce_inputs, reducer=reducer, options=options), split, stage="Joining")
    for pieces, whole in zip(split, joined, strict=True):
        for piece in pieces:
            del reductions[piece.name]
        reductions["|".join(piece.name for piece in pieces)] = whole
    for item in (item for item in inputs if item.frame is not None):
        reductions[item.name] = reduce_inputs([item], reducer, options)
        files.append(hashed(item))
    return combine(dict(sorted(reductions.items())), files)


def _skip_copies(files: Sequence[HashedInput], reductions: dict[str, Reduction], options: ReadOptions) -> None:
    """Of files with the same bytes, the one with the shortest name is taken for the original."""
    tally = Counter(file.sha256 for file in files)
    twins = [file for file in files if tally[file.sha256] > 1]
    originals: dict[tuple[str, Labels, Labels], Input] = {}
    for file in sorted(twins, key=lambda file: (len(file.input.path.name), file.input.name)):
        if not reductions[file.input.name].tables and reductions[file.input.name].span is None:
            continue
        # A name that states other conditions claims another measurement, and its fast test will report the likeness.
        labels = labels_of(file.input.path, options).of(""), published_labels(file.input.path, options)
        if (original := originals.setdefault((file.sha256, *labels), file.input)) is not file.input:
            cause, remedy = "it is a duplicate of {original}, byte for byte", "Delete it, or export its own cell's test"
            problem = Message("duplicate-file", cause, remedy, original=original.name)
            reductions[file.input.name] = Reduction(problem=problem)


def combine(reductions: Mapping[str, Reduction], files: Iterable[HashedInput] = ()) -> LoadedInputs:
    """The reductions of several inputs, by file name, as one. In a column of numbers NaN becomes an empty field."""
    tables = {}
    for name in sorted({name for reduction in reductions.values() for name in reduction.tables}):
        owned = [(file, part) for file, reduction in reductions.items() for part in reduction.tables.get(name, ())]
        owners, parts = zip(*owned, strict=True)
        rows = np.repeat(np.arange(len(parts)), [len(next(iter(part.values()))) for part in parts])
        columns = {column: _stacked([part[column] for part in parts]) for column in parts[0]}
        tables[name] = pl.DataFrame(columns | {"file": pl.Series(owners).gather(rows)})
    if in_folders := ids_from_folders(reductions):
        stem = pl.col("file").replace_strict({file: stem_of(Path(file)) for file in in_folders}, default=None)
        ids = pl.when(cell_id=stem).then(pl.col("file").replace(in_folders)).otherwise("cell_id").alias("cell_id")
        tables |= {name: table.with_columns(ids) for name, table in tables.items() if "cell_id" in table}
    skipped = tuple(Skipped(file, reduction.problem) for file, reduction in reductions.items() if reduction.problem)
    return LoadedInputs(tables, tuple(files), skipped, _grouped_warnings(reductions))


def _stacked(pieces: Sequence[np.ndarray | pl.Series]) -> pl.Series:
    if len(pieces) > 1 and all(isinstance(piece, np.ndarray) for piece in pieces):
        pieces = [np.concatenate(pieces)]
    return pl.concat((piece if isinstance(piece, pl.Series) else _series(piece) for piece in pieces), rechunk=True)


def _series(values: np.ndarray) -> pl.Series:
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=pl.String)
    return pl.Series(values, nan_to_null=values.ndim == 1)


def merge(parts: Sequence[LoadedInputs]) -> LoadedInputs:
    """Several loads as one."""
    names = {name for part in parts for name in part.tables}
    return LoadedInputs(
        {name: pl.concat(part.tables[name] for part in parts if name in part.tables) for name in names},
        tuple(file for part in parts for file in part.files),
        tuple(entry for part in parts for entry in part.skipped),
        tuple(warning for part in parts for warning in part.warnings),
    )


def _grouped_warnings(reductions: Mapping[str, Reduction]) -> tuple[Message, ...]:
    """A thousand files with one fault get one line."""
    alike = defaultdict(list)
    for file, reduction in reductions.items():
        for warning in reduction.warnings:
            alike[re.sub(r"[\d.,]+", "#", warning)].append((file, warning))
    return tuple(
        warning.at(f"{file} (likewise in {count(len(others), 'more file')})" if others else file)
        for (file, warning), *others in alike.values()
    )
