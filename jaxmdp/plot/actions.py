"""Actions as ticks and colours."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmdp.models.names import Names, action_labels, dimensions
from jaxmdp.plot.drawing import literal, spread
from jaxmdp.plot.views import in_short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = 12


class Scale(NamedTuple):
    """The different actions that a picture shows, in the model's words.

    Attributes:
        ranks: shaped like the actions: the position of each among the different ones.
        heights: where each different action lies on an axis: its grid value, or its number.
        ticks, words: the ranks that get a tick, and their names.
        numeric: whether the heights speak for themselves.
    """

    ranks: np.ndarray
    heights: np.ndarray
    ticks: np.ndarray
    words: list[str]
    label: str
    numeric: bool

    @classmethod
    def of(cls, names: Names, actions: np.ndarray, states: np.ndarray) -> "Scale":
        """The scale for the `actions` that are taken in `states`."""
        distinct, ranks = np.unique(actions, return_inverse=True)
        ranks, ticks = ranks.reshape(actions.shape), spread(len(distinct), _TICKS)
        if names.actions is None:
            labels = action_labels(names.description, actions, states)
            # In some files one number has other names in other states.
            sets = [dict.fromkeys(map(str, labels[ranks == tick].tolist())) for tick in ticks]
            words = [
                literal(" / ".join(found) if len(found) <= 3 else number)
                for found, number in zip(sets, distinct[ticks], strict=True)
            ]
            return cls(ranks, distinct, ticks, words, "action", not names.names_actions)
        axes = dimensions(names.actions, "action")
        places = np.unravel_index(distinct, names.actions.shape)
        points = [values[place] for values, place in zip(axes.values(), places, strict=True)]
        words = [", ".join(in_short(values[tick]) for values in points) for tick in ticks]
        label = "action" if list(axes) == ["action"] else f"action ({', '.join(axes)})"
        heights = points[0] if len(points) == 1 else distinct
        return cls(ranks, heights, ticks, words, literal(label), len(points) == 1)

    def colours(self) -> dict[str, Any]:
        """The keywords with which a mesh of the ranks gives each action a colour."""
        from matplotlib import colormaps

        count = max(len(self.heights), 2)
        return {"cmap": colormaps["viridis"].resampled(count), "vmin": -0.5, "vmax": count - 0.5}

    def add_bar(self, ax: "Axes", mesh: Any) -> None:
        """Explain the colours."""
        bar = ax.figure.colorbar(mesh, ax=ax, label=self.label)
        bar.set_ticks(self.ticks.tolist(), labels=self.words)
        bar.ax.set_ylim(-0.5, len(self.heights) - 0.5)

    def label_axis(self, ax: "Axes") -> None:
        """Explain the heights."""
        ax.set_ylabel(self.label)
        if not self.numeric or len(self.heights) <= _TICKS:
            order = np.argsort(self.heights[self.ticks])
            heights = self.heights[self.ticks][order]
            apart = np.diff(heights, prepend=-np.inf) >= np.ptp(self.heights) / 20
            ax.set_yticks(heights[apart], np.array(self.words)[order][apart])
