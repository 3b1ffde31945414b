"""Looking for loops that gain, by policy iteration on the problem in which every state may stop.

A policy that would rather never stop has a recurrent class that gains.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg as sparse_linalg

from jaxmdp.criteria.total.loops import Candidates, Residuals
from jaxmdp.graph.components import can_reach, end_components
from jaxmdp.graph.search import Graph
from jaxmdp.solvers import costs
from jaxmdp.solvers.policy_iteration import iterate_policies


def gaining_loops(residuals: Residuals, graph: Graph, inside: np.ndarray) -> Candidates:
    """Search the end components that are made of the pairs `inside`."""
    nowhere, inside = np.full(graph.n_states, -1, np.int32), inside.copy()
    gaining, potential = nowhere.copy(), np.zeros(graph.n_states)

    def evaluate(chosen: np.ndarray) -> np.ndarray:
        return _until_stopping(
            residuals, chosen, np.asarray(residuals.pairs.rewards[chosen], float)
        )

    def improve(chosen: np.ndarray, value: np.ndarray) -> np.ndarray | None:
        # A state changes its pair only for a clear gain.
        for turn in range(costs.LOOP_BACKUPS):
            residual, error = residuals(value)
            gains = np.where(inside & (residual > 4 * error), residual, 0)
            if not (turn or gains.any()):
                return None
            best = np.maximum.reduceat(gains, graph.firsts[:-1])
            chosen = np.where(best > 0, graph.first(gains == best[graph.states]), chosen)
            value = value + best
        labels = end_components(graph, graph.marks(chosen)).labels
        if (members := labels >= 0).any():
            gaining[members] = chosen[members]
            potential[members] = _potential(residuals, chosen, labels)[members]
            # The pairs inside lead to a class from all of its component, which is so decided.
            done = can_reach(graph, members, inside)
            inside[done[graph.states]], chosen = False, np.where(done, -1, chosen)
        return chosen

    last = iterate_policies(nowhere, evaluate, improve, 2 * costs.MOST_IMPROVEMENTS)
    assert last.values is not None
    return Candidates(gaining, potential, last.values)


def _until_stopping(residuals: Residuals, chosen: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The expected sums of the columns of `rewards` up to a state that has no pair."""
    going, sums = np.flatnonzero(chosen >= 0), np.zeros(rewards.shape)
    system = sparse.eye_array(len(going)) - residuals.matrix[chosen[going]][:, going]
    if len(going):
        try:
            sums[going] = sparse_linalg.splu(system.tocsc()).solve(rewards[going])
        except RuntimeError:
            sums[going] = np.nan
    return sums


def _potential(residuals: Residuals, chosen: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The relative values of each recurrent class, from its cycles through one state."""
    members = np.flatnonzero(labels >= 0)
    homes = members[np.unique(labels[members], return_index=True)[1]]
    away = np.where(labels >= 0, chosen, -1)
    away[homes] = -1
    steps = np.stack([residuals.pairs.rewards[chosen], np.ones(len(chosen))], 1)
    sums = _until_stopping(residuals, away, steps)
    cycles = steps[homes] + residuals.matrix[chosen[homes]] @ sums
    return sums[:, 0] - (cycles[:, 0] / cycles[:, 1])[labels] * sums[:, 1]
