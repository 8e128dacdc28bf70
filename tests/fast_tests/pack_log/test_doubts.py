"""A pack's verdict when the stated cells do not fit the log, and when its logs tell of different times."""

import numpy as np
import polars as pl
import pytest

import cellsift
from cellsift.cli.summaries import screening_lines
from cellsift.core.chemistry import CHEMISTRIES

from helpers import csv


def discharge(folder, chemistry, top=1.0, bottom=0.0):
    """Eight cells of about 50 Ah at 10 A, between these states of charge."""
    current_a = np.r_[np.zeros(10), np.full(int(300 * (top - bottom)) - 1, -10.0), np.zeros(10)]
    soc = top + np.cumsum(current_a)[:, None] / 60 / (50 + 0.1 * np.arange(8))
    return log(
        folder,
        "use.csv",
        60,
        current_a,
        np.interp(soc, *CHEMISTRIES[chemistry].ocv_curve()) + 0.001 * current_a[:, None],
    )


def log(folder, name, every_s, current_a, volts):
    cells = {f"Cell{number}": cell_v.round(4) for number, cell_v in enumerate(volts.T, 1)}
    return csv(pl.DataFrame({"time_s": every_s * np.arange(len(volts)), "current_a": current_a, **cells}), folder, name)


def doubts(result):
    return [text.code for text in result.warnings if text.code in ("other-chemistry", "impossible-capacity")]


@pytest.mark.parametrize(
    ("true", "stated", "nominal", "span", "code"),
    [
        ("nmc", "lfp", 50, (0.9, 0.3), "other-chemistry"),
        ("nmc", "lfp", None, (0.6, 0.3), "other-chemistry"),
        ("lfp", "nmc", 50, (0.9, 0.2), "other-chemistry"),
        ("lfp", "lmo", None, (1, 0), "other-chemistry"),
        ("lfp", "lfp", 20, (1, 0), "impossible-capacity"),
        ("nmc", "nmc", 20, (0.8, 0.3), "impossible-capacity"),
    ],
)
def test_no_capacity_is_given_for_other_cells(tmp_path, true, stated, nominal, span, code):
    result = cellsift.screen(discharge(tmp_path, true, *span), chemistry=stated, nominal=nominal)
    (pack,) = result.summary["packs"]
    assert set(doubts(result)) == {code}
    assert [key for key in pack if key.endswith("_ah")] == [] and pack["verdict"] in ("open", "cannot-tell")
    assert result.cells["capacity_ah"].count() == result.summary["counts"]["reuse"] == 0
    for text in (result.report(), "\n".join(screening_lines(result.summary))):
        assert "no capacity is given" in text and "Usable now" not in text


@pytest.mark.parametrize(
    ("true", "stated", "span"),
    [
        ("lfp", "lfp", (1, 0)),
        ("lfp", "lfp", (0.65, 0.4)),
        ("nmc", "nmc", (1, 0)),
        ("nmc", "lmo", (1, 0)),
        ("nmc", "nmc", (0.19, 0.05)),  # as low and as flat as LFP
        ("lfp", None, (1, 0)),
    ],
)
def test_the_right_cells_keep_their_capacity(tmp_path, true, stated, span):
    result = cellsift.screen(discharge(tmp_path, true, *span), chemistry=stated, nominal=50)
    (pack,) = result.summary["packs"]
    assert doubts(result) == [] and pack["usable_low_ah"] <= 50
    assert max(value or 0 for key, value in pack.items() if key.endswith("_ah")) <= 75
    drawn = "capacity against the typical" in result.report()
    assert drawn == (pack["basis"] == "log")


@pytest.mark.parametrize(
    ("stated", "volts", "asked", "quarantined"),
    [
        ("lfp", [4.15] * 10, True, 10),
        ("lfp", [3.75] * 10, True, 0),
        ("nmc", [3.29, 3.31] * 5, True, 0),
        ("lfp", [3.3] * 7 + [4.1] * 3, False, 3),
        ("lfp", [3.55] * 10, False, 0),
        ("nmc", [3.1, 3.2, 3.3, 3.4, 3.5] * 2, False, 0),
        ("nmc", [4.15] * 10, False, 0),
    ],
)
def test_a_tables_voltages_against_its_chemistry(stated, volts, asked, quarantined):
    table = pl.DataFrame({"cell_id": list("abcdefghij"), "capacity_ah": 2.4, "ocv_v": volts})
    result = cellsift.screen(table, chemistry=stated, nominal=2.6)
    counts = result.summary["counts"]
    assert (counts["quarantine"], counts["hold"]) == (quarantined, (10 - quarantined) * asked)
    assert ["Which chemistry" in question for question in result.questions["question"]] == [True] * asked


@pytest.mark.parametrize("leak_v", [0, 0.1])
def test_a_later_rest_with_a_low_cell_and_perhaps_a_leak(tmp_path, leak_v):
    volts = np.full((100, 8), 3.7)
    volts[:, 1] -= 0.04
    volts[:, 4] -= np.linspace(0, leak_v, 100)
    logs = [discharge(tmp_path, "nmc"), log(tmp_path, "rest.csv", 600, 0.0, volts)]
    result = cellsift.screen(logs, nominal=50, read={"one_pack": True})
    (pack,) = result.summary["packs"]
    weak, low = ([cell["cell_id"] for cell in pack[key]] for key in ("weak_cells", "low_cells"))
    assert (weak, low) == (["Cell5"] * bool(leak_v), ["Cell2"])
    for text in (result.report(), "\n".join(screening_lines(result.summary))):
        assert "Usable at the time of use.csv" in text and "Low in charge" in text
        assert ("a cell slowly loses charge" in text, "The pack gives less" in text) == (not leak_v, bool(leak_v))


@pytest.mark.parametrize(("later_ah", "worn"), [([50] * 7 + [25], [7]), ([25] * 8, [*range(8)]), ([50] * 8, [])])
def test_the_worse_of_a_packs_logs_counts(tmp_path, later_ah, worn):
    current_a = np.r_[np.zeros(10), np.full(6 * min(later_ah) - 1, -10.0), np.zeros(10)]
    soc = 1 + np.cumsum(current_a)[:, None] / 60 / (later_ah + 0.05 * np.arange(8))
    volts = np.interp(soc, *CHEMISTRIES["nmc"].ocv_curve()) + 0.001 * current_a[:, None]
    logs = [discharge(tmp_path, "nmc"), log(tmp_path, "later.csv", 60, current_a, volts)]
    result = cellsift.screen(logs, nominal=50, chemistry="nmc", read={"one_pack": True})
    assert (result.cells["route"] != "reuse").arg_true().to_list() == worn
    assert result.summary["verdict"] == ("open" if worn else "keep")


def test_the_tiles_are_numbered_and_a_trifle_has_no_strong_colour(tmp_path):
    result = cellsift.screen(discharge(tmp_path, "nmc"), nominal=50)
    assert "capacity_from" not in result.summary["packs"][0]
    tiles = next(figure for title, figure in result._figures().items() if "capacity against the" in title)["data"][0]
    assert tiles["text"] == list("12345678") and tiles["zmin"] < 88
