"""Reduce every file of a lot. One bad file never costs the others."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.lots import cache
from cellsift.lots.batches import batches, reduce_batch
from cellsift.lots.facts import FACTS
from cellsift.lots.files import Entry, InputFile, Inputs, find_files
from cellsift.lots.pieces import split_tests
from cellsift.lots.reduction import FACTS_TABLE, Reduced, reduce_files
from cellsift.lots.rows import stacked
from cellsift.protocols import test_named
from cellsift.protocols.base import Digest
from cellsift.readers.names import labels_of
from cellsift.records import Labels
from cellsift.runner import Runner
from cellsift.settings import ReadOptions
from cellsift.wording import count


@dataclass(frozen=True)
class Skipped:
    """A file that could not be used, and why."""

    file: str
    reason: str


@dataclass(frozen=True, eq=False)
class Loaded:
    digests: dict[str, Digest] = field(default_factory=dict)
    facts: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema={**FACTS, "file": pl.String()}))
    files: tuple[InputFile, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[str, ...] = ()


def load(inputs: Inputs, options: ReadOptions, runner: Runner, besides: Sequence[Path] = ()) -> Loaded:
    """`besides` are files with another role, which may lie in an input folder."""
    if options.test:
        test_named(options.test)
    entries = find_files(inputs, besides)
    work = partial(reduce_batch, options=options, cache_file=cache.cache_file() if options.cache else None)
    done = [item for batch in runner.map(work, batches(entries), stage="Reading") for item in batch]
    files = tuple(InputFile(entry, sha256) for entry, (sha256, _) in zip(entries, done, strict=True))
    results = {entry.name: reduced for entry, (_, reduced) in zip(entries, done, strict=True)}
    _skip_copies(files, results, options)
    parts = split_tests((entry, results[entry.name].span) for entry in entries)
    wholes = runner.map(partial(reduce_files, options=options), parts, stage="Joining")
    for group, whole in zip(parts, wholes, strict=True):
        for entry in group:
            del results[entry.name]
        results["|".join(entry.name for entry in group)] = whole
    return assembled(dict(sorted(results.items())), files)


def _skip_copies(files: Sequence[InputFile], results: dict[str, Reduced], options: ReadOptions) -> None:
    """Of files with the same bytes, the one with the shortest name is taken for the original."""
    tally = Counter(file.sha256 for file in files)
    twins = [file for file in files if tally[file.sha256] > 1]
    originals: dict[tuple[str, Labels], Entry] = {}
    for file in sorted(twins, key=lambda file: (len(file.entry.path.name), file.entry.name)):
        if not results[file.entry.name].tables and results[file.entry.name].span is None:
            continue
        # A name that states other conditions claims another measurement, and its protocol will report the likeness.
        labels = labels_of(file.entry.path, options).of("")
        original = originals.setdefault((file.sha256, labels), file.entry)
        if original is not file.entry:
            problem = f"it is a duplicate of {original.name}, byte for byte. Delete it, or export its own cell's test."
            results[file.entry.name] = Reduced(problem=problem)


def assembled(results: dict[str, Reduced], files: tuple[InputFile, ...]) -> Loaded:
    skipped = tuple(Skipped(name, reduced.problem) for name, reduced in results.items() if reduced.problem)
    names = sorted({name for reduced in results.values() for name in reduced.tables})
    tables = {name: _with_files(results, name) for name in names}
    facts = tables.pop(FACTS_TABLE, Loaded().facts)
    return Loaded(tables, facts, files, skipped, _grouped_warnings(results))


def _with_files(results: dict[str, Reduced], table: str) -> pl.DataFrame:
    parts = {file: reduced.tables[table] for file, reduced in results.items() if table in reduced.tables}
    owner = np.repeat(np.arange(len(parts)), [rows.height for rows in parts.values()])
    return stacked(parts.values()).with_columns(pl.Series("file", list(parts)).gather(owner))


def _grouped_warnings(results: dict[str, Reduced]) -> tuple[str, ...]:
    """A thousand files with one fault get one line."""
    kinds = defaultdict(list)
    for name, reduced in results.items():
        for text in reduced.warnings:
            kinds[re.sub(r"[\d.,]+", "#", text)].append((name, text))
    return tuple(
        f"{name}: {text}" + (f" (likewise in {count(len(others), 'more file')})." if others else ".")
        for (name, text), *others in kinds.values()
    )


def nothing_usable(skipped: Sequence[Skipped]) -> InputError:
    lines = [f"{entry.file}: {entry.reason}" for entry in skipped[:10]]
    if len(skipped) == 1:
        return InputError(lines[0])
    more = [f"and {count(len(skipped) - 10, 'more file')}."] if len(skipped) > 10 else []
    return InputError("\n  ".join([f"none of the {len(skipped):,} files could be used.", *lines, *more]))
