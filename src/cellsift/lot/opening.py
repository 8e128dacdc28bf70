"""Open a lot: read its files into observations, and extract the features of its fast tests."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import polars as pl

from cellsift.cells.asides import doubts_on_folders, doubts_on_text, is_note
from cellsift.cells.observations import (
    ASSUMED,
    CERTAIN,
    DEVICE_RESISTANCE,
    ESTIMATES,
    MEASURED,
    SCREENING,
    Observations,
    Quantity,
    observed,
    settings_observed,
    with_first_entries,
)
from cellsift.cells.plausibility import in_known_units
from cellsift.cells.questions import Doubt, read_answers
from cellsift.cells.similar_ids import SPELLING, SPELLINGS, unknown_ids
from cellsift.cells.tables import as_listed, read_tables
from cellsift.cells.types import OPEN_SERIES, TYPE, cell_types, refuse_other_type, type_warnings
from cellsift.core.arrays import nullable
from cellsift.core.chemistry import OTHER_CHEMISTRY
from cellsift.core.errors import InputError
from cellsift.core.large_tables import compacted
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions, Settings
from cellsift.core.wording import some
from cellsift.fast_tests import test_named
from cellsift.fast_tests.base import OF_TAP, PAPER, Features, Measurements, Procedure
from cellsift.io.discovery import HashedInput, Input, Inputs, as_inputs, find_inputs, hashed
from cellsift.io.loading import LoadedInputs, Skipped, load, merge, nothing_usable, skipped_error
from cellsift.io.reading import cells_named_in, lines_of
from cellsift.lot.recognition import no_test_in_table
from cellsift.lot.reduction import (
    IN_UNUSED_LOGS,
    OF_WEAKEST_TAP,
    in_unused_logs,
    observations_of,
    reduce_records,
    tests_in,
)
from cellsift.lot.several_packs import with_packs_apart
from cellsift.parallel.runner import Runner, one_thread
from cellsift.safety.evidence import MOST_ASKED_SINGLY
from cellsift.signals.resistance import read_too_late

IS_MEASURED = pl.col("capacity_ah").is_not_null() | pl.col("soh_pct").is_not_null()
_CURVE_POINTS_SORTED = 5  # enough to tell a cell's tests apart
_SAME_ENTRY = 1e-6  # our own choice: two figures this close were typed alike
_SAME_OCCASION_DAYS = 30  # our own choice: a cell's tests that lie further apart are not averaged
_OF_TEXTS = (".txt", ".md", "")
_READ_BUT_UNUSED = ("duplicate-file", "other-test", "no-test-in-log", "no-test-in-table")
_ONLY_NOTES = Message(
    "no-test-in-table",
    "the table has cell ids, but no fast test's features and no capacity",
    "Name its column of capacities capacity_ah or capacity_mah. If it is an intake list, give it with {@intake}",
)
_FINDS_CELLS = (
    *MEASURED, Quantity.ESTIMATE_AH, Quantity.ESTIMATE_PCT, Quantity.TEST, Quantity.ROUTED, Quantity.FIGURE,
    Quantity.RESISTANCE, Quantity.REST_VOLTAGE, Quantity.START_VOLTAGE, Quantity.LOWEST_VOLTAGE,
    Quantity.HIGHEST_VOLTAGE, Quantity.LOADED_VOLTAGE, Quantity.VOLTAGE_LOSS, Quantity.DRIFT,
)  # fmt: skip


@dataclass(frozen=True)
class ModelDefaults:
    """What a stored model settles for a new lot: how features are made, and the type of cells that state none."""

    procedures: Mapping[str, Procedure] = field(default_factory=dict)
    nominal_ah: float | None = None
    chemistry: str | None = None
    with_taps: Mapping[str, bool] = field(default_factory=dict)  # by test: whether it has learnt from modules' taps
    references: pl.DataFrame | None = None  # `cell_id`, `capacity_ah` and `soh_pct` of the cells that it has learnt


@dataclass(frozen=True, eq=False)
class Lot:
    """The cells that are screened together. Each mapping is by fast test. Capacities are never among the features."""

    # Sorted by `cell_id`, with its `TYPE` and its tests' `health_indicator`. `grading.graded_lot.with_references` adds
    # the capacities that a model may learn from.
    cells: pl.DataFrame
    observations: Observations  # what its files say, and what its tests show without a model; all of one `source`
    known: Observations  # what a stock knew of the lot before
    source: int
    all_measurements: Mapping[str, Measurements]  # all that the files hold; a module's also under `OF_WEAKEST_TAP`
    files: tuple[HashedInput, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[Message, ...]
    measurements: Mapping[str, Measurements] = field(default_factory=dict)  # what the settings select of them
    procedures: Mapping[str, Procedure] = field(default_factory=dict)  # how the features were made
    features: Mapping[str, Features] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Notes:
    """What is given beside a lot's tests, read: references, intake tables and answers."""

    references: Observations = field(default_factory=Observations)
    others: Observations = field(default_factory=Observations)
    read: LoadedInputs = field(default_factory=LoadedInputs)  # the files, and what went wrong with them
    of_more_cells: bool = False  # than are being graded, so that an id which is merely similar is another cell's


