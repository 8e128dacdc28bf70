"""A user's own scikit-learn regressor. It reads the features of `auto`, and cannot go into a model file."""

from dataclasses import dataclass

import numpy as np

from cellsift.core.arrays import Array
from cellsift.core.errors import UsageError
from cellsift.core.settings import Regressor


@dataclass(frozen=True, eq=False)
class FittedRegressor:
    regressor: Regressor
    columns: tuple[int, ...]  # the feature sets share some columns, and it reads each once
    inputs: int

    def __call__(self, x: Array) -> Array:
        estimates = np.ravel(self.regressor.predict(x[:, self.columns])).astype(np.float64)
        if estimates.shape != (len(x),) or not np.isfinite(estimates).all():
            cause, remedy = "{@estimator} did not give one finite number for each test", "Use a regressor of one target"
            raise UsageError("bad-estimator", cause, remedy)
        return estimates


def fit_regressor(unfitted: Regressor, x: Array, y: Array, seed: int) -> FittedRegressor:
    """A fitted copy. Any `random_state` that the user left open gets the seed, so that a run can be repeated."""
    from sklearn.base import clone

    regressor = clone(unfitted)
    open_seeds = (
        name for name, value in regressor.get_params().items() if name.endswith("random_state") and value is None
    )
    columns = tuple(np.sort(np.unique(x, axis=1, return_index=True)[1]).tolist())
    regressor.set_params(**dict.fromkeys(open_seeds, seed))
    regressor.fit(x[:, columns], y)
    return FittedRegressor(regressor, columns, x.shape[1])
