"""Work through a stream in batches of bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def batched(
    items: Iterable[T], size_of: Callable[[T], int], most_items: int, most_size: int
) -> Iterator[list[T]]:
    """A list ends as soon as it reaches either limit, so nothing is read ahead."""
    batch: list[T] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if len(batch) >= most_items or size >= most_size:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def overlapped(work: Callable[[T], R], batches: Iterable[T]) -> Iterator[R]:
    """As `map`, but a thread works on each batch while the caller's reads the next."""
    coming: Future[R] | None = None
    with ThreadPoolExecutor(1) as thread:
        for batch in batches:
            ready, coming = coming, thread.submit(work, batch)
            if ready is not None:
                yield ready.result()
        if coming is not None:
            yield coming.result()