def read_notes(
    reference: Sequence[Input], intake: Sequence[Input], answers: Sequence[Input], options: ReadOptions, runner: Runner
) -> Notes:
    """References are tables of measured capacities, logs of full capacity tests, or folders of either."""
    parts, found, warnings = [], [], list[Message]()
    for item in sorted(set(reference), key=lambda item: item.given):
        loaded = load(find_inputs(item), reduce_records, options.model_copy(update={"test": None}), runner)
        if not (observations := observations_of(loaded)).has(*MEASURED) and not item.path.is_dir():
            observations, loaded = _as_table(item, options, loaded, warnings), LoadedInputs(files=loaded.files)
        # The rests in a capacity test follow a full charge or discharge, and cannot be compared with the lot's.
        found.append(observations.map(lambda rows: rows.filter(pl.col("basis").is_null()), Quantity.VOLTAGE_LOSS))
        parts.append(replace(loaded, tables={name: t for name, t in loaded.tables.items() if name == IN_UNUSED_LOGS}))
    others = read_tables(intake, options, warnings) + read_answers(answers, options)
    parts.append(LoadedInputs(files=tuple(map(hashed, (*intake, *answers))), warnings=tuple(warnings)))
    return Notes(Observations.joined(found), others, merge(parts))


def _as_table(item: Input, options: ReadOptions, first_try: LoadedInputs, warnings: list[Message]) -> Observations:
    """A list of results may have time, current and voltage too, and so pass for a log."""
    try:
        observations = read_tables([item], options, warnings, capacities="reference")
    except InputError as error:
        if first_try.skipped and error.code != "no-capacity-column":
            raise InputError(first_try.skipped[0].reason).at(item.given) from None
        raise
    if not observations.has(*MEASURED):
        warnings.append(Message("no-capacity-yet", "it has no capacity filled in yet", place=item.name))
    return observations


def open_lot(
    inputs: Inputs,
    settings: Settings,
    runner: Runner,
    *,
    reference: Inputs | None = None,
    intake: Inputs | None = None,
    answers: Inputs | None = None,
    defaults: ModelDefaults | None = None,
    known: Observations | None = None,
    earlier: Observations | None = None,
) -> Lot:
    """Read a lot from its files or frames. `earlier` are observations that this screening replaces."""
    if settings.read.test:
        test_named(settings.read.test)
    # The small files first: a mistake in one should not wait for the whole lot to be read.
    beside = as_inputs(reference, "reference"), as_inputs(intake, "intake"), as_inputs(answers, "answers")
    notes = read_notes(*beside, settings.read, runner)
    loaded = [load(find_inputs(inputs, besides=chain(*beside)), reduce_records, settings.read, runner)]
    known, earlier = known or Observations(), earlier or Observations()
    lot = assemble(loaded, notes, settings, defaults or ModelDefaults(), known, earlier)
    if settings.strict and lot.skipped:
        raise skipped_error("strict", "{@strict} was given, and not every file could be used.", lot.skipped)
    return lot


