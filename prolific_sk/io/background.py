"""Work on spare threads: the blocks of one large file, and the checksums of the files."""

import hashlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import pyarrow as pa

Block = TypeVar("Block")
Result = TypeVar("Result")

_MOST_THREADS = 4
_PIECE_BYTES = 2**22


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


class Checksums:
    """Use it in a ``with`` block: leaving the block stops the work that is left."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._stop = threading.Event()
        self._digests: dict[Path, Future[str]] = {}

    def __enter__(self) -> "Checksums":
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def start(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._digests and path.is_file():
                self._digests[path] = self._pool.submit(self._digest, path)

    def wait_for(self, paths: Iterable[Path]) -> dict[Path, str]:
        return {path: self._digests[path].result() for path in paths}

    def _digest(self, path: Path) -> str:
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while (piece := file.read(_PIECE_BYTES)) and not self._stop.is_set():
                digest.update(piece)
        return digest.hexdigest()
