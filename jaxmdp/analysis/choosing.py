"""Taking a policy's actions for a batch of states: by a look-up, or by a draw."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, namespace, pytree, take
from jaxmdp.errors import ModelError
from jaxmdp.models.base import Model
from jaxmdp.models.mixed import row_states
from jaxmdp.models.policies import each_step


@pytree
class _LookUp:
    """Choices and the caller's action numbers, `[rows, S]`. The last row serves all later steps."""

    choices: Array
    actions: Array

    def choose(self, key: Array, step: Array, states: Array) -> tuple[Array, Array, Array]:
        """The choices, the actions, and the key that is left for the transitions."""
        row = jnp.minimum(step, len(self.choices) - 1)
        return take(self.choices[row], states), take(self.actions[row], states), key


def looking_up(model: Model, choices: Array) -> _LookUp:
    """For checked choices `[rows, S]`."""
    return _LookUp(choices, each_step(model.to_policy, choices).astype(np.int32))


@pytree
class _Draw:
    """A randomised policy as running sums within each state, in which a draw is found by bisection.

    Attributes:
        running: `[rows, slots]`, with the slots of pair data sorted by state.
        starts: `[S + 1]`: where each state's slots begin.
        choices, actions: of each slot.
    """

    running: Array
    starts: Array
    choices: Array
    actions: Array

    def choose(self, key: Array, step: Array, states: Array) -> tuple[Array, Array, Array]:
        """As `_LookUp.choose`."""
        own_key, key = jax.random.split(key)
        running = self.running[jnp.minimum(step, len(self.running) - 1)]
        first, last = take(self.starts, states), take(self.starts, states + 1) - 1
        draw = (1 - jax.random.uniform(own_key, states.shape, running.dtype)) * take(running, last)

        def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = low + (high - low) // 2
            beyond = (low < high) & (take(running, middle) < draw)
            return jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)

        slots = lax.while_loop(lambda span: (span[0] < span[1]).any(), halve, (first, last))[0]
        return take(self.choices, slots), take(self.actions, slots), key


def drawing(model: Model, chances: Array) -> _Draw:
    """For checked rows of pair data."""
    if model.partition is not None:
        raise ModelError("a sharded model is not simulated; simulate the model that it came from")
    owners, width = row_states(model), chances.shape[2]
    xp = namespace(owners)
    order = xp.argsort(owners, stable=True).astype(np.int32)
    slots = (order[:, None] * width + xp.arange(width, dtype=np.int32)[None]).reshape(-1)
    states = xp.repeat(owners[order], width)
    starts = xp.searchsorted(states, xp.arange(model.n_states + 1, dtype=np.int32))
    named = None if model.table is None else model.table.layout.slot_actions
    actions = slots % width if named is None else xp.asarray(named).reshape(-1)[slots]
    running = _running_sums(as_array(chances).reshape(len(chances), -1), slots, states)
    choices = slots - states * width
    return _Draw(running, starts.astype(np.int32), choices, actions.astype(np.int32))


@jax.jit
def _running_sums(chances: Array, slots: Array, states: Array) -> Array:
    """They rise only at a slot that has a chance, however the additions are grouped."""

    def within(combine: Callable[[Array, Array], Array], values: Array) -> Array:
        def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.where(a[1] == b[1], combine(a[0], b[0]), b[0]), b[1]

        owners = jnp.broadcast_to(states, values.shape)
        return lax.associative_scan(join, (values, owners), axis=1)[0]

    own = chances[:, slots]
    return within(jnp.maximum, jnp.where(own > 0, within(jnp.add, own), 0))
