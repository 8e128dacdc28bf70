"""A lot: a row for each cell, and the features of its tests. Capacities travel apart from features."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import Settings
from cellsift.fast_tests import test_named
from cellsift.fast_tests.base import Features, Measurements, Procedure
from cellsift.io.discovery import HashedInput, Inputs, as_inputs, find_inputs, hashed
from cellsift.io.loading import LoadedInputs, Skipped, load, nothing_usable
from cellsift.lot.cells import described
from cellsift.lot.intake import Intake, read_intake
from cellsift.lot.reduction import facts_of, reduce_records
from cellsift.lot.references import load_references, measured_capacities
from cellsift.parallel.runner import Runner
from cellsift.parallel.threads import one_thread


@dataclass(frozen=True)
class ModelDefaults:
    """What a stored model has already settled."""

    procedures: Mapping[str, Procedure] = field(default_factory=dict)
    nominal_ah: float | None = None
    chemistry: str | None = None


@dataclass(frozen=True, eq=False)
class Lot:
    """`cells` is sorted by `cell_id`. Its `capacity_ah` and `soh_pct` are measured ones."""

    cells: pl.DataFrame
    found: Mapping[str, Measurements]  # these four by test: all that the files hold, and what was selected of it
    measurements: Mapping[str, Measurements]
    procedures: Mapping[str, Procedure]
    features: Mapping[str, Features]
    carried: pl.DataFrame | None  # the intake's columns
    files: tuple[HashedInput, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]


def open_lot(
    inputs: Inputs,
    settings: Settings,
    runner: Runner,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    defaults: ModelDefaults | None = None,
) -> Lot:
    # The small files first: a mistake in one should not wait for the whole lot to be read.
    references = load_references(as_inputs(reference), settings.read, runner)
    noted = read_intake(as_inputs(intake), settings.read) if as_inputs(intake) else None
    named = [*as_inputs(reference), *as_inputs(intake)]
    if settings.read.test:
        test_named(settings.read.test)
    loaded = load(find_inputs(inputs, named), reduce_records, settings.read, runner)
    if facts_of(loaded).is_empty():
        raise nothing_usable(loaded.skipped)
    files = [*loaded.files, *references.files, *(hashed(path) for path in as_inputs(intake))]
    lot = assemble(loaded, settings, references, noted, defaults or ModelDefaults())
    if settings.strict and lot.skipped:
        reasons = (f"{entry.file}: {entry.reason}" for entry in lot.skipped)
        raise InputError("\n  ".join(["--strict was given, and not every file could be used.", *reasons]))
    return replace(lot, files=tuple(files))


def assemble(
    loaded: LoadedInputs,
    settings: Settings,
    references: LoadedInputs,
    intake: Intake | None,
    defaults: ModelDefaults,
) -> Lot:
    warnings = [*loaded.warnings, *references.warnings, *(intake.warnings if intake else ())]
    stored = {"nominal_ah": defaults.nominal_ah, "chemistry": defaults.chemistry}
    cells = described(
        facts_of(loaded), facts_of(references), intake.facts if intake else None, settings, stored, warnings
    )
    measured = measured_capacities(facts_of(loaded), facts_of(references), cells, warnings)
    cells = cells.join(measured, "cell_id", "left", maintain_order="left")
    found, measurements, procedures, features = {}, {}, {}, {}
    for name, digest in loaded.tables.items():
        if not name:
            continue
        digest = digest.join(
            cells.select("cell_id", "nominal_ah", "chemistry"), "cell_id", "left", maintain_order="left"
        )
        digest = found[name] = _in_order(digest)
        test = test_named(name)
        procedure = procedures[name] = defaults.procedures.get(name) or Procedure(test, test.plan(digest, settings))
        measurements[name] = procedure.test.select(digest, procedure.recipe, settings)
        with one_thread():
            features[name] = procedure.test.extract(measurements[name], procedure.recipe)
        warnings += features[name].warnings
    skipped = (*loaded.skipped, *references.skipped)
    return Lot(
        cells,
        found,
        measurements,
        procedures,
        features,
        intake.carried if intake else None,
        loaded.files,
        skipped,
        tuple(warnings),
    )


def _in_order(digest: Measurements) -> Measurements:
    """By cell, and a cell's tests by their content, so that the order of files and rows cannot matter."""
    if digest["cell_id"].n_unique() == digest.height:
        return digest.sort("cell_id")
    ends = [
        pl.col(name).arr.get(i)
        for name, kind in digest.schema.items()
        if isinstance(kind, pl.Array)
        for i in range(min(kind.size, 5))
    ]
    return digest.sort(
        "cell_id",
        *(name for name, kind in digest.schema.items() if kind.is_float()),
        *ends,
        "file",
        maintain_order=True,
    )