def assemble(
    loaded: list[LoadedInputs],
    notes: Notes,
    settings: Settings,
    defaults: ModelDefaults,
    known: Observations,
    earlier: Observations,
) -> Lot:
    """The lot of the one entry in `loaded`, which is taken out: in a large lot the features need its room."""
    source = max(known.last_source(), earlier.last_source()) + 1
    lot = _without_features(loaded.pop(), notes, settings, defaults, known, source)
    return _with_features(lot, settings, defaults, earlier)


def _without_features(
    loaded: LoadedInputs, notes: Notes, settings: Settings, defaults: ModelDefaults, known: Observations, source: int
) -> Lot:
    warnings: list[Message] = []
    loaded = replace(loaded, tables={name: compacted(table) for name, table in loaded.tables.items()})
    loaded, of_packs = with_packs_apart(loaded, settings.read.one_pack, known + notes.others, warnings)
    # The test behind an earlier result's row is none of this screening's, and saves no hours again.
    own = observations_of(loaded).map(lambda rows: rows.with_columns(code=pl.lit(None, pl.String)), Quantity.TEST)
    # A table of notes among the files adds no cell to a lot that has tests or measurements.
    files = [own.of(*_FINDS_CELLS)["file"], *(loaded.tables[name]["file"] for name in tests_in(loaded.tables))]
    measuring = pl.col("file").is_in(pl.concat(names.unique() for names in files).implode())
    lists = own.map(lambda rows: rows.filter(measuring), Quantity.MENTIONED)
    strays = own.only(Quantity.MENTIONED).map(lambda rows: rows.filter(~measuring))
    if (cell_ids := (own := as_listed(lists) + strays).cell_ids()).is_empty():
        _refuse_unknown_figures(own)
        raise nothing_usable(loaded.skipped or [Skipped(file.input.name, _ONLY_NOTES) for file in loaded.files])
    if not (tests_in(loaded.tables) or notes.references or known or own.has(Quantity.LOWEST_VOLTAGE)):
        _refuse_unknown_figures(own)
    if notes.of_more_cells:
        alike = SPELLING.is_in(cell_ids.to_frame().select(SPELLING).to_series().implode())
        notes = replace(notes, others=notes.others.map(lambda rows: rows.filter(alike | pl.col("cell_id").is_null())))
    read = merge([replace(loaded, tables={}), replace(notes.read, tables={})])
    references = _without_earlier_lots(notes.references, cell_ids, defaults.references)
    capacities = references.of(*MEASURED).join(references.of(Quantity.FOREIGN), ["cell_id", "value"], "anti")
    own += in_unused_logs(loaded, cell_ids) + in_unused_logs(notes.read, cell_ids)
    own += Observations.joined(_doubts_on_skipped(loaded, cell_ids, settings.read))
    own += Observations.joined(doubts_on_folders(own.of(Quantity.LISTED)))
    observations = (own + of_packs + references + notes.others + settings_observed(settings, SCREENING)).entered(source)
    types = cell_types(known + observations, settings, cell_ids)
    if defaults.references is None:  # otherwise it may be a running list of earlier lots
        refuse_other_type(references, types)
    warnings += read.warnings
    warnings += unknown_ids(capacities, cell_ids, "reference", may_all_miss=defaults.references is not None)
    warnings += unknown_ids((notes.others + strays).of(Quantity.MENTIONED), cell_ids, "intake", may_all_miss=True)
    for name, quantity, column in ("nominal_ah", Quantity.NOMINAL, "value"), ("chemistry", Quantity.CHEMISTRY, "text"):
        if (assumed := getattr(defaults, name)) is not None:
            unstated = types.filter(pl.col(name).is_null()).select("cell_id")
            observations += observed(quantity, unstated, code=ASSUMED, **{column: assumed}).entered(source)
            types = types.with_columns(pl.col(name).fill_null(assumed))
    warnings += type_warnings(known + observations, settings, types)
    observations = in_known_units(observations, cells := compacted(types.drop("chemistries", OPEN_SERIES)), warnings)
    days = own.of(Quantity.LISTED).select("cell_id", "file", "measured_at").drop_nulls()
    tests = [lead + name for name in tests_in(loaded.tables) for lead in ("", OF_WEAKEST_TAP)]
    found = {name: _measurements(name, loaded.tables[name], days, cells) for name in tests if name in loaded.tables}
    return Lot(cells, observations, known, source, found, read.files, read.skipped, (*warnings,))


