"""Log-sum-exp in place of the maximum, and Rust's bus engine."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact import normalised, random_model, rational, solve_linear
from scipy import special

import jaxmdp as jm

RUST = jm.Discounted(0.9999, temperature=1.0)


def exact_soft(kernel, rewards, admissible, temperature):
    """Newton's method, with 60-digit exponentials and exact linear solves."""
    decimal = np.vectorize(lambda x: Decimal(x.numerator) / x.denominator, [object])
    value, tau = rational(np.zeros(len(kernel))), Decimal(float(temperature))
    with localcontext(prec=60):
        for _ in range(40):
            q = np.where(admissible, decimal(rewards + kernel @ value), Decimal("-inf"))
            terms = np.exp((q - q.max(1, keepdims=True)) / tau)
            terms = np.where(terms < Decimal("1e-70"), Decimal(0), terms)
            residual = q.max(1) + [tau * total.ln() for total in terms.sum(1)] - decimal(value)
            if np.abs(residual).max() < 1e-35:
                return value
            mixed = (rational(terms / terms.sum(1, keepdims=True))[..., None] * kernel).sum(1)
            step = solve_linear(np.eye(len(value), dtype=int) - mixed, rational(residual))
            value = rational(decimal(value + step))
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize(("dtype", "per_pair"), [(np.float64, True), (np.float32, False)])
@pytest.mark.thorough
def test_bounds_hold_however_the_run_ends(dtype, per_pair):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        transitions, rewards, admissible = random_model(rng, dtype=dtype)
        sign, temperature = (-1) ** seed, dtype(rng.choice([1e-4, 0.3, 1, 1e4]))
        discount = dtype(rng.uniform(0, 0.95, (4, 3)) if per_pair else rng.choice([0, 0.5, 0.999]))
        kernel = normalised(transitions) * rational(np.broadcast_to(discount, (4, 3)))[..., None]
        exact = sign * exact_soft(kernel, sign * rational(rewards), admissible, temperature)
        mdp = jm.from_dense(transitions, rewards, admissible, sense="max" if sign > 0 else "min")
        criterion = jm.Discounted(discount, temperature=temperature)
        with pytest.warns(jm.ConvergenceWarning):
            cut = [jm.solve(mdp, criterion, tol=0, max_iterations=n) for n in (1, 3, 200)]
        whole = jm.solve(mdp, criterion)
        assert whole.converged and (whole.active == admissible).all()
        assert (whole.probabilities[~admissible] == 0).all()
        np.testing.assert_allclose(whole.probabilities.sum(1), 1, rtol=1e-5)
        for solution in (*cut, whole):
            assert (rational(solution.lower) <= exact).all()
            assert (exact <= rational(solution.upper)).all()


@pytest.mark.parametrize("solver", [None, jm.PolicyIteration()])
def test_the_bus_engine_matches_the_published_fixture(solver):
    mdp = jm.problems.bus_engine()
    solution = jm.solve(mdp, RUST, solver)
    after = np.minimum(np.arange(90)[:, None] + np.arange(4), 89)
    expected = solution.value[after] @ [0.2, 0.3, 0.15, 0.35]
    published = [-1722.820390, -1722.923722, -1727.397895]
    np.testing.assert_allclose(expected[[0, 1, 89]], published, rtol=0, atol=1e-5)
    assert solution.iterations < 30
    q = jm.q_values(mdp, RUST, solution.value)
    np.testing.assert_allclose(solution.probabilities, special.softmax(q, 1), atol=1e-6)
    np.testing.assert_allclose(jm.bellman(mdp, RUST, solution.value), special.logsumexp(q, 1))
    assert (solution.policy == q.argmax(1)).all()


@pytest.mark.thorough
def test_second_derivatives_of_a_log_likelihood(x64):
    def likelihood(theta):
        mdp = jm.problems.bus_engine(replacement_cost=theta[0], maintenance=theta[1])
        solution = jm.solve(mdp, jm.Discounted(0.9999, temperature=theta[2]))
        return solution.log_probabilities[[10, 60, 80], [0, 0, 1]].sum(), solution.iterations

    theta, steps = np.array([10.0, 2.0, 1.2]), 1e-3 * np.eye(3)
    quick = {"xla_backend_optimization_level": 0}
    hessian, iterations = jax.jit(jax.hessian(likelihood, has_aux=True), compiler_options=quick)(
        theta
    )
    assert iterations < 40

    def concrete(theta):
        mdp = jm.problems.bus_engine(replacement_cost=theta[0], maintenance=theta[1])
        solution = jm.solve(mdp, jm.Discounted(0.9999, temperature=theta[2]), tol=2e-7)
        return solution.log_probabilities[[10, 60, 80], [0, 0, 1]].sum()

    def second(a, b):
        corners = [i * j * concrete(theta + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return sum(corners) / 4e-6

    np.testing.assert_allclose(hessian, [[second(a, b) for a in steps] for b in steps], atol=1e-4)


def test_a_deterministic_policy_earns_no_entropy():
    mdp = jm.from_dense(np.ones((1, 2, 1)), np.ones((1, 2)))
    solution = jm.evaluate(mdp, jm.Discounted(0.5, temperature=1), [0])
    assert solution.value[0] == pytest.approx(2)
    assert solution.policy_loss == pytest.approx(2 * np.log(2))


@pytest.mark.parametrize("temperature", [0, -1, np.nan, np.inf, [1, 2]])
def test_bad_temperatures_are_refused(temperature):
    with pytest.raises(jm.ModelError, match="temperature"):
        jm.solve(jm.problems.bus_engine(), jm.Discounted(0.9, temperature=temperature))


@pytest.mark.parametrize("options", [{}, {"tabulate": False, "memory": 3000}])
@pytest.mark.thorough
def test_a_generated_model_agrees_with_its_table(options):
    """The second is swept in blocks, and is too large for its budget to hold its pairs."""

    def step(stock, order, demand, params):
        shelf = stock + order
        return jnp.maximum(shelf - demand, 0), 0.25 + demand / 2, order + 0.1 * (shelf - 9) ** 2

    def fits(stock, order, params):
        return stock + order < 32

    mdp = jm.from_function(32, 3, 2, step, admissible=fits, sense="min", **options)
    criterion = jm.Discounted(np.linspace(0.7, 0.95, 96).reshape(32, 3), temperature=0.7)
    found, table = (jm.solve(model, criterion, tol=1e-9) for model in (mdp, mdp.to_table()))
    assert (found.lower <= table.upper).all() and (table.lower <= found.upper).all()
    assert (found.policy == table.policy).all() and (found.active == table.active).all()
    if options:
        assert found.probabilities is None
    else:
        np.testing.assert_allclose(found.probabilities, table.probabilities, atol=1e-8)
