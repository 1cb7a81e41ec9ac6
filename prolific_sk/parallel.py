"""Running work through joblib, on one BLAS thread, with a progress bar."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_limit: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: the matrices are small, and workers would multiply threads."""
    # The limit is process-wide, so it is lifted only when the last of several threads leaves.
    global _holders, _limit
    with _lock:
        if _holders == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()


def _call(function: Callable[[Any], Result], item: Any) -> Result:
    with one_blas_thread():
        return function(item)


def run_each(
    function: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    prefer: str,
    progress: str | None = None,
) -> list[Result]:
    """Apply ``function`` to each item, in order; ``progress`` labels a bar on standard error."""
    results: Any
    if effective_n_jobs(n_jobs) == 1:
        results = (_call(function, item) for item in items)
    else:
        tasks = (delayed(_call)(function, item) for item in items)
        try:
            parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
        except ValueError:  # the user's backend cannot stream results
            parallel = Parallel(n_jobs=n_jobs, prefer=prefer)
        results = parallel(tasks)
    return list(tqdm(results, total=len(items), desc=progress) if progress else results)
