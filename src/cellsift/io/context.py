"""What a file's name says about its cell, and what a reader reports, so that nothing is changed in silence.

A data set's way of naming files holds only for that data set's content.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from cellsift.core.chemistry import chemistry_key
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import Aside, Labels, ReadReport, Record, Spectrum, StepTable
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import printable

PART_NUMBER = re.compile(r"[ _.-]*(?<![a-z])part[ _-]?(\d+)(?:(?:-|of)\d+)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:[ _.-]+(?:\d+|[a-z]|cont\w*)|\s*\(\d+\))$", re.IGNORECASE)
_EXTENSION = re.compile(r"(?:\.bdf)?\.(?:[a-z][a-z0-9]{0,6}|\d{3})(?:\.gz)?$", re.IGNORECASE)
_NEBULA = re.compile(
    r"(?P<chemistry>[A-Za-z]+)_C_(?P<nominal_ah>[\d.]+)_B_\d+_SOC_[\d-]+_Part_[\d-]+_ID_(?P<cell_id>.+)"
)
_WARWICK = re.compile(r"(?P<cell_id>Cell\d+)_\d+SOH_(?P<temperature_c>-?\d+)degC_(?P<soc_pct>\d+)SOC_(\d+)")
# Rashid et al. (2023) swept from 10 kHz to 10 mHz at ten points a decade, with 52 Hz in place of the mains' 50.
_WARWICK_HZ = np.where(np.arange(61) == 23, 52, np.logspace(4, -2, 61))
# A file or a folder whose name has only such words names no cell: what was tested, and where or when.
_OF_A_TEST = r"(pre|dis|re)?charg(e|ing)|cap(acity)?|tests?|logs?|data|raw|results?|exports?|pulses?|eis|untitled|[ _-]"
_OCCASION = r"(slot|ch(annel)?|log|wb)[ _-]?\d+|\d+([.,]\d+)?c|20\d\d([-_.]?\d\d){2}([-_ t]?\d\d([-_.]?\d\d){1,2})?"
_NAMES_A_TEST = re.compile(f"(?i)({_OF_A_TEST})+")
_NAMES_NO_CELL = re.compile(f"(?i)({_OF_A_TEST}|{_OCCASION})+")
_LIKE_AN_ID = re.compile(r"(?i)(?!week|day|run|round|test|batch|lot|box|20\d\d).*\d.*")
_GRID_TOLERANCE = 0.01  # our own choice: the files round their frequencies


def stem_of(path: Path) -> str:
    """The file's name without its extension, such as `.csv` or `.bdf.csv.gz`."""
    name = printable(path.name)
    return unicodedata.normalize("NFC", _EXTENSION.sub("", name) or name)


def ids_from_folders(files: Iterable[str]) -> dict[str, str]:
    """For those of a lot's files whose name is no cell's, as in `C5/charge.csv`, an id that begins with a folder's."""
    paths = {file: [*file.split("/")[:-1], stem_of(Path(file))] for file in files if "/" in file and "|" not in file}
    # A tester may call every export the same.
    words = Counter(stem for *_, stem in paths.values() if not re.search(r"\d", stem))
    elsewhere = {stem for *_, folder, stem in paths.values() if not _LIKE_AN_ID.fullmatch(folder)}
    ids = {}
    for file, parts in paths.items():
        own = parts[:-1] if words[parts[-1]] > 1 and parts[-1] not in elsewhere else parts
        own = [part for part in own if part and not _NAMES_A_TEST.fullmatch(part)]
        first = max((i for i, part in enumerate(own) if not _NAMES_NO_CELL.fullmatch(part)), default=0)
        if own and own[first:] != parts[-1:]:
            ids[file] = "_".join(own[first:])
    return ids


def labels_of(path: Path, options: ReadOptions) -> Labels:
    """The labels by the user's id pattern; else the id and the test's conditions, as far as the name gives them."""
    stem = stem_of(path)
    if found := pattern_match(path, options):
        return _labels(found.groupdict() or {"cell_id": found[1] if found.groups() else found[0]}, stem)
    if found := _NEBULA.fullmatch(stem):
        return Labels(found["cell_id"])
    return _labels(found.groupdict(), stem) if (found := _WARWICK.fullmatch(stem)) else Labels(stem)


def published_labels(path: Path, options: ReadOptions) -> Labels:
    """What else the name says by a data set's convention. It holds only for a file of that data set."""
    stem = "" if pattern_match(path, options) else stem_of(path)
    if found := _NEBULA.fullmatch(stem):
        return _labels(found.groupdict(), stem).of("")
    # The measured SOH is the last field; the one called SOH is only a target.
    return Labels(soh_pct=int(found[4]) / 100) if (found := _WARWICK.fullmatch(stem)) else Labels()


