import numpy as np
import polars as pl
import pytest

import cellsift

from helpers import csv


def cycled(*steps):
    """Four 10 Ah modules of 20 mΩ, whose open-circuit voltage runs straight from 3.2 to 4.2 V.

    Each step is a current and the voltage at which it ends. A rest follows each.
    """
    soc, parts = 0.0, []
    for current_a, end_v in steps:
        end = (end_v - 0.02 * current_a - 3.2) / 1.0
        socs = np.append(np.linspace(soc, end, round((end - soc) * 1200 / current_a) + 1), np.full(10, end))
        currents_a = np.append(np.full(len(socs) - 10, float(current_a)), np.zeros(10))
        parts.append(pl.DataFrame({"current_a": currents_a, "v": 3.2 + socs + 0.02 * currents_a}))
        soc = end
    log = pl.concat(parts).with_columns(time_s=30.0 * pl.int_range(pl.len()))
    return log.select("time_s", "current_a", *((pl.col("v") + 1e-4 * i).alias(f"m{i}") for i in range(4)))


def screened(tmp_path, *steps):
    return cellsift.screen(csv(cycled(*steps), tmp_path, "p.csv"), nominal=10, chemistry="nmc")


FILL = (1, 4.22)  # from empty, 10 Ah at a mean of 3.72 V


def test_five_rates_by_hand(tmp_path):
    result = screened(tmp_path, *(step for current_a in (1, 2, 3, 4, 5) for step in (FILL, (-current_a, 3.2))))
    rates = pl.DataFrame(result.summary["packs"][0]["efficiency"])
    assert rates["c_rate"].to_list() == [0.1, 0.2, 0.3, 0.4, 0.5]
    # Each ampere leaves 2% behind. At 5 A, 9 Ah come out between 4.1 and 3.2 V: 32.85 of 37.2 Wh.
    assert rates["capacity_efficiency_pct"].to_list() == pytest.approx([98, 96, 94, 92, 90], abs=0.4)
    assert rates["energy_efficiency_pct"][[0, 4]].to_list() == pytest.approx([97.2, 88.3], abs=0.4)
    assert rates["energy_wh"][4] == pytest.approx(4 * 32.85, rel=0.005)
    result.write(tmp_path / "out")
    assert "Efficiency against rate" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "steps",
    [
        [FILL, (-1, 3.2), FILL, (-1.05, 3.2)],  # one rate
        [FILL, (-1, 3.2), FILL, (-5, 3.6)],  # stopped early
        [FILL, (-1, 3.7), FILL, (-5, 3.7)],  # both stopped early
        [FILL, (-1, 3.2), (1, 4.0), (-5, 3.2)],  # not full before
    ],
)
def test_no_efficiency_without_two_full_discharges_at_different_rates(tmp_path, steps):
    assert screened(tmp_path, *steps).summary["packs"][0]["efficiency"] == []
