"""How the web page names an option in a message."""

SOURCE = "web app"  # of an entry in the history
_FIELDS = {
    "nominal": "“Nominal capacity”",
    "chemistry": "“Chemistry”",
    "reuse_limit": "“Reuse limit”",
    "soc": "“State of charge”",
    "model": "“Model of an earlier lot”",
    "layout": "“Layout”",
    "packs": "“Packs”",
    "reference": "“Capacities”",
    "intake": "“Intake list”",
}


def web_field(option: str, value: str) -> str:
    """The label of the option's field, or else the name of the setting."""
    return (_FIELDS.get(option) or f"the setting {option}") + (value and f" set to {value}")
