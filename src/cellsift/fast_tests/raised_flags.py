"""The flags that a fast test raises, as a column and as warnings."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import polars as pl

from cellsift.core.arrays import Mask
from cellsift.core.flags import Flag, Severity, joined_flags
from cellsift.core.messages import Message

RaisedFlags: TypeAlias = Mapping[Flag, Mask]  # for each flag, the rows that get it


def flag_column(flags: RaisedFlags) -> pl.Series:
    """Each row's flags, joined by `|`; null where it has none."""
    return pl.select(joined_flags({flag: pl.lit(pl.Series(raised)) for flag, raised in flags.items()})).to_series()


def has_severity(flags: RaisedFlags, severity: Severity) -> Mask:
    """The rows that have a flag of this severity."""
    return np.asarray(np.any([raised & (flag.severity is severity) for flag, raised in flags.items()], axis=0))


def flag_warnings(
    tests: pl.DataFrame, noun: str, flags: RaisedFlags, causes: Mapping[Flag, str], **facts: object
) -> tuple[Message, ...]:
    """A warning for each flag in `causes` that was raised, such as "2 charges ran at another current".

    `noun` is the word for one row of `tests`. Each cause is a `Message` template, which `facts` fill in.
    """
    warnings = []
    for flag, cause in causes.items():
        if len(flagged := tests.select("cell_id", "file").filter(flags[flag])):
            template = "{number:#" + noun + "} " + cause + " (flag {flag}); the first is {cell_id} in {file}"
            first = flagged.row(0, named=True)
            warnings.append(Message(flag.value, template, number=len(flagged), flag=flag.value, **first, **facts))
    return tuple(warnings)
