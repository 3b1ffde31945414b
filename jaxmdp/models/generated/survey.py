"""One pass over a step's transitions, which measures them and stores them if they fit."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmdp.backend.arrays import Array, has_tracer, is_traced, namespace
from jaxmdp.backend.blocks import balanced
from jaxmdp.backend.compiling import compiled
from jaxmdp.backend.host import memory
from jaxmdp.models.generated import closures
from jaxmdp.models.generated.lookups import Watch
from jaxmdp.models.generated.outcomes import Extent, Outcomes
from jaxmdp.models.generated.stage import Stage

_TRACED_SHARE = 8
"""Under a transformation a step gets this much less room, since `vmap` stores it many times."""
_FEW_TRANSITIONS = 1 << 22
"""Below this many, optimising the machine code takes longer than it saves."""
_SAMPLED_PAIRS = 1 << 20
"""About how many pairs of a sampled step are checked, in whole states spread over the grid."""
_DENSE_WASTE = 8
_DENSE_COLUMNS = 8


class Survey(NamedTuple):
    """A step with its numbers, and what its rewards showed if they are concrete."""

    stage: Stage
    faulty: bool = False
    bars: bool = False
    """Whether some row is inadmissible."""
    strands: bool = False
    """Whether some point has only such rows."""


def _evaluate(stage: Stage, params: Any, points: Array, chosen: Array | None) -> Any:
    return stage.evaluate(params, points, chosen, signed=True)


def evaluate_on_host(
    stage: Stage, params: Any, points: np.ndarray | range, chosen: np.ndarray | None = None
) -> Iterator[tuple[Outcomes, np.ndarray]]:
    """The results of `Stage.evaluate` in NumPy, a block of concrete points at a time."""
    stage = dataclasses.replace(stage, table=None, matrix=None)
    count, n_actions, _ = stage.recipe.shape
    size = balanced(count, stage.block_rows(n_actions))[1]
    evaluate = compiled(_evaluate, len(points) * n_actions * stage.width > _FEW_TRANSITIONS)
    stage, params = jax.device_put((stage, params))

    def block(first: int) -> Any:
        def padded(numbers: Any) -> np.ndarray:
            part = np.asarray(numbers[first : first + size], np.int32)
            return np.pad(part, (0, size - len(part)), "edge")

        results = evaluate(
            stage, params, padded(points), None if chosen is None else padded(chosen)
        )
        return jax.tree.map(lambda array: np.asarray(array)[: len(points) - first], results)

    return map(block, range(0, len(points), size))


def padded_rows(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns and the entries of each row, filled up with zeros to the longest."""
    widths = np.diff(matrix.indptr)
    used = np.arange(max(widths.max(), 1)) < widths[:, None]
    columns, entries = np.zeros(used.shape, np.int32), np.zeros(used.shape, matrix.dtype)
    columns[used], entries[used] = matrix.indices, matrix.data
    return columns, entries


def _merged(rows: Outcomes, n_successors: int) -> Outcomes:
    """The same rows with each successor listed once, and none that cannot happen."""
    if rows.probabilities is None:
        return rows
    *shape, width = rows.successors.shape
    entries = rows.probabilities
    if rows.discounted is not None:
        entries = entries + 1j * rows.discounted
    entries = np.where(rows.rewards[..., None] > -np.inf, entries, 0).reshape(-1)
    starts = np.arange(0, len(entries) + 1, width, dtype=np.int32)
    parts = (entries, rows.successors.flatten(), starts)
    matrix = sparse.csr_array(parts, shape=(len(starts) - 1, n_successors))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    successors, entries = (part.reshape(*shape, -1) for part in padded_rows(matrix))
    discounted = None if rows.discounted is None else entries.imag
    return rows._replace(successors=successors, probabilities=entries.real, discounted=discounted)


def _joined(*blocks: np.ndarray) -> np.ndarray:
    if blocks[0].ndim < 3:
        return np.concatenate(blocks)
    shape = (sum(map(len, blocks)), blocks[0].shape[1], max(block.shape[2] for block in blocks))
    whole, first = np.zeros(shape, blocks[0].dtype), 0
    for block in blocks:
        whole[first : first + len(block), :, : block.shape[2]] = block
        first += len(block)
    return whole


def table_bytes(stage: Stage, width: int) -> int:
    """The size of a step that is stored with rows of this width."""
    recipe, size = stage.recipe, stage.extent.dtype.itemsize
    arrays = recipe.is_random + bool(stage.factors or recipe.discounts)
    return recipe.shape[0] * recipe.shape[1] * (size + width * (4 + arrays * size))


def _fits(stage: Stage, width: int, room: float) -> bool:
    """Infinite room means that the caller insists, so the machine's memory is the limit."""
    size = table_bytes(stage, width)
    if room == np.inf:
        what = f"tabulating {stage.recipe.shape[0] * stage.recipe.shape[1] * width:,} transitions"
        memory.require(2 * size, what, "leave out tabulate=True")
    return size <= room and stage.recipe.shape[0] * stage.recipe.shape[1] * width < 2**31


