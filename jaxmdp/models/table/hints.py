"""Structure in a table's successors, by which the default solver chooses its methods."""

from typing import NamedTuple

import numpy as np

from jaxmdp.models.pattern import Pattern

_GLIMPSE = 1000
"""Most tables show in their first pairs that they are neither banded nor a grid."""
_WIDEST_BAND, _MOST_SKIPS = 8, 16
_MANY_STATES = 1 << 13


class Hints(NamedTuple):
    """The fields of `SparseRows` that have these names."""

    scattered: bool = False
    bandwidth: int | None = None
    skips: tuple[int, ...] | None = None

    @classmethod
    def of(cls, pattern: Pattern, successors: np.ndarray, width: int | None) -> "Hints":
        """The hints for rows stored with this `width`, which is None if some have tails."""
        n_states = pattern.n_states
        widest = min(_WIDEST_BAND, n_states // 64)
        most = min(2 * width, _MOST_SKIPS) if width and n_states >= _MANY_STATES else 0
        if pattern.assumed and pattern.support is not None:
            most = 0  # Traced numbers may have made more successors possible.
        for pairs in (min(_GLIMPSE, len(pattern.states)), len(pattern.states)):
            skips = _skips(pattern, successors, pairs)
            band = int(np.abs(skips).max(initial=1))
            if band > widest and len(skips) > most:
                return cls(_is_scattered(n_states, successors))
        few = tuple(skips.tolist()) if 0 < len(skips) <= most else None
        return cls(False, band if band <= widest else None, few)


def _skips(pattern: Pattern, successors: np.ndarray, pairs: int) -> np.ndarray:
    """The differences between a successor and its state that occur among the first pairs."""
    ends, n_states = successors[: pattern.starts[pairs]], pattern.n_states
    counted = ends >= 0 if pattern.support is None else pattern.support[: len(ends)]
    starts = np.repeat(pattern.states[:pairs], pattern.widths[:pairs])
    seen = np.zeros(2 * n_states, bool)
    seen[(ends - starts)[counted]] = True
    return np.flatnonzero(np.roll(seen, n_states)) - n_states


def _is_scattered(n_states: int, successors: np.ndarray) -> bool:
    """Whether a stretch of the entries reads from cache lines all over a long vector."""
    length = min(1 << 14, n_states // 4)
    stretch = successors[len(successors) // 2 :][:length]
    return n_states >= _MANY_STATES and len(np.unique(stretch // 8)) > length // 4
