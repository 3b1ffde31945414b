"""What a policy earns on every path, which no rounding blurs.

Bounds from a solve cannot show that a cost is exactly at its limit. The graph often can: a policy
that never takes a costly pair costs nothing, and n steps that each cost at most 1 cost at most n.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.constrained.payoffs import Payoff
from jaxmdp.constrained.rational import below
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.graph.components import end_components
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import Randomized


def sure_total(
    model: Model, criterion: Any, pairs: Pairs, seeds: np.ndarray, policy: Any, payoff: Payoff
) -> float:
    """A lower bound on a policy's payoff from the `seeds`, with a terminal value of zero."""
    graph = Graph.of(pairs)
    rewards = np.asarray(model.from_pair_data(payoff.data, 0)).reshape(-1)[pairs.sources]
    if isinstance(policy, Randomized):
        taken = policy.probabilities.reshape(-1, np.prod(model.pair_shape))[:, pairs.sources] > 0
    else:
        taken = np.atleast_2d(policy)[:, pairs.states] == pairs.actions
    if criterion.policy_steps is None:
        going = ~criterion.ended(model)[pairs.states] if hasattr(criterion, "ended") else True
        met = _met(graph, seeds, taken[0] & going)
        met = end_components(graph, met).inside if type(criterion) is Average else met
        return 0 if (rewards[met] >= 0).all() else -np.inf
    least = []
    for step in range(criterion.steps):
        met = taken[step] & seeds[pairs.states]
        least.append(Fraction(float(rewards[met].min())) if met.any() else Fraction(0))
        seeds = graph.matrix.T @ met
    plain = np.ndim(criterion.discount) == 0 and criterion.discount == 1 and not criterion.by_step
    if plain and model.stochastic and not payoff.roundings:
        return below(sum(least, Fraction(0)))
    return 0 if min(least, default=0) >= 0 else -np.inf


def _met(graph: Graph, seeds: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The `taken` pairs that can be reached from the seeds."""
    entries = taken[graph.entry_pairs]
    ends = (graph.states[graph.entry_pairs[entries]], graph.successors[entries])
    links = sparse.csr_matrix((np.ones(len(ends[0])), ends), (graph.n_states,) * 2)
    distances = csgraph.dijkstra(links, indices=np.flatnonzero(seeds), min_only=True)
    return taken & (distances < np.inf)[graph.states]
