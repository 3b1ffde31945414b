"""Functions on a continuous state space, rebuilt from their values at finitely many nodes."""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, namespace, take
from jaxmdp.errors import ModelError


class Approximation(abc.ABC):
    """A way to extend values at N nodes to all states. A state is a vector `[D]` here.

    A subclass gives `nodes`, `evaluate` and `refined`, and `fit` if it needs coefficients.
    """

    @property
    @abc.abstractmethod
    def nodes(self) -> np.ndarray:
        """`[N, D]`: where the Bellman operator is evaluated."""

    def fit(self, values: np.ndarray) -> Any:
        """On the host: the arrays that `evaluate` needs, from the `values` `[N]` at the nodes."""
        return values

    @abc.abstractmethod
    def evaluate(self, coefficients: Any, state: Array) -> Array:
        """In JAX: the function's value at one `state` `[D]`, given the `coefficients` of `fit`."""

    @abc.abstractmethod
    def refined(self, factor: int) -> Self:
        """The same method with nodes `factor` times as close."""


class Grid(Approximation):
    """Nodes on a product of axes. A state beyond an axis is moved to its end.

    Args:
        axes: the increasing nodes of one coordinate, or a list with those of each.
        ordered: states have x1 >= x2 >= ..., so only such nodes are kept. The axes must be equal.
    """

    def __init__(self, axes: Any, *, ordered: bool = False) -> None:
        axes = axes if len(axes) and np.ndim(axes[0]) else [axes]
        self.axes, self.ordered = tuple(np.array(axis, np.float64) for axis in axes), ordered
        for number, axis in enumerate(self.axes):
            if axis.ndim != 1 or len(axis) < 2 or not (np.diff(axis) > 0).all():
                raise ModelError(f"axis {number} must list two or more increasing numbers")
            if not np.isfinite(axis).all():
                raise ModelError(f"axis {number} is not finite; end it at a finite node")
            if ordered and not np.array_equal(axis, self.axes[0]):
                raise ModelError(f"axis {number} differs from axis 0; ordered axes must be equal")
        self.shape = tuple(len(axis) for axis in self.axes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' x '.join(map(str, self.shape))}, ordered={self.ordered})"

    @property
    def _contents(self) -> tuple[Any, ...]:
        return type(self), self.ordered, *(axis.tobytes() for axis in self.axes)

    def __hash__(self) -> int:
        return hash(self._contents)

    def __eq__(self, other: object) -> bool:
        """Equal grids share compiled code."""
        return isinstance(other, Grid) and self._contents == other._contents

    @functools.cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' positions `[D, N]` on the axes, and the node that stands for each position."""
        positions = np.indices(self.shape).reshape(len(self.shape), -1)
        if not self.ordered:
            return positions, np.arange(positions.shape[1])
        sorted_flat = np.ravel_multi_index(tuple(-np.sort(-positions, 0)), self.shape)
        kept, node_of = np.unique(sorted_flat, return_inverse=True)
        return positions[:, kept], node_of

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        return np.stack(
            [axis[at] for axis, at in zip(self.axes, self._numbering[0], strict=True)], 1
        )

    def refined(self, factor: int) -> Self:
        def split(axis: np.ndarray) -> np.ndarray:
            places = np.arange((len(axis) - 1) * factor + 1) / factor
            return np.interp(places, np.arange(len(axis)), axis)

        return type(self)([split(axis) for axis in self.axes], ordered=self.ordered)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return values[self._numbering[1]].reshape(self.shape)

    def _cell_ranges(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value at each cell's corners."""
        low = high = self._spread(values)
        for number in range(len(self.shape)):
            low = np.minimum(np.delete(low, 0, number), np.delete(low, -1, number))
            high = np.maximum(np.delete(high, 0, number), np.delete(high, -1, number))
        return low, high

    def _locate(self, state: Array) -> tuple[list[Array], list[Array]]:
        """Each coordinate's cell, and how far along that cell it is."""
        cells, fractions = [], []
        for number, axis in enumerate(self.axes):
            x, last = jnp.clip(state[number], axis[0], axis[-1]), len(axis) - 2
            step = (axis[-1] - axis[0]) / (last + 1)
            if np.allclose(axis, axis[0] + step * np.arange(last + 2), 0, 1e-12 * step):
                place = (x - axis[0]) * (1 / step)
                cell = jnp.clip(place.astype(jnp.int32), 0, last)
                fraction = place - cell.astype(x.dtype)
            else:
                method = "compare_all" if last < 16 else "scan_unrolled"
                found = jnp.searchsorted(jnp.asarray(axis, x.dtype), x, "right", method=method)
                cell = jnp.clip(found - 1, 0, last).astype(jnp.int32)
                fraction = (x - take(axis, cell)) / take(np.diff(axis), cell)
            cells.append(cell)
            fractions.append(jnp.clip(fraction, 0, 1))
        return [*cells], [*fractions]

    @abc.abstractmethod
    def monotone_error(self, values: np.ndarray) -> float:
        """How far from the approximation a monotone function with these node values can be."""

    def defect(self, values: np.ndarray, increasing: Sequence[bool]) -> np.ndarray:
        """How far each node's value lies below the least monotone function above them all."""
        flips = tuple(number for number, rising in enumerate(increasing) if not rising)
        spread = self._spread(values)
        envelope = np.flip(spread, flips)
        for number in range(len(self.shape)):
            envelope = np.maximum.accumulate(envelope, number)
        return (np.flip(envelope, flips) - spread)[tuple(self._numbering[0])]


def is_ordered(approximation: Approximation) -> bool:
    """Whether it keeps only the states with x1 >= x2 >= ..."""
    return isinstance(approximation, Grid) and approximation.ordered


def out_of_order(states: Array) -> Array:
    """For states `[..., D]`, whether a coordinate exceeds the one before by more than rounding."""
    earlier, later = states[..., :-1], states[..., 1:]
    return (later - earlier > 1e-12 * namespace(later).abs(later)).any(-1)


def _flat(cells: Sequence[Array | int], shape: Sequence[int]) -> Array | int:
    position = cells[0]
    for cell, size in zip(cells[1:], shape[1:], strict=True):
        position = position * size + cell
    return position


class PiecewiseConstant(Grid):
    """On each cell of a grid, the midpoint between the least and greatest value at its corners.

    A state beyond an axis is moved to its end.

    Args:
        axes: the increasing nodes of one coordinate, or a list with those of each.
        ordered: states have x1 >= x2 >= ..., so only such nodes are kept. The axes must be equal.

    Raises:
        ModelError: if an axis is not two or more finite, increasing numbers.
    """

    def fit(self, values: np.ndarray) -> np.ndarray:
        low, high = self._cell_ranges(values)
        return ((low + high) / 2).ravel()

    def evaluate(self, coefficients: Array, state: Array) -> Array:
        cells = self._locate(state)[0]
        # Rounding can put a state next to a node on its other side, and the function jumps there.
        for number, (axis, cell) in enumerate(zip(self.axes, cells, strict=True)):
            before, after = state[number] < take(axis, cell), state[number] >= take(axis, cell + 1)
            cell += after.astype(cell.dtype) - before.astype(cell.dtype)
            cells[number] = jnp.clip(cell, 0, len(axis) - 2)
        return take(coefficients, as_array(_flat(cells, [n - 1 for n in self.shape])))

    def monotone_error(self, values: np.ndarray) -> float:
        low, high = self._cell_ranges(values)
        return float((high - low).max()) / 2


class Multilinear(Grid):
    """Linear along each axis of a grid's cell. A state beyond an axis is moved to its end.

    Args:
        axes: the increasing nodes of one coordinate, or a list with those of each.
        ordered: states have x1 >= x2 >= ..., so only such nodes are kept, and the function is
            affine on the diagonal's simplices. The axes must be equal.

    Raises:
        ModelError: if an axis is not two or more finite, increasing numbers.
    """

    def fit(self, values: np.ndarray) -> np.ndarray:
        return self._spread(values).ravel()

    def evaluate(self, coefficients: Array, state: Array) -> Array:
        cells, fractions = self._locate(state)
        # The chance of each coordinate's upper node, after the lower or upper node of the last.
        chances = [(fraction, fraction) for fraction in fractions]
        for number in range(1, len(cells) if self.ordered else 0):
            tied, own, last = cells[number] == cells[number - 1], *fractions[number::-1][:2]
            ratio = jnp.minimum(own / jnp.where(last > 0, last, 1), 1)
            chances[number] = (jnp.where(tied, 0, own), jnp.where(tied, ratio, own))
        total: Array | float = 0.0
        first = _flat(cells, self.shape)
        for corner in itertools.product((0, 1), repeat=len(cells)):
            term = take(coefficients, jnp.asarray(first + _flat(corner, self.shape)))
            for chance, upper, last_upper in zip(chances, corner, (0, *corner), strict=False):
                term = term * (chance[last_upper] if upper else 1 - chance[last_upper])
            total = total + term
        return jnp.asarray(total)

    def monotone_error(self, values: np.ndarray) -> float:
        low, high = self._cell_ranges(values)
        return float((high - low).max())
