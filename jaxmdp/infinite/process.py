"""Models on a continuous state space.

A step may open with an *intervention*, which takes no time and moves the state. The *stage* that
follows takes an action, and time. With G the best value of the stage,

    V(x) = best over l of  cost(x, l) + G(moved(x, l)),      G(y) = best over a of  H(V)(y, a)

It is G that is approximated, because the choice between interventions puts kinks in V alone.
Without interventions G is V. The methods here minimise costs, and take a state as a vector.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.snapshots import Snapshot
from jaxmdp.errors import ModelError
from jaxmdp.infinite.assumptions import Assumption
from jaxmdp.infinite.numerics import GOLDEN_STEPS, first_of, polish
from jaxmdp.models import validation

Value = Callable[[Array], Array]
"""A function of one state."""


class Window(NamedTuple):
    """Which of the scanned actions one state searches, and how. By default it is all of them."""

    first: Array | int = 0
    count: Array | None = None  # type: ignore[assignment]
    end: Array | None = None
    """At least `first + count`. This and the count are shared by a block of states."""
    steps: Array | int = GOLDEN_STEPS
    """The golden sections that polish a continuous action."""
    width: Array | float = np.inf
    """The distance between the bounds on V*, by which actions are eliminated."""


class Best(NamedTuple):
    """The least H(V) that a search found, its action, and the range of the actions that survive."""

    cost: Array
    action: Array
    first: Array
    last: Array


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Process(abc.ABC):
    """What continuous models have in common.

    Attributes:
        low, high: the corners of a box that holds all states. They may be infinite. Scalars make
            a state a scalar, and lists make it a vector.
        assumption: a `Contracting` or a `LocallyContracting`.
        interventions: optional, from a state to rewards or costs `[L]` and the `L` states that
            they lead to at once. One of them is taken before each action.
        sense: "max" for rewards or "min" for costs.
    """

    low: Any
    high: Any
    assumption: Assumption
    interventions: Callable[[Array], tuple[Array, Array]] | None = None
    sense: str = "max"
    smooth: ClassVar[bool] = False
    """Whether H(V) is an integral over the action, so that its minimum is flat."""

    def __post_init__(self) -> None:
        validation.check_sense(self.sense)
        low, high = np.asarray(self.low, float), np.asarray(self.high, float)
        if low.shape != high.shape or low.ndim > 1 or not (low < high).all():
            raise ModelError(
                f"low is {self.low} and high {self.high}; need low < high, of one shape"
            )
        if not isinstance(self.assumption, Assumption):
            raise TypeError("assumption must be a Contracting or a LocallyContracting")

    @property
    def sign(self) -> int:
        """The factor between the caller's numbers and costs."""
        return 1 if self.sense == "min" else -1

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of a state in the caller's functions."""
        return np.shape(self.low)

    @property
    def exact(self) -> bool:
        """Whether `best` has no error but rounding."""
        return False

    def snapshot(self) -> Self:
        """A copy that no later change in a global or an array reaches. Call it in x64 mode.

        While nothing changes it is the same object, for which compiled code is reused.
        """
        parts = {"low": np.array(self.low, float), "high": np.array(self.high, float)}
        parts |= self._own_parts()
        for name, others in {"interventions": (), **self._further_arguments()}.items():
            if (function := getattr(self, name)) is not None:
                parts[name] = Snapshot(function, parts["low"], *others)  # type: ignore[assignment]
        key = [x.tolist() if isinstance(x, np.ndarray) else x for x in parts.values()]
        if vars(self).get("_snapshot", (None,))[0] != key:
            vars(self)["_snapshot"] = key, dataclasses.replace(self, **parts)  # type: ignore[arg-type]
        return vars(self)["_snapshot"][1]

    def _own_parts(self) -> dict[str, np.ndarray]:
        """Copies of a subclass's arrays, by field."""
        return {}

    @abc.abstractmethod
    def _further_arguments(self) -> dict[str, tuple[Any, ...]]:
        """For each of a subclass's functions, examples of the arguments after the state."""

    def _states(self, states: Any, count: int, source: str) -> Array:
        """States from one of the caller's functions, as `[count, D]`."""
        states, size = jnp.asarray(states, float), int(np.size(self.low))
        shapes = [(count, *self.state_shape)] + [self.state_shape] * (count == 1)
        if states.shape not in shapes:
            raise ModelError(f"{source} gave states of shape {states.shape}; expected {shapes[0]}")
        return states.reshape(count, size)

    def _costs(self, numbers: Any) -> Array:
        return self.sign * jnp.asarray(numbers, float)

    def openings(self, state: Array) -> tuple[Array, Array]:
        """The costs `[L]` of the interventions, and the states `[L, D]` after them."""
        if self.interventions is None:
            return jnp.zeros(1, state.dtype), state[None]
        costs, states = self.interventions(state.reshape(self.state_shape))
        costs = self._costs(costs).reshape(-1)
        return costs, self._states(states, len(costs), "interventions")

    @property
    @abc.abstractmethod
    def scanned(self) -> np.ndarray:
        """The listed actions, or the points at which a range is scanned."""

    @abc.abstractmethod
    def scan(self, value: Value, state: Array) -> Array:
        """H(V) for each of the scanned actions."""

    @abc.abstractmethod
    def cost(self, value: Value, state: Array, action: Array) -> Array:
        """H(V) for one action."""

    @abc.abstractmethod
    def best(self, value: Value, state: Array, window: Window) -> Best:
        """Search the window."""

    def _places(self, window: Window) -> Array:
        """The numbers of the scanned actions from the window's first on. The last is repeated."""
        size = len(self.scanned)
        return jnp.minimum(window.first + jnp.arange(size), size - 1)

    def _found(
        self, least: Array, action: Array, costs: Array, window: Window, exposed: Any = 1
    ) -> Best:
        """Apply theorem 3.2 to the `costs` at the window's places, and keep a neighbour each side.

        V is within `window.width` of V*, up to a constant. That moves the difference between two
        actions by at most the width times the discount to which they are `exposed`.
        """
        places, top = self._places(window), len(self.scanned) - 1
        survives = ~(costs - costs.min() > exposed * window.width)
        first, last = jnp.where(survives, places, top).min(), jnp.where(survives, places, 0).max()
        least = jnp.where(jnp.isnan(costs).any(), jnp.nan, least)
        return Best(least, action, jnp.maximum(first - 1, 0), jnp.minimum(last + 1, top))

    @functools.cached_property
    def finer(self) -> Self:
        """The model with twice the resolution in whatever it computes inexactly."""
        return self


