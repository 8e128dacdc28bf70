"""The web app's words: the terms that it explains, and messages with no command-line flag and no path on the server."""

import re

from cellsift.api.desk import Desk
from cellsift.core.messages import worded
from cellsift.core.routes import Route

SOURCE = "web app"  # of an entry in the history
FLAGS_STAY = "Safety flags that it raised stay until you clear them, with a reason, on each cell’s page."
SETTING_LABELS = {
    "nominal": "Nominal capacity",
    "chemistry": "Chemistry",
    "series": "Cells in series",
    "reuse_limit": "Reuse limit",
    "risk": "Risk",
    "channels": "Channels",
    "soc": "State of charge",
    "test": "Kind of test",
    "window": "Voltage window",
    "pulse_width": "Pulse width",
    "pulse_rates": "Pulse rates",
    "pulse_rest": "Pulse rest",
    "pulses": "Pulses",
    "id_pattern": "Ids from file names",
    "estimator": "Estimator",
    "classes": "Number of classes",
}
_FIELDS = SETTING_LABELS | {
    "model": "Model of an earlier lot",
    "max_current": "Highest current",
    "max_charge_current": "Highest charge current",
    "min_voltage": "Lowest voltage",
    "max_voltage": "Highest voltage",
    "current": "Design current",
    "layout": "Layout",
    "packs": "Number of packs",
    "reference": "Capacities",
    "intake": "Intake lists",
    "note": "Reason",
    "date": "Date",
    "status": "Status",
    "mix_sizes": "Mix sizes",
    "max_check_age_days": "Warn of checks older than",
    "regroup.capacity_spread_pct": "Capacity spread of the groups",
    "regroup.resistance_spread_pct": "Resistance spread of the groups",
    "regroup.cell_spread_pct": "Capacity spread of the cells",
    "regroup.lowest_grade": "Lowest grade",
}
_PLACES = {
    "read.one_pack": "the command line's setting “one_pack”",
    "stock.identify": "“Ids in other lots”, on the cell's page",
    "stock.questions": "“Next step”, on the lot's page",
    "stock.record": "“Enter a finding”, on the cell's page",
    "stock.undo": "“History”, on the lot's page",
    "stock.log": "“History”, on the lot's page",
    "stock.rebalance": "“Make these swaps”, on the pack's page",
    "stock.clear": "“Accept this result”",
    "stock.documents": "the links on the pack's page",
}
_COMMANDS = {
    "set that status again with the right “Date” and a “Reason”": "use “Correct a date”",
    "V a cell. Give “Chemistry”": "V a cell. Give “Chemistry” on the lot's tab “Settings”, and screen the lot again",
    "`cellsift inspect` finds in it": "its own page shows",
    "`suggest`": "“Capacities”",
    "`screen`": "the screening",
    "write yes in a column confirmed beside it": "type it again on the cell's page, and tick “I have checked”",
}
TERMS = {
    "SOH": "State of health: the capacity that a cell has left, in percent of what it held when new.",
    "Interval": "Where the true SOH of an estimated cell probably lies. That is right nine times in ten.",
    "Route": "What a cell is fit for: reuse, retest, recycle, hold or quarantine.",
    "Quarantine": "The cell may be unsafe. Keep it apart from the others, and out of every pack.",
    "Grade": "A to D by SOH, with A the best. Only a cell that is fit for reuse has one. An estimate counts at the "
    "low end of its range.",
    "Donor": "The battery that a cell was taken from. A column origin or donor in any table names it.",
    "Class": "A set of cells in one lot with similar capacity and resistance. Class 1 is the weakest.",
    "Status": "Where a cell is: in stock, reserved for a pack, built in, shipped, failed or recycled.",
    "Hold": "A question about its safety or identity is open. Do not test it or build with it.",
    "Lot": "Cells that are screened together, usually one delivery.",
    "Intake": "A list of what was noted when the cells arrived or in storage: damage, insulation, dated voltages.",
    "Layout": "The groups in series and the cells in parallel in each group. 14s4p has 14 groups of 4 cells.",
    "Spread": "The largest value less the smallest, in percent of their mean. "
    "Where capacities are estimates, the spread of a pack allows for their errors.",
    "Recall": "The pack was shipped, and one of its cells has since failed or gone to quarantine. The recall stays "
    "open until the pack is back, repaired and shipped again.",
}
ROUTE_ADVICE = {
    Route.REUSE: "Fit for a pack.",
    Route.RETEST: "Give it a full capacity test.",
    Route.RECYCLE: "Too little capacity is left.",
    Route.HOLD: "A question is open: answer it first.",
    Route.QUARANTINE: "A safety flag: keep it apart.",
}
# As the command line wrote them into the summary of a lot that was added there.
_FLAG = re.compile(r"(?:(\w+)(?: = \S+)? under \[(\w+)\] in [\w-]+|(?<![\w'-])--([a-z][a-z-]+))")


def web_field(option: str, value: str) -> str:
    """The label of the option's field, or the place in the web app where it is set."""
    if option in _PLACES:
        return _PLACES[option]
    if option.startswith("read."):
        return "“Columns”, on the file's page"
    name = option.rpartition(".")[2].replace("_", " ")
    label = f"“{_FIELDS[option]}”" if option in _FIELDS else f"the setting “{name}”"
    return label + (value and f" set to {value}")


def without_server_paths(text: str, desk: Desk) -> str:
    """The text with each file named from its lot's folder."""
    for folder in (desk.store.folder.as_posix(), str(desk.store.folder)):
        inside = r"[/\\](?:lots[/\\]\d+[/\\](?:(?:files|intake)[/\\])?|\.uploading[/\\]\w+[/\\])?"
        text = re.sub(re.escape(folder) + inside, "", text).replace(folder, "the workspace")
    return text


def for_page(message: str, desk: Desk) -> str:
    """A message, or a text that was stored as one, in the web app's words."""
    text = without_server_paths(worded(message, web_field), desk)
    for command, place in _COMMANDS.items():
        text = text.replace(command, place)
    return _FLAG.sub(
        lambda found: web_field(found[3].replace("-", "_") if found[3] else f"{found[2]}.{found[1]}", ""), text
    )
