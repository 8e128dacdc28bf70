"""However a fault is written down, and wherever it is given, its cell must not reach a pack."""

import polars as pl
import pytest

import cellsift

from helpers import by_id, csv, write

FAULTS = [
    ("damaged", "no", "yes", "damaged"),
    ("damaged", "", "?", "damaged"),
    ("damaged,visible damage", "no,no", "no,yes", "damaged"),
    ("Swollen", "no", "yes", "damaged"),
    ("Swelling", "no", "yes", "damaged"),
    ("Leak", "", "x", "damaged"),
    ("Physical damage", "FALSE", "TRUE", "damaged"),
    ("Visual inspection", "pass", "FAIL", "damaged"),
    ("Vent intact?", "yes", "no", "damaged"),
    ("Notes", "no sign of swelling", "a bit puffy", "damaged"),
    ("Notes", "", "HEATER", "overheated"),
    ("flags", "ok", "weird", "damaged"),
    ("Max temp (C)", "41", "75", "overheated"),
    ("Peak °F", "104", "167", "overheated"),
    ("Start V", "3.3", "0.4", "over-discharged"),
    ("Incoming voltage (mV)", "3300", "40", "over-discharged"),
    ("OCV", "3.3", "dead", "over-discharged"),
    ("Arrival V", "4.2", "4.6", "overcharged"),
    ("V after 30 days", "4.15", "3.2", "self-discharge"),
    ('Charged V,"OCV, 2 weeks"', "3.8,3.79", "4.2,4.0", "self-discharge"),
    ("insulation_megaohm", "500", "0.01", "low-insulation"),
    ("ocv_v", "3.6", "0.3", "over-discharged"),
    ("flags", "", '"Self discharge, unfamiliar"', "self-discharge"),
]
VOLTAGES = [
    ("ocv_1,date_1,ocv_2,date_2", "3.7,2026-03-01,3.7,2026-03-11", "3.7,2026-03-01,3.5,2026-03-11", "self-discharge"),
    ("ocv_1,ocv_2", "3.7,3.7", "0.5,0.4", "over-discharged"),
    ("Arrival voltage (V),Voltage drop (V)", "3.7,0.01", "0.5,0.01", "over-discharged"),
]


def sheet(folder, header, good, bad, name="sheet.csv", number=""):
    rows = f"bad{number},1.8,2,{bad}\ngood{number},1.8,2,{good}\n"
    return write(folder, f"cell_id,capacity_ah,nominal_ah,{header}\n{rows}", name)


@pytest.fixture
def plain(tmp_path):
    return write(tmp_path, "cell_id,capacity_ah,nominal_ah\nbad,1.8,2\ngood,1.8,2\n", "plain.csv")


@pytest.mark.parametrize(("header", "good", "bad", "flag"), [*FAULTS, *VOLTAGES])
def test_screen_quarantines_it(tmp_path, header, good, bad, flag):
    result = cellsift.screen(sheet(tmp_path, header, good, bad))
    assert result.cells.select("route", "flags").rows() == [("quarantine", flag), ("reuse", None)]


def sheets(folder, faults):
    """A sheet for each fault, with a bad and a good cell of its own; a plain list of all; and the bad cells' flags."""
    paths = [sheet(folder, *fault[:3], f"{i}.csv", f"{i:02}") for i, fault in enumerate(faults)]
    ids = [f"{name}{i:02}" for name in ("bad", "good") for i in range(len(faults))]
    listed = csv(pl.DataFrame({"cell_id": ids, "capacity_ah": 1.8, "nominal_ah": 2}), folder, "plain.csv")
    return paths, listed, {f"bad{i:02}": fault[3] for i, fault in enumerate(faults)}


@pytest.mark.parametrize("role", ["inputs", "reference", "intake"])
def test_it_counts_in_every_role_and_in_the_written_table(tmp_path, role):
    paths, listed, flags = sheets(tmp_path, [*FAULTS, *VOLTAGES])
    result = cellsift.screen(**{"inputs": listed, role: paths}, chemistry="nmc", jobs=1)
    routes = {name: "quarantine" if name in flags else "reuse" for name in result.cells["cell_id"]}
    assert by_id(result, "flags") == dict.fromkeys(routes) | flags and by_id(result, "route") == routes
    result.write(tmp_path / "out")
    assert by_id(cellsift.screen(tmp_path / "out" / "cells.csv"), "route") == routes


@pytest.mark.parametrize("given", ["as cells", "as routed cells", "as an intake"])
def test_regroup_leaves_it_out(tmp_path, given):
    faults = [*FAULTS, *VOLTAGES, ("route", "", "Quarantine", "damaged")]
    if given == "as routed cells":
        faults = [(f"{header},route", f"{good},reuse", f"{bad},reuse", flag) for header, good, bad, flag in FAULTS]
    paths, listed, flags = sheets(tmp_path, faults)
    cells, intake = (listed, paths) if "intake" in given else (paths, None)
    plan = cellsift.regroup(cells, "1s1p", intake=intake, chemistry="nmc")
    spares = plan.spares.select("cell_id", "route", pl.col("flags").str.split("|")).sort("cell_id").rows()
    assert [(name, route) for name, route, _ in spares] == [(name, "quarantine") for name in flags]
    assert all(flags[name] in found for name, _, found in spares)


