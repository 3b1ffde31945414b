"""The course of a run."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmdp.criteria.solution import Solution
from jaxmdp.plot.drawing import BLUE, ORANGE, axes_or_new, marker, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The width of the bounds and the number of active pairs, by iteration.

    Args:
        solution: from a solve with `history=True`.
        ax: the Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes of the width. The pairs are on a twin of them.

    Raises:
        ValueError: if the solution has no history.

    Examples:
        >>> solution = jm.solve(jm.problems.forest(), jm.Discounted(0.9), history=True)
        >>> jm.plot.convergence(solution).get_xlabel()
        'iteration'
    """
    if solution.history is None:
        raise ValueError("the solution has no history; solve with history=True")
    ax, history = axes_or_new(ax), solution.history
    iterations = np.arange(1, len(history.width) + 1)
    width = np.where((history.width > 0) & (history.width < np.inf), history.width, np.nan)
    ax.plot(iterations, width, color=BLUE, marker=marker(len(width)), ms=4)
    ax.set(xlabel="iteration", yscale="log" if np.isfinite(width).any() else "linear")
    ax.set_ylabel("largest width of the bounds", color=BLUE)
    whole_ticks(ax.xaxis)
    right = ax.twinx()
    right.step(iterations, history.active, where="post", color=ORANGE, linestyle="--")
    right.set_ylabel("state-action pairs left", color=ORANGE)
    right.set_ylim(0, 1.05 * history.active.max(initial=1))
    right.spines["top"].set_visible(ax.spines["top"].get_visible())
    whole_ticks(right.yaxis)
    return ax
