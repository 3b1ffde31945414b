"""Which states a picture shows, and where: a line or a plane through the model's grid."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmdp.errors import ModelError
from jaxmdp.models.names import Names, dimensions
from jaxmdp.plot.drawing import BLUE, literal, name_ticks, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = 7


class View(NamedTuple):
    """One or two named axes, and the states along them.

    `states` has a last axis for the dimensions that are to be summed over, if there are any.
    """

    names: Names
    axes: dict[str, np.ndarray]
    states: np.ndarray
    held: str = ""

    def positions(self, ax: "Axes") -> np.ndarray:
        """Label the horizontal axis, and return the states' positions along it."""
        name, positions = next(iter(self.axes.items()))
        ax.set_xlabel(literal(name))
        if self.names.states is None and self.names.state_names is not None:
            name_ticks(ax.xaxis, self.names.state_names)
        elif positions.dtype.kind == "i":
            whole_ticks(ax.xaxis)
        return positions

    def lines(self, most: int = _LINES) -> list[tuple[np.ndarray, Any, str | None]]:
        """The states, colour and label of a line for each of some values of the second axis."""
        if len(self.axes) == 1:
            return [(self.states, BLUE, None)]
        from matplotlib import colormaps

        name, levels = list(self.axes.items())[1]
        shown = np.linspace(0, len(levels) - 1, min(most, len(levels))).round().astype(int)
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
        labels = [literal(f"{name} = {in_short(levels[i])}") for i in shown]
        return list(zip(self.states.T[shown], colours, labels, strict=True))

    def entitle(self, ax: "Axes", step: int | None = None) -> None:
        """Say what is held fixed."""
        parts = ["" if step is None else f"step {step}", self.held]
        ax.set_title(literal(", ".join(filter(None, parts)), 80), fontsize="medium")


def in_short(number: Any) -> str:
    """A grid value: whole, or to three digits."""
    return f"{number:.0f}" if number % 1 == 0 or abs(number) >= 1000 else f"{number:.3g}"


def view(
    names: Names, n_states: int, at: dict[str, Any] | None, along: str | None, summed: bool = False
) -> View:
    """The last two dimensions that `at` does not fix, of which `along` comes first.

    Other dimensions stay at their first value. If `summed`, they are kept for summing, and so are
    all but `along` where that is given.
    """
    if names.states is None:
        if at or along not in (None, "state"):
            raise ModelError("at= and along= need a model whose states form a grid")
        states = np.arange(n_states)
        return View(names, {"state": states}, states[:, None] if summed else states)
    coordinates = dimensions(names.states, "state")
    spelling = dict(zip(names.states.coordinates, coordinates, strict=True))
    fixed = {spelling.get(name, name): wanted for name, wanted in (at or {}).items()}
    _check_names("at", fixed, coordinates)
    free = [name for name, values in coordinates.items() if name not in fixed and len(values) > 1]
    shown = free[-2:] or list(coordinates)[:1]
    if along is not None:
        _check_names("along", [along], [name for name in coordinates if name not in fixed])
        shown = [along, *([] if summed else [name for name in free if name != along][-1:])]
    kept = {name: np.argsort(values) for name, values in coordinates.items()}
    for name, values in coordinates.items():
        if name in fixed or not (summed or name in shown):
            kept[name] = _nearest(name, values, fixed.get(name, values[0]))
    states = np.arange(n_states).reshape(names.states.shape)[np.ix_(*kept.values())]
    states = np.moveaxis(states, [list(kept).index(name) for name in shown], range(len(shown)))
    held = [name for name in kept if name not in shown and len(kept[name]) == 1]
    return View(
        names,
        {name: coordinates[name][kept[name]] for name in shown},
        states.reshape(states.shape[: len(shown)] + (-1,) * summed),
        ", ".join(f"{name} = {coordinates[name][kept[name][0]]:g}" for name in held),
    )


def _check_names(option: str, given: Collection[str], known: Collection[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise ModelError(f"{option} names {unknown}; the dimensions are {list(known)}")


def _nearest(name: str, values: np.ndarray, wanted: float) -> np.ndarray:
    nearest = np.abs(values - wanted).argmin(keepdims=True)
    if not np.isclose(values[nearest[0]], wanted, atol=1e-8 * np.abs(values).max()):
        raise ModelError(f"at: {name} has no value {wanted}; the nearest is {values[nearest[0]]}")
    return nearest
