"""Which equation carries the derivatives of each criterion."""

import jax
import jax.numpy as jnp

from jaxmdp.backend.arrays import Array, as_array
from jaxmdp.criteria.average.bias import BiasOptimal
from jaxmdp.criteria.average.criterion import Average
from jaxmdp.criteria.base import Criterion, Equation
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.discounted.soft import Soft, log_softmax
from jaxmdp.criteria.total.criterion import Total
from jaxmdp.criteria.total.ending import state_set
from jaxmdp.criteria.total.reach import Reach
from jaxmdp.derivatives.fixed_point import discounted_value, reach_value, total_value
from jaxmdp.derivatives.gain import gain_and_bias
from jaxmdp.derivatives.linear import only_if
from jaxmdp.driver.loop import bare
from jaxmdp.models.base import Model
from jaxmdp.models.restricted import Restricted

Answer = dict[str, Array]


def differentiable_answer(
    model: Model, criterion: Criterion, value: Array, policy: Array, solved: Array
) -> Answer:
    """Arrays with the derivatives of the solution's fields of these names, in the caller's sign."""
    choice = jnp.maximum(model.to_choice(policy), 0)
    finite = jnp.isfinite(value)
    value = model.sign * jnp.where(finite, value, 0)
    if isinstance(criterion, Total):
        ended = state_set(model, criterion.target, "target") | ~finite
        return {"value": model.sign * total_value(model.bare(), choice, value, ended)}
    if isinstance(criterion, Reach):
        sets = (state_set(model, getattr(criterion, name), name) for name in ("target", "avoid"))
        return {"value": model.sign * reach_value(model.bare(), choice, value, *sets)}
    if isinstance(criterion, Average):
        return _average(model, criterion, choice, solved)
    if isinstance(criterion, BiasOptimal):
        one = jnp.ones((), model.dtype)
        gain, terms, _ = gain_and_bias(model.bare(), choice, one, solved, criterion.order)
        stacked = model.sign * jnp.stack(terms)
        return {"value": model.sign * gain, "bias": stacked[0], "terms": stacked[1:]}
    bind = criterion.bind if isinstance(criterion, Discounted) else criterion.equation
    return _fixed_point(bind(model), choice, value)


def _fixed_point(equation: Equation, choice: Array, value: Array) -> Answer:
    model, value = equation.model, discounted_value(bare(equation), choice, value)
    answer = {"value": model.sign * value}
    if isinstance(equation, Soft) and model.holds_pairs and not isinstance(model, Restricted):
        answer["log_probabilities"] = model.from_pairs(log_softmax(bare(equation), value), 0)
    return answer


def _average(model: Model, criterion: Average, choice: Array, solved: Array) -> Answer:
    durations = as_array(1 if criterion.durations is None else criterion.durations, model.dtype)
    if durations.ndim:
        durations = model.pick(model.to_pairs(durations), choice)
    gain, (bias,), endings = gain_and_bias(model.bare(), choice, durations, solved, None)
    # The relative values of different classes are not tied to one another.
    defined = endings == 1
    if not model.stochastic:
        defined &= (jax.lax.stop_gradient(gain) == 0).all()
    bias = only_if(defined, bias - bias[0] if model.stochastic else bias)
    return {"value": model.sign * gain, "bias": model.sign * bias}
