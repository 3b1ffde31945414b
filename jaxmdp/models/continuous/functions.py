"""Rates that are given as a function of one state, action and event. All are stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmdp.backend.arrays import Array, has_tracer, is_traced, namespace
from jaxmdp.backend.compiling import compiled
from jaxmdp.backend.host import memory
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.continuous.model import Rates
from jaxmdp.models.generated import closures
from jaxmdp.models.generated.faults import OUTSIDE
from jaxmdp.models.generated.grid import Grid, Split
from jaxmdp.models.generated.lookups import Watch
from jaxmdp.models.generated.model import as_params, updated
from jaxmdp.models.generated.outcomes import Extent, Raw
from jaxmdp.models.generated.stage import Recipe, Stage
from jaxmdp.models.generated.tracing import explained
from jaxmdp.models.pattern import Pattern

_ENTRY_BYTES = 160
"""What one transition takes on its way into the jump chain."""


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """The step that gives the rates, and the one that gives reward rates and admissibility.

    Attributes:
        successors: `[S, A, E]`, as they were under the last concrete parameters.
    """

    jump: Recipe
    stay: Recipe
    successors: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        grids: tuple[Grid, Grid, Grid],
        rates: Callable[..., Any],
        reward_rates: Any,
        admissible: Callable[..., Any] | None,
        barred: float,
    ) -> "Functions":
        """From the grids of states, actions and events, and the caller's functions."""
        if not (callable(reward_rates) or np.isscalar(reward_rates)):
            raise ModelError("reward_rates must be a function of (state, action, params) too")
        if not (admissible is None or callable(admissible)):
            raise ModelError("admissible must be a function of (state, action, params) too")

        if grids[0]._interpolated:
            raise ModelError(
                "from_rates takes no Interpolated axis; list its points, and split a jump's rate "
                "between two events"
            )

        def jump(*arguments: Any) -> Any:
            with explained(rates):
                result = rates(*arguments)
            if not isinstance(result, tuple | list) or len(result) not in (2, 3):
                raise ModelError("rates must return (successor, rate) or (successor, rate, reward)")
            return (*result, 0.0)[:3]

        def stay(*arguments: Any) -> Any:
            with explained(reward_rates):
                return {}, reward_rates(*arguments) if callable(reward_rates) else reward_rates

        jump.__name__, stay.__name__ = "rates", "reward_rates"
        states, actions, events = Split(grids[0]), *grids[1:]
        size = grids[0].size * actions.size * (events.size + 1)
        what = f"storing the rates of {grids[0].size:,} states with {actions.size:,} actions"
        memory.require(size * _ENTRY_BYTES, what, "use coarser grids", memory.host_bytes())
        # With these a step reports maximised rewards, which `listed` turns back.
        shared: Any = {"sign": 1 if barred < 0 else -1, "barred": barred, "watch": Watch.EFFECTIVE}
        jumping = Recipe(jump, states, states, actions, events, **shared)
        staying = Recipe(stay, states, Split(Grid()), actions, None, admissible, **shared)
        return cls(jumping, staying)

    @property
    def grids(self) -> tuple[Grid, Grid]:
        """The states and the actions."""
        assert self.jump.actions is not None
        return self.jump.source.whole, self.jump.actions

    def changed(self, given: Any, changes: dict[str, Any]) -> Any:
        if unknown := sorted(set(changes) - {"params"}):
            raise ModelError(
                f"a model from functions cannot replace {', '.join(unknown)}; change its numbers "
                "with replace(params={name: value})"
            )
        return as_params(updated(given, changes["params"]), np.float64) if changes else given

    def listed(self, given: Any, dtype: np.dtype) -> tuple["Functions", Pattern, Rates]:
        params, shape = as_params(given, dtype), self.jump.shape
        jump, stay = (self._evaluate(recipe, params, dtype) for recipe in (self.jump, self.stay))
        xp, flows = namespace(jump, stay), stay.rewards[..., 0]
        counts = (stay.admissible & (flows != -np.inf))[..., None]
        strays = xp.zeros(shape, bool) if jump.strays is None else jump.strays & counts
        strays |= False if stay.strays is None else stay.strays & stay.admissible[..., None]
        lost = ~jump.inside & (jump.probabilities != 0) & counts
        source, rates = self, jump.probabilities
        if not has_tracer(jump, stay):
            self._refuse(strays, lambda at: OUTSIDE)
            remedy = "widen the grid, or give the event the rate 0"
            self._refuse(lost, lambda at: f"the successor is not on {self.grids[0]}; {remedy}")
            self._refuse(
                counts & ~((rates >= 0) & (rates < np.inf)),
                lambda at: f"the rate is {rates[at]}; rates must be finite and not negative",
            )
            source = dataclasses.replace(self, successors=np.asarray(jump.successors))
        elif self.successors is None:
            raise ModelError(
                "from_rates needs a concrete call to find the successors; build the model outside "
                "jit, vmap and grad, and use replace(params=...) inside"
            )
        assert source.successors is not None
        moved = (jump.successors != source.successors) & (rates != 0)
        rates = xp.where(strays | lost | moved, np.nan, rates)
        n_pairs = shape[0] * shape[1]
        states, actions = np.divmod(np.arange(n_pairs, dtype=np.int32), np.int32(shape[1]))
        lists = (states, actions, np.arange(n_pairs + 1) * shape[2], source.successors.reshape(-1))
        pattern = Pattern(shape[0], *lists, shape[:2], (n_pairs * shape[2],))
        numbers = (rates, self.jump.sign * jump.rewards, self.jump.sign * flows, stay.admissible)
        return source, pattern, Rates(*(part.reshape(-1) for part in numbers))

    def _evaluate(self, recipe: Recipe, params: Any, dtype: np.dtype) -> Raw:
        stage = Stage(Extent.zero(dtype), recipe=recipe)
        points = np.arange(recipe.shape[0], dtype=np.int32)
        if self.successors is None:
            closures.check_step(stage, params)
        if is_traced(params):
            return stage.raw(params, points, None)
        return jax.device_get(compiled(Stage.raw, False)(stage, params, points, None))

    def _refuse(self, wrong: Array, complaint: Callable[[tuple[Any, ...]], str]) -> None:
        def message(entry: int) -> str:
            at = np.unravel_index(entry, self.jump.shape)
            grids = zip(
                ("state", "action", "event"), (*self.grids, self.jump.events), at, strict=True
            )
            place = ", ".join(f"{name} {grid.describe(int(i))}" for name, grid, i in grids if grid)
            return f"{place}: {complaint(at)}"

        validation.refuse(wrong.reshape(-1), message)
