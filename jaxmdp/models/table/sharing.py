"""Finding pairs with identical rows, whose expectation need be computed only once."""

import numpy as np
from scipy import sparse

_FEWEST_ENTRIES = 50_000
_SAMPLE = 16


def find_shared_rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct rows (ascending) and each row's index among them, if sharing would pay."""
    n_rows, n_states = matrix.shape
    if matrix.nnz < max(_FEWEST_ENTRIES, 2 * n_rows):
        return None
    probe = np.random.default_rng(0).random(n_states)
    # Equal rows end in the same successor, so this sample holds whole classes of them.
    last = matrix.indices[np.maximum(matrix.indptr[1:], 1) - 1]
    sample = np.flatnonzero((probe * _SAMPLE < 1)[last])
    if len(sample) > 64 and 2 * len(np.unique(matrix[sample] @ probe)) > len(sample):
        return None
    _, first, index = np.unique(matrix @ probe, return_index=True, return_inverse=True)
    if 2 * np.diff(matrix.indptr)[first].sum() > matrix.nnz:
        return None
    rebuilt = matrix[first[index]]
    parts = ("indptr", "indices", "data")
    if not all(np.array_equal(getattr(rebuilt, part), getattr(matrix, part)) for part in parts):
        return None
    order = np.argsort(first)
    return first[order], np.argsort(order).astype(np.int32)[index]
