import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellsift
from cellsift.safety.hazard_words import Says, says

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
    ("header", "fields", "held"),
    [
        ("Leak test", ["yes", "yes", "no", "yes"], [2]),
        ("Leak check", ["no", "yes", "no", "no"], [1]),
        ("Leak free", ["Y", "N", "Y", "Y"], [1]),
        ("QC", ["✓", "✓", "x", "✓"], [2]),
        ("QC", ["x", "x", "x", "x"], []),
        ("Swelling (mm)", ["0.1", "0.2", "3.5", "0.1"], [2]),
        ("Label damaged", ["yes", "no", "no", "no"], []),
        ("Overcharge protection", ["Y", "N", "Y", "N"], []),
        ("Hottest reading", ["88F", "165F", "92F", "90F"], [1]),
        ("Passed", ["yes", "no - swollen", "NO!!", "yes, looks new"], [1, 2]),
        ("Water damage", ["no", "nope, bone dry", "no (stayed inside)", "yes, a little"], [3]),
        ("No swelling confirmed", ["TRUE", "FALSE", "TRUE", "TRUE"], [1]),
        ("Physical insp. (P/F)", ["P", "F", "P", "P"], [1]),
        ("Casing check", ["✓", "✓", "✗", "✓"], [2]),
        ("Rewrapped", ["yes", "no", "no", "no"], []),
        ("Damage checked by", ["AB", "CD", "AB", ""], []),
        ("Donor device", ["broken scooter", "flooded car", "laptop", ""], [1]),
        ("Temp", ["75", "82", "160", "79"], [2]),
        ("End V", ["2.4", "2.45", "2.4", "2.5"], []),
        ("V after 7 days", ["4.12", "4.18", "4.15", "4.17"], []),
    ],
)
def test_what_a_header_asks(tmp_path, header, fields, held):
    rows = "".join(f"c{i},2.4,2.6,nmc,{field}\n" for i, field in enumerate(fields))
    result = cellsift.screen(write(tmp_path, f"cell_id,capacity_ah,nominal_ah,chemistry,{header}\n{rows}"))
    assert (result.cells["route"] != "reuse").arg_true().to_list() == held


@pytest.mark.parametrize("text", ["burns", "burns on the wrap", "burns ltd to the wrap", "burns inc. the terminal"])
def test_burns_that_are_no_name(text):
    assert says(text) is Says.HEAT
