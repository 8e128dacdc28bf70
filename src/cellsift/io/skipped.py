"""The files that could not be used, and the errors that list them."""

from collections.abc import Sequence
from dataclasses import dataclass

from cellsift.core.errors import InputError

_MOST_LISTED = 10  # of the files that were skipped, in one error


@dataclass(frozen=True)
class Skipped:
    """A file that could not be used.

    Attributes
    ----------
    file
        Its name, from the folder that was given.
    reason
        Why, and what to do about it.
    """

    file: str
    reason: str


def skipped_error(code: str, cause: str, skipped: Sequence[Skipped]) -> InputError:
    """An error that lists the first of the skipped files."""
    listed = skipped[:_MOST_LISTED]
    lines = "".join(f"\n  {{files[{i}]}}: {{reasons[{i}]}}" for i in range(len(listed)))
    lines += "\n  and {more:#more file}" * (len(skipped) > len(listed))
    files, reasons = [entry.file for entry in listed], [entry.reason for entry in listed]
    more = len(skipped) - len(listed)
    return InputError(code, cause + lines, files=files, reasons=reasons, number=len(skipped), more=more)


def nothing_usable(skipped: Sequence[Skipped]) -> InputError:
    if len(skipped) == 1:
        return InputError(skipped[0].reason).at(skipped[0].file)
    return skipped_error("nothing-usable", "none of the {number:,} files could be used.", skipped)
