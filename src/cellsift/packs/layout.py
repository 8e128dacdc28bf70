"""A pack's layout: how many cells are in series and in parallel."""

import re
from dataclasses import dataclass

from cellsift.core.errors import UsageError


@dataclass(frozen=True)
class PackLayout:
    """`series` groups in series, each of `parallel` cells in parallel."""

    series: int
    parallel: int

    @property
    def cell_count(self) -> int:
        return self.series * self.parallel

    def __str__(self) -> str:
        return f"{self.series}s{self.parallel}p"


def parse_layout(text: str) -> PackLayout:
    """The layout that a text such as "14s4p", "4P14S" or "16s" describes."""
    found = re.fullmatch(r"(?:(\d{1,5})s)?(?:(\d{1,5})p)?|(\d{1,5})p(\d{1,5})s", text.lower().replace(" ", ""))
    layout = PackLayout(int(found[1] or found[4] or 1), int(found[2] or found[3] or 1)) if found and found[0] else None
    if not layout or not layout.cell_count:
        cause = "option {@layout} cannot be {text:quoted}"
        raise UsageError("bad-layout", cause, "Write the cells in series and in parallel, as 14s4p", text=text)
    return layout
