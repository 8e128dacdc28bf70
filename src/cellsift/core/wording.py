"""Small helpers that keep messages readable."""

from collections.abc import Iterable


def count(number: int, noun: str, plural: str | None = None) -> str:
    """'1 cell', '1,200 cells'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def some(items: Iterable[object], most: int = 5) -> str:
    """'a, b, c and 4 more'."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def quoted(value: object, most: int = 40) -> str:
    """A user's value, short and printable, for use within a sentence."""
    text = "".join(c if c.isprintable() else " " for c in str(value)[: most + 1])
    return f"'{text[:most]}…'" if len(text) > most else f"'{text}'"


def printable(name: str) -> str:
    """A file's name need not be valid Unicode."""
    return name.encode(errors="replace").decode()
