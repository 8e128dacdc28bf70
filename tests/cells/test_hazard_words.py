import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellsift
from cellsift.cells.hazard_words import Says, says

from helpers import write

HAZARDS = [
    "no label, swollen", "not sure if swollen", "no dents but leaking", "don't use", "Do NOT reuse", "not OK",
    "won't hold charge", "slight bulge at neg end", "smells sweet", "0V on arrival", "aufgebläht", "鼓包", "leeking",
    "leak test failed", "not for packs", "no good", "case cracked, label damaged", "failed on the tester", "REJECT",
    "n.i.O.", "rev. polarity", "wouldn't trust this one", "getting fat", "not for resale", "from Burns Ltd, swollen",
]  # fmt: skip
HARMLESS = [
    "no damage", "no signs of swelling or leakage", "not swollen", "dent-free", "swelling: none", "leak test passed",
    "new heat shrink", "didn't get hot", "from a broken laptop", "label torn", "3.0 V on arrival", "not bad", "无鼓包",
    "checked for dents and leaks - none found", "no dents, leaks or rust", "not used yet", "retest", "undamaged",
    "BMS dead, cells fine", "UltraFire", "the tester failed, so it ran again", "hot pink wrap", "vent holes clear",
    "inverter failed", "geen lekkage", "hot glue residue on wrap", "sin golpes ni fugas", "Sold to Burns Ltd",
    "for Mr. Burns",
]  # fmt: skip


@pytest.mark.parametrize("text", HAZARDS)
def test_a_hazard(text):
    assert says(text) is Says.HAZARD


@pytest.mark.parametrize("text", HARMLESS)
def test_a_harmless_remark(text):
    assert says(text) not in (Says.HAZARD, Says.HEAT)


@given(st.sampled_from(HARMLESS), st.sampled_from(HAZARDS), st.booleans())
def test_a_harmless_remark_never_hides_a_hazard(harmless, hazard, first):
    assert says(f"{hazard}; {harmless}" if first else f"{harmless}; {hazard}") is Says.HAZARD


@given(st.text(max_size=60))
def test_any_text_gets_an_answer(text):
    assert says(text) in Says


@pytest.mark.parametrize(
    ("header", "fields", "routes"),
    [
        ("Leak test", ["yes", "yes", "no", "yes"], "hhhh"),
        ("Leak check", ["pass", "fail", "ok", ""], "rqrr"),
        ("Swollen", ["no", "very", "confirmed", "new"], "rqqq"),
        ("Condition", ["new", "like new", "very good", "all clear"], "rrrr"),
        ("Leak free", ["Y", "N", "Y", "Y"], "rqrr"),
        ("QC", ["✓", "✓", "x", "✓"], "rrqr"),
        ("QC", ["x", "x", "x", "x"], "hhhh"),
        ("Swelling (mm)", ["0.1", "0.2", "3.5", "0.1"], "rrqr"),
        ("Label damaged", ["yes", "no", "no", "no"], "hhhh"),
        ("Overcharge protection", ["Y", "N", "Y", "N"], "hhhh"),
        ("Hottest reading", ["88F", "165F", "92F", "90F"], "rqrr"),
        ("Passed", ["yes", "no - swollen", "NO!!", "yes, looks new"], "rqqr"),
        ("Water damage", ["no", "nope, bone dry", "no (stayed inside)", "yes, a little"], "rrrq"),
        ("No swelling confirmed", ["TRUE", "FALSE", "TRUE", "TRUE"], "rqrr"),
        ("Physical insp. (P/F)", ["P", "F", "P", "P"], "rqrr"),
        ("Casing check", ["✓", "✓", "✗", "✓"], "rrqr"),
        ("Rewrapped", ["yes", "", "", ""], "hrrr"),
        ("Damage checked by", ["AB", "CD", "AB", ""], "rrrr"),
        ("Donor device", ["broken scooter", "flooded car", "laptop", ""], "rqrr"),
        ("Temp", ["75", "82", "160", "79"], "hhqh"),
        ("End V", ["2.4", "2.45", "2.4", "2.5"], "rrrr"),
        ("V after 7 days", ["4.12", "4.18", "4.15", "4.17"], "rrrr"),
    ],
)
def test_what_a_header_asks(tmp_path, header, fields, routes):
    """`routes` has the first letter of each cell's."""
    rows = "".join(f'c{i},2.4,2.6,nmc,"{field}"\n' for i, field in enumerate(fields))
    result = cellsift.screen(write(tmp_path, f"cell_id,capacity_ah,nominal_ah,chemistry,{header}\n{rows}"))
    assert "".join(result.cells["route"].str.head(1)) == routes


@pytest.mark.parametrize(
    ("note", "route"),
    [("a bit puffy", "quarantine"), ("dent in the side", "quarantine"), ("leaks like a sieve", "quarantine"),
     ("undicht", "quarantine"), ("do not use", "quarantine"), ("from the fire door closer", "hold"),
     ("inte svullen", "hold"), ("leak somewhere", "hold"), ("went pop", "hold"), ("no swelling", "reuse")],
)  # fmt: skip
def test_only_a_plain_note_decides(tmp_path, note, route):
    result = cellsift.screen(write(tmp_path, f"cell_id,capacity_ah,Notes\na,2.4,{note}\n"), nominal=2.6)
    assert result.cells["route"].item() == route


@pytest.mark.parametrize("text", ["burns", "burns on the wrap", "burns ltd to the wrap", "burns inc. the terminal"])
def test_burns_that_are_no_name(text):
    assert says(text) is Says.HEAT
