"""The host engine's product of padded rows with a vector, on SciPy and on several threads."""

import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.threads import thread_count

_PER_THREAD = 150_000
"""A thread repays being woken for this many entries."""


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count() - 1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _view(successors: np.ndarray, probabilities: np.ndarray, n_states: int) -> sparse.csr_array:
    """Assigning the arrays copies nothing, where the constructor would copy a view."""
    matrix = sparse.csr_array((len(successors), n_states), dtype=probabilities.dtype)
    matrix.data, matrix.indices = probabilities.reshape(-1), successors.reshape(-1)
    matrix.indptr = np.arange(0, successors.size + 1, successors.shape[1], dtype=np.int32)
    return matrix


class RowProduct:
    """The map from a vector to the row sums of `probabilities * vector[successors]`, `[R, K]`."""

    def __init__(self, successors: np.ndarray, probabilities: np.ndarray, n_states: int) -> None:
        pieces = max(
            1, min(thread_count(), successors.size // _PER_THREAD), -(-successors.size // 2**30)
        )
        cuts = itertools.pairwise(np.linspace(0, len(successors), pieces + 1).astype(int))
        self._pieces = [_view(successors[a:b], probabilities[a:b], n_states) for a, b in cuts]

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        first, *others = self._pieces
        if not others:
            return first @ vector
        if thread_count() == 1:
            return np.concatenate([piece @ vector for piece in self._pieces])
        later = [_pool().submit(piece.__matmul__, vector) for piece in others]
        return np.concatenate([first @ vector, *(each.result() for each in later)])
