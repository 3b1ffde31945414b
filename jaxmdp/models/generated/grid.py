"""Named product grids of states, actions and events."""

import collections
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer
from jaxmdp.backend.signs import keep_sign
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.generated.axes import Interpolated, as_axis
from jaxmdp.models.generated.outcomes import Corners

_UNNAMED = "value"


@functools.cache
def _point_type(names: tuple[str, ...]) -> Any:
    return collections.namedtuple("Point", names)  # type: ignore[misc]


class Grid:
    """All combinations of named axes, numbered with the last axis fastest.

    A point is a named tuple with one field for each axis.

    Args:
        **axes: each is a size n (for 0 to n - 1), a `range`, a list of distinct numbers,
            `Interpolated` points, or a list of ranges, which makes it a vector of counts.

    Raises:
        ModelError: if an axis is empty or none of these, or its name cannot be a field's.

    Examples:
        >>> grid = jm.Grid(price=[0.9, 1.2], stock=[range(11)] * 2)
        >>> grid.shape, grid.index(price=1.2, stock=[0, 3])
        ((2, 11, 11), 124)
    """

    def __init__(self, **axes: Any) -> None:
        self._axes = {name: as_axis(name, given) for name, given in axes.items()}
        self._named = True
        try:
            _point_type(self.names)
        except ValueError as error:
            raise ModelError(f"an axis needs another name: {error}") from None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(self._axes)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The values along each dimension of `shape`. A vector's are named `stock[0]` and so on."""
        return {
            f"{name}[{position}]" if axis.is_vector else name: np.array(values)
            for name, axis in self._axes.items()
            for position, values in enumerate(axis.dimensions)
        }

    @property
    def shape(self) -> tuple[int, ...]:
        """One dimension for each plain axis and for each entry of a vector axis."""
        return tuple(len(values) for axis in self._axes.values() for values in axis.dimensions)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def reshape(self, values: Any) -> Array:
        """Arrange data by point along the grid's dimensions.

        Args:
            values: `[size, ...]`, such as a solution's value or policy.

        Returns:
            The same data as `[*shape, ...]`.

        Raises:
            ModelError: if the first axis does not have one entry for each point.
        """
        values = as_array(values)
        if values.shape[:1] != (self.size,):
            raise ModelError(f"the data has shape {values.shape}; the grid has {self.size} points")
        return values.reshape(self.shape + values.shape[1:])

    def index(self, point: Any = None, /, **axes: Any) -> Array | int:
        """The number of a point.

        Args:
            point: a dict or named tuple with a value for each axis.
            **axes: those values as keywords, in place of `point`.

        Returns:
            An int, or an array of them if the values are arrays. A traced point that is not on the
            grid gives -1.

        Raises:
            ModelError: if an axis is missing, or a concrete point is not on the grid.
        """
        if point is not None and axes:
            raise ModelError("the point is given both whole and by keywords; give one of the two")
        parts = self._parts(axes if point is None else point, "the point")
        index, inside = self._locate(parts, np.int32 if has_tracer(parts) else np.int64)
        if has_tracer(index):
            return jnp.where(inside, index, -1)
        if not np.all(inside):
            which = f"the point {self._show(parts)}" if np.ndim(inside) == 0 else "a point"
            raise ModelError(f"{which} is not on {self}")
        return index if np.ndim(index) else int(index)

    def number(self, point: Any, axes: Mapping[str, Any]) -> int:
        """`index` of one concrete point, which may also be a plain tuple in the axes' order."""
        if type(point) is tuple and len(point) == len(self.names):
            point = dict(zip(self.names, point, strict=True))
        index = self.index(point, **axes)
        if not isinstance(index, int):
            raise ModelError("give one concrete state; for arrays use the index of the grid")
        return index

    def point(self, index: Any) -> Any:
        """The point with a given number.

        Args:
            index: a number from 0 to `size - 1`, or an array of them.

        Returns:
            A named tuple with a value, or an array of values, for each axis.

        Raises:
            ModelError: if a concrete index is out of range.
        """
        index = validation.integers(index, "the index")
        if not has_tracer(index):
            if ((index < 0) | (index >= self.size)).any():
                raise ModelError(f"an index is out of range; the grid has {self.size} points")
            index = index.astype(np.int64)
        return self._decode(index, float, int)

    def describe(self, index: int) -> str:
        """The point with the number `index`, in words such as "(price=1.2, stock=3)"."""
        return self._show(self._parts(self.point(index), "the point"))

    def _sizes(self) -> list[int]:
        return [math.prod(map(len, axis.dimensions)) for axis in self._axes.values()]

    def _decode(self, index: Array, floats: Any, integers: Any) -> Any:
        parts, stride = [], self.size
        for axis, size in zip(self._axes.values(), self._sizes(), strict=True):
            own = index if stride == self.size else index % stride
            stride //= size
            parts.append(axis.decode(own if stride == 1 else own // stride, floats, integers))
        return _point_type(self.names)(*parts) if self._named else parts[0]

    def _parts(self, point: Any, what: str) -> list[Array]:
        """One array for each axis, from a named tuple, a mapping, or the only axis's value."""
        point = point._asdict() if hasattr(point, "_asdict") else point
        if not isinstance(point, Mapping) and len(self._axes) == 1:
            point = {self.names[0]: point}
        if not isinstance(point, Mapping) or set(point) != set(self.names):
            given = f"has {list(point)}" if isinstance(point, Mapping) else "has no names"
            raise ModelError(f"{what} {given}; give a dict or named tuple of {list(self.names)}")
        parts = [validation.numbers(point[name], f"{name} of {what}") for name in self.names]
        for (name, axis), part in zip(self._axes.items(), parts, strict=True):
            if axis.is_vector and part.shape[-1:] != (len(axis.dimensions),):
                raise ModelError(
                    f"{name} of {what} has shape {part.shape}; expected ({len(axis.dimensions)},)"
                )
        return parts

    def _locate(self, parts: Sequence[Array], integers: Any) -> tuple[Array, Array]:
        """The number of a point, which is in range in any case, and whether it is on the grid."""
        index: Array = np.zeros((), integers)
        inside: Array = np.ones((), bool)
        for axis, size, part in zip(self._axes.values(), self._sizes(), parts, strict=True):
            digit, found = axis.locate(part, integers)
            index, inside = index * size + digit, inside & found
        return index, inside

    @property
    def _interpolated(self) -> dict[str, Interpolated]:
        return {name: axis for name, axis in self._axes.items() if isinstance(axis, Interpolated)}

    def _place(self, parts: Sequence[Array], dtype: Any) -> tuple[Array, Array, Corners | None]:
        """`_locate` for one successor. Between points it gives the lowest corner, and all."""
        index: Array = np.zeros((), np.int32)
        inside: Array = np.ones((), bool)
        weights: Array = np.ones(2 ** len(self._interpolated), dtype)
        numbers = np.arange(len(weights), dtype=np.int32)
        offsets = np.zeros_like(numbers)
        for (name, axis), size, part in zip(self._axes.items(), self._sizes(), parts, strict=True):
            upper = np.zeros_like(numbers)
            if name in self._interpolated:
                digit, found, below, above = self._interpolated[name].split(part, dtype)
                numbers, upper = np.divmod(numbers, 2)
                own = jnp.where(upper > 0, above, below)
                weights = keep_sign(weights * own, (weights > 0) & (own > 0))
            else:
                digit, found = axis.locate(part, np.int32)
            index, inside, offsets = index * size + digit, inside & found, offsets * size + upper
        return index, inside, Corners(index + offsets, weights) if self._interpolated else None

    def _show(self, parts: Sequence[Array]) -> str:
        values = [np.asarray(part).tolist() for part in parts]
        if not self._named:
            return str(values[0])
        return f"({', '.join(f'{n}={v}' for n, v in zip(self.names, values, strict=True))})"

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Grid) and (self._named, self.names) == (other._named, other.names)
        return same and self._axes == other._axes  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.names, self.shape))

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}={axis}' for name, axis in self._axes.items())})"


