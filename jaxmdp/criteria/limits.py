"""The tolerances and the iteration limit that a caller's options state, with their defaults."""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, namespace
from jaxmdp.criteria.base import Options

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAX_ITERATIONS = 1_000_000


def states_tolerance(options: Options) -> bool:
    """Whether the caller gave a tolerance. If not, the floor of the precision is good enough."""
    return options.tol is not None or options.rtol is not None


def tolerances(options: Options, dtype: Any) -> tuple[Array, Array]:
    """The absolute and the relative tolerance. Given one, the other is zero."""
    tol = DEFAULT_TOLERANCE * (options.rtol is None) if options.tol is None else options.tol
    return as_array(tol, dtype), as_array(0 if options.rtol is None else options.rtol, dtype)


def iteration_limit(options: Options) -> Array:
    """The most sweeps, over all stages. Two such counts add up without overflow."""
    limit = DEFAULT_MAX_ITERATIONS if options.max_iterations is None else options.max_iterations
    return as_array(namespace(limit).minimum(limit, 2**30 - 1), np.int32)


def proven_size(lower: Array, upper: Array) -> Array:
    """The least absolute value between the bounds, to which `rtol` applies."""
    xp = namespace(lower, upper)
    return xp.maximum(xp.maximum(lower, -upper), 0)
