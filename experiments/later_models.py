"""Five models that were written after the solver was tuned, in the form of `workloads.py`."""

import numpy as np
from scipy import sparse, stats
from textbook_models import shuffled, tauchen, with_shocks
from workloads import Pairs, _pairs


def investment() -> Pairs:
    """A monopolist's output on 100 levels, with adjustment costs and 25 levels of demand."""
    output, (demand, shocks) = np.linspace(0, 20, 100), tauchen(25, 0.9, 1.0)
    now = output[:, None, None]
    return with_shocks((9 - now + demand[:, None]) * now - 25 * (output - now) ** 2, shocks, 0.96)


def fishery(n: int = 600) -> Pairs:
    """The action is the stock that is left, which grows with a lognormal shock."""
    stock = np.linspace(0.01, 2, n)
    edges = np.log(np.concatenate([[1e-300], (stock[1:] + stock[:-1]) / 2, [np.inf]]))
    laws = np.diff(stats.norm.cdf(edges, np.log(1.6 * stock / (1 + 0.6 * stock))[:, None], 0.02))
    laws[laws < 1e-6] = 0
    laws = sparse.csr_matrix(laws / laws.sum(1, keepdims=True))
    states, left = np.tril_indices(n)
    return Pairs(states, left, np.sqrt(stock[states] - stock[left]), laws[left], 0.95)


def machines(count: int = 5, levels: int = 10) -> Pairs:
    """One of several machines wears in each period, and one may be repaired."""
    weights = levels ** np.arange(count)
    wear = np.arange(levels**count)[:, None] // weights % levels
    kept = wear[:, None] * (1 - np.eye(count + 1, count, dtype=int))
    successors = (kept @ weights)[..., None] + (kept < levels - 1) * weights
    rewards = -((kept**2) @ np.linspace(0.01, 0.02, count)) - 2.0 * (np.arange(count + 1) < count)
    return _pairs(successors, np.full(successors.shape, 1 / count), rewards, 0.98)


def shuffled_reservoir(n: int = 20_000) -> Pairs:
    """Water flows in at random, and up to eight units are released."""
    level, release = np.arange(n)[:, None], np.arange(9)
    successors = np.clip((level - release)[..., None] + np.arange(9), 0, n - 1)
    law = np.broadcast_to(stats.binom.pmf(np.arange(9), 8, 0.45), successors.shape)
    rewards = np.sqrt(release) * (1 + level / n) - 5 * (level / n) ** 8
    return shuffled(_pairs(successors, law, rewards, 0.999, release <= level))


def maze(size: int = 400) -> Pairs:
    """Deterministic moves among random walls, at a cost, towards one corner."""
    free = np.random.default_rng(0).random(size**2) > 0.25
    row, column = (part[:, None] for part in np.divmod(np.arange(size**2), size))
    to = np.clip(row + [1, -1, 0, 0], 0, size - 1) * size + np.clip(
        column + [0, 0, 1, -1], 0, size - 1
    )
    to = np.where(free[to], to, row * size + column)
    rewards = np.where((row < 5) & (column < 5), 0.0, -np.ones(4))
    return _pairs(to[..., None], np.ones((*to.shape, 1)), rewards, 0.99)


LATER = {make.__name__: make for make in (investment, fishery, machines, shuffled_reservoir, maze)}
