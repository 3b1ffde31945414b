"""Machine replacement, against values computed with 25-digit quadrature and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmdp as jm
from jaxmdp.infinite import control_limit, weibull

CASES = np.array([[2, 10, 0.1, 1, 5], [3, 5, 0.05, 2, 10], [1, 10, 0.1, 1, 5]])
LIMITS = np.array([4.9224814984, 2.3649209495, np.inf])
VALUES = np.array([3.9224814984, 24.8456852666, 6])


def solved(case, **options):
    shape, scale, interest, cost, surcharge = case
    prices = {"interest": interest, "cost": cost, "surcharge": surcharge}
    return control_limit(weibull(shape, scale), **prices, **options)


@pytest.mark.parametrize("options", [{}, {"initial": 0.0}, {"method": "value"}])
def test_the_three_cases(options):
    for case, limit, value in zip(CASES, LIMITS, VALUES, strict=True):
        result = solved(case, **options)
        assert result.converged and result.value.dtype == np.float64
        assert (result.limit, result.value) == pytest.approx((limit, value), abs=1e-9)
        assert result.lower < value < result.upper < result.lower + 0.02 * value


@pytest.mark.thorough
def test_a_batch_under_vmap(x64):
    batch = jax.vmap(solved)(np.vstack([CASES, [2, 10, 0.1, -1, 5]]))
    np.testing.assert_allclose(batch.value[:3], VALUES, atol=1e-9, rtol=0)
    np.testing.assert_allclose(batch.limit[:3], LIMITS, atol=1e-9, rtol=0)
    assert batch.status.tolist() == [0, 0, 0, jm.Status.INVALID]


def test_float32_under_jit():
    for case, value in zip(CASES, VALUES, strict=True):
        result = jax.jit(solved)(case)
        assert result.converged and result.lower < value < result.upper
        assert result.value == pytest.approx(value, rel=1e-5)


def test_a_falling_hazard_never_replaces():
    result = solved([0.5, 10, 0.1, 1, 5])
    area = integrate.quad(lambda t: np.exp(-0.1 * t - (t / 10) ** 0.5), 0, np.inf, epsabs=1e-12)[0]
    assert result.limit == np.inf
    assert result.value == pytest.approx(6 / (0.1 * area) - 6, abs=1e-8)


def test_the_best_of_several_roots_is_found():
    def law(age, xp=jnp):
        return 0.02 * age**2 + 0.15 * (age - xp.sin(3 * age) / 3)

    ages = np.linspace(0, 30, 300_001)
    lasting = np.exp(-0.1 * ages - law(ages, np))
    costs = (1 + 5 * (1 - lasting[1:])) / (0.1 * integrate.cumulative_simpson(lasting, x=ages)) - 6
    assert ((costs[1:-1] < costs[:-2]) & (costs[1:-1] < costs[2:]))[:100_000].sum() > 1
    result = control_limit(law, interest=0.1, cost=1, surcharge=5)
    assert result.value == pytest.approx(costs.min(), abs=1e-7)
    assert result.limit == pytest.approx(ages[1 + costs.argmin()], abs=1e-3)


def test_a_law_is_read_anew_when_its_globals_change():
    scale = [10.0]

    def law(age):
        return (age / scale[0]) ** 2

    assert control_limit(law, interest=0.1, cost=1, surcharge=5).value == pytest.approx(VALUES[0])
    scale[0] = 5.0  # Time runs twice as fast, and so does interest.
    result = control_limit(law, interest=0.2, cost=1, surcharge=5)
    assert (result.limit, result.value) == pytest.approx((LIMITS[0] / 2, VALUES[0]))


def test_derivatives_match_differences_and_the_closed_form(x64):
    def answer(case):
        result = solved(case)
        return jnp.stack([result.limit, result.value])

    slopes = jax.jit(jax.jacrev(answer))
    differences = [answer(CASES[0] + step) - answer(CASES[0] - step) for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(slopes(CASES[0]), np.transpose(differences) / 2e-5, rtol=1e-5)
    # An exponential life is never cut short, and costs (cost + surcharge) / (interest * scale).
    np.testing.assert_allclose(slopes(CASES[2])[:, 1:], [[0] * 4, [-0.6, -60, 1, 1]], atol=1e-8)


def test_a_limit_at_a_jump_of_the_hazard_has_no_derivative(x64):
    def limit(safe):
        prices = {"interest": 0.1, "cost": 1, "surcharge": 5}
        return control_limit(lambda age: jnp.maximum(age - safe, 0), **prices).limit

    found, slope = jax.jvp(limit, (3.0,), (1.0,))
    assert found == pytest.approx(3) and np.isnan(slope)


def test_bad_prices_and_an_early_stop_are_reported():
    with pytest.raises(jm.ModelError, match="cost 0"):
        solved([2, 10, 0.1, 0, 5])
    with pytest.warns(jm.ConvergenceWarning):
        assert not solved(CASES[0], method="value", max_iterations=3).converged


@pytest.mark.parametrize(
    ("case", "value", "first"), [(0, 3.5908805117, 5), (1, 24.1949836291, 2), (2, 4.5229300924, 0)]
)
def test_the_discrete_model(case, value, first):
    shape, scale, interest, cost, surcharge = CASES[case]
    prices = {"interest": interest, "cost": cost, "surcharge": surcharge}
    mdp, criterion = jm.problems.machine_replacement(weibull(shape, scale), **prices, oldest=30)
    solution = jm.solve(mdp, criterion, tol=1e-10)
    assert criterion.discount * solution.value[1] == pytest.approx(value, abs=1e-9)
    assert np.flatnonzero(solution.policy)[1:2].sum() == first
