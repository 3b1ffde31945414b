"""Where a policy spends its time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.models.base import Model
from jaxmdp.models.names import Names, row_at
from jaxmdp.plot.drawing import BLUE, FEW, axes_or_new, edges, finite, name_ticks, plane
from jaxmdp.plot.views import view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def occupancy(
    visits: Any,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
    step: int | None = None,
    along: str | None = None,
) -> "Axes":
    """The result of `jm.occupancy`: bars over the states, or a map over two dimensions of a grid.

    Dimensions that are neither shown nor fixed by `at` are summed over, so `along` gives a
    marginal. A row for each step is a map of steps and states, unless `step` chooses one; over
    two dimensions the steps are summed. Infinite visits are left out.
    """
    rows = np.asarray(visits.states, float)
    if step is not None:
        rows, step = row_at(rows, step, "occupancy"), step % len(rows)
    names = Names.of(mdp, rows.shape[-1])
    shown = view(names, rows.shape[-1], at, along, summed=True)
    data, label = rows[..., shown.states].sum(-1), "occupancy"
    if rows.ndim == 2 and len(shown.axes) == 2:
        data, label = data.sum(0), "occupancy, summed over the steps"
    if endless := np.count_nonzero(np.isinf(data)):
        label += f" ({endless:,} infinite, not drawn)"
    ax, data = axes_or_new(ax), finite(data)
    if data.ndim == 2:
        axes = shown.axes if len(shown.axes) == 2 else {"step": np.arange(len(data))} | shown.axes
        mesh = plane(ax, axes, data, cmap="Blues", norm=_root_scale())
        ax.figure.colorbar(mesh, ax=ax, label=label)
        if names.states is None and names.state_names is not None:
            name_ticks(ax.yaxis, names.state_names)
    else:
        positions = shown.positions(ax)
        borders = edges(positions)
        if len(positions) <= FEW:
            ax.bar(positions, data, 0.8 * np.diff(borders).min(), color=BLUE)
        else:
            ax.fill_between(borders, np.append(data, data[-1]), step="post", color=BLUE, lw=0.8)
        ax.set(xlim=(borders[0], borders[-1]), ylabel=label)
        ax.set_ylim(bottom=0)
    shown.entitle(ax, step)
    return ax


def _root_scale() -> Any:
    """Colours by the square root, so that a certain start does not hide all the rest."""
    from matplotlib.colors import PowerNorm

    return PowerNorm(0.5, vmin=0)
