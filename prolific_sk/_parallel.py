"""Spending less time: sharing work among workers, and doing common work once."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Number
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

# Sharing work among threads or joblib's workers, on one BLAS thread, with a progress bar.

Item = TypeVar("Item")
Output = TypeVar("Output")

_lock = threading.Lock()
_holders = 0
_limit: Any = None
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    The matrices are too small to gain from more, and several workers that each started their own
    BLAS threads would compete for the cores.
    """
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


def _count_workers(n_jobs: int | None) -> int:
    if n_jobs == 0:
        raise ValueError(
            "The number of workers (n_jobs, --jobs) cannot be 0. For all cores, give -1."
        )
    return effective_n_jobs(n_jobs)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Within the block, let ``in_threads`` use ``n_jobs`` threads.

    joblib is not used here. It checks on its workers only every few milliseconds, and most steps of
    a test take no longer than that.
    """
    count = _count_workers(n_jobs)
    with one_blas_thread(), ThreadPoolExecutor(max(count - 1, 1)) as pool:
        token = _pool.set((pool, count - 1) if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def in_threads(
    function: Callable[[Item], Output], items: Iterable[Item], progress: str | None = None
) -> list[Output]:
    """Apply ``function`` to each item. The calling thread works too; nested calls are serial."""
    active, waiting = _pool.get(), deque(enumerate(items))
    if progress:
        with tqdm(total=len(waiting), desc=progress) as bar:
            counted = in_threads(lambda task: (function(task[1]), bar.update()), waiting)
        return [result for result, _ in counted]
    if active is None or len(waiting) < 2:
        return [function(item) for _, item in waiting]
    results: list[Any] = [None] * len(waiting)

    def work() -> None:
        _pool.set(None)
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # after an error or an interrupt, the others stop too

    futures = [active[0].submit(copy_context().run, work) for _ in range(active[1])]
    copy_context().run(work)
    for future in futures:
        # A helper that never started, because its thread was busy elsewhere, is cancelled.
        if not future.cancel():
            future.result()
    return results


def meanwhile(function: Callable[[], Output]) -> Callable[[], Output]:
    """Start ``function`` on another thread, if there is one.

    The return value is a function. Call it to wait for the result.
    """
    active = _pool.get()
    return (
        function
        if active is None
        else active[0].submit(copy_context().run, _serially, function).result
    )


def _serially(function: Callable[[], Output]) -> Output:
    _pool.set(None)
    return function()


def _call(function: Callable[[Item], Output], item: Item) -> Output:
    with one_blas_thread():
        return function(item)


def run_each(
    function: Callable[[Item], Output],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    prefer: str,
    progress: str | None = None,
) -> list[Output]:
    """Apply ``function`` to each item, in order; ``progress`` labels a bar on standard error."""
    results: Any
    if _count_workers(n_jobs) == 1:
        results = (_call(function, item) for item in items)
    else:
        tasks = (delayed(_call)(function, item) for item in items)
        try:
            parallel = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
        except ValueError:  # the user's backend cannot stream results
            parallel = Parallel(n_jobs=n_jobs, prefer=prefer)
        results = parallel(tasks)
    return list(tqdm(results, total=len(items), desc=progress) if progress else results)


# Doing once what the settings of a search have in common.

Value = TypeVar("Value")

_done: ContextVar[dict[tuple[object, ...], Any] | None] = ContextVar("shared work", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Within the block, ``once`` remembers its results. Nothing may change them in place."""
    token = _done.set({} if (done := _done.get()) is None else done)
    try:
        yield
    finally:
        _done.reset(token)


def once(compute: Callable[[], Value], *key: object) -> Value:
    """``compute()``, or under ``sharing`` what it gave before for this key.

    The key must hold all that the result depends on. Numbers and text count by their value, and
    other parts by their identity.
    """
    if (done := _done.get()) is None:
        return compute()
    name = tuple(part if isinstance(part, str | Number) else ("id", id(part)) for part in key)
    if name not in done:
        done[name] = compute(), key  # the parts are kept alive, so that their ids stay theirs
    return done[name][0]
