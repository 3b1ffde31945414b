"""A first guess for problems in which value has to travel far from a few best states.

Improving a policy carries news of a goal only a few steps a sweep, because states that have not
heard of it head elsewhere. A vector that falls with the distance from the goal points them all
the right way at once, and evaluation does the rest.
"""

from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.models.base import Model
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Sweep


def guess_by_distance(model: Model, sweep: Sweep) -> tuple[np.ndarray, float] | None:
    """A vector and the mean distance in steps, or None if the model is not of this kind.

    The goals are the states of the highest value. A pair counts as a move to its likeliest
    successor, at a cost of what it earns less than the best pair.
    """
    if model.table is None or not model.table.rows.is_sparse:
        return None
    value = sweep.value
    goals = np.flatnonzero(value >= value.max() - 1e-3 * np.ptp(value))
    chances = np.asarray(model.table.rows.probabilities[:: len(value) // 1000 + 1]).max(1)
    if len(goals) * costs.FAR_STEPS > len(value) or chances[chances > 0].mean() < costs.DRIFTING:
        return None
    graph = _moves(jax.tree.map(np.asarray, model))
    if graph is None:
        return None
    distance = csgraph.dijkstra(graph, indices=goals, min_only=True)
    reached = np.isfinite(distance)
    steps = float(distance[reached].mean() / graph.data.mean())
    if steps < costs.FAR_STEPS or 2 * np.count_nonzero(reached) < len(reached):
        return None
    distance = np.where(reached, distance, distance[reached].max())
    return value.max() - 2 * distance, steps


def _moves(table: Any) -> sparse.csr_array | None:
    """The cost of each pair's move, from its end to its start."""
    n_states, rewards = table.n_states, table.slot_rewards
    slots = np.flatnonzero(rewards > -np.inf)
    starts = (slots // rewards.shape[1]).astype(np.int32)
    if table.owners is not None:
        starts = np.concatenate([np.arange(n_states, dtype=np.int32), table.owners])[starts]
    rows = slots if table.row_of is None else table.row_of.reshape(-1)[slots]
    likeliest = table.rows.probabilities.argmax(1)[rows]
    ends = table.rows.successors[rows, likeliest]
    tolls = rewards.max() - rewards.reshape(-1)[slots].astype(float)
    tolls += 0.01 * tolls.mean()
    if not 0 < tolls.max() < np.inf:
        return None
    # Built without summing, so that the search sees the cheapest of several equal moves.
    first = starts_of(np.bincount(starts, minlength=n_states)).astype(np.int32)
    order = slice(None) if table.owners is None else np.argsort(starts, kind="stable")
    forward = sparse.csr_array((tolls[order], ends[order], first), (n_states, n_states))
    return forward.T.tocsr()
