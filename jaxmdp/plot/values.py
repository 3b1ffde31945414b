"""Values between their bounds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.criteria.solution import Solution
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
) -> "Axes":
    """The value of each state, in the band between its bounds. Infinite values are left out.

    If the model's states form a grid, it shows the last two dimensions that `at` does not fix,
    the second as a few lines. `along` chooses the first. Others stay at their first value.
    """
    middle, lower, upper = map(finite, (solution.value, solution.lower, solution.upper))
    shown = view(Names.of(mdp, len(middle)), len(middle), at, along)
    ax = axes_or_new(ax)
    positions, lines = shown.positions(ax), shown.lines(5)
    for line, colour, label in lines:
        style: dict[str, Any] = {"marker": marker(len(line)), "ms": 4, "label": label or "value"}
        ax.plot(positions, middle[line], color=colour, **style)
        band = ax.fill_between(positions, lower[line], upper[line], color=colour, alpha=0.22, lw=0)
    band.set_label(f"bounds (width {np.nanmax(upper - lower, initial=0):.2g})")
    ax.set_ylabel("value" if solution.bias is None else "gain")
    shown.entitle(ax)
    (legend_beside if len(lines) > 1 else legend_above)(ax)
    return ax
