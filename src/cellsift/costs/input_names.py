"""What each input of a scenario is, in words."""

_WHOLE_KEYS = {
    "cell.nominal": "the cell's nominal capacity",
    "cell.mass": "the cell's mass",
    "cell.voltage": "the cell's voltage",
    "cell.arrival_soc": "the state of charge on arrival",
    "cell.average_soh": "the average SOH",
    "test.current": "the test current",
    "test.pulse_time": "the time under pulses",
    "test.pulse_rate": "the pulses' C-rate",
    "test.sequence_time": "the time of the pulses with their rests",
    "test.precharge_time": "the time of the charge before the pulses",
    "test.precharge_rate": "the C-rate of the charge before the pulses",
    "test.rest_time": "the rest before the pulses",
    "test.channel_cost": "the cost of a channel hour",
    "bench.channels": "the number of channels",
    "bench.full_test": "the bench's time for a full test",
    "bench.fast_test": "the bench's time for a fast test",
    "bench.reference_tests": "the bench's time for the references",
    "lot.reuse_value": "the value of reused cells",
    "lot.purchase": "the purchase price",
    "lot.quarantine_disposal": "the cost of disposing of quarantined cells",
}
_SECTIONS = {
    "cell": "the share of {name} in the cell",
    "cathode": "the share of {name} in the cathode",
    "price": "the price of {name}",
    "carbon": "the carbon footprint of {name}",
    "reagents": "the use of {name}",
    "recovery": "the recovery of {name}",
}
_OF_A_PROCESS = {
    "operating_cost": "the operating cost",
    "process_carbon": "the direct emissions",
    "lost_lithium_recovery": "the recovery of lost lithium",
}


def input_name(key: str) -> str:
    """A phrase such as "the price of cobalt" for `price.cobalt`."""
    if key in _WHOLE_KEYS:
        return _WHOLE_KEYS[key]
    section, *part, name = key.split(".")
    if section == "energy":
        name, _, section = name.partition("_")
    words = name.replace("_", " ").replace("cathode", "cathode material")
    if section in _SECTIONS:
        return _SECTIONS[section].format(name=words)
    what = _OF_A_PROCESS.get(name) or _SECTIONS[part[0] if part else "reagents"].format(name=words)
    return f"{what} in {section} recycling"
