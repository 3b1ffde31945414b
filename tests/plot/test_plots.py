"""What the plots and displays show."""

import dataclasses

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
