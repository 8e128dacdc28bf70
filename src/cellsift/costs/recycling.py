"""What a tonne of cells costs and saves in each recycling process. The results call a process a recycling `route`."""

from dataclasses import dataclass

from cellsift.costs.scenario import Values
from cellsift.costs.time_and_energy import Consumption

PROCESSES = ("hydrometallurgical", "direct", "pyrometallurgical")
ELEMENTS = ("lithium", "nickel", "cobalt", "manganese")
_FUELS = ("electricity", "diesel", "gas")
_CARBONATE_PER_LITHIUM = 73.891 / (2 * 6.941)  # by mass, from the molar masses of Li₂CO₃ and Li


@dataclass(frozen=True)
class Balance:
    """Money and carbon for a tonne of cells. A negative cost is a profit."""

    cost_usd: float
    carbon_benefit_kg: float  # the carbon of what is recovered, less that of what is used


def contents_kg(values: Values) -> dict[str, float]:
    """The mass of each material in a tonne of cells."""
    parts_kg = {name: 1000 * values[f"cell.{name}"] for name in ("cathode", "copper", "aluminium")}
    return parts_kg | {name: parts_kg["cathode"] * values[f"cathode.{name}"] for name in ELEMENTS}


def _section(prefix: str, values: Values) -> dict[str, float]:
    return {key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)}


def recovered_kg(process: str, soh: float, values: Values) -> dict[str, float]:
    """The mass of each material that a process recovers from a tonne of cells."""
    contents = contents_kg(values)
    recovered = {name: part * contents[name] for name, part in _section(f"{process}.recovery.", values).items()}
    if "lithium" in recovered:  # lithium that wear has taken out of the cathode is harder to recover
        recovered["lithium"] *= 1 - max(1 - soh, 0) * (1 - values[f"{process}.lost_lithium_recovery"])
    return recovered


def reagents_kg(process: str, soh: float, values: Values) -> dict[str, float]:
    """The mass of each reagent that a process uses on a tonne of cells."""
    used = _section(f"{process}.reagents.", values)
    if f"{process}.recovery.cathode" in values:  # a cathode that is kept whole needs its lost lithium back
        used["lithium_carbonate"] += max(1 - soh, 0) * contents_kg(values)["lithium"] * _CARBONATE_PER_LITHIUM
    return used


def process_balance(process: str, soh: float, values: Values) -> Balance:
    """The balance of recycling a tonne of cells, without buying and testing them."""
    products, reagents = recovered_kg(process, soh, values), reagents_kg(process, soh, values)
    products["crude_lithium_carbonate"] = products.pop("lithium", 0) * _CARBONATE_PER_LITHIUM

    def net(kind: str) -> float:
        """What is gained less what is used, in `price` [$] or `carbon` [kg]."""
        gained = sum(kg * values[f"{kind}.{name}"] for name, kg in products.items())
        spent = sum(kg * values[f"{kind}.{name}"] for name, kg in reagents.items())
        return gained - spent - sum(values[f"{process}.{fuel}"] * values[f"energy.{fuel}_{kind}"] for fuel in _FUELS)

    cost_usd = values[f"{process}.operating_cost"] - net("price")
    return Balance(cost_usd, net("carbon") - values[f"{process}.process_carbon"])


def overall_balance(process: str, soh: float, cell_test: Consumption, values: Values) -> Balance:
    """The balance of buying a tonne of cells, giving each the test `cell_test`, and recycling them."""
    recycling, tests = process_balance(process, soh, values), cell_test.per_tonne(values)
    cost_usd = recycling.cost_usd + values["lot.purchase"] + tests.cost_usd(values)
    return Balance(cost_usd, recycling.carbon_benefit_kg - tests.carbon_kg(values))


def break_even(cost_when_spent: float, cost_when_new: float) -> tuple[float | None, str]:
    """The SOH [%] at which the cost, which is linear in SOH, crosses zero; and that result in words."""
    if (cost_when_spent < 0) == (cost_when_new < 0):
        return None, "pays at every SOH" if cost_when_new < 0 else "pays at no SOH"
    soh_pct = 100 * cost_when_spent / (cost_when_spent - cost_when_new)
    return round(soh_pct, 1), f"pays {'above' if cost_when_new < 0 else 'below'} {soh_pct:.0f}% SOH"
