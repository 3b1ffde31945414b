"""The implicit rule: if v = T(theta, v), then (I - dT/dv) dv = dT/dtheta dtheta.

The right-hand side depends on v, so v is first made the policy's value to the accuracy of the
linear solver, whatever the tolerance of the solve was.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmdp.backend.arrays import Array, pytree
from jaxmdp.backend.rounding import underflow
from jaxmdp.backend.tangents import frozen, push
from jaxmdp.criteria.base import Found, PolicyEquation, PolicySystem, proven_size
from jaxmdp.derivatives.linear import Shape, longest_round, solve_from, solve_linear

_WIDE = 1e-3
"""Values of one sign are each resolved by themselves if some is below this share of the largest."""
_GROWING = 1.001


@pytree
class _Centred:
    """A `PolicySystem` for its value less a constant `offset`, with the `sizes` of that value.

    With one discount b the constant vector is the slowest mode. Adding `deflation` = b times the
    mean to the left takes it out, so that work and accuracy depend on mixing and not on b.
    """

    system: PolicySystem
    offset: Array
    sizes: Array
    deflation: Array

    def shifted(self, values: Array) -> Array:
        discount = self.system.discount
        return values if discount is None else values - (1 - discount) * self.offset

    def invert(self, solve: Any, policy: PolicyEquation, right: Array) -> Array:
        """The x with x = right + apply(x)."""
        discount, band = self.system.discount, self.system.model.bandwidth
        if discount is None:
            return solve(lambda x: x - policy.apply(x), right, Shape(band, self.sizes))
        deflation = jnp.where(self.deflation > 0, discount, 0)
        shape = Shape(
            band if _solves_bands(self.system) else None, self.sizes, 2 / (1 - frozen(discount))
        )
        rest = solve(lambda x: x - policy.apply(x) + deflation * x.mean(), right, shape)
        return rest + deflation / (1 - discount) * rest.mean()


def _solves_bands(system: PolicySystem) -> bool:
    """A direct solve needs no deflation in float64, and deflating would spoil its band."""
    return system.model.bandwidth is not None and system.model.dtype == jnp.float64


@jax.custom_jvp
def _root(centred: _Centred, value: Array) -> Array:
    """`value`, as the fixed point of the system. Its own tangent is ignored."""
    return value


def _root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    centred, value = primals[0], _root(*primals)
    change = push(lambda moved: moved.shifted(moved.system.update(value)), centred, tangents[0])[1]
    return value, centred.invert(solve_linear, centred.system.linearised(value), change)


_root.defjvp(_root_rule, symbolic_zeros=True)


def _sizes(policy: PolicyEquation, found: Found) -> tuple[Array, Array]:
    """If the rewards have one sign, the size of each value however small, and that sign; else 0.

    Backups of a lower bound rise to those sizes with no cancellation.
    """
    rewards = policy.rewards
    sign = (rewards >= 0).all().astype(rewards.dtype) - (rewards <= 0).all().astype(rewards.dtype)

    def rise(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sizes = jnp.maximum(loop[0], sign * rewards + policy.apply(loop[0]))
        return sizes, (sizes > _GROWING * loop[0]).any(), loop[2] + 1

    start = jnp.where(found.solved, proven_size(found.lower, found.upper), 0)
    first, most = (start, (sign != 0) & found.solved, jnp.int32(0)), longest_round(len(start))
    return lax.while_loop(lambda loop: loop[1] & (loop[2] < most), rise, first)[0], sign


@jax.jit
def fixed_point(system: PolicySystem, found: Found) -> tuple[Array, Array]:
    """The system's solution, as a constant without derivatives and the rest with them."""
    still, value = frozen(system), jnp.where(found.solved, found.value, 0)
    policy = still.linearised(value)
    sizes, sign = _sizes(policy, found)
    least, most = jnp.where(sizes > 0, sizes, jnp.inf).min(), sizes.max()
    wide = (sign != 0) & (least < _WIDE * most)
    relative = jnp.maximum(jnp.maximum(sizes, least) / most, underflow(value.dtype))
    plain = wide | (system.discount is None)
    centred = _Centred(
        system=still,
        offset=jnp.where(plain, 0, value.mean()),
        sizes=jnp.where(wide, relative, 1),
        deflation=jnp.where(plain | _solves_bands(system), 0, 1),
    )
    guess = jnp.where(wide, sign * sizes, value - centred.offset)
    right = jnp.where(found.solved, centred.shifted(policy.rewards), 0)
    value = centred.invert(partial(solve_from, guess), policy, right)
    return centred.offset, _root(dataclasses.replace(centred, system=system), value)
