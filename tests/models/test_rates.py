"""Models in continuous time, against exact arithmetic on the rates."""

import collections
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checker.rates import check_rates
from helpers.assertions import assert_solved
from scipy import sparse

import jaxmdp as jm

REPAIR = np.array([[[0, 3.0]], [[7.0, 0]]])
UP = np.array([1.0, 0.0])


def naor(threshold, arrival=Fraction(9, 10)):
    """The shares of time, and the gain, of admitting customers while fewer than this wait."""
    weights = [arrival**n for n in range(threshold + 1)]
    shares = [weight / sum(weights) for weight in weights]
    return shares, 20 * arrival * (1 - shares[-1]) - sum(n * x for n, x in enumerate(shares))


def admission(form, n=15):
    if form == "function":

        def rates(state, admit, event, params):
            rate = jnp.where(event == 1, params["arrival"] * admit, 1.0 * (state.queue > 0))
            return {"queue": state.queue + 2 * event - 1}, rate, params["fee"] * event

        return jm.from_rates(
            rates,
            lambda state, admit, params: -state.queue,
            lambda state, admit, params: state.queue + admit < n,
            states={"queue": n},
            actions=2,
            events=2,
            params={"arrival": 0.9, "fee": 20.0},
        )
    by_action = [np.eye(n, k=-1), np.eye(n, k=-1) + 0.9 * np.eye(n, k=1)]
    dense, fees = np.stack(by_action, 1), 20 * np.eye(n, k=1)
    rates, fees = {
        "dense": (dense, np.stack([fees] * 2, 1)),
        "generator": (dense - np.eye(n)[:, None] * dense.sum(2, keepdims=True), fees),
        "by action": (list(map(sparse.csr_array, by_action)), [sparse.csr_array(fees)] * 2),
        "stacked": (sparse.csr_array(dense.reshape(-1, n)), sparse.csr_array(fees)),
    }[form]
    return jm.from_rates(rates, -np.arange(n), [[0, 1]] * (n - 1) + [[0]], fees)


@pytest.mark.parametrize("form", ["dense", "generator", "by action", "stacked", "function"])
def test_admission_control(form):
    mdp = admission(form)
    solution, (shares, gain) = jm.solve(mdp, jm.Average()), naor(6, Fraction(0.9))
    assert round(float(gain), 3) == 13.584
    assert_solved(solution, gain)
    assert solution.policy[:8].tolist() == [1] * 6 + [0] * 2
    found = jm.PolicyChain(mdp, solution.policy).stationary[:7]
    np.testing.assert_allclose(found, np.array(shares, float))
    if form == "function":
        assert_solved(jm.evaluate(mdp, jm.Average(), np.arange(15) < 3), naor(3, Fraction(0.9))[1])


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_hold_for_rates_far_apart(discount, dtype):
    counts = sum((check_rates(seed, dtype, discount) for seed in range(12)), collections.Counter())
    assert dtype == np.float32 or counts["converged"] >= 6


def test_each_criterion_counts_time():
    mdp = jm.from_rates(REPAIR, UP)
    assert_solved(jm.solve(mdp, jm.Average()), Fraction(7, 10))
    assert_solved(jm.solve(mdp, jm.Total(np.array([False, True]))), [Fraction(1, 3), 0])
    assert_solved(jm.solve(mdp, jm.Reach(np.array([False, True]))), [1, 1])
    np.testing.assert_allclose(
        jm.solve(mdp, jm.Discounted(np.exp(-1))).value, [8 / 11, 7 / 11], atol=1e-6
    )
    still = jm.from_rates(np.zeros((1, 2, 1)), [[2, 3]], sense="min")
    assert_solved(jm.solve(still, jm.Average()), 2)
    for mdp, rate in ((still, 2), (still.replace(sense="max"), 3)):
        assert jm.solve(mdp, jm.Discounted(0.5)).value == pytest.approx(rate / np.log(2))


@pytest.mark.thorough
def test_traced_rates():
    mdp = jm.from_rates(REPAIR, UP)

    def uptime(repair):
        rates = jnp.asarray(REPAIR, repair.dtype).at[1, 0, 0].set(repair)
        return jm.solve(mdp.replace(rates=rates), jm.Discounted(np.exp(-1))).value[0]

    found = jax.jit(jax.value_and_grad(uptime))(jnp.array(6.0))
    np.testing.assert_allclose(found, [0.7, 0.03], rtol=1e-3)


@pytest.mark.thorough
def test_parameters_are_swept():
    mdp = admission("function")
    result = jm.sweep(
        lambda arrival: (mdp.replace(params={"arrival": arrival}), jm.Average()),
        {"arrival": [0.5, 0.9]},
        batch=True,
    )
    best = [max(naor(n, Fraction(x))[1] for n in range(15)) for x in (0.5, 0.9)]
    np.testing.assert_allclose(result.value[:, 0], np.array(best, float), atol=1e-6)
    assert mdp.index(queue=4) == 4
    with pytest.raises(
        jm.ModelError, match=r"state \(queue=0\), action 1, event 1: the rate is -1"
    ):
        mdp.replace(params={"arrival": -1.0})


