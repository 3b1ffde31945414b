"""The same workloads in the hands of QuantEcon and mdpsolver."""

import numpy as np
from workloads import Pairs

TOLERANCE = 1e-6

QUANTECON_METHODS = {
    "garnet": ["mpi"],
    "grid": ["mpi"],
    "skewed": ["mpi"],
    "queue": ["pi"],
    "inventory": ["pi", "mpi"],
    "dense": ["pi", "mpi"],
    "deterministic": ["pi", "mpi"],
    "epidemic": ["pi", "mpi"],
    "shuffled_queue": ["pi"],
    "shuffled_grid": ["mpi"],
    "forest": ["mpi"],
    "machines": ["mpi"],
    "shuffled_reservoir": ["pi"],
    "maze": ["mpi"],
    "shuffled_routing": ["mpi"],
    "mountain_car": ["mpi"],
}
"""The methods that come into question. The others fill in, or take tens of times as long."""


def quantecon_model(data: Pairs):
    from quantecon.markov import DiscreteDP

    return DiscreteDP(data.rewards, data.transitions, data.discount, data.states, data.actions)


def quantecon_solve(model, method: str) -> np.ndarray:
    """QuantEcon stops silently at 250 iterations unless told otherwise."""
    return model.solve(method, epsilon=TOLERANCE, max_iter=10**6).v


def mdpsolver_model(data: Pairs):
    import mdpsolver

    def by_state(items: list) -> list:
        starts = np.searchsorted(data.states, np.arange(data.transitions.shape[1] + 1)).tolist()
        return [items[a:b] for a, b in zip(starts, starts[1:], strict=False)]

    def by_row(entries: np.ndarray) -> list:
        flat, starts = entries.tolist(), data.transitions.indptr.tolist()
        return by_state([flat[a:b] for a, b in zip(starts, starts[1:], strict=False)])

    model = mdpsolver.model()
    model.mdp(
        discount=data.discount,
        rewards=by_state(data.rewards.tolist()),
        tranMatProbs=by_row(data.transitions.data),
        tranMatColumns=by_row(data.transitions.indices),
    )
    return model


def mdpsolver_solve(model) -> np.ndarray:
    """Its default, parallel modified policy iteration. A model remembers its last answer."""
    model.solve(algorithm="mpi", tolerance=TOLERANCE)
    return np.array(model.getValueVector())
