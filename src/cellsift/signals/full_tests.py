"""Find full capacity tests among the steps of a log."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.chemistry import CHEMISTRIES, Chemistry
from cellsift.core.records import Steps, StepTable, StringLog, Trace, median_cell_v
from cellsift.signals.steps import steps_of


@dataclass(frozen=True)
class CapacityTest:
    step: int
    capacity_ah: float
    cutoff_v: float
    current_a: float


def find_capacity_tests(record: Trace | StepTable, chemistry: str | None) -> list[CapacityTest]:
    """Every discharge from full to the cut-off, in order. A partial discharge is none."""
    steps = steps_of(record)
    found = []
    for i in np.flatnonzero((steps.direction < 0) & (steps.duration_s > 60)).tolist():
        limits = _limits_for(record, i, chemistry)
        if steps.last_v[i] <= limits.empty_v and _starts_full(steps, i, limits):
            found.append(
                CapacityTest(i, -float(steps.charge_ah[i]), float(steps.last_v[i]), -float(steps.current_a[i]))
            )
    return found


def _limits_for(record: Trace | StringLog | StepTable, step: int, chemistry: str | None) -> Chemistry:
    """The named chemistry's limits; else those of LFP if this discharge runs along its plateau, else of an oxide."""
    if chemistry in CHEMISTRIES:
        return CHEMISTRIES[chemistry]
    if not isinstance(record, StepTable):
        steps = steps_of(record)
        rows = np.linspace(steps.first_row[step], steps.last_row[step], 11).astype(int)
        early, late = median_cell_v(record.voltage_v[rows[[2, 7]]].reshape(2, -1))
        if 2.95 < early < 3.36 and early - late < 0.16:
            return CHEMISTRIES["lfp"]
    return CHEMISTRIES["nmc"]


def _starts_full(steps: Steps, step: int, limits: Chemistry) -> bool:
    """Whether the cell was full when `step` began, by the charge or the rest before it."""
    before = step - 1
    while before >= 0 and steps.direction[before] == 0:
        before -= 1
    if before >= 0 and steps.direction[before] > 0 and steps.last_v[before] >= limits.charged_v:
        tapered = abs(steps.last_current_a[before]) < 0.5 * abs(steps.current_a[before])
        # On LFP's steep top a constant current alone fills the cell.
        if tapered or (limits is CHEMISTRIES["lfp"] and steps.duration_s[before] > 60):
            return True
    if before >= 0 and steps.direction[before] < 0 and steps.duration_s[before] > 60:
        return False
    start_v = steps.last_v[step - 1] if before < step - 1 else steps.first_v[step]
    return bool(start_v >= limits.rested_full_v)
