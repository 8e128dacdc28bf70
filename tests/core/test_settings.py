import pytest

from cellsift import UsageError
from cellsift.core.settings import load_settings

from helpers import write


@pytest.mark.parametrize(("text", "nominal_ah"), [("21Ah", 21), ("2600 mAh", 2.6), ("2,5", 2.5), (3, 3)])
def test_nominal_capacities(text, nominal_ah):
    assert load_settings({"nominal": text}).nominal == nominal_ah


def test_options_overrule_the_file(tmp_path):
    config = write(
        tmp_path, 'reuse-limit = 70\nseed = 3\nchemistry = "LiFePO4"\n[grades]\na = 85\n', "s.toml", "utf-8-sig"
    )
    settings = load_settings({"config": config, "reuse_limit": 75})
    assert (settings.reuse_limit, settings.seed, settings.grades.a, settings.read.chemistry) == (75, 3, 85, "lfp")


@pytest.mark.parametrize(
    ("text", "message"),
    [("reuse_limt = 70", "Did you mean reuse_limit"), ("[grades]\nb = 90", "must fall"), ("seed = ", "not valid TOML")],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(UsageError, match=f"s.toml.*{message}"):
        load_settings({"config": write(tmp_path, text, "s.toml")})


@pytest.mark.parametrize(
    ("name", "value"), [("nominal", "big"), ("reuse_limit", 0.6), ("id_pattern", "("), ("chemistry", "lead")]
)
def test_a_wrong_option_is_named(name, value):
    with pytest.raises(UsageError, match=f"{name}= cannot be"):
        load_settings({name: value})


def test_a_section_given_to_the_library_adds_to_that_of_the_file(tmp_path):
    (tmp_path / "s.toml").write_text("chemistry = 'lfp'\n[read]\ndecimal = ','\n[grades]\na = 90\nb = 70")
    settings = load_settings({"config": tmp_path / "s.toml", "grades": {"a": 85}, "read": {"day_first": True}})
    assert (settings.grades.a, settings.grades.b) == (85, 70)
    assert (settings.read.chemistry, settings.read.decimal, settings.read.day_first) == ("lfp", ",", True)
