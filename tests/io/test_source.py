import gzip

import pytest

import cellsift
from cellsift.io import source

from log_helpers import HEADER, one


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(cellsift.InputError, match="limit is 20,000"):
        one(tmp_path, "a," * 30_000 + "\n")
    monkeypatch.setattr(source, "_HARMLESS_BYTES", 1000)
    with pytest.raises(cellsift.InputError, match="unpacked size"):
        one(tmp_path, gzip.compress(HEADER.encode() + b"0,0,3.6\n" * 500_000))
