"""A lot: a row for each cell, and the features of its tests. Capacities travel apart from features."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from cellsift.errors import InputError
from cellsift.estimators import one_thread
from cellsift.lots.capacities import load_references, measured_capacities
from cellsift.lots.describing import described
from cellsift.lots.files import InputFile, Inputs, as_paths, input_file
from cellsift.lots.intake import Intake, read_intake
from cellsift.lots.loading import Loaded, Skipped, load, nothing_usable
from cellsift.protocols import test_named
from cellsift.protocols.base import Digest, Features, Procedure
from cellsift.runner import Runner
from cellsift.settings import Settings


@dataclass(frozen=True)
class Precedent:
    """What a stored model has already settled."""

    procedures: Mapping[str, Procedure] = field(default_factory=dict)
    nominal_ah: float | None = None
    chemistry: str | None = None


@dataclass(frozen=True, eq=False)
class Lot:
    """`cells` is sorted by `cell_id`. Its `capacity_ah` and `soh_pct` are measured ones."""

    cells: pl.DataFrame
    found: Mapping[str, Digest]  # these four by test: all that the files hold, and what was selected of it
    digests: Mapping[str, Digest]
    procedures: Mapping[str, Procedure]
    features: Mapping[str, Features]
    carried: pl.DataFrame | None  # the intake's columns
    files: tuple[InputFile, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]


def open_lot(
    inputs: Inputs,
    settings: Settings,
    runner: Runner,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    precedent: Precedent | None = None,
) -> Lot:
    # The small files first: a mistake in one should not wait for the whole lot to be read.
    references = load_references(as_paths(reference), settings.read, runner)
    noted = read_intake(as_paths(intake), settings.read) if as_paths(intake) else None
    named = [*as_paths(reference), *as_paths(intake)]
    loaded = load(inputs, settings.read, runner, besides=named)
    if loaded.facts.is_empty():
        raise nothing_usable(loaded.skipped)
    files = [*loaded.files, *references.files, *(input_file(path) for path in as_paths(intake))]
    lot = assemble(loaded, settings, references, noted, precedent or Precedent())
    if settings.strict and lot.skipped:
        reasons = (f"{entry.file}: {entry.reason}" for entry in lot.skipped)
        raise InputError("\n  ".join(["--strict was given, and not every file could be used.", *reasons]))
    return replace(lot, files=tuple(files))


def assemble(
    loaded: Loaded,
    settings: Settings,
    references: Loaded,
    intake: Intake | None,
    precedent: Precedent,
) -> Lot:
    warnings = [*loaded.warnings, *references.warnings, *(intake.warnings if intake else ())]
    stored = {"nominal_ah": precedent.nominal_ah, "chemistry": precedent.chemistry}
    cells = described(loaded.facts, references.facts, intake.facts if intake else None, settings, stored, warnings)
    measured = measured_capacities(loaded.facts, references.facts, cells, warnings)
    cells = cells.join(measured, "cell_id", "left", maintain_order="left")
    found, digests, procedures, features = {}, {}, {}, {}
    for name, digest in loaded.digests.items():
        digest = digest.join(
            cells.select("cell_id", "nominal_ah", "chemistry"), "cell_id", "left", maintain_order="left"
        )
        digest = found[name] = _in_order(digest)
        test = test_named(name)
        procedure = procedures[name] = precedent.procedures.get(name) or Procedure(test, test.plan(digest, settings))
        digests[name] = procedure.test.select(digest, procedure.recipe, settings)
        with one_thread():
            features[name] = procedure.test.extract(digests[name], procedure.recipe)
        warnings += features[name].warnings
    skipped = (*loaded.skipped, *references.skipped)
    return Lot(
        cells,
        found,
        digests,
        procedures,
        features,
        intake.carried if intake else None,
        loaded.files,
        skipped,
        tuple(warnings),
    )


def _in_order(digest: Digest) -> Digest:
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