def _refuse_unknown_figures(own: Observations) -> None:
    """Where nothing shows the cells' health, it probably stands in columns that were not recognised."""
    if own.has(*MEASURED, *ESTIMATES, Quantity.RESISTANCE, Quantity.TEST, Quantity.ROUTED):
        return
    if (numbers := own.of(Quantity.FIELD).filter(pl.col("text").cast(pl.Float64, strict=False).is_not_null())).height:
        headers = numbers["column"].unique(maintain_order=True).to_list()
        raise InputError(no_test_in_table(headers)).at(numbers["file"][0])


def _doubts_on_skipped(loaded: LoadedInputs, cell_ids: pl.Series, options: ReadOptions) -> Iterator[Observations]:
    """A file that could not be read may show a fault of a cell that another file passes."""
    unread = {entry.file for entry in loaded.skipped if getattr(entry.reason, "code", "") not in _READ_BUT_UNUSED}
    items = [file.input for file in loaded.files if file.input.name in unread]
    named = []
    for item in items:
        lines = lines_of(item, options) if (suffix := item.path.suffix.lower()) in _OF_TEXTS else []
        yield from doubts_on_text(lines, cell_ids)
        if suffix != ".md" or is_note(lines):  # a description of the data names any cell
            named += [(cell_id, item.name) for cell_id in cells_named_in(item, options)]
    if named:
        rows = (
            pl.DataFrame(named, ["cell_id", "file"], orient="row").select("file", key=SPELLINGS).explode("key").unique()
        )
        rows = rows.join(cell_ids.to_frame().with_columns(key=SPELLING), "key")
        text = pl.format("'{}' is about these cells, and could not be used", "file")
        if len(files := rows["file"].unique().sort()) > MOST_ASKED_SINGLY:  # such as a photo of each cell
            text = pl.lit(f"{some(files)} are about these cells, and could not be used")
        yield observed(Quantity.DOUBT, rows, code=Doubt.UNREAD.value, text=text, file=None)


def _without_earlier_lots(references: Observations, cell_ids: pl.Series, learnt: pl.DataFrame | None) -> Observations:
    """Set aside a running list's rows that a stored model has learnt, if their id is not in the lot or has another."""
    if learnt is None:
        return references
    rows = references.of(Quantity.CAPACITY).rename({"value": "capacity_ah", "basis": "soh_pct"}).with_row_index("entry")
    old = pl.col("entry").is_in(same_capacity(rows, learnt)["entry"].implode())
    only_ones = old.all().over("cell_id") & pl.col("cell_id").is_in(cell_ids.implode())
    foreign = rows.filter(old, ~only_ones).select("cell_id", "file", value="capacity_ah", basis="soh_pct")
    return references + observed(Quantity.FOREIGN, foreign, code=CERTAIN)


