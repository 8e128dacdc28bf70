"""The library from a notebook: frames and results as input, models, and a user's own estimator."""

import importlib.util
import json
import os
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cellsift

from helpers import ROOT, by_id, csv, mape_pct, pulse_steps, pulse_table, resistor, save

TABLE, TRUTH = pulse_table(24, low=0.55)


def as_pandas(frame):
    return pd.DataFrame(frame.to_dict(as_series=False))


@pytest.fixture(scope="module")
def result():
    return cellsift.screen(TABLE, reference=TRUTH.head(12))


def log_of(cell_id, ohm, steps):
    trace = resistor(steps, ohm=ohm, every=0.5)
    return pl.DataFrame(
        {"Cell": cell_id, "Time (s)": trace.time_s, "Current (mA)": 1000 * trace.current_a, "U (V)": trace.voltage_v}
    )


def tables(ids, numbers):
    """One of each kind of table, with headers as users write them."""
    size, hertz = np.array(numbers[: len(ids)]), np.geomspace(5000, 0.05, 26)
    ohms = [0.02 + 0.01 * number / (1 + 1j * hertz / 20) for number in size]
    time_s = np.arange(0, 3000, 30.0)
    return {
        "cell list": pl.DataFrame({"ID": ids, "Capacity (mAh)": 1000 * size, "IR (mOhm)": 30 * size}),
        "pulse table": TABLE.head(len(ids)).with_columns(cell_id=pl.Series(ids)),
        "logs": pl.concat(
            log_of(cell_id, 0.03 * number, pulse_steps()) for cell_id, number in zip(ids, size, strict=True)
        ),
        "spectra": pl.concat(
            pl.DataFrame({"cell_id": cell_id, "frequency_hz": hertz, "z_real_ohm": z.real, "z_imag_ohm": z.imag})
            for cell_id, z in zip(ids, ohms, strict=True)
        ),
        "string log": pl.DataFrame(
            {"time_s": time_s, "current_a": -2.0} | {f"V{i}": 4.1 - time_s / 3000 / x for i, x in enumerate(size, 1)}
        ),
    }


@pytest.mark.parametrize("kind", ["cell list", "pulse table", "logs", "spectra", "string log"])
@settings(max_examples=2, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    ids=st.lists(st.from_regex(r"0[0-9]{2}|[A-Zé号][0-9]", fullmatch=True), min_size=4, max_size=5, unique=True),
    numbers=st.lists(st.integers(150, 250).map(lambda number: number / 100), min_size=5, max_size=5),
    note=st.sampled_from(["swollen", "fine", None]),
)
def test_a_frame_gives_the_result_of_the_same_file(tmp_path, kind, ids, numbers, note):
    inputs = {"inputs": tables(ids, numbers)[kind]}
    if kind != "string log":
        inputs["reference"] = pl.DataFrame({"Serial": ids[:1], "Capacity [Ah]": numbers[:1]})
        inputs["intake"] = pl.DataFrame({"cell_id": ids[:2], "Notes": [note, "ok"]})
    paths = {role: csv(frame, tmp_path, f"{role}.csv") for role, frame in inputs.items()}
    expected = cellsift.screen(**paths, nominal=2.5)
    for frames in (inputs, {role: as_pandas(frame) for role, frame in inputs.items()}):
        found = cellsift.screen(**frames, nominal=2.5)
        assert found.cells.drop("files").equals(expected.cells.drop("files"))
        assert [text.code for text in found.warnings] == [text.code for text in expected.warnings]


def test_a_pandas_index_and_a_column_of_mixed_values():
    capacities = pd.DataFrame({"capacity_ah": [2.0, "2.1", None]}, index=["a", "b", "c"])
    for frame in (capacities, capacities.rename_axis("Serial"), capacities.reset_index(names="cell_id")[::-1]):
        assert by_id(cellsift.screen(frame, nominal=2.5), "soh_pct") == {"a": 80, "b": 84, "c": None}


def test_the_summary_holds_a_hash_of_each_frame(result):
    other = cellsift.screen(TABLE.lazy(), reference=TRUTH.head(2))
    hashes = [{entry["file"]: entry["sha256"] for entry in each.summary["inputs"]} for each in (result, other)]
    assert hashes[0]["input frame"] == hashes[1]["input frame"]
    assert hashes[0]["reference frame"] != hashes[1]["reference frame"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"reference": TRUTH.rename({"capacity_ah": "size"})}, "reference frame.*capacity_ah"),
        ({"reference": TRUTH.with_columns(capacity_ah=pl.lit("large"))}, "reference frame.*large"),
        ({"reference": TRUTH["capacity_ah"]}, "the reference is a Series.*DataFrame"),
        ({"intake": {"c001": "swollen"}}, "the intake is a dict"),
        ({"estimator": LinearRegression}, "estimator=.*instance"),
    ],
)
def test_a_wrong_frame_is_named_in_pythons_terms(arguments, cause):
    with pytest.raises(cellsift.CellsiftError, match=cause) as caught:
        cellsift.screen(TABLE, **arguments)
    assert "--" not in str(caught.value)


