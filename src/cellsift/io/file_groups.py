"""A worker's share of the files: each is hashed, and then taken from the cache or reduced."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cellsift.core.settings import ReadOptions
from cellsift.io.cache import Cache, key_prefix
from cellsift.io.discovery import Input
from cellsift.io.hashing import HashedFile, hashed_batches, stamp_of
from cellsift.io.reduction import Parts, Reducer, Reduction, reduce_to_parts, with_tables
from cellsift.io.source import Source
from cellsift.io.tables.sheets.read_ahead import ReadAhead

_GROUP_BYTES = 16 << 20  # our own choice: a fraction of a second of work, so that an interruption loses little
_MAX_GROWTH = 3  # our own choice: in a large lot groups are so many times as large, which saves their fixed costs
_MIN_GROUPS_LEFT = 8  # our own choice: towards the end they shrink again, so that the workers finish together
_OVERHEAD_BYTES = 100_000  # our own estimate: opening any file takes as long as reading this much
_COMPRESSED_COST = 40  # our own estimate: a compressed byte takes this many times as long as one of text


def file_groups(files: Sequence[Input]) -> Iterator[list[Input]]:
    """The files in their order, in groups. The first is small, since its time decides whether workers start."""
    costs = list(map(_cost_bytes, files))
    start, size, limit, left = 0, 0, _GROUP_BYTES, sum(costs)
    for end, cost in enumerate(costs, 1):
        size += cost
        if size > limit or end == len(files):
            yield list(files[start:end])
            start, size, left = end, 0, left - size
            limit = min(max(left // _MIN_GROUPS_LEFT, _GROUP_BYTES), _MAX_GROWTH * _GROUP_BYTES)


def _cost_bytes(file: Input) -> int:
    """The size of a text that takes as long to read."""
    factor = _COMPRESSED_COST if file.name.lower().endswith((".xlsx", ".gz", ".ndax")) else 1
    try:
        return _OVERHEAD_BYTES + factor * file.path.stat().st_size
    except OSError:  # reading will say why
        return 0


def reduce_files(
    files: Sequence[Input], reducer: Reducer, options: ReadOptions, cache_file: Path | None
) -> list[tuple[str, Reduction]]:
    """Reduce a group of files, or take their results from the cache.

    Parameters
    ----------
    files
        The files, usually one of `file_groups`.
    reducer
        What turns a file's records into rows.
    options
        How to read the files.
    cache_file
        The cache's database, or None to work without one.

    Returns
    -------
    list
        For each file its SHA-256 (empty if it cannot be read) and its reduction.
    """
    group, hashed = ascii(str(files[0].path)), list[HashedFile]()
    parts: dict[int, tuple[Reduction, Parts]] = {}  # by the file's place in the group
    with Cache(cache_file) as cache:
        known = cache.hashes(group)
        for batch in hashed_batches(files, known, key_prefix(reducer, options)):
            unread = {
                i: content for i, (file, content) in enumerate(batch, len(hashed)) if not cache.reduction(file.key)
            }
            ahead = ReadAhead(filter(None, unread.values()))
            for i, content in unread.items():
                parts[i] = reduce_to_parts([files[i]], reducer, options, Source(files[i].path, content, ahead))
            hashed += (file for file, _ in batch)
        new = dict(zip(parts, with_tables(list(parts.values())), strict=True))
        # A tester may still be writing a file, and one that failed may have been locked: neither is stored.
        whole = {i: file for i, file in enumerate(hashed) if file.sha256 and stamp_of(files[i].path)[0] == file.stamp}
        cache.store_reductions({whole[i].key: new[i] for i in new if i in whole and not new[i].problem})
        if (lasting := {file.stamp: file.sha256 for file in whole.values() if file.settled}) != known:
            cache.store_hashes(group, lasting)
        reductions = (new.get(i) or cache.reduction(file.key) for i, file in enumerate(hashed))
        return list(zip((file.sha256 for file in hashed), filter(None, reductions), strict=True))
