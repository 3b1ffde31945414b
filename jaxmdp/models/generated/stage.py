"""One step of a generated model: the user's function on blocks of points, or its stored results.

A step goes from the points of one grid to those of another. It may take an action, and it may
draw an event. Its arrays are `[points, actions, events]`, with size one for what it lacks.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, present, pytree, static, stored, take
from jaxmdp.backend.blocks import map_blocks, rows_of
from jaxmdp.backend.listening import Listener
from jaxmdp.backend.signs import Multiplies, narrowed
from jaxmdp.backend.tangents import push
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.generated.axes import SPLIT_ROUNDINGS
from jaxmdp.models.generated.grid import Grid, Split
from jaxmdp.models.generated.lookups import Watch, watched
from jaxmdp.models.generated.outcomes import Outcomes, Raw, judge
from jaxmdp.models.generated.tracing import explained
from jaxmdp.models.validation import RowRule

_CACHED_CELLS = 1 << 18
"""On a CPU, a block of this many transitions keeps the function's temporaries in the cache."""
_STREAMED_CELLS = 1 << 22
_ACCELERATOR_CELLS = 1 << 25
BLOCK_SHARE = 4
"""One block may take the memory budget divided by this. The rest is for stored steps."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What a step is, apart from its numbers. `function` is None in a bare stored step."""

    function: Callable[..., Any] | None
    source: Split
    target: Split
    actions: Grid | None
    events: Grid | None
    admissible: Callable[..., Any] | None = None
    discounts: tuple[Callable[..., Any], ...] = ()
    rule: RowRule = RowRule()
    sign: int = 1
    barred: float = -np.inf
    """The reward, in the caller's sign, that marks a pair inadmissible."""
    memory: float = 0
    watch: Watch = Watch.NONE
    sampled: bool = False
    """Whether only some of its pairs are visited in advance. It is a first step without events."""
    pays_alone: bool = False
    """Whether it is a first step without events and no other pays, so that no rewards cancel."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of points, actions and events."""
        actions, events = (1 if g is None else g.size for g in (self.actions, self.events))
        return self.source.own.size, actions, events

    @property
    def corners(self) -> int:
        """The number of points among which a successor is split."""
        return int(2 ** len(self.target.own._interpolated))

    @property
    def width(self) -> int:
        """The entries of a row, before equal successors are merged."""
        return self.shape[2] * self.corners

    @property
    def is_random(self) -> bool:
        """Whether a row has probabilities, from events or from interpolation."""
        return self.events is not None or self.corners > 1

    @property
    def cell_bytes(self) -> int:
        """An estimate of the temporaries of one transition while its block is evaluated."""
        return 8 * (len(self.target.own.shape) + 6)


def _scalar(value: Any, what: str, dtype: Any) -> Array:
    value = jnp.asarray(validation.numbers(value, what))
    if value.shape:
        raise ModelError(f"{what} has shape {value.shape}; return one number, for one transition")
    narrows = dtype is not bool and value.dtype != dtype
    return narrowed(value, dtype) if narrows else value.astype(dtype)


