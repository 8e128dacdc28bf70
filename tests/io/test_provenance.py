"""cellsift knows the files that it wrote itself."""

import cellsift

from helpers import pulse_steps, resistor, save, write


def test_litter_and_earlier_results_are_passed_over(tmp_path):
    save(resistor(pulse_steps()), tmp_path)
    for name in ("~$book.xlsx", ".hidden", ".git/config", "Thumbs.db"):
        write(tmp_path, "x", name)
    cellsift.screen(tmp_path).write(tmp_path / "results")
    cellsift.features(tmp_path).write(tmp_path / "features.csv")
    assert [file["file"] for file in cellsift.inspect(tmp_path).files] == ["cell.csv"]
