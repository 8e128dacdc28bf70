"""Small text files are parsed several at a time, for each call of the parser costs as much as thousands of rows.

That the next files have the same layout is a guess. Their rows are used only if each, when its turn comes, asks for
the very same bytes to be parsed in the very same way. After a wrong guess, no other is made.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
import polars as pl

from cellsift.io.tables.parsing import Way, offset_of, with_plain_ends

COMPANY_BYTES = 4 << 20  # about what stays in the processor's cache


class Company:
    """The contents of files that will be read in this order."""

    def __init__(self, contents: Sequence[bytes]) -> None:
        self._waiting = deque(contents)
        self._ready: deque[tuple[Way, memoryview, pl.DataFrame]] = deque()
        # Once glibc has seen a block this large freed, it stops handing each company's memory back to the system.
        np.empty(4 * COMPANY_BYTES, np.uint8)

    def rows(self, content: bytes | None, line: int, block: bytes, way: Way) -> pl.DataFrame | None:
        """What `way.parse(block)` would give, or None. `block` is the text of `content` from `line` on."""
        if not self._ready and len(blocks := self._with_next(content, line, block, way)) > 1:
            heights = [int(np.count_nonzero(np.frombuffer(own, np.uint8) == ord("\n"))) for own in blocks]
            if (whole := way.parse(b"".join(blocks))) is None or whole.height != sum(heights):
                self._waiting.clear()
                return None
            frames = map(whole.slice, np.cumsum([0, *heights]).tolist(), heights)
            self._ready.extend((way, own, frame) for own, frame in zip(blocks, frames, strict=True))
        if self._ready:
            guessed_way, guessed, frame = self._ready.popleft()
            if guessed_way == way and len(guessed) == len(block) and block.startswith(guessed):
                return frame
            self._waiting.clear()
            self._ready.clear()
        return None

    def _with_next(self, content: bytes | None, line: int, block: bytes, way: Way) -> list[memoryview]:
        while self._waiting and self._waiting.popleft() is not content:
            pass
        blocks = [memoryview(block)]
        for other in map(with_plain_ends, self._waiting if way.fits(block, 0) else ()):
            if not way.fits(other, start := offset_of(other, line)):
                break
            blocks.append(memoryview(other)[start:])
        return blocks
