"""The work on one file: read it, and keep only its tests' measurements and a few facts about its cells."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from cellsift.core.arrays import Columns
from cellsift.core.chemistry import OVER_DISCHARGED_ANY_V
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.io.loading import LoadedInputs
from cellsift.io.reduction import Parts
from cellsift.lot.facts import FACTS, as_columns, measured_facts, table_facts
from cellsift.lot.recognition import believed, recognise
from cellsift.signals.gaps import without_pauses

FACTS_TABLE = ""


def reduce_records(records: Iterable[Record], options: ReadOptions) -> tuple[Parts, list[Any]]:
    warnings: list[Any] = []
    parts: dict[str, list[Columns]] = defaultdict(list)
    problems: list[tuple[str, str]] = []
    for record in records:
        record, sensors = believed(without_pauses(record))
        warnings += record.reading.warnings
        test, digest, problem = recognise(record, options)
        if digest is not None:
            parts[test].append(digest)
        if isinstance(record, CellTable):
            if digest is not None or {"capacity_ah", "soh_pct"} & set(record.known.columns):
                parts[FACTS_TABLE].append(table_facts(record, warnings).to_dict())
            else:
                problems.append(("", problem))
            continue
        rows = measured_facts(record, sensors, options)
        if digest is not None or any(map(_tells_enough, rows)):
            parts[FACTS_TABLE].append(as_columns(rows))
        else:
            problems.append((record.labels.cell_id, problem))
    if not parts:
        problem = problems[0][1] if problems else "it holds no data. Export it again."
        raise InputError(problem)
    for problem in dict.fromkeys(text for _, text in problems):
        cell_ids = [cell_id for cell_id, text in problems if text == problem]
        warnings.append(f"{some(filter(None, cell_ids)) or 'one of its tables'}: {problem.removesuffix('.')}")
    if untested := [{"cell_id": cell_id} for cell_id, _ in problems if cell_id]:
        parts[FACTS_TABLE].append(as_columns(untested))
    return parts, list(dict.fromkeys(warnings))


def _tells_enough(facts: Mapping[str, Any]) -> bool:
    """Without a fast test. A cell too dead for the tester to start on must still reach quarantine."""
    dead = facts.get("first_rest_v", np.inf) < OVER_DISCHARGED_ANY_V
    return bool(facts.get("capacity_ah") or facts.get("rest_days") or dead)


def facts_of(loaded: LoadedInputs) -> pl.DataFrame:
    return loaded.tables.get(FACTS_TABLE, pl.DataFrame(schema={**FACTS, "file": pl.String()}))
