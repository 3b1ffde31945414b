"""Pareto fronts, against ranging, enumeration and Storm's published answers."""

import itertools
import json
import re

import numpy as np
import pytest
from helpers.exact import rational
from helpers.exact_mixtures import is_matched
from matplotlib.figure import Figure

import jaxmdp as jm

RNG = np.random.default_rng(0)
ROWS, REWARDS, DISCOUNTED = (
    RNG.dirichlet([1] * 4, (4, 2)),
    RNG.random((4, 4, 2)),
    jm.Discounted(0.5),
)


def earned(policy, k):
    rows, rewards = ROWS[range(4), policy], REWARDS[:k, range(4), policy]
    return np.linalg.solve(np.eye(4) - 0.5 * rows, rewards.T)[0]


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_points_are_the_vertices_among_all_policies(k, sign):
    mdp = jm.from_dense(ROWS, REWARDS[0], sense="max" if sign > 0 else "min")
    every = np.array([earned(policy, k) for policy in itertools.product((0, 1), repeat=4)])
    exact = rational(sign * every)
    vertices = every[[not is_matched(x, np.delete(exact, i, 0)) for i, x in enumerate(exact)]]
    front = jm.pareto(mdp, DISCOUNTED, REWARDS[:k])
    assert front.converged and front.gap < 1e-12
    np.testing.assert_allclose(front.points, sorted(vertices.tolist()))
    np.testing.assert_allclose(front.points, [earned(policy, k) for policy in front.policies])

    rough = jm.pareto(mdp, DISCOUNTED, REWARDS[:k], tol=0.1)
    assert rough.gap <= 0.1 and rough.iterations < front.iterations
    assert all(is_matched(x, rational(sign * rough.points + rough.gap)) for x in exact)
    ax = jm.plot.pareto(rough, list("abcd"[:k]), ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert f"gap {rough.gap:.2g}" in ax.get_title()


def test_tied_and_collinear_points_are_left_out():
    rewards = np.array([[[1.0, 3, 3, 2, 0, 0]], [[2.0, -1, 0, 1, 2, 3]]])
    front = jm.pareto(jm.from_dense(np.ones((1, 6, 1)), rewards[0]), DISCOUNTED, rewards)
    np.testing.assert_allclose(front.points, [[0, 6], [6, 0]], atol=1e-12)


def test_a_gap_that_is_not_rounding_has_not_converged():
    """Waiting for ever takes no fuel, and beats the only finite point by 1 in that."""
    mdp = jm.from_dict({0: {0: [(1, 0, 0)], 1: [(1, 1, 0)]}, 1: {}}, sense="min")
    with pytest.warns(jm.ConvergenceWarning):
        front = jm.pareto(mdp, jm.Total("terminal"), [[[1, 500], [0, 0]], [[0, 1], [0, 0]]])
    assert front.status is jm.Status.STALLED and front.gap == pytest.approx(1)


def test_the_floor_of_the_precision_stands_in_for_the_default_tolerance():
    front = jm.pareto(jm.from_dense(ROWS, REWARDS[0]), DISCOUNTED, 1e12 * REWARDS[:2])
    assert front.converged and 1e-6 < front.gap < 1


def test_a_stopped_run_claims_no_more_than_it_has(tmp_path):
    problem = (jm.from_dense(ROWS, REWARDS[0]), DISCOUNTED, REWARDS[:3])
    with pytest.warns(jm.ConvergenceWarning):
        nothing = jm.pareto(*problem, time_limit=0)
        some = jm.pareto(*problem, max_iterations=6, checkpoint=tmp_path / "run")
    assert nothing.points.shape == (0, 3) and nothing.gap == np.inf
    assert some.status is jm.Status.MAX_ITERATIONS and 0 < some.gap < np.inf
    resumed, whole = jm.pareto(*problem, checkpoint=tmp_path / "run"), jm.pareto(*problem)
    np.testing.assert_allclose(resumed.points, whole.points)
    assert resumed.iterations < whole.iterations


@pytest.mark.parametrize("rewards", [REWARDS[0], REWARDS[:1], None])
def test_fewer_than_two_rewards_are_refused(rewards):
    with pytest.raises(jm.ModelError, match="two or more"):
        jm.pareto(jm.from_dense(ROWS, REWARDS[0]), DISCOUNTED, rewards)


@pytest.mark.thorough
def test_storms_published_fronts(outside_models):
    folder, checked = outside_models / "uncertain", 0
    for case in json.loads((folder / "cases.json").read_text()):
        for query in case["queries"]:
            if (
                len(goals := re.findall(r'"(\w+)"}(max|min)=\? \[LRA', query.get("property", "")))
                > 1
            ):
                mdp = jm.read(folder / case["file"], sense="max")
                signs = [1 if sense == "max" else -1 for _, sense in goals]
                rewards = [mdp.description.rewards[name] for name, _ in goals]
                front = jm.pareto(mdp, jm.Average(), np.array(signs)[:, None] * rewards)
                assert front.gap < 1e-9 and len(front.points) == len(query["published"])
                assert np.abs(front.points * signs - query["published"]).max() <= front.gap
                checked += 1
    assert checked == 3
