"""Reduce every file of a lot. One bad file never costs the others."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from cellsift.errors import InputError
from cellsift.lots import cache
from cellsift.lots.files import Entry, Inputs, find_files
from cellsift.lots.reduction import FACTS, Reduced, reduce_files
from cellsift.protocols import test_named
from cellsift.protocols.base import Digest
from cellsift.provenance import sha256_of
from cellsift.readers.names import PART, labels_of, stem_of, without_part
from cellsift.readers.source import MAX_FILE_BYTES
from cellsift.records import Labels
from cellsift.runner import Runner
from cellsift.settings import ReadOptions
from cellsift.wording import count

_BATCH_BYTES = 12 << 20


@dataclass(frozen=True)
class Skipped:
    """A file that could not be used, and why."""

    file: str
    reason: str


@dataclass(frozen=True)
class InputFile:
    entry: Entry
    sha256: str


@dataclass(frozen=True, eq=False)
class Loaded:
    digests: dict[str, Digest] = field(default_factory=dict)
    facts: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema={**FACTS, "file": pl.String()}))
    files: tuple[InputFile, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    warnings: tuple[str, ...] = ()


def _sha256(path: Path) -> str:
    try:
        return sha256_of(path) if path.stat().st_size <= MAX_FILE_BYTES else ""
    except OSError:
        return ""  # reading will say why


def reduce_batch(entries: Sequence[Entry], options: ReadOptions, cache_file: Path | None) -> list[tuple[str, Reduced]]:
    """Each file's SHA-256, and what it was reduced to, now or earlier."""
    sums = [_sha256(entry.path) for entry in entries]
    keys = cache.keys_of([(sha256, entry.path.name) for sha256, entry in zip(sums, entries, strict=True)], options)
    known = cache.fetch(cache_file, keys) if cache_file else {}
    results = [known.get(key) or reduce_files([entry], options) for key, entry in zip(keys, entries, strict=True)]
    # A file that failed may have been locked, or still being written, so only successes are kept.
    fresh = {
        key: own
        for key, own, sha256 in zip(keys, results, sums, strict=True)
        if key not in known and sha256 and not own.problem
    }
    if cache_file and fresh:
        cache.store(cache_file, fresh)
    return list(zip(sums, results, strict=True))


def _batches(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Small files travel together; workbooks, which are slow for their size, count tenfold."""
    batch: list[Entry] = []
    size = 0
    for entry in entries:
        batch.append(entry)
        size += 50_000 + entry.path.stat().st_size * (
            10 if entry.path.suffix.lower() in (".xlsx", ".gz", ".ndax") else 1
        )
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def load(inputs: Inputs, options: ReadOptions, runner: Runner, besides: Sequence[Path] = ()) -> Loaded:
    """`besides` are files with another role, which may lie in an input folder."""
    if options.test:
        test_named(options.test)
    entries = find_files(inputs, besides)
    work = partial(reduce_batch, options=options, cache_file=cache.cache_file() if options.cache else None)
    anywhere = [entry.absolute() for entry in entries]
    done = [item for batch in runner.map(work, _batches(anywhere), stage="Reading") for item in batch]
    files = tuple(InputFile(entry, sha256) for entry, (sha256, _) in zip(entries, done, strict=True))
    results = {entry: reduced for entry, (_, reduced) in zip(entries, done, strict=True)}
    _skip_copies(files, results, options)
    named = {entry.name: reduced for entry, reduced in results.items()}
    parts = _split_tests(results)
    wholes = [[entry.absolute() for entry in group] for group in parts]
    for group, whole in zip(
        parts, runner.map(partial(reduce_files, options=options), wholes, stage="Joining"), strict=True
    ):
        for entry in group:
            del named[entry.name]
        named["|".join(entry.name for entry in group)] = whole
    return assembled(dict(sorted(named.items())), files)


def _skip_copies(files: Sequence[InputFile], results: dict[Entry, Reduced], options: ReadOptions) -> None:
    """Of files with the same bytes, the one with the shortest name is taken for the original."""
    originals: dict[tuple[str, Labels], Entry] = {}
    for file in sorted(files, key=lambda file: (len(file.entry.path.name), file.entry.name)):
        if results[file.entry].facts is None and results[file.entry].span is None:
            continue
        # A name that states other conditions claims another measurement, and its protocol will report the likeness.
        labels = labels_of(file.entry.path, options).of("")
        original = originals.setdefault((file.sha256, labels), file.entry)
        if original is not file.entry:
            problem = f"it is a duplicate of {original.name}, byte for byte. Delete it, or export its own cell's test."
            results[file.entry] = Reduced(problem=problem)


def _split_tests(results: dict[Entry, Reduced]) -> list[list[Entry]]:
    """Files that hold one test in pieces: their names say `part`, or each one's time carries on from the last."""
    kin = defaultdict(list)
    for entry, reduced in results.items():
        if span := reduced.span:
            stem = stem_of(entry.path)
            named = PART.search(stem)
            key = without_part(stem) if span.cell_id == stem else span.cell_id
            kin[entry.path.parent, key].append((int(named[1]) if named else 0, span.start_s, entry.name, entry, span))
    groups: list[list[Entry]] = []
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


def assembled(results: dict[str, Reduced], files: tuple[InputFile, ...]) -> Loaded:
    skipped = tuple(Skipped(name, reduced.problem) for name, reduced in results.items() if reduced.problem)
    tests = sorted({test for reduced in results.values() for test in reduced.digests})
    digests = {test: _stacked({n: r.digests[test] for n, r in results.items() if test in r.digests}) for test in tests}
    facts = {name: reduced.facts for name, reduced in results.items() if reduced.facts is not None}
    return Loaded(digests, _stacked(facts) if facts else Loaded().facts, files, skipped, _grouped_warnings(results))


def _stacked(frames: dict[str, pl.DataFrame]) -> pl.DataFrame:
    owner = pl.Series("file", list(frames)).gather(
        np.repeat(np.arange(len(frames)), [f.height for f in frames.values()])
    )
    return pl.concat(frames.values(), rechunk=True).with_columns(owner)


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
