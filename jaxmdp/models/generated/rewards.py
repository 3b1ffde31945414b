"""Adding up the rewards of stored steps once, so that no sweep has to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array
from jaxmdp.models.generated.stage import Stage


class KnownRewards(NamedTuple):
    """Two terms of the pair rewards."""

    by_state: Array | None = None
    """`[S, A]` or `[S, 1]`: all but `by_action`. None if sweeps take it from the steps."""
    by_action: Array | None = None
    """`[A]`: the decision's rewards, if draws come before it and do not affect them."""


def pays(stage: Stage, by_action: Array | None) -> bool:
    """Whether a step has rewards of its own to add."""
    apart = by_action is not None and stage.recipe.actions is not None
    return not (stage.silent or apart)


def sum_up(stages: Sequence[Stage], gate: Stage | None, room: float) -> KnownRewards:
    """What can be known of a concrete model's pair rewards in `room` bytes."""
    acting = next(i for i, stage in enumerate(stages) if stage.recipe.actions is not None)
    decision, by_action = stages[acting], None
    last = all(stage.silent for stage in stages[acting + 1 :])
    certain = last and acting > 0 and not decision.recipe.rule.substochastic
    if certain and decision.table is not None and len(decision.table.rewards) == 1:
        by_action = np.asarray(decision.table.rewards)[0]
    columns = decision.recipe.shape[1] if by_action is None or gate is not None else 1
    fits = 8 * stages[0].recipe.source.whole.size * columns <= room
    stored = all(stage is None or stage.table is not None for stage in (*stages, gate))
    if not (fits and stored) or (last and acting == 0):
        return KnownRewards(None, by_action)
    values = None
    for position, stage in reversed(list(enumerate(stages))):
        if not position or values is not None or pays(stage, by_action):
            values = _pull(stage, values)
    if gate is not None:
        values = np.where(np.asarray(gate.table.rewards) == 0, values, -np.inf)  # type: ignore[union-attr, arg-type]
        # An inadmissible pair stays so, whatever the decision would pay.
        if by_action is not None:
            values, by_action = np.where(values == -np.inf, values, values + by_action), None
    return KnownRewards(np.asarray(values, decision.extent.dtype), by_action)


def _pull(stage: Stage, later: Array | None) -> Array:
    """`Stage.pull` of rewards, on the host and in float64."""
    assert stage.table is not None
    source, (count, n_actions, _) = stage.recipe.source, stage.recipe.shape
    own = np.asarray(stage.table.rewards, np.float64)[..., None]
    if later is None:
        return source.restore(np.broadcast_to(own, (count, n_actions, source.copies)))
    later, successors = stage.recipe.target.own_first(later), np.asarray(stage.table.successors)
    if stage.table.probabilities is None:
        means = later[successors[..., 0]]
    else:
        probabilities = np.asarray(stage.table.probabilities)
        happens = probabilities > 0
        starts = np.append(0, np.cumsum(happens.sum(2)))
        parts = (probabilities[happens], successors[happens], starts)
        means = sparse.csr_array(parts, shape=(count * n_actions, len(later))) @ later
    means = own + means.reshape(count, n_actions, -1)
    return source.restore(np.where(own == -np.inf, own, means))
