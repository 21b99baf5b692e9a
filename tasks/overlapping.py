"""Working on the next batches while the present one is committed."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")

#: Batches under way at once. Arrow, NumPy and hashing all release the interpreter's lock.
THREADS = 2


def overlapped(work: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """`map(work, items)`, in order, with a few items worked on ahead of their turn."""
    with ThreadPoolExecutor(THREADS, "trueup") as pool:
        ahead: deque[Future[B]] = deque()
        try:
            for item in items:
                # The context carries the flow run, so that a step is still a task of it.
                ahead.append(pool.submit(copy_context().run, work, item))
                if len(ahead) > THREADS:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()
