"""What a tonne of cells costs and saves in each recycling route."""

from dataclasses import dataclass

from cellsift.costs.testing import Effort, Values, cells_per_tonne

ROUTES = ("hydrometallurgical", "direct", "pyrometallurgical")
ELEMENTS = ("lithium", "nickel", "cobalt", "manganese")
_CARBONATE_PER_LITHIUM = 73.891 / (2 * 6.941)  # by mass


@dataclass(frozen=True)
class Balance:
    """Per tonne of cells. A negative cost is a profit."""

    cost_usd: float
    carbon_benefit_kg: float  # the carbon of what is recovered, less that of what is used


def contents_kg(v: Values) -> dict[str, float]:
    cathode_kg = 1000 * v["cell.cathode"]
    metals = {name: 1000 * v[f"cell.{name}"] for name in ("copper", "aluminium")}
    return {"cathode": cathode_kg, **metals, **{name: cathode_kg * v[f"cathode.{name}"] for name in ELEMENTS}}


def _under(prefix: str, v: Values) -> dict[str, float]:
    return {key.removeprefix(prefix): value for key, value in v.items() if key.startswith(prefix)}


def recovered_kg(route: str, soh: float, v: Values) -> dict[str, float]:
    held = contents_kg(v)
    found = {name: share * held[name] for name, share in _under(f"{route}.recovery.", v).items()}
    if "lithium" in found:
        found["lithium"] *= 1 - max(1 - soh, 0) * (1 - v[f"{route}.lost_lithium_recovery"])
    return found


def reagents_kg(route: str, soh: float, v: Values) -> dict[str, float]:
    used = _under(f"{route}.reagents.", v)
    if f"{route}.recovery.cathode" in v:  # a cathode that is kept whole needs its lost lithium back
        used["lithium_carbonate"] += max(1 - soh, 0) * contents_kg(v)["lithium"] * _CARBONATE_PER_LITHIUM
    return used


def recycled(route: str, soh: float, v: Values) -> Balance:
    """The process alone, without buying and testing the cells."""
    products, reagents = recovered_kg(route, soh, v), reagents_kg(route, soh, v)
    products["crude_lithium_carbonate"] = products.pop("lithium", 0) * _CARBONATE_PER_LITHIUM

    def net(kind: str) -> float:
        gained, spent = (
            sum(kg * v[f"{kind}.{name}"] for name, kg in masses.items()) for masses in (products, reagents)
        )
        return (
            gained
            - spent
            - sum(v[f"{route}.{fuel}"] * v[f"energy.{fuel}_{kind}"] for fuel in ("electricity", "diesel", "gas"))
        )

    return Balance(v[f"{route}.operating_cost"] - net("price"), net("carbon") - v[f"{route}.process_carbon"])


def bought_tested_recycled(route: str, soh: float, test: Effort, v: Values) -> Balance:
    process, testing = recycled(route, soh, v), test.times(cells_per_tonne(v))
    return Balance(
        process.cost_usd + v["lot.purchase"] + testing.cost_usd(v), process.carbon_benefit_kg - testing.carbon_kg(v)
    )


def break_even(cost_when_spent: float, cost_when_new: float) -> tuple[float | None, str]:
    """The SOH in percent at which the cost crosses zero, and that in words. Every term is a line in SOH."""
    if (cost_when_spent < 0) == (cost_when_new < 0):
        return None, "pays at every SOH" if cost_when_new < 0 else "pays at no SOH"
    soh_pct = 100 * cost_when_spent / (cost_when_spent - cost_when_new)
    return round(soh_pct, 1), f"pays {'above' if cost_when_new < 0 else 'below'} {soh_pct:.0f}% SOH"
