"""What a lot keeps of one file's records: its tests' measurements, facts about its cells, and safety evidence."""

from collections import defaultdict
from collections.abc import Iterable

import polars as pl

from cellsift.core.arrays import ListedRows, Part
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, Record, Spectrum, StringLog
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import some
from cellsift.io.loading import LoadedInputs
from cellsift.io.reduction import Parts
from cellsift.lot.carried import FIELDS, fields_to_carry
from cellsift.lot.facts import FACTS, facts_in_measurement, facts_in_table
from cellsift.lot.recognition import Recognised, recognise, without_faulty_sensors
from cellsift.lot.several_packs import CLOCK_TABLE, clock_readings
from cellsift.lot.unused_columns import UNUSED, cell_rows, unused_with_notes
from cellsift.safety.cell_rows import TableRole
from cellsift.safety.checking import evidence_in_log, evidence_in_table
from cellsift.safety.evidence import EVIDENCE
from cellsift.signals.gaps import without_pauses

# Every other table of a reduction is named after a fast test, and holds its measurements.
FACTS_TABLE, EVIDENCE_TABLE, UNUSED_TABLE = "facts", "evidence", "unused columns"
FIELDS_TABLE = "fields to carry"
_NO_FACTS, _NO_EVIDENCE = (pl.DataFrame(schema={**schema, "file": pl.String()}) for schema in (FACTS, EVIDENCE))


def facts_of(loaded: LoadedInputs) -> pl.DataFrame:
    return loaded.tables.get(FACTS_TABLE, _NO_FACTS)


def evidence_of(loaded: LoadedInputs) -> pl.DataFrame:
    return loaded.tables.get(EVIDENCE_TABLE, _NO_EVIDENCE)


def tests_in(tables: Iterable[str]) -> list[str]:
    others = FACTS_TABLE, EVIDENCE_TABLE, UNUSED_TABLE, FIELDS_TABLE, CLOCK_TABLE
    return [name for name in tables if name not in others]


def unused_of(loaded: LoadedInputs) -> pl.DataFrame:
    return loaded.tables.get(UNUSED_TABLE, UNUSED.to_frame())


def fields_of(loaded: LoadedInputs) -> pl.DataFrame:
    return loaded.tables.get(FIELDS_TABLE, FIELDS.to_frame()).select(*FIELDS)


def reduce_table(
    table: CellTable, options: ReadOptions, warnings: list[Message], *, has_test: bool = False
) -> dict[str, list[Part]]:
    """The facts, the safety evidence, and the unused and carried columns of a table of features or capacities."""
    rows = cell_rows([table], TableRole.MEASUREMENTS, options, warnings, has_test=has_test)
    facts, evidence = facts_in_table(table).to_dict(), evidence_in_table(rows).to_dict()
    fields = fields_to_carry(rows).to_dict()
    unused = unused_with_notes(rows).to_dict()
    return {FACTS_TABLE: [facts], EVIDENCE_TABLE: [evidence], UNUSED_TABLE: [unused], FIELDS_TABLE: [fields]}


def reduce_records(records: Iterable[Record], options: ReadOptions) -> tuple[Parts, list[Message]]:
    """The rows for each table of the lot, and the warnings. This runs in a worker, and its result is cached."""
    parts: dict[str, list[Part]] = defaultdict(list)
    warnings: list[Message] = []
    unused: dict[Message, list[str]] = defaultdict(list)  # the ids of the records that held nothing, by reason
    for logged in records:
        record, sensor_faults = without_faulty_sensors(without_pauses(logged))
        warnings += record.reading.warnings
        if isinstance(found := recognise(record, options), Recognised):
            parts[found.test].append(found.measurements)
        if isinstance(record, CellTable):
            useful = {"capacity_ah", "soh_pct"} & set(record.known.columns) or isinstance(found, Recognised)
            if isinstance(found, Message) and found.code == "no-test-in-table":  # enough for safety and classes
                useful = useful or {"resistance_mohm", "ocv_v"} & set(record.known.columns)
            rows = reduce_table(record, options, warnings, has_test=isinstance(found, Recognised)) if useful else {}
        else:
            facts = facts_in_measurement(record, sensor_faults, options)
            cell_ids = [row["cell_id"] for row in facts]
            evidence, stands_alone = (
                ([], False) if isinstance(record, Spectrum) else evidence_in_log(record, cell_ids, warnings)
            )
            useful = stands_alone or bool(facts[0].get("capacity_ah")) or isinstance(found, Recognised)
            rows = {FACTS_TABLE: [ListedRows(FACTS, facts)]} if useful else {}
            if rows and evidence:
                rows[EVIDENCE_TABLE] = [ListedRows(EVIDENCE, evidence)]
            if rows and isinstance(record, StringLog):
                rows[CLOCK_TABLE] = [*clock_readings(record)]
        for name in filter(rows.get, rows):
            parts[name] += rows[name]
        if not rows and isinstance(found, Message):
            unused[found] += [] if isinstance(record, CellTable) else [record.labels.cell_id]
    if not parts:
        raise InputError(next(iter(unused), Message("no-data", "it holds no data", "Export it again")))
    for reason, cell_ids in unused.items():
        warnings.append(reason.at(some(cell_ids) or "one of its tables"))
        parts[FACTS_TABLE] += [ListedRows(FACTS, [{"cell_id": cell_id}]) for cell_id in cell_ids]
    return parts, list(dict.fromkeys(warnings))
