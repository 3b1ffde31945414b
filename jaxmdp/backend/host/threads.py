"""Sharing NumPy's work on a long table among the host's cores."""

import contextvars
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

_PIECE = 1 << 19
"""A piece has about this many entries, so that its temporaries stay in the cache."""
_MOST_THREADS = 8


def thread_count() -> int:
    """The threads to use: one for each core that this process may run on, up to a few."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_pieces(work: Callable[[slice, slice], None], starts: np.ndarray) -> None:
    """Call `work(rows, entries)` on slices that cover the rows which begin at `starts`."""
    if starts[-1] <= _PIECE:
        return work(slice(0, len(starts) - 1), slice(0, starts[-1]))
    inner = np.searchsorted(starts, np.arange(_PIECE, starts[-1], _PIECE, dtype=starts.dtype))
    cuts = np.unique(np.r_[0, inner, len(starts) - 1])
    context = contextvars.copy_context()  # It holds NumPy's settings for overflow.

    def piece(begin: int, end: int) -> None:
        context.copy().run(work, slice(begin, end), slice(starts[begin], starts[end]))

    with ThreadPoolExecutor(thread_count()) as pool:
        list(pool.map(piece, cuts[:-1], cuts[1:]))
