"""Keep BLAS on one thread while it multiplies many small matrices.

Its threads spin as they wait for each other. Where the server keeps the cores busy, that made such
work several times slower than one thread is.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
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


@cache
def _pools() -> Any:
    return import_module("threadpoolctl").ThreadpoolController().select(user_api="blas")
