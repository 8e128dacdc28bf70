"""What a screening takes away from the earlier one in its folder, since an option is easily forgotten."""

from contextlib import suppress
from pathlib import Path

from cellsift.api.screen import MODEL_FILE, Screening
from cellsift.core.messages import Message
from cellsift.core.wording import count
from cellsift.io.provenance import SUMMARY, read_manifest, unedited


def losses(result: Screening, folder: Path) -> list[str]:
    """A warning if the results in the folder had references, faults or a model that the new ones lack."""
    earlier, new, notes = read_manifest(folder / SUMMARY), result.summary, []
    if earlier is None or earlier.get("command") != "screen":
        return []
    with suppress(LookupError, TypeError):  # a summary that was edited may lack anything
        if (before := earlier["counts"]["measured"]) > new["counts"]["measured"]:
            notes.append(f"had {count(before, 'measured cell')}, and these have {new['counts']['measured']:,}")
        for flag, now in new["safety_checks"].items():
            if (before := earlier["safety_checks"][flag]["flagged"]) and not (now["checked"] or now["flagged"]):
                notes.append(f"flagged {count(before, 'cell')} as {flag}, and these have no data for that")
    if new["model"] is None and MODEL_FILE in unedited(folder, earlier):
        notes.append(f"had a {MODEL_FILE}, which is gone with them")
    if not notes:
        return []
    cause = "The earlier results in {folder} {losses}"
    remedy = "If this is the same lot, screen it again with every {@reference} and {@intake}"
    return [Message("results-lost", cause, remedy, folder=folder, losses="; they ".join(notes))]
