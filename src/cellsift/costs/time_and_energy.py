"""The time and the electricity that a fast test and a full capacity test take."""

from dataclasses import dataclass

from cellsift.costs.scenario import Values


@dataclass(frozen=True)
class Consumption:
    """The hours on a tester's channel, and the electricity, that some tests take."""

    hours: float
    kwh: float

    def cost_usd(self, values: Values) -> float:
        return self.hours * values["test.channel_cost"] + self.kwh * values["energy.electricity_price"]

    def carbon_kg(self, values: Values) -> float:
        return self.kwh * values["energy.electricity_carbon"]

    def per_tonne(self, values: Values) -> "Consumption":
        """One cell's consumption, scaled to a tonne of cells."""
        return Consumption(self.hours * cells_per_tonne(values), self.kwh * cells_per_tonne(values))


def cells_per_tonne(values: Values) -> float:
    return 1e6 / values["cell.mass"]


def _kwh(charge_ah: float, values: Values) -> float:
    return charge_ah * values["cell.voltage"] / 1000


def _step_ah(step: str, values: Values) -> float:
    """The charge that flows in the step `precharge` or `pulse` of the fast test."""
    return values[f"test.{step}_rate"] * values["cell.nominal"] * values[f"test.{step}_time"] / 3600


def full_test(soh: float, values: Values) -> Consumption:
    """One cell's full capacity test: a discharge from its state on arrival, a charge, and a discharge.

    Parameters
    ----------
    soh
        The cell's state of health, as a fraction.
    values
        The scenario's numbers.

    Returns
    -------
    The time [h] and the electricity [kWh]. As in the paper, charge counts in whichever direction it flows.

    References
    ----------
    Tao et al. (2024), section 3.3.
    """
    charge_ah = (values["cell.arrival_soc"] + 2) * soh * values["cell.nominal"]
    return Consumption(charge_ah / values["test.current"], _kwh(charge_ah, values))


def fast_test(soh: float, values: Values) -> Consumption:
    """One cell's pulse test: a discharge from its state on arrival, a short charge, a rest, and the pulses.

    The parameters, the result and the source are those of `full_test`.
    """
    arrival_ah = values["cell.arrival_soc"] * soh * values["cell.nominal"]
    seconds = values["test.precharge_time"] + values["test.rest_time"] + values["test.sequence_time"]
    charge_ah = arrival_ah + _step_ah("precharge", values) + _step_ah("pulse", values)
    return Consumption(arrival_ah / values["test.current"] + seconds / 3600, _kwh(charge_ah, values))


def electricity_per_tonne(values: Values) -> dict[str, float]:
    """The electricity to test a tonne of new cells: as Tao et al. count it, and with the preparation added."""
    cells, paper_pulses_ah = cells_per_tonne(values), values["test.current"] * values["test.pulse_time"] / 3600
    return {
        "cells_per_tonne": round(cells),
        "full_test_kwh_per_tonne": round(cells * _kwh(2 * values["cell.nominal"], values)),
        "pulse_test_kwh_per_tonne": round(cells * _kwh(paper_pulses_ah, values), 2),
        "pulses_at_their_rates_kwh_per_tonne": round(cells * _kwh(_step_ah("pulse", values), values), 2),
        "precharge_kwh_per_tonne": round(cells * _kwh(_step_ah("precharge", values), values), 1),
        "full_test_with_preparation_kwh_per_tonne": round(cells * full_test(1, values).kwh, 1),
        "pulse_test_with_preparation_kwh_per_tonne": round(cells * fast_test(1, values).kwh, 1),
    }


def bench_hours(cells: int, values: Values) -> tuple[float, float]:
    """How long a lot keeps the whole bench busy.

    Parameters
    ----------
    cells
        The number of cells in the lot.
    values
        The scenario's numbers.

    Returns
    -------
    The time with a full test of every cell, and with fast tests and the reference cells' full tests [h].

    References
    ----------
    Lai et al. (2018), Table 5.
    """
    rounds = cells / values["bench.channels"]
    return rounds * values["bench.full_test"], values["bench.reference_tests"] + rounds * values["bench.fast_test"]
