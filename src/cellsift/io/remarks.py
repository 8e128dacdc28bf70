"""Collects what a reader did to a file, so that nothing is changed in silence."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cellsift.core.messages import Message
from cellsift.core.records import Reading


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Something routine, which `inspect` shows."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, code: str, cause: str = "", remedy: str = "", /, **facts: object) -> None:
        """Keep a correction or a doubt, which every command shows. The arguments are those of `Message`."""
        message = Message(code, cause, remedy, **facts) if cause else code  # TRANSITION: `cause` is to be required
        if message not in self.warnings:
            self.warnings.append(message)

    def copy(self) -> "Remarks":
        return Remarks(list(self.notes), list(self.warnings))

    def reading(self, format_name: str, columns: Mapping[str, str]) -> Reading:
        return Reading(format_name, columns, tuple(self.notes), tuple(self.warnings))
