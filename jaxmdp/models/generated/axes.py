"""The axes of a grid: counts, listed numbers, and points between which a successor is split."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, gather, has_tracer, namespace, stored
from jaxmdp.backend.rounding import divide
from jaxmdp.backend.signs import keep_sign
from jaxmdp.errors import ModelError
from jaxmdp.models import validation

_NEAR = 1e-6
"""A real number is on a grid if it is within this share of the smallest gap, or a few ulps."""
_BUCKETS, _MOST_BUCKETS = 4, 1 << 18
"""A search starts from equal buckets: so many for each node, and few enough for float32."""
SPLIT_ROUNDINGS = 6
"""A weight meets two differences, a quotient that may count twice, a conversion and a product."""


def _rank(nodes: np.ndarray, value: Array) -> Array:
    """How many of the rising `nodes` are at most `value`. It is in range even for NaN."""
    if not has_tracer(value) or not len(nodes):
        xp = namespace(value)
        return np.searchsorted(nodes, value, "right") if xp is np else xp.zeros(value.shape, "i4")
    count, wide = min(_BUCKETS * len(nodes), _MOST_BUCKETS), nodes.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = nodes.dtype.type(count / (wide[-1] - wide[0]))
        places = (wide - wide[0]) * float(scale)
    rank: Array = np.zeros((), np.int32)
    widest = len(nodes)
    if np.finfo(nodes.dtype).tiny ** 0.5 < scale < np.finfo(nodes.dtype).max ** 0.5:
        place = (value - nodes[0]) * scale
        place = jnp.where(place > 0, jnp.minimum(place, count), 0)
        # Each bucket reaches into its neighbours by more than rounding can move a value.
        first, last = (np.searchsorted(places, np.arange(count + 1) + end) for end in (-0.25, 1.25))
        rank = gather(first.astype(np.int32), place.astype(np.int32))
        widest, gaps = int((last - first).max()), (len(nodes) - 1) / count
        if gaps < 1 and (abs(places * gaps - np.arange(len(nodes))) < 0.125).all():
            # Among even nodes only the nearest is in doubt, and arithmetic finds it.
            rank, widest = (place * gaps + 0.5).astype(np.int32), 1
    padded = np.concatenate([nodes, np.full(2 * widest, np.nan, nodes.dtype)])
    for step in 2 ** np.arange(widest.bit_length(), dtype=np.int32)[::-1]:
        rank = jnp.where(gather(padded, rank + (step - 1)) <= value, rank + step, rank)
    return rank


def _nearness(ascending: np.ndarray, dtype: Any) -> float:
    """The distance within which a real number counts as one of the nodes."""
    gap = np.diff(ascending).min() if len(ascending) > 1 else max(abs(ascending[0]), 1)
    ulps = 8 * float(jnp.finfo(dtype).eps) * np.abs(ascending).max()
    return float(min(max(_NEAR * gap, ulps), gap / 4))


@dataclasses.dataclass(frozen=True)
class _Counts:
    """An axis of whole numbers in equal steps: one count, or a vector of them."""

    ranges: tuple[range, ...]
    is_vector: bool

    @property
    def dimensions(self) -> tuple[Sequence[float], ...]:
        return self.ranges

    def _columns(self) -> tuple[np.ndarray, ...]:
        """The start, step, size and stride of each count."""
        sizes = [len(counts) for counts in self.ranges]
        columns = (
            [counts.start for counts in self.ranges],
            [counts.step for counts in self.ranges],
            sizes,
            [math.prod(sizes[i + 1 :]) for i in range(len(sizes))],
        )
        return tuple(np.array(column, np.int64) for column in columns)

    def decode(self, index: Array, floats: Any, integers: Any) -> Array:
        if not self.is_vector:
            return self.ranges[0].start + self.ranges[0].step * index.astype(integers)
        shape = (1,) * index.ndim + (len(self.ranges),)
        start, step, size, stride = (c.astype(index.dtype).reshape(shape) for c in self._columns())
        return (start + step * (index[..., None] // stride % size)).astype(integers)

    def locate(self, value: Array, integers: Any) -> tuple[Array, Array]:
        xp = namespace(value)
        index: Array = np.zeros(value.shape[: value.ndim - self.is_vector], integers)
        inside: Array = np.ones(index.shape, bool)
        for position, counts in enumerate(self.ranges):
            count = value[..., position] if self.is_vector else value
            low, high = sorted((counts[0], counts[-1]))
            if jnp.issubdtype(count.dtype, jnp.floating):
                inside = inside & (xp.abs(count - xp.round(count)) <= _NEAR)
                count = xp.round(count)
            elif count.dtype.itemsize < 4 or count.dtype.kind == "u":
                count = count.astype(int)
            inside = inside & (count >= low) & (count <= high)
            digit = xp.where(inside, count, counts.start).astype(integers) - counts.start
            if counts.step != 1:
                inside, digit = inside & (digit % counts.step == 0), digit // counts.step
            index = index * len(counts) + digit
        return index, inside

    def __repr__(self) -> str:
        return str(list(self.ranges) if self.is_vector else self.ranges[0])


@dataclasses.dataclass(frozen=True)
class _Values:
    """An axis of any distinct numbers."""

    values: tuple[float, ...]
    whole: bool
    is_vector = False

    @property
    def dimensions(self) -> tuple[Sequence[float], ...]:
        return (self.values,)

    def decode(self, index: Array, floats: Any, integers: Any) -> Array:
        values = np.array(self.values, integers if self.whole else floats)
        return gather(values, index)

    def locate(self, value: Array, integers: Any) -> tuple[Array, Array]:
        xp = namespace(value)
        order = np.argsort(self.values).astype(integers)
        ascending = np.array(self.values, np.float64)[order]
        method = {} if xp is np else {"method": "scan_unrolled"}
        if not jnp.issubdtype(value.dtype, jnp.floating):
            value = value.astype(int if self.whole else float)
        nodes = ascending.astype(value.dtype)
        if not jnp.issubdtype(value.dtype, jnp.floating):
            rank = xp.minimum(xp.searchsorted(nodes, value, **method), len(nodes) - 1)
            return xp.asarray(order)[rank], xp.asarray(nodes)[rank] == value
        borders = ((ascending[1:] + ascending[:-1]) / 2).astype(value.dtype)
        rank = _rank(borders, value)
        # Nodes that are one number in this precision cannot be told apart, so none is found.
        nodes[np.isin(nodes, nodes[1:][nodes[1:] == nodes[:-1]])] = np.nan
        near = xp.abs(gather(nodes, rank) - value) <= _nearness(ascending, value.dtype)
        return rank.astype(integers) if (np.diff(order) > 0).all() else gather(order, rank), near

    def __repr__(self) -> str:
        return np.array2string(np.array(self.values), threshold=6, separator=", ")


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Interpolated(_Values):
    """An axis on which a successor between two points is split linearly between them.

    The weights are probabilities, so they define a finite model, and the bounds are for that.

    Args:
        points: `[n]`, at least two finite numbers that rise.
        clip: whether a successor beyond the first or the last point goes to that point. If not,
            it is a fault of the model.

    Raises:
        ModelError: if the points are not such numbers.
    """

    clip: bool

    def __init__(self, points: Any, clip: bool = False) -> None:
        if has_tracer(points):
            raise ModelError("the points of Interpolated are traced; give concrete numbers")
        points = np.asarray(validation.numbers(points, "the points of Interpolated"), np.float64)
        usable = points.ndim == 1 and len(points) > 1 and np.isfinite(points).all()
        if not (usable and (points[1:] > points[:-1]).all()):
            raise ModelError("Interpolated needs a list of at least two finite numbers that rise")
        if clip not in (True, False):
            raise ModelError(f"clip is {clip!r}; use True or False")
        vars(self).update(values=tuple(points.tolist()), whole=False, clip=bool(clip))

    def split(self, value: Array, dtype: Any) -> tuple[Array, Array, Array, Array]:
        """The lower neighbour's number, whether in range, and the weights of both neighbours.

        Each weight is computed from its own distance, so that its error is relative to itself.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            nodes = np.array(self.values, dtype)
            gaps = np.diff(nodes)
        if not ((gaps >= np.finfo(dtype).tiny ** 0.5) & (gaps <= np.finfo(dtype).max ** 0.5)).all():
            raise ModelError(
                f"the points of {self} are too close together or too far apart for "
                f"{np.dtype(dtype)}; rescale them, or work in float64"
            )
        value = jnp.asarray(value, np.float64 if value.dtype == np.float64 else dtype)
        nodes, near = nodes.astype(value.dtype), _nearness(nodes.astype(np.float64), dtype)
        within = (value >= nodes[0] - near) & (value <= nodes[-1] + near)
        index = stored(lambda: _rank(nodes[1:-1], value))
        low, high = gather(nodes[:-1], index), gather(nodes[1:], index)
        # A tie in jnp.clip would halve the derivative.
        held = jnp.where(value >= low, jnp.where(value <= high, value, high), low)
        weights = (
            keep_sign(divide(part, high - low).astype(dtype), part > 0)
            for part in (high - held, held - low)
        )
        return index, value == value if self.clip else within, next(weights), next(weights)

    def __repr__(self) -> str:
        return f"Interpolated({super().__repr__()}{', clip=True' * self.clip})"


