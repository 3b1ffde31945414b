"""The methods of Hordijk and Tijms and of Hastings, against plain NumPy."""

import jax
import numpy as np
import pytest

import jaxmdp as jm

quiet = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")


def arrays(n_states=5, n_actions=6):
    rng = np.random.default_rng(1)
    transitions = rng.dirichlet(np.full(n_states, 0.2), (n_states, n_actions))
    return transitions, rng.normal(size=(n_states, n_actions))


def papers_bounds(transitions, rewards, schedule, steps):
    y, bounds = np.zeros(len(rewards)), []
    for n in range(1, steps + 1):
        y, before = (rewards + schedule(n) * transitions @ y).max(1), schedule(n) * y
        bounds.append([(y - before).min(), (y - before).max()])
    return np.array(bounds).T


@pytest.mark.parametrize("b", [0.6, 1.0, None])
def test_the_bounds_are_the_papers(b):
    schedule = (lambda n: 1 - n**-b) if b else (lambda n: n / (n + 3))
    solver = jm.HordijkTijms(b) if b else jm.HordijkTijms(schedule=schedule)
    expected = papers_bounds(*arrays(), schedule, 40)
    np.testing.assert_allclose(solver.bounds(jm.from_dense(*arrays()), 40), expected, atol=1e-12)


@quiet
def test_solve_keeps_the_best_of_them():
    solver, (transitions, rewards) = jm.HordijkTijms(), arrays()
    lower, upper = papers_bounds(transitions, rewards, lambda n: 1 - 1 / n, 40)
    mdp = jm.from_dense(transitions, -rewards, sense="min")
    solution = jm.solve(mdp, jm.Average(), solver, max_iterations=40, eliminate=False)
    found = [solution.lower[0], solution.upper[0]]
    np.testing.assert_allclose(found, [-upper.min(), -lower.max()], atol=1e-12)
    np.testing.assert_allclose(solver.bounds(mdp, 40), [-upper, -lower], atol=1e-12)


def test_a_policy_is_evaluated_by_the_same_scheme():
    mdp = jm.from_dense(np.array([[[0.7, 0.3]], [[0.3, 0.7]]]), np.array([[1.0], [0]]))
    solution = jm.evaluate(mdp, jm.Average(), np.zeros(2, int), jm.HordijkTijms(), tol=1e-3)
    assert solution.iterations == 1667 and solution.lower[0] <= 0.5 <= solution.upper[0]


def test_misuse_is_refused():
    with pytest.raises(ValueError, match="above 1/2"):
        jm.HordijkTijms(0.5)
    for solver in (jm.HordijkTijms(), jm.Hastings()):
        with pytest.raises(TypeError, match="Average"):
            jm.solve(jm.from_dense(*arrays()), jm.Discounted(0.9), solver)


def test_skipping_actions_changes_no_iterate(x64):
    """Some pairs that are skipped at first are greedy later, so the credit must run out."""
    transitions, rewards = arrays()
    transitions = 0.9 * np.eye(5)[:, None] + 0.1 * transitions
    equation, solver = jm.Average().equation(jm.from_dense(transitions, rewards)), jm.Hastings()

    @jax.jit
    def step(vector):
        found = equation.examine(vector, None)
        return solver.step(
            equation, jm.extend.Sweep(vector, found.updated, found.choice, 1, 1e-9), 0
        )

    vector, plain, counts = np.zeros(5), np.zeros(5), []
    for _ in range(40):
        vector, count = step(vector)
        for _ in range(int(count) + 1):
            plain = plain + 0.75 * ((rewards + transitions @ plain).max(1) - plain)
        np.testing.assert_allclose(vector - vector[0], plain - plain[0], atol=1e-9)
        counts.append(int(count))
    assert min(counts[:5]) < 10 < max(counts)


def test_many_places_to_stay_are_merged_into_the_best():
    """Each greedy policy has dozens of classes. The gain is the best reward for staying."""
    n = 400
    successors = np.clip(np.arange(n)[:, None, None] + np.array([[0, 0], [-1, 1]]), 0, n - 1)
    rewards = np.random.default_rng(1).normal(size=(n, 2)) - [0, 20]
    mdp = jm.from_successors(successors, np.full((n, 2, 2), 0.5), rewards)
    solution = jm.solve(mdp, jm.Average(), max_iterations=300)
    assert (solution.lower <= rewards.max()).all() and (rewards.max() <= solution.upper).all()
    assert np.flatnonzero(solution.policy == 0).tolist() == [rewards[:, 0].argmax()]
