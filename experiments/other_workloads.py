"""Three more kinds of model, in the form of `workloads.py`, to check the default's choices."""

import numpy as np
from scipy import stats
from workloads import Pairs, _pairs


def dense(scale: float = 1, seed: int = 0) -> Pairs:
    """Every pair can lead anywhere, with most of its mass near a drifting centre."""
    rng, n, n_actions = np.random.default_rng(seed), int(1_000 * scale**0.5), 10
    centres = np.arange(n)[:, None] + rng.normal(0, 0.02 * n, (n, n_actions))
    weights = 1 / (1 + ((np.arange(n) - centres.reshape(-1, 1)) / (0.005 * n)) ** 2) ** 2
    weights /= weights.sum(1, keepdims=True)
    rewards = np.sin(np.arange(n) * 12 / n).repeat(n_actions) + rng.normal(0, 0.2, n * n_actions)
    return Pairs(*np.divmod(np.arange(n * n_actions), n_actions), rewards, weights, 0.99)


def deterministic(scale: float = 1, seed: int = 0) -> Pairs:
    """One successor a pair, drawn at random: every policy ends in cycles and never mixes."""
    rng, shape = np.random.default_rng(seed), (int(100_000 * scale), 5, 1)
    return _pairs(
        rng.integers(0, shape[0], shape), np.ones(shape), rng.normal(size=shape[:2]), 0.999
    )


def epidemic(scale: float = 1, seed: int = 0) -> Pairs:
    """Susceptible and infected counts, with waning immunity, imported cases and five lockdowns."""
    size = int(300 * scale**0.5)
    susceptible, infected = np.divmod(np.arange((size + 1) ** 2), size + 1)
    inside = susceptible + infected <= size
    index = (np.cumsum(inside) - 1).reshape(size + 1, size + 1)
    susceptible, infected = susceptible[inside, None, None], infected[inside, None, None]
    contact = (2.5 + 0.1 * np.random.default_rng(seed).random()) * np.linspace(1, 0.3, 5)[:, None]
    rates = np.broadcast_arrays(
        susceptible * (contact * infected + 1) / size,
        infected * 1.0,
        0.2 * (size - susceptible - infected),
    )
    law = np.concatenate(rates, -1) / (1.3 * size)
    law = np.concatenate([law, 1 - law.sum(-1, keepdims=True)], -1)
    successors = index[
        np.clip(susceptible + [-1, 0, 1, 0], 0, size), np.clip(infected + [1, -1, 0, 0], 0, size)
    ]
    overload = stats.norm.cdf(infected[..., 0] / size, 0.1, 0.02)
    rewards = -(infected[..., 0] / size + overload + 0.5 * np.linspace(0, 1, 5) ** 2)
    return _pairs(np.broadcast_to(successors, law.shape), law, rewards, 0.9995)


OTHER_WORKLOADS = {f.__name__: f for f in (dense, deterministic, epidemic)}
