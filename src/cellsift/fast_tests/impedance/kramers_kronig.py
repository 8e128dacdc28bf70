"""The linear Kramers–Kronig test (Boukamp 1995): a steady, linear cell's spectrum fits a chain of RC pairs."""

import numpy as np

from cellsift.core.arrays import Array

RC_PAIRS_PER_DECADE = 3  # our own choice: enough for any smooth arc, and too few to fit noise


def kramers_kronig_pct(frequency_hz: Array, real_ohm: Array, imag_ohm: Array) -> float:
    """How far a spectrum is from any that a steady, linear cell could give.

    A chain of RC pairs with fixed time constants, in series with a resistor, an inductor and a capacitor, is fitted
    by least squares. Such a circuit obeys the Kramers–Kronig relations, so drift and noise stay in the residual.

    Parameters
    ----------
    frequency_hz
        The frequencies of the sweep [Hz].
    real_ohm, imag_ohm
        The real and the true imaginary part of the impedance [Ω].

    Returns
    -------
    float
        The root mean square of the residual [% of the modulus].

    References
    ----------
    Boukamp (1995).
    """
    omega, z_ohm = 2 * np.pi * frequency_hz, real_ohm + 1j * imag_ohm
    pairs = min(round(RC_PAIRS_PER_DECADE * np.log10(omega.max() / omega.min())) + 1, len(omega) - 3)
    # A little beyond both ends: the cell's processes do not stop where the sweep does.
    time_constants_s = np.geomspace(0.5 / omega.max(), 2 / omega.min(), max(pairs, 1))
    chain = 1 / (1 + 1j * np.outer(omega, time_constants_s))
    series = (np.ones(len(omega)), 1j * omega / omega.max(), omega.min() / (1j * omega))
    modulus_ohm = np.maximum(np.abs(z_ohm), 1e-12)
    design, target = np.column_stack((chain, *series)) / modulus_ohm[:, None], z_ohm / modulus_ohm
    design, target = np.vstack((design.real, design.imag)), np.concatenate((target.real, target.imag))
    residual = target - design @ np.linalg.lstsq(design, target, rcond=1e-10)[0]
    return 100 * float(np.sqrt(residual @ residual / max(len(residual) - design.shape[1], 1)))
