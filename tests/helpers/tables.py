"""Mid-sized sparse models of every storage form, and SciPy's answer for them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxmdp as jm


class Listed(NamedTuple):
    states: np.ndarray
    actions: np.ndarray
    transitions: sparse.csr_array
    rewards: np.ndarray

    def model(self, **options):
        return jm.from_pairs(*self, **options)

    def q_values(self, discount, value):
        return self.rewards + discount * (self.transitions @ value)

    def best_pairs(self, q):
        order = np.lexsort((-q, self.states))
        return order[np.searchsorted(self.states[order], np.arange(self.transitions.shape[1]))]

    def optimum(self, discount, start=0.0):
        """Policy iteration with a sparse LU."""
        n = self.transitions.shape[1]
        value, discount = np.zeros(n) + start, np.broadcast_to(discount, self.rewards.shape)
        while True:
            q = self.q_values(discount, value)
            rows = self.best_pairs(q)
            if np.abs(q[rows] - value).max() <= 1e-13 * np.abs(value).max():
                return value
            kernel = sparse.diags_array(discount[rows]) @ self.transitions[rows]
            value = spsolve(sparse.csc_array(sparse.eye_array(n) - kernel), self.rewards[rows])


def random_listed(counts, width_of, seed=0):
    """`counts[s]` actions with odd numbers; `width_of(rng, n_pairs)` successors for each."""
    rng, n = np.random.default_rng(seed), len(counts)
    states = np.arange(n).repeat(counts)
    actions = 2 * (np.arange(len(states)) - (np.cumsum(counts) - counts).repeat(counts)) + 1
    widths = np.broadcast_to(width_of(rng, len(states)), len(states))
    starts = np.concatenate([[0], np.cumsum(widths)])
    weights = rng.random(starts[-1]) + 0.01
    weights /= np.add.reduceat(weights, starts[:-1]).repeat(widths)
    matrix = sparse.csr_array((weights, rng.integers(0, n, starts[-1]), starts), (len(states), n))
    return Listed(states, actions, matrix, rng.normal(size=len(states)))


def regular():
    return random_listed(np.full(500, 12), lambda rng, n: 4)


def wide():
    return random_listed(np.full(300, 3), lambda rng, n: rng.integers(41, 46, n))


def ragged():
    """A few states with many actions and a few very long rows, listed in no order."""
    counts = np.where(np.arange(600) % 100 == 7, 150, 1 + np.arange(600) % 4)
    data = random_listed(counts, lambda rng, n: np.where(rng.random(n) < 0.01, 400, 3))
    order = np.random.default_rng(1).permutation(len(data.states))
    return Listed(*(part[order] for part in data))


def shared():
    """Forty actions that lead to one of 200 distinct rows."""
    data = random_listed(np.full(300, 40), lambda rng, n: 6)
    rows = np.random.default_rng(2).integers(0, 200, len(data.states))
    return data._replace(transitions=data.transitions[rows])


def corridor(n=1500, skips=(-1, 0, 1)):
    """A walk with a drift to choose: banded, and slow to mix."""
    states, actions = np.divmod(np.arange(3 * n), 3)
    successors = np.clip(states[:, None] + skips, 0, n - 1)
    down = np.array([0.1, 0.3, 0.5])[actions]
    law = np.stack([down, 0.7 - down, np.full(3 * n, 0.3)], 1)
    matrix = sparse.csr_array((law.ravel(), successors.ravel(), np.arange(3 * n + 1) * 3))
    return Listed(states, actions, matrix, -np.sqrt(states) / 10 - down**2)


FORMS = {form.__name__: form for form in (regular, wide, ragged, shared)}
