"""What all the pictures share: axes, colours, ticks and legends."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
FEW = 30
"""Up to this many points get markers, and up to this many names get ticks."""


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The caller's Axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: pip install ".[plot]" in the clone') from None
    ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: object, most: int = 40) -> str:
    """A name as matplotlib shows it literally, with no mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(name)[:most]).replace("$", r"\$")


def finite(values: Any) -> np.ndarray:
    """Floats in which NaN, which is not drawn, stands for whatever is infinite."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.nan)


def marker(count: int) -> str | None:
    """The marker for a line of so many points."""
    return "o" if count <= FEW else None


def whole_ticks(axis: Any) -> None:
    """Tick only at whole numbers."""
    axis.get_major_locator().set_params(integer=True)


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions below `count`."""
    return np.arange(0, count, max(-(-count // most), 1))


def name_ticks(axis: Any, names: Sequence[Any]) -> None:
    """Name the positions from 0 upwards, or some of them if they are many."""
    most = FEW if axis.axis_name == "x" else FEW // 2
    ticks = spread(len(names), most if len(names) <= most else 10)
    labels = [literal(names[tick]) for tick in ticks]
    crowded = axis.axis_name == "x" and sum(len(label) + 2 for label in labels) > 60
    axis.set_ticks(ticks, labels, **({"rotation": 45, "ha": "right"} if crowded else {}))


def legend_above(ax: "Axes") -> None:
    """A legend between the title and the picture."""
    ax.set_title(ax.get_title(), fontsize="medium", pad=22)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def legend_beside(ax: "Axes") -> None:
    """A legend to the right of the picture."""
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def plane(ax: "Axes", axes: dict[str, np.ndarray], data: np.ndarray, **style: Any) -> Any:
    """Colour the cells of two named axes, of which the first runs across. Returns the mesh."""
    (across, x), (up, y) = axes.items()
    ax.set(xlabel=literal(across), ylabel=literal(up))
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        if values.dtype.kind == "i":
            whole_ticks(axis)
    columns, rows = np.argsort(x), np.argsort(y)
    cells = data[np.ix_(columns, rows)].T
    return ax.pcolormesh(edges(x[columns]), edges(y[rows]), cells, rasterized=True, **style)


def edges(centres: np.ndarray) -> np.ndarray:
    """The borders of the cells around rising centres."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    wider = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (wider[1:] + wider[:-1]) / 2
