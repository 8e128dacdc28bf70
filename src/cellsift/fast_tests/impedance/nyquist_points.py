"""The seven characteristic points of a Nyquist curve, F1 to F7, that Rashid et al. (2023) use as features."""

import numpy as np

from cellsift.core.arrays import Array, Indices

POINT_COLUMNS = [f"f{point}_{part}" for point in range(1, 8) for part in ("hz", "real_ohm", "imag_ohm")]
MAX_FLANK_HEIGHT = 0.7  # of the peak; our own choice: higher up, the peak's flat top would pass for F6


def seven_points(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> Array:
    """Pick F1 to F7 among the measured points of a spectrum.

    F1 and F3 are the ends, and F2 has the least real part. F4 is the last inductive point. F5 is the highest peak of
    −Im Z, F6 the dip between F4 and F5, and F7 the lowest dip after F5. Few spectra have a true dip at F6, so the
    flattest point of that flank stands in for it.

    Parameters
    ----------
    frequency_hz
        The frequencies, falling [Hz].
    real_ohm, imag_ohm
        The real and the true imaginary part of the impedance [Ω].

    Returns
    -------
    Array
        The 21 values that `POINT_COLUMNS` names. They are NaN for a point that the spectrum lacks.

    References
    ----------
    Rashid et al. (2023), Data in Brief 48, 109157, and the feature table published with it.
    """
    height = -imag_ohm
    inner = np.arange(1, len(height) - 1)
    first_capacitive = int((height > 0).argmax())
    peaks = inner[(height[inner] > height[inner - 1]) & (height[inner] >= height[inner + 1]) & (height[inner] > 0)]
    dips = inner[(height[inner] < height[inner - 1]) & (height[inner] <= height[inner + 1])]
    f4, f6, f7 = first_capacitive - 1 if first_capacitive else None, None, None
    if (f5 := _lowest(peaks, imag_ohm)) is not None:
        flank = inner[(inner > first_capacitive) & (inner < f5)]
        flattest = _lowest(flank[height[flank] < MAX_FLANK_HEIGHT * height[f5]], np.gradient(height))
        f6, f7 = _lowest(np.intersect1d(dips, flank), height) or flattest, _lowest(dips[dips > f5], height)
    rows = (0, int(real_ohm.argmin()), len(height) - 1, f4, f5, f6, f7)
    return np.array([(np.nan,) * 3 if i is None else (frequency_hz[i], real_ohm[i], imag_ohm[i]) for i in rows]).ravel()


def _lowest(rows: Indices, values: Array) -> int | None:
    """The one of these rows that has the lowest value; None if there are no rows."""
    return int(rows[values[rows].argmin()]) if len(rows) else None