class Interval(NamedTuple):
    """A continuous action. The best of some even values is polished by golden sections.

    Attributes:
        low: the least action.
        high: the greatest action.
        points: how many even values are scanned, from 2 upwards.
    """

    low: float
    high: float
    points: int = 33


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousModel(Process):
    """A model with a continuous state, and finitely many outcomes for each action.

    Attributes:
        low: the lower corner of a box that holds all states. It may be infinite. A scalar makes a
            state a scalar, and a list `[D]` makes it a vector.
        high: the upper corner, likewise.
        assumption: a `Contracting` or a `LocallyContracting`.
        interventions: optional, a JAX function from a state to rewards or costs `[L]` and the L
            states that they lead to at once. One of them is taken before each action.
        sense: "max" for rewards or "min" for costs.
        step: a JAX function from one state and one action to a reward (or cost), K next states
            and their weights `[K]`. A weight is a probability times its discount. With one outcome
            the K axis may be left out. A reward of -inf (a cost of inf) bars the action.
        actions: an array with an action in each row, or an `Interval`.

    Raises:
        ModelError: if the box is empty, or there is no action.
        TypeError: if `assumption` is of neither kind.
    """

    step: Callable[[Array, Array], tuple[Array, Array, Array]]
    actions: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.actions, Interval):
            low, high, points = self.actions
            if not (-np.inf < low < high < np.inf and points >= 2):
                raise ModelError(f"actions is {self.actions}; need finite low < high, points >= 2")
        elif validation.numbers(self.actions, "actions").shape[:1] in ((), (0,)):
            raise ModelError("actions lists no action; give an array of them, or an Interval")

    @property
    def exact(self) -> bool:
        return not isinstance(self.actions, Interval)

    @property
    def scanned(self) -> np.ndarray:
        """The actions that are tried in every state."""
        return np.asarray(self.actions) if self.exact else np.linspace(*self.actions)

    def _own_parts(self) -> dict[str, np.ndarray]:
        return {"actions": np.array(self.actions)} if self.exact else {}

    def _further_arguments(self) -> dict[str, tuple[Any, ...]]:
        return {"step": (self.scanned[0],)}

    def cost(self, value: Value, state: Array, action: Array) -> Array:
        reward, successors, weights = self.step(state.reshape(self.state_shape), action)
        cost, weights = self._costs(reward), jnp.asarray(weights, float).reshape(-1)
        if cost.size != 1:
            raise ModelError(f"step gave a reward of shape {cost.shape}; expected one number")
        successors = self._states(successors, len(weights), "step")
        sound = (weights >= 0) & jnp.isfinite(successors).all(1)
        terms = jnp.where(sound, weights * jax.vmap(value)(jnp.nan_to_num(successors)), jnp.nan)
        cost = cost.reshape(())
        return jnp.where(cost == jnp.inf, cost, cost + jnp.where(weights == 0, 0, terms).sum())

    def scan(self, value: Value, state: Array) -> Array:
        return jax.vmap(lambda action: self.cost(value, state, action))(self.scanned)

    def best(self, value: Value, state: Array, window: Window) -> Best:
        scanned, places = jnp.asarray(self.scanned), self._places(window)
        cost = functools.partial(self.cost, value, state)
        costs = first_of(lambda at: cost(scanned[places[at]]), len(places), window.count)
        if self.exact:
            return self._found(costs.min(), scanned[places[costs.argmin()]], costs, window)
        return self._found(*polish(cost, scanned[places], costs, window.steps), costs, window)

    @functools.cached_property
    def finer(self) -> Self:
        if self.exact:
            return self
        actions = self.actions._replace(points=2 * self.actions.points - 1)
        return dataclasses.replace(self, actions=actions)