@pytree
class Stage(Multiplies):
    """A step with its numbers.

    Attributes:
        extent: the fields of an `Extent`, which bound the error of the rewards.
        factors: discounts per transition.
        table: the outcomes of all points, if they are stored. Rewards that are the same at all
            points have one row.
        matrix: the kernel as a dense `[points, successors]`, where that is quicker.
        listener: hears from the loops over this step's blocks.
        silent: whether every row's expected reward is exactly zero.
        fits_float32: whether no reward is beyond the range of float32.
        keeps_signs: see `signed`.
    """

    extent: Array
    factors: tuple[Array, ...] = ()
    table: Outcomes | None = None
    matrix: Array | None = None
    listener: Listener = Listener()
    recipe: Recipe = static(None)
    silent: bool = static(False)
    fits_float32: bool = static(True)
    keeps_signs: bool = static(False)

    def signed(self) -> "Stage":
        return dataclasses.replace(self, keeps_signs=True)

    @property
    def width(self) -> int:
        """The entries of a row."""
        return self.recipe.width if self.table is None else self.table.successors.shape[-1]

    @property
    def roundings(self) -> int:
        """The most roundings that a term meets: in its row's sum, in scaling and in the mean."""
        recipe = self.recipe
        if not recipe.is_random:
            return 0
        scaling = 3 * len(self.factors + recipe.discounts)
        splitting = SPLIT_ROUNDINGS * len(recipe.target.own._interpolated)
        return recipe.shape[2] + recipe.width + 4 + scaling + splitting

    def block_rows(self, columns: int) -> int:
        """How many points a block may have, if each has so many actions or columns."""
        cells = _CACHED_CELLS if self.table is None else _STREAMED_CELLS
        cells = cells if platforms.on_cpu() else _ACCELERATOR_CELLS
        size = self.recipe.cell_bytes if self.table is None else 16
        cells = int(min(cells, self.recipe.memory / BLOCK_SHARE / size))
        return max(1, cells // (columns * self.width))

    @property
    def _types(self) -> tuple[Any, Any]:
        """JAX divides 32-bit integers in float32, so a float64 model gets 64-bit ones."""
        return self.extent.dtype, np.int64 if self.extent.dtype == np.float64 else np.int32

    def examples(self) -> list[Any]:
        """The first point, action and event, of those that the step has."""
        grids = (self.recipe.source.own, self.recipe.actions, self.recipe.events)
        first = np.zeros((), np.int32)
        return [grid._decode(first, *self._types) for grid in grids if grid is not None]

    def watching(self, watch: Watch) -> "Stage":
        """The step with these lookups outside an array counted as faults."""
        return dataclasses.replace(self, recipe=dataclasses.replace(self.recipe, watch=watch))

    def raw(self, params: Any, points: Array, chosen: Array | None) -> Raw:
        """Call the user's functions at the points, for all actions or those `chosen` at each."""
        recipe, dtype, types = self.recipe, self.extent.dtype, self._types
        _, n_actions, n_events = recipe.shape
        params = jax.tree.map(jnp.asarray, params)
        decoded = stored(lambda: recipe.source.own._decode(points, *types))
        events = recipe.events and recipe.events._decode(np.arange(n_events), *types)

        def transition(point: Any, action: Any, event: Any) -> Any:
            arguments = [part for part in (point, action, event) if part is not None]
            fields, spoilt = watched(
                recipe.watch, lambda *at: _call(recipe, at, dtype), *arguments, params
            )
            if spoilt is None:
                return fields, None
            # What an impossible event or an inadmissible pair leads to has no effect.
            idle = ((fields[3] == 0) & ~spoilt[3]) | ((fields[4] == -jnp.inf) & ~spoilt[4])
            return fields, jnp.stack(jax.tree.leaves(spoilt)).any() & ~idle

        def admits(*arguments: Any) -> Array:
            assert recipe.admissible is not None
            with explained(recipe.admissible):
                return _scalar(recipe.admissible(*arguments), "admissible", bool)

        def at_point(point: Any, numbers: Array) -> Raw:
            def over_actions(function: Any, numbers: Array) -> Any:
                actions = recipe.actions and recipe.actions._decode(numbers, *types)
                return jax.vmap(function, (None, 0), axis_size=len(numbers))(point, actions)

            allowed, doubtful = jnp.ones(len(numbers), bool), None
            if recipe.admissible is not None:
                allowed, doubtful = over_actions(
                    lambda *pair: watched(recipe.watch, admits, *pair, params), numbers
                )
            over_events = jax.vmap(transition, (None, None, 0), axis_size=n_events)
            fields, strays = over_actions(lambda at, act: over_events(at, act, events), numbers)
            if doubtful is not None:
                every = jnp.broadcast_to(doubtful[:, None], (len(numbers), n_events))
                allowed, strays = allowed | doubtful, every if strays is None else every | strays
            return Raw._make((*fields, allowed, strays))

        every = jnp.arange(n_actions, dtype=np.int32)
        numbers = every if chosen is None else chosen.reshape(len(points), -1)
        axes = (0, None if chosen is None else 0)
        with jax.numpy_dtype_promotion("standard"):
            raw = jax.vmap(at_point, axes, axis_size=len(points))(decoded, numbers)
        for array in self.factors:
            factors = select(array, points, chosen)
            factors = jnp.where(factors >= 0, factors, jnp.nan)
            raw = raw._replace(factors=factors if raw.factors is None else raw.factors * factors)
        return raw

    def evaluate(
        self, params: Any, points: Array, chosen: Array | None, signed: bool = False
    ) -> tuple[Outcomes, Array]:
        """The checked rows of the points, and each point's part of `extent`. See `judge`."""
        if chosen is not None or self.recipe.actions is None:
            return judge(self.recipe.rule, self.raw(params, points, chosen), self._draws, signed)
        return _for_all_actions(signed, self, params, points)

    @property
    def _draws(self) -> bool:
        return self.recipe.events is not None

    def outcomes(
        self, params: Any, points: Array | None, chosen: Array | None = None, signed: bool = False
    ) -> Outcomes:
        """The rows of the points (None: all), for all actions or one `chosen` at each."""
        count = self.recipe.shape[0]
        if self.table is None:
            points = jnp.arange(count, dtype=np.int32) if points is None else points
            return self.evaluate(params, points, chosen, signed or self.keeps_signs)[0]

        def rows(array: Array) -> Array:
            return select(jnp.broadcast_to(array, (count, *array.shape[1:])), points, chosen)

        return jax.tree.map(rows, self.table)

    def pull(self, params: Any, values: Array | None, as_rewards: bool) -> Array:
        """From `[successors, C]` to the means `[points, actions * C]`, carried axes included.

        With `as_rewards` the values are later rewards, or None, and this step's are added.
        """
        source, (count, n_actions, _) = self.recipe.source, self.recipe.shape
        columns, target = source.copies, self.recipe.target
        plain = values is not None and values.shape[1] == 1 and not as_rewards
        if self.matrix is not None and plain and source.carries_first and target.carries_first:
            rows = present(values).reshape(columns, -1)
            return jnp.matmul(rows, self.matrix.T, precision="highest").reshape(-1, 1)
        if values is not None:
            values = stored(partial(target.own_first, values))
            columns = values.shape[1]
        if self.matrix is not None and values is not None and not as_rewards:
            return source.restore(jnp.matmul(self.matrix, values, precision="highest"))

        def block(points: Array | None) -> Array:
            rows = self.outcomes(params, points)
            if values is None or as_rewards:
                means = rows.earn(None if values is None else take(values, rows.successors))
            else:
                means = rows.mean(values)
            return jnp.broadcast_to(means, (len(means), n_actions, columns))

        return source.restore(self.in_blocks(block, count, n_actions * columns))

    def in_blocks(self, block: Callable[[Array | None], Any], count: int, columns: int) -> Any:
        """`map_blocks` over `count` points that have so many actions or columns."""
        return map_blocks(block, count, self.block_rows(columns), self.listener)

    def draw(self, params: Any, key: Array, points: Array, choice: Array) -> tuple[Array, ...]:
        """A successor of each point, its reward, and whether the process stops instead.

        A bare step no longer knows the reward of each event, and gives their mean.
        """
        own, carried = self.recipe.source.separate(points)
        chosen = None if self.recipe.actions is None else choice
        paid: Array
        if self.recipe.function is None:
            rows = self.outcomes(params, own, chosen)
            mass = 1 if rows.stops is None else rows.probabilities.sum(2)  # type: ignore[union-attr]
            paid = jnp.broadcast_to((rows.rewards / mass)[..., None], rows.successors.shape)
        else:
            raw = self.raw(params, own, chosen)
            rows = judge(self.recipe.rule, raw, self._draws)[0]
            paid = jnp.repeat(raw.rewards, self.recipe.corners, 2)
        event, width = jnp.zeros_like(points), rows.successors.shape[2]
        if rows.probabilities is not None:
            law = rows.probabilities[:, 0]
            if rows.stops is not None:
                deficit = jnp.where(rows.stops, jnp.maximum(1 - law.sum(1, keepdims=True), 0), 0)
                law = jnp.concatenate([law, deficit], 1)
            event = jax.random.categorical(key, jnp.log(law))
        at = jnp.arange(len(points), dtype=event.dtype), 0, jnp.minimum(event, width - 1)
        return self.recipe.target.join(rows.successors[at], carried), paid[at], event == width


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _for_all_actions(signed: bool, stage: Stage, params: Any, points: Array) -> Any:
    return judge(stage.recipe.rule, stage.raw(params, points, None), stage._draws, signed)


@partial(_for_all_actions.defjvp, symbolic_zeros=True)
def _with_stand_ins(signed: bool, primals: Any, tangents: Any) -> Any:
    """An admissible action stands in for the others, whose NaN must not reach a derivative."""
    rows, extent = _for_all_actions(signed, *primals)
    allowed = rows.rewards != -jnp.inf
    own = lax.broadcasted_iota(np.int32, allowed.shape, 1)
    actions = jnp.where(allowed, own, lax.argmax(allowed, 1, np.int32)[:, None])

    def guarded(moved: Any) -> Any:
        stage, params, points = moved
        return judge(stage.recipe.rule, stage.raw(params, points, actions), stage._draws)

    return (rows, extent), push(guarded, primals, tangents)[1]


def actions_of(stages: Sequence[Stage]) -> Grid:
    """The grid of the one step that takes an action."""
    return next(stage.recipe.actions for stage in stages if stage.recipe.actions is not None)


def select(array: Array, points: Array | None, chosen: Array | None) -> Array:
    """Rows of a `[points, actions, ...]` array, with all actions or those `chosen` at each."""
    if chosen is None:
        return rows_of(array, points)
    points = jnp.arange(len(array), dtype=np.int32) if points is None else points
    at = points[:, None], chosen.reshape(len(points), -1)
    return jnp.asarray(array).at[at].get(mode="promise_in_bounds")


def _call(recipe: Recipe, arguments: tuple[Any, ...], dtype: Any) -> tuple[Any, ...]:
    """One transition, as the fields of `Raw`."""
    assert recipe.function is not None
    name = getattr(recipe.function, "__name__", "the function")
    with explained(recipe.function):
        result, target = recipe.function(*arguments), recipe.target.own
    wanted = ("successor", "probability", "reward") if recipe.events else ("successor", "reward")
    if not isinstance(result, (tuple, list)) or len(result) != len(wanted):
        raise ModelError(f"{name} must return ({', '.join(wanted)})")
    parts = [jnp.asarray(part) for part in target._parts(result[0], f"the successor from {name}")]
    for part, (label, axis) in zip(parts, target._axes.items(), strict=True):
        if part.ndim != axis.is_vector:
            raise ModelError(f"{name} returns {label} with shape {part.shape}; give one successor")
    index, inside, corners = target._place(parts, dtype)
    probability = _scalar(result[1] if recipe.events else 1, f"the probability from {name}", dtype)
    reward = _scalar(result[-1], f"the reward from {name}", dtype)
    gain = jnp.where(jnp.isinf(reward), jnp.inf, reward if recipe.sign > 0 else -reward)
    gain = jnp.where(reward == recipe.barred, -jnp.inf, gain)
    factor = None
    for discount in recipe.discounts:
        own = _scalar(discount(*arguments), "the discount", dtype)
        factor = jnp.where(own >= 0, own, jnp.nan) * (1 if factor is None else factor)
    return parts, index, inside, probability, gain, factor, corners
