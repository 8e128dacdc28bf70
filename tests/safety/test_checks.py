import numpy as np
import polars as pl

from cellsift.core.flags import SAFETY_FLAGS, Flag
from cellsift.core.settings import Safety
from cellsift.safety.checking import all_checks, check_safety
from cellsift.safety.evidence import EVIDENCE, CellsToCheck


def failing(flag, values=(), **columns):
    """The numbers of the cells that get the flag, each from one reading or from its own columns."""
    ids = [str(i) for i in range(max(map(len, (values, *columns.values()))))]
    described = {"nominal_ah": 2.0, "chemistry": "nmc", "resistance_mohm": None, "resistance_test": "pulse"} | columns
    readings = [
        (cell_id, flag.value, None, None, value, None, False) for cell_id, value in zip(ids, values, strict=False)
    ]
    evidence = pl.DataFrame(readings, EVIDENCE, orient="row").with_columns(file=pl.lit("intake.csv"))
    findings = check_safety(evidence, CellsToCheck(pl.DataFrame({"cell_id": ids, **described}), Safety()))
    return findings.raised[flag].arg_true().to_list()


def test_every_safety_flag_has_one_check():
    assert [check.flag for check in all_checks()] == list(SAFETY_FLAGS)


def test_over_discharge_depends_on_the_chemistry():
    chemistry = ["nmc", "lmo", "lfp", None, None]
    assert failing(Flag.OVER_DISCHARGED, [2.3, 2.3, 1.9, 2.3, 0.4], chemistry=chemistry) == [0, 2, 4]


def test_self_discharge_against_the_limit_and_against_the_lot():
    assert failing(Flag.SELF_DISCHARGE, [0.2, 4.0, 6.0]) == [2]
    assert failing(Flag.SELF_DISCHARGE, [*np.linspace(0.1, 0.3, 10).tolist(), 1.5, 4.0]) == [11]


def test_resistance_far_above_the_lot():
    assert failing(Flag.HIGH_RESISTANCE, resistance_mohm=[*np.linspace(9, 11, 20).tolist(), 15.0, 25.0]) == [21]


def test_a_rounding_error_is_written_as_no_loss():
    ids, losses = ["a", "b", "c"], [-2.66e-12, 0.001, -0.4]
    readings = [
        (i, Flag.SELF_DISCHARGE.value, None, None, loss, None, False) for i, loss in zip(ids, losses, strict=True)
    ]
    evidence = pl.DataFrame(readings, EVIDENCE, orient="row").with_columns(file=pl.lit("intake.csv"))
    cells = pl.DataFrame({"cell_id": ids}).with_columns(
        nominal_ah=2.0, chemistry=pl.lit("nmc"), resistance_mohm=None, resistance_test=None
    )
    found = check_safety(evidence, CellsToCheck(cells, Safety()))
    assert found.columns["self_discharge_mv_per_day"].to_list() == [0, 0.001, -0.4]
