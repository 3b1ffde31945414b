"""Policy iteration on the host between two certificates, on sweeps that certify nothing."""

import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.compiling import compiled
from jaxmdp.backend.engine import is_host
from jaxmdp.backend.rounding import unit_roundoff
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.solvers import costs
from jaxmdp.solvers.base import Sweep
from jaxmdp.solvers.evaluation.kept_bands import FallingBand, NarrowBand
from jaxmdp.solvers.evaluation.products import improved
from jaxmdp.solvers.evaluation.systems import DirectEvaluation, without_noise
from jaxmdp.solvers.policy_iteration import iterate_policies


def _backup(equation: Contraction, vector: Array) -> tuple[Array, Array]:
    return improved(equation, vector)[0]


def iterate(
    equation: Contraction, sweep: Sweep, direct: DirectEvaluation, budget: float
) -> np.ndarray | None:
    """The value of the last policy whose evaluation was within the budget."""
    model, table, nearby, cost = equation.model, equation.model.table, None, budget
    plain = table is not None and table.rows.is_sparse and not table.rows.tail
    kept: NarrowBand | FallingBand | None = None
    if plain and (width := model.bandwidth):
        kept, cost = NarrowBand(equation, width), model.n_states * width**2
    elif plain and not direct.price:
        kept = FallingBand(equation, budget)

    def evaluate(sweep: Sweep) -> np.ndarray | None:
        nonlocal kept
        if kept is None or (value := kept(without_noise(equation, sweep))) is None:
            kept, value = None, direct(equation, sweep, budget)
        return value

    def improve(sweep: Sweep, value: np.ndarray) -> Sweep | None:
        nonlocal nearby
        if nearby is None:
            updated, choice = map(
                np.asarray, (_backup if is_host() else compiled(_backup, True))(equation, value)
            )
        else:
            updated, choice = _backup_within(equation, value, sweep.choice, nearby)
        if not len(changed := np.flatnonzero(choice != sweep.choice)):
            return None
        nearby = _around(changed, len(value)) if plain and table.owners is None else None
        return sweep._replace(value=value, updated=updated, choice=choice)

    limit = min(costs.HOST_STEPS, int(costs.HOST_WORK / (model.work.sweep + cost))) - 1
    return iterate_policies(sweep, evaluate, improve, limit).values


def _around(changed: np.ndarray, n_states: int) -> slice | None:
    """The stretch of states in which the next changes are likely, if it is short."""
    margin = (changed[-1] - changed[0]) // 4 + 16
    stretch = slice(max(changed[0] - margin, 0), min(changed[-1] + margin, n_states))
    return stretch if stretch.stop - stretch.start <= costs.NEARBY_SHARE * n_states else None


def _backup_within(
    equation: Contraction, value: np.ndarray, choice: np.ndarray, stretch: slice
) -> tuple[np.ndarray, np.ndarray]:
    """`_backup` of a policy's own value, up to a constant, if only these states may improve."""
    table = equation.model.table
    rewards, states = np.asarray(table.slot_rewards)[stretch], np.r_[stretch]
    slots = states[:, None] * rewards.shape[1] + np.arange(rewards.shape[1])
    rows, inverse = table.rows_at(slots.ravel()), slice(None)
    if table.row_of is not None and (last := rows.max()) - (first := rows.min()) < len(rows):
        rows, inverse = np.arange(first, last + 1), rows - first
    future = (table.rows.matrix(rows, len(value)) @ value)[inverse].reshape(slots.shape)
    q = rewards + equation.discount_at(states[:, None], slots) * future
    best, lines = q.argmax(1), np.arange(len(q))
    gain = q[lines, best] - q[lines, choice[stretch]]
    better = gain > 8 * unit_roundoff(value.dtype) * np.abs(q[lines, best])
    updated, choice = value.copy(), choice.copy()
    updated[states[better]] += gain[better]
    choice[states[better]] = best[better]
    return updated, choice
