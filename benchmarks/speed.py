"""Each job beside its peer, in the same run: whole commands, start-up included. Name jobs to run only those."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from common import POINTS, data, print_table, pulse_lot, timed

import cellsift
from cellsift.simulation import benches
from cellsift.simulation.circuit import respond

Row = list[object]
LOOP = "import pandas, pathlib, sys\nfor path in pathlib.Path(sys.argv[1]).iterdir(): pandas.{}(path)"


def run(folder: Path, *arguments: object) -> tuple[float, float]:
    return timed("-m", "cellsift", *arguments, XDG_CACHE_HOME=str(folder / "cache"))


def row(name: str, own: tuple[float, float], peer: str = "", peer_s: float = 0.0) -> Row:
    return [name, own[0], round(own[1]), peer, *((peer_s, f"{own[0] / peer_s:.3f}") if peer else ("", ""))]


def against_loop(folder: Path, name: str, reader: str, *job: object) -> Iterator[Row]:
    """Of three rounds, in each of which the peer and the job run in turn, the one with the middle ratio."""
    rounds = []
    for _ in range(3):
        shutil.rmtree(folder / "cache", ignore_errors=True)
        rounds.append((timed("-c", LOOP.format(reader), folder / "lot")[0], run(folder, *job), run(folder, *job)))
    for own, peer, pairs in (
        (name, f"`pandas.{reader}`", [(first, peer_s) for peer_s, first, _ in rounds]),
        ("the same, cached", "its first run", [(again, first[0]) for _, first, again in rounds]),
    ):
        low, middle, high = sorted((row(own, run, peer, peer_s) for run, peer_s in pairs), key=lambda own: own[-1])
        yield [*middle[:-1], f"{middle[-1]} ({low[-1]}–{high[-1]})"]


def logs(folder: Path) -> Iterator[Row]:
    order = benches.LotSpec(5000, "nmc", 21.0, 0)
    cells, steps = order.draw_cells(), [(0.0, 50.0, 0.03)]
    for rate in (0.5, -0.5, 1.0, -1.0, 1.5):
        steps += [(21 * rate, 5.0, 0.03), (0.0, 75.0, 0.03)]
    time_s, current_a = benches.programme(steps)
    voltage_v = respond(cells, 0.04 + 5.25 / cells.capacity_ah, time_s, current_a).voltage_v
    for name in ("lot", "first"):
        (folder / name).mkdir()
    for i, cell_id in enumerate(order.cell_ids):
        log = benches.cell_log(order, time_s, current_a, voltage_v[:, i], i).head(15_000)
        for name in ("lot", "first")[: 1 + (i < 100)]:
            log.write_csv(folder / name / f"{cell_id}.csv")
    pl.DataFrame({"cell_id": order.cell_ids, "capacity_ah": cells.capacity_ah}).head(100).write_csv(folder / "r.csv")
    cellsift.screen(folder / "first", reference=folder / "r.csv", nominal=21).write(folder / "model")
    job = ("screen", folder / "lot", "--model", folder / "model" / "model.cellsift", "-o", folder / "out")
    yield from against_loop(folder, "`screen --model`, 5,000 logs of 15,000 rows", "read_csv", *job)


def steps(folder: Path) -> Iterator[Row]:
    (folder / "lot").mkdir()
    for i, path in enumerate(sorted(data("pulse", "step_tables").iterdir()) * 10):
        # Bytes after the end of a zip change nothing in it, but make each file another.
        (folder / "lot" / f"{path.stem}{i}.xlsx").write_bytes(path.read_bytes() + b" " * i)
    job = ("features", folder / "lot", "-o", folder / "features.csv")
    yield from against_loop(folder, "`features`, 50 Nebula step tables", "read_excel", *job)


def table(folder: Path, cells: int, references: int) -> tuple[Path, Path]:
    """Blends of the real LMO cells, with a little noise."""
    real, random = pulse_lot("LMO 10 Ah").filter(soc_pct=5).select(*POINTS, "capacity_ah"), np.random.default_rng(0)
    values, share = real.to_numpy(), random.uniform(0, 0.3, (cells, 1))
    blend = values[random.integers(95, size=cells)] * (1 - share) + values[random.integers(95, size=cells)] * share
    lot = pl.DataFrame(
        (blend + random.normal(0, 1e-4, blend.shape)).round(4), real.columns, orient="row"
    ).with_row_index("cell_id")
    lot.drop("capacity_ah").with_columns(nominal_ah=10).write_csv(folder / "lot.csv")
    lot.select("cell_id", "capacity_ah").head(references).write_csv(folder / "r.csv")
    return folder / "lot.csv", folder / "r.csv"


def million(folder: Path) -> Iterator[Row]:
    lot, reference = table(folder, 100, 100)
    cellsift.screen(lot, reference=reference).write(folder / "model")
    small, large = (
        run(
            folder,
            "screen",
            table(folder, n, 0)[0],
            "--model",
            folder / "model" / "model.cellsift",
            "-o",
            folder / "out",
        )
        for n in (100_000, 1_000_000)
    )
    yield row("`screen --model`, a table of 1,000,000 cells", large, "100,000 cells", small[0])


def fitting(folder: Path) -> Iterator[Row]:
    for cells, references in ((100, 20), (1000, 1000), (20_000, 5000)):
        lot, reference = table(folder, cells, references)
        yield row(
            f"`screen`, {cells:,} cells with {references:,} references",
            run(folder, "screen", lot, "--reference", reference, "-o", folder / "out"),
        )


def others(folder: Path) -> Iterator[Row]:
    own, peer = min(run(folder, "--help") for _ in range(5)), min(timed("-c", "import pandas") for _ in range(5))
    yield row("`cellsift --help`", own, "`import pandas`", peer[0])
    yield row(
        "`simulate discharge`, 10,000 cells",
        run(folder, "simulate", "discharge", "--cells", 10_000, "-o", folder / "sim"),
    )


def studies(folder: Path) -> Iterator[Row]:
    lot = data("pulse", "tables", "LMO_10Ah_W_5000.xlsx")
    yield row(
        "`evaluate`, all studies of the 95 LMO cells", run(folder, "evaluate", lot, "--soc", 5, "-o", folder / "out")
    )


def rows() -> Iterator[Row]:
    for job in (logs, steps, million, fitting, others, studies):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                yield from job(Path(scratch))


if __name__ == "__main__":
    print_table(["job", "seconds", "peak, MB", "peer", "its seconds", "ratio"], rows())
