"""Where a policy spends its time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.models.base import Model
from jaxmdp.models.names import Names, row_at
from jaxmdp.plot.drawing import BLUE, FEW, axes_or_new, edges, finite, name_ticks, plane
from jaxmdp.plot.views import view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAINT = 1e-5
"""A cell with less than this share of the most visits counts as not visited."""


def occupancy(
    visits: Any,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
    step: int | None = None,
    along: str | None = None,
) -> "Axes":
    """A policy's visits: bars over the states, or a map over two dimensions of a grid.

    Dimensions that are neither shown nor fixed are summed over. Infinite visits are left out, and
    so are the ends of a long axis that are hardly visited.

    Args:
        visits: the result of `jm.occupancy`.
        mdp: the model, for its grid and names.
        ax: the Matplotlib axes to draw on; by default new ones.
        at: values at which to fix dimensions of the grid, as for `value`.
        step: over a finite horizon, the step to show. Without it the picture is a map of steps
            and states; over two dimensions the steps are summed.
        along: the one dimension to show, which gives its marginal.

    Returns:
        The axes.

    Raises:
        ModelError: if `at`, `along` or `step` does not fit the model.

    Examples:
        >>> mdp = jm.problems.forest()
        >>> len(jm.plot.occupancy(jm.occupancy(mdp, jm.Average(), [0, 0, 0]), mdp).patches)
        3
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
        mesh = plane(ax, axes, data, cmap="Blues", norm=(scale := _scale(data)))
        capped = (data > scale.vmax).any()
        ax.figure.colorbar(mesh, ax=ax, label=label, extend="max" if capped else "neither")
        across, up = axes.values()
        ax.set(xlim=_visited(across, np.nansum(data, 1)), ylim=_visited(up, np.nansum(data, 0)))
        if names.states is None and names.state_names is not None:
            name_ticks(ax.yaxis, names.state_names)
    else:
        positions = shown.positions(ax)
        borders = edges(positions)
        if len(positions) <= FEW:
            ax.bar(positions, data, 0.8 * np.diff(borders).min(), color=BLUE)
        else:
            ax.fill_between(borders, np.append(data, data[-1]), step="post", color=BLUE, lw=0.8)
        ax.set(xlim=_visited(positions, np.nan_to_num(data)), ylabel=label)
        ax.set_ylim(bottom=0)
    shown.entitle(ax, step)
    return ax


def _visited(positions: np.ndarray, visits: np.ndarray) -> tuple[float, float]:
    """The limits of an axis, with a margin around the cells that are visited."""
    order = np.argsort(positions)
    borders, seen = edges(positions[order]), np.flatnonzero(visits[order] > _FAINT * visits.max())
    if len(positions) <= FEW or not len(seen):
        return borders[0], borders[-1]
    margin = 2 + (seen[-1] - seen[0]) // 10
    return borders[max(seen[0] - margin, 0)], borders[min(seen[-1] + margin + 1, len(positions))]


def _scale(data: np.ndarray) -> Any:
    """Colours by the square root, and capped, so that a certain start does not hide the rest."""
    from matplotlib.colors import PowerNorm

    most = np.max(data, where=data > 0, initial=0) or 1
    seen = data[data > _FAINT * most]
    return PowerNorm(0.5, 0, np.quantile(seen, 0.98) if len(seen) > FEW else most)
