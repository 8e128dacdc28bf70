"""`inspect`: what cellsift understands of each file."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from cellsift.api.common import runner_for
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record, Spectrum, StepTable, StringLog, Trace
from cellsift.core.settings import Options, ReadOptions, load_settings
from cellsift.io.discovery import Input, Inputs, find_inputs
from cellsift.io.loading import Skipped
from cellsift.io.reading import read_file
from cellsift.lot.recognition import believed, recognise
from cellsift.parallel.runner import Progress
from cellsift.signals.full_tests import find_capacity_tests
from cellsift.signals.gaps import without_pauses
from cellsift.signals.steps import steps_of

_KINDS = {
    Trace: "trace",
    StringLog: "string log",
    StepTable: "step table",
    Spectrum: "spectrum",
    CellTable: "table of cells",
}
_LISTED_STEPS = 200


@dataclass(frozen=True)
class Inspection:
    """`files` has plain data for each file: `file`, `format`, `records` and, if it cannot be read, `error`."""

    files: tuple[dict[str, Any], ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        found = (
            (file["file"], text) for file in self.files for record in file["records"] for text in record["warnings"]
        )
        return tuple(f"{name}: {text}." for name, text in dict.fromkeys(found))

    @property
    def skipped(self) -> tuple[Skipped, ...]:
        return tuple(Skipped(file["file"], file["error"]) for file in self.files if file["error"])


def inspect(inputs: Inputs, *, progress: Progress | None = None, **options: Unpack[Options]) -> Inspection:
    """Each file's format, columns and units, steps, test, and every repair made. A file that fails says why."""
    settings = load_settings(options)
    work = partial(_inspect_file, options=settings.read)
    return Inspection(tuple(runner_for(settings, progress).map(work, find_inputs(inputs), stage="Reading")))


def _inspect_file(entry: Input, options: ReadOptions) -> dict[str, Any]:
    try:
        records = [(record.reading.format, _described(record, options)) for record in read_file(entry.path, options)]
    except InputError as error:
        return {"file": entry.name, "format": None, "records": [], "error": str(error)}
    return {"file": entry.name, "format": records[0][0], "records": [own for _, own in records], "error": None}


def _described(record: Record, options: ReadOptions) -> dict[str, Any]:
    record = without_pauses(record)
    test, digest, problem = recognise(believed(record)[0], options)
    labels = {name: value for name, value in vars(record.labels).items() if value is not None}
    if isinstance(record, CellTable | StringLog):
        del labels["cell_id"]
    facts = _contents(record, options)
    is_reference = "capacity_ah" in facts or {"capacity_ah", "soh_pct"} & record.reading.columns.keys()
    return {
        "kind": _KINDS[type(record)],
        **labels,
        "test": test or None,
        "tests": 0 if digest is None else len(digest["cell_id"]),
        "problem": None if test or is_reference else problem,
        "columns": dict(record.reading.columns),
        **facts,
        "notes": list(record.reading.notes),
        "warnings": list(record.reading.warnings),
    }


def _range(values: np.ndarray) -> list[float]:
    return [float(np.nanmin(values)), float(np.nanmax(values))]


def _contents(record: Record, options: ReadOptions) -> dict[str, Any]:
    if isinstance(record, CellTable):
        return {
            "rows": record.known.height,
            "cells": record.known["cell_id"].n_unique(),
            "other_columns": record.other.columns,
        }
    if isinstance(record, Spectrum):
        return {"rows": len(record.frequency_hz), "frequency_hz": _range(record.frequency_hz)}
    steps = steps_of(record)
    source = (steps.current_a, steps.last_v) if isinstance(record, StepTable) else (record.current_a, record.voltage_v)
    facts: dict[str, Any] = {
        "rows": len(source[0]),
        "duration_s": float(steps.duration_s.sum() if isinstance(record, StepTable) else np.ptp(record.time_s)),
        "current_a": _range(source[0]),
        "voltage_v": _range(source[1]),
        "step_count": len(steps),
    }
    if isinstance(record, StringLog):
        facts["cells"] = len(record.cell_ids)
    elif tests := find_capacity_tests(record, options.chemistry or record.labels.chemistry):
        facts |= {"capacity_ah": round(tests[-1].capacity_ah, 9), "cutoff_v": tests[-1].cutoff_v}
    names = ("duration_s", "current_a", "first_v", "last_v", "charge_ah")
    facts["steps"] = [
        {"kind": ("rest", "charge", "discharge")[int(steps.direction[i])]}
        | {name: None if np.isnan(value := getattr(steps, name)[i]) else float(f"{value:.6g}") for name in names}
        for i in range(min(len(steps), _LISTED_STEPS))
    ]
    return facts
