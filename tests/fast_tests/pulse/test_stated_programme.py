"""`pulse_rates` and `pulse_rest`, on the turning points of a plain resistor of 50 mΩ and 2 Ah."""

import polars as pl
import pytest

import cellsift

from helpers import csv, pulse_steps, pulse_table, resistor, save

PAPER = (0.5, -0.5, 1, -1, 2)  # Tao et al. (2024), section 2.1


def table_at(c_rates, **columns):
    points_v = [3.6, *(volts for rate in c_rates for volts in (3.6 + 0.1 * rate, 3.6 + 0.1 * rate, 3.6, 3.6))]
    return pl.DataFrame({"cell_id": "table", **{f"u{i}_v": [v] for i, v in enumerate(points_v, 1)}, **columns})


def test_the_command_line_states_the_papers_programme(run, tmp_path):
    options = "--nominal", "2Ah", "--pulse-rates", "0.5,-0.5,1,-1,2", "--pulse-rest", 25, "-o", tmp_path / "out.csv"
    assert run("features", csv(table_at(PAPER), tmp_path, "t.csv"), *options).status == 0
    assert pl.read_csv(tmp_path / "out.csv").select("pulse_currents_a", "rest_s").rows() == [("1|-1|2|-2|4", 25)]


@pytest.mark.parametrize("rates", [PAPER, "+0.5C, −0.5C, 1C, -1C, 2C", "0,5; -0,5; 1; -1; 2"])
@pytest.mark.parametrize("nominal", [2, None])
def test_a_resistor_answers_all_pulses_alike_only_at_the_right_rates(rates, nominal):
    def trend(**options):
        table = cellsift.features(table_at(PAPER), engineered=True, nominal=nominal, **options).table
        return table["p1_to_p5_jump_charge_trend_v_per_c_rate"].item()

    assert trend(pulse_rates=rates) == pytest.approx(0, abs=1e-6)
    assert trend() == pytest.approx(0.2 / 1.5 - 0.05 / 0.5, abs=1e-5)  # by default the fifth pulse is taken as 1.5C


def test_resistance_follows_the_stated_rates_and_a_model_keeps_them():
    rates = (1, -1, 2, -2, 3)
    found = cellsift.features(table_at(rates), nominal=2, pulse_rates=rates).table
    assert found["resistance_mohm"].item() == pytest.approx(50)
    table, truth = pulse_table(12)
    model = cellsift.screen(table, reference=truth, estimator="linear", pulse_rates=rates).model
    with pytest.warns(UserWarning, match="taken to follow one protocol"):
        assert model.grade(table_at(rates, nominal_ah=2.0))["resistance_mohm"].item() == pytest.approx(50)


def test_a_log_keeps_its_own_currents_and_is_flagged_if_they_are_others(tmp_path):
    csv(table_at(PAPER), tmp_path, "t.csv")
    for name, rates in (("same", PAPER), ("other", (*PAPER[:4], 1.5))):
        save(resistor(pulse_steps(rates=rates), cell_id=name), tmp_path)
    found = cellsift.features(tmp_path, nominal=2, pulse_rates=PAPER, pulse_rest=25).table
    assert found.select("cell_id", "pulse_currents_a", "flags").rows() == [
        ("other", "1|-1|2|-2|3", "other-protocol"),
        ("same", "1|-1|2|-2|4", None),
        ("table", "1|-1|2|-2|4", None),
    ]


def test_a_model_is_not_applied_to_another_programme(tmp_path):
    (table, truth), later = pulse_table(12), pulse_table(3, seed=1)[0]
    table, later = (tests.drop("rest_s", "pulse_currents_a", strict=False) for tests in (table, later))
    model = tmp_path / "m.cellsift"
    cellsift.screen(table, reference=truth, estimator="linear", pulse_rest=75).model.save(model)
    with pytest.raises(cellsift.InputError, match=r"fitted to pulses of \+0.5C, -0.5C, \+1C, -1C, \+1.5C"):
        cellsift.screen(later, model=model, pulse_rates=PAPER)
    with pytest.raises(cellsift.InputError, match="rests of 25 s, where pulses of 5 s with rests of 75 s"):
        cellsift.screen(later, model=model, pulse_rest=25)
    same = cellsift.screen(later, model=model, pulse_rates=(*PAPER[:4], 1.5), pulse_rest=75).cells
    assert same["soh_pct"].count() == 3 and same.equals(cellsift.screen(later, model=model).cells)


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ("0.5,-0.5,1", "5 pulses, but pulse_rates= gives 3 rates"),
        ("0.5,-0.5,1,-1,1,5", "gives 6 rates"),  # a decimal comma
        ("0.5,0.5,1,1,2", r"\+0.5C for P2, but the voltage moves the other way"),
    ],
)
def test_rates_that_the_voltages_contradict_are_refused(rates, cause):
    with pytest.raises(cellsift.InputError, match=cause):
        cellsift.features(table_at(PAPER), pulse_rates=rates)


@pytest.mark.parametrize("rates", ["", "fast", "0,5,-0,5", "1,nan", "1,inf", [1] * 11, {"a": 1}])
def test_rates_that_cannot_be_read_are_refused(rates):
    with pytest.raises(cellsift.UsageError, match="C-rate of each pulse"):
        cellsift.features(table_at(PAPER), pulse_rates=rates)
