"""Questions about a test, answered on the user's own lot."""

from collections.abc import Callable, Mapping

from cellsift.report.analyses import Outcome
from cellsift.studies import classes
from cellsift.studies.accuracy import compare_estimators, leave_out_batches, rank_features, vary_references
from cellsift.studies.shorter_tests import choose_pulses, shorten_sweep
from cellsift.studies.trials import StudyContext

STUDIES: Mapping[str, Callable[[StudyContext], Outcome]] = {
    "models": compare_estimators,
    "pulses": choose_pulses,
    "features": rank_features,
    "train-size": vary_references,
    "batches": leave_out_batches,
    "sweep": shorten_sweep,
    "classes": classes.study,
}
