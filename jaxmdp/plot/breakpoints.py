"""The optimal policy between the breakpoints of a ranging."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.names import Names
from jaxmdp.plot.actions import Scale
from jaxmdp.plot.drawing import FEW, axes_or_new, literal, spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 15


def ranging(path: Any, mdp: Model | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each state's optimal action as a parameter rises. The top edge marks the breakpoints.

    Of many states, it shows only those whose action changes. Over a finite horizon it shows the
    first step.

    Args:
        path: the result of `jm.sensitivity.ranging`.
        mdp: the model, for the names of its states and actions.
        ax: the Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ModelError: if the ranging ended before it had a policy, or `mdp` does not fit it.

    Examples:
        >>> def problem(price):
        ...     return jm.from_dense(np.ones((1, 2, 1)), [[1.0, price]]), jm.Discounted(0.9)
        >>> jm.plot.ranging(jm.sensitivity.ranging(problem, 0, 3)).get_title()
        '1 breakpoint'
    """
    policies, breakpoints = np.asarray(path.policies), np.asarray(path.breakpoints, float)
    if not len(policies):
        raise ModelError("the ranging has no policy yet; give it more time")
    policies = policies if policies.ndim == 2 else policies[:, 0]
    n_states = policies.shape[1]
    names, changing = Names.of(mdp, n_states), np.flatnonzero((policies != policies[0]).any(0))
    states = changing if n_states > _NAMED and len(changing) else np.arange(n_states)
    actions = policies[:, states].T
    scale = Scale.of(names, actions, np.broadcast_to(states[:, None], actions.shape))
    ax, borders = axes_or_new(ax), np.array([path.low, *breakpoints, path.high], float)
    rows = np.arange(len(states) + 1) - 0.5
    scale.add_bar(ax, ax.pcolormesh(borders, rows, scale.ranks, rasterized=True, **scale.colours()))
    ticks = spread(len(states), _NAMED)
    ax.set_yticks(ticks, [literal(names.state(int(state))) for state in states[ticks]])
    ax.set_xlabel("parameter")
    ax.set_ylabel("state" if len(states) == n_states else "states whose action changes")
    if len(breakpoints) <= FEW // 3:
        ax.vlines(breakpoints, rows[0], rows[-1], colors="white", lw=0.8)
    top = ax.secondary_xaxis("top")
    top.set_xticks(breakpoints, minor=True)
    labelled = _apart(breakpoints, (borders[-1] - borders[0]) / 7)
    top.set_xticks(labelled, [f"{point:.4g}" for point in labelled], fontsize="small")
    count = len(breakpoints)
    ax.set_title(f"{count:,} breakpoint{'s' * (count != 1)}", fontsize="medium")
    return ax


def _apart(points: np.ndarray, gap: float) -> list[float]:
    """Those of some rising points whose labels have room."""
    kept: list[float] = []
    for point in points.tolist():
        if not kept or point - kept[-1] >= gap:
            kept.append(point)
    return kept