Axis: TypeAlias = _Counts | _Values


def as_axis(name: str, given: Any) -> Axis:
    """An axis from any of the forms that `Grid` takes."""
    if isinstance(given, (_Counts, _Values)):
        return given
    if isinstance(given, (int, np.integer)):
        given = range(given)
    if isinstance(given, (list, tuple)) and all(isinstance(part, range) for part in given):
        return _counts(name, tuple(given), True)
    if isinstance(given, range):
        return _counts(name, (given,), False)
    if has_tracer(given):
        raise ModelError(f"axis {name} is traced; use a count, and look its values up in params")
    values = validation.numbers(given, f"axis {name}")
    if values.ndim != 1 or not 0 < len(np.unique(values[np.isfinite(values)])) == len(values):
        raise ModelError(
            f"axis {name} must be a size, a range, a list of ranges, or a list of distinct finite "
            "numbers"
        )
    whole = values.dtype.kind in "iub"
    if whole:
        _counts(name, (range(int(values.min()), int(values.max()) + 1),), False)
    return _Values(tuple(values.astype(int if whole else float).tolist()), whole)


def _counts(name: str, ranges: tuple[range, ...], is_vector: bool) -> _Counts:
    for counts in ranges:
        if not counts:
            raise ModelError(f"axis {name} is empty; give it at least one value")
        if max(abs(counts[0]), abs(counts[-1]), abs(counts[-1] - counts[0])) >= 2**31:
            raise ModelError(f"axis {name} has whole numbers beyond 2^31; use smaller ones")
    return _Counts(ranges, is_vector)
