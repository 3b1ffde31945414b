"""Which equation carries the derivatives of each criterion."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmdp.arrays import Array
from jaxmdp.criteria.base import Criterion
from jaxmdp.criteria.discounted import Discounted
from jaxmdp.criteria.soft import Soft
from jaxmdp.derivatives.fixed_point import discounted_value
from jaxmdp.driver import bare
from jaxmdp.models.base import Model
from jaxmdp.models.restricted import Restricted


def differentiates_directly(criterion: Criterion) -> bool:
    """Whether JAX can differentiate the criterion's own computation."""
    return type(criterion).__name__ == "FiniteHorizon"


def differentiable_answer(
    model: Model, criterion: Criterion, value: Array, policy: Array, solved: Array
) -> dict[str, Array]:
    """Arrays with the derivatives of the solution's fields of these names, in the caller's sign."""
    choice = jnp.maximum(model.to_choice(policy), 0)
    finite = jnp.isfinite(value)
    value = model.sign * jnp.where(finite, value, 0)
    equation = (
        criterion.bind(model) if isinstance(criterion, Discounted) else criterion.equation(model)
    )
    value = discounted_value(bare(equation), choice, value)
    parts = {"value": model.sign * value}
    if isinstance(equation, Soft) and model.holds_pairs and not isinstance(model, Restricted):
        parts["log_probabilities"] = model.from_pairs(_log_probabilities(bare(equation), value), 0)
    return parts


@jax.jit
def _log_probabilities(equation: Any, value: Array) -> Array:
    return equation.log_probabilities(equation.normalise(value))