def grid_place(states: Grid, actions: Grid, state: int, action: int | None) -> str:
    """Name a state or a pair by its points. On an axis without a name it keeps its number."""
    words = f"state {states.describe(state) if states._named else state}"
    if action is None:
        return words
    known = states._named and actions._named and action < actions.size
    return f"{words}, action {actions.describe(action) if known else action}"


def as_grid(given: Any, name: str) -> Grid:
    """A grid from a grid, a mapping of axes, or one axis, whose points are then plain values."""
    if isinstance(given, Grid):
        return given
    if isinstance(given, Mapping):
        return Grid(**given)
    grid = Grid(**{_UNNAMED: as_axis(name, given)})
    grid._named = False
    return grid


@dataclasses.dataclass(frozen=True)
class Split:
    """A grid as the product of a step's `own` axes and of those that it carries unchanged."""

    whole: Grid
    carry: tuple[str, ...] = ()

    @functools.cached_property
    def own(self) -> Grid:
        """The axes that are not carried."""
        axes = {name: axis for name, axis in self.whole._axes.items() if name not in self.carry}
        return Grid(**axes) if self.carry else self.whole

    @property
    def copies(self) -> int:
        """The number of combinations of the carried axes."""
        return self.whole.size // self.own.size

    @property
    def carries_first(self) -> bool:
        """Whether the carried axes lead, so that a point's number is its copy's, then its own."""
        return self.whole.names[: len(self.carry)] == self.carry

    def _order(self) -> tuple[list[int], list[int]]:
        """The positions of the own axes and then the carried ones, and their sizes."""
        order = [self.whole.names.index(name) for name in (*self.own.names, *self.carry)]
        return order, [self.whole._sizes()[position] for position in order]

    def separate(self, index: Array) -> tuple[Array, Array]:
        """The numbers of a point's own part and of its carried part."""
        if self.copies == 1:
            return index, np.zeros((), index.dtype)
        sizes = self.whole._sizes()
        moved: Array = np.zeros((), index.dtype)
        for position, size in zip(*self._order(), strict=True):
            moved = moved * size + index // math.prod(sizes[position + 1 :]) % size
        return moved // self.copies, moved % self.copies

    def join(self, own: Array, carried: Array) -> Array:
        """The inverse of `separate`."""
        if self.copies == 1:
            return own
        sizes, moved = self.whole._sizes(), own * self.copies + carried
        index: Array = np.zeros((), moved.dtype)
        for position, size in reversed(list(zip(*self._order(), strict=True))):
            index, moved = index + moved % size * math.prod(sizes[position + 1 :]), moved // size
        return index

    def own_first(self, values: Array) -> Array:
        """Rearrange `[whole, C]` as `[own, copies * C]`."""
        order = self._order()[0]
        shaped = values.reshape(*self.whole._sizes(), -1)
        return shaped.transpose(*order, len(order)).reshape(self.own.size, -1)

    def restore(self, values: Array) -> Array:
        """The inverse of `own_first`."""
        order, sizes = self._order()
        shaped = values.reshape(*sizes, -1).transpose(*np.argsort(order).tolist(), len(order))
        return shaped.reshape(self.whole.size, -1)