def _with_table(stage: Stage, table: Outcomes, inner: bool) -> Stage:
    """Rows that are nearly full and serve many columns are also kept as a matrix."""
    recipe, (count, _, width) = stage.recipe, table.successors.shape
    shape, matrix = (count, recipe.target.own.size), None
    if inner and recipe.source.copies >= _DENSE_COLUMNS and shape[1] <= _DENSE_WASTE * width:
        assert table.kernel is not None
        cells = (np.arange(count, dtype=np.int32)[:, None], table.successors[:, 0])
        matrix = namespace(table).zeros(shape, stage.extent.dtype)
        if has_tracer(table):
            matrix = matrix.at[cells].add(table.kernel[:, 0])
        else:
            np.add.at(matrix, cells, table.kernel[:, 0])
    return dataclasses.replace(stage, table=table, matrix=matrix)


def survey(stage: Stage, params: Any, room: float, inner: bool, new: bool = False) -> Survey:
    """Measure a step, and store it if it takes at most `room` bytes.

    `inner` says that the step is not a model's first, so that it is applied to all points at once.
    `new` says that its functions have not been seen before.
    """
    recipe = closures.pinned(stage, params)
    stage = Stage(
        Extent.zero(stage.extent.dtype), stage.factors, listener=stage.listener, recipe=recipe
    )
    traced = is_traced(stage, params)
    store = _fits(stage, stage.width, room / _TRACED_SHARE) if traced else _fits(stage, 1, room)
    count, n_actions, _ = stage.recipe.shape
    points: np.ndarray | range = range(count)
    if stage.recipe.sampled and room < np.inf and (few := _SAMPLED_PAIRS // n_actions + 2) < count:
        points, store = np.linspace(0, count - 1, few).round(), False
    unknown = Extent.unknown(stage.extent.dtype, stage.recipe.is_random)
    if new:
        closures.check_step(stage, params)
    if traced and not store and (stage.recipe.sampled or stage.recipe.pays_alone):
        return Survey(dataclasses.replace(stage, extent=unknown))
    if traced:
        return Survey(_survey_traced(stage, params, store, inner))
    found = _survey_on_host(stage.watching(Watch.ALL), params, points, store, room, inner)
    if found.faulty:
        found = _survey_on_host(stage.watching(Watch.EFFECTIVE), params, points, store, room, inner)
    if len(points) < count:
        found = found._replace(stage=dataclasses.replace(found.stage, extent=unknown))
    # Only a step with faulty rows goes on watching, so that they stay marked.
    return found if found.faulty else found._replace(stage=found.stage.watching(Watch.NONE))


def _survey_on_host(
    stage: Stage, params: Any, points: np.ndarray | range, store: bool, room: float, inner: bool
) -> Survey:
    blocks: list[Outcomes] | None = [] if store else None
    extent, flags, width = stage.extent, np.zeros(3, bool), 1
    for rows, extents in evaluate_on_host(stage, params, points):
        barred = rows.rewards == -np.inf
        flags |= [np.isnan(rows.rewards).any(), barred.any(), barred.all(1).any()]
        extent = np.maximum(extent, extents.max(0))
        if blocks is not None:
            blocks.append(_merged(rows, stage.recipe.target.own.size))
            width = max(width, blocks[-1].successors.shape[2])
            blocks = blocks if _fits(stage, width, room) else None
    fits = bool(Extent(*extent).reward <= np.finfo(np.float32).max)
    stage = dataclasses.replace(stage, extent=extent, silent=False, fits_float32=fits)
    if blocks is not None:
        table, blocks = jax.tree.map(_joined, *blocks), None
        if (table.rewards == table.rewards[:1]).all():
            table = table._replace(rewards=table.rewards[:1].copy())
        stage = dataclasses.replace(stage, silent=not table.rewards.any())
        stage = _with_table(stage, table, inner)
    return Survey(jax.device_put(stage), *flags.tolist())


@jax.jit(static_argnames=("store", "inner"))
def _survey_traced(stage: Stage, params: Any, store: bool, inner: bool) -> Stage:
    count, n_actions, _ = stage.recipe.shape
    watching = stage.watching(Watch.EFFECTIVE)
    numbers = (watching, params) if store else jax.lax.stop_gradient((stage, params))

    def block(points: Array | None) -> tuple[Outcomes | None, Array]:
        points = jnp.arange(count, dtype=np.int32) if points is None else points
        rows, extents = numbers[0].evaluate(numbers[1], points, None, signed=True)
        return rows if store else None, extents

    table, extents = stage.in_blocks(block, count, n_actions)
    measured = dataclasses.replace(stage, extent=extents.max(0))
    return _with_table(measured, table, inner) if store else measured
