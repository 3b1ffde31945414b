"""A model whose transitions come from functions, as a sequence of steps."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, pytree, static
from jaxmdp.backend.host import memory
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import Accuracy
from jaxmdp.backend.signs import narrowed
from jaxmdp.errors import ModelError
from jaxmdp.graph.pairs import Pairs
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Chain, Compaction, Model, Visitor, Work
from jaxmdp.models.generated import closures, faults, paths, step_costs
from jaxmdp.models.generated.fixed_pattern import on_pattern
from jaxmdp.models.generated.grid import Grid, grid_place
from jaxmdp.models.generated.rewards import KnownRewards, sum_up
from jaxmdp.models.generated.stage import BLOCK_SHARE, Stage, actions_of
from jaxmdp.models.generated.survey import survey, table_bytes
from jaxmdp.models.generated.sweeps import Span
from jaxmdp.models.shortlist import Shortlist
from jaxmdp.models.table.build import from_successors
from jaxmdp.models.table.model import Table

_PAIR_BYTES = 32
"""What elimination and a discount per pair keep for each pair."""
_LISTED_BYTES = 32
"""What one entry takes on its way into flat lists."""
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
    _shown = Model._shown | {"actions", "footprint", "params", "states", "tabulated", "to_table"}

    @property
    def states(self) -> Grid:
        """The grid of states."""
        return self.stages[0].recipe.source.whole

    @property
    def actions(self) -> Grid:
        """The grid of actions."""
        return actions_of(self.stages)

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
    def fits_float32(self) -> bool:  # type: ignore[override]
        return all(stage.fits_float32 for stage in self.stages)

    @property
    def accuracy(self) -> Accuracy:
        return step_costs.accuracy(self.stages)

    @property
    def work(self) -> Work:
        return step_costs.work(self.stages)

    @property
    def holds_pairs(self) -> bool:
        return self.states.size * self.actions.size * _PAIR_BYTES <= self._budget

    def index(self, name: Any = None, **axes: Any) -> int:
        """The number of a state, given as a point of `states` or by its axes."""
        return self.states.number(name, axes)

    def place(self, state: int, action: int | None = None) -> str:
        return grid_place(self.states, self.actions, state, action)

    def footprint(self) -> float:
        """An estimate of the bytes that a solve takes on one device."""
        return step_costs.footprint(self.stages, self.gate)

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

    def at_pairs(self, vectors: Sequence[Array]) -> Callable[[Array, Array], Block]:
        """From any states `[N]` and actions `[N, K]` to their block. The first step must act."""
        return self._span(None, self.n_states).at_pairs(vectors)

    def in_blocks(self, block: Callable[[Array | None], Any], count: int, columns: int) -> Any:
        """Join what `block` returns for blocks of `count` rows, each with so many pairs."""
        return self.stages[0].in_blocks(block, count, columns)

    def follow(self, choice: Array) -> Chain:
        return self.follow_range(None, self.n_states, choice)

    def follow_range(self, first: Array | None, count: int, choice: Array) -> Chain:
        """`follow` for a range of states, as in `sweep_range`."""
        return self._span(first, count).follow(choice)

    def _span(self, first: Array | None, count: int) -> Span:
        return Span(self.stages, self.gate, self.params, self.known, first, count)

    def sample(self, key: Array, states: Array, choice: Array) -> tuple[Array, Array, Array]:
        states, choice = jnp.asarray(states, np.int32), jnp.asarray(choice, np.int32)
        points: Array = states
        rewards = jnp.zeros(len(states), self.dtype)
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
        return paths.listed(self.stages, self.gate, self.params, pairs)

    def _list_bytes(self, n_pairs: int) -> int:
        return n_pairs * (paths.row_width(self.stages) + 2) * _LISTED_BYTES

    def pairs(self) -> Pairs | None:
        n_pairs = self.states.size * self.actions.size
        room = memory.host_bytes() / 2 if self.tabulate else self._budget
        if not has_tracer(self):
            listable = self.tabulated and self._list_bytes(n_pairs) <= room
            return self._listed(np.arange(n_pairs)) if listable else None
        draws = [stage.recipe.width for stage in self.stages if stage.recipe.is_random]
        if self.origin is None or len(draws) > 1 or n_pairs * sum(draws) * _LISTED_BYTES > room:
            return None
        if (known := self.origin.pairs()) is None:
            return None
        rewards = self.sweep(lambda block: (None, block.rewards))[1]
        return on_pattern(known, self.stages, self.params, rewards)

    def all_pairs(self) -> Pairs:
        shape = self.pair_shape
        what = f"a table of {shape[0]:,} states with {shape[1]:,} actions"
        size = 3 * self._list_bytes(shape[0] * shape[1])
        memory.require(size, what, "solve the model as it is", memory.host_bytes())
        with precision_scope(self):
            return self._listed(np.arange(shape[0] * shape[1]))

    def policy_matrix(self, choice: np.ndarray) -> Any:
        entries = self.n_states * paths.row_width(self.stages)
        if self._list_bytes(self.n_states) > self._budget or entries > 4 * self.work.policy + 1e5:
            return None
        states, actions = np.arange(self.n_states, dtype=np.int32), np.asarray(choice, np.int32)
        with precision_scope(self):
            return paths.multiply_out(self.stages, self.params, states, actions).matrix

    def compact(self, active: np.ndarray) -> Compaction | None:
        if not self.tabulated:
            return Shortlist.of(self, active) if self.stages[0].recipe.actions else None
        kept = np.flatnonzero(active)
        if 4 * len(kept) * paths.row_width(self.stages) > self.work.sweep:
            return None
        listed = self._listed(kept)
        table = Table.from_lists(listed, self.accuracy, self.stochastic)
        positions = np.asarray(table.layout.to_slots(listed.sources, -1), np.int32)
        return Compaction(table.bare(), positions)

    def to_table(self) -> Table:
        """The same model as `from_successors` would build it, with its steps multiplied out."""
        if is_traced(self):
            raise ModelError("to_table needs a concrete call; use tabulate=True under jit")
        shape, listed = self.pair_shape, self.all_pairs()
        rewards = np.full(shape, -np.inf)
        rewards.flat[listed.sources] = listed.rewards
        successors, probabilities = paths.rectangle(listed, shape)
        if self.stages[0].recipe.rule.substochastic:
            # What a row lost when its events were merged is no probability of stopping.
            whole = np.zeros(shape, bool)
            whole.flat[listed.sources] = ~listed.stops
            sums = probabilities.sum(2, dtype=np.float64)
            probabilities = probabilities / np.where(whole & (sums > 0), sums, 1)[..., None]
        table = from_successors(
            successors,
            probabilities,
            self.sign * rewards,
            sense=self.sense,
            dtype=self.dtype,
            substochastic=not self.stochastic,
        )
        # Multiplying out has rounded, and dividing a row by its sum can double that.
        with precision_scope(self):
            own, added = jax.device_get((self.accuracy, table.errors))
            expectation = 2 * own.expectation + added.expectation + 1
            errors = (expectation, own.reward + added.reward, own.reward_error)
            accuracy = jax.device_put(Accuracy(*(as_array(part, self.dtype) for part in errors)))
        return dataclasses.replace(table, errors=accuracy, averaged=True)

    def scale_transitions(self, factors: Any) -> "Generated":
        """`factors` belongs to the last step that draws an event.

        It is a function with that step's arguments, or an array `[points, actions, events]`.
        """
        with precision_scope(self, None if callable(factors) else factors):
            model = in_current_precision(self)
            stages, position = list(model.stages), self._last_draw
            stage = stages[position]
            if stage.recipe.events is None:
                raise ModelError("the model draws no event; give a discount per state or pair")
            if callable(factors):
                now: Any = closures.snapshot(factors, *stage.examples(), model.params)
                closures.check_constants(now.constants, model.params, "the discount")
                discounts = (*stage.recipe.discounts, now)
                changes: Any = {"recipe": dataclasses.replace(stage.recipe, discounts=discounts)}
            else:
                factors = validation.numbers(factors, "the discount")
                if factors.shape != self.transition_shape:
                    raise ModelError(
                        f"the discount has shape {factors.shape}; expected {self.transition_shape}"
                    )
                changes = {"factors": (*stage.factors, as_array(factors, model.dtype))}
            stages[position] = dataclasses.replace(stage, **changes)
            model = dataclasses.replace(model, stages=tuple(stages), stochastic=False, origin=None)
            return model.surveyed()

    def replace(  # type: ignore[override]
        self, *, params: Any = _UNCHANGED, sense: str | None = None, **others: Any
    ) -> "Generated":
        """The same dynamics with other numbers. It works under `jit`, `vmap` and `grad`.

        Args:
            params: the new parameters. A dict need only hold those that change.
            sense: "max" or "min". The reward that marks a pair inadmissible stays the one it was
                when the model was built.
            **others: refused, with a message that says what to do instead.

        Returns:
            A generated model on the same grids.

        Raises:
            ModelError: if concrete `params` make the model invalid.
        """
        if others:
            raise ModelError(
                f"a generated model cannot replace {', '.join(others)}; change its numbers with "
                "replace(params={name: value}), or replace the rewards or probabilities of "
                "to_table()"
            )
        sense = self.sense if sense is None else sense
        changes = params
        params = self.params if changes is _UNCHANGED else updated(self.params, changes)
        with precision_scope(self, params):
            model = in_current_precision(self)._with_recipes(sign=validation.check_sense(sense))
            params = as_params(params, model.dtype)
            origin = (self.origin if has_tracer(self) else self) if is_traced(params) else None
            kept = []
            if is_traced(params) and sense == self.sense and changes is not _UNCHANGED:
                unmarked = jax.tree.map(lambda _: False, self.params)
                given = updated(unmarked, jax.tree.map(lambda _: True, changes))
                kept = [closures.unaffected(stage, params, given) for stage in model._all_stages]
            model = dataclasses.replace(model, params=params, sense=sense, origin=origin)
            return model.surveyed(kept=kept)

    def _pinned_stages(self) -> list[Stage]:
        first, *others = (closures.pinned(stage, self.params) for stage in self._all_stages)
        alone = first.events is None and all(map(closures.never_pays, others))
        recipes = zip(
            self._all_stages, (dataclasses.replace(first, pays_alone=alone), *others), strict=True
        )
        return [dataclasses.replace(stage, recipe=recipe) for stage, recipe in recipes]

    def surveyed(self, new_functions: bool = False, kept: Sequence[bool] = ()) -> "Generated":
        """The model with its steps measured, checked if concrete, and stored where they fit.

        The steps that are `kept` stay as they are.
        """
        self._require(memory.cluster_bytes())
        room = {True: np.inf, False: 0}.get(self.tabulate, self._budget * (1 - 1 / BLOCK_SHARE))  # type: ignore[arg-type]
        stages, suspect = self._pinned_stages(), False
        for i in sorted(range(len(stages)), key=lambda i: table_bytes(stages[i], stages[i].width)):
            if kept and kept[i]:
                continue
            found = survey(stages[i], self.params, room, 0 < i < len(self.stages), new_functions)
            stages[i] = found.stage
            room -= 0 if found.stage.table is None else table_bytes(found.stage, found.stage.width)
            if found.faulty and i == len(self.stages):
                faults.refuse_gate(found.stage, self.params)
            suspect |= found.faulty or found.strands or (found.bars and 0 < i < len(self.stages))
        gate = None if self.gate is None else stages.pop()
        known = KnownRewards() if is_traced(self) else jax.device_put(sum_up(stages, gate, room))
        model = dataclasses.replace(self, stages=tuple(stages), gate=gate, known=known)
        if suspect:
            faults.refuse_faults(model, model.stages, model.params)
        return model


def updated(old: Any, new: Any, path: str = "params") -> Any:
    """The `new` parameters, with the `old` ones for whatever a dict leaves out."""
    fields = old._asdict() if hasattr(old, "_asdict") else old
    if not (isinstance(fields, Mapping) and isinstance(new, Mapping)):
        return new
    if (unknown := [key for key in new if key not in fields]) and set(fields) - set(new):
        raise ModelError(f"{path} has no {unknown[0]!r}; its names are {list(fields)}")
    changes = {key: updated(fields.get(key), new[key], f"{path}[{key!r}]") for key in new}
    if fields is not old:
        return new if unknown else old._replace(**changes)
    return {**fields, **changes}


def as_params(params: Any, dtype: Any) -> Any:
    """A copy of a pytree of numbers, with its real ones in the model's precision."""

    def convert(path: Any, leaf: Any) -> Array:
        leaf = validation.numbers(leaf, f"params{jax.tree_util.keystr(path)}")
        leaf = narrowed(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return leaf if has_tracer(leaf) else leaf.copy()

    return jax.tree_util.tree_map_with_path(convert, params)
