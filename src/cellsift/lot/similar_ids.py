"""Which cells of a lot an id may have been meant for."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator

import polars as pl

# Our own choices: shorter ids lie one slip apart, or end alike, by chance.
_SHORTEST_FOR_SLIP = 6
_SHORTEST_PART = 4

_PLAIN = pl.col("cell_id").str.to_lowercase().str.replace(r"\.(csv|txt|xlsx?)$", "").str.replace_all(r"[\W_]", "")
# The same for ids that differ only in case, punctuation, leading zeros or a file ending.
SPELLING = _PLAIN.str.replace_all(r"(^|\D)0+(\d)", "$1$2")


class SimilarIds:
    """The ids of a lot. `listed` are those that have a row of their own in the table that is being matched."""

    def __init__(self, cell_ids: pl.Series, listed: Collection[str]) -> None:
        self._lot, self._listed = cell_ids.to_frame("cell_id").with_columns(plain=_PLAIN), listed
        self._by_plain = defaultdict(list)
        for cell_id, plain in self._lot.rows():
            self._by_plain[plain].append(cell_id)
        self._alphabet = set("".join(self._by_plain))
        self._forms = set(map(_form, self._by_plain))
        if len({re.sub("9+", "9", form) for form in self._forms}) < len(self._forms):  # numbers without leading zeros
            self._forms |= {f"{form}9" for form in self._forms}

    def meant_by(self, stray: str) -> tuple[list[str], bool]:
        """The cells that it is one slip away from, or the one that it begins or ends; and whether it is well formed.

        An id formed like the lot's may be a neighbouring serial number. It does not stand for a listed cell.
        """
        plain = pl.DataFrame({"cell_id": [stray]}).select(_PLAIN).item()
        slips = (slip for slip in self._slips(plain) if max(len(slip), len(plain)) >= _SHORTEST_FOR_SLIP)
        meant = {cell_id for slip in slips for cell_id in self._by_plain.get(slip, ())}
        if len(plain) >= _SHORTEST_PART:
            for has_part in (self._lot["plain"].str.starts_with(plain), self._lot["plain"].str.ends_with(plain)):
                meant.update(self._lot["cell_id"].filter(has_part) if has_part.sum() == 1 else ())
        well_formed = _form(plain) in self._forms
        return sorted(cell_id for cell_id in meant if not (well_formed and cell_id in self._listed)), well_formed

    def _slips(self, text: str) -> Iterator[str]:
        """The text with one character dropped, swapped with the next, added or changed."""
        for i in range(len(text) + 1):
            head, tail = text[:i], text[i:]
            yield from (head + tail[1:], head + tail[1:2] + tail[:1] + tail[2:])
            yield from (head + character + rest for character in self._alphabet for rest in (tail, tail[1:]))


def _form(plain: str) -> str:
    return re.sub(r"\d", "9", re.sub(r"\D", "a", plain))