def test_what_needs_steps_refuses_by_name(tmp_path):
    mdp = jm.from_rates(REPAIR, UP)
    for criterion in (
        jm.FiniteHorizon(3),
        jm.BiasOptimal(),
        jm.Average(2.0),
        jm.Discounted(0.5, temperature=1.0),
        jm.Discounted([0.5, 0.5]),
    ):
        with pytest.raises(jm.ModelError, match="from_rates"):
            jm.solve(mdp, criterion)
    for call in (
        lambda: jm.save(mdp, tmp_path / "m.npz"),
        lambda: jm.write(mdp, tmp_path / "m.csv"),
        lambda: jm.simulate(mdp, [0, 0], jax.random.key(0), 3),
        lambda: jm.discounting.find_weights(mdp, jm.Discounted(0.5)),
        lambda: jm.shard(mdp),
        mdp.to_pairs,
    ):
        with pytest.raises(jm.ModelError, match="continuous time"):
            call()


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ([[[0, 3]], [[-7, 0]]], "state 1, action 0: a rate is -7"),
        ([[[0, 3]], [[np.nan, 0]]], "state 1, action 0: a rate is nan"),
        ([[[-3, 7]], [[3, -7]]], "state 0, action 0: the diagonal is -3.*transpose"),
        ([[[0, 1e-200]], [[1, 0]]], "another unit"),
        (np.ones((2, 2)), r"expected \[S, A, S\]"),
    ],
)
def test_bad_rates_are_refused(rates, words):
    with pytest.raises(jm.ModelError, match=words):
        jm.from_rates(rates, UP)


def test_sparse_rates_keep_their_pattern():
    mdp = jm.from_rates([sparse.csr_array(REPAIR[:, 0])], UP)
    assert_solved(jm.solve(mdp.replace(rates=[[[0, 1]], [[3, 0]]]), jm.Average()), 0.75)
    with pytest.raises(jm.ModelError, match="outside the model's pattern"):
        mdp.replace(rates=np.ones((2, 1, 2)))


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["concrete", "jit"])
def test_an_occupancy_counts_time(call):
    mdp, down = jm.from_rates(REPAIR, UP), np.array([False, True])
    # With the interest 2, the resolvent's first row is (2 + 7, 3) / (2 (2 + 3 + 7)).
    for criterion, times in (
        (jm.Average(), [0.7, 0.3]),
        (jm.Discounted(np.exp(-2)), [9 / 24, 3 / 24]),
        (jm.Total(down), [1 / 3, 0]),
    ):
        found = call(lambda start, own=criterion: jm.occupancy(mdp, own, [0, 0], start))(0)
        assert np.abs(found.states - np.array(times)).sum() <= found.error < 1e-4
        np.testing.assert_array_equal(found.pairs[:, 0], found.states)


def test_a_randomised_policy_mixes_the_rates():
    """Action 1 never fails, so a quarter of action 0 fails at the rate 3 / 4."""
    mdp = jm.from_rates(np.concatenate([REPAIR, 0 * REPAIR], 1), UP)
    policy, up = np.array([[0.25, 0.75], [1, 0]]), 7 / 7.75
    np.testing.assert_allclose(jm.evaluate(mdp, jm.Average(), policy).value, up, atol=1e-6)
    np.testing.assert_allclose(jm.PolicyChain(mdp, policy).stationary[0], up)
    np.testing.assert_allclose(jm.occupancy(mdp, jm.Average(), policy).pairs[0], up * policy[0])


def test_q_values_hold_an_action_until_the_next_jump():
    mdp, value = jm.from_rates(REPAIR, UP), np.array([2.0, 5.0])
    held = jm.q_values(mdp, jm.Discounted(np.exp(-2)), value)[:, 0]
    np.testing.assert_allclose(held, [(1 + 3 * 5) / (3 + 2), 7 * 2 / (7 + 2)])
    rates = jm.q_values(mdp, jm.Average(), value)[:, 0] - value
    np.testing.assert_allclose(rates, [1 + 3 * 3, -7 * 3])
    assert jm.greedy_policy(mdp, jm.Average(), value).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("criterion", "price"), [(jm.Average(), 7 / 3), (jm.Discounted(np.exp(-2)), 7 / 5)]
)
def test_ranging_finds_the_price_at_which_repair_stops_paying(criterion, price):
    """Repairing at the cost rate c is worth a positive multiple of 7 - (3 + interest) c."""
    rates = np.concatenate([REPAIR, REPAIR * [[[1]], [[0]]]], 1)

    def problem(cost):
        return jm.from_rates(rates, np.array([[1, 1], [-cost, 0]])), criterion

    path = jm.sensitivity.ranging(problem, 0, 5)
    np.testing.assert_allclose(path.breakpoints, [price])
