import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.safety.checking import CHECKS


def judged(**columns):
    ids = [f"c{i:02}" for i in range(max(map(len, columns.values())))]
    return cellsift.screen(pl.DataFrame({"cell_id": ids, "capacity_ah": 1.8, **columns}), nominal=2).cells


def failing(flag, **columns):
    """The numbers of the cells that get the flag."""
    return (judged(**columns)["flags"] == flag).arg_true().to_list()


def test_every_safety_flag_has_one_check():
    assert [check.flag for check in CHECKS] == list(SAFETY_FLAGS)


def test_over_discharge_depends_on_the_chemistry():
    chemistry = ["nmc", "lmo", "lfp", None, None]
    assert failing(Flag.OVER_DISCHARGED, ocv_v=[2.3, 2.3, 1.9, 2.3, 0.4], chemistry=chemistry) == [0, 2, 4]


def test_self_discharge_against_the_limit_and_against_the_lot():
    assert failing(Flag.SELF_DISCHARGE, self_discharge_mv_per_day=[0.2, 4.0, 6.0]) == [2]
    assert failing(Flag.SELF_DISCHARGE, self_discharge_mv_per_day=[*np.linspace(0.1, 0.3, 10).tolist(), 1.5, 4.0]) == [
        11
    ]


def test_resistance_far_above_the_lot():
    assert failing(Flag.HIGH_RESISTANCE, resistance_mohm=[*np.linspace(9, 11, 20).tolist(), 15.0, 25.0]) == [21]


def test_a_rounding_error_is_written_as_no_loss():
    cells = judged(self_discharge_mv_per_day=[-2.66e-12, 0.001, 0.4])
    assert cells["self_discharge_mv_per_day"].to_list() == [0, 0.001, 0.4]


@pytest.mark.parametrize("rates", [[-0.1, -0.2, 12], [0.1, 0.2, -12], [-0.1, -0.2, -12]])
def test_a_fall_counts_with_either_sign(rates):
    assert failing(Flag.SELF_DISCHARGE, self_discharge_mv_per_day=rates) == [2]
