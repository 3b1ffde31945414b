"""What the graph of a table's transitions offers an evaluator, however its states are numbered.

A chain mixes slowly where its graph is long. Such a graph is either a narrow band in some order of
the states, or can be coarsened by grouping neighbours. It is read once, on the host, from the
pattern, so the numbers may be traced.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxmdp.backend.arrays import Array, has_tracer
from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.models.table.model import Table
from jaxmdp.models.table.rows import SparseRows
from jaxmdp.solvers import costs


class Level(NamedTuple):
    """One coarsening: the group of each state `[n]`, and the neighbours of each group `[m, K]`.

    Neighbours are in rising order, padded with m.
    """

    groups: Array
    neighbours: Array


def long_graph(table: Table) -> sparse.csr_array | None:
    """The transitions of all actions, in both directions, if they are few and make a long graph."""
    rows, n = table.rows, table.n_states
    if (
        not isinstance(rows, SparseRows)
        or rows.tail
        or rows.successors.shape[1] > costs.WIDEST_LOCAL
    ):
        return None
    if n < costs.PROBED_STATES or table.work.sweep > costs.MOST_NEIGHBOURS * n:
        return None
    if (graph := _graph(table)) is None or _depth(graph) < costs.LONG_GRAPH:
        return None
    graph = graph + graph.T
    graph.sum_duplicates()
    return graph


def _graph(table: Table) -> sparse.csr_array | None:
    n = table.n_states
    if table.layout is None:
        if has_tracer(table):
            return None
        slots = np.flatnonzero(np.asarray(table.slot_rewards) > -np.inf)
        states, rows = slots // table.slot_rewards.shape[1], np.asarray(table.rows_at(slots))
        if table.owners is not None:
            states = np.concatenate([np.arange(n), table.owners])[states]
        own = sparse.csr_array((np.ones(len(rows)), (states, np.arange(len(rows)))))
        return sparse.csr_array(own @ table.rows.matrix(rows, n))
    pattern = table.layout.pattern
    if (ends := pattern.successors) is None:
        return None
    # Padding becomes a transition from a state to itself.
    possible = ends >= 0 if pattern.support is None else pattern.support
    ends = np.where(possible, ends, np.repeat(pattern.states, pattern.widths))
    starts = pattern.starts[starts_of(pattern.counts)]
    return sparse.csr_array((np.ones(len(ends)), ends, starts), (n, n))


def _depth(graph: sparse.csr_array) -> int:
    """The distance from one state to the furthest, which is at least half the diameter."""
    order, before = csgraph.breadth_first_order(graph, graph.shape[0] // 2, directed=False)
    depth, state = 0, order[-1]
    while depth < costs.LONG_GRAPH and (state := before[state]) >= 0:
        depth += 1
    return depth


def band_order(graph: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The reverse Cuthill-McKee order, and the most states that a transition skips in it."""
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank, edges = np.argsort(order), graph.tocoo()
    return order, int(np.abs(rank[edges.row] - rank[edges.col]).max(initial=1))


def coarsenings(graph: sparse.csr_array) -> tuple[Level, ...]:
    """Levels down to a few groups, or none if groups have too many neighbours to be worth it."""
    levels: list[Level] = []
    while (n := graph.shape[0]) > costs.COARSEST:
        seeds = np.random.default_rng(0).permutation(n)[: n // costs.GROUP_STATES]
        nearest = csgraph.dijkstra(
            graph, indices=seeds, min_only=True, unweighted=True, return_predecessors=True
        )[2]
        # States that no seed reaches lie in small components, and share one group.
        nearest = np.where(nearest < 0, seeds[0], nearest)
        groups = np.cumsum(np.bincount(nearest, minlength=n) > 0, dtype=np.int32)[nearest] - 1
        edges, m = graph.tocoo(), int(groups.max()) + 1
        starts, ends = groups[edges.row], groups[edges.col]
        crossing = starts != ends
        graph = sparse.csr_array((edges.data[crossing], (starts[crossing], ends[crossing])), (m, m))
        degrees = np.diff(graph.indptr)
        if degrees.max() > costs.WIDEST_LOCAL:
            return ()
        neighbours = np.full((m, max(degrees.max(), 1)), m, np.int32)
        neighbours[np.arange(neighbours.shape[1]) < degrees[:, None]] = graph.indices
        levels.append(Level(groups, neighbours))
    return tuple(levels)
