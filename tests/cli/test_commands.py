import json

import polars as pl

from helpers import pulse_steps, resistor, save, write


def test_the_demo_says_that_it_is_simulated(run, tmp_path):
    result = run("demo", "-o", tmp_path / "demo")
    assert (result.status, result.err) == (0, "")
    assert "simulated" in result.out
    assert "This lot is simulated" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    cells, truth = (pl.read_csv(tmp_path / "demo" / name) for name in ("cells.csv", "lot/truth.csv"))
    assert 0.005 < (cells["capacity_ah"] / truth["capacity_ah"] - 1).abs().mean() < 0.04


def test_exit_statuses(run, tmp_path):
    path, out = save(resistor(pulse_steps()), tmp_path / "in"), tmp_path / "out"
    assert run("screen", path).status == run("screen", path, "-o", out, "--estimator", "magic").status == 2
    missing = run("screen", tmp_path / "nowhere", "-o", out)
    assert (missing.status, missing.out) == (1, "")
    assert "nowhere: no such file" in missing.err
    write(path.parent, "", "empty.csv")
    assert run("screen", path.parent, "-o", out, "--strict").status == 1
    assert not out.exists()
    done = run("screen", path.parent, "-o", out)
    assert done.status == 0
    assert "skipped: empty.csv" in done.err
    assert run("features", path, "-o", path, "--force").status == 1


def test_suggest_writes_a_table_to_fill_in(run, lot, tmp_path):
    assert run("suggest", lot.tests, "-n", 7, "-o", tmp_path / "s.csv").status == 0
    table = pl.read_csv(tmp_path / "s.csv")
    assert (table.columns, table["cell_id"].n_unique(), table["capacity_ah"].null_count()) == (
        ["cell_id", "capacity_ah"],
        7,
        7,
    )


def test_inspect(run, tmp_path):
    path = save(resistor(pulse_steps()), tmp_path)
    write(tmp_path, "time_s,voltage_v\n0,3.6\n1,3.6\n", "lacking.csv")
    good, lacking = json.loads(run("inspect", tmp_path, "--json").out)
    assert (good["records"][0]["test"], good["records"][0]["step_count"]) == ("pulse", 11)
    assert "current is missing" in lacking["error"]
    assert "test: pulse" in run("inspect", path).out
