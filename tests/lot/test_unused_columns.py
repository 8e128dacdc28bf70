import json

import pytest

import cellsift

from helpers import by_id, write

LIST = "ID,Capacity (mAh),Colour,Bauch,Swelling\na,2400,red,nein,no\nb,2400,blue,ja,no\nc,2400,red,nein,no\n"


def test_an_unused_column_is_named_everywhere(run, tmp_path):
    intake = write(tmp_path, "ID,Shelf,Notes\na,7,ok\nb,8,\n", "intake.csv")
    screened = run("screen", write(tmp_path, LIST), "--intake", intake, "--nominal", 2.6, "-o", tmp_path / "out")
    planned = run("regroup", tmp_path / "out", "--layout", "1s2p", "-o", tmp_path / "packs")
    for done, folder in ((screened, tmp_path / "out"), (planned, tmp_path / "packs")):
        unused = json.loads((folder / "summary.json").read_bytes())["unused_columns"]
        assert [(entry["file"].split("/")[-1], entry["column"]) for entry in unused] == [
            ("cell.csv", "Colour"),
            ("cell.csv", "Bauch"),
            ("intake.csv", "Shelf"),
        ]
        page = (folder / "report.html").read_text(encoding="utf-8")
        assert all(f"'{entry['column']}'" in done.err and f">{entry['column']}<" in page for entry in unused)
        assert page.count("no data: not checked") == 7  # all but damage


def test_a_setting_gives_a_column_its_meaning_or_lets_it_be_ignored(tmp_path):
    meanings = {"bauch": "damaged", "Colour": "ignore"}
    result = cellsift.screen(write(tmp_path, LIST), nominal=2.6, read={"meanings": meanings})
    assert (by_id(result, "route")["b"], result.summary["unused_columns"], result.warnings) == ("quarantine", [], ())
    ignoring = cellsift.screen(
        write(tmp_path, LIST.replace("ja,no", "ja,yes")), nominal=2.6, read={"meanings": {"Swelling": "ignore"}}
    )
    assert by_id(ignoring, "route")["b"] == "reuse"


@pytest.mark.parametrize("test", ["pulse", "discharge", "window", "pack"])
def test_none_of_cellsifts_own_columns_is_listed(tmp_path, test):
    cellsift.simulate(test, cells=6, references=6).write(tmp_path)
    result = cellsift.screen(tmp_path / "input", reference=tmp_path / "reference.csv", estimator="linear")
    result.write(tmp_path / "out")
    assert result.summary["unused_columns"] == []
    assert cellsift.regroup(tmp_path / "out", "1s1p", packs=1).summary["unused_columns"] == []
