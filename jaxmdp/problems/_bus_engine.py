"""Replacing bus engines (Rust 1987)."""

from typing import Any

import numpy as np

from jaxmdp.backend.arrays import namespace
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.table.build import from_successors
from jaxmdp.models.table.model import Table


def bus_engine(
    *,
    replacement_cost: Any = 10.0,
    maintenance: Any = 2.0,
    increments: Any = (0.2, 0.3, 0.15, 0.35),
    bins: int = 90,
    **options: Any,
) -> Table:
    """Keep an engine (action 0) or replace it (action 1). Rewards are negated costs.

    The state is the mileage bin x. Rust's (1987) criterion is `Discounted(0.9999, temperature=1)`.
    The costs and the increments may be traced.

    Args:
        replacement_cost: the cost of replacing, after which the period goes on from bin 0.
        maintenance: keeping costs `0.001 * maintenance * x`.
        increments: mileage rises by j bins with probability `increments[j]`, up to the last bin.
        bins: the number of states.
        **options: keywords for `from_successors`.

    Returns:
        A table with the `pair_shape` `[bins, 2]`.

    Raises:
        ModelError: if `bins` is no count, a cost is no scalar, or `increments` no distribution.

    Examples:
        >>> jm.problems.bus_engine(bins=20).pair_shape
        (20, 2)
    """
    if not (isinstance(bins, int | np.integer) and bins >= 1):
        raise ModelError(f"bins is {bins!r}; give a whole number from 1 upwards")
    increments = validation.numbers(increments, "increments")
    if increments.ndim != 1 or np.ndim(replacement_cost) or np.ndim(maintenance):
        raise ModelError("give one number for each cost, and a list of probabilities as increments")
    xp, mileage = namespace(replacement_cost, maintenance), np.arange(bins)
    after = np.stack([mileage, np.zeros_like(mileage)], 1)
    successors = np.minimum(after[..., None] + np.arange(len(increments)), bins - 1)
    costs = [0.001 * mileage * maintenance, np.ones(bins) * replacement_cost]
    probabilities = namespace(increments).broadcast_to(increments, successors.shape)
    return from_successors(successors, probabilities, -xp.stack(costs, 1), **options)
