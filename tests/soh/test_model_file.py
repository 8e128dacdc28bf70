import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellsift
from cellsift.soh.model_file import load_model, model_bytes

from helpers import by_id, csv, pulse_table, write


def altered(model, folder, change):
    with zipfile.ZipFile(model) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(parts["manifest.json"])
    change(manifest, parts)
    with zipfile.ZipFile(folder / "bad.cellsift", "w") as archive:
        for name, content in (parts | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return folder / "bad.cellsift"


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def part(manifest, index):
    return manifest["model"]["members"][0]["predictor"]["parts"][index]["function"]


def process(manifest):
    return manifest["model"]["members"][0]["predictor"]["processes"][0]


@pytest.fixture(scope="module")
def tuned_model(lot, tmp_path_factory):
    """With enough references to have every kind of part."""
    return cellsift.screen(lot.tests, reference=lot.truth.head(26)).model.save(
        tmp_path_factory.mktemp("m") / "m.cellsift"
    )


def test_a_stored_model_gives_the_same_estimates(lot):
    again = by_id(cellsift.screen(lot.tests, model=lot.model), "soh_low_pct")
    estimated = lot.result.cells.filter(capacity_source="estimated")
    assert [again[cell_id] for cell_id in estimated["cell_id"]] == estimated["soh_low_pct"].to_list()
    assert model_bytes(load_model(lot.model)) == lot.model.read_bytes()


def test_a_stored_model_needs_no_scikit_learn(lot, tuned_model, tmp_path):
    tests = csv(pulse_table(200, seed=1)[0], tmp_path, "next.csv")
    code = f"""
import sys, cellsift
cellsift.screen({str(tests)!r}, model={str(tuned_model)!r}).report()
print(sorted({{"sklearn"}} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, p: m.update(format_version=99), "later cellsift"),
        (lambda m, p: p.pop("3.npy"), "a part is missing"),
        (lambda m, p: part(m, 0).update(offset=9.0), "stored estimates"),
        (lambda m, p: p.update({part(m, 0)["weights"]: npy(np.ones(2))}), "stored estimates"),
        (lambda m, p: p.update({part(m, -1)["roots"]: npy(np.array([10**9]))}), "stored estimates"),
        (lambda m, p: part(m, 0).update(type="FittedRegressor"), "wrong type"),
        (lambda m, p: process(m).update(scales=process(m)["centres"]), "stored estimates"),
        (lambda m, p: p.update({process(m)["noises"]: npy(np.full(6, np.nan))}), "stored estimates"),
        (lambda m, p: p.update({"0.npy": npy(np.array([{}], dtype=object))}), "an array is wrong"),
        (lambda m, p: m["model"]["examples"]["pulse"]["recipe"].update(pulses=99), "damaged"),
    ],
)
def test_a_damaged_model_names_the_cause(tuned_model, tmp_path, change, message):
    with pytest.raises(cellsift.InputError, match=f"(?s)bad.cellsift.*{message}"):
        load_model(altered(tuned_model, tmp_path, change))


@given(st.floats(0, 0.999))
def test_a_cut_model_is_refused(lot, tmp_path_factory, share):
    whole = lot.model.read_bytes()
    with pytest.raises(cellsift.InputError, match="damaged"):
        load_model(write(tmp_path_factory.getbasetemp(), whole[: int(share * len(whole))], "cut.cellsift"))
