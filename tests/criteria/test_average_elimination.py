"""Elimination under `Average` where no condition holds on the whole model."""

import pickle

import jax
import numpy as np
import pytest

import jaxmdp as jm


def garnet(n=2000, actions=5, width=4):
    rng = np.random.default_rng(0)
    shape = (n, actions, width)
    law = rng.dirichlet(np.ones(width), shape[:2])
    return rng.integers(0, n, shape), law, rng.normal(size=shape[:2])


def greedy(successors, law, rewards):
    """The actions that attain the optimality equation, by plain value iteration."""
    values = np.zeros(len(rewards))
    for _ in range(300):
        q = rewards + (law * values[successors]).sum(-1)
        values = q.max(1) - q.max()
    return q == q.max(1, keepdims=True)


def generated(successors, law, rewards):
    def step(state, action, event, p):
        return p[0][state, action, event], p[1][state, action, event], p[2][state, action]

    numbers = (successors.astype(np.int32), law, rewards)
    return jm.from_function(*law.shape, step, params=numbers, tabulate=False)


@pytest.mark.parametrize("build", [jm.from_successors, generated])
@pytest.mark.parametrize("traced", [False, True])
def test_garnet_ends_with_only_its_optimal_actions(build, traced):
    data = garnet()
    mdp = build(*data)

    def active():
        return jm.solve(mdp, jm.Average(), tol=1e-11).active

    with jax.enable_x64(True):
        assert (np.asarray(jax.jit(active)() if traced else active()) == greedy(*data)).all()


def test_actions_that_tie_all_stay():
    successors, law, rewards = (np.concatenate([x, x[:, :2]], 1) for x in garnet(300))
    solution = jm.solve(jm.from_successors(successors, law, rewards), jm.Average(), tol=1e-11)
    assert (solution.active == greedy(successors, law, rewards)).all()
    assert solution.active.sum() > 300


def test_a_slow_chain_is_no_obstacle():
    solution = jm.solve(jm.problems.queue(lengths=500), jm.Average(), tol=1e-9)
    assert solution.active.sum() == 500 and solution.active[np.arange(500), solution.policy].all()


def test_a_mask_that_is_found_on_request_is_pickled_and_owned():
    data = garnet()
    solution = jm.solve(jm.from_successors(*data), jm.Average(), tol=1e-11)
    solution.active[:] = False
    assert (pickle.loads(pickle.dumps(solution)).active == greedy(*data)).all()
    plain = jm.solve(jm.from_successors(*data), jm.Average(), tol=1e-11, eliminate=False)
    assert plain.active.all() and np.array_equal(plain.policy, solution.policy)
