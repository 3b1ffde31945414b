"""Monotone search: its answers, its refusals, and the pairs that it leaves out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.models.generated.monotone.search import Lines, search

CRITERION = jm.Discounted(0.5)


@pytest.mark.parametrize("shape", [(1, 1, 1, 5), (2, 2, 1, 1), (2, 37, 3, 9), (1, 18, 1, 900)])
def test_the_search_loses_at_most_two_errors_a_level(shape):
    """The best action jumps, so that a few ranges take many batches."""
    (before, length, after, n_actions), rng = shape, np.random.default_rng(0)
    peaks = np.sort(rng.random((4, before, length, after)) ** 8, 2).reshape(4, -1, 1) * n_actions
    exact, errors = -np.abs(np.arange(n_actions) - peaks), np.array([0, 0, 0.3, 2])[:, None, None]
    noisy = np.float32(exact + errors * rng.uniform(-1, 1, exact.shape))
    lines = Lines(before * after, length, after)

    def run(q):
        return search(
            lambda states, actions: q[states[:, None], actions], lines, n_actions, 16, q.dtype
        )

    best, choice = jax.jit(jax.vmap(run))(noisy)
    assert (best == np.take_along_axis(noisy, np.asarray(choice)[..., None], 2)[..., 0]).all()
    losses = exact.max(2, keepdims=True) - np.take_along_axis(
        exact, np.asarray(choice)[..., None], 2
    )
    assert (losses <= 2 * lines.levels * errors + 1e-4).all()


def tracking(size, assumed, bump=0.0, fault=-1, **options):
    """The best action is the state itself, or `bump` more in a few. The optimum is zero."""

    def aim(state, action, p):
        wanted = state.level + jnp.where(abs(state.level - 701) < 3, p["bump"].astype(int), 0)
        loss = abs(action - wanted).astype(p["bump"].dtype)
        return {"level": action}, jnp.where(
            (state.level == p["fault"]) & (action == 3), np.nan, -loss
        )

    step = jm.Decision(aim, monotone="level", assume_monotone=assumed)
    params = {"bump": bump, "fault": fault}
    return jm.from_afterstates(jm.Grid(level=size), size, [step], params=params, **options)


@pytest.mark.thorough
def test_ten_billion_pairs_are_built_and_solved_on_the_callers_word(tmp_path):
    solution = jm.solve(tracking(100_000, True), CRITERION)
    assert solution.converged and (solution.policy == np.arange(100_000)).all()
    assert solution.assumption == "the best action rises with level"
    assert "assuming that the best action rises" in repr(solution)


@pytest.mark.thorough
def test_a_false_word_is_refused_and_without_it_full_backups_mend_the_answer():
    with pytest.raises(jm.ModelError, match=r"level=70.\), action 7[2-9]., and falls to that of"):
        jm.solve(tracking(2000, True, bump=50.0), CRITERION)
    solution = jm.solve(tracking(2000, False, bump=50.0), CRITERION)
    assert solution.converged and solution.assumption is None
    assert solution.policy[701] == 751 and np.abs(solution.value).max() < 1e-6


def test_a_fault_that_building_did_not_visit_is_found_by_the_full_backup():
    mdp = tracking(2000, False, fault=1002)
    with pytest.raises(jm.ModelError, match=r"level=1002\), action 3: the reward is nan"):
        jm.solve(mdp, CRITERION)
    with pytest.raises(jm.ModelError, match=r"level=1999\), action 3: the reward is nan"):
        tracking(2000, False, fault=1999)


@pytest.mark.thorough
@pytest.mark.parametrize("assumed", [True, False])
def test_under_vmap_a_false_word_is_invalid(assumed):
    mdp = tracking(2000, assumed)
    batch = jax.jit(jax.vmap(lambda bump: jm.solve(mdp.replace(params={"bump": bump}), CRITERION)))
    found = batch(jnp.array([0.0, 50.0]))
    assert found.status.tolist() == [0, jm.Status.INVALID if assumed else 0]
    assert (found.assumption is not None) == assumed and (found.lower <= 0).all()


@pytest.mark.thorough
def test_growth_has_the_published_action(x64):
    """Aruoba and Fernandez-Villaverde (2015) print a row that sums to 1.0001, and find 5745."""
    mdp, state = jm.problems.growth(assume_monotone=True), 999 * 5 + 2
    solution = jm.solve(mdp, jm.Discounted(0.95), tol=1e-7)
    assert solution.policy[state] == 5744
    assert solution.value[state] == pytest.approx(-0.9700274, abs=1e-7)
    printed = jm.solve(mdp, jm.Discounted(np.tile([1, 1, 1.0001, 1, 1], 17_820) * 0.95), tol=1e-7)
    assert mdp.actions.point(printed.policy[state]).capital == pytest.approx(0.1465491436962635)


@pytest.mark.thorough
def test_one_full_backup_certifies_growth_and_derivatives_follow(x64):
    mdp, criterion = jm.problems.growth(capital_points=600), jm.Discounted(0.95)
    solution = jm.solve(mdp, criterion)
    assert solution.converged and solution.iterations == 1
    vouched = jm.problems.growth(capital_points=600, assume_monotone=True)
    slope = jax.grad(lambda w: jm.solve(vouched.replace(params={"weight": w}), criterion).value[7])
    assert slope(0.05) == pytest.approx(solution.value[7] / 0.05, rel=1e-5)
    assert jm.evaluate(vouched, criterion, solution.policy).assumption


def test_bad_declarations_are_refused():
    def stay(state, _, params):
        return state, 0

    draw, states = jm.Chance(lambda state, *_: (state, 1, 0), 1), jm.Grid(x=3, stock=[range(2)] * 2)
    for steps, words in [
        ([jm.Decision(stay, monotone="y")], r"one of \['x'\]"),
        ([jm.Decision(stay, monotone="stock")], r"one of \['x'\]"),
        ([jm.Decision(stay, assume_monotone=True)], "monotone is None"),
        ([jm.Decision(stay, monotone="x", assume_monotone="x")], "use True or False"),
        ([draw, jm.Decision(stay, monotone="x")], "must be the first step"),
    ]:
        with pytest.raises(jm.ModelError, match=words):
            jm.from_afterstates(states, 2, steps)
