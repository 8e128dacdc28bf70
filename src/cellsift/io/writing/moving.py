"""Moving a file, which Windows refuses while any program has it or its target open."""

import os
import time
from pathlib import Path

OPEN_FILES_ARE_LOCKED = os.name == "nt"
_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6)  # our own choice: a second, in which a virus scanner is done with a new file


def move(path: Path, target: Path) -> Path:
    """`path.replace(target)`, which waits a little for a program that only looks at one of them."""
    for pause_s in _PAUSES_S if OPEN_FILES_ARE_LOCKED else ():
        try:
            return path.replace(target)
        except PermissionError:
            time.sleep(pause_s)
    return path.replace(target)
