"""One module or package per fast test. Each names its test `TEST`, and needs no other registration."""

import importlib
import pkgutil
from functools import cache

from cellsift.errors import UsageError
from cellsift.protocols.base import FastTest
from cellsift.wording import quoted

__all__ = ["FastTest", "all_tests", "test_named"]


@cache
def all_tests() -> tuple[FastTest, ...]:
    modules = (importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__))
    return tuple(sorted((module.TEST for module in modules if hasattr(module, "TEST")), key=lambda t: t.precedence))


def test_named(name: str) -> FastTest:
    for test in all_tests():
        if test.name == name:
            return test
    raise UsageError(f"option --test cannot be {quoted(name)}: choose one of {', '.join(t.name for t in all_tests())}.")
