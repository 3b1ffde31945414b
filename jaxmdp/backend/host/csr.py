"""The host engine's product of padded rows with a vector, on SciPy and on several threads."""

import itertools

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.threads import on_threads, thread_count

_PER_THREAD = 150_000
"""A thread repays being woken for this many entries."""


def csr_view(
    data: np.ndarray, columns: np.ndarray, starts: np.ndarray, n_states: int
) -> sparse.csr_array:
    """Assigning the arrays checks and copies nothing, where the constructor would copy a view."""
    matrix = sparse.csr_array((len(starts) - 1, n_states), dtype=data.dtype)
    kind = columns.dtype if len(data) < 2**31 else np.int64
    matrix.data, matrix.indices = data, columns.astype(kind, copy=False)
    matrix.indptr = starts.astype(kind, copy=False)
    return matrix


def padded_view(successors: np.ndarray, chances: np.ndarray, n_states: int) -> sparse.csr_array:
    """Rows `[R, K]` as a matrix."""
    kind = np.int32 if successors.size < 2**31 else np.int64
    starts = np.arange(0, successors.size + 1, successors.shape[1], dtype=kind)
    return csr_view(chances.reshape(-1), successors.reshape(-1), starts, n_states)


class RowProduct:
    """The map from a vector to the row sums of `probabilities * vector[successors]`, `[R, K]`."""

    def __init__(self, successors: np.ndarray, probabilities: np.ndarray, n_states: int) -> None:
        size = successors.size
        pieces = max(1, min(thread_count(), size // _PER_THREAD), -(-size // 2**30))
        cuts = itertools.pairwise(len(successors) * k // pieces for k in range(pieces + 1))
        self._pieces = [
            (slice(a, b), padded_view(successors[a:b], probabilities[a:b], n_states))
            for a, b in cuts
        ]
        self._rows, self._dtype = len(successors), probabilities.dtype

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if len(self._pieces) == 1:
            return self._pieces[0][1] @ vector
        sums = np.empty(self._rows, np.result_type(self._dtype, vector))
        on_threads(lambda piece: sums.__setitem__(piece[0], piece[1] @ vector), self._pieces)
        return sums
