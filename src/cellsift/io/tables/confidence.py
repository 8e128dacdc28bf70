"""How sure a reader is that a file is of its format. The surest one reads it. Only the order of these matters."""

from functools import lru_cache

PLAIN_CONFIDENCE = 0.1  # any format that recognises the file wins over a plain table
_SIGNATURE_CONFIDENCE = 0.5  # it gains 0.01 a character, so that the longer signature wins
MARK_CONFIDENCE = 0.6  # for a device's mark or the form of its rows: that of a short signature
_MAX_SIGNATURE_CONFIDENCE = 0.89
OWN_TEST_CONFIDENCE = 0.9  # a reader with a test of its own outbids any signature


@lru_cache(maxsize=256)  # the files of a lot mostly open with the same words
def signature_confidence(signatures: tuple[str, ...], letters: str) -> float:
    """How sure it is that a file which opens with these letters has a format with these signatures."""
    lengths = [len(signature) for signature in signatures if all(word in letters for word in signature.split())]
    return min(_SIGNATURE_CONFIDENCE + max(lengths) / 100, _MAX_SIGNATURE_CONFIDENCE) if lengths else 0.0
