"""Sharing NumPy's work on a long table among the host's cores."""

import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

_T = TypeVar("_T")
_R = TypeVar("_R")
PIECE = 1 << 18
"""A piece has about this many entries, so that its temporaries stay in the cache."""
_MOST_THREADS = 8
_GLANCE_SECONDS = 0.05


def thread_count() -> int:
    """The threads to use: one for each core that this process may run on, up to a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def on_threads(work: Callable[[_T], _R], tasks: Sequence[_T]) -> list[_R]:
    """`work` of each task. The caller takes tasks too, so it never waits for a busy pool."""
    waiting, results = iter(enumerate(tasks)), {}

    def drain() -> None:
        for index, task in waiting:
            results[index] = work(task)

    # The context holds the engine, and NumPy's settings for overflow.
    count = min(thread_count(), len(tasks)) if len(tasks) > 1 else 1
    others = [_pool().submit(contextvars.copy_context().run, drain) for _ in range(count - 1)]
    drain()
    for other in others:
        if not other.cancel():
            other.result()
    return [results[index] for index in range(len(tasks))]


def in_pieces(work: Callable[[slice, slice], _R], starts: np.ndarray) -> list[_R]:
    """`work(rows, entries)` for slices that cover the rows which begin at `starts`."""
    inner = np.searchsorted(starts, np.arange(PIECE, starts[-1], PIECE, dtype=starts.dtype))
    cuts = sorted({0, *inner.tolist(), len(starts) - 1})
    pieces = [(slice(a, b), slice(starts[a], starts[b])) for a, b in itertools.pairwise(cuts)]
    return on_threads(lambda piece: work(*piece), pieces)


def unless_expired(work: Callable[[], _R], expired: Callable[[], bool]) -> _R | None:
    """`work()`, or None once time has `expired`. Ctrl-C does not wait for it either.

    A call into SciPy cannot be stopped, so it is left to finish on a thread of its own.
    """
    future: Future[_R] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    return None if any(expired() for _ in glances(future)) else future.result()


def glances(future: Future[Any]) -> Iterator[None]:
    """Yield several times a second until the future is done. Ctrl-C is raised in between."""
    while not wait([future], _GLANCE_SECONDS).done:
        yield
