"""The implicit rule: if v = T(theta, v), then (I - dT/dv) dv = dT/dtheta dtheta."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.backend.rounding import allowance
from jaxmdp.criteria.base import Equation
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.discounted.soft import Soft
from jaxmdp.derivatives.linear import solve_linear
from jaxmdp.graph.classes import distances, recurrent_classes
from jaxmdp.models.base import Model
from jaxmdp.models.restricted import Restricted
from jaxmdp.models.table.model import Table


def push(function: Callable[[Any], Any], tree: Any, tangents: Any, factor: Array = None) -> Any:
    """`jax.jvp` along the leaves whose tangents are not symbolic zeros, each times `factor`."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: tangent if factor is None else tangent * factor.astype(tangent.dtype)
        for index, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def along(moved: dict[int, Array]) -> Any:
        return function(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(along, ({index: leaves[index] for index in moving},), (moving,))


@jax.custom_jvp
def root(system: Any, value: Array) -> Array:
    """`value`, as the fixed point of `system.update`. Its own tangent is ignored."""
    return value


def _root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    system, value = primals[0], root(*primals)
    change = push(lambda moved: moved.update(value), system, tangents[0])[1]
    return value, system.invert(value, change)


root.defjvp(_root_rule, symbolic_zeros=True)


@pytree
class UnderPolicy:
    """An equation under the policy that was found, or its softmax if it has a temperature."""

    equation: Equation
    choice: Array

    def update(self, value: Array) -> Array:
        if isinstance(self.equation, Soft):
            return self.equation.backup(value, None, False)[0][0]
        policy = self.equation.follow(self.choice)
        return policy.rewards + policy.apply(value)

    def invert(self, value: Array, right: Array) -> Array:
        """Solve x = right + apply(x).

        With one discount b the constant vector is the slowest mode. Adding b mean(x) to the left
        takes it out, so that the work and the accuracy depend on mixing and not on b.
        """
        equation = self.equation
        apply = (
            (equation.at(value) if isinstance(equation, Soft) else equation)
            .follow(self.choice)
            .apply
        )
        band = _bandwidth(equation.model)
        if not _has_one_discount(equation) or (band is not None and right.dtype == np.float64):
            return solve_linear(lambda x: x - apply(x), right, band)
        assert isinstance(equation, Contraction)
        discount = equation.discount
        rest = solve_linear(lambda x: x - apply(x) + discount * x.mean(), right)
        return rest + discount / (1 - discount) * rest.mean()


def _bandwidth(model: Model) -> int | None:
    stored = model.base if isinstance(model, Restricted) else model
    return stored.rows.bandwidth if isinstance(stored, Table) else None


def _has_one_discount(equation: Equation) -> bool:
    return (
        isinstance(equation, Contraction)
        and equation.model.stochastic
        and equation.pair_data is None
        and not jnp.ndim(equation.discount)
    )


@pytree
class Undiscounted:
    """v = r + P v under one policy, with the value of the `fixed` states held."""

    model: Model
    choice: Array
    fixed: Array
    earns: Array
    """Whether rewards count."""

    def update(self, value: Array) -> Array:
        chain = self.model.follow(self.choice)
        rewards = jnp.where(self.earns & ~self.fixed, chain.rewards, 0)
        return jnp.where(self.fixed, 0, rewards + chain.expect(value))

    def invert(self, value: Array, right: Array) -> Array:
        expect = self.model.follow(self.choice).expect
        return solve_linear(
            lambda x: x - jnp.where(self.fixed, 0, expect(x)), right, _bandwidth(self.model)
        )


def may_stop(model: Model, expect: Callable[[Array], Array]) -> Array:
    """The states whose row falls short of one by more than rounding."""
    if model.stochastic:
        return jnp.zeros(model.n_states, bool)
    deficit = 1 - expect(jnp.ones(model.n_states, model.dtype))
    return deficit > allowance(model.accuracy.expectation, model.dtype)


@jax.jit
def discounted_value(equation: Equation, choice: Array, value: Array) -> Array:
    """`value`, with the derivatives of the equation's fixed point."""
    return root(UnderPolicy(equation, choice), value)


@jax.jit
def total_value(model: Model, choice: Array, value: Array, ended: Array) -> Array:
    """The same for a sum of rewards up to the `ended` states.

    The policy's recurrent states are held: any reward there would make the sum infinite.
    """
    expect = lax.stop_gradient(model).follow(choice).expect
    going = distances(expect, ended | may_stop(model, expect), model.dtype) < 0
    fixed = ended | (recurrent_classes(expect, going, model.dtype) >= 0)
    return root(Undiscounted(model, choice, fixed, jnp.array(True)), value)


@jax.jit
def reach_value(model: Model, choice: Array, value: Array, target: Array, avoid: Array) -> Array:
    """The same for a probability. The states from which the policy cannot arrive are held."""
    expect = lax.stop_gradient(model).follow(choice).expect
    hopeless = distances(lambda x: jnp.where(avoid, 0, expect(x)), target, model.dtype) < 0
    return root(Undiscounted(model, choice, target | hopeless, jnp.array(False)), value)
