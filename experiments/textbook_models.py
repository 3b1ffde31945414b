"""Models of the kinds in textbooks, in the form of `workloads.py`."""

import numpy as np
from scipy import sparse, stats
from workloads import Pairs, _pairs, grid, queue


def shuffled(data: Pairs) -> Pairs:
    """The same model with its states numbered at random."""
    number = np.random.default_rng(0).permutation(data.transitions.shape[1])
    states = number[data.states]
    rows = np.lexsort((data.actions, states))
    matrix = data.transitions[:, np.argsort(number)][rows].sorted_indices()
    return Pairs(states[rows], data.actions[rows], data.rewards[rows], matrix, data.discount)


def tauchen(n: int, persistence: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """Tauchen's (1986) points and transition matrix for an autoregression."""
    points = np.linspace(-3, 3, n) * deviation / np.sqrt(1 - persistence**2)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    return points, np.diff(stats.norm.cdf(edges, persistence * points[:, None], deviation))


def with_shocks(rewards: np.ndarray, shocks: np.ndarray, discount: float) -> Pairs:
    """The action is the next level, and `rewards[level, shock, action]` is -inf if it is barred."""
    n_shocks = len(shocks)
    level, shock, action = np.nonzero(rewards > -np.inf)
    successors = action[:, None] * n_shocks + np.arange(n_shocks)
    parts = (shocks[shock].ravel(), successors.ravel(), np.arange(len(level) + 1) * n_shocks)
    matrix = sparse.csr_matrix(parts, (len(level), len(rewards) * n_shocks))
    matrix.eliminate_zeros()
    return Pairs(level * n_shocks + shock, action, rewards[level, shock, action], matrix, discount)


def log_utility(consumption: np.ndarray) -> np.ndarray:
    return np.where(consumption > 0, np.log(np.maximum(consumption, 1e-300)), -np.inf)


def shuffled_queue() -> Pairs:
    return shuffled(queue())


def shuffled_grid() -> Pairs:
    return shuffled(grid(0.5))


def savings() -> Pairs:
    """400 levels of assets and 7 of income."""
    assets, (income, shocks) = np.linspace(0, 20, 400), tauchen(7, 0.9, 0.1)
    consumption = 1.02 * assets[:, None, None] + np.exp(income)[:, None] - assets
    return with_shocks(log_utility(consumption), shocks, 0.96)


def growth() -> Pairs:
    """Deterministic growth on 1,500 levels of capital."""
    capital = np.linspace(1e-3, 2, 1500)
    consumption = capital[:, None, None] ** 0.65 - capital
    return with_shocks(log_utility(consumption), np.ones((1, 1)), 0.95)


def job_search() -> Pairs:
    """500 Markov wage offers, and as many jobs, which end with probability 0.02."""
    logs, offers = tauchen(500, 0.9, 0.2)
    n, keeps = len(logs), 0.98 * np.eye(len(logs))
    reject, work = np.hstack([offers, 0 * offers]), np.hstack([0.02 * offers, keeps])
    states = np.concatenate([np.arange(n).repeat(2), n + np.arange(n)])
    actions = np.concatenate([np.tile([0, 1], n), np.ones(n, int)])
    rows = np.vstack([np.stack([reject, work], 1).reshape(2 * n, -1), work])
    rewards = np.where(actions == 1, np.exp(logs)[states % n], 1.0)
    return Pairs(states, actions, rewards, sparse.csr_matrix(rows), 0.99)


def tandem(size: int = 200) -> Pairs:
    """Two queues in a row. Arrivals may be turned away, and the second server may hurry."""
    first, second = (part[:, None, None] for part in np.divmod(np.arange(size**2), size))
    admits, hurries = (part[:, None] for part in np.divmod(np.arange(4), 2))
    moves = (first > 0) & (second < size - 1)
    law = np.concatenate(np.broadcast_arrays(0.3 * admits, 0.32 * moves, 0.25 + 0.12 * hurries), -1)
    law = np.concatenate([law, 1 - law.sum(-1, keepdims=True)], -1)
    after = (
        np.clip(first + [1, -1, 0, 0], 0, size - 1),
        np.clip(second + [0, 1, -1, 0], 0, size - 1),
    )
    rewards = 3.0 * admits - hurries - 0.01 * (first + 2 * second)
    return _pairs(
        np.broadcast_to(after[0] * size + after[1], law.shape), law, rewards[..., 0], 0.999
    )


def replacement(n: int = 400) -> Pairs:
    """A machine wears by up to three steps a period, and may be replaced."""
    wear = np.arange(n)[:, None] * [1, 0]
    successors = np.minimum(wear[..., None] + np.arange(4), n - 1)
    law = np.broadcast_to([0.3, 0.4, 0.2, 0.1], successors.shape)
    return _pairs(successors, law, -10 * wear / n - [0, 60], 0.99)


def forest(n: int = 1_000_000) -> Pairs:
    """A stand ages or burns, and may be cut."""
    age = np.arange(n)
    older = np.stack([np.minimum(age + 1, n - 1), 0 * age], 1)
    successors = np.stack([older, 0 * older], -1)
    rewards = np.stack([0.0 * age, np.sqrt(age % 1000)], 1)
    return _pairs(successors, np.broadcast_to([0.98, 0.02], successors.shape), rewards, 0.97)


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


TEXTBOOK = {
    make.__name__: make
    for make in (
        shuffled_queue,
        shuffled_grid,
        savings,
        growth,
        job_search,
        tandem,
        replacement,
        forest,
        investment,
        fishery,
        machines,
        shuffled_reservoir,
        maze,
    )
}
