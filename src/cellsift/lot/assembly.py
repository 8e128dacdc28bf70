"""Put a lot together: a row for each cell, the features of its tests, and the evidence on its safety."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from cellsift.core.large_tables import compacted
from cellsift.core.messages import Message
from cellsift.core.settings import Settings
from cellsift.fast_tests import test_named
from cellsift.fast_tests.base import Features, Measurements, Procedure
from cellsift.io.discovery import HashedInput, Inputs, as_inputs, find_inputs
from cellsift.io.loading import LoadedInputs, load, merge
from cellsift.io.skipped import Skipped, nothing_usable, skipped_error
from cellsift.lot.capacities import measured_capacities
from cellsift.lot.carried import carried_columns
from cellsift.lot.cells import describe_cells
from cellsift.lot.earlier_results import earlier_estimates, with_confirmations
from cellsift.lot.intake import CARRIED_TABLE, load_intake
from cellsift.lot.matching import check_stray_hazards
from cellsift.lot.reduction import evidence_of, facts_of, fields_of, reduce_records, tests_in, unused_of
from cellsift.lot.references import load_references
from cellsift.lot.several_packs import with_packs_apart
from cellsift.lot.unused_columns import unused_column_warnings
from cellsift.parallel.runner import Runner
from cellsift.parallel.threads import one_thread

_CURVE_POINTS_SORTED = 5  # enough to tell a cell's tests apart


@dataclass(frozen=True)
class ModelDefaults:
    """What a stored model settles for a new lot: how features are made, and the type of cells that state none."""

    procedures: Mapping[str, Procedure] = field(default_factory=dict)
    nominal_ah: float | None = None
    chemistry: str | None = None
    references: pl.DataFrame | None = None  # `cell_id`, `capacity_ah` and `soh_pct` of the cells that it has learnt


@dataclass(frozen=True, eq=False)
class Lot:
    """The cells that are screened together. Capacities are in `cells`, and never among the features.

    Attributes
    ----------
    cells
        Sorted by `cell_id`; with `files`, `sensor_fault`, `physical_cell`, `batch`, `nominal_ah`, `chemistry`,
        `resistance_mohm` and `ocv_v` as tables state them, and the measured `capacity_ah`, `soh_pct`, `cutoff_v` and
        `rate_c`; and whether that capacity is `confirmed`, or `doubted` by an earlier screening.
    evidence
        What the safety checks go by, with the `file` of each row.
    all_measurements, measurements
        By fast test: all that the files hold, and what the settings select of it.
    procedures, features
        By fast test: how its features were made, and those features.
    carried
        The user's own columns, which go into the results as they are.
    unused_columns
        The `file` and `column` of each column that nothing has used.
    earlier
        The estimates that the input holds, as `earlier_results.earlier_estimates` gives them.
    """

    cells: pl.DataFrame
    evidence: pl.DataFrame
    all_measurements: Mapping[str, Measurements]
    measurements: Mapping[str, Measurements]
    procedures: Mapping[str, Procedure]
    features: Mapping[str, Features]
    carried: pl.DataFrame | None
    unused_columns: pl.DataFrame
    files: tuple[HashedInput, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[Message, ...]
    earlier: pl.DataFrame


def open_lot(
    inputs: Inputs,
    settings: Settings,
    runner: Runner,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    defaults: ModelDefaults | None = None,
) -> Lot:
    """Read a lot from its files or frames."""
    if settings.read.test:
        test_named(settings.read.test)
    # The small files first: a mistake in one should not wait for the whole lot to be read.
    reference, intake = as_inputs(reference, "reference"), as_inputs(intake, "intake")
    references, noted = load_references(reference, settings.read, runner), load_intake(intake, settings.read)
    loaded = load(find_inputs(inputs, besides=[*reference, *intake]), reduce_records, settings.read, runner)
    loaded = replace(loaded, tables={name: compacted(table) for name, table in loaded.tables.items()})
    defaults = defaults or ModelDefaults()
    lot = _without_features(loaded, references, noted, settings, defaults)
    del loaded  # the lot has its own sorted copy, and the features need the room
    lot = _with_features(lot, settings, defaults)
    if settings.strict and lot.skipped:
        raise skipped_error("strict", "{@strict} was given, and not every file could be used.", lot.skipped)
    return lot


def assemble(
    loaded: LoadedInputs, references: LoadedInputs, intake: LoadedInputs, settings: Settings, defaults: ModelDefaults
) -> Lot:
    """The lot, from its reduced tests, references and intake. Nothing here touches a file."""
    return _with_features(_without_features(loaded, references, intake, settings, defaults), settings, defaults)


def _without_features(
    loaded: LoadedInputs, references: LoadedInputs, intake: LoadedInputs, settings: Settings, defaults: ModelDefaults
) -> Lot:
    warnings: list[Message] = []
    loaded = with_packs_apart(loaded, warnings)
    if (facts := facts_of(loaded)).is_empty():
        raise nothing_usable(loaded.skipped)
    read = merge([replace(part, tables={}) for part in (loaded, references, intake)])
    unused = pl.concat(map(unused_of, (loaded, references, intake)), how="diagonal")
    unused = unused.unique(["column", "file"], maintain_order=True)
    warnings += [*read.warnings, *unused_column_warnings(unused)]
    cells = describe_cells(facts, facts_of(references), facts_of(intake), settings, vars(defaults), warnings)
    # The rests in a capacity test follow a full charge or discharge, and cannot be compared with the lot's.
    noted = evidence_of(references).filter(pl.col("rest_days").is_null()), evidence_of(intake)
    for role, table in (("reference", references), ("intake", intake)):
        check_stray_hazards(table, cells, role, settings.safety, warnings)
    evidence = compacted(pl.concat([evidence_of(loaded), *(rows.join(cells, "cell_id", "semi") for rows in noted)]))
    measured = measured_capacities(facts, facts_of(references), cells, defaults.references, warnings)
    cells = cells.join(measured, "cell_id", "left", maintain_order="left")
    cells = compacted(with_confirmations(cells, facts, facts_of(references)))
    earlier = earlier_estimates(facts, cells, recalibrated=bool(references.files or defaults.procedures))
    found = {name: _in_order(_with_cell_types(loaded.tables[name], cells)) for name in tests_in(loaded.tables)}
    carried = carried_columns(pl.concat(map(fields_of, (loaded, references))), intake.tables.get(CARRIED_TABLE))
    return Lot(cells, evidence, found, {}, {}, {}, carried, unused, read.files, read.skipped, (*warnings,), earlier)


def _with_features(lot: Lot, settings: Settings, defaults: ModelDefaults) -> Lot:
    selected, procedures, features, warnings = {}, {}, {}, list(lot.warnings)
    for name, found in lot.all_measurements.items():
        test = test_named(name)
        procedure = procedures[name] = defaults.procedures.get(name) or Procedure(test, test.plan(found, settings))
        selected[name] = procedure.test.select(found, procedure.recipe, settings)
        with one_thread():
            features[name] = procedure.test.extract(selected[name], procedure.recipe)
        warnings += features[name].warnings
    return replace(lot, measurements=selected, procedures=procedures, features=features, warnings=(*warnings,))


def for_screening(lot: Lot) -> Lot:
    """The lot without the measurements that only a study needs. In a large lot they take much of the memory."""
    kept = {name: how.test.kept_to_describe(lot.measurements[name]) for name, how in lot.procedures.items()}
    return replace(lot, all_measurements={}, measurements=kept)


def _with_cell_types(measurements: Measurements, cells: pl.DataFrame) -> Measurements:
    known = measurements.filter(pl.col("cell_id").is_in(cells["cell_id"].implode()))
    types = known.select("cell_id").join(
        cells.select("cell_id", "nominal_ah", "chemistry"), "cell_id", "left", maintain_order="left"
    )
    return known.hstack(types.drop("cell_id"))


def _in_order(measurements: Measurements) -> Measurements:
    """Sorted by cell, and a cell's tests by their content, so that the order of files and rows cannot matter."""
    if measurements["cell_id"].n_unique() == measurements.height:
        return measurements.sort("cell_id")
    curves = {name: kind.size for name, kind in measurements.schema.items() if isinstance(kind, pl.Array)}
    points = [pl.col(name).arr.get(i) for name, size in curves.items() for i in range(min(size, _CURVE_POINTS_SORTED))]
    return measurements.sort("cell_id", pl.selectors.float(), *points, "file", maintain_order=True)
