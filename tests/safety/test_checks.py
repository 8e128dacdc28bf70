import numpy as np
import polars as pl

from cellsift.core.settings import Safety
from cellsift.safety import checks as safety


def test_over_discharge_depends_on_the_chemistry():
    cells = pl.DataFrame(
        {"chemistry": ["nmc", "lmo", "lfp", None, None], "first_rest_v": [2.3, 2.3, 1.9, 2.3, 0.4]}
    ).with_columns(noted_flags=pl.lit(""))
    assert cells.select(safety.own_faults(Safety())["over-discharged"]).to_series().to_list() == [
        True,
        False,
        True,
        False,
        True,
    ]


def test_self_discharge_against_the_limit_and_against_the_lot():
    assert safety.self_discharging(np.array([0.2, 4.0, 6.0]), Safety()).tolist() == [False, False, True]
    lot = np.array([*np.linspace(0.1, 0.3, 10), 1.5, 4.0, np.nan])
    assert np.flatnonzero(safety.self_discharging(lot, Safety())).tolist() == [11]


def test_resistance_far_above_the_lot():
    lot = np.array([*np.linspace(9, 11, 20), 15, 25])
    assert np.flatnonzero(safety.high_resistance(lot, safety.usual_resistance(lot), Safety())).tolist() == [21]
