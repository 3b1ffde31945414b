"""An approximate value function, and the Bellman operator applied to it at many states."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.errors import ModelError
from jaxmdp.infinite.approximation import Approximation
from jaxmdp.infinite.numerics import GOLDEN_STEPS, QUICKLY, in_blocks
from jaxmdp.infinite.process import Best, Process, Value, Window


def _value(model: Process, approximation: Approximation, coefficients: Any, state: Array) -> Array:
    costs, moved = model.openings(state)
    stages = jax.vmap(lambda after: approximation.evaluate(coefficients, after))(moved)
    terms = model.assumption.terms(model.sign)
    return jnp.clip((costs + stages).min(), terms.low, terms.high)


@jax.jit(static_argnums=(0, 1), compiler_options=QUICKLY)
def _values(
    model: Process, approximation: Approximation, coefficients: Any, states: Array
) -> Array:
    return jax.vmap(functools.partial(_value, model, approximation, coefficients))(states)


def _stages(
    model: Process, approximation: Approximation, coefficients: Any, states: Array, window: Window
) -> Best:
    value = functools.partial(_value, model, approximation, coefficients)

    def search(state: Array, first: Array) -> Best:
        return model.best(value, state, window._replace(first=first))

    return jax.vmap(search)(states, jnp.asarray(window.first))


_many_stages = jax.jit(_stages, static_argnums=(0, 1))
_few_stages = jax.jit(_stages, static_argnums=(0, 1), compiler_options=QUICKLY)
_FEW_NODES = 300


@jax.jit(static_argnums=0, compiler_options=QUICKLY)
def _openings(model: Process, states: Array) -> tuple[Array, Array]:
    return jax.vmap(model.openings)(states)


def constant(level: Array | float) -> Value:
    """The function with one value everywhere."""
    return lambda state: jnp.asarray(level, state.dtype)


@jax.jit(static_argnums=0, compiler_options=QUICKLY)
def _discounts(model: Process, states: Array, actions: Array) -> Array:
    def discount(state: Array, action: Array) -> Array:
        costs = jax.vmap(lambda level: model.cost(constant(level), state, action))(jnp.arange(2.0))
        return costs[1] - costs[0]

    return jax.vmap(discount)(states, actions)


def name_state(model: Process, state: np.ndarray) -> str:
    """A state for a message."""
    return f"state {state.reshape(model.state_shape).tolist()}"


class Backup(NamedTuple):
    """T V at some states, and the greedy decisions."""

    costs: np.ndarray
    interventions: np.ndarray
    moved: np.ndarray
    actions: np.ndarray

    def discounts(self, model: Process) -> np.ndarray:
        """The expected discount of each decision."""
        rows = np.arange(len(self.costs))
        return in_blocks(lambda at: _discounts(model, self.moved[at], self.actions[at]), rows)


class Iterate(NamedTuple):
    """V, held as the stage's values at the nodes. It is kept within the a priori bounds."""

    model: Process
    approximation: Approximation
    values: np.ndarray
    coefficients: Any

    @classmethod
    def of(cls, model: Process, approximation: Approximation, values: Array) -> "Iterate":
        """Fit the approximation to the values."""
        values = np.asarray(values)
        return cls(model, approximation, values, approximation.fit(values))

    @classmethod
    def first(cls, model: Process, approximation: Approximation, level: float) -> "Iterate":
        """The constant stage under which the least value at a node is `level`."""
        costs, _ = in_blocks(functools.partial(_openings, model), approximation.nodes)
        return cls.of(model, approximation, np.full(len(costs), level - costs.min()))

    def at(self, state: Array) -> Array:
        """V at one state, in JAX."""
        return _value(self.model, self.approximation, self.coefficients, state)

    def _bound(self, call: Any, model: Process) -> Any:
        return functools.partial(call, model, self.approximation, jax.device_put(self.coefficients))

    def evaluate(self, states: np.ndarray) -> np.ndarray:
        """V at the states `[N, D]`."""
        return in_blocks(self._bound(_values, self.model), states)

    def stages(
        self,
        model: Process,
        states: np.ndarray,
        among: Best | None = None,
        width: float = np.inf,
        steps: int = GOLDEN_STEPS,
    ) -> Best:
        """The best stage from each state, `among` the survivors of an earlier search.

        See `Window` for the `width` and the `steps`.
        """
        call = self._bound(_few_stages if len(self.values) <= _FEW_NODES else _many_stages, model)
        whole = np.zeros(len(states), int), np.full(len(states), len(model.scanned) - 1)
        first, last = whole if among is None else (among.first, among.last)

        def block(rows: np.ndarray) -> Best:
            count, end = (last - first)[rows].max() + 1, last[rows].max() + 1
            return call(states[rows], Window(first[rows], count, end, steps, np.float64(width)))

        # A block takes as long as its widest window, so like ones go together.
        order = np.argsort(last, kind="stable")
        places = np.argsort(order)
        best = Best(*(part[places] for part in in_blocks(block, order)))
        costs = best.cost
        if not np.isfinite(costs).all():
            at = int(np.argmin(np.isfinite(costs)))
            raise ModelError(
                f"{name_state(model, states[at])}: the best value is {model.sign * costs[at]}; "
                "every state needs an admissible action, and all of those need finite rewards and "
                "next states, and weights or hazards that are not negative"
            )
        return best

    def backup(self, model: Process, states: np.ndarray) -> Backup:
        """T V at the states `[N, D]`. Interventions that lead to one state share its stage."""
        costs, moved = in_blocks(functools.partial(_openings, self.model), states)
        moved = np.where(costs[..., None] == np.inf, states[:, None], moved)
        distinct, index = np.unique(moved.reshape(-1, states.shape[1]), axis=0, return_inverse=True)
        stages, actions, *_ = self.stages(model, distinct)
        index = index.reshape(costs.shape)
        rows, totals = np.arange(len(states)), costs + stages[index]
        best = totals.argmin(1)
        chosen = index[rows, best]
        return Backup(totals[rows, best], best, distinct[chosen], np.asarray(actions)[chosen])
