"""Derivatives of every criterion, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm

pytestmark = pytest.mark.usefixtures("x64")
QUICK = {"xla_backend_optimization_level": 0}


def check_against_differences(function, theta, atol=1e-6):
    """Both modes against central differences of concrete solves."""

    def both(theta):
        value, forward = jax.linearize(function, theta)
        backward = jax.linear_transpose(forward, theta)
        rows = jax.vmap(backward)(jnp.eye(len(value)))[0]
        return jax.vmap(forward, out_axes=1)(jnp.eye(len(theta))), rows

    both = jax.jit(both, compiler_options=QUICK)
    steps = 1e-5 * np.eye(len(theta))
    differences = np.stack([function(theta + e) - function(theta - e) for e in steps], -1) / 2e-5
    assert np.abs(differences).max() > 0.01
    for jacobian in both(theta):
        np.testing.assert_allclose(jacobian, differences, rtol=1e-5, atol=atol)


class Family:
    """A sparse model whose first two states absorb, and whose numbers move with `theta`."""

    def __init__(self, n, absorbing, sense="max"):
        rng = np.random.default_rng(n)
        self.successors = rng.integers(0, n, (n, 2, 3))
        self.weights, self.tilt = rng.uniform(0.2, 1, (2, n, 2, 3))
        self.rewards, self.shift, self.times = rng.uniform(0.5, 1.5, (3, n, 2))
        if absorbing:
            self.successors[:2] = np.arange(2)[:, None, None]
            self.successors[2:, :, 0] = rng.integers(0, 2, (n - 2, 2))
        self.first, self.second = np.arange(n) == 0, np.arange(n) == 1
        numbers = (self.successors, self.weights, self.rewards)
        self.mdp = jm.from_successors(*numbers, normalize=True, sense=sense)

    def at(self, theta, paid=1):
        rewards = (self.rewards + theta[0] * self.shift) * np.asarray(paid, float)
        return self.mdp.replace(rewards=rewards, probabilities=self.weights + theta[1] * self.tilt)


def solve(mdp, criterion):
    """The rule is the same for every solver, and this one compiles soonest."""
    return jm.solve(mdp, criterion, jm.ValueIteration(), tol=1e-10)


THETA, PROBES = np.array([0.1, 0.2, 0.8]), np.array([0, 2, 3, 5])


@pytest.mark.parametrize("level", ["scalar", "transition"])
def test_discounted(level):
    family = Family(150 if level == "scalar" else 6, False, "min")
    factors = 1 if level == "scalar" else family.weights

    def value(theta):
        criterion = jm.Discounted(theta[2] * factors)
        return solve(family.at(theta), criterion).value[PROBES]

    check_against_differences(value, THETA, 1e-5)


@pytest.mark.thorough
def test_average_with_durations_and_its_bias():
    family = Family(6, False)

    def answer(theta):
        solution = solve(family.at(theta), jm.Average(family.times + theta[2]))
        return jnp.concatenate([solution.value[:1], solution.bias[PROBES]])

    check_against_differences(answer, THETA, 1e-5)


@pytest.mark.thorough
def test_average_with_several_gains():
    family = Family(6, True)

    def gain(theta):
        return solve(family.at(theta), jm.Average()).value[PROBES]

    check_against_differences(gain, THETA[:2])


@pytest.mark.thorough
def test_the_bias_and_the_next_term_of_a_periodic_chain():
    """Two states that alternate have y_0 = (r_0 - r_1) / 4 and y_1 = -y_0 / 2 in the first."""
    mdp = jm.from_dense(np.eye(2)[[[1], [0]]], np.array([[2.0], [0.0]]))

    def answer(rewards):
        found = jm.solve(mdp.replace(rewards=rewards), jm.BiasOptimal(1), jm.ValueIteration())
        return jnp.stack([found.value[0], found.bias[0], found.terms[0, 0]])

    jacobian = jax.jit(jax.jacrev(answer), compiler_options=QUICK)(np.array([[2.0], [0.0]]))
    np.testing.assert_allclose(jacobian[..., 0], [[1 / 2, 1 / 2], [1 / 4, -1 / 4], [-1 / 8, 1 / 8]])


@pytest.mark.thorough
def test_total_without_a_target():
    family = Family(6, True, "min")
    paid = ~(family.first | family.second)[:, None]

    def total(theta):
        return solve(family.at(theta, paid), jm.Total()).value[PROBES]

    check_against_differences(total, THETA[:2])


@pytest.mark.thorough
def test_reach():
    family = Family(6, True, "min")

    def chance(theta):
        return solve(family.at(theta), jm.Reach(family.first)).value[PROBES]

    check_against_differences(chance, THETA[:2])


def walk(state, action, event, params):
    """Step down with a chance that the dearer action raises. State 0 restarts at the top."""
    down = params[1] + 0.3 * action
    successor = jnp.where(state == 0, 5, jnp.clip(state + 1 - 2 * event, 0, 5))
    return successor, jnp.where(event == 1, down, 1 - down), -params[0] * state**2 - 1.0 * action


def typed_walk(*arguments):
    with jax.numpy_dtype_promotion("standard"):
        return walk(*arguments)


@pytest.mark.parametrize(
    ("criterion", "tabulate"),
    [
        (jm.Discounted(0.9), False),
        (jm.Average(), False),
        (jm.Total(np.arange(6) == 0), True),
        (jm.Reach(np.arange(6) == 0, np.arange(6) == 5), True),
    ],
    ids=["discounted", "average", "total", "reach"],
)
@pytest.mark.thorough
def test_params_of_a_generated_model(criterion, tabulate):
    theta = np.array([0.1, 0.4])
    mdp = jm.from_function(6, 2, 2, typed_walk, params=theta, tabulate=tabulate)

    def value(theta):
        return solve(mdp.replace(params=theta), criterion).value[PROBES]

    check_against_differences(value, theta, 1e-4)


def test_the_gradient_of_a_policy_is_its_occupancy_and_the_bounds_move_with_it():
    family, policy = Family(6, False), np.array([0, 1, 1, 0, 1, 0])
    matrix, chosen = np.zeros((6, 6)), (np.arange(6), policy)
    rows = family.weights[chosen] / family.weights[chosen].sum(1, keepdims=True)
    np.add.at(matrix, (np.arange(6)[:, None], family.successors[chosen]), rows)
    occupancy = np.zeros((6, 2))
    occupancy[chosen] = np.linalg.inv(np.eye(6) - 0.9 * matrix)[0]

    def answer(rewards):
        found = jm.evaluate(family.mdp.replace(rewards=rewards), jm.Discounted(0.9), policy)
        return jnp.stack([found.value[0], found.lower[0], found.upper[0], found.policy_loss])

    expected = [occupancy, occupancy, occupancy, 0 * occupancy]
    np.testing.assert_allclose(jax.jit(jax.jacrev(answer))(family.rewards), expected, atol=1e-10)


@pytest.mark.thorough
def test_eager_second_derivatives_and_vmap():
    mdp = jm.from_dense(np.ones((1, 2, 1)), np.array([[1.0, 3.0]]))

    def value(discount):
        return jm.solve(mdp, jm.Discounted(discount), jm.ValueIteration(), tol=1e-10).value[0]

    assert jax.grad(jax.grad(value))(0.5) == pytest.approx(6 / 0.5**3)
    slopes = jax.jit(jax.vmap(jax.grad(value)))(np.array([0.5, 1.5, 0.9]))
    np.testing.assert_allclose(slopes, [3 / 0.5**2, np.nan, 3 / 0.1**2])
