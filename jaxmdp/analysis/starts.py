"""Where a process starts: a state, or a distribution over the states."""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model


def start_distribution(model: Model, start: Any) -> tuple[Array, Array]:
    """`start` as probabilities `[S]`, and whether it is a state or a distribution.

    The default is the model's initial state, or else 0. A bad concrete start is refused.
    """
    start = (model.initial_state or 0) if start is None else start
    return as_distribution(start, model.n_states, model.dtype)


def as_distribution(start: Any, n: int, traced_dtype: Any) -> tuple[Array, Array]:
    """`start_distribution` for `n` states, with no default. A concrete one is in float64."""
    start = validation.numbers(start, "start")
    xp = namespace(start)
    dtype = np.dtype(np.float64) if xp is np else traced_dtype
    if start.shape == () and start.dtype.kind in "iu":
        first = (xp.arange(n, dtype=start.dtype if xp is not np else int) == start).astype(dtype)
        problem = f"start is {start}; states are numbered 0 to {n - 1}"
    elif start.shape == (n,):
        first = as_array(start, dtype)
        problem = (
            f"start must be a state below {n}, or {n} probabilities that sum to 1; for a set of "
            "states give mask / mask.sum()"
        )
    else:
        raise ModelError(
            f"start has shape {start.shape} and type {start.dtype}; start must be a state below "
            f"{n}, or {n} probabilities that sum to 1"
        )
    proper = (first >= 0).all() & (abs(first.sum() - 1) <= validation.ROW_SUM_TOLERANCE)
    if not has_tracer(proper) and not proper:
        raise ModelError(problem)
    return first, as_array(proper)
