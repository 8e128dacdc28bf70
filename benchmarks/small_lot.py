"""`screen` on 100 cells with 20 references, from the start of the command to its report, beside the last release.

Get that release with `git worktree add DIR c241685`, and give DIR/src.
"""

import argparse
import compileall
import resource
import tempfile
from pathlib import Path
from statistics import median

from common import print_table, timed
from speed import table

import cellsift


def screened(source: Path, lot: Path, reference: Path) -> tuple[float, float]:
    """The seconds on the clock and on the processor, with an empty cache."""
    start_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as scratch:
        command = ("-m", "cellsift", "screen", lot, "--reference", reference, "-o", Path(scratch, "out"))
        seconds, _ = timed(*command, PYTHONPATH=str(source), XDG_CACHE_HOME=scratch)
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start_s


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="the src folder of the last release")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if not (arguments.release / "cellsift").is_dir():
        parser.error(f"{arguments.release} holds no folder cellsift")
    compileall.compile_dir(arguments.release, quiet=1)  # as `timed` does for this version
    sources = Path(cellsift.__file__).parents[1], arguments.release.absolute()
    with tempfile.TemporaryDirectory() as folder:
        files = table(Path(folder), 100, 20)
        rounds = [[screened(source, *files) for source in sources] for _ in range(arguments.rounds)]
    rows = []
    for i, name in enumerate(("on the clock", "on the processor")):
        pairs = [(now[i], released[i]) for now, released in rounds]
        rows.append([name, *map(median, zip(*pairs, strict=True)), median(now / released for now, released in pairs)])
    print_table(["100 cells with 20 references", "seconds", "the last release", "ratio"], rows)
