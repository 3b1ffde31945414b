"""Verifying a condition under which a residual bounds the error of the relative values.

With d as in `gain.py` and t the longest duration, span(h* - h) <= c t span(d) holds for

- c = 1 / m, if every two rows of the model have a common mass of at least m > 0;
- c = the most steps that any policy is expected to take to one fixed state.

A single recurrent class alone guarantees neither.
"""

import numpy as np
from scipy import sparse

from jaxmdp.graph.pairs import Pairs

_BUDGET = 4_000_000
"""The most numbers that the dearer checks may read."""
_MOST_SWEEPS = 200


def coupling_steps(pairs: Pairs, error: float) -> float:
    """The least c found, or infinity. `error` bounds the relative error of a probability."""
    rows = pairs.matrix(np.float64)
    error += (pairs.n_states + np.diff(pairs.starts).max() + 4) * np.finfo(float).eps
    overlap = _common_mass(rows) * (1 - error)
    steps = 1 / overlap if overlap > 1e-30 else np.inf
    return 1.01 * (steps if steps < 20 else min(steps, _hitting_steps(rows, pairs.states, error)))


def _common_mass(rows: sparse.csr_array) -> float:
    """A lower bound on the overlap of any two rows."""
    n_pairs, n_states = rows.shape
    if n_pairs**2 * n_states <= _BUDGET:
        dense = rows.toarray()
        return np.minimum(dense[:, None], dense).sum(-1).min()
    shared = np.flatnonzero(np.bincount(rows.indices, minlength=n_states) >= n_pairs)
    return rows[:, shared].toarray().min(0).sum() if len(shared) else 0.0


def _hitting_steps(rows: sparse.csr_array, states: np.ndarray, error: float) -> float:
    """If 1 + P y <= y + rise for every pair, then y / (1 - rise) bounds the expected steps."""
    n_states, most = rows.shape[1], min(_MOST_SWEEPS, _BUDGET // rows.nnz)
    if most < 8:
        return np.inf
    away = np.arange(n_states) != np.argmax(rows.sum(0))
    firsts, steps, found = np.searchsorted(states, np.arange(n_states)), np.zeros(n_states), np.inf
    for sweep in range(most):
        following = 1 + np.maximum.reduceat(rows @ (steps * away), firsts)
        rise = (following - steps).max() + 2 * error * following.max()
        if rise < 0.999:
            found = min(found, steps.max() / (1 - rise))
        if rise < 0.25 or (sweep > n_states and rise >= 1):
            break
        steps = following
    return found
