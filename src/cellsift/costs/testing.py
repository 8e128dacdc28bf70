"""What a fast and a full test take, for one cell and for a lot (Tao et al. 2024, section 3.3; Lai et al. 2018)."""

from collections.abc import Mapping
from dataclasses import dataclass

Values = Mapping[str, float]  # a scenario's values by key


@dataclass(frozen=True)
class Effort:
    hours: float
    kwh: float

    def cost_usd(self, v: Values) -> float:
        return self.hours * v["test.channel_cost"] + self.kwh * v["energy.electricity_price"]

    def carbon_kg(self, v: Values) -> float:
        return self.kwh * v["energy.electricity_carbon"]

    def times(self, cells: float) -> "Effort":
        return Effort(self.hours * cells, self.kwh * cells)


def cells_per_tonne(v: Values) -> float:
    return 1e6 / v["cell.mass"]


def _kwh(charge_ah: float, v: Values) -> float:
    return charge_ah * v["cell.voltage"] / 1000


def _pulses_ah(v: Values) -> float:
    return v["test.pulse_rate"] * v["cell.nominal"] * v["test.pulse_time"] / 3600


def _precharge_ah(v: Values) -> float:
    return v["test.precharge_rate"] * v["cell.nominal"] * v["test.precharge_time"] / 3600


def full_test(soh: float, v: Values) -> Effort:
    """Emptying the cell as it arrives, then a charge and a discharge. As in the paper, all that passes counts."""
    charge_ah = (v["cell.arrival_soc"] + 2) * soh * v["cell.nominal"]
    return Effort(charge_ah / v["test.current"], _kwh(charge_ah, v))


def fast_test(soh: float, v: Values) -> Effort:
    """Emptying the cell as it arrives, a short charge, a rest, and the pulses."""
    emptied_ah = v["cell.arrival_soc"] * soh * v["cell.nominal"]
    seconds = v["test.precharge_time"] + v["test.rest_time"] + v["test.sequence_time"]
    return Effort(
        emptied_ah / v["test.current"] + seconds / 3600, _kwh(emptied_ah + _precharge_ah(v) + _pulses_ah(v), v)
    )


def electricity_per_tonne(v: Values) -> dict[str, float]:
    """The paper's two figures, which leave out all preparation, and the fuller accounting. All for new cells."""
    cells = cells_per_tonne(v)
    return {
        "cells_per_tonne": round(cells),
        "full_test_kwh_per_tonne": round(cells * _kwh(2 * v["cell.nominal"], v)),
        "pulse_test_kwh_per_tonne": round(cells * _kwh(v["test.current"] * v["test.pulse_time"] / 3600, v), 2),
        "pulses_at_their_rates_kwh_per_tonne": round(cells * _kwh(_pulses_ah(v), v), 2),
        "precharge_kwh_per_tonne": round(cells * _kwh(_precharge_ah(v), v), 1),
        "full_test_with_preparation_kwh_per_tonne": round(cells * full_test(1, v).kwh, 1),
        "pulse_test_with_preparation_kwh_per_tonne": round(cells * fast_test(1, v).kwh, 1),
    }


def bench_hours(cells: int, v: Values) -> tuple[float, float]:
    """How long the bench is busy with full tests of all, and with fast tests and references (Lai's Table 5)."""
    rounds = cells / v["bench.channels"]
    return rounds * v["bench.full_test"], v["bench.reference_tests"] + rounds * v["bench.fast_test"]
