"""Values between their bounds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.names import Names
from jaxmdp.plot.drawing import axes_or_new, finite, legend_above, legend_beside, marker
from jaxmdp.plot.views import view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def value(
    solution: Solution,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
    along: str | None = None,
    step: int | None = None,
) -> "Axes":
    """The value of each state, in the band between its bounds. Infinite values are left out.

    If the model's states form a grid, it shows the last two dimensions that `at` does not fix,
    the second as a few lines. Others stay at their first value.

    Args:
        solution: a concrete solution.
        mdp: the model that was solved, for its grid and names.
        ax: the Matplotlib axes to draw on; by default new ones.
        at: values at which to fix dimensions of the grid, such as `{"income": 3}`.
        along: the dimension to put on the horizontal axis.
        step: over a finite horizon, the step to show. Only the first, the default, has a band.

    Returns:
        The axes.

    Raises:
        ModelError: if `at`, `along` or `step` does not fit the model.

    Examples:
        >>> mdp = jm.problems.forest()
        >>> jm.plot.value(jm.solve(mdp, jm.Average()), mdp).get_ylabel()
        'gain'
    """
    known = solution._numbers_at(step)
    if known["value"] is None:
        raise ModelError("the solution holds only the values of its first step; solve it again")
    middle, *bounds = (finite(known[name]) for name in ("value", "lower", "upper") if name in known)
    shown = view(Names.of(mdp, len(middle)), len(middle), at, along)
    ax = axes_or_new(ax)
    positions, lines = shown.positions(ax), shown.lines(5)
    for line, colour, label in lines:
        style: dict[str, Any] = {"marker": marker(len(line)), "ms": 4, "label": label or "value"}
        ax.plot(positions, middle[line], color=colour, **style)
        if bounds:
            lower, upper = (bound[line] for bound in bounds)
            band = ax.fill_between(positions, lower, upper, color=colour, alpha=0.22, lw=0)
    if bounds:
        band.set_label(f"bounds (width {np.nanmax(bounds[1] - bounds[0], initial=0):.2g})")
    ax.set_ylabel("value" if solution.bias is None else "gain")
    shown.entitle(ax, None if step is None else step % len(solution.policy))
    (legend_beside if len(lines) > 1 else legend_above)(ax)
    return ax
