"""A lot: a row for each cell, and the features of its tests. Capacities travel apart from features."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from cellsift.errors import InputError
from cellsift.estimators import one_thread
from cellsift.lots.capacities import load_references, matched, measured_capacities
from cellsift.lots.files import InputFile, Inputs, as_paths, input_file
from cellsift.lots.intake import Intake, read_intake
from cellsift.lots.loading import Loaded, Skipped, load, nothing_usable
from cellsift.protocols import test_named
from cellsift.protocols.base import Digest, Features, Recipe
from cellsift.runner import Runner
from cellsift.settings import Settings
from cellsift.wording import some

_WATCH = ("rest_loss_mv_per_day", "rest_days", "rest_group")
_INTAKE = {"damaged": pl.Boolean, "insulation_megaohm": pl.Float64, "loss_mv_per_day": pl.Float64}


@dataclass(frozen=True)
class Precedent:
    """What a stored model has already settled."""

    recipes: Mapping[str, Recipe] = field(default_factory=dict)
    nominal_ah: float | None = None
    chemistry: str | None = None


@dataclass(frozen=True, eq=False)
class Lot:
    """`cells` is sorted by `cell_id`. Its `capacity_ah` and `soh_pct` are measured ones."""

    cells: pl.DataFrame
    found: Mapping[str, Digest]  # these four by test: all that the files hold, and what was selected of it
    digests: Mapping[str, Digest]
    recipes: Mapping[str, Recipe]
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
    noted = read_intake(as_paths(intake), settings.read) if intake else None
    named = [*as_paths(reference), *as_paths(intake)]
    loaded = load(inputs, settings.read, runner, besides=named)
    if loaded.facts.is_empty():
        raise nothing_usable(loaded.skipped)
    files = [*loaded.files, *references.files, *(input_file(path) for path in as_paths(intake))]
    lot = assemble(loaded, settings, references, noted, some(as_paths(intake)), precedent or Precedent())
    if settings.strict and lot.skipped:
        raise InputError(
            "\n  ".join(
                [
                    "--strict was given, and not every file could be used.",
                    *(f"{s.file}: {s.reason}" for s in lot.skipped),
                ]
            )
        )
    return replace(lot, files=tuple(files))


def assemble(
    loaded: Loaded,
    settings: Settings,
    references: Loaded,
    intake: Intake | None,
    intake_name: str,
    precedent: Precedent,
) -> Lot:
    warnings = [*loaded.warnings, *references.warnings, *(intake.warnings if intake else ())]
    cell_ids = loaded.facts["cell_id"].unique().sort()
    noted = None
    if intake:
        noted = matched(intake.facts.with_columns(file=pl.lit(intake_name)), cell_ids, "intake", warnings).drop("file")
    cells = _described(loaded.facts, references.facts, noted, settings, precedent, warnings)
    measured = measured_capacities(loaded.facts, references.facts, cells, warnings)
    cells = cells.join(measured, "cell_id", "left", maintain_order="left")
    found, digests, recipes, features = {}, {}, {}, {}
    for name, digest in loaded.digests.items():
        test = test_named(name)
        digest = digest.join(
            cells.select("cell_id", "nominal_ah", "chemistry"), "cell_id", "left", maintain_order="left"
        )
        digest = found[name] = _in_order(digest)
        recipes[name] = precedent.recipes.get(name) or test.plan(digest, settings)
        digests[name] = test.select(digest, recipes[name], settings)
        with one_thread():
            features[name] = test.extract(digests[name], recipes[name])
        warnings += features[name].warnings
    skipped = (*loaded.skipped, *references.skipped)
    return Lot(
        cells,
        found,
        digests,
        recipes,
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


def _described(
    facts: pl.DataFrame,
    references: pl.DataFrame,
    noted: pl.DataFrame | None,
    settings: Settings,
    precedent: Precedent,
    warnings: list[str],
) -> pl.DataFrame:
    """What each cell is. The intake overrules the options, which overrule the files, which overrule a stored model."""
    firsts = ("physical_cell", "batch", "chemistry", "nominal_ah", "resistance_mohm", "ocv_v")

    def each(rows: pl.DataFrame, suffix: str, *more: pl.Expr) -> pl.DataFrame:
        columns = (
            pl.col(name).min().alias(name + suffix) for name in (*firsts, "first_rest_v") if name in rows.columns
        )
        return rows.group_by("cell_id").agg(*columns, *more)

    several = facts["file"].n_unique() > 1
    files = pl.col("file").unique().sort().str.join("|") if several else pl.col("file").first()
    cells = each(facts, "", files.alias("files"), pl.col("sensor").min()).sort("cell_id")
    # A cell's longest rest, and the group of cells that rested with it: its string, or all that were logged singly.
    watched = facts.drop_nulls("rest_loss_mv_per_day").with_columns(
        rest_group=pl.when(pl.len().over("file") > 1).then("file").otherwise(pl.lit(""))
    )
    watched = watched.sort("rest_days", "file").unique("cell_id", keep="last").select("cell_id", *_WATCH)
    cells = cells.join(watched, "cell_id", "left", maintain_order="left")
    noted = (
        noted
        if noted is not None
        else pl.DataFrame(
            schema={**facts.select("cell_id", *firsts[:1], "chemistry", "nominal_ah", "first_rest_v").schema, **_INTAKE}
        )
    )
    cells = cells.join(each(references, "_given"), "cell_id", "left", maintain_order="left")
    cells = cells.join(noted, "cell_id", "left", suffix="_noted", maintain_order="left")
    for name, option, value in (
        ("nominal_ah", "--nominal", settings.nominal),
        ("chemistry", "--chemistry", settings.read.chemistry),
    ):
        if value is not None and (others := cells.filter(pl.col(name) != value)).height:
            warnings.append(
                f"{option} {value} overrules what the files say ({others[name][0]}) for {some(others['cell_id'])}."
            )
    cells = cells.select(
        "cell_id",
        "files",
        "sensor",
        *_WATCH,
        *_INTAKE,
        physical_cell=pl.coalesce("physical_cell_given", "physical_cell_noted", "physical_cell", "cell_id"),
        batch=pl.coalesce("batch_given", "batch"),
        chemistry=pl.coalesce(
            "chemistry_noted", pl.lit(settings.read.chemistry, pl.String), "chemistry", "chemistry_given"
        ),
        nominal_ah=pl.coalesce(
            "nominal_ah_noted", pl.lit(settings.nominal, pl.Float64), "nominal_ah", "nominal_ah_given"
        ),
        resistance_mohm=pl.coalesce("resistance_mohm", "resistance_mohm_given"),
        ocv_v=pl.coalesce("ocv_v", "ocv_v_given"),
        first_rest_v=pl.min_horizontal("first_rest_v", "first_rest_v_noted", "first_rest_v_given"),
    )
    # A nominal capacity or chemistry that only the reference table states holds for the cells that it left out.
    for name, stored in (("nominal_ah", precedent.nominal_ah), ("chemistry", precedent.chemistry)):
        stated = references[name].drop_nulls().unique()
        shared = stated[0] if stated.len() == 1 and cells[name].drop_nulls().n_unique() == 1 else stored
        cells = cells.with_columns(pl.col(name).fill_null(shared)) if shared is not None else cells
    return cells
