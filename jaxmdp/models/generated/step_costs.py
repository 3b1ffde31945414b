"""What a generated model's steps cost in rounding, time and memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmdp.backend.arrays import Array, as_array, namespace
from jaxmdp.backend.rounding import Accuracy, allowance, underflow, unit_roundoff
from jaxmdp.backend.tangents import frozen
from jaxmdp.models.base import Work
from jaxmdp.models.generated.outcomes import Extent
from jaxmdp.models.generated.paths import row_width
from jaxmdp.models.generated.stage import Stage, actions_of
from jaxmdp.models.generated.survey import table_bytes

_VECTORS = 28
"""About how many arrays of one number a state the driver and a solver hold at once."""
_FUNCTION_COST = 4
"""A guess at the time to generate a transition, in units of the time to read one."""
_DENSE_SPEED = 16


def accuracy(stages: Sequence[Stage]) -> Accuracy:
    """The counts of roundings, and the part of a reward's error that is not relative to it."""
    dtype, counts = stages[0].extent.dtype, [stage.roundings + 1 for stage in stages]
    for i in range(2, len(counts)):
        # Multiplied out on the host, the paths through several draws end in one long sum.
        if dtype == np.float64 and sum(s.recipe.is_random for s in stages[:i]) > 1:
            counts[i] += row_width(stages[:i])
    paying = [i for i, stage in enumerate(stages) if not stage.silent]
    own = 1 + sum(counts[: max(paying, default=0) + 1])
    with np.errstate(over="ignore", invalid="ignore"):
        error = frozen(_reward_error(stages, own, dtype))
    return Accuracy(*(as_array(part, dtype) for part in (sum(counts), own, error)))


def _reward_error(stages: Sequence[Stage], roundings: int, dtype: Any) -> Array:
    """A reward is a weighted sum of terms, whose sizes add up to |r| and twice what cancels.

    Terms cancel within a row. They also cancel between rows, where a step that pays comes after
    one that pays or draws. A path whose probability is near underflow has an absolute error.
    """
    extents = [Extent(*as_array(stage.extent)) for stage in stages]
    xp = namespace(extents)
    total = Extent(*(as_array(sum(parts)) for parts in zip(*extents, strict=True)))
    mixed: Array = np.zeros((), bool)
    earlier = mixed
    for stage, extent in zip(stages, extents, strict=True):
        pays = (extent.reward > 0) & (not stage.silent)
        mixed, earlier = mixed | (pays & earlier), earlier | pays | stage.recipe.is_random
    between = xp.minimum(total.gains, total.losses)
    if stages[0].recipe.events is None:
        # The first reward is a single term, which is at most |r| and the sizes of the others.
        between = xp.minimum(between, sum(each.gains + each.losses for each in extents[1:]))
    cancelled = total.cancelled + xp.where(mixed, between, 0)
    error = cancelled * (2 * allowance(2 * roundings, dtype)) + roundings * underflow(dtype)
    tiny = float(np.finfo(dtype).tiny)
    faint = (total.rarity > -math.log2(4 * tiny)) & (total.reward * unit_roundoff(dtype) > 1)
    lost = total.reward * (2 * roundings * tiny)
    return xp.where(cancelled > 0, error, 0) + xp.where(faint, lost, 0)


def _columns(stages: Sequence[Stage]) -> list[int]:
    """For each step, the columns of the values at its points."""
    acting = next(i for i, stage in enumerate(stages) if stage.recipe.actions)
    return [actions_of(stages).size if i <= acting else 1 for i in range(len(stages))]


def work(stages: Sequence[Stage]) -> Work:
    """The time of a full sweep, and of one under a policy."""
    costs = []
    for stage, columns in zip(stages, _columns(stages), strict=True):
        width: float = stage.width + (stage.table is None) * _FUNCTION_COST * stage.width
        if stage.matrix is not None:
            width = 1 + stage.matrix.shape[-1] / _DENSE_SPEED
        costs.append(int(stage.recipe.source.whole.size * columns * width))
    n_states, n_actions = stages[0].recipe.source.whole.size, actions_of(stages).size
    later = sum(costs[1:])
    return Work(sum(costs) + n_states * n_actions, costs[0] // n_actions + later + n_states)


def footprint(stages: Sequence[Stage], gate: Stage | None) -> float:
    """An estimate of the bytes that a solve takes on one device."""
    points = [stage.recipe.source.whole.size for stage in stages]
    between = sum(n * columns for n, columns in zip(points, _columns(stages), strict=True))
    between -= points[0] * actions_of(stages).size
    stored = sum(table_bytes(s, s.width) for s in (*stages, gate) if s and s.table is not None)
    block = max(
        min(s.block_rows(s.recipe.shape[1]), s.recipe.shape[0])
        * (s.recipe.shape[1] * s.width * s.recipe.cell_bytes)
        for s in stages
    )
    return (_VECTORS * points[0] + 3 * between) * stages[0].extent.dtype.itemsize + stored + block
