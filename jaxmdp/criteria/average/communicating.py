"""Policy iteration on the host for a gain equation whose parts communicate. It only proposes.

A greedy policy may split a part into several recurrent classes, and sweeps then merge them very
slowly. Here the best class is kept and all other states are steered into it, after which
improvement cannot cycle.
"""

import time

import numpy as np
from scipy import sparse

from jaxmdp.criteria.average.gain import Gain
from jaxmdp.graph.components import can_reach, steer
from jaxmdp.graph.markov import as_chain
from jaxmdp.graph.search import Graph
from jaxmdp.models.table.model import Table
from jaxmdp.solvers.evaluation.poisson import PoissonSystem

_MOST_STEPS = 500


def relative_values(equation: Gain, start: np.ndarray, deadline: float | None) -> np.ndarray | None:
    """Relative values, from the policy that is greedy for `start`. None if it does not apply."""
    model = equation.model
    if not isinstance(model, Table) or equation.leaks or (pairs := model.pairs()) is None:
        return None
    n, states, graph = pairs.n_states, pairs.states, Graph.of(pairs)
    parts = np.zeros(n, int) if equation.parts is None else np.asarray(equation.parts)
    times = np.ones(len(states))
    if equation.pair_data is not None:
        times = model.from_pairs(equation.pair_data, 0).reshape(-1)[pairs.sources].astype(float)
    allowed, frozen = times > 0, np.isinf(times)
    times = np.where(allowed & ~frozen, times, 1)
    rates = np.where(frozen, 0, pairs.rewards / times)
    rates -= 0 if equation.shift is None else np.asarray(equation.shift)[states]
    rows = pairs.matrix()
    stay = sparse.csr_array((1.0 * frozen, states, np.arange(len(states) + 1)), rows.shape)
    rows = sparse.csr_array(sparse.diags_array(1.0 * ~frozen) @ rows + stay)

    def greedy(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = np.where(allowed, rates + (rows @ values - values[states]) / times, -np.inf)
        top = np.maximum.reduceat(scores, graph.firsts[:-1])
        return scores, graph.first(scores == top[states])

    def evaluate(policy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        system = PoissonSystem(as_chain(rows[policy], False), times[policy])
        return system.classes, *system.solve(rates[policy])

    def joined(policy: np.ndarray, classes: np.ndarray, gains: np.ndarray) -> np.ndarray:
        order = np.lexsort((-np.where(classes >= 0, gains, -np.inf), parts))
        leaders = order[np.diff(parts[order], prepend=-1) != 0]
        taken = np.zeros(len(states), bool)
        taken[policy] = True
        arrives = can_reach(graph, np.isin(np.arange(n), leaders), taken)
        steered = steer(graph, allowed & ~frozen, np.where(arrives, policy, -1))
        return np.where(steered >= 0, steered, policy)

    values, policy = None, greedy(start.astype(float))[1]
    for _ in range(_MOST_STEPS):
        try:
            classes, gains, found = evaluate(policy)
            if ((merged := joined(policy, classes, gains)) != policy).any():
                policy, found = merged, evaluate(merged)[2]
        except (np.linalg.LinAlgError, MemoryError):
            break
        if not np.isfinite(found).all():
            break
        values, (scores, best) = found, greedy(found)
        noise = 64 * np.finfo(float).eps * (np.abs(found).max() / times.min() + np.abs(gains))
        better = scores[best] > scores[policy] + noise
        if not better.any() or time.monotonic() > (deadline or np.inf):
            break
        policy = np.where(better, best, policy)
    return None if values is None else values.astype(start.dtype)
