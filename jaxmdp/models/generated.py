"""A model whose transitions come from functions, as a sequence of steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.arrays import (
    Array,
    allowance,
    as_array,
    has_tracer,
    in_current_precision,
    is_traced,
    namespace,
    precision_scope,
    pytree,
    static,
    underflow,
)
from jaxmdp.compiling import compiled
from jaxmdp.errors import ModelError
from jaxmdp.models import memory, paths, validation
from jaxmdp.models.base import Accuracy, Block, Chain, Compaction, Model, Visitor, Work
from jaxmdp.models.build import from_successors
from jaxmdp.models.fixed_pattern import on_pattern
from jaxmdp.models.grid import Grid
from jaxmdp.models.pattern import Pairs
from jaxmdp.models.rewards import KnownRewards, sum_up
from jaxmdp.models.stage import BLOCK_SHARE, Stage
from jaxmdp.models.survey import survey, table_bytes
from jaxmdp.models.sweeps import Span
from jaxmdp.models.table import Table

_VECTORS = 28
"""About how many arrays of one number a state the driver and a solver hold at once."""
_PAIR_BYTES = 32
"""What elimination and a discount per pair keep for each pair."""
_LISTED_BYTES = 32
"""What one entry takes on its way into flat lists."""
_FUNCTION_COST = 4
"""A guess at the time to generate a transition, in units of the time to read one."""
_DENSE_SPEED = 16
_UNCHANGED: Any = object()


@pytree
class Generated(Model):
    """Steps that lead from the states back to the states. Exactly one of them takes the action.

    Attributes:
        params: what the user's functions get as their last argument.
        gate: a step whose rewards say which pairs are admissible, if the first takes no action.
        known: the part of the pair rewards that has been worked out in advance.
        tabulate: whether to store the steps; None for those that fit in the budget.
        origin: the concrete model whose `params` were replaced by these traced ones.
    """

    params: Any
    stages: tuple[Stage, ...]
    gate: Stage | None = None
    known: KnownRewards = KnownRewards()
    sense: str = static("max")
    stochastic: bool = static(True)
    tabulate: bool | None = static(None)
    origin: "Generated | None" = static(None)

    @property
    def states(self) -> Grid:
        """The grid of states."""
        return self.stages[0].recipe.source.whole

    @property
    def actions(self) -> Grid:
        """The grid of actions."""
        return next(stage.recipe.actions for stage in self.stages if stage.recipe.actions)

    @property
    def tabulated(self) -> bool:
        """Whether every step is stored, so that sweeps call none of the user's functions."""
        return all(stage.table is not None for stage in self._all_stages)

    @property
    def _all_stages(self) -> tuple[Stage, ...]:
        return self.stages if self.gate is None else (*self.stages, self.gate)

    @property
    def _budget(self) -> float:
        return self.stages[0].recipe.memory

    @property
    def _last_draw(self) -> int:
        return max(i for i, stage in enumerate(self.stages) if stage.recipe.events or not i)

    @property
    def pair_shape(self) -> tuple[int, ...]:
        return self.states.size, self.actions.size

    @property
    def transition_shape(self) -> tuple[int, ...]:
        return self.stages[self._last_draw].recipe.shape

    @property
    def dtype(self) -> np.dtype:
        return self.stages[0].extent.dtype

    @property
    def accuracy(self) -> Accuracy:
        """A reward is a weighted sum of terms, whose sizes sum to at most |r| + 2 min(G, L).

        G and L add up the greatest mean gain and loss of each step.
        """
        dtype, counts = self.dtype, [stage.roundings + 1 for stage in self.stages]
        for i in range(2, len(counts)):
            # Multiplied out on the host, the paths through several draws end in one long sum.
            if dtype == np.float64 and sum(bool(s.recipe.events) for s in self.stages[:i]) > 1:
                counts[i] += paths.row_width(self.stages[:i])
        paying = [i for i, stage in enumerate(self.stages) if not stage.silent]
        count, own = sum(counts), 1 + sum(counts[: max(paying, default=0) + 1])
        extent = sum(as_array(stage.extent) for stage in self.stages)
        xp = namespace(extent)
        cancelled = 2 * xp.min(extent) * allowance(2 * own, dtype) if own > 2 else 0
        error = cancelled + own * underflow(dtype) * (1 + xp.max(extent))
        parts = (count, own, jax.lax.stop_gradient(error) if has_tracer(error) else error)
        return Accuracy(*(as_array(part, dtype) for part in parts))

    def _columns(self) -> list[int]:
        """For each step, the columns of the values at its points."""
        acting = next(i for i, stage in enumerate(self.stages) if stage.recipe.actions)
        return [self.actions.size if i <= acting else 1 for i in range(len(self.stages))]

    @property
    def work(self) -> Work:
        costs = []
        for stage, columns in zip(self.stages, self._columns(), strict=True):
            width: float = stage.width + (stage.table is None) * _FUNCTION_COST * stage.width
            if stage.matrix is not None:
                width = 1 + stage.matrix.shape[-1] / _DENSE_SPEED
            costs.append(int(stage.recipe.source.whole.size * columns * width))
        n_states, n_actions = self.pair_shape
        later = sum(costs[1:])
        return Work(sum(costs) + n_states * n_actions, costs[0] // n_actions + later + n_states)

    @property
    def holds_pairs(self) -> bool:
        return self.states.size * self.actions.size * _PAIR_BYTES <= self._budget

    def footprint(self) -> float:
        """An estimate of the bytes that a solve takes on one device."""
        points = [stage.recipe.source.whole.size for stage in self.stages]
        between = sum(n * columns for n, columns in zip(points, self._columns(), strict=True))
        between -= points[0] * self.actions.size
        stored = sum(table_bytes(s, s.width) for s in self._all_stages if s.table is not None)
        block = max(
            min(s.block_rows(s.recipe.shape[1]), s.recipe.shape[0])
            * (s.recipe.shape[1] * s.width * s.recipe.cell_bytes)
            for s in self.stages
        )
        return (_VECTORS * points[0] + 3 * between) * self.dtype.itemsize + stored + block

    def sweep(
        self, visit: Visitor, vectors: Sequence[Array] = (), states: Any = None, pairs: Any = None
    ) -> tuple[Any, Any]:
        return self.sweep_range(None, self.n_states, visit, vectors, states, pairs)

    def sweep_range(
        self,
        first: Array | None,
        count: int,
        visit: Visitor,
        vectors: Sequence[Array] = (),
        states: Any = None,
        pairs: Any = None,
    ) -> tuple[Any, Any]:
        """`sweep` over `count` states from `first`, which may be traced.

        `vectors` cover all states, and the other data these. Rows past the last state repeat it.
        """
        return self._span(first, count).sweep(visit, vectors, states, pairs)

    def follow(self, choice: Array) -> Chain:
        return self.follow_range(None, self.n_states, choice)

    def follow_range(self, first: Array | None, count: int, choice: Array) -> Chain:
        """`follow` for a range of states, as in `sweep_range`."""
        return self._span(first, count).follow(choice)

    def _span(self, first: Array | None, count: int) -> Span:
        return Span(self.stages, self.gate, self.params, self.known, first, count)

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        states, choice = jnp.asarray(states, np.int32), jnp.asarray(choice, np.int32)
        points, rewards = states, jnp.zeros(len(states), self.dtype)
        stopped, keys = jnp.zeros(len(states), bool), jax.random.split(key, len(self.stages))
        for stage, own_key in zip(self.stages, keys, strict=True):
            points, paid, ends = stage.draw(self.params, own_key, points, choice)
            stopped |= ends
            rewards += jnp.where(stopped, 0, paid)
        return jnp.where(stopped, states, points), rewards, stopped

    def in_precision(self) -> "Generated":
        """The model in the current precision.

        Under a transformation, a step that is not stored is measured again: its function may now
        see other numbers.
        """
        model = in_current_precision(self)
        if not is_traced(model):
            return model

        def measure(stage: Stage) -> Stage:
            return survey(stage, model.params, 0, False).stage if stage.table is None else stage

        return dataclasses.replace(model, stages=tuple(map(measure, model.stages)))

    def for_solving(self) -> "Generated":
        self._require(memory.device_bytes())
        return self.in_precision()

    def _require(self, limit: float) -> None:
        what = f"solving {self.states.size:,} states with {self.actions.size:,} actions"
        remedy = "use coarser grids, dtype=float32 or more devices"
        memory.require(self.footprint(), what, remedy, limit)

    def bare(self) -> "Generated":
        if not self.tabulated:
            return dataclasses.replace(self, origin=None)
        model = self._with_recipes(function=None, admissible=None, sign=1, barred=-np.inf)
        return dataclasses.replace(model, params=None, origin=None)

    def _with_recipes(self, **changes: Any) -> "Generated":
        def change(stage: Stage) -> Stage:
            return dataclasses.replace(stage, recipe=dataclasses.replace(stage.recipe, **changes))

        stages, gate = tuple(map(change, self.stages)), self.gate and change(self.gate)
        return dataclasses.replace(self, stages=stages, gate=gate)

    def _listed(self, pairs: np.ndarray) -> Pairs:
        """Flat lists of those among the pairs that are admissible."""
        states, actions = (part.astype(np.int32) for part in np.divmod(pairs, self.actions.size))
        matrix, rewards, stops = paths.multiply_out(self.stages, self.params, states, actions)
        keep = rewards != -np.inf
        if self.gate is not None:
            keep &= paths.rows_on_host(self.gate, self.params, states, actions).rewards == 0
        rows = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32))
        numbers = (matrix.data.astype(self.dtype), rewards.astype(self.dtype))
        listed = Pairs(self.n_states, states, actions, *rows, *numbers, stops, pairs)
        usable = np.bincount(states[keep], minlength=self.n_states) > 0
        listed = listed if keep.all() else listed.select(keep)
        return listed._replace(valid=usable.all() & (listed.rewards < np.inf).all())

    def _list_bytes(self, n_pairs: int) -> int:
        return n_pairs * (paths.row_width(self.stages) + 2) * _LISTED_BYTES

    def pairs(self) -> Pairs | None:
        n_pairs = self.states.size * self.actions.size
        room = memory.host_bytes() / 2 if self.tabulate else self._budget
        if not has_tracer(self):
            listable = self.tabulated and self._list_bytes(n_pairs) <= room
            return self._listed(np.arange(n_pairs)) if listable else None
        draws = [stage.recipe.events.size for stage in self.stages if stage.recipe.events]
        if self.origin is None or len(draws) > 1 or n_pairs * sum(draws) * _LISTED_BYTES > room:
            return None
        if (known := self.origin.pairs()) is None:
            return None
        rewards = self.sweep(lambda block: (None, block.rewards))[1]
        return on_pattern(known, self.stages, self.params, rewards)

    def policy_matrix(self, choice: np.ndarray) -> Any:
        entries = self.n_states * paths.row_width(self.stages)
        if self._list_bytes(self.n_states) > self._budget or entries > 4 * self.work.policy + 1e5:
            return None
        states, actions = np.arange(self.n_states, dtype=np.int32), np.asarray(choice, np.int32)
        with precision_scope(self):
            return paths.multiply_out(self.stages, self.params, states, actions).matrix

    def compact(self, active: np.ndarray) -> Compaction | None:
        kept = np.flatnonzero(active)
        if not self.tabulated or 4 * len(kept) * paths.row_width(self.stages) > self.work.sweep:
            return None
        listed = self._listed(kept)
        table = Table.from_lists(listed, self.accuracy, self.stochastic)
        return Compaction(table.bare(), table.layout.to_slots(listed.sources, -1).astype(np.int32))

    def to_table(self) -> Table:
        """The same model as `from_successors` would build it, with its steps multiplied out."""
        if is_traced(self):
            raise ModelError("to_table needs a concrete call; use tabulate=True under jit")
        shape = self.pair_shape
        what = f"a table of {shape[0]:,} states with {shape[1]:,} actions"
        size = 3 * self._list_bytes(shape[0] * shape[1])
        memory.require(size, what, "solve the model as it is", memory.host_bytes())
        with precision_scope(self):
            listed = self._listed(np.arange(shape[0] * shape[1]))
        rewards = np.full(shape, -np.inf)
        rewards.flat[listed.sources] = listed.rewards
        successors, probabilities = paths.rectangle(listed, shape)
        return from_successors(
            successors,
            probabilities,
            self.sign * rewards,
            sense=self.sense,
            dtype=self.dtype,
            substochastic=not self.stochastic,
        )

    def scale_transitions(self, factors: Any) -> "Generated":
        """`factors` belongs to the last step that draws an event.

        It is a function with that step's arguments, or an array `[points, actions, events]`.
        """
        with precision_scope(self, None if callable(factors) else factors):
            model = in_current_precision(self)
            stages, position = list(model.stages), self._last_draw
            stage = stages[position]
            if callable(factors):
                discounts = (*stage.recipe.discounts, factors)
                changes: Any = {"recipe": dataclasses.replace(stage.recipe, discounts=discounts)}
            else:
                factors = validation.numbers(factors, "the discount")
                if factors.shape != self.transition_shape:
                    raise ModelError(
                        f"the discount has shape {factors.shape}; expected {self.transition_shape}"
                    )
                changes = {"factors": (*stage.factors, as_array(factors, model.dtype))}
            if stage.recipe.events is None:
                raise ModelError("the model draws no event; give a discount per state or pair")
            stages[position] = dataclasses.replace(stage, **changes)
            model = dataclasses.replace(model, stages=tuple(stages), stochastic=False, origin=None)
            return model.surveyed()

    def replace(  # type: ignore[override]
        self, *, params: Any = _UNCHANGED, sense: str | None = None, **others: Any
    ) -> "Generated":
        """The same dynamics with other `params` or the other `sense`.

        It works under `jit`, `vmap` and `grad`. The reward that marks a pair inadmissible stays
        the one it was when the model was built.
        """
        if others:
            raise ModelError(
                f"a generated model cannot replace {', '.join(others)}; put those numbers in "
                "params, or call to_table() first"
            )
        sense = self.sense if sense is None else sense
        params = self.params if params is _UNCHANGED else params
        with precision_scope(self, params):
            model = in_current_precision(self)._with_recipes(sign=validation.check_sense(sense))
            params = as_params(params, model.dtype)
            origin = (self.origin if has_tracer(self) else self) if is_traced(params) else None
            return dataclasses.replace(model, params=params, sense=sense, origin=origin).surveyed()

    def surveyed(self) -> "Generated":
        """The model with its steps measured, checked if concrete, and stored where they fit."""
        self._require(memory.cluster_bytes())
        room = {True: np.inf, False: 0}.get(self.tabulate, self._budget * (1 - 1 / BLOCK_SHARE))  # type: ignore[arg-type]
        stages, suspect = list(self._all_stages), False
        for i in sorted(range(len(stages)), key=lambda i: table_bytes(stages[i], stages[i].width)):
            found = survey(stages[i], self.params, room, 0 < i < len(self.stages))
            stages[i] = found.stage
            room -= 0 if found.stage.table is None else table_bytes(found.stage, found.stage.width)
            suspect |= found.faulty or found.strands or (found.bars and 0 < i < len(self.stages))
        gate = None if self.gate is None else stages.pop()
        known = KnownRewards() if is_traced(self) else jax.device_put(sum_up(stages, gate, room))
        model = dataclasses.replace(self, stages=tuple(stages), gate=gate, known=known)
        if suspect:
            model._check()
        return model

    def _check(self) -> None:
        """Raise for the first pair at fault. What no admissible pair reaches may be anything."""
        faults, usable = map(np.asarray, compiled(_faults, self.work.sweep > 1e6)(self.bare()))
        validation.refuse(
            faults >= 0,
            lambda state: paths.explain(self.stages, self.params, state, int(faults[state])),
        )
        validation.refuse(
            ~usable,
            lambda state: (
                f"state {self.states.describe(state)} has no admissible action; give it one, "
                "such as a loop to itself with reward 0"
            ),
        )


def _faults(model: Generated) -> tuple[Array, Array]:
    """Each state's first faulty action or -1, and whether it has an admissible one."""

    def visit(block: Block) -> tuple[Any, None]:
        wrong = ~(block.rewards < jnp.inf)
        first = jnp.where(wrong.any(1), wrong.argmax(1), -1)
        return (first, (block.rewards > -jnp.inf).any(1)), None

    return model.sweep(visit)[0]


def as_params(params: Any, dtype: Any) -> Any:
    """A copy of a pytree of numbers, with its real ones in the model's precision."""

    def convert(path: Any, leaf: Any) -> Array:
        leaf = validation.numbers(leaf, f"params{jax.tree_util.keystr(path)}")
        leaf = as_array(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return leaf if has_tracer(leaf) else leaf.copy()

    return jax.tree_util.tree_map_with_path(convert, params)
