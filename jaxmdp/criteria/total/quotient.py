"""The smaller model that is left when free loops are collapsed and decided states taken out."""

from typing import NamedTuple

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, gather, namespace, present
from jaxmdp.backend.host.ragged import runs, starts_of
from jaxmdp.graph.components import EndComponents
from jaxmdp.graph.pairs import Pairs

STAY = -1
"""The origin of a pair that stands for staying in a component for ever."""
_SMALL = 64
_ROUND = 8


class Problem(NamedTuple):
    """A shortest-path problem on some of a model's states. Entering any other state ends it.

    Attributes:
        live: `[S]`, the states to solve for.
        usable: `[L]`, the pairs of those states that may be taken.
        components: free loops among them, each of which becomes one state.
        stay: `[count]`, the score of staying in a component. None forbids it.
        free: `[count]`, if only traced rewards tell whether a component is free. One that is not
            keeps its states, and its free loops on a single state count as staying.
        loops: whether a policy might never end even so.
    """

    pairs: Pairs
    live: np.ndarray
    usable: np.ndarray
    components: EndComponents
    stay: Array | None = None
    free: Array | None = None
    loops: bool = True


class Quotient(NamedTuple):
    """Lists over nodes, with each state's node (0 if it has none) and each pair's origin.

    An entry that ends the process stays listed, with probability zero.
    """

    pairs: Pairs
    nodes: Array
    origins: np.ndarray


def collapse(problem: Problem, waits: np.ndarray | None = None) -> Quotient:
    """One node for each component and each other live state.

    Where `problem.free` is traced a member keeps a node too, with a pair that leads to its
    component's node. Rewards of minus infinity then shut whichever of the two ways does not apply.
    `waits` marks the pairs that loop on one state.
    """
    pairs, live, usable, (labels, inside, count), stay, free, _ = problem
    members = labels >= 0
    single = live if free is not None else live & ~members
    n_single = int(np.count_nonzero(single))
    nodes = np.cumsum(single, dtype=np.int32) - 1
    nodes[~single] = -1
    merged = np.where(members, n_single + labels, nodes).astype(np.int32) if count else nodes
    origins = np.flatnonzero(usable & ~inside if count else usable)
    owners = merged[pairs.states[origins]]
    if stay is not None and count:
        origins = np.append(origins, np.full(count, STAY))
        owners = np.append(owners, n_single + np.arange(count, dtype=np.int32))
    lists = _rows(pairs, origins, owners, merged if free is None else nodes, n_single + count)
    if stay is not None and count:
        xp, scores = namespace(lists.rewards, stay), as_array(stay, lists.rewards.dtype)
        lists = lists._replace(rewards=xp.concatenate([lists.rewards[:-count], scores]))
    node_of: Array = np.maximum(merged, 0)
    if free is not None and count:
        assert waits is not None
        lists, origins = _with_members(problem, lists, origins, nodes, merged, waits)
        collapsed = members & gather(free, np.maximum(labels, 0))
        node_of = namespace(free).where(collapsed, node_of, np.maximum(nodes, 0))
    if count:
        order = np.argsort(lists.states, kind="stable")
        lists, origins = _reordered(lists, order, lists.states[order]), origins[order]
    return Quotient(lists, node_of, origins)


def _rows(
    pairs: Pairs, origins: np.ndarray, owners: np.ndarray, nodes: np.ndarray, n_nodes: int
) -> Pairs:
    """The rows of `origins`, leading to nodes. `STAY` gets a row that stops at once."""
    real = origins != STAY
    lists = _reordered(pairs, np.maximum(origins, 0), owners)
    successors = nodes[lists.successors]
    if not real.all():
        successors[np.repeat(~real, np.diff(lists.starts))] = -1
    ending, stops = np.flatnonzero(successors < 0), lists.stops
    stops[np.searchsorted(lists.starts, ending, side="right") - 1] = True
    probabilities = lists.probabilities
    if isinstance(probabilities, np.ndarray):
        probabilities[ending] = 0
    else:
        probabilities = probabilities.at[ending].set(0)
    successors[ending] = 0
    return lists._replace(
        n_states=n_nodes, successors=successors, probabilities=probabilities, stops=stops | ~real
    )


