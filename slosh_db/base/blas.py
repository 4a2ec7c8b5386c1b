"""Keep BLAS on one thread where more would only be in the way.

Its threads spin as they wait for each other. Where the server keeps the cores busy, that made many
small products several times slower than one thread is.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

_limiting = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Also a decorator. The limit is the whole process's, so only one caller sets and lifts it."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _pools().limit(limits=1):
            yield
    finally:
        _limiting.release()


def one_thread_of_two() -> AbstractContextManager[None]:
    """For large products, which gain from more threads unless the server needs the only other."""
    two = all(pool["num_threads"] == 2 for pool in _pools().info())
    return one_thread() if two else nullcontext()


@cache
def _pools() -> Any:
    return import_module("threadpoolctl").ThreadpoolController().select(user_api="blas")
