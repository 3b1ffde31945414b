"""Policy iteration on the host for a gain equation whose parts communicate. It only proposes.

A greedy policy may split a part into several recurrent classes, and sweeps then merge them very
slowly. Here the best class is kept and all other states are steered into it, after which
improvement cannot cycle.
"""

from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.criteria.average.gain import Gain
from jaxmdp.graph.components import can_reach, steer
from jaxmdp.graph.markov import as_chain
from jaxmdp.graph.search import Graph
from jaxmdp.solvers import costs
from jaxmdp.solvers.evaluation.poisson import PoissonSystem
from jaxmdp.solvers.policy_iteration import iterate_policies


def relative_values(
    equation: Gain, start: Array, limit: Array | int, budget: Any
) -> tuple[np.ndarray | None, int]:
    """Relative values, from the policy that is greedy for `start`, and the improvements made.

    The values are None if the method does not apply.
    """
    model = equation.model
    if model.table is None or equation.leaks or (pairs := model.pairs()) is None:
        return None, 0
    n, states, graph = pairs.n_states, pairs.states, Graph.of(pairs)
    parts = np.zeros(n, int) if equation.parts is None else np.asarray(equation.parts)
    times = np.ones(len(states))
    if equation.pair_data is not None:
        durations = np.asarray(model.from_pair_data(equation.pair_data, 0), float)
        times = durations.ravel()[pairs.sources]
    allowed, halted = times > 0, np.isinf(times)
    times = np.where(allowed & ~halted, times, 1)
    rates = np.where(halted, 0, pairs.rewards / times)
    rates -= 0 if equation.shift is None else np.asarray(equation.shift)[states]
    rows = pairs.matrix()
    stay = sparse.csr_array((1.0 * halted, states, np.arange(len(states) + 1)), rows.shape)
    rows = sparse.csr_array(sparse.diags_array(1.0 * ~halted) @ rows + stay)

    def greedy(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = np.where(allowed, rates + (rows @ values - values[states]) / times, -np.inf)
        top = np.maximum.reduceat(scores, graph.firsts[:-1])
        return scores, graph.first(scores == top[states])

    def solve(policy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        system = PoissonSystem(as_chain(rows[policy], False), times[policy])
        return system.classes, *system.solve(rates[policy])

    def joined(policy: np.ndarray, classes: np.ndarray, gains: np.ndarray) -> np.ndarray:
        order = np.lexsort((-np.where(classes >= 0, gains, -np.inf), parts))
        leaders = order[np.diff(parts[order], prepend=-1) != 0]
        arrives = can_reach(graph, np.isin(np.arange(n), leaders), graph.marks(policy))
        steered = steer(graph, allowed & ~halted, np.where(arrives, policy, -1))
        return np.where(steered >= 0, steered, policy)

    def evaluate(policy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        try:
            classes, gains, values = solve(policy)
            if ((merged := joined(policy, classes, gains)) != policy).any():
                values = solve(merged)[2]
        except (np.linalg.LinAlgError, MemoryError):
            return None
        return (merged, gains, values) if np.isfinite(values).all() else None

    def improve(_: np.ndarray, found: tuple[np.ndarray, ...]) -> np.ndarray | None:
        policy, gains, values = found
        scores, best = greedy(values)
        noise = 64 * np.finfo(float).eps * (np.abs(values).max() / times.min() + np.abs(gains))
        better = scores[best] > scores[policy] + noise
        return np.where(better, best, policy) if better.any() else None

    limit = min(limit, costs.MOST_IMPROVEMENTS)
    last = iterate_policies(greedy(np.asarray(start, float))[1], evaluate, improve, limit, budget)
    return None if last.values is None else last.values[2].astype(start.dtype), last.steps
