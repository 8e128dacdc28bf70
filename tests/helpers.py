"""Small inputs whose right answers can be worked out by hand."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from cellsift.core.records import Labels, Trace
from cellsift.core.settings import ReadOptions
from cellsift.io.reading import read_file

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("CELLSIFT_DATA", ROOT.parent / "shared" / "data"))
RATES = (0.5, -0.5, 1.0, -1.0, 1.5)


def data(*parts):
    path = DATA.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"the public data is not at {path}; set CELLSIFT_DATA")
    return path


def write(folder, text, name="cell.csv", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return path


def read(path, **options):
    return list(read_file(path, ReadOptions(**options)))


def sampled(steps, every=0.1):
    """Times and currents for steps of (current, duration)."""
    current_a = np.concatenate([np.full(round(duration / every), float(current)) for current, duration in steps])
    return (np.arange(len(current_a)) * every).round(6), current_a


def resistor(steps, every=0.1, ohm=0.05, rest_v=3.6, cell_id="cell"):
    """A cell that is nothing but a voltage and a resistance."""
    time_s, current_a = sampled(steps, every)
    return Trace(Labels(cell_id), time_s, current_a, rest_v + ohm * current_a)


def pulse_steps(nominal_ah=2.0, width_s=5.0, rest_s=25.0, rates=RATES):
    return [(0, 10), *(step for rate in rates for step in ((rate * nominal_ah, width_s), (0, rest_s)))]


def save(trace, folder, name=None):
    path = folder / (name or f"{trace.labels.cell_id}.csv")
    path.parent.mkdir(parents=True, exist_ok=True)
    pl.DataFrame({"time_s": trace.time_s, "current_a": trace.current_a, "voltage_v": trace.voltage_v}).write_csv(path)
    return path


def pulse_table(cells=40, seed=0, low=0.5, high=0.95, rest_v=3.6):
    """Turning points of 2 Ah cells whose creep under a pulse goes with 1 / SOH, and the truth."""
    random = np.random.default_rng(seed)
    soh = random.permutation(np.linspace(low, high, cells))
    jump, creep = 0.05 * random.uniform(0.9, 1.1, cells), 0.02 / soh
    points = [rest_v + 0.05 / soh + random.normal(0, 0.004, cells)]
    for rate in RATES:
        for change in (jump, creep, -jump, -0.9 * creep):
            points.append(points[-1] + rate * change + random.normal(0, 1e-4, cells))
    ids = [f"c{i:03d}" for i in range(cells)]
    voltages = {f"u{i}_v": point.round(4) for i, point in enumerate(points, 1)}
    table = pl.DataFrame({"cell_id": ids, "nominal_ah": 2.0, "pulse_width_s": 5.0, **voltages})
    return table, pl.DataFrame({"cell_id": ids, "capacity_ah": (2 * soh).round(4)})


def csv(table, folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    table.write_csv(folder / name)
    return folder / name


def by_id(result, column):
    return dict(result.cells.select("cell_id", column).iter_rows())


def mape_pct(result, truth):
    both = result.cells.filter(capacity_source="estimated").join(truth, "cell_id", suffix="_true")
    assert both.height
    return 100 * (both["capacity_ah"] / both["capacity_ah_true"] - 1).abs().mean()
