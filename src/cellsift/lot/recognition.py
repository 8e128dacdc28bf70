"""Which fast test a record holds, or why it holds none."""

from cellsift.core.arrays import Columns
from cellsift.core.errors import InputError
from cellsift.core.records import CellTable, Record, Spectrum, StringLog
from cellsift.core.settings import ReadOptions
from cellsift.core.wording import count
from cellsift.fast_tests import all_tests, test_named
from cellsift.signals.sensors import sensor_faults, without_faults
from cellsift.signals.steps import steps_of


def believed(record: Record) -> tuple[Record, list[str | None]]:
    """The record without the readings of faulty sensors, and each sensor's fault."""
    if not isinstance(record, StringLog):
        return record, [None]
    faults = sensor_faults(record)
    return without_faults(record, faults), faults


def recognise(record: Record, options: ReadOptions) -> tuple[str, Columns | None, str]:
    """The first test that takes the record, and its digest; or no digest, and the reason."""
    reasons = []
    for test in [test_named(options.test)] if options.test else all_tests():
        try:
            if (digest := test.reduce(record, options)) is not None:
                return test.name, digest, ""
        except InputError as error:
            reasons.append(str(error))
    return "", None, reasons[0] if reasons else _no_test(record, options)


def _no_test(record: Record, options: ReadOptions) -> str:
    wanted = f"no {options.test or 'fast'} test"
    if isinstance(record, CellTable):
        return (
            f"the table has cell ids, but {wanted}'s features and no capacity. "
            "If it is an intake list, give it with --intake."
        )
    if isinstance(record, Spectrum):
        return f"it holds a spectrum, and {wanted}. Leave out --test, or move the file."
    direction = steps_of(record).direction
    held = ", ".join(
        count(int((direction == sign).sum()), noun) for sign, noun in ((0, "rest"), (1, "charge"), (-1, "discharge"))
    )
    return (
        f"it holds {wanted} and no full capacity test ({held}). "
        "It may be cut off, or its time may be in another unit; see what `cellsift inspect` finds in it."
    )
