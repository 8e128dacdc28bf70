"""The seven points of a Nyquist curve that Rashid et al. 2023 use, each a measured one."""

import numpy as np

from cellsift.core.arrays import Array

NAMES = [f"f{point}_{part}" for point in range(1, 8) for part in ("hz", "real_ohm", "imag_ohm")]


def seven_points(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> Array:
    """Frequency, real and true imaginary part of F1 to F7, from a spectrum sorted by falling frequency.

    F1 and F3 are the ends, and F2 has the least real part. F4 is the last inductive point. F5 is the highest peak of
    −Im after it, F6 the dip between the two, and F7 the lowest dip after F5. Few spectra have a true dip at F6, so
    the flattest point of that flank stands in. A point that the spectrum lacks is NaN.
    """
    height = -imag_ohm
    inner = np.arange(1, len(height) - 1)
    capacitive = int((height > 0).argmax())
    crossing = capacitive - 1 if capacitive > 0 else None
    peaks = inner[(height[inner] > height[inner - 1]) & (height[inner] >= height[inner + 1]) & (height[inner] > 0)]
    dips = inner[(height[inner] < height[inner - 1]) & (height[inner] <= height[inner + 1])]
    peak = int(peaks[height[peaks].argmax()]) if len(peaks) else None
    before = after = None
    if peak is not None:
        early, late = dips[(dips > capacitive) & (dips < peak)], dips[dips > peak]
        flank = np.arange(capacitive + 1, peak)
        if len(early):
            before = int(early[height[early].argmin()])
        elif len(flank := flank[height[flank] < 0.7 * height[peak]]):
            before = int(flank[(height[flank + 1] - height[flank - 1]).argmin()])
        after = int(late[height[late].argmin()]) if len(late) else None
    rows = (0, int(real_ohm.argmin()), len(height) - 1, crossing, peak, before, after)
    return np.array([(np.nan,) * 3 if i is None else (frequency_hz[i], real_ohm[i], imag_ohm[i]) for i in rows]).ravel()
