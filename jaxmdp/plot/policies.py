"""A policy as a map or as lines."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.names import Names, row_at
from jaxmdp.plot.actions import Scale
from jaxmdp.plot.drawing import axes_or_new, legend_beside, marker, plane
from jaxmdp.plot.views import View, view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def policy(
    solution: Solution,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
    shape: tuple[int, int] | None = None,
    step: int | None = None,
    along: str | None = None,
) -> "Axes":
    """The action of each state: a map over two dimensions of a grid, or else a staircase.

    Args:
        solution: a concrete solution.
        mdp: the model that was solved, for its grid and names.
        ax: the Matplotlib axes to draw on; by default new ones.
        at: values at which to fix dimensions of the grid, as for `value`.
        shape: for a table, the rows and columns in which its states lie.
        step: over a finite horizon, the step to show; by default the first.
        along: a dimension over which to draw lines in place of a map, one for each of a few
            values of another dimension.

    Returns:
        The axes.

    Raises:
        ModelError: if an option does not fit the model, or `shape` comes with `at` or `along`.

    Examples:
        >>> mdp = jm.problems.forest()
        >>> jm.plot.policy(jm.solve(mdp, jm.Discounted(0.9)), mdp).get_xlabel()
        'age'
    """
    steps = np.asarray(solution.policy)
    actions = row_at(steps, step, "policy")
    names = Names.of(mdp, len(actions))
    if shape is None:
        shown = view(names, len(actions), at, along)
    elif np.prod(shape) != len(actions) or len(shape) != 2:
        raise ModelError(f"shape is {shape}; it must be rows and columns of {len(actions)}")
    elif at:
        raise ModelError("shape= lays out all states and at= fixes part of a grid; give one")
    elif along is not None:
        raise ModelError("shape= draws a map and along= draws lines; give one of them")
    else:
        axes = {"column": np.arange(shape[1]), "row": np.arange(shape[0])}
        shown = View(names, axes, np.arange(len(actions)).reshape(shape).T)
    ax = axes_or_new(ax)
    if len(shown.axes) == 2 and along is None:
        scale = Scale.of(names, actions[shown.states], shown.states)
        scale.add_bar(ax, plane(ax, shown.axes, scale.ranks, **scale.colours()))
    else:
        _lines(ax, shown, actions)
    shown.entitle(ax, (step or 0) % len(steps) if steps.ndim == 2 else None)
    if shape is not None:
        ax.invert_yaxis()
    return ax


def _lines(ax: "Axes", shown: View, actions: np.ndarray) -> None:
    positions, lines = shown.positions(ax), shown.lines()
    states = np.stack([line for line, _, _ in lines])
    scale = Scale.of(shown.names, actions[states], states)
    for heights, (_, colour, label) in zip(scale.heights[scale.ranks], lines, strict=True):
        style: dict[str, Any] = {"marker": marker(states.size), "ms": 4, "label": label}
        ax.step(positions, heights, where="mid", color=colour, **style)
    scale.label_axis(ax)
    if len(lines) > 1:
        legend_beside(ax)