def _reordered(pairs: Pairs, order: np.ndarray, states: np.ndarray) -> Pairs:
    """A copy of the pairs at `order`, which now belong to `states`."""
    widths = np.diff(pairs.starts)[order]
    entries = runs(pairs.starts[order], widths)
    return pairs._replace(
        states=states.astype(np.int32, copy=False),
        starts=starts_of(widths),
        successors=pairs.successors[entries],
        probabilities=gather(pairs.probabilities, entries),
        rewards=gather(pairs.rewards, order),
        stops=pairs.stops[order],
    )


def _with_members(
    problem: Problem,
    lists: Pairs,
    origins: np.ndarray,
    nodes: np.ndarray,
    merged: np.ndarray,
    waits: np.ndarray,
) -> tuple[Pairs, np.ndarray]:
    """Add the members' own pairs, and for each member the pair that leads to its component."""
    pairs, labels = problem.pairs, problem.components.labels
    free = present(problem.free)
    xp, dtype = namespace(free), pairs.rewards.dtype
    own = np.flatnonzero(problem.usable & (labels[pairs.states] >= 0))
    kept = _rows(pairs, own, nodes[pairs.states[own]], nodes, lists.n_states)
    idle = waits[own] & (kept.rewards == 0)
    shut = gather(free, labels[pairs.states[own]]) | (idle & (problem.stay is None))
    stopped = gather(idle, np.repeat(np.arange(len(own)), np.diff(kept.starts)))

    members = np.flatnonzero(labels >= 0)
    tolls = xp.where(gather(free, labels[members]), 0, -np.inf).astype(dtype)
    widths = [np.diff(lists.starts), np.diff(kept.starts), np.ones(len(members), int)]
    probabilities = [xp.where(stopped, 0, kept.probabilities), np.ones(len(members), dtype)]
    lists = lists._replace(
        states=np.concatenate([lists.states, kept.states, nodes[members]]),
        starts=starts_of(np.concatenate(widths)),
        successors=np.concatenate([lists.successors, kept.successors, merged[members]]),
        probabilities=xp.concatenate([lists.probabilities, *probabilities]),
        rewards=xp.concatenate([lists.rewards, xp.where(shut, -np.inf, kept.rewards), tolls]),
        stops=np.concatenate([lists.stops, kept.stops, np.zeros(len(members), bool)]),
    )
    return lists, np.concatenate([origins, own, np.full(len(members), STAY)])


def for_table(quotient: Quotient) -> Quotient:
    """Number the pairs as actions. A small model is rounded up in size, to share compiled code.

    The filling is copies of the first node and of its first pair, which changes no value.
    """
    lists, nodes, origins = quotient
    if len(origins) <= _SMALL:
        counts = np.bincount(lists.states)
        extra, first = -lists.n_states % _ROUND, np.arange(counts[0])
        spare = counts.max() + -counts.max() % _ROUND - counts[0]
        order = np.concatenate(
            [np.zeros(spare, int), np.arange(len(origins)), np.tile(first, extra)]
        )
        copies = lists.n_states + np.arange(extra).repeat(len(first))
        states = np.concatenate([np.zeros(spare, int), lists.states, copies])
        lists, origins = _reordered(lists, order, states), origins[order]
        widest = max(np.diff(lists.starts).max(), 1)
        lists = _widened(lists, widest + -widest % _ROUND - lists.starts[1])
        lists = lists._replace(n_states=lists.n_states + extra)
    elif not len(lists.successors):
        lists = _widened(lists, 1)
    numbers = np.arange(len(origins), dtype=np.int32)
    return Quotient(lists._replace(actions=numbers, sources=numbers), nodes, origins)


def _widened(lists: Pairs, zeros: int) -> Pairs:
    """The same lists with so many more entries of probability zero in the first row."""
    xp = namespace(lists.probabilities)
    return lists._replace(
        starts=np.append(0, lists.starts[1:] + zeros),
        successors=np.pad(lists.successors, (zeros, 0)),
        probabilities=xp.pad(lists.probabilities, (zeros, 0)),
    )
