"""Reading one item ahead, so that decoding a file overlaps with using it."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


def prefetched(items: Iterable[Item]) -> Iterator[Item]:
    """The items, read ahead on a thread. None must not be among them."""
    remaining = iter(items)
    with ThreadPoolExecutor(1, "distlp-prefetch") as reader:
        coming = reader.submit(next, remaining, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, remaining, None)
            yield item
