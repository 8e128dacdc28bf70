"""A data set's way of naming files holds only for a file whose content is that data set's."""

from dataclasses import replace

import numpy as np

from cellsift.core.messages import Message
from cellsift.core.records import Labels, Record, Spectrum, StepTable
from cellsift.io.remarks import with_warnings

# Rashid et al. (2023) swept from 10 kHz to 10 mHz at ten points a decade, with 52 Hz in place of the mains' 50.
_WARWICK_HZ = np.where(np.arange(61) == 23, 52, np.logspace(4, -2, 61))
_GRID_TOLERANCE = 0.01  # our own choice: the files round their frequencies


def with_published_labels(record: Record, named: Labels) -> Record:
    """The record with the `published_labels` if its content is that publisher's, and else with a warning."""
    if named == Labels():
        return record
    if named.soh_pct is None and isinstance(record, StepTable):
        return replace(record, labels=replace(record.labels, chemistry=named.chemistry, nominal_ah=named.nominal_ah))
    if named.soh_pct is not None and _is_warwicks(record):
        return replace(record, labels=replace(record.labels, soh_pct=named.soh_pct))
    if named.soh_pct is None:
        cause = "it is named like PulseBat's step tables but is none, so its name gave no chemistry or nominal capacity"
        remedy = "Give {@chemistry} and {@nominal}, or take them from the name with {@id_pattern}"
    else:
        cause = "it is named like Warwick's spectra but is none of them, so the SOH in its name was not used"
        remedy = "Give measured values as {@reference}, or take them from the name with {@id_pattern}"
    return with_warnings(record, [Message("name-passed-over", cause, remedy)])


def _is_warwicks(record: Record) -> bool:
    """Whether it is a spectrum without a header, on Warwick's own grid of frequencies."""
    return (
        isinstance(record, Spectrum)
        and record.reading.columns.get("frequency_hz") == "column 1"
        and record.frequency_hz.shape == _WARWICK_HZ.shape
        and np.allclose(record.frequency_hz, _WARWICK_HZ, rtol=_GRID_TOLERANCE)
    )
