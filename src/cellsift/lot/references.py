"""One measured capacity for each cell, from the input and the reference files, checked against each other."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import quoted, some
from cellsift.io.discovery import Input, find_inputs, hashed
from cellsift.io.loading import LoadedInputs, load
from cellsift.io.reading import read_cell_tables
from cellsift.lot.facts import table_facts
from cellsift.lot.matching import matched
from cellsift.lot.reduction import facts_of, reduce_records
from cellsift.parallel.runner import Runner

_MOST_SOH_PCT = 150
_LARGEST_CELL_AH = 700
_MEASURED = pl.col("capacity_ah").is_not_null() | pl.col("soh_pct").is_not_null()


def load_references(paths: Sequence[Input], options: ReadOptions, runner: Runner) -> LoadedInputs:
    """Reference tables, or logs of full capacity tests, or folders of either."""
    parts = [LoadedInputs()]
    for path in sorted(set(paths), key=lambda item: item.given):
        loaded = load(find_inputs(path), reduce_records, options.model_copy(update={"test": None}), runner)
        unmeasured = facts_of(loaded).filter(_MEASURED).is_empty() and not path.path.is_dir()
        parts.append(_as_table(path, options, loaded) if unmeasured else loaded)
    return LoadedInputs(
        tables={"": pl.concat(map(facts_of, parts))},
        files=tuple(file for part in parts for file in part.files),
        skipped=tuple(entry for part in parts for entry in part.skipped),
        warnings=tuple(text for part in parts for text in part.warnings),
    )


def _as_table(path: Input, options: ReadOptions, first_try: LoadedInputs) -> LoadedInputs:
    """A list of results may have time, current and voltage too, and so pass for a log."""
    try:
        tables = read_cell_tables(path, options)
        remarks = [text for table in tables for text in table.reading.warnings]
        facts = pl.concat(table_facts(table, remarks) for table in tables)
    except InputError as error:
        raise InputError(f"{path.given}: {first_try.skipped[0].reason if first_try.skipped else error}") from error
    if not any({"capacity_ah", "soh_pct"} & set(table.known.columns) for table in tables):
        raise InputError(
            f"{path.given}: a reference table needs a column capacity_ah or soh_pct (not recognised: "
            f"{some(map(quoted, tables[0].other.columns)) or 'none'}). Rename the column, or add it."
        )
    file = hashed(path)
    entry = path
    warnings: list[Any] = [f"{entry.name}: {text}." for text in remarks]
    if facts.filter(_MEASURED).is_empty():
        warnings.append(f"{entry.name} has no capacity filled in yet.")
    return LoadedInputs({"": facts.with_columns(file=pl.lit(entry.name))}, (file,), (), tuple(warnings))


def measured_capacities(
    own: pl.DataFrame, given: pl.DataFrame, cells: pl.DataFrame, warnings: list[str]
) -> pl.DataFrame:
    """`cell_id`, `capacity_ah`, `soh_pct`, `cutoff_v`, `rate_c`. `given` references win over the input's `own`."""
    found = _one_each(own.filter(_MEASURED), cells, warnings)
    stated = _one_each(matched(given.filter(_MEASURED), cells["cell_id"], "reference", warnings), cells, warnings)
    both = stated.join(found, "cell_id", suffix="_own").sort("cell_id")
    off = (pl.col(name).sub(pl.col(f"{name}_own")).abs() > 0.005 * pl.col(name) for name in ("capacity_ah", "soh_pct"))
    if (clashes := both.filter(pl.any_horizontal(off))).height:
        warnings.append(
            f"--reference disagrees with the capacity in the input for {some(clashes['cell_id'])}; "
            "--reference was used."
        )
    measured = pl.concat([stated, found.join(stated, "cell_id", "anti")]).sort("cell_id")
    for name, words, unit, leeway in (("cutoff_v", "cut-offs", " V", 0.06), ("rate_c", "rates", "C", 0.0)):
        low, high = measured[name].min(), measured[name].max()
        if isinstance(low, float) and isinstance(high, float) and high - low > (leeway or 0.2 * high):
            warnings.append(
                f"The capacity tests have different {words}, {low:.3g}{unit} to {high:.3g}{unit}, so their "
                "capacities are not quite comparable."
            )
    return measured


