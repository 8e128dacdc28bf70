"""The manual's commands and examples are run as written."""

import re
import shlex
import shutil

import fastexcel
import polars as pl
import pytest

import cellsift
from cellsift.core.settings import load_settings

from helpers import ROOT, data, write

README = (ROOT / "README.md").read_text(encoding="utf-8")
FIRST_SCREEN, WORKSHOP = README.split("## A day in the workshop")


def commands(text):
    # The tests of the web page start `serve`, which never returns.
    return [
        shlex.split(line)[1:] for line in re.findall(r"^cellsift .*", text, re.MULTILINE) if line != "cellsift serve"
    ]


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)[1]


@pytest.fixture(autouse=True)
def in_a_checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def test_the_first_screen(run):
    assert [run(*command).status for command in commands(FIRST_SCREEN)] == [0, 0, 0]


def test_the_day_in_the_workshop(run, tmp_path):
    workbook = shutil.copy(data("pulse", "tables", "LMO_10Ah_W_5000.xlsx"), tmp_path)
    measured = fastexcel.read_excel(workbook).load_sheet("SOC5").to_polars().select(cell_id="ID", capacity_ah="Q")
    for command in commands(WORKSHOP):
        if "results/suggested.csv" in command:
            measured.join(pl.read_csv("results/suggested.csv"), "cell_id", "semi").write_csv("results/suggested.csv")
        assert run(*command).status == 0, command
    assert pl.read_csv("next/cells.csv")["soh_low_pct"].count() == 75  # the model recognises its 20 references


def test_the_examples_of_settings(run, tmp_path):
    assert (
        load_settings({"config": write(tmp_path, block("settings.md", "toml"), "s.toml")}).read.columns["voltage_v"]
        == 3
    )
    assert (
        run("economics", "--scenario", write(tmp_path, block("economics.md", "toml"), "e.toml"), "-o", "out").status
        == 0
    )


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_from_four_deliveries_to_a_repaired_pack(run, tmp_path):
    workbook = data("pulse", "tables", "LMO_10Ah_W_5000.xlsx")
    measured = fastexcel.read_excel(workbook).load_sheet("SOC5").to_polars().select(cell_id="ID", capacity_ah="Q")
    for number, month in enumerate(("january", "february", "march", "april")):
        cellsift.features(workbook, soc=5).table.gather_every(4, number).write_csv(f"{month}.csv")
    failed = leaking = None
    for command in commands((ROOT / "docs" / "stock.md").read_text(encoding="utf-8")):
        for sheet in (word for word in command if word.endswith("suggested.csv")):
            measured.join(pl.read_csv(sheet), "cell_id", "semi").write_csv(sheet)
        if "found.csv" in command:
            failed, leaking = (pl.read_csv(f"plan/{name}.csv")["cell_id"][0] for name in ("assignments", "spares"))
            write(tmp_path, f"cell_id,note\n{leaking},leaking\n", "found.csv")
        assert run(*(failed if word == "CELL" else word for word in command)).status == 0, command
    stock, planned = pl.read_excel("stock.xlsx"), pl.read_csv("plan/assignments.csv")
    assert dict(stock["status"].value_counts().rows()) == {"shipped": 28, "built": 28, "failed": 1, "in-stock": 38}
    assert set(stock.filter(route="quarantine")["cell_id"]) == {failed, leaking}
    assert planned.group_by("pack_serial").agg(pl.n_unique("lot"))["lot"].min() > 1
    (new,) = set(stock.filter(pack_serial="PACK-00001")["cell_id"]) - set(planned["cell_id"])
    assert new != leaking and new in (tmp_path / "papers" / "datasheet.html").read_text(encoding="utf-8")
