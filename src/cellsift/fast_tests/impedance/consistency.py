"""The linear Kramers–Kronig test (Boukamp 1995): a steady, linear cell's spectrum fits a chain of RC pairs."""

import numpy as np

from cellsift.core.arrays import Array

_PAIRS_PER_DECADE = 3


def kramers_kronig_pct(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> float:
    """The root mean square of what the fit leaves, in percent of the modulus. Drift and noise raise it."""
    omega, z = 2 * np.pi * frequency_hz, real_ohm + 1j * imag_ohm
    pairs = min(round(_PAIRS_PER_DECADE * np.log10(omega.max() / omega.min())) + 1, len(omega) - 3)
    # A little beyond both ends: the cell's processes do not stop where the sweep does.
    times_s = np.geomspace(0.5 / omega.max(), 2 / omega.min(), max(pairs, 1))
    chain = 1 / (1 + 1j * np.outer(omega, times_s))
    series = (np.ones(len(omega)), 1j * omega / omega.max(), omega.min() / (1j * omega))
    size = np.maximum(np.abs(z), 1e-12)
    design, target = np.column_stack((chain, *series)) / size[:, None], z / size
    design, target = np.vstack((design.real, design.imag)), np.concatenate((target.real, target.imag))
    left = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
    return 100 * float(np.sqrt(left @ left / max(len(left) - design.shape[1], 1)))
