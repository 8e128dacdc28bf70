"""Every flag that a cell can get, and the `flags` column, in which they are joined by `|`."""

from collections.abc import Mapping, Sequence
from enum import Enum, StrEnum, auto
from typing import Self

import polars as pl


class Severity(Enum):
    """What a flag does to its cell."""

    UNSAFE = auto()  # it goes to quarantine
    UNTRUSTED = auto()  # it keeps its estimate, but goes to retest
    NONCONFORMING = auto()  # that test is never learnt from, and an estimate from it alone is unfamiliar
    UNUSABLE = auto()  # that test gives no estimate
    NOTE = auto()  # the route stays as it is


class Flag(StrEnum):
    """A finding about a cell or one of its tests, with its severity and its meaning."""

    severity: Severity
    meaning: str

    def __new__(cls, name: str, severity: Severity, meaning: str) -> Self:
        flag = str.__new__(cls, name)
        flag._value_, flag.severity, flag.meaning = name, severity, meaning
        return flag

    DAMAGED = "damaged", Severity.UNSAFE, "damage, a hazard or a prohibition was noted"
    EXPIRED = "expired", Severity.UNSAFE, "its maker's expiry date has passed"
    OVERHEATED = "overheated", Severity.UNSAFE, "it got hotter than the limit"
    LOW_INSULATION = "low-insulation", Severity.UNSAFE, "its insulation resistance is below the limit"
    OVER_DISCHARGED = "over-discharged", Severity.UNSAFE, "its voltage fell below the lowest safe one"
    OVERCHARGED = "overcharged", Severity.UNSAFE, "its voltage is above any full charge"
    SELF_DISCHARGE = "self-discharge", Severity.UNSAFE, "it loses voltage at rest"
    DRIFTING = "drifting", Severity.UNSAFE, "its voltage sinks against the rest of its string"
    HIGH_RESISTANCE = "high-resistance", Severity.UNSAFE, "its resistance is far above the lot's"
    IMPOSSIBLE_CAPACITY = "impossible-capacity", Severity.UNTRUSTED, "its capacity cannot be true"
    UNFAMILIAR = "unfamiliar", Severity.UNTRUSTED, "it is unlike the measured cells, so its estimate is not trusted"
    LOT_SHIFTED = "lot-shifted", Severity.UNTRUSTED, "the lot differs from the model's, and awaits spot checks"
    DISPROVED = "disproved", Severity.UNTRUSTED, "other cells held far less than estimated: screen the lot with those"
    TESTS_DISAGREE = "tests-disagree", Severity.UNTRUSTED, "its tests differ too far to be of one cell"
    CHECK_CAPACITY = "check-capacity", Severity.UNTRUSTED, "its measured capacity is far from what its fast test shows"
    NOT_FULL = "not-full", Severity.NONCONFORMING, "the discharge did not start from a full cell"
    NOT_RESTED = "not-rested", Severity.NONCONFORMING, "the discharge did not start from a settled rest"
    OTHER_CURRENT = "other-current", Severity.NONCONFORMING, "the test ran at another current"
    OTHER_DURATION = "other-duration", Severity.NONCONFORMING, "the test ran for another time"
    OTHER_SAMPLING = "other-sampling", Severity.NONCONFORMING, "the test was logged at another rate"
    INCONSISTENT_SPECTRUM = "inconsistent-spectrum", Severity.NONCONFORMING, "it fails the Kramers–Kronig check"
    DUPLICATE_SPECTRUM = "duplicate-spectrum", Severity.NONCONFORMING, "its spectrum is identical to another"
    ODD_CURVE = "odd-curve", Severity.NONCONFORMING, "its curve is unlike the others in its string"
    CUT_SHORT = "cut-short", Severity.UNUSABLE, "a pulse was cut short"
    INCOMPLETE = "incomplete", Severity.UNUSABLE, "a part of the test is missing"
    OTHER_PROTOCOL = "other-protocol", Severity.UNUSABLE, "the test followed another programme"
    OUTSIDE_WINDOW = "outside-window", Severity.UNUSABLE, "the charge never entered the voltage window"
    SENSOR_DEAD = "sensor-dead", Severity.UNUSABLE, "its voltage sensor gave no readings"
    SENSOR_STUCK = "sensor-stuck", Severity.UNUSABLE, "its voltage sensor stood still"
    PARTIAL_WINDOW = "partial-window", Severity.NOTE, "the charge covered only part of the voltage window"
    SHORT_SWEEP = "short-sweep", Severity.NOTE, "the sweep covered only part of the frequencies"
    SMALL_CLASS = "small-class", Severity.NOTE, "its class was too small, so it joined the nearest"


SAFETY_FLAGS = tuple(flag for flag in Flag if flag.severity is Severity.UNSAFE)
UNTRUSTED_FLAGS = tuple(flag for flag in Flag if flag.severity is Severity.UNTRUSTED)


def has_flag(*flags: Flag) -> pl.Expr:
    """Whether the column `flags` holds any of these."""
    return pl.col("flags").str.contains(rf"(^|\|)({'|'.join(flags)})(\||$)").fill_null(False)


def joined_flags(raised: Mapping[Flag, pl.Expr | pl.Series], earlier: Sequence[pl.Expr] = ()) -> pl.Expr:
    """The `earlier` flags, and then each flag whose condition holds; null where there is none."""
    names = [pl.when(condition).then(pl.lit(flag.value)) for flag, condition in raised.items()]
    return pl.concat_str([*earlier, *names], separator="|", ignore_nulls=True).replace("", None).alias("flags")
