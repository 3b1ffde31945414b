"""The long-run reward per step, or per unit of time. Its bounds are in `gain.py`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.arrays import Array, as_array, has_tracer, pytree
from jaxmdp.criteria.base import Criterion, Runner
from jaxmdp.criteria.drift import settle
from jaxmdp.criteria.gain import Gain
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Block, Model
from jaxmdp.solution import Solution


@pytree
class Average(Criterion):
    """Optimise the gain: the long-run expected reward per step.

    The solution's `value` and bounds are the gain of each state, and `bias` holds relative
    values. Periodic chains and several recurrent classes are allowed.

    Attributes:
        durations: the expected time that each pair takes, shaped like the pair rewards, or one
            positive number for all. The gain is then the reward per unit of time.
    """

    durations: Any = None

    def equation(self, model: Model) -> Gain:
        one, leaks = np.ones((), model.dtype), not model.stochastic
        if self.durations is None:
            return Gain(model, one, leaks=leaks)
        durations = as_array(validation.numbers(self.durations, "durations"), model.dtype)
        if durations.shape not in ((), model.pair_shape):
            raise ModelError(
                f"durations has shape {durations.shape}; expected {model.pair_shape}, one per pair"
            )
        durations = model.to_pairs(durations * np.ones(model.pair_shape, model.dtype))
        shortest, choice = map(as_array, _shortest(model.bare(), durations))
        if not has_tracer(shortest):
            validation.refuse(
                ~(shortest > 0),
                lambda state: (
                    f"state {state}, action {model.to_policy(choice)[state]}: the duration is "
                    f"{model.pick(durations, choice)[state]}; it must be positive and finite"
                ),
            )
        return Gain(model, shortest.min(), durations, leaks=leaks)

    def solve(self, model: Model, run: Runner) -> Solution:
        return settle(self.equation(model), run)


@jax.jit
def _shortest(model: Model, durations: Array) -> tuple[Array, Array]:
    """Each state's least duration, with an invalid one counted as zero, and its choice."""

    def visit(block: Block) -> tuple[Any, None]:
        usable = jnp.where((block.pairs > 0) & (block.pairs < jnp.inf), block.pairs, 0)
        least, choice = block.best(jnp.where(block.rewards != -jnp.inf, -usable, -jnp.inf))
        return (-least, choice), None

    return model.sweep(visit, pairs=durations)[0]
