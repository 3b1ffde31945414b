"""Lists of unequal lengths, stored end to end as the rows of a CSR matrix are."""

import math

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.host.threads import PIECE, in_pieces, on_threads

_ALIGNMENT = 64
_SHORT = 3
"""Runs shorter than this are added by column. They sum in the order of `reduceat`."""


def starts_of(widths: np.ndarray) -> np.ndarray:
    """Where runs of the given lengths begin, followed by their total."""
    starts = np.zeros(len(widths) + 1, np.int64)
    np.cumsum(widths, out=starts[1:])
    return starts


def runs(firsts: np.ndarray, widths: np.ndarray, dtype: type = np.int64) -> np.ndarray:
    """The ranges `firsts[i] : firsts[i] + widths[i]`, one after another."""
    starts = starts_of(widths)
    positions: np.ndarray = np.arange(starts[-1], dtype=dtype)
    if (shifts := firsts - starts[:-1]).any():
        positions += np.repeat(shifts.astype(dtype, copy=False), widths)
    return positions


def run_sums(values: Array, starts: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """The sum of each run of concrete values. An empty run gives zero."""
    return sums_and_least(values, starts, dtype)[0]


def sums_and_least(values: Array, starts: np.ndarray, dtype: type) -> tuple[np.ndarray, float]:
    """`run_sums`, and from the same reading of the memory the least value, or NaN."""
    sums: np.ndarray = np.zeros(len(starts) - 1, dtype)

    def add(rows: slice, own: slice) -> float:
        part, bounds = values[own], starts[rows.start : rows.stop + 1] - own.start
        widths = bounds[1:] - bounds[:-1]
        if (narrowest := widths.min()) == widths.max() < _SHORT:
            for k in range(narrowest):
                np.add(sums[rows], part[k::narrowest], out=sums[rows], casting="unsafe")
        elif narrowest:
            np.add.reduceat(part, bounds[:-1], dtype=dtype, out=sums[rows])
        else:
            sums[rows][widths > 0] = np.add.reduceat(part, bounds[:-1][widths > 0], dtype=dtype)
        return float(part.min()) if len(part) else np.inf

    return sums, float(np.min([np.inf, *in_pieces(add, starts)]))


def divided(values: np.ndarray, divisors: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each run over its divisor, in float64."""
    result = np.empty(len(values))

    def divide(rows: slice, own: slice) -> None:
        widths = np.diff(starts[rows.start : rows.stop + 1])
        np.divide(values[own], np.repeat(divisors[rows], widths), out=result[own])

    in_pieces(divide, starts)
    return result


def copy_of(values: np.ndarray, dtype: type) -> tuple[np.ndarray, int, int]:
    """A copy of whole numbers in another type, with the least and the greatest of them and 0."""
    result = aligned(values.shape, np.dtype(dtype))

    def copy(first: int) -> tuple[int, int]:
        part = result[first : first + PIECE] = values[first : first + PIECE]
        return part.min(initial=0), part.max(initial=0)

    least, most = zip((0, 0), *on_threads(copy, range(0, len(values), PIECE)), strict=True)
    return result, min(least), max(most)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty block that JAX on a CPU takes over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
