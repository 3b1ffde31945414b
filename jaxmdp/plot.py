"""Pictures of solutions. Each function draws on the Axes given, or a new one, and returns it.

They need matplotlib, which the `plot` extra installs.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmdp.criteria.solution import Solution
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.sensitivity.sweeps.results import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "policy", "sweep", "value"]

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#666666"
_FEW = 30
"""Up to this many points get markers, and up to this many names get ticks."""


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('plots need matplotlib: pip install ".[plot]" in the clone') from None
    ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: object) -> str:
    """A name as matplotlib shows it literally, with no mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(name)[:40]).replace("$", r"\$")


def _whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)


def _name_states(ax: "Axes", mdp: Model | None, n_states: int) -> None:
    ax.set_xlabel("state")
    names = None if mdp is None else mdp.description.state_names
    if names is not None and n_states <= _FEW:
        crowded = sum(len(str(name)) + 2 for name in names) > 60
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if crowded else {}
        ax.set_xticks(range(n_states), [_text(name) for name in names], **slant)
    else:
        _whole_ticks(ax.xaxis)


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds closing and the pairs dropping, by iteration. Solve with `history=True`."""
    if solution.history is None:
        raise ValueError("the solution has no history; solve with history=True")
    ax, history = _axes(ax), solution.history
    iterations = np.arange(1, len(history.width) + 1)
    width = np.where((history.width > 0) & (history.width < np.inf), history.width, np.nan)
    ax.plot(iterations, width, color=_BLUE, marker="o" if len(width) <= _FEW else None, ms=4)
    ax.set(xlabel="iteration", yscale="log" if np.isfinite(width).any() else "linear")
    ax.set_ylabel("largest width of the bounds", color=_BLUE)
    _whole_ticks(ax.xaxis)
    right = ax.twinx()
    right.step(iterations, history.active, where="post", color=_ORANGE, linestyle="--")
    right.set_ylabel("state-action pairs left", color=_ORANGE)
    right.set_ylim(0, 1.05 * history.active.max(initial=1))
    right.spines["top"].set_visible(ax.spines["top"].get_visible())
    _whole_ticks(right.yaxis)
    return ax


def _slice(mdp: Model | None, n_states: int, at: dict[str, Any] | None) -> tuple[np.ndarray, dict]:
    """The states of a line or plane through the model's grid, and the axes that span it."""
    grid = getattr(mdp, "states", None)
    if grid is None:
        if at:
            raise ModelError("at= needs a model whose states form a grid")
        return np.arange(n_states), {}
    coordinates, fixed = grid.coordinates, dict(at or {})
    if unknown := set(fixed) - set(coordinates):
        raise ModelError(f"at names {sorted(unknown)}; the dimensions are {list(coordinates)}")
    free = [name for name, values in coordinates.items() if name not in fixed and len(values) > 1]
    index: list[Any] = []
    for name, values in coordinates.items():
        found = np.flatnonzero(np.isclose(values, fixed.get(name, values[0])))
        if not len(found):
            raise ModelError(f"at: {name} has no value {fixed[name]}")
        index.append(slice(None) if name in free[-2:] else found[0])
    spanned = {name: coordinates[name] for name in free[-2:]}
    held = {
        n: v[i] for (n, v), i in zip(coordinates.items(), index, strict=True) if n not in spanned
    }
    states = np.atleast_1d(np.arange(n_states).reshape(grid.shape)[tuple(index)])
    return states, {"spanned": spanned, "title": ", ".join(f"{n} = {v:g}" for n, v in held.items())}


def _line_axis(ax: "Axes", mdp: Model | None, states: np.ndarray, view: dict) -> np.ndarray:
    """Label the horizontal axis, and return the states' positions along it."""
    if not view.get("spanned"):
        _name_states(ax, mdp, len(states))
        return states
    name, positions = list(view["spanned"].items())[0]
    ax.set_xlabel("state" if name == "value" else _text(name))
    ax.set_title(_text(view["title"]), fontsize="medium")
    if positions.dtype.kind == "i":
        _whole_ticks(ax.xaxis)
    return positions


