import csv

import numpy as np
import pytest

import cellsift
from cellsift.core.records import Spectrum, Trace
from cellsift.signals.steps import steps_of

from helpers import data, read
from log_helpers import codes

CASES = {  # the kinds of record, and the warning that the case calls for
    "bms_current_outlier": (None, ["stray-current"]),
    "zke_no_wait": ([Trace], []),
    "zke_stepped_discharge": ([Trace], []),
    "pec_idle_microamp": ([Trace], []),
    "counter_mismatch": ([Trace], ["counter-disagrees"]),
    "arbin_two_test_ids": ([Trace, Trace], []),
    "arbin_two_charge_rates": ([Trace], []),
    "bdf_empty_impedance": ([Trace], []),
    "bdf_log_and_sweep": ([Trace, Spectrum], []),
}


@pytest.mark.parametrize("name", CASES)
def test_the_collected_cases(name):
    folder, (kinds, warnings) = data("..", "cases", "logs"), CASES[name]
    rows = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    expected, records = next(row for row in rows if row["file"] == f"{name}.csv"), read(folder / f"{name}.csv")
    assert (kinds and list(map(type, records)), codes(records[0])) == (kinds, warnings)
    charge_ah = np.concatenate([steps_of(log).charge_ah for log in records if not isinstance(log, Spectrum)])
    found = {"duration_s": records[0].time_s[-1], "charge_ah": charge_ah.clip(0).sum()}
    found["discharge_ah"] = -charge_ah.clip(None, 0).sum()
    if expected["capacity_ah"]:
        (described,) = cellsift.inspect(folder / f"{name}.csv").files[0]["records"]
        found["capacity_ah"] = described["capacity_ah"]
        assert described["test"] not in ("pulse", "discharge")
    for key in filter(expected.get, found):
        assert found[key] == pytest.approx(float(expected[key]), rel=0.01), key
