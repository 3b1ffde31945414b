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
    the second as a few lines. `along` chooses the first. Others stay at their first value.
    `step` chooses a step of a finite horizon. Only the first, which is the default, has a band.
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