def _one_each(rows: pl.DataFrame, cells: pl.DataFrame, warnings: list[str]) -> pl.DataFrame:
    nominal_ah, capacity_ah, soh_pct = pl.col("nominal_ah"), pl.col("capacity_ah"), pl.col("soh_pct")
    rows = (
        rows.drop("nominal_ah")
        .join(cells.select("cell_id", "nominal_ah"), "cell_id")
        .sort("cell_id", "file", "capacity_ah", "soh_pct")
    )
    _check_sizes(rows)
    if (odd := rows.filter((100 * capacity_ah / nominal_ah - soh_pct).abs() > 1)).height:
        warnings.append(
            f"{odd['file'][0]}: SOH is not capacity over nominal capacity for "
            f"{some(odd['cell_id'].unique(maintain_order=True))}; the capacity was used."
        )
    rows = rows.with_columns(
        capacity_ah=capacity_ah.fill_null(soh_pct * nominal_ah / 100),
        soh_pct=(100 * capacity_ah / nominal_ah).fill_null(soh_pct),
        rate_c=pl.col("rate_c").fill_null(pl.col("test_current_a") / nominal_ah),
    )
    size = capacity_ah.fill_null(soh_pct)
    each = (
        rows.sort("cell_id", size, maintain_order=True)
        .group_by("cell_id", maintain_order=True)
        .agg(
            *(pl.col(name).drop_nulls().first() for name in ("capacity_ah", "soh_pct", "cutoff_v", "rate_c", "file")),
            differs=pl.any_horizontal(own.max() > 1.005 * own.min() for own in (capacity_ah, soh_pct)),
        )
    )
    if (twice := each.filter("differs")).height:
        warnings.append(
            f"{twice['file'][0]}: more than one capacity is given for {some(twice['cell_id'])}; the lowest was used."
        )
    return each.drop("differs", "file")


def _check_sizes(rows: pl.DataFrame) -> None:
    """A capacity in the wrong unit would grade the whole lot wrongly, so it stops the run."""
    capacity_ah, soh = pl.col("capacity_ah"), 100 * pl.col("capacity_ah") / pl.col("nominal_ah")
    in_mah = "It looks like mAh: name the column capacity_mah, or divide by 1000."
    unsized = pl.col("nominal_ah").is_null()
    checks = (
        (soh > 100 * _MOST_SOH_PCT, f"{in_mah} If it is right, the nominal capacity is not."),
        (
            soh > _MOST_SOH_PCT,
            f"That is over {_MOST_SOH_PCT}% of the nominal capacity. Check both, and whether one is in mAh or percent.",
        ),
        (
            unsized & ((capacity_ah > _LARGEST_CELL_AH) | (capacity_ah > 100 * capacity_ah.median())),
            f"{in_mah} If it is right, give --nominal.",
        ),
        (
            (soh < 0.2) & (soh.max() < 0.2) & (soh > 0),
            "That is under 0.2% of the nominal capacity, like all the others: the nominal one looks like mAh. "
            "Write mAh behind it, or name its column nominal_mah.",
        ),
    )
    for wrong, remedy in checks:
        if (found := rows.filter(wrong)).height:
            row = found.row(0, named=True)
            nominal = f" (nominal {row['nominal_ah']:g} Ah)" if row["nominal_ah"] else ""
            raise InputError(
                f"{row['file']}: cell {row['cell_id']} has a capacity of {row['capacity_ah']:g} Ah{nominal}. {remedy}"
            )
    if (found := rows.filter(pl.col("soh_pct") > _MOST_SOH_PCT)).height:
        row = found.row(0, named=True)
        raise InputError(
            f"{row['file']}: cell {row['cell_id']} has an SOH of {row['soh_pct']:g}%. Correct it, or name the column "
            "capacity_ah if it is one."
        )
