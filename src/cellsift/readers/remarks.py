"""Collects what a reader did to a file, so that nothing is changed in silence."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cellsift.records import Reading


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Something routine, which `inspect` shows."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """A repair or a doubt, which every command shows."""
        if text not in self.warnings:
            self.warnings.append(text)

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.warnings))

    def reading(self, format_name: str, columns: Mapping[str, str]) -> Reading:
        return Reading(format_name, columns, tuple(self.notes), tuple(self.warnings))
