"""Interpolated axes, against tables whose weights come from `numpy.interp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm

WEALTH, HEALTH = np.array([0.0, 0.3, 1.0, 2.5]), np.array([-1.0, 0.5, 2.0])
LAW, SHARES = np.array([0.25, 0.75]), [0.0, 0.5, 1.0]
STATES = jm.Grid(
    wealth=jm.Interpolated(WEALTH, clip=True), job=2, health=jm.Interpolated(HEALTH, clip=True)
)


def period(state, share, job, gain):
    wealth = gain * share * state.wealth + 0.4 * job.astype(share.dtype)
    successor = {"wealth": wealth, "job": job, "health": 0.9 * state.health - share + 0.45}
    paid = (3 - share) * state.wealth + 0.1 * state.health * (1 + job.astype(share.dtype))
    return successor, jnp.asarray(LAW, share.dtype)[job], paid


def hats(points, x):
    return np.array([np.interp(x, points, row) for row in np.eye(len(points))])


def by_hand(gain):
    rows, rewards = np.zeros((STATES.size, 3, *STATES.shape)), np.zeros((STATES.size, 3))
    for s, a, job in np.ndindex(STATES.size, 3, 2):
        to, chance, paid = period(STATES.point(s), np.float64(SHARES[a]), np.int64(job), gain)
        rows[s, a, :, job] = LAW[job] * np.outer(
            hats(WEALTH, to["wealth"]), hats(HEALTH, to["health"])
        )
        rewards[s, a] += LAW[job] * paid
    return jm.from_dense(rows.reshape(STATES.size, 3, -1), rewards)


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.thorough
def test_values_occupancy_and_simulation_use_the_same_weights(tabulate, x64):
    mdp = jm.from_function(STATES, SHARES, 2, period, params=1.7, tabulate=tabulate)
    table, criterion = by_hand(1.7), jm.Discounted(0.8)
    solution, truth = (jm.solve(each, criterion, tol=1e-10) for each in (mdp, table))
    np.testing.assert_allclose(solution.value, truth.value, atol=1e-9)
    visits = [jm.occupancy(each, criterion, truth.policy, 5).states for each in (mdp, table)]
    np.testing.assert_allclose(*visits, atol=1e-6)
    pairs = [each.to_pairs() for each in (mdp, table)]
    np.testing.assert_allclose(pairs[0][2].toarray(), pairs[1][2].toarray(), atol=1e-14)
    starts = np.full(20_000, 14)
    after, paid, _ = jax.jit(type(mdp).sample)(mdp, jax.random.key(0), starts, starts * 0 + 1)
    shares = np.bincount(after, minlength=STATES.size) / len(starts)
    np.testing.assert_allclose(shares, pairs[1][2].toarray()[14 * 3 + 1], atol=0.015)
    np.testing.assert_allclose(paid, 2.5 + 0.2 * (1 + STATES.point(np.asarray(after)).job))


@pytest.mark.parametrize("tabulate", [True, False])
@pytest.mark.thorough
def test_derivatives_pass_through_the_weights(tabulate, x64):
    mdp = jm.from_function(STATES, SHARES, 2, period, params=1.7, tabulate=tabulate)

    def worth(model):
        return jm.solve(model, jm.Discounted(0.8), jm.ValueIteration(), tol=1e-11).value.sum()

    slope = jax.jit(jax.grad(lambda gain: worth(mdp.replace(params=gain))))(1.7)
    expected = (worth(by_hand(1.7 + 1e-5)) - worth(by_hand(1.7 - 1e-5))) / 2e-5
    assert expected > 1 and slope == pytest.approx(expected, rel=1e-5)


def moving(step, points=WEALTH, **options):
    """A linear value is interpolated without error."""
    decision = jm.Decision(lambda wealth, _, p: (p * wealth, wealth))
    return jm.from_afterstates(jm.Interpolated(points, **options), 1, [decision], params=step)


@pytest.mark.parametrize(
    "points", [[0, 1], np.linspace(0, 7, 300), np.r_[0, np.geomspace(1e-9, 1e3, 300)]]
)
@pytest.mark.thorough
def test_the_neighbours_are_found_on_any_spacing(points):
    solution = jm.solve(moving(0.7, points), jm.Discounted(0.5), tol=1e-10)
    np.testing.assert_allclose(solution.value, np.array(points) / (1 - 0.35), atol=1e-9)
    rows = moving(0.7, points).to_pairs()[2].toarray()
    np.testing.assert_allclose(rows, hats(points, 0.7 * np.array(points)).T, atol=1e-12)


@pytest.mark.thorough
def test_a_successor_out_of_range_is_an_error_unless_clipped():
    with pytest.raises(jm.ModelError, match=r"state 2.5, action 0: .* 5.0 .*clip=True"):
        moving(2.0)
    with pytest.raises(jm.ModelError, match="the successor nan"):
        moving(np.nan, clip=True)
    assert moving(2.0, clip=True).to_pairs()[2].toarray()[3].tolist() == [0, 0, 0, 1]
    assert moving(1 + 2e-16).to_pairs()[2].toarray()[3].tolist() == [0, 0, 0, 1]
    mdp = moving(0.5)
    status = jax.jit(lambda p: jm.solve(mdp.replace(params=p), jm.Discounted(0.5)).status)
    assert (status(2.0), status(0.9)) == (jm.Status.INVALID, jm.Status.CONVERGED)


@pytest.mark.parametrize("points", [[1.0], [1, 1], [2, 1], [0, np.inf], [[0, 1]], 3, "ab"])
def test_bad_points_are_refused(points):
    with pytest.raises(jm.ModelError, match="Interpolated"):
        jm.Interpolated(points)


def test_points_must_differ_in_the_precision_and_rates_take_none():
    step = jm.Decision(lambda wealth, *_: (wealth, 0))
    with pytest.raises(jm.ModelError, match="too close together"):
        jm.from_afterstates(jm.Interpolated([1, 1 + 1e-9]), 1, [step], dtype=np.float32)
    with pytest.raises(jm.ModelError, match="from_rates takes no Interpolated"):
        jm.from_rates(
            lambda *at: (at[0], 1), 0, states=jm.Interpolated([0, 1]), actions=1, events=1
        )
