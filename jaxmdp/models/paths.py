"""Following pairs through a generated model's steps on the host.

That multiplies the steps out into rows over the states, or finds the transition at fault.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmdp.arrays import Array
from jaxmdp.compiling import compiled
from jaxmdp.models import validation
from jaxmdp.models.pattern import Pairs
from jaxmdp.models.stage import Outcomes, Raw, Stage
from jaxmdp.models.survey import evaluate_on_host, padded_rows

_ENTRIES_AT_ONCE = 1 << 21


class Product(NamedTuple):
    """Some pairs' rows over the states, their maximised rewards, and which of them may stop."""

    matrix: sparse.csr_array
    rewards: np.ndarray
    stops: np.ndarray


def rows_on_host(stage: Stage, params: Any, points: np.ndarray, actions: np.ndarray) -> Outcomes:
    """One row for each point of the whole source grid, with successors on the whole target."""
    own, carried = stage.recipe.source.separate(points)
    actions = np.zeros_like(own) if stage.recipe.actions is None else actions
    if stage.table is None:
        chosen = None if stage.recipe.actions is None else actions
        blocks = [rows for rows, _ in evaluate_on_host(stage, params, own, chosen)]
        rows = jax.tree.map(lambda *parts: np.concatenate(parts)[:, 0], *blocks)
    else:
        rows = jax.tree.map(lambda a: np.asarray(a)[own if len(a) > 1 else 0, actions], stage.table)
    successors = stage.recipe.target.join(rows.successors, np.reshape(carried, (-1, 1)))
    if rows.probabilities is None:
        rows = rows._replace(probabilities=np.ones(successors.shape))
    return rows._replace(successors=successors)


def _multiply(stages: Sequence[Stage], params: Any, states: Array, actions: Array) -> Product:
    """Each entry holds a probability, and as its imaginary part the same with its discounts."""
    n_pairs = len(states)
    scaled = any(stage.factors or stage.recipe.discounts for stage in stages)
    starts, points = np.arange(n_pairs + 1), states
    entries = np.full(n_pairs, 1 + 1j if scaled else 1.0)
    rewards, stops = np.zeros(n_pairs), np.zeros(n_pairs, bool)
    for stage in stages:
        owners = np.repeat(np.arange(n_pairs), np.diff(starts))
        if not len(owners):
            break
        rows = rows_on_host(stage, params, points, actions[owners])
        with np.errstate(invalid="ignore"):
            earned = np.where(entries.real > 0, entries.real * rows.rewards, 0)
            added = rewards + np.bincount(owners, earned, n_pairs)
        rewards = np.where(rewards == -np.inf, rewards, added)
        if rows.stops is not None:
            stops[owners[rows.stops]] = True
        later = entries.real[:, None] * rows.probabilities
        if scaled:
            later = later + 1j * (entries.imag[:, None] * rows.kernel)
        parts = (later.reshape(-1), rows.successors.flatten(), starts * later.shape[1])
        matrix = sparse.csr_array(parts, shape=(n_pairs, stage.recipe.target.whole.size))
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        starts, points, entries = matrix.indptr.astype(np.int64), matrix.indices, matrix.data
    parts = (entries.imag.copy() if scaled else entries, points, starts)
    matrix = sparse.csr_array(parts, shape=(n_pairs, stages[0].recipe.source.whole.size))
    matrix.eliminate_zeros()
    return Product(matrix, rewards, stops)


def row_width(stages: Sequence[Stage]) -> int:
    """The most entries that a multiplied-out row can have."""
    width = 1
    for stage in stages:
        width = min(width * stage.width, stage.recipe.target.whole.size)
    return width


def multiply_out(stages: Sequence[Stage], params: Any, states: Array, actions: Array) -> Product:
    """The rows of the given pairs, in float64."""
    widest = max(row_width(stages[:i]) * stage.width for i, stage in enumerate(stages))
    size = max(1, _ENTRIES_AT_ONCE // widest)
    parts = [
        _multiply(stages, params, states[first : first + size], actions[first : first + size])
        for first in range(0, len(states), size)
    ]
    matrices, rewards, stops = zip(*parts, strict=True)
    return Product(sparse.vstack(matrices, "csr"), np.concatenate(rewards), np.concatenate(stops))


def rectangle(listed: Pairs, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The successors and the probabilities of all pairs, as `[S, A, K]`."""
    arrays = []
    for rows in padded_rows(listed.matrix()):
        arrays.append(np.zeros((*shape, rows.shape[1]), rows.dtype))
        arrays[-1][listed.states, listed.actions] = rows
    return arrays


def explain(stages: Sequence[Stage], params: Any, state: int, action: int) -> str:
    """Say what is wrong with a pair whose reward came out as NaN."""
    actions = next(stage.recipe.actions for stage in stages if stage.recipe.actions is not None)
    place = f"state {stages[0].recipe.source.whole.describe(state)}"
    place += f", action {actions.describe(action)}"
    points = np.array([state], np.int32)
    for position, stage in enumerate(stages):
        rows = rows_on_host(stage, params, points, np.full(len(points), action, np.int32))
        if (faulty := np.isnan(rows.rewards)).any():
            point = int(points[np.argmax(faulty)])
            if position:
                place += f", afterstate {stage.recipe.source.whole.describe(point)}"
            return place + _fault(stage, params, point, action)
        points = np.unique(rows.successors[rows.probabilities != 0])
    return f"{place}: the rewards overflow {stages[0].extent.dtype}; rescale them"


def _fault(stage: Stage, params: Any, point: int, action: int) -> str:
    recipe = stage.recipe
    own = np.array([recipe.source.separate(point)[0]], np.int32)
    chosen = None if recipe.actions is None else np.array([action], np.int32)
    raw: Raw = jax.tree.map(
        lambda array: np.asarray(array)[0, 0],
        compiled(Stage.raw, False)(stage, params, own, chosen),
    )
    for event in np.flatnonzero(raw.probabilities != 0).tolist():
        place = f", event {recipe.events.describe(event)}: " if recipe.events else ": "
        if not 0 <= raw.probabilities[event] < np.inf:
            return (
                f"{place}the probability is {raw.probabilities[event]}; probabilities must be "
                "finite and not negative"
            )
        if not raw.inside[event]:
            successor = recipe.target.own._show([part[event] for part in raw.parts])
            return (
                f"{place}the successor {successor} is not on {recipe.target.own}; widen the grid, "
                "clip the successor yourself, or make the action inadmissible"
            )
        if not raw.rewards[event] < np.inf:
            reward = np.nan if np.isnan(raw.rewards[event]) else -recipe.barred
            return (
                f"{place}the reward is {reward}; give a finite number, or {recipe.barred} to mark "
                "the pair inadmissible"
            )
        if raw.factors is not None and not 0 <= raw.factors[event] < np.inf:
            return f"{place}the discount is negative or not finite; give a number from 0 upwards"
    return f": {validation.wrong_sum(raw.probabilities.sum())}"
