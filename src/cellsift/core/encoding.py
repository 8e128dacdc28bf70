"""Which encoding a text file has."""

import re

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030", "cp1252")
_SAMPLE_BYTES = 4096  # our own choice: several lines of text, for which chardet needs under a millisecond
_LEAD_BYTES = 64  # our own choice: enough to hold the start of a word
_PLAIN = bytes(range(ord("\t"), ord("~") + 1))
# The middle of a run of ASCII. Bytes go in pairs, so that UTF-16 stays aligned.
_ASCII = re.compile(rb"(?<=[\t-~])(?:[\t-~]{2})+(?=[\t-~])")
_DIGITS_TO_ONE = bytes.maketrans(b"0123456789.", b"1" * 11)


def detect_encoding(data: bytes) -> str:
    """The name of the codec that chardet finds for these bytes. Binary data gets Windows-1252."""
    if not (sample := _sample(data)):
        return "utf-8"
    import chardet  # it takes 0.1 s, which plain ASCII need not pay

    found = chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)
    return found["encoding"] or "cp1252"


def _sample(data: bytes) -> bytes:
    """The bytes that tell encodings apart: the first characters that are not ASCII, with their neighbours.

    chardet is trained on prose. Shown a whole table of numbers, it takes `Größe` in Windows-1252 for Chinese. It
    also misses UTF-16 without a byte-order mark, whose digits pass for Chinese in the other byte order; `1` does not.
    """
    first = None if data.isascii() else re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - _LEAD_BYTES, 0) // 4 * 4 if first else 0  # never inside a UTF-16 or UTF-32 character
    sample = data[start : start + _SAMPLE_BYTES]
    return _ASCII.sub(b"", sample).translate(_DIGITS_TO_ONE) if sample.translate(None, _PLAIN) else b""
