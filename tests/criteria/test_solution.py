"""What a solution shows, and computes on request."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.models.base import Description
from jaxmdp.models.display import with_names


def test_a_late_mask_is_that_of_the_discounts_that_were_solved():
    # State 0 takes 1 now, or moves to a state that is worth 10.
    successors, rewards = [[[2], [1]], [[2], [2]], [[2], [2]]], [[1.0, 0], [10, 10], [0, 0]]
    mdp = jm.shard(jm.from_successors(successors, np.ones((3, 2, 1)), rewards))
    discounts = np.full(3, 0.5)
    solution = jm.solve(mdp, jm.Discounted(discounts))
    discounts[0] = 0
    assert solution.active[0].tolist() == [False, True]


@pytest.mark.parametrize("thirds", [1, 2, -1, -2])
def test_bounds_hold_as_they_are_shown(thirds):
    solution = jm.solve(jm.from_dense([[[1.0]]], [[thirds / 4]]), jm.Discounted(0.25))
    lower, upper = map(Fraction, repr(solution).splitlines()[-1].split()[2:4])
    assert lower <= Fraction(thirds, 3) <= upper


def shop():
    """The best order is 20 at the low price and 10 at the high one, whatever the stock."""

    def step(state, action, event, params):
        return state, 1.0, state.value - abs(action.order * state.price - 30)

    grid = jm.Grid(price=[3.0, 1.5], value=range(5, 8))
    return jm.from_function(grid, jm.Grid(order=[10, 20]), 1, step)


def test_a_frame_is_in_grid_values_and_reshapes_by_name():
    mdp = shop()
    frame = jm.solve(mdp, jm.Discounted(0.5)).to_frame(mdp)
    assert list(frame) == ["price", "state_value", "value", "lower", "upper", "order"]
    assert (frame.order * frame.price == 30).all()
    table = frame.pivot(index="state_value", columns="price", values="value")
    assert table.loc[6, 1.5] == pytest.approx(12)


def test_a_frame_is_in_the_models_names():
    # Staying pays 1. Moving pays nothing, and leads to a state that pays 3.
    mdp = jm.from_successors([[[0], [1]], [[1], [1]]], np.ones((2, 2, 1)), [[1, 0], [3, 0]])
    names = Description(state_names=[(0, 0), (0, 1)], action_names=["stay", ("go", 1)])
    mdp = dataclasses.replace(mdp, description=names)
    solution = jm.solve(mdp, jm.FiniteHorizon(2))
    frame = solution.to_frame(mdp)
    assert frame.state.tolist() == [(0, 0), (0, 1)] and frame.action.tolist() == [("go", 1), "stay"]
    assert frame.value.tolist() == [3, 6] and solution.to_frame().action.tolist() == [1, 0]
    last = solution.to_frame(mdp, step=1)
    assert list(last) == ["state", "value", "action"] and last.action.tolist() == ["stay", "stay"]
    assert last.value.tolist() == jm.solve(mdp, jm.FiniteHorizon(1)).value.tolist()
    assert "bias" in jm.solve(mdp, jm.Average()).to_frame(mdp)
    with pytest.raises(jm.ModelError, match="steps 0 to 1"):
        solution.to_frame(mdp, step=2)
    with pytest.raises(jm.ModelError, match="the model that was solved"):
        solution.to_frame(jm.problems.forest())
    shown = repr(with_names(solution, mdp)).splitlines()[2]
    assert shown.startswith("(0, 0)") and shown.endswith("('go', 1)")
