"""A programme as a one-page sheet for the bench, and as the step file that Neware's BTS 8 imports."""

from cellsift.fast_tests.schedule import ARRIVING_SHARE, USUAL_SHARE
from cellsift.programmes.planning import CAPACITY, Plan
from cellsift.report.pages import render

MIN_TEMPERATURE_C, MAX_TEMPERATURE_C = 10, 45  # what data sheets allow on charge at the full current
_USUAL_PCT = round(100 * USUAL_SHARE), round(100 * ARRIVING_SHARE / USUAL_SHARE)  # a cell's SOH, and its charge
TITLES = {
    "pulse": "Pulse test",
    "discharge": "Short discharge",
    "window": "Partial charge",
    "impedance": "Impedance sweep",
    "pack": "Pack test",
    CAPACITY: "Full capacity test",
}


def cell_type(plan: Plan) -> str:
    rating = plan.rating
    return f"{rating.chemistry.upper()} {rating.nominal_ah:g} Ah" + f", {rating.series} in series" * (rating.series > 1)


def screen_command(plan: Plan, *, with_model: bool) -> str:
    """What to run on the tester's files. The folders' names are those that the sheet tells the user to make."""
    rating = plan.rating
    options = {
        "reference": "full-tests" * (plan.test == CAPACITY),
        "nominal": f"{rating.nominal_ah:g}Ah",
        "chemistry": rating.chemistry,
        "series": rating.series * (rating.series > 1 and plan.test != "pack"),  # a pack's cells are graded one by one
        "model": "model.cellsift" * with_model,
    }
    given = (f"--{name} {value}" for name, value in options.items() if value)
    return f"cellsift screen fast-tests {' '.join(given)} -o results"


def in_words(seconds: float) -> str:
    """A time as a cycler takes it, with nothing rounded away: "5 s", "10 min" or "1 h 12 min 30 s"."""
    if seconds < 120:
        return f"{seconds:g} s"
    parts = (seconds // 3600, "h"), (seconds % 3600 // 60, "min"), (round(seconds % 60, 2), "s")
    return " ".join(f"{number:g} {unit}" for number, unit in parts if number)


def roughly(hours: float) -> str:
    return in_words(60 * max(2, round(60 * hours)) if hours < 1 else 300 * round(12 * hours))


def sheet(plan: Plan, command: str) -> str:
    names = {"title": TITLES[plan.test], "cell_type": cell_type(plan), "command": command}
    facts = {"min_temperature_c": MIN_TEMPERATURE_C, "max_temperature_c": MAX_TEMPERATURE_C, "usual_pct": _USUAL_PCT}
    return render("programme.html", {}, plan=plan, in_words=in_words, roughly=roughly, **names, **facts)


def neware_xml(plan: Plan) -> str:
    """The file has one logging rate for all its steps, so it takes the fastest."""
    import aurora_unicycler as unicycler

    limits, steps = plan.protection, plan.schedule.steps
    protocol = unicycler.CyclingProtocol(
        record=unicycler.RecordParams(time_s=min(step.log_every_s for step in steps)),
        safety=unicycler.SafetyParams(
            min_voltage_V=limits.min_voltage_v,
            max_voltage_V=limits.max_voltage_v,
            min_current_mA=-1000 * limits.max_discharge_a,
            max_current_mA=1000 * limits.max_charge_a,
            max_capacity_mAh=1000 * limits.max_step_ah,
        ),
        method=[
            unicycler.ConstantCurrent(
                current_mA=1000 * step.current_a, until_time_s=step.duration_s, until_voltage_V=step.until_voltage_v
            )
            if step.current_a
            else unicycler.OpenCircuitVoltage(until_time_s=step.duration_s)
            for step in steps
        ],
    )
    return str(protocol.to_neware_xml(sample_name=f"cellsift {plan.test}", capacity_mAh=1000 * plan.rating.nominal_ah))
