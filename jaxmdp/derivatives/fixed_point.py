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
from jaxmdp.backend.tangents import frozen, push
from jaxmdp.criteria.base import Found, PolicyEquation, PolicySystem, proven_size
from jaxmdp.criteria.scaling import WIDE, Shape, common_part, relative_sizes
from jaxmdp.derivatives.linear import longest_round, solve_from, solve_linear

_GROWING, _GROWING_ROUGHLY = 1.001, 2.0
"""A size is known once a backup raises it by less than this factor."""
_NEWTON_STEPS = 4
"""For an equation that is not linear. A large value has lost the digits that fix its policy."""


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
            return solve(lambda x: x - policy.apply(x), right, Shape(self.sizes, band))
        deflation = jnp.where(self.deflation > 0, discount, 0)
        shape = Shape(
            self.sizes, band if _solves_bands(self.system) else None, 2 / (1 - frozen(discount))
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


def _sizes(policy: PolicyEquation, rewards: Array, start: Array, growing: Array) -> Array:
    """The sums of the rewards' sizes. Backups of a lower bound rise to them, and cancel nothing."""

    def rise(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sizes = jnp.maximum(loop[0], jnp.abs(rewards) + policy.apply(loop[0]))
        return sizes, (sizes > growing * loop[0]).any(), loop[2] + 1

    first: tuple[Array, Array, Array] = start, jnp.array(True), jnp.int32(0)
    most = longest_round(len(start))
    return lax.while_loop(lambda loop: loop[1] & (loop[2] < most), rise, first)[0]


@jax.jit
def fixed_point(system: PolicySystem, found: Found) -> tuple[Array, Array]:
    """The system's solution, as a constant without derivatives and the rest with them."""
    still, value = frozen(system), jnp.where(found.solved, found.value, 0)
    policy = still.linearised(value)
    rewards: Array = jnp.where(found.solved, policy.rewards, 0)
    sign = (rewards >= 0).all().astype(value.dtype) - (rewards <= 0).all().astype(value.dtype)
    proven = jnp.where(found.solved, proven_size(found.lower, found.upper), 0)
    # Values of one sign may be far smaller than their bounds can show.
    faint = (sign != 0) & (proven.min() < WIDE * proven.max())
    offset = jnp.where(faint | (system.discount is None), 0, common_part(value))
    centred = _Centred(still, offset, sizes=jnp.ones_like(value), deflation=jnp.int32(0))
    rewards = centred.shifted(rewards)
    start = jnp.where(faint, proven, jnp.abs(value - offset))
    sizes = _sizes(
        policy, rewards, start, jnp.where(faint, _GROWING, _GROWING_ROUGHLY).astype(value.dtype)
    )
    relative = relative_sizes(sizes)
    deflates = (relative == 1).all() & (not _solves_bands(system))
    centred = dataclasses.replace(centred, sizes=relative, deflation=deflates.astype(jnp.int32))

    def refine(policy: PolicyEquation, guess: Array) -> Array:
        right = centred.shifted(jnp.where(found.solved, policy.rewards, 0))
        if system.discount is not None:
            guess -= jnp.where(deflates, still.discount * guess.mean(), 0)
        return centred.invert(partial(solve_from, guess), policy, right)

    def newton(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        better = refine(still.linearised(last[0]), last[1])
        return better, better

    guess = jnp.where(faint, sign * sizes, value - offset)
    if system.is_linear:
        refined = refine(policy, guess)
    else:
        refined = lax.fori_loop(0, _NEWTON_STEPS, newton, (value - offset, guess))[0]
    return offset, _root(dataclasses.replace(centred, system=system), refined)
