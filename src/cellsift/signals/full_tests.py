"""Find full capacity tests among the steps of a log.

Thresholds are our own choice, for the reason beside each. The voltage limits are in `cellsift.core.chemistry`.
"""

from dataclasses import dataclass

import numpy as np

from cellsift.core.chemistry import CHEMISTRIES, Chemistry
from cellsift.core.records import Steps, StepTable, Trace
from cellsift.signals.steps import steps_of

MIN_STEP_S = 60  # a shorter step is a pulse, which neither fills nor empties a cell
TAPERED_FRACTION = 0.5  # of its current: a charge that ends below this had a constant-voltage phase
LFP_PLATEAU_V, LFP_MAX_FALL_V = (2.95, 3.36), 0.16  # at 20% of a discharge, and from there to 70%: no oxide is so flat


@dataclass(frozen=True)
class CapacityTest:
    """A discharge from full to the cut-off. Its capacity and current are positive."""

    step: int  # its index among the log's steps
    capacity_ah: float
    cutoff_v: float
    current_a: float


def find_capacity_tests(record: Trace | StepTable, chemistry: str | None) -> list[CapacityTest]:
    """Every discharge from full to the cut-off, in order.

    Parameters
    ----------
    record
        One cell's log, or the tester's table of its steps.
    chemistry
        It sets the voltages that count as full and as empty. If it is unknown, the curve tells LFP from the oxides.

    Returns
    -------
    list of CapacityTest
        Partial discharges are left out.
    """
    steps = steps_of(record)
    return [
        CapacityTest(i, -float(steps.charge_ah[i]), float(steps.last_v[i]), -float(steps.current_a[i]))
        for i in np.flatnonzero((steps.direction < 0) & (steps.duration_s > MIN_STEP_S)).tolist()
        for limits in [_limits_for(record, i, chemistry)]
        if steps.last_v[i] <= limits.empty_v and _starts_full(steps, i, limits)
    ]


def _limits_for(record: Trace | StepTable, step: int, chemistry: str | None) -> Chemistry:
    """The named chemistry's limits; else those of LFP if this discharge runs along its plateau, else of an oxide."""
    if chemistry in CHEMISTRIES:
        return CHEMISTRIES[chemistry]
    if not isinstance(record, StepTable):
        steps = steps_of(record)
        rows = np.linspace(steps.first_row[step], steps.last_row[step], 11).astype(int)
        early_v, late_v = record.voltage_v[rows[[2, 7]]]
        if LFP_PLATEAU_V[0] < early_v < LFP_PLATEAU_V[1] and early_v - late_v < LFP_MAX_FALL_V:
            return CHEMISTRIES["lfp"]
    return CHEMISTRIES["nmc"]


def _starts_full(steps: Steps, step: int, limits: Chemistry) -> bool:
    """Whether the cell was full when `step` began, by the charge or the rest before it."""
    before = step - 1
    while before >= 0 and steps.direction[before] == 0:
        before -= 1
    if before >= 0 and steps.direction[before] > 0 and steps.last_v[before] >= limits.charged_v:
        tapered = abs(steps.last_current_a[before]) < TAPERED_FRACTION * abs(steps.current_a[before])
        # On LFP's steep top a constant current alone fills the cell.
        if tapered or (limits is CHEMISTRIES["lfp"] and steps.duration_s[before] > MIN_STEP_S):
            return True
    if before >= 0 and steps.direction[before] < 0 and steps.duration_s[before] > MIN_STEP_S:
        return False
    start_v = steps.last_v[step - 1] if before < step - 1 else steps.first_v[step]
    return bool(start_v >= limits.rested_full_v)