def same_capacity(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """The rows whose id and capacity both stand in `others` too."""
    ratio = pl.coalesce(pl.col(name) / pl.col(f"{name}_right") for name in ("capacity_ah", "soh_pct"))
    both = rows.join(others.select("cell_id", "capacity_ah", "soh_pct"), "cell_id")
    return both.filter((ratio - 1).abs() < _SAME_ENTRY).select(rows.columns)


def _measurements(test: str, rows: Measurements, days: pl.DataFrame, cells: pl.DataFrame) -> Measurements:
    """The recent tests of the lot's cells, with their type. They are sorted by cell and content, and not by file."""
    if test != "pack" and days.height:  # a pack's logs over time belong together
        tested, day = days.join(rows.select("cell_id", "file"), ["cell_id", "file"], "semi"), pl.col("measured_at")
        age_days = (day.max().over("cell_id") - day.max().over("cell_id", "file")).dt.total_days()
        old = tested.filter(age_days > _SAME_OCCASION_DAYS)
        rows = rows.join(old, ["cell_id", "file"], "anti", maintain_order="left")
    rows = rows.filter(pl.col("cell_id").is_in(cells["cell_id"].implode()))
    rows = rows.hstack(rows.select("cell_id").join(cells, "cell_id", "left", maintain_order="left").select(TYPE))
    if rows["cell_id"].n_unique() == rows.height:
        return rows.sort("cell_id")
    curves = {name: kind.size for name, kind in rows.schema.items() if isinstance(kind, pl.Array)}
    points = [pl.col(name).arr.get(i) for name, size in curves.items() for i in range(min(size, _CURVE_POINTS_SORTED))]
    return rows.sort("cell_id", pl.selectors.float(), *points, "file", maintain_order=True)


def _with_features(lot: Lot, settings: Settings, defaults: ModelDefaults, earlier: Observations) -> Lot:
    selected, procedures, features, warnings = {}, {}, {}, list(lot.warnings)
    for name in tests_in(lot.all_measurements):
        test, found = test_named(name), lot.all_measurements[name]
        procedure = procedures[name] = defaults.procedures.get(name) or Procedure(test, test.plan(found, settings))
        test, recipe, taps = procedure.test, procedure.recipe, lot.all_measurements.get(OF_WEAKEST_TAP + name)
        selected[name] = test.select(found, recipe, settings)
        with one_thread():
            features[name] = test.extract(selected[name], recipe)
            if defaults.with_taps.get(name, taps is not None):
                of_taps = None
                with suppress(InputError):  # a dead tap is far from the test's voltages, and safety reports it
                    of_taps = None if taps is None else test.extract(test.select(taps, recipe, settings), recipe)
                features[name] = _with_weakest_taps(features[name], of_taps)
        warnings += features[name].warnings
    lot = replace(lot, measurements=selected, procedures=procedures, features=features, warnings=(*warnings,))
    tests = _tests_of(lot)
    observations = lot.observations + Observations.joined(_observed_in_tests(tests, lot)).entered(lot.source)
    tests = tests.select("cell_id", "health_indicator")
    indicator = lot.cells.select("cell_id").join(tests, "cell_id", "left", maintain_order="left")["health_indicator"]
    observations = with_first_entries(observations, lot.known + earlier) if lot.known or earlier else observations
    return replace(lot, cells=lot.cells.with_columns(indicator), observations=observations)


def _with_weakest_taps(modules: Features, taps: Features | None) -> Features:
    """The modules' features, and those of each test's weakest tap as further matrices: NaN for a test without taps."""
    taps, keys = taps or replace(modules, usable=np.zeros_like(modules.usable)), ["cell_id", "file"]
    ours, theirs = (tests.table.select(*keys, turn=pl.int_range(pl.len()).over(keys)) for tests in (modules, taps))
    row = ours.join(theirs.with_row_index().filter(taps.usable), ours.columns, "left", maintain_order="left")["index"]
    has_tap, row_of_tap = row.is_not_null().to_numpy(), row.fill_null(0).to_numpy()
    of_taps = {name: x for name, x in {**taps.tap_inputs, **taps.inputs}.items() if name != PAPER}
    more = {OF_TAP + name: np.where(has_tap[:, None], x[row_of_tap], np.nan) for name, x in of_taps.items()}
    indicator = np.where(has_tap, taps.health_indicator[row_of_tap], modules.health_indicator)
    return replace(modules, inputs={**modules.inputs, **more}, health_indicator=indicator)


def _tests_of(lot: Lot) -> pl.DataFrame:
    """A row for each tested cell: the names and flags of all its tests, and the figures of its first sound one."""
    measures = ("resistance_mohm", "ocv_v", "health_indicator", "apparent_resistance_mohm", "delta_t_s")
    by_device = lot.observations.of(Quantity.RESISTANCE).filter(column=DEVICE_RESISTANCE)["cell_id"].implode()
    ours = ~pl.col("cell_id").is_in(by_device) & (pl.col("resistance_mohm") > 0)  # no cell has a negative one
    schema = dict.fromkeys(("cell_id", "test", "flags", "file"), pl.String()) | dict.fromkeys(measures, pl.Float64())
    tables = (
        features.table.with_columns(
            nullable("health_indicator", np.where(features.usable, features.health_indicator, np.nan)),
            resistance_mohm=pl.when(ours & ~read_too_late(features.table)).then("resistance_mohm"),
            apparent_resistance_mohm=pl.when(ours & read_too_late(features.table)).then("resistance_mohm"),
            delta_t_s=pl.coalesce(pl.col("^delta_t_s$"), pl.lit(None, pl.Float64)).fill_nan(None),
            test=pl.lit(name),
            sound=pl.Series(features.usable & ~features.nonconforming),
        ).select(*schema, "sound")
        for name, features in lot.features.items()
    )
    tests = pl.concat([pl.DataFrame(schema=schema | {"sound": pl.Boolean()}), *tables])
    listed = lot.observations.of(Quantity.LISTED)
    checksums = {file.input.name: file.sha256 for file in lot.files}
    tests = tests.with_columns(
        resistance_test=pl.when(pl.col("resistance_mohm").is_not_null()).then("test"),
        checksum=pl.col("file").replace_strict(checksums, default=None, return_dtype=pl.String),
        measured_at=pl.lit(None, pl.Date),
    )
    if listed["measured_at"].count():
        days = listed.group_by("cell_id", "file").agg(pl.max("measured_at"))
        tests = tests.drop("measured_at").join(days, ["cell_id", "file"], "left", maintain_order="left")
    faults = listed.select("cell_id", flags="text", sound=False).drop_nulls()
    tests = pl.concat([faults, tests], how="diagonal") if faults.height else tests
    if not tests["cell_id"].is_unique().all():
        flags = pl.col("flags").drop_nulls().str.split("|").explode().drop_nulls().unique(maintain_order=True)
        tests = tests.sort(~pl.col("sound"), maintain_order=True).group_by("cell_id", maintain_order=True).agg(
            pl.col(*measures, "resistance_test", "file").drop_nulls().first(),
            pl.col("test", "checksum").drop_nulls().unique().sort().str.join("|").replace("", None),
            pl.max("measured_at"),
            flags.str.join("|").replace("", None),
        )  # fmt: skip
    return compacted(tests)


def _observed_in_tests(tests: pl.DataFrame, lot: Lot) -> Iterator[Observations]:
    test, resistance, apparent = pl.col("test"), pl.col("resistance_mohm"), pl.col("apparent_resistance_mohm")
    figures = {"value": resistance, "basis": pl.col("ocv_v"), "column": pl.col("checksum")}
    yield observed(Quantity.TEST, tests, code=test, text=pl.col("flags"), **figures)
    yield observed(Quantity.TEST_VOLTAGE, tests.drop_nulls("ocv_v"), value=pl.col("ocv_v"))
    how = {"code": pl.col("resistance_test"), "basis": pl.col("delta_t_s")}
    yield observed(Quantity.TEST_RESISTANCE, tests.filter(resistance.is_not_null()), value=resistance, **how)
    only_late = tests.filter(resistance.is_null(), apparent.is_not_null())
    yield observed(Quantity.APPARENT_RESISTANCE, only_late, code=test, value=apparent)
    # A pack's curves may show that its chemistry is another.
    for name in sorted({warning.facts["chemistry"] for warning in lot.warnings if warning.code == OTHER_CHEMISTRY}):
        cells = lot.cells.filter(chemistry=name.lower()).select("cell_id")
        text = f"The pack's curves do not look like {name}"
        yield observed(Quantity.DOUBT, cells, code=Doubt.CHEMISTRY.value, column=name.lower(), text=text)


def for_screening(lot: Lot) -> Lot:
    """The lot without the measurements that only a study needs. In a large lot they take much of the memory."""
    kept = {name: how.test.kept_to_describe(lot.measurements[name]) for name, how in lot.procedures.items()}
    return replace(lot, all_measurements={}, measurements=kept)
