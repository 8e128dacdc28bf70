"""What a reader reports about a file, so that nothing is changed in silence, and the context in which it reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cellsift.core.messages import Message
from cellsift.core.records import Aside, Labels, ReadReport, Record
from cellsift.core.settings import ReadOptions


@dataclass(kw_only=True)
class Remarks:
    """The notes and warnings about one record. Each is kept once."""

    notes: list[str] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    asides: tuple[tuple[Aside, str], ...] = ()

    def note(self, text: str) -> None:
        """Keep a routine remark, which only `inspect` shows."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, code: str, cause: str, remedy: str = "", /, **facts: object) -> None:
        """Keep a warning, which every command shows. The arguments are those of `Message`."""
        self.add(Message(code, cause, remedy, **facts))

    def add(self, message: Message, *, routine: bool = False) -> None:
        """Keep the message as a warning or, if it is `routine`, its cause as a note."""
        if routine:
            self.note(Message(message.code, message.templates[0], **message.facts).removesuffix("."))
        elif message not in self.warnings:
            self.warnings.append(message)

    def copy(self) -> Self:
        """A copy for one of a file's several records, whose further remarks do not apply to the others."""
        fields: dict[str, Any] = vars(self) | {"notes": list(self.notes), "warnings": list(self.warnings)}
        return type(self)(**fields)


@dataclass
class ReadContext(Remarks):
    """What each step of reading needs: the format, the labels from the file's name, the settings and the remarks."""

    format_name: str
    labels: Labels
    options: ReadOptions
    open_unit: str | None = None
    rows_close_intervals: bool = False
    signed: bool = False  # these two are what the format and the file declare; see `TableFormat`
    steps_ah: Sequence[float] = ()

    def reading(self, columns: Mapping[str, str]) -> ReadReport:
        """The account of how a record was read, given the header that was used for each role."""
        said = tuple(self.notes), tuple(self.warnings), self.open_unit
        return ReadReport(
            self.format_name, columns, *said, asides=self.asides, rows_close_intervals=self.rows_close_intervals
        )


def with_warnings(record: Record, warnings: Sequence[Message]) -> Record:
    """The record with these warnings about its whole file, before its own."""
    return replace(record, reading=replace(record.reading, warnings=(*warnings, *record.reading.warnings)))
