import polars as pl
import pytest

import cellsift

from helpers import ROOT, csv, pulse_steps, pulse_table, resistor, save


def unfamiliar(result):
    return result.cells["flags"].str.contains("unfamiliar").fill_null(False)


def test_a_test_has_the_temperature_at_which_it_started(tmp_path):
    log = pl.read_csv(save(resistor(pulse_steps()), tmp_path))
    heated = pl.when(pl.col("time_s") > 10).then(30.0).when(pl.col("time_s") == 4).then(22.0).alias("Temp (°C)")
    assert cellsift.features(csv(log.with_columns(heated), tmp_path, "t.csv")).table["temperature_c"].to_list() == [22]
    assert "temperature_c" not in cellsift.features(tmp_path / "cell.csv").table.columns


def test_a_table_of_pulses_from_a_warmer_room_is_unfamiliar(tmp_path):
    table, truth = pulse_table(16)
    tests = csv(table.with_columns(temperature_c=pl.Series([22.0] * 13 + [24, None, 30])), tmp_path, "t.csv")
    with_temperature, without = (
        cellsift.screen(path, reference=csv(truth.head(13), tmp_path, "r.csv"))
        for path in (tests, csv(table, tmp_path, "plain.csv"))
    )
    assert (unfamiliar(with_temperature) != unfamiliar(without)).arg_true().to_list() == [15]


@pytest.mark.parametrize("test", ["discharge", "window"])
def test_logs_from_a_warmer_room_are_unfamiliar(tmp_path, test):
    cellsift.simulate(test, cells=24, references=12, seed=1).write(tmp_path)
    for temperature_c in (22, 24, 30):
        for path in (tmp_path / "input").iterdir():
            csv(pl.read_csv(path).with_columns(temperature_c=temperature_c), tmp_path / f"{temperature_c}", path.name)
    cellsift.screen(tmp_path / "22", reference=tmp_path / "reference.csv").write(tmp_path / "out")
    model, released = tmp_path / "out" / "model.cellsift", ROOT / "tests" / "frozen" / f"format-1-{test}.cellsift"
    assert unfamiliar(cellsift.screen(tmp_path / "24", model=model)).mean() < 0.25
    warm = cellsift.screen(tmp_path / "30", model=model)
    assert unfamiliar(warm).filter(warm.cells["capacity_source"] == "estimated").all()
    assert unfamiliar(cellsift.screen(tmp_path / "30", model=released)).mean() < 0.25  # it knows no temperature
