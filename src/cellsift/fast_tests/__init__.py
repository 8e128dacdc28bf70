"""The fast tests: short measurements from which a cell's capacity can be estimated.

To add a fast test:

1. Add a module to this package. `discharge.py` is a good one to copy. A larger test can be a package, like `pulse/`.
2. In it, subclass `cellsift.fast_tests.base.FastTest`, whose docstring explains each method.
3. End the module with ``TEST = YourTest()``. cellsift finds it by that name, so there is no list to extend.
4. Add a simulated bench of the same name to `BENCHES` in `cellsift.simulation.benches`.
   `tests/fast_tests/test_contract.py` then checks the new test as it checks the others.

To change the features of a released test, raise its `version`, and keep an instance of the old class in the module's
tuple ``EARLIER_VERSIONS``. Stored models then go on giving the same estimates.
"""

import importlib
import pkgutil
from functools import cache

from cellsift.core.errors import UsageError
from cellsift.fast_tests.base import FastTest

__all__ = ["FastTest", "all_tests", "stored_version", "test_named"]


@cache
def _versions() -> tuple[tuple[FastTest, ...], ...]:
    """Each test's versions, the current one first."""
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    found = ((module.TEST, *getattr(module, "EARLIER_VERSIONS", ())) for module in modules if hasattr(module, "TEST"))
    return tuple(sorted(found, key=lambda versions: versions[0].precedence))


def all_tests() -> list[FastTest]:
    """The current version of each test, in order of precedence."""
    return [versions[0] for versions in _versions()]


def test_named(name: str) -> FastTest:
    """The current version of the test with this name."""
    if name not in (tests := {test.name: test for test in all_tests()}):
        cause = "option {@test} cannot be {name:quoted}: choose one of {choices}"
        raise UsageError("unknown-test", cause, name=name, choices=", ".join(tests))
    return tests[name]


def stored_version(name: str, version: int) -> FastTest | None:
    """The version of a test that a model was fitted to, if this cellsift has it."""
    return next((test for tests in _versions() for test in tests if (test.name, test.version) == (name, version)), None)
