"""The SHA-256 of the files, computed on a spare thread while they are read."""

import hashlib
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

_PIECE_BYTES = 2**22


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
