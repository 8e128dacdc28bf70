"""The fast tests: short measurements from which a cell's capacity can be estimated.

To add one, subclass `cellsift.fast_tests.base.FastTest` in a new module, as `discharge.py` does, and end the module
with ``TEST = YourTest()``. Then add a simulated bench of the same name to `BENCHES` in `cellsift.simulation.benches`,
and `tests/fast_tests/test_contract.py` checks the new test as it checks the others.
"""

import importlib
import pkgutil
from copy import copy
from functools import cache

from cellsift.core.errors import UsageError
from cellsift.fast_tests.base import FastTest


@cache
def all_tests() -> list[FastTest]:
    """The current version of each test, in order of precedence."""
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return sorted((module.TEST for module in modules if hasattr(module, "TEST")), key=lambda test: test.precedence)


def test_named(name: str) -> FastTest:
    if name not in (tests := {test.name: test for test in all_tests()}):
        cause = "option {@test} cannot be {name:quoted}: choose one of {choices}"
        raise UsageError("unknown-test", cause, name=name, choices=", ".join(tests))
    return tests[name]


def stored_version(name: str, version: int) -> FastTest | None:
    """The version of a test that a model was fitted to, if this cellsift has it."""
    test = next((copy(test) for test in all_tests() if test.name == name and 1 <= version <= test.version), None)
    if test:
        test.version = version
    return test
