"""Questions about a test, answered on the user's own lot. One module per study."""

from collections.abc import Callable, Mapping

from cellsift.report.studies import Outcome
from cellsift.studies import classes, sweep
from cellsift.studies.base import Context

STUDIES: Mapping[str, Callable[[Context], Outcome]] = {
    "sweep": sweep.study,
    "classes": classes.study,
}
