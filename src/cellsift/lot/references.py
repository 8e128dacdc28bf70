"""Read the references: tables of measured capacities, logs of full capacity tests, or folders of either."""

from collections.abc import Sequence

from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.settings import ReadOptions
from cellsift.io.discovery import Input, find_inputs
from cellsift.io.loading import LoadedInputs, combine, load, merge
from cellsift.io.reading import read_cell_tables
from cellsift.io.reduction import Reduction, with_tables
from cellsift.lot.facts import IS_MEASURED
from cellsift.lot.reduction import facts_of, reduce_records, reduce_table
from cellsift.parallel.runner import Runner


def load_references(inputs: Sequence[Input], options: ReadOptions, runner: Runner) -> LoadedInputs:
    parts = []
    for item in sorted(set(inputs), key=lambda item: item.given):
        loaded = load(find_inputs(item), reduce_records, options.model_copy(update={"test": None}), runner)
        if facts_of(loaded).filter(IS_MEASURED).is_empty() and not item.path.is_dir():
            # A list of results may have time, current and voltage too, and so pass for a log.
            try:
                loaded = combine({item.name: _as_table(item, options, loaded)}, loaded.files)
            except InputError as error:
                raise error.at(item.given) from error
        parts.append(loaded)
    return merge(parts)


def _as_table(item: Input, options: ReadOptions, first_try: LoadedInputs) -> Reduction:
    try:
        tables = read_cell_tables(item, options)
    except InputError as error:
        raise InputError(first_try.skipped[0].reason) if first_try.skipped else error from None
    if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
        cause = "a reference table needs a column capacity_ah or soh_pct (not recognised: {columns:some quoted})"
        raise InputError("no-capacity-column", cause, "Rename the column, or add it", columns=tables[0].other.columns)
    warnings = [warning for table in tables for warning in table.reading.warnings]
    parts = [reduce_table(table, options, warnings) for table in tables]
    (reduction,) = with_tables(
        [(Reduction(warnings=warnings), {name: [part[name][0] for part in parts] for name in parts[0]})]
    )
    if reduction.tables["facts"].table.filter(IS_MEASURED).is_empty():
        warnings.append(Message("no-capacity-yet", "it has no capacity filled in yet"))
    return reduction
