"""What a solve on a continuous state space returns: functions of the state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, is_traced
from jaxmdp.criteria.solution import Status
from jaxmdp.errors import ModelError
from jaxmdp.infinite.approximation import is_ordered, out_of_order
from jaxmdp.infinite.assumptions import Margins, Residuals
from jaxmdp.infinite.iterate import Iterate, name_state
from jaxmdp.infinite.numerics import QUICKLY, in_blocks
from jaxmdp.infinite.process import Process
from jaxmdp.models import validation


class Check(NamedTuple):
    """One measurement of the errors. Its residuals and margins are those of costs."""

    iterations: int
    nodes: int
    change: float
    """The largest change of the stage's value at a node, or NaN just after a change of grid."""
    residuals: Residuals
    margins: Margins


class Decision(NamedTuple):
    """What a policy does in a model with interventions. Each has the states' leading axes.

    Attributes:
        intervention: the number of the intervention.
        action: the action that follows it.
    """

    intervention: np.ndarray
    action: np.ndarray


class Evidence(NamedTuple):
    """Two successive iterates, and the bounds around them."""

    old: Iterate
    new: Iterate
    margins: Margins


def _over_states(model: Process, call: Callable[[np.ndarray], Any], states: Any) -> Any:
    """Apply a function of `[N, D]` to states with any leading axes."""
    if is_traced(states):
        raise ModelError("a continuous solution is evaluated in float64; call it outside jit")
    states, shape = validation.numbers(states, "states").astype(np.float64), model.state_shape
    batch = states.shape[: states.ndim - len(shape)]
    if states.shape != (*batch, *shape) or not states.size:
        raise ModelError(f"states has shape {states.shape}; expected (..., *{shape}), not empty")
    flat = states.reshape(-1, np.size(model.low))
    inside = (flat >= np.ravel(model.low)) & (flat <= np.ravel(model.high)) & np.isfinite(flat)
    validation.refuse(
        ~inside.all(1), lambda at: f"{name_state(model, flat[at])} is outside low and high"
    )
    with jax.enable_x64(True):
        return jax.tree.map(lambda part: part.reshape(batch + part.shape[1:])[()], call(flat))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Enclosure:
    """The tightest bounds that the assumption and some evidence give (step 6 of the algorithm)."""

    _model: Process
    _evidence: tuple[Evidence, ...]
    _operator_error: float = 0.0

    def _costs(self, state: Array) -> tuple[Array, Array]:
        terms = self._model.assumption.terms(self._model.sign)
        low, high = jnp.asarray(terms.low, state.dtype), jnp.asarray(terms.high, state.dtype)
        for old, new, margins in self._evidence:
            value, shifted = new.at(state), old.at(state) + terms.shift
            low = jnp.maximum(low, value - margins.below)
            high = jnp.minimum(high, value + margins.above)
            if margins.shrink > 0:
                low = jnp.maximum(low, shifted * margins.shrink - terms.shift)
            if margins.stretch < np.inf:
                high = jnp.minimum(high, shifted * margins.stretch - terms.shift)
        return low, high

    def _survivors(self, state: Array) -> Array:
        def totals(opening: Array, moved: Array) -> Array:
            costs = self._model.scan(lambda after: self._costs(after)[0], moved)
            return jnp.where(opening == jnp.inf, opening, opening + costs)

        costs, (_, high) = jax.vmap(totals)(*self._model.openings(state)), self._costs(state)
        terms = self._model.assumption.terms(self._model.sign)
        # Quadrature has an error that only the user can bound.
        error = 1e-9 * max(-terms.low, terms.high) + self._operator_error
        active = (costs < jnp.inf) & (costs <= high + error)
        return active[0] if self._model.interventions is None else active

    @functools.cached_property
    def _compiled(self) -> tuple[Any, ...]:
        functions = (self._costs, self._survivors)
        return tuple(jax.jit(jax.vmap(each), compiler_options=QUICKLY) for each in functions)

    def _require(self, states: np.ndarray) -> None:
        """Refuse those of the states `[N, D]` of which the evidence says nothing."""

    def _at(self, function: Any, states: Any) -> Any:
        def call(flat: np.ndarray) -> Any:
            self._require(flat)
            return in_blocks(function, flat)

        return _over_states(self._model, call, states)

    def _bounds(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._at(self._compiled[0], states)
        return (low, high) if self._model.sign > 0 else (-high, -low)

    def lower(self, states: Any) -> np.ndarray:
        """The lower end of the interval for the optimal value, at each of the `states`."""
        return self._bounds(states)[0]

    def upper(self, states: Any) -> np.ndarray:
        """The upper end of the interval for the optimal value, at each of the `states`."""
        return self._bounds(states)[1]

    def active(self, states: Any) -> np.ndarray:
        """Which of `model.scanned` these bounds leave in play (theorem 3.2).

        An action is out if its value, with the favourable bound to follow, is worse than the other
        bound.

        Args:
            states: one state, or states with any leading axes.

        Returns:
            A bool `[..., actions]`, or `[..., L, actions]` with L interventions.
        """
        return self._at(self._compiled[1], states)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(_Enclosure):
    """What the bounds would be if the errors seen at finitely many states were the largest.

    None of it is proven. Its methods take states as those of `ContinuousSolution` do.

    Attributes:
        width: the estimate of the largest distance between `lower` and `upper`.
        policy_loss: the estimate of the most that the policy loses.
        met: whether one of these is within its tolerance.
    """

    width: float
    policy_loss: float
    met: bool

    def __repr__(self) -> str:
        return (
            f"Estimate(width={self.width:.3g}, policy_loss={self.policy_loss:.3g}, met={self.met})"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContinuousSolution(_Enclosure):
    """Functions that take states with any leading axes, and give NumPy arrays with those axes.

    They raise a `ModelError` for a state that is traced, or outside the model's `low` and `high`.
    `lower`, `upper`, `active`, `width`, `policy_loss` and `converged` speak only of what is proven
    from the conditions that the user vouched for. Under `FinerGrid` they are the a priori bounds,
    and the sharp figures are in `estimate`.

    Attributes:
        width: the largest distance between `lower` and `upper`.
        policy_loss: following `policy` loses at most this much, from any state.
        status: why the run ended. It is None if an estimate met the tolerance.
        iterations: the number of Bellman backups.
        estimate: an `Estimate` under `FinerGrid`, and None under `Monotone`.
        history: a `Check` for each time that the errors were measured.
    """

    width: float
    policy_loss: float
    status: Status | None
    iterations: int
    estimate: Estimate | None
    history: tuple[Check, ...]
    _last: Evidence

    def __repr__(self) -> str:
        return (
            f"ContinuousSolution(status={self.status}, iterations={self.iterations}, "
            f"nodes={len(self.nodes)}, width={self.width:.3g}, "
            f"policy_loss={self.policy_loss:.3g}, estimate={self.estimate})"
        )

    def _require(self, states: np.ndarray) -> None:
        if self._evidence and is_ordered(self._last.new.approximation):
            fault = "is out of order, and the proof covers only x1 >= x2 >= ...; sort it"
            validation.refuse(
                out_of_order(states), lambda at: f"{name_state(self._model, states[at])} {fault}"
            )

    @property
    def converged(self) -> bool:
        """Whether proven bounds met the tolerance."""
        return self.status == Status.CONVERGED

    @property
    def nodes(self) -> np.ndarray:
        """The N states of the last approximation: `[N]`, or `[N, D]` if states are vectors."""
        return self._last.new.approximation.nodes.reshape(-1, *self._model.state_shape)

    def value(self, states: Any) -> np.ndarray:
        """The last approximation at each of the `states`, moved inside the proven bounds."""
        value = self._model.sign * _over_states(self._model, self._last.new.evaluate, states)
        return np.clip(value, *self._bounds(states))

    def policy(self, states: Any) -> np.ndarray | Decision:
        """The greedy action at each of the `states`, or a `Decision` if there are interventions."""

        def decide(flat: np.ndarray) -> Decision:
            backup = self._last.old.backup(self._model, flat)
            return Decision(backup.interventions, backup.actions)

        decision = _over_states(self._model, decide, states)
        return decision.action if self._model.interventions is None else decision

    def stage(self, states: Any) -> tuple[np.ndarray, np.ndarray]:
        """The value and the best action in states that an intervention has just led to."""
        call = functools.partial(self._last.old.stages, self._model)
        costs, actions, *_ = _over_states(self._model, call, states)
        return self._model.sign * costs, actions