def test_results_go_on_to_regroup_and_economics(result, tmp_path):
    result.write(tmp_path)
    from_file, plan = (
        cellsift.regroup(tmp_path / "cells.csv", "3s2p", packs=1),
        cellsift.regroup(result, "3s2p", packs=1),
    )
    for key in ("packs", "safety_checks"):
        assert plan.summary[key] == from_file.summary[key]
    assert cellsift.regroup(as_pandas(result.cells), "3s2p", packs=1).summary["packs"] == plan.summary["packs"]
    second = cellsift.regroup(plan, "3s2p", packs=1)
    assert second.assignments.height == 6 and not set(second.assignments["cell_id"]) & set(plan.assignments["cell_id"])
    assert cellsift.economics(result).summary["lot"] == cellsift.economics(tmp_path / "cells.csv").summary["lot"]


def test_read_gives_frames(tmp_path):
    (record,) = cellsift.read(save(resistor([(0, 1), (2, 1)], every=0.5, cell_id="7"), tmp_path))
    assert (record.kind, record.cell_id) == ("trace", "7")
    assert record.frame.to_dict(as_series=False) == {
        "time_s": [0, 0.5, 1, 1.5],
        "current_a": [0, 0, 2, 2],
        "voltage_v": [3.6, 3.6, 3.7, 3.7],
    }
    kinds = {name: cellsift.read(frame)[0] for name, frame in tables(["a", "b", "c", "d"], [2, 2.1, 2.2, 2.3]).items()}
    assert kinds["cell list"].frame["capacity_ah"].to_list() == pytest.approx([2, 2.1, 2.2, 2.3])
    assert kinds["spectra"].frame["z_imag_ohm"].max() < 0 and kinds["string log"].frame.shape == (100, 6)


def test_a_model_is_saved_loaded_and_grades(result, tmp_path):
    model, new = cellsift.load_model(result.model.save(tmp_path / "m.cellsift")), pulse_table(3, seed=3, low=0.6)[0]
    screened, columns = cellsift.screen(new, model=tmp_path / "m.cellsift").cells, ["soh_pct", "soh_low_pct", "route"]
    assert model.grade(new).equals(screened) and cellsift.screen(new, model=result.model).cells.equals(screened)
    assert model.grade(TABLE[20]).select(columns).equals(result.cells[20].select(columns))
    assert model.grade(new[0], intake=new[0].select("cell_id", damaged=True))["route"].item() == "quarantine"
    assert cellsift.screen(TABLE).model is None


def test_grading_never_merges_cells_or_hides_a_warning(result):
    with pytest.raises(cellsift.InputError, match="no cell_id column"):
        result.model.grade(TABLE.head(3).drop("cell_id"))
    assert result.model.grade(TABLE[20].drop("cell_id")).height == 1
    with pytest.warns(UserWarning, match="overrules"):
        result.model.grade(TABLE[20], nominal=2.1)
    assert result.model.grade(TABLE[20].with_columns(Notes=pl.lit("smashed corner")))["route"].item() != "reuse"


def test_a_users_estimator_gets_validation_and_intervals_but_no_model_file(tmp_path):
    pipeline = make_pipeline(StandardScaler(), RidgeCV())
    result = cellsift.screen(TABLE, reference=TRUTH.head(12), estimator=pipeline)
    assert (
        mape_pct(result, TRUTH) < 5 and result.cells["soh_low_pct"].count() == 12 and not hasattr(pipeline[1], "coef_")
    )
    assert result.summary["model"]["estimator"] == "Pipeline" and "model-not-stored" in [
        text.code for text in result.warnings
    ]
    assert {path.name for path in result.write(tmp_path)} >= {"cells.csv", "report.html", "summary.json"}
    assert (
        not (tmp_path / "model.cellsift").exists()
        and result.model.grade(TABLE[20])["soh_pct"][0] == result.cells["soh_pct"][20]
    )
    with pytest.raises(cellsift.UsageError, match="holds no code"):
        result.model.save(tmp_path / "m.cellsift")


def test_a_users_estimator_is_seeded_and_studied():
    trees = ExtraTreesRegressor(n_estimators=3)
    first, again = (cellsift.evaluate(TABLE, reference=TRUTH, study="features", estimator=trees) for _ in range(2))
    assert first.estimates.equals(again.estimates) and first.summary["settings"]["estimator"] == "ExtraTreesRegressor"


def test_results_are_short_in_a_notebook_and_keep_text_as_text(result):
    assert repr(result).startswith("<Screening: 24 cells") and len(repr(result)) < 120
    assert repr(result.model) == "<Model: 2 Ah, pulse, 12 references>"
    assert len(result.plots()["Estimated against measured"].data) >= 1 and cellsift.economics().plots()
    tagged = cellsift.screen(pl.DataFrame({"cell_id": ["<script>"], "capacity_ah": [2.0], "<img>": ["?"]}))
    assert "&lt;script&gt;" in (html := tagged._repr_html_()) and "<script>" not in html and "<img>" not in html


def test_the_notebook_runs_and_passes_mypy(tmp_path, monkeypatch, capsys):
    cells = json.loads((ROOT / "examples" / "from-a-frame-to-packs.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    (tmp_path / "notebook.py").write_text(code + "\nprint(plan, comparison['error_pct'].to_list())", encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path("notebook.py")
    assert capsys.readouterr().out.startswith("<Regrouping: 2 packs of 4s2p")
    checker = [sys.executable, "-m", "mypy", str(tmp_path / "notebook.py")]
    run = subprocess.run(
        checker, cwd=ROOT, env=os.environ | {"MYPYPATH": "src"}, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stdout


def test_the_page_of_public_names_is_up_to_date():
    spec = importlib.util.spec_from_file_location("make_api", ROOT / "docs" / "make_api.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == module.page(), "run docs/make_api.py"
