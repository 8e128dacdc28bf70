"""Linear algebra on one thread. Its sums depend on the number of threads, and results must not."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast


@cache
def _thread_pools(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    if with_scipy:
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)
    return ThreadpoolController()


def one_thread(*, with_scipy: bool = False) -> AbstractContextManager[None]:
    """A context in which BLAS uses one thread. For small matrices that is also faster."""
    return cast(AbstractContextManager[None], _thread_pools(with_scipy).limit(limits=1))
