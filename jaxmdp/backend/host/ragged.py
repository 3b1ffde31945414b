"""Lists of unequal lengths, stored end to end as the rows of a CSR matrix are."""

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.host.threads import in_pieces


def starts_of(widths: np.ndarray) -> np.ndarray:
    """Where runs of the given lengths begin, followed by their total."""
    starts = np.zeros(len(widths) + 1, np.int64)
    np.cumsum(widths, out=starts[1:])
    return starts


def runs(firsts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The ranges `firsts[i] : firsts[i] + widths[i]`, one after another."""
    starts = starts_of(widths)
    return np.repeat(firsts - starts[:-1], widths) + np.arange(starts[-1])


def run_sums(values: Array, starts: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """The sum of each run of concrete values. An empty run gives zero."""
    sums: np.ndarray = np.zeros(len(starts) - 1, dtype)

    def add(rows: slice, own: slice) -> None:
        firsts = starts[rows] - own.start
        filled = starts[1:][rows] > starts[rows]
        if filled.all():
            np.add.reduceat(values[own], firsts, dtype=dtype, out=sums[rows])
        elif filled.any():
            sums[rows][filled] = np.add.reduceat(values[own], firsts[filled], dtype=dtype)

    in_pieces(add, starts)
    return sums