def test_the_reason_quotes_the_column_and_the_value_all_the_way_to_the_build_sheet(tmp_path, plain, run):
    intake = sheet(tmp_path, "Start V,Remarks", "3.3,", "0.4,<b>leaking</b>")
    cause = 'marked as damaged: "<b>leaking</b>" (Remarks); its voltage fell below the lowest safe one: 0.4 V (Start V)'
    assert run("screen", plain, "--intake", intake, "-o", tmp_path / "out").status == 0
    assert pl.read_csv(tmp_path / "out" / "cells.csv")["reason"][0] == cause
    for cells in ([tmp_path / "out"], [plain, "--intake", intake]):
        assert run("regroup", *cells, "--layout", "1s1p", "-o", tmp_path / "packs").status == 0
        assert pl.read_csv(tmp_path / "packs" / "spares.csv")["reason"][0] == f"routed to quarantine: {cause}"
        assert "&lt;b&gt;leaking" in (tmp_path / "packs" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("role", ["inputs", "reference", "intake"])
@pytest.mark.parametrize("header", ["ESR", "DCIR (mΩ)", "mOhm"])
@pytest.mark.parametrize("cells", [4, 12])
def test_a_high_resistance_counts_in_any_table(tmp_path, role, header, cells):
    rows = "".join(f"c{i},2.4,2.6,{210 if i == 2 else 40 + i}\n" for i in range(cells))
    listed = write(tmp_path, f"cell_id,capacity_ah,nominal_ah,{header}\n{rows}")
    bare = csv(pl.read_csv(listed).drop(header), tmp_path, "bare.csv")
    held = cellsift.screen(**{"inputs": bare, role: listed}).cells.filter(route="quarantine")
    assert held.select("cell_id", "reason").rows() == [
        ("c2", f"its resistance is far above the lot's: 210 mΩ ({header})")
    ]


def test_every_intake_list_counts(tmp_path, plain, run):
    lists = [write(tmp_path, f"cell_id,damaged\n{row}\n", f"{row}.csv") for row in ("bad,yes", "good,no")]
    assert run("screen", plain, "--intake", lists[0], "--intake", lists[1], "-o", tmp_path / "out").status == 0
    assert pl.read_csv(tmp_path / "out" / "cells.csv")["route"].to_list() == ["quarantine", "reuse"]


@pytest.mark.parametrize("role", ["intake", "reference"])
def test_a_fault_under_a_misspelt_id_holds_the_cell(tmp_path, plain, role):
    listed = "cell_id,capacity_ah,damaged\nBAD,1.8,{}\ngood,1.8,no\n"
    assert "'BAD'" in cellsift.screen(plain, **{role: write(tmp_path, listed.format("no"))}).warnings[-1]
    result = cellsift.screen(plain, **{role: write(tmp_path, listed.format("yes"))})
    assert by_id(result, "route") == {"bad": "hold", "good": "reuse"}


@pytest.mark.parametrize("role", ["inputs", "reference", "intake"])
@pytest.mark.parametrize(
    ("header", "good", "bad"), [("Notes", "", "went pop"), (VOLTAGES[0][0], VOLTAGES[0][1], "3.9,,3.0,")]
)
def test_what_cannot_be_judged_holds_the_cell(tmp_path, plain, role, header, good, bad):
    result = cellsift.screen(**{"inputs": plain, role: sheet(tmp_path, header, good, bad)})
    assert by_id(result, "route") == {"bad": "hold", "good": "reuse"}


def test_of_two_nominal_capacities_the_less_flattering_is_used(tmp_path):
    result = cellsift.screen(write(tmp_path, "cell_id,capacity_ah,nominal_ah\na,9,20\na,9,10\n"))
    assert result.cells.select("soh_pct", "route").row(0) == (45, "recycle")
    assert "disagree on the nominal_ah of a" in result.warnings[0]


def test_a_reuse_limit_that_is_set_holds_for_routed_cells_too(tmp_path):
    text = "cell_id,capacity_ah,nominal_ah,route\na,1.3,2,reuse\nb,1.7,2,reuse\nc,1.8,2,retest\n"
    for limit, placed in ((None, ["a", "b"]), (80, ["b"]), (50, ["a", "b"])):
        plan = cellsift.regroup(write(tmp_path, text), "1s1p", reuse_limit=limit)
        assert sorted(plan.assignments["cell_id"]) == placed


def test_an_estimate_without_an_interval_is_not_packed(tmp_path):
    text = "cell_id,capacity_ah,capacity_source\na,1.8,estimated\nb,1.8,measured\n"
    assert cellsift.regroup(write(tmp_path, text), "1s1p").spares.select("cell_id", "route").rows() == [("a", "retest")]


def test_a_capacity_typed_over_an_estimate_is_refused(lot, tmp_path):
    first = lot.result.cells.filter(capacity_source="estimated", route="reuse").head(1)
    with pytest.raises(cellsift.InputError, match="outside its own interval"):
        cellsift.regroup(csv(first.with_columns(capacity_ah=0.8), tmp_path, "cells.csv"), "1s1p")


def test_a_replacement_heeds_what_is_known_since(tmp_path):
    text = "cell_id,capacity_ah,pack\na,2,old-7\nb,2,old-7\nc,1.8,old-8\nd,1.5,old-9\n"
    plan = cellsift.regroup(write(tmp_path, text), "2s1p", packs=1)
    assert plan.assignments.select("pack", "intake_pack").rows() == [(1, "old-7")] * 2
    plan.write(tmp_path / "plan")

    def replaced(damaged):
        later = write(tmp_path, f"cell_id,capacity_ah,damaged\n{damaged},1.8,yes\n", "later.csv")
        return cellsift.regroup(later, replace="a", earlier=tmp_path / "plan").summary["replaced"]

    assert (replaced("d"), replaced("c")) == ({"a": "c"}, {"a": "d"})
    with pytest.raises(cellsift.InputError, match="b would stay in a pack"):
        replaced("b")
