"""The QR code on the label of a cell or a pack."""

import segno

QUIET_ZONE_MODULES = 4  # the blank margin that ISO/IEC 18004 asks for on every side


def qr_code(text: str) -> str:
    """A data URI of a QR code that holds just this text, so that a scanner types it.

    The image has its margin, and one pixel for each module: show it with `image-rendering: pixelated`.
    """
    code = segno.make_qr(text[:500], error="m", encoding="utf-8", mask=2)
    return code.png_data_uri(border=QUIET_ZONE_MODULES, compresslevel=1)
