import pkgutil
import subprocess
import sys

import cellsift


def test_every_public_name_exists_and_no_module_shares_one():
    assert all(getattr(cellsift, name) is not None for name in cellsift.__all__)
    modules = {module.name for module in pkgutil.iter_modules(cellsift.__path__)}
    assert modules.isdisjoint(cellsift.__all__)


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, cellsift.cli; print(sorted({'numpy', 'polars', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
