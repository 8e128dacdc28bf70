"""The fast tests: one module or package each, which needs no other registration.

A module names its test `TEST`. When the features of a test change, its `version` rises, and the module keeps the
earlier test in `EARLIER_VERSIONS`, so that stored models go on giving the same estimates.
"""

import importlib
import pkgutil
from functools import cache

from cellsift.core.errors import UsageError
from cellsift.core.wording import quoted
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
    for test in all_tests():
        if test.name == name:
            return test
    raise UsageError(f"option --test cannot be {quoted(name)}: choose one of {', '.join(t.name for t in all_tests())}.")


def stored_version(name: str, version: int) -> FastTest | None:
    """The version of a test that a model was fitted to, if this cellsift has it."""
    return next((test for tests in _versions() for test in tests if (test.name, test.version) == (name, version)), None)