def pattern_match(path: Path, options: ReadOptions) -> re.Match[str] | None:
    pattern = options.id_pattern
    return re.search(pattern, stem_of(path)) or re.search(pattern, path.name) if pattern else None


def _labels(groups: Mapping[str, str | None], stem: str) -> Labels:
    def number(group: str) -> float | None:
        if not (text := groups.get(group)):
            return None
        if not re.fullmatch(r"-?\d+([.,p]\d+)?", text):
            cause = "its name gives {value:quoted} for {group}, which is no number"
            raise InputError("name-not-a-number", cause, "Correct {@id_pattern}", value=text, group=group)
        return float(re.sub("[,p]", ".", text))

    return Labels(
        cell_id=groups.get("cell_id") or stem,
        chemistry=chemistry_key(groups.get("chemistry") or "") or None,
        nominal_ah=number("nominal_ah") or None,
        soc_pct=number("soc_pct"),
        temperature_c=number("temperature_c"),
        soh_pct=number("soh_pct") or None,
        physical_cell=groups.get("physical_cell"),
    )


def without_part(name: str) -> str:
    """The name without a piece's number: `cell7_part2`, `cell7_2` and `cell7 (2)` all give `cell7`."""
    return (PART_NUMBER.sub("", name) if PART_NUMBER.search(name) else _NUMBERED.sub("", name)) or name


def with_published_labels(record: Record, named: Labels) -> Record:
    """The record with the `published_labels` if its content is that publisher's, and else with a warning."""
    if named == Labels():
        return record
    if named.soh_pct is None and isinstance(record, StepTable):
        return replace(record, labels=replace(record.labels, chemistry=named.chemistry, nominal_ah=named.nominal_ah))
    if named.soh_pct is None:
        cause = "it is named like PulseBat's step tables but is none, so its name gave no chemistry or nominal capacity"
        remedy = "Give {@chemistry} and {@nominal}, or take them from the name with {@id_pattern}"
        said = Message("name-passed-over", cause, remedy)
    elif _is_warwicks(record):
        said = Message("soh-from-name", "the SOH in its name counts as measured, since it is one of Warwick's spectra")
        record = replace(record, labels=replace(record.labels, soh_pct=named.soh_pct))
    else:
        cause = "it is named like Warwick's spectra but is none of them, so the SOH in its name was not used"
        remedy = "Give measured values as {@reference}, or take them from the name with {@id_pattern}"
        said = Message("name-passed-over", cause, remedy)
    return replace(record, reading=replace(record.reading, warnings=(said, *record.reading.warnings)))


def _is_warwicks(record: Record) -> bool:
    """Whether it is a spectrum without a header, on Warwick's own grid of frequencies."""
    return (
        isinstance(record, Spectrum)
        and record.reading.columns.get("frequency_hz") == "column 1"
        and record.frequency_hz.shape == _WARWICK_HZ.shape
        and np.allclose(record.frequency_hz, _WARWICK_HZ, rtol=_GRID_TOLERANCE)
    )


@dataclass
class ReadContext:
    """What each step of reading needs, and what it has to report about one record. Each remark is kept once."""

    format_name: str = "table"
    labels: Labels = field(default_factory=Labels)  # from the file's name
    options: ReadOptions = field(default_factory=ReadOptions)
    notes: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()
    asides: tuple[tuple[Aside, str], ...] = ()
    open_unit: str | None = None
    rows_close_intervals: bool = False
    signed: bool = False  # these two are what the format and the file declare; see `TableFormat`
    steps_ah: Sequence[float] = ()

    def note(self, text: str) -> None:
        """Keep a routine remark, which only `inspect` shows."""
        self.notes += (text,) * (text not in self.notes)

    def warn(self, code: str, cause: str, remedy: str = "", /, **facts: object) -> None:
        """Keep a warning, which every command shows. The arguments are those of `Message`."""
        self.add(Message(code, cause, remedy, **facts))

    def add(self, message: Message, *, routine: bool = False) -> None:
        """Keep the message as a warning or, if it is `routine`, its cause as a note."""
        if routine:
            self.note(Message(message.code, message.templates[0], **message.facts).removesuffix("."))
        elif message not in self.warnings:
            self.warnings += (message,)

    def copy(self) -> Self:
        """A copy for one of a file's several records, whose further remarks do not apply to the others."""
        return replace(self)

    def reading(self, columns: Mapping[str, str], **found: Any) -> ReadReport:
        """The account of how a record was read, given the header that was used for each role."""
        found |= {"asides": self.asides, "rows_close_intervals": self.rows_close_intervals}
        return ReadReport(self.format_name, columns, self.notes, self.warnings, self.open_unit, **found)
