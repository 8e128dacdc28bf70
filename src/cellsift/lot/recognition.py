"""Which fast test a record holds, or why it holds none."""

from typing import NamedTuple

from cellsift.core.arrays import Columns
from cellsift.core.errors import InputError
from cellsift.core.messages import Message
from cellsift.core.records import CellTable, Record, Spectrum, StringLog
from cellsift.core.settings import ReadOptions
from cellsift.fast_tests import all_tests, test_named
from cellsift.signals.sensors import sensor_faults, without_faults
from cellsift.signals.steps import steps_of


class Recognised(NamedTuple):
    test: str
    measurements: Columns


def without_faulty_sensors(record: Record) -> tuple[Record, list[str | None]]:
    """The record without the readings of faulty sensors, and the fault of each sensor of a string."""
    if not isinstance(record, StringLog):
        return record, []
    faults = sensor_faults(record)
    return without_faults(record, faults), [*faults]


def recognise(record: Record, options: ReadOptions) -> Recognised | Message:
    """The first test that takes the record, with what it measured; or the reason why none does."""
    reasons = []
    for test in [test_named(options.test)] if options.test else all_tests():
        try:
            if (measurements := test.reduce(record, options)) is not None:
                return Recognised(test.name, measurements)
        except InputError as error:
            reasons.append(error.message)
    return reasons[0] if reasons else _no_test(record, options.test or "fast")


def _no_test(record: Record, test: str) -> Message:
    if isinstance(record, CellTable):
        cause = "the table has cell ids, but no {test} test's features and no capacity"
        return Message("no-test-in-table", cause, "If it is an intake list, give it with {@intake}", test=test)
    if isinstance(record, Spectrum):
        remedy = "Leave out {@test}, or move the file"
        return Message("other-test", "it holds a spectrum, and no {test} test", remedy, test=test)
    rests, charges, discharges = ((steps_of(record).direction == sign).sum() for sign in (0, 1, -1))
    cause = (
        "it holds no {test} test and no full capacity test ({rests:#rest}, {charges:#charge}, {discharges:#discharge})"
    )
    remedy = "It may be cut off, or its time may be in another unit; see what `cellsift inspect` finds in it"
    return Message("no-test-in-log", cause, remedy, test=test, rests=rests, charges=charges, discharges=discharges)
