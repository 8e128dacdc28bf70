"""Parse the next small files together with the current one, since each call of polars has a fixed cost.

That the next files have the same layout is a guess. A file's rows are used only if, in its turn, it asks for the very
same bytes to be parsed with the very same options. After a wrong guess, no other is made.

Why this is not left to polars: on 1,500 logs, a call for each file makes `screen` take 1.1 to 1.3 times as long. Its
scan of many files is no faster than this, and needs the same guess, since a layout is known only from each header.
"""

from collections import deque
from collections.abc import Iterable
from itertools import chain

import numpy as np
import polars as pl

from cellsift.io.tables.sheets.parsing import CsvParser, offset_of, with_plain_ends

_KEPT_BYTES = 30 << 20  # glibc keeps freed blocks for reuse up to the largest size that it has seen, or 32 MB


class ReadAhead:
    """Holds the contents of files that will be read in this order, and the rows that were parsed ahead of time."""

    def __init__(self, contents: Iterable[bytes]) -> None:
        self._waiting = deque(contents)
        self._ready: deque[tuple[CsvParser, memoryview, pl.DataFrame]] = deque()
        if len(self._waiting) > 1:
            np.empty(_KEPT_BYTES, np.uint8)  # freed at once. Without this, fresh memory makes reading 1.1 times as long

    def rows(self, content: bytes | None, line: int, block: bytes, parser: CsvParser) -> pl.DataFrame | None:
        """What `parser.parse(block)` would give, or None. `block` is the text of the file `content` from `line` on."""
        if not self._ready and len(blocks := self._with_following(content, line, block, parser)) > 1:
            heights = [int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n"))) for text in blocks]
            if (whole := parser.parse(b"".join(blocks))) is None or whole.height != sum(heights):
                self._waiting.clear()
                return None
            frames = map(whole.slice, np.cumsum([0, *heights]).tolist(), heights)
            self._ready.extend((parser, text, frame) for text, frame in zip(blocks, frames, strict=True))
        if self._ready:
            guessed_parser, guessed_text, frame = self._ready.popleft()
            if guessed_parser == parser and len(guessed_text) == len(block) and block.startswith(guessed_text):
                return frame
            self._waiting.clear()
            self._ready.clear()
        return None

    def _with_following(self, content: bytes | None, line: int, block: bytes, parser: CsvParser) -> list[memoryview]:
        """The block, and the following files from the same line on, while their first and last lines are whole."""
        while self._waiting and self._waiting.popleft() is not content:
            pass
        blocks: list[memoryview] = []
        for text in chain([block], map(with_plain_ends, self._waiting)):
            start = offset_of(text, line) if blocks else 0
            width = 1 + text.count(parser.separator.encode(), start, text.find(b"\n", start))
            if width != parser.width or not text.endswith(b"\n"):
                break
            blocks.append(memoryview(text)[start:])
        return blocks
