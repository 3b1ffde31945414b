"""The trade-off between rewards."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.plot.drawing import BLUE, ORANGE, axes_or_new, legend_above, literal, marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1e-3
"""A gap is drawn if it is this share of the points' range."""


def pareto(front: Any, names: Sequence[str] | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """A Pareto front.

    Two rewards give a curve, with a band in which better policies may lie. A third is shown by
    colour. More give a line for each point, across an axis for each reward.

    Args:
        front: the result of `jm.pareto`.
        names: a name for each reward.
        ax: the Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ModelError: if the front has no points, or there is not one name for each reward.

    Examples:
        >>> mdp = jm.from_dense(np.ones((1, 3, 1)), np.zeros((1, 3)))
        >>> front = jm.pareto(mdp, jm.Discounted(0.5), [[[1, 3, 4]], [[4, 3, 1]]])
        >>> jm.plot.pareto(front, ["timber", "wildlife"]).get_xlabel()
        'timber'
    """
    points, word = np.asarray(front.points), "reward" if front._sense == "max" else "cost"
    count, k = points.shape
    if names is not None and (isinstance(names, str) or len(names) != k):
        raise ModelError(f"names is {names!r}; give a list of {k}, one for each reward")
    if not count:
        raise ModelError("the front has no points; give pareto more time or iterations")
    labels = [f"{word} {i}" for i in range(k)] if names is None else list(map(literal, names))
    ax = axes_or_new(ax)
    ax.set_title(f"{count:,} point{'s' * (count != 1)}, gap {front.gap:.2g}", fontsize="medium")
    if k > 3:
        _parallel(ax, points, labels)
        return ax
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if k == 2:
        _curve(ax, points, front.gap, 1 if front._sense == "max" else -1)
    else:
        dots = ax.scatter(
            points[:, 0], points[:, 1], c=points[:, 2], s=np.clip(3000 / count, 6, 45)
        )
        ax.figure.colorbar(dots, ax=ax, label=labels[2])
    return ax


def _curve(ax: "Axes", points: np.ndarray, gap: float, sign: int) -> None:
    """The points come sorted by the first reward."""
    points, spans = points[::sign], np.ptp(points, axis=0)
    reach = sign * 0.08 * np.where(spans > 0, spans, np.abs(points[0]) + (points[0] == 0))
    corner = np.array([points[0, 0], points[-1, 1]]) - reach
    edge = np.vstack([[corner[0], points[0, 1]], points, [points[-1, 0], corner[1]]])
    ax.plot(*points.T, color=BLUE, marker=marker(len(points)), markersize=4)
    ax.fill(*np.vstack([edge, corner]).T, color=BLUE, alpha=0.12, lw=0, label="achievable")
    if _VISIBLE * np.abs(reach).min() < gap < np.inf:
        beyond = edge + sign * gap
        beyond[0, 0], beyond[-1, 1] = corner
        band = np.vstack([edge, beyond[::-1]])
        ax.fill(*band.T, color=ORANGE, alpha=0.3, lw=0, label="not ruled out")
    ax.autoscale_view()
    side = ("left", "bottom") if sign > 0 else ("right", "top")
    ax.set_xlim(**{side[0]: corner[0]})
    ax.set_ylim(**{side[1]: corner[1]})
    legend_above(ax)


def _parallel(ax: "Axes", points: np.ndarray, labels: list[str]) -> None:
    least, spans = points.min(0), np.ptp(points, axis=0)
    heights, places = (points - least) / np.where(spans > 0, spans, 1), np.arange(len(labels))
    ax.plot(places, heights.T, color=BLUE, lw=1, alpha=float(np.clip(12 / len(points), 0.05, 0.8)))
    ranges = zip(labels, least, least + spans, strict=True)
    ax.set_xticks(places, [f"{name}\n{low:.3g} to {high:.3g}" for name, low, high in ranges])
    ax.set_yticks([0, 1], ["least", "most"])
    ax.grid(axis="x")
