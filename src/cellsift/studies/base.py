"""What a study is given, and what it gives."""

from dataclasses import dataclass

from cellsift.core.settings import Settings
from cellsift.lot.assembly import Lot
from cellsift.parallel.runner import Runner


class DoesNotFitError(Exception):
    """The lot lacks what this study needs. The message says what that is."""


@dataclass(frozen=True, eq=False)
class Context:
    lot: Lot
    settings: Settings
    runner: Runner
    random_split: bool
