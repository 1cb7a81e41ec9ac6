"""Working through the blocks of one large file on a few threads, as Arrow and pandas do."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

Block = TypeVar("Block")
Result = TypeVar("Result")

_MOST_THREADS = 4


def map_ahead(function: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """``map``, with only a few blocks in memory. ``pyarrow.set_cpu_count`` limits the threads."""
    n_threads = min(pa.cpu_count(), _MOST_THREADS)
    if n_threads == 1:
        yield from map(function, blocks)
        return
    waiting: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for block in blocks:
            waiting.append(pool.submit(function, block))
            if len(waiting) > n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
