"""Graph analysis against brute force, and on graphs too deep for a loop in Python."""

import itertools

import jax
import numpy as np
import pytest

from jaxmdp.backend.host.ragged import starts_of
from jaxmdp.graph.components import Graph, attract, can_reach, end_components, steer, surely_reach


def random_graph(rng, n_states=6):
    states = np.repeat(np.arange(n_states, dtype=np.int32), rng.integers(1, 3, n_states))
    widths = rng.choice([1, 1, 2], len(states))
    successors = rng.integers(0, n_states, widths.sum(), dtype=np.int32)
    return Graph(n_states, states, starts_of(widths), successors, rng.random(len(states)) < 0.1)


def closure(graph, pairs):
    """Which state reaches which through the listed pairs."""
    reach = np.eye(graph.n_states, dtype=int)
    for pair in pairs:
        reach[graph.states[pair], graph.successors[graph.starts[pair] : graph.starts[pair + 1]]] = 1
    return np.linalg.matrix_power(reach, graph.n_states) > 0


def arrives(graph, policy, goal):
    """From where a policy reaches the goal with probability one."""
    reach = closure(graph, np.asarray(policy)[~goal])
    failing = ~goal & (graph.stops[policy] | ~reach[:, goal].any(1))
    return ~reach[:, failing].any(1)


def policies(graph):
    return map(list, itertools.product(*map(range, graph.firsts[:-1], graph.firsts[1:])))


def test_end_components_are_the_unions_of_recurrent_classes():
    for seed in range(100):
        graph = random_graph(np.random.default_rng(seed))
        inside = np.zeros(len(graph.states), bool)
        for policy in policies(graph):
            reach = closure(graph, policy)
            recurrent = (reach <= reach.T).all(1) & ~reach[:, graph.stops[policy]].any(1)
            inside[np.array(policy)[recurrent]] = True
        found = end_components(graph)
        assert (found.inside == inside).all()
        members, reach = graph.having(inside), closure(graph, np.flatnonzero(inside))
        assert ((found.labels >= 0) == members).all()
        assert (reach == (found.labels[:, None] == found.labels[None]))[members].all()
        assert found.count == len(set(found.labels[members]))


def test_reachability_and_its_policies():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        graph, goal = random_graph(rng), rng.random(6) < 0.2
        possible = closure(graph, range(len(graph.states)))[:, goal].any(1)
        assert (can_reach(graph, goal) == possible).all()
        sure, safe = surely_reach(graph, goal)
        assert (sure == np.any([arrives(graph, p, goal) for p in policies(graph)], 0)).all()
        policy = attract(graph, goal, safe)
        policy = np.where(policy < 0, graph.firsts[:-1], policy)
        assert (arrives(graph, policy, goal) == sure).all()


def test_steering_a_traced_policy():
    n = 7
    states = np.repeat(np.arange(n, dtype=np.int32), 2)
    successors = np.where(np.arange(2 * n) % 2, states, (states + 1) % n).astype(np.int32)
    graph = Graph(n, states, np.arange(2 * n + 1), successors, np.zeros(2 * n, bool))
    exits = np.where(np.eye(n, dtype=bool), 2 * np.arange(n)[None] + 1, -1)
    filled = jax.vmap(lambda chosen: steer(graph, np.ones(2 * n, bool), chosen))(exits)
    assert (filled == 2 * np.arange(n)[None] + np.eye(n, dtype=int)).all()


@pytest.mark.parametrize("inside_jit", [False, True])
def test_a_deep_walk_that_may_wait(inside_jit):
    """Each state is a component of its own, and they come loose one after another."""
    n = 200_000
    index = np.arange(n, dtype=np.int32)
    successors = np.stack([index, np.maximum(index - 1, 0), np.minimum(index + 1, n - 1)], 1)
    successors[0] = 0
    widths = np.tile([1, 2], n)
    graph = Graph(n, index.repeat(2), starts_of(widths), successors.ravel(), widths == 0)

    def check():
        assert end_components(graph).count == n
        assert surely_reach(graph, index == n - 1)[0].sum() == 1
        assert surely_reach(graph, index == 0)[0].all()

    (jax.jit(check) if inside_jit else check)()
