"""Put off loading the parts of SciPy and scikit-learn that they import, but that a screening does not use.

They take longer to load than a small lot takes to fit. Each still loads when a name in it is first asked for, so no
result can change. `importlib.util.LazyLoader` does not help here: a second `import` of its module loads it.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# List a package only if none of its modules is imported ahead of it, or if that module does not need it.
DEFERRED = ("numpy.f2py", "numpy.testing", "pandas", "scipy.spatial.transform", "scipy.stats", "sklearn.neighbors")


class _OnFirstUse(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        def load_and_get(name: str) -> Any:
            del vars(module)["__getattr__"]
            SourceFileLoader.exec_module(self, module)
            return getattr(module, name)

        vars(module)["__getattr__"] = load_and_get


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in DEFERRED or "distributed" in sys.modules:  # Dask imports in several threads
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _OnFirstUse(name, spec.loader.path)
        return spec


def defer_unused_imports() -> None:
    """Defer them from now on. This changes the whole process, so the library never does it."""
    sys.meta_path.insert(0, _Finder())
