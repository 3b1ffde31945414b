"""What the pattern of the transitions alone decides: reachability and end components.

Sets of states are bool `[S]`, and sets of pairs bool `[L]`. A policy is a pair index per state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.backend.arrays import Array, has_tracer, take
from jaxmdp.graph.search import Graph, search


class EndComponents(NamedTuple):
    """Disjoint sets of states, in each of which a policy can stay and visit every pair."""

    labels: np.ndarray
    """`[S]`: each state's component, or -1."""
    inside: np.ndarray
    """`[L]`: the pairs that belong to a component."""
    count: int  # type: ignore[assignment]

    @classmethod
    def none(cls, graph: Graph) -> "EndComponents":
        """No component at all."""
        return cls(np.full(graph.n_states, -1, np.int32), np.zeros(len(graph.states), bool), 0)

    def having(self, graph: Graph, pairs: Array) -> np.ndarray:
        """The states of the components to which a marked pair belongs."""
        marked = np.zeros(self.count + 1, bool)
        marked[self.labels[graph.states[pairs & self.inside]]] = True
        return marked[self.labels]


def can_reach(graph: Graph, goal: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """The states from which some policy reaches `goal` with positive probability."""
    return search(graph, goal, allowed, every=False).found


def attract(graph: Graph, goal: np.ndarray, allowed: np.ndarray | None = None) -> np.ndarray:
    """For each state a pair that may get closer to `goal`; -1 in the goal, and where none does."""
    found, chosen = search(graph, goal, allowed, every=False), np.full(graph.n_states, -1, np.int32)
    chosen[found.order] = found.through
    return chosen


def stay_within(graph: Graph, allowed: np.ndarray, spared: np.ndarray | None = None) -> np.ndarray:
    """The allowed pairs after which a policy can go on taking allowed pairs, come what may.

    It need not go on from a `spared` state.
    """
    return search(graph, np.zeros(graph.n_states, bool), allowed, True, spared).clear


def self_loops(graph: Graph) -> np.ndarray:
    """The pairs that surely lead back to their own state."""
    loops = ~graph.stops
    loops[graph.entry_pairs[graph.successors != graph.states[graph.entry_pairs]]] = False
    return loops


def surely_reach(
    graph: Graph, goal: np.ndarray, allowed: np.ndarray | None = None, stopping: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The states from which some policy reaches `goal` with probability one, and its safe pairs.

    A pair is safe if it is allowed, and its state and all its successors are among those states.
    To stop counts as reaching the goal if `stopping` is set, and as missing it otherwise.
    """
    allowed = np.ones(len(graph.states), bool) if allowed is None else allowed
    allowed = allowed if stopping else allowed & ~graph.stops
    usable, lost, loops = allowed & ~goal[graph.states], np.zeros(graph.n_states, bool), None
    while True:
        hopeful = can_reach(graph, goal | graph.having(usable & graph.stops), usable)
        if (hopeful | lost).all():
            return hopeful, allowed & hopeful[graph.states] & ~graph.enters(lost)
        if loops is None:
            # Waiting never helps, and without it one search follows a loss all the way back.
            loops = self_loops(graph)
            usable &= ~loops
        lost, clear, *_ = search(graph, ~hopeful, usable, every=True, spared=goal)
        usable = clear & ~lost[graph.states]


def strong_components(links: sparse.csr_array) -> np.ndarray:
    """The label of each node's strongly connected component. `links` is put in canonical form."""
    links.sum_duplicates()
    return csgraph.connected_components(links, connection="strong")[1]


def end_components(graph: Graph, allowed: np.ndarray | None = None) -> EndComponents:
    """The maximal end components among the allowed pairs (de Alfaro 1997).

    A round splits the graph into strongly connected parts and drops the pairs that leave theirs,
    with all that then cannot stay. Parts that lost nothing are final. Loops on one state are set
    aside, so that further rounds are needed only where larger components nest.
    """
    inside = stay_within(graph, ~graph.stops if allowed is None else allowed & ~graph.stops)
    if not inside.any():
        return EndComponents.none(graph)
    loops, names = self_loops(graph), np.arange(graph.n_states)
    open_, inside = inside & ~loops, inside & loops
    while (open_ := stay_within(graph, open_)).any():
        entries = open_[graph.entry_pairs]
        pairs, heads = graph.entry_pairs[entries], graph.successors[entries]
        tails, shape = graph.states[pairs], (graph.n_states,) * 2
        parts = strong_components(sparse.csr_array((np.ones(len(pairs)), (tails, heads)), shape))
        leaving, changed = pairs[parts[tails] != parts[heads]], np.zeros(graph.n_states, bool)
        changed[parts[graph.states[leaving]]] = True
        final = open_ & ~changed[parts[graph.states]]
        members = graph.having(final)
        names[members] = names.max() + 1 + parts[members]
        inside |= final
        open_ &= ~final
        open_[leaving] = False
    members, labels = graph.having(inside), np.full(graph.n_states, -1, np.int32)
    distinct, labels[members] = np.unique(names[members], return_inverse=True)
    return EndComponents(labels, inside, len(distinct))


def steer(graph: Graph, allowed: np.ndarray, chosen: Array) -> Array:
    """Fill the -1 entries of a policy with allowed pairs that lead to the states that have a pair.

    A traced policy is filled one layer of states at a time.
    """
    if not has_tracer(chosen):
        served = np.asarray(chosen) >= 0
        return np.where(served, chosen, attract(graph, served, allowed))
    entries = allowed[graph.entry_pairs]
    if not entries.any():
        return chosen
    pairs, heads = graph.entry_pairs[entries], graph.successors[entries]

    def layer(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        old = loop[0]
        offers = jnp.where(take(old, heads) >= 0, pairs, -1)
        best = jax.ops.segment_max(offers, graph.states[pairs], len(old), indices_are_sorted=True)
        new = jnp.where(old >= 0, old, jnp.maximum(best, -1))
        return new, (new != old).any()

    first: tuple[Array, Array] = chosen.astype(np.int32), np.asarray(True)
    return lax.while_loop(lambda loop: loop[1], layer, first)[0]