def value(
    solution: Solution,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
) -> "Axes":
    """The value of each state, in the band between its bounds. Infinite values are left out.

    If the model's states form a grid, it shows the last two dimensions that `at` does not fix,
    the second as a few lines. Further dimensions stay at their first value.
    """
    ax = _axes(ax)
    parts = [np.asarray(part, float) for part in (solution.value, solution.lower, solution.upper)]
    middle, lower, upper = (np.where(np.isfinite(part), part, np.nan) for part in parts)
    states, view = _slice(mdp, len(middle), at)
    positions = _line_axis(ax, mdp, states, view)
    lines = [(states, _BLUE, "value")]
    if states.ndim == 2:
        from matplotlib import colormaps

        name, levels = list(view["spanned"].items())[1]
        shown = np.unique(np.linspace(0, len(levels) - 1, 5).round().astype(int))
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(shown)))
        labels = [_text(f"{name} = {levels[i]:.3g}") for i in shown]
        lines = list(zip(states.T[shown], colours, labels, strict=True))
    for line, colour, label in lines:
        marker = "o" if len(line) <= _FEW else None
        ax.plot(positions, middle[line], color=colour, marker=marker, ms=4, label=label)
        band = ax.fill_between(positions, lower[line], upper[line], color=colour, alpha=0.22, lw=0)
    band.set_label(f"bounds (width {np.nanmax(upper - lower, initial=0):.2g})")
    ax.set_ylabel("value" if solution.bias is None else "gain")
    if len(lines) > 1:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    else:
        _legend_above(ax)
    return ax


def _legend_above(ax: "Axes") -> None:
    ax.set_title(ax.get_title(), fontsize="medium", pad=22)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def _action_names(mdp: Model | None, actions: np.ndarray) -> list[str]:
    grid = getattr(mdp, "actions", None)
    names = None if mdp is None else mdp.description.action_names
    if grid is not None:
        points = np.stack(np.unravel_index(actions, grid.shape), 1)
        axes = list(grid.coordinates.values())
        return [", ".join(f"{v[i]:.3g}" for v, i in zip(axes, p, strict=True)) for p in points]
    known = names is not None and actions.max() < len(names)
    return [_text(names[action] if names is not None and known else action) for action in actions]


