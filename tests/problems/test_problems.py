"""The ready-made problems against published answers and independent definitions."""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmdp as jm
from jaxmdp import problems

sys.path.append(str(Path(__file__).resolve().parents[2] / "experiments"))
import workloads
from generated_runs import naive_perishable


def solve(name, mdp, **options):
    discount = problems.DISCOUNTS[name]
    return jm.solve(mdp, jm.Average() if discount is None else jm.Discounted(discount), **options)


def test_forest():
    mdp = problems.forest()
    np.testing.assert_allclose(solve("forest", mdp).value, [26.244, 29.484, 33.484], atol=1e-6)
    assert jm.solve(mdp, jm.Average()).value == pytest.approx([3.24] * 3, abs=1e-6)


@pytest.fixture(scope="module")
def perishables():
    cases = {"lifo": {}, "fifo": {"issue": "fifo"}, "long": {"life": 3, "lead_time": 2}}
    models = {name: problems.perishable(**sizes) for name, sizes in cases.items()}
    return {name: (mdp, solve("perishable", mdp)) for name, mdp in models.items()}


def test_perishable_values(perishables):
    for name, value in {
        "lifo": -1603.5974268,
        "fifo": -1510.4700565,
        "long": -1576.9120344,
    }.items():
        assert perishables[name][1].value[0] == pytest.approx(value, abs=1e-6)


def test_perishable_policies_are_the_published_ones(perishables, outside_models):
    def published(name):
        path = outside_models / "policies" / f"de_moor_perishable_{name}.csv"
        return pd.read_csv(path, index_col=0).to_numpy()

    for name, file in (("lifo", "exp1"), ("fifo", "exp2")):
        mdp, solution = perishables[name]
        orders = mdp.states.reshape(solution.policy)[8::-1, :9]
        np.testing.assert_array_equal(orders, published(f"m2_{file}_reported_policy"))
    np.testing.assert_array_equal(perishables["long"][1].policy, published("m3_exp5_visojax")[:, 0])


@pytest.mark.thorough
def test_the_forms_of_one_model_agree():
    mdp, value = problems.perishable(lead_time=2), np.random.default_rng(0).normal(size=11**3)
    naive = naive_perishable(life=2, lead_time=2)
    forms = (mdp, problems.perishable(lead_time=2, tabulate=False), naive, mdp.to_table())
    first, *others = (jm.q_values(form, jm.Discounted(0.99), value) for form in forms)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("means", "max_orders", "gain"),
    [((2, 2), (4, 4), 1.5433991), ((7, 3), (14, 6), 4.5225721), ((5, 5), (10, 10), 4.5032031)],
)
@pytest.mark.thorough
def test_two_products_gains(means, max_orders, gain):
    mdp = problems.two_products(means=means, max_orders=max_orders)
    assert solve("two_products", mdp, tol=1e-8).value[0] == pytest.approx(gain, abs=1e-7)


def test_savings_is_the_model_of_quantecon():
    quantecon = pytest.importorskip("quantecon")
    chain, wealth = quantecon.tauchen(5, 0.9, 0.1), np.linspace(0.01, 5, 12)
    consumption = 1.01 * wealth[:, None, None] + np.exp(chain.state_values)[:, None] - wealth
    utility = np.where(consumption > 0, -1 / consumption, -np.inf)
    value = np.zeros((12, 5))
    for _ in range(1500):
        value = (utility + 0.98 * chain.P @ value.T).max(2)
    mdp = problems.savings(wealth_points=12, income_points=5)
    np.testing.assert_allclose(mdp.states.reshape(solve("savings", mdp).value), value, atol=1e-6)


@pytest.mark.thorough
def test_savings_under_jit_has_the_slope_of_its_concrete_values(x64):
    mdp, value = problems.savings(wealth_points=12, income_points=5), np.linspace(0, 1, 60) ** 2

    def total(change):
        params = mdp.params | {"gross_return": 1.01 + change, "law": mdp.params["law"] + change}
        params["law"] /= 1 + 5 * change
        return jm.bellman(mdp.replace(params=params), jm.Discounted(0.98), value).sum()

    found, slope = jax.jit(jax.value_and_grad(total))(1e-3)
    assert found == pytest.approx(total(1e-3), rel=1e-12)
    assert slope == pytest.approx((total(1e-3 + 1e-7) - total(1e-3 - 1e-7)) / 2e-7, rel=1e-5)


def test_stock_that_keeps_for_one_day_is_the_newsvendor_problem():
    mdp = problems.two_products(life=1, means=(1, 1), max_orders=(2, 0), substitution=1)
    # Demand for A is then Poisson with mean 2, and each unit must earn its cost of 0.5.
    gain = (1 - np.exp(-2) - 0.5) + (1 - 3 * np.exp(-2) - 0.5)
    assert solve("two_products", mdp).value == pytest.approx([gain] * 3, abs=1e-6)


def test_inventory_and_queue_are_the_explicit_workloads():
    drawn = np.random.default_rng(0).random()
    cases = (
        (problems.queue(lengths=200, arrival=0.3 + 0.01 * drawn), workloads.queue(0.01)),
        (problems.inventory(capacity=39, mean_demand=10 + drawn), workloads.inventory(0.02)),
    )
    for mdp, (states, actions, rewards, transitions, discount) in cases:
        value = np.random.default_rng(1).normal(size=mdp.n_states)
        expected = np.full(mdp.pair_shape, -np.inf)
        expected[states, actions] = rewards + discount * transitions @ value
        found = jm.q_values(mdp, jm.Discounted(discount), value)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
