"""Five models that were written after the solver was tuned, in the form of `workloads.py`."""

import numpy as np
from scipy import sparse, stats
from textbook_models import shuffled, tauchen, with_shocks
from workloads import Pairs, _pairs


def hiring() -> Pairs:
    """A firm's workforce on 120 levels, with a fixed cost of change and 40 of productivity."""
    workers, (productivity, shocks) = np.linspace(0, 30, 120), tauchen(40, 0.9, 0.4)
    now = workers[:, None, None]
    profit = (productivity[:, None] + 4) * now**0.4 - 0.5 * now - (workers != now)
    return with_shocks(profit, shocks, 1 / 1.04)


def careers(n: int = 40) -> Pairs:
    """A worker keeps a job, draws a new one, or draws a new career too (Neal 1999)."""
    law, career, job = (
        stats.betabinom.pmf(np.arange(n), n - 1, 2, 2),
        *np.divmod(np.arange(n**2), n),
    )
    new_job = sparse.kron(sparse.eye(n), np.tile(law, (n, 1)))
    rows = sparse.vstack([sparse.eye(n**2), new_job, np.tile(np.kron(law, law), (n**2, 1))], "csr")
    mean, order = law @ np.arange(n), np.arange(3 * n**2).reshape(3, -1).T.ravel()
    wages = np.concatenate([career + job, career + mean, np.full(n**2, 2 * mean)]) * 5 / n
    return Pairs(
        *np.divmod(np.arange(3 * n**2), 3), wages[order], sparse.csr_matrix(rows[order]), 0.95
    )


def shuffled_routing(size: int = 35) -> Pairs:
    """Arrivals are sent to one of three queues, whose servers differ in speed."""
    weights, rates = size ** np.arange(3), [0.12, 0.18, 0.25]
    states = np.arange(size**3)[:, None]
    lengths = states // weights % size
    joined, served = states + (lengths < size - 1) * weights, states - (lengths > 0) * weights
    successors = np.concatenate([joined[..., None], served[:, None].repeat(3, 1)], -1)
    costs = lengths.sum(1, keepdims=True) + 50.0 * (lengths == size - 1)
    return shuffled(
        _pairs(successors, np.broadcast_to([0.45, *rates], successors.shape), -costs, 0.995)
    )


def mountain_car(size: int = 500) -> Pairs:
    """Deterministic driving out of a valley, rounded to a grid of places and speeds."""
    place, speed = (part[:, None] for part in np.divmod(np.arange(size**2), size))
    x, v = -1.2 + 1.7 * place / (size - 1), 0.07 * (2 * speed / (size - 1) - 1)
    v = np.clip(v + 0.001 * np.arange(-1, 2) - 0.0025 * np.cos(3 * x), -0.07, 0.07)
    cells = (np.clip((x + v + 1.2) / 1.7, 0, 1), (v / 0.07 + 1) / 2)
    to = sum(
        np.rint(cell * (size - 1)).astype(int) * k for cell, k in zip(cells, (size, 1), strict=True)
    )
    done = np.broadcast_to(place == size - 1, to.shape)
    to = np.where(done, place * size + speed, to)
    return _pairs(to[..., None], np.ones((*to.shape, 1)), done - 1.0, 0.995)


def pricing(stock: int = 400, demands: int = 50) -> Pairs:
    """One of 12 prices sells a unit or not, demand wanders, and an empty shelf is refilled."""
    left, level = (part[:, None, None] for part in np.divmod(np.arange(stock * demands), demands))
    price = np.linspace(1, 6, 12)[:, None]
    sells, sold, move = np.exp(-price / (1 + level / 20)), np.arange(6) // 3, np.arange(6) % 3 - 1
    law = np.where(sold, sells, 1 - sells) * np.array([0.2, 0.6, 0.2])[move + 1]
    after = (left - sold) % stock * demands + np.clip(level + move, 0, demands - 1)
    rewards = (price * sells - 0.002 * left)[..., 0]
    return _pairs(np.broadcast_to(after, law.shape), law, rewards, 0.99)


LATER = {make.__name__: make for make in (hiring, careers, shuffled_routing, mountain_car, pricing)}
