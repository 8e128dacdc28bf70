"""Reduce every input of a lot. One bad file never costs the others."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from cellsift.core.messages import Message
from cellsift.core.records import Labels
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count
from cellsift.io import cache
from cellsift.io.discovery import HashedInput, Input, hashed
from cellsift.io.file_groups import file_groups, reduce_files
from cellsift.io.file_names import labels_of, published_labels
from cellsift.io.reduction import Reducer, Reduction, reduce_inputs
from cellsift.io.row_runs import stacked
from cellsift.io.skipped import Skipped
from cellsift.io.split_logs import split_tests
from cellsift.parallel.runner import Runner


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
    cache_file = cache.cache_file() if options.cache else None
    work = partial(reduce_files, reducer=reducer, options=options, cache_file=cache_file)
    done = [pair for group in runner.map(work, file_groups(on_disk), stage="Reading") for pair in group]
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
    """The reductions of several inputs, by file name, as one."""
    tables = {}
    for name in sorted({name for reduction in reductions.values() for name in reduction.tables}):
        parts = {file: reduction.tables[name] for file, reduction in reductions.items() if name in reduction.tables}
        owner = np.repeat(np.arange(len(parts)), [rows.height for rows in parts.values()])
        tables[name] = stacked(parts.values()).with_columns(pl.Series("file", list(parts)).gather(owner))
    skipped = tuple(Skipped(file, reduction.problem) for file, reduction in reductions.items() if reduction.problem)
    return LoadedInputs(tables, tuple(files), skipped, _grouped_warnings(reductions))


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