def _action_ticks(mdp: Model | None, actions: np.ndarray) -> tuple[np.ndarray, list[str], str]:
    """Which of the distinct actions get a tick, their names, and the axis's label."""
    ticks = np.arange(0, len(actions), -(-len(actions) // 12))
    names = [n for n in getattr(getattr(mdp, "actions", None), "coordinates", ()) if n != "value"]
    label = f"action ({', '.join(names)})" if names else "action"
    return ticks, _action_names(mdp, actions[ticks]), _text(label)


def policy(
    solution: Solution,
    mdp: Model | None = None,
    *,
    ax: "Axes | None" = None,
    at: dict[str, Any] | None = None,
    shape: tuple[int, int] | None = None,
) -> "Axes":
    """The action of each state: a map over two dimensions of a grid, or else a staircase.

    `at` fixes dimensions, as for `value`. For a table, `shape` gives the rows and columns in
    which its states lie. Of a policy for each step, the first step is shown.
    """
    ax, actions = _axes(ax), np.atleast_2d(np.asarray(solution.policy))[0]
    states, view = _slice(mdp, len(actions), at)
    if shape is not None:
        if np.prod(shape) != len(actions) or len(shape) != 2:
            raise ModelError(f"shape is {shape}; it must be rows and columns of {len(actions)}")
        spanned = {"column": np.arange(shape[1]), "row": np.arange(shape[0])}
        states, view = np.arange(len(actions)).reshape(shape).T, {"spanned": spanned, "title": ""}
    distinct, ranks = np.unique(actions[states], return_inverse=True)
    ticks, names, label = _action_ticks(mdp, distinct)
    if states.ndim == 1:
        positions, marker = _line_axis(ax, mdp, states, view), "o" if len(states) <= _FEW else None
        ax.step(positions, actions[states], where="mid", color=_BLUE, marker=marker, ms=4)
        if len(distinct) <= 12 or getattr(mdp, "actions", None) is not None:
            apart = np.diff(distinct[ticks], prepend=-np.inf) >= np.ptp(distinct) / 20
            ax.set_yticks(distinct[ticks][apart], np.array(names)[apart])
        ax.set_ylabel(label)
        return ax
    bar = _regions(ax, view["spanned"], ranks.reshape(states.shape), len(distinct))
    bar.set_ticks(ticks, labels=names)
    bar.set_label(label)
    ax.set_title(_text(view["title"]), fontsize="medium")
    if shape is not None:
        ax.invert_yaxis()
    return ax


def _regions(ax: "Axes", axes: dict[str, np.ndarray], ranks: np.ndarray, count: int) -> Any:
    """Colour a plane by whole numbers from 0 to `count - 1`, and return the colour bar."""
    from matplotlib import colormaps

    colours = colormaps["viridis"].resampled(max(count, 2))
    mesh = _plane(ax, axes, ranks, cmap=colours, vmin=-0.5, vmax=max(count, 2) - 0.5)
    return ax.figure.colorbar(mesh, ax=ax)


def _plane(ax: "Axes", axes: dict[str, np.ndarray], data: np.ndarray, **style: Any) -> Any:
    (across, x), (up, y) = axes.items()
    ax.set(xlabel=_text(across), ylabel=_text(up))
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        if values.dtype.kind == "i":
            _whole_ticks(axis)
    columns, rows = np.argsort(x), np.argsort(y)
    return ax.pcolormesh(
        x[columns], y[rows], data[np.ix_(columns, rows)].T, rasterized=True, **style
    )


def sweep(result: SweepResult, *, ax: "Axes | None" = None, state: int | None = None) -> "Axes":
    """One state's value across a sweep of one or two parameters, and where the policy changes.

    `state` is by default the first that the result holds. Members that failed are left blank.
    """
    if len(result.shape) > 2:
        raise ModelError(f"the sweep has the axes {result.axes}; a picture holds one or two")
    column = 0 if state is None else np.flatnonzero(result.states == state)
    if np.size(column) != 1:
        raise ModelError(f"the result holds no state {state}")
    column, ax = int(np.ravel(column)[0]), _axes(ax)
    label, regions = f"value of state {result.states[column]}", result.policy_regions()
    parts = (result.value, result.lower, result.upper)
    middle, lower, upper = (np.where(np.isfinite(x), x, np.nan)[..., column] for x in parts)
    axes = {}
    for name, size in zip(result.axes, result.shape, strict=True):
        values = result.parameters.get(name, np.arange(size))
        axes[name] = values if values.ndim == 1 and values.dtype.kind in "fi" else np.arange(size)
    order = np.ix_(*(np.argsort(values) for values in axes.values()))
    middle, lower, upper, regions = (part[order] for part in (middle, lower, upper, regions))
    axes = {name: np.sort(values) for name, values in axes.items()}
    if len(axes) == 2:
        ax.figure.colorbar(_plane(ax, axes, middle, cmap="viridis"), ax=ax, label=label)
        _borders(ax, regions, *axes.values())
        ax.set_title("white lines: the optimal policy changes", fontsize="medium")
        return ax
    ((name, x),) = axes.items()
    ax.plot(x, middle, color=_BLUE, marker="o" if len(x) <= _FEW else None, ms=4)
    ax.fill_between(x, lower, upper, color=_BLUE, alpha=0.22, lw=0)
    x, regions = x[regions >= 0], regions[regions >= 0]
    changes = ((x[1:] + x[:-1]) / 2)[np.diff(regions) != 0]
    if len(changes):
        whole_height = ax.get_xaxis_transform()
        marks = ax.vlines(changes, 0, 1, colors=_GREY, linestyles=":", lw=1, transform=whole_height)
        marks.set_label("the policy changes")
        _legend_above(ax)
    ax.set(xlabel=_text(name), ylabel=label)
    return ax


def _borders(ax: "Axes", regions: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Draw the edges between neighbouring cells of different regions."""

    def edges(centres: np.ndarray) -> np.ndarray:
        wider = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
        return (wider[1:] + wider[:-1]) / 2

    across, up = edges(x), edges(y)
    i, j = np.nonzero(np.diff(regions, axis=0))
    ax.vlines(across[i + 1], up[j], up[j + 1], colors="white", lw=1)
    i, j = np.nonzero(np.diff(regions, axis=1))
    ax.hlines(up[j + 1], across[i], across[i + 1], colors="white", lw=1)
