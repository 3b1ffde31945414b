"""What a generated model's steps cost in rounding, time and memory."""

from collections.abc import Sequence

import numpy as np

from jaxmdp.backend.arrays import as_array, namespace
from jaxmdp.backend.rounding import allowance, underflow
from jaxmdp.backend.tangents import frozen
from jaxmdp.models.base import Accuracy, Work
from jaxmdp.models.generated.paths import row_width
from jaxmdp.models.generated.stage import Stage, actions_of
from jaxmdp.models.generated.survey import table_bytes

_VECTORS = 28
"""About how many arrays of one number a state the driver and a solver hold at once."""
_FUNCTION_COST = 4
"""A guess at the time to generate a transition, in units of the time to read one."""
_DENSE_SPEED = 16


def accuracy(stages: Sequence[Stage]) -> Accuracy:
    """A reward is a weighted sum of terms, whose sizes sum to at most |r| + 2 min(G, L).

    G and L add up the greatest mean gain and loss of each step.
    """
    dtype, counts = stages[0].extent.dtype, [stage.roundings + 1 for stage in stages]
    for i in range(2, len(counts)):
        # Multiplied out on the host, the paths through several draws end in one long sum.
        if dtype == np.float64 and sum(bool(s.recipe.events) for s in stages[:i]) > 1:
            counts[i] += row_width(stages[:i])
    paying = [i for i, stage in enumerate(stages) if not stage.silent]
    count, own = sum(counts), 1 + sum(counts[: max(paying, default=0) + 1])
    extent = sum(as_array(stage.extent) for stage in stages)
    xp = namespace(extent)
    cancelled = 2 * xp.min(extent) * allowance(2 * own, dtype) if own > 2 else 0
    error = cancelled + own * underflow(dtype) * (1 + xp.max(extent))
    return Accuracy(*(as_array(part, dtype) for part in (count, own, frozen(error))))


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
