"""A value across one or two parameters, and where the policy changes."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.names import Names
from jaxmdp.plot import drawing
from jaxmdp.plot.drawing import BLUE, FEW, GREY, literal
from jaxmdp.sensitivity.sweeps.results import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CROWDED = 6
"""Borders are drawn if a row or column of the picture crosses at most this many on average."""


def sweep(
    result: SweepResult,
    *,
    ax: "Axes | None" = None,
    state: int | None = None,
    mdp: Model | None = None,
) -> "Axes":
    """One state's value across a sweep of one or two parameters, and where the policy changes.

    Members that failed are left blank. Where the policy changes too often over two parameters for
    its borders to be drawn, contours count the states whose action has changed.

    Args:
        result: the result of `jm.sweep`.
        ax: the Matplotlib axes to draw on; by default new ones.
        state: the number of the state to show; by default the first that the result holds.
        mdp: the model, for that state's name.

    Returns:
        The axes.

    Raises:
        ModelError: if the sweep has more than two axes, or does not hold the state.

    Examples:
        >>> mdp = jm.problems.forest().to_table()
        >>> result = jm.sweep(lambda b: (mdp, jm.Discounted(b)), {"b": [0.1, 0.9]}, batch=False)
        >>> jm.plot.sweep(result, state=2).get_ylabel()
        'value of state 2'
    """
    if len(result.shape) > 2:
        raise ModelError(f"the sweep has the axes {result.axes}; a picture holds one or two")
    column = 0 if state is None else np.flatnonzero(result.states == state)
    if np.size(column) != 1:
        raise ModelError(f"the result holds no state {state}")
    column, ax = int(np.ravel(column)[0]), drawing.axes_or_new(ax)
    label = f"value of state {literal(Names.of(mdp).state(int(result.states[column])))}"
    axes, words = {}, {}
    for name, size in zip(result.axes, result.shape, strict=True):
        values = result.parameters.get(name, np.arange(size))
        axes[name] = values if values.ndim == 1 and values.dtype.kind in "fi" else np.arange(size)
        words[name] = values.tolist() if values.ndim == 1 and values.dtype.kind in "Ub" else None
    order = np.ix_(*(np.argsort(values) for values in axes.values()))
    parts = (result.value, result.lower, result.upper)
    middle, lower, upper = (drawing.finite(part[..., column])[order] for part in parts)
    axes = {name: np.sort(values) for name, values in axes.items()}
    regions = result.policy_regions()[order]
    if len(axes) == 2:
        ax.figure.colorbar(drawing.plane(ax, axes, middle, cmap="viridis"), ax=ax, label=label)
        if not _borders(ax, regions, *axes.values()):
            _contours(ax, result.policy[order], regions >= 0, *axes.values())
    else:
        ((name, x),) = axes.items()
        ax.plot(x, middle, color=BLUE, marker=drawing.marker(len(x)), ms=4)
        ax.fill_between(x, lower, upper, color=BLUE, alpha=0.22, lw=0)
        _changes(ax, x[regions >= 0], regions[regions >= 0])
        ax.set(xlabel=literal(name), ylabel=label)
    for axis, names in zip((ax.xaxis, ax.yaxis), words.values(), strict=False):
        if names is not None:
            drawing.name_ticks(axis, names)
    return ax


def _changes(ax: "Axes", x: np.ndarray, regions: np.ndarray) -> None:
    """Mark the changes along a line: at full height if they are few, and else at its foot."""
    changes = ((x[1:] + x[:-1]) / 2)[np.diff(regions) != 0]
    if len(changes):
        height, style = (1, ":") if len(changes) <= FEW // 2 else (0.04, "-")
        marks = ax.vlines(changes, 0, height, colors=GREY, lw=1, transform=ax.get_xaxis_transform())
        marks.set(label="the policy changes", linestyle=style)
        drawing.legend_above(ax)


def _borders(ax: "Axes", regions: np.ndarray, x: np.ndarray, y: np.ndarray) -> bool:
    """Draw the edges between neighbouring cells of different regions, if they are few enough."""
    steps = [np.diff(regions, axis=axis) != 0 for axis in (0, 1)]
    counts = [step.sum(axis).mean() for axis, step in enumerate(steps)]
    dense = sum(step.sum() for step in steps) > regions.size and regions.size > FEW
    if min(regions.shape) > 1 and (max(counts) > _CROWDED or dense):
        return False
    across, up = drawing.edges(x), drawing.edges(y)
    i, j = np.nonzero(steps[0])
    ax.vlines(across[i + 1], up[j], up[j + 1], colors="white", lw=1)
    i, j = np.nonzero(steps[1])
    ax.hlines(up[j + 1], across[i], across[i + 1], colors="white", lw=1)
    ax.set_title("white lines: the optimal policy changes", fontsize="medium")
    return True


def _contours(
    ax: "Axes", policies: np.ndarray, solved: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """How far each policy is from that of the first member that was solved."""
    from matplotlib.patheffects import withStroke
    from matplotlib.ticker import MaxNLocator

    differs = policies != policies[np.unravel_index(np.argmax(solved), solved.shape)]
    counts = np.ma.masked_where(~solved, differs.any(tuple(range(2, differs.ndim - 1))).sum(-1))
    levels = np.asarray(MaxNLocator(6, integer=True).tick_values(0, max(counts.max(), 1)))
    levels = levels[(levels > 0) & (levels <= counts.max())]
    if len(levels):
        lines = ax.contour(x, y, counts.T, levels - 0.5, colors="white", linewidths=1)
        for text in ax.clabel(lines, fmt=lambda level: f"{level + 0.5:,.0f}", fontsize="small"):
            text.set_path_effects([withStroke(linewidth=2, foreground="#333333")])
    ax.set_title("contours: actions changed since the lower left", fontsize="medium")
