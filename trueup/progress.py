"""How far a long job has come, for whoever is showing that. With nobody, it costs nothing."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

#: Called with what is being done, how much is done, and out of how much, if that is known.
listeners: list[Callable[[str, int, int | None], None]] = []


def tracked(
    label: str,
    items: Iterable[T],
    total: int | None,
    size: Callable[[T], int] = lambda _: 1,
) -> Iterator[T]:
    """`items`, with each one's `size` reported as done once the next is asked for."""
    done = 0
    for item in items:
        yield item
        done += size(item)
        del item  # it may be large, and the next is yet to be made
        for listener in listeners:
            listener(label, done, total)
