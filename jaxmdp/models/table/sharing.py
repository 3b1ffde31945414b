"""Finding pairs with identical rows, whose expectation need be computed only once."""

import numpy as np
from scipy import sparse

from jaxmdp.backend.host.threads import in_pieces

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
    keys = matrix @ probe
    distinct = np.unique(keys)
    if not np.isfinite(distinct).all():
        return None
    index, first = np.searchsorted(distinct, keys), np.full(len(distinct), n_rows)
    np.minimum.at(first, index, np.arange(n_rows))
    if 2 * np.diff(matrix.indptr)[first].sum() > matrix.nnz or not _repeats(matrix, first, index):
        return None
    order = np.argsort(first)
    return first[order], np.argsort(order).astype(np.int32)[index]


def _repeats(matrix: sparse.csr_array, first: np.ndarray, index: np.ndarray) -> bool:
    """Whether every row i is exactly row `first[index[i]]`."""
    distinct, verdicts = matrix[first], []

    def compare(rows: slice, entries: slice) -> None:
        rebuilt, starts = distinct[index[rows]], matrix.indptr[rows.start : rows.stop + 1]
        verdicts.append(
            np.array_equal(rebuilt.indptr, starts - starts[0])
            and np.array_equal(rebuilt.indices, matrix.indices[entries])
            and np.array_equal(rebuilt.data, matrix.data[entries])
        )

    in_pieces(compare, matrix.indptr)
    return all(verdicts)
