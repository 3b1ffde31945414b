"""What the plots and displays show."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmdp as jm
from jaxmdp.models.base import Description

HOSTILE = r"<img src=x> $\frac$"


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(scope="module")
def named():
    mdp = jm.from_successors([[[0], [1]]] * 2, np.ones((2, 2, 1)), [[1, 0], [0, 2]])
    labels = {HOSTILE: np.array([True, False])}
    return dataclasses.replace(
        mdp, description=Description(labels, 0, [HOSTILE, "b"], ["a", HOSTILE])
    )


def test_convergence_shows_the_history(named, ax):
    solution = jm.solve(named, jm.Discounted(0.9), jm.ValueIteration(), history=True)
    assert jm.plot.convergence(solution, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), solution.history.width)
    assert ax.figure.axes[1].lines[0].get_ydata()[-1] == 2
    with pytest.raises(ValueError, match="history=True"):
        jm.plot.convergence(jm.solve(named, jm.Discounted(0.9), jm.ValueIteration()), ax=ax)


@pytest.mark.parametrize("draw", [jm.plot.value, jm.plot.policy])
def test_names_stay_text(named, ax, draw):
    solution = jm.solve(named, jm.Discounted(0.9), jm.ValueIteration())
    assert draw(solution, named, ax=ax) is ax
    expected = [18, 20] if draw is jm.plot.value else [1, 1]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected, atol=1e-6)
    assert ax.get_xticklabels()[0].get_text() == HOSTILE.replace("$", r"\$")


def test_a_policy_map_follows_the_grid(ax):
    mdp = jm.problems.perishable(life=3, lead_time=1)
    solution = jm.solve(mdp, jm.Discounted(0.5))
    jm.plot.policy(solution, mdp, ax=ax, at={"stock[1]": 2})
    plane = mdp.states.reshape(solution.policy)[:, 2]
    np.testing.assert_array_equal(np.unique(plane)[ax.collections[0].get_array()], plane.T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("stock[0]", "stock[2]")
    assert len(jm.plot.value(solution, mdp, ax=Figure().subplots()).lines) == 5


def test_a_sweep_marks_where_the_policy_changes(named, ax):
    """Moving on beats staying from a discount of one half."""
    result = jm.sweep(lambda d: (named, jm.Discounted(d)), {"d": [0.8, 0.2, 0.4, 0.6]})
    jm.plot.sweep(result, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1.25, 1 / 0.6, 3, 8], atol=1e-6)
    assert [line[0, 0] for line in ax.collections[-1].get_segments()] == [0.5]


def test_displays_are_short_and_escaped(named):
    solution = jm.solve(named, jm.Discounted(0.9), jm.ValueIteration())
    assert "<img" not in named._repr_html_() and "&lt;img" in named._repr_html_()
    assert "states: 2" in repr(named) and "\n" not in repr(named)
    assert "converged" in repr(solution) and "<td>18</td>" in solution._repr_html_()
    assert "shape (3, 2)" in repr(jax.tree.map(lambda x: np.stack([x] * 3), solution))


@pytest.fixture(scope="module")
def gridded():
    """The best order is a tenth of the price times the stock."""

    def step(state, action, event, params):
        return state, 1.0, -abs(action.order - state.price * state.stock / 10)

    orders = jm.Grid(order=np.arange(7) / 2)
    return jm.from_function(jm.Grid(price=[10.0, 5.0], stock=4), orders, 1, step)


def test_a_policy_as_lines_over_one_axis(gridded, ax):
    solution = jm.solve(gridded, jm.Discounted(0.5))
    jm.plot.policy(solution, gridded, ax=ax, along="stock")
    lines = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert lines == {"price = 5": [0, 0.5, 1, 1.5], "price = 10": [0, 1, 2, 3]}
    with pytest.raises(jm.ModelError, match="the dimensions are"):
        jm.plot.policy(solution, gridded, ax=ax, along="wealth")


def test_a_chosen_step(named, ax):
    solution = jm.solve(named, jm.FiniteHorizon(4))
    for step, expected in ((None, [1, 1]), (3, [0, 1]), (-1, [0, 1])):
        jm.plot.policy(solution, named, ax=ax, step=step)
        assert ax.lines[-1].get_ydata().tolist() == expected
    assert ax.get_title() == "step 3"
    with pytest.raises(jm.ModelError, match="steps 0 to 3"):
        jm.plot.policy(solution, named, ax=ax, step=4)


def test_an_occupancy(named, gridded, ax):
    jm.plot.occupancy(SimpleNamespace(states=np.arange(8.0)), gridded, ax=ax, along="price")
    bars = [(bar.get_center()[0], bar.get_height()) for bar in ax.patches]
    np.testing.assert_allclose(bars, [(5, 4 + 5 + 6 + 7), (10, 0 + 1 + 2 + 3)])
    rows = SimpleNamespace(states=np.array([[1, 0], [0.5, 0.5], [0.25, 0.75]]))
    other = jm.plot.occupancy(rows, named, ax=Figure().subplots())
    np.testing.assert_array_equal(other.collections[0].get_array(), rows.states.T)
    other = jm.plot.occupancy(rows, named, ax=Figure().subplots(), step=2)
    assert [bar.get_height() for bar in other.patches] == [0.25, 0.75]


@pytest.mark.parametrize("breakpoints", [[], [0.25, 0.5]])
def test_a_ranging_shows_the_states_that_change(ax, breakpoints):
    policies = np.zeros((len(breakpoints) + 1, 40), int)
    policies[1:, 7], policies[2:, 30] = 1, 1
    path = SimpleNamespace(breakpoints=np.array(breakpoints), policies=policies, low=0, high=2)
    mesh = jm.plot.ranging(path, ax=ax).collections[0]
    assert mesh.get_coordinates()[0, :, 0].tolist() == [0, *breakpoints, 2]
    if breakpoints:
        assert mesh.get_array().tolist() == [[0, 1, 1], [0, 0, 1]]
        assert [tick.get_text() for tick in ax.get_yticklabels()] == ["7", "30"]


@pytest.mark.parametrize("n_states, title", [(2, "white lines"), (40, "contours")])
def test_a_sweep_whose_policy_changes_often_has_contours(ax, n_states, title):
    """Each state changes its action where x + y passes its own threshold."""
    mdp = jm.from_dense(np.stack([np.eye(n_states)] * 2, 1), np.zeros((n_states, 2)))
    thresholds = np.stack([np.linspace(0.31, 1.71, n_states), np.zeros(n_states)], 1)

    def problem(x, y):
        return mdp.replace(rewards=thresholds + (x + y) * np.array([[0, 1.0]])), jm.Discounted(0.5)

    jm.plot.sweep(jm.sweep(problem, dict.fromkeys("xy", np.linspace(0, 1, 10))), ax=ax)
    assert ax.get_title().startswith(title)
