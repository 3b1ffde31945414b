"""Multiplying a generated model's steps out into rows over the states, on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmdp.backend.signs import keep_sign, narrowed
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models.generated.outcomes import Outcomes
from jaxmdp.models.generated.stage import Stage, actions_of
from jaxmdp.models.generated.survey import evaluate_on_host, padded_rows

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
        blocks = [rows for rows, _ in evaluate_on_host(stage, params, np.asarray(own), chosen)]
        rows = jax.tree.map(lambda *parts: np.concatenate(parts)[:, 0], *blocks)
    else:
        rows = jax.tree.map(lambda a: np.asarray(a)[own if len(a) > 1 else 0, actions], stage.table)
    successors = stage.recipe.target.join(rows.successors, np.reshape(carried, (-1, 1)))
    if rows.probabilities is None:
        rows = rows._replace(probabilities=np.ones(successors.shape))
    return rows._replace(successors=successors)


def _multiply(
    stages: Sequence[Stage], params: Any, states: np.ndarray, actions: np.ndarray
) -> Product:
    """Each entry holds a probability, and as its imaginary part the same with its discounts."""
    n_pairs = len(states)
    scaled = any(stage.factors or stage.recipe.discounts for stage in stages)
    starts, points = np.arange(n_pairs + 1), states
    entries = np.full(n_pairs, 1 + 1j if scaled else 1.0)
    rewards, (stops, wins, loses) = np.zeros(n_pairs), np.zeros((3, n_pairs), bool)
    for stage in stages:
        owners = np.repeat(np.arange(n_pairs), np.diff(starts))
        if not len(owners):
            break
        rows = rows_on_host(stage, params, points, actions[owners])
        with np.errstate(invalid="ignore"):
            earned = np.where(entries.real > 0, entries.real * rows.rewards, 0)
            added = rewards + np.bincount(owners, earned, n_pairs)
        rewards = np.where(rewards == -np.inf, rewards, added)
        wins[owners[rows.rewards > 0]] = loses[owners[rows.rewards < 0]] = True
        if rows.stops is not None:
            stops[owners[rows.stops]] = True
        assert rows.probabilities is not None
        later = keep_sign(entries.real[:, None] * rows.probabilities, rows.probabilities > 0)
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
    return Product(matrix, np.asarray(keep_sign(rewards, wins, loses)), stops)


def row_width(stages: Sequence[Stage]) -> int:
    """The most entries that a multiplied-out row can have."""
    width = 1
    for stage in stages:
        width = min(width * stage.width, stage.recipe.target.whole.size)
    return width


def multiply_out(
    stages: Sequence[Stage], params: Any, states: np.ndarray, actions: np.ndarray
) -> Product:
    """The rows of the given pairs, in float64."""
    widest = max(row_width(stages[:i]) * stage.width for i, stage in enumerate(stages))
    size = max(1, _ENTRIES_AT_ONCE // widest)
    parts = [
        _multiply(stages, params, states[first : first + size], actions[first : first + size])
        for first in range(0, len(states), size)
    ]
    matrices, rewards, stops = zip(*parts, strict=True)
    return Product(sparse.vstack(matrices, "csr"), np.concatenate(rewards), np.concatenate(stops))


def listed(stages: Sequence[Stage], gate: Stage | None, params: Any, pairs: np.ndarray) -> Pairs:
    """Flat lists of those among the flat positions `pairs` that are admissible."""
    n_states, dtype = stages[0].recipe.source.whole.size, stages[0].extent.dtype
    states, actions = (part.astype(np.int32) for part in np.divmod(pairs, actions_of(stages).size))
    matrix, rewards, stops = multiply_out(stages, params, states, actions)
    keep = rewards != -np.inf
    if gate is not None:
        keep &= rows_on_host(gate, params, states, actions).rewards == 0
    rows = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32))
    numbers = (narrowed(matrix.data, dtype), narrowed(rewards, dtype))
    lists = Pairs(n_states, states, actions, *rows, *numbers, stops, pairs)
    usable = np.bincount(states[keep], minlength=n_states) > 0
    lists = lists if keep.all() else lists.select(keep)
    return lists._replace(valid=np.asarray(usable.all() & (lists.rewards < np.inf).all()))


def rectangle(listed: Pairs, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The successors and the probabilities of all pairs, as `[S, A, K]`."""
    arrays = []
    for rows in padded_rows(listed.matrix()):
        arrays.append(np.zeros((*shape, rows.shape[1]), rows.dtype))
        arrays[-1][listed.states, listed.actions] = rows
    return arrays
