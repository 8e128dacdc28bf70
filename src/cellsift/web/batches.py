"""Many files in one request: a line of JSON with each file's name and size, and then their bytes."""

from collections.abc import AsyncIterator
from pathlib import Path

from pydantic import NonNegativeInt, TypeAdapter, ValidationError

from cellsift.core.errors import UsageError

_HEADING = TypeAdapter(list[tuple[str, NonNegativeInt]])
_MAX_HEADING_BYTES = 1 << 20  # our own choice: upload.js sends at most 250 names


async def unpacked(stream: AsyncIterator[bytes], folder: Path) -> list[tuple[str, Path]]:
    """Each file's name as it was sent, and its place in `folder`, where it has a number for a name."""
    broken = UsageError("broken-upload", "the upload did not arrive whole", "Try again")
    start = b""
    while b"\n" not in start:
        if not (piece := await anext(stream, b"")) or len(start) > _MAX_HEADING_BYTES:
            raise broken
        start += piece
    heading, _, start = start.partition(b"\n")
    try:
        sizes = _HEADING.validate_json(heading)
    except ValidationError as error:
        raise broken from error
    files, rest = [], memoryview(start)
    for number, (name, size) in enumerate(sizes):
        files.append((name, folder / str(number)))
        with files[-1][1].open("wb") as file:
            while missing := size - file.tell():
                if not rest:
                    piece = await anext(stream, b"")
                    if not (rest := memoryview(piece)):
                        raise broken
                rest = rest[file.write(rest[:missing]) :]
    more = await anext(stream, b"")
    if rest or more:
        raise broken
    return files
