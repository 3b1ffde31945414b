"""Replacing a machine when it fails or reaches a control limit m, for any law of its lifetime.

Let S be the survival function, b the interest, c the cost of a replacement and a the surcharge on
a failure. With E(m) = exp(-b m) S(m) and I(m) its integral from 0 to m, one life has the expected
discount alpha = 1 - b I and the cost g = (c + a) alpha - a E. Using the limit m for ever costs

    V_m = g / (1 - alpha) = (c + a (1 - E(m))) / (b I(m)) - (c + a)

The slope of g + alpha V has the sign of a hazard(m) - b (c + V). Its roots need not be minima, so
all limits are scanned before one root is refined. S falls, so its values at the ends of an interval
bound both E and I there, and with them V_m for every m.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, has_tracer, is_traced, pytree, static
from jaxmdp.backend.precision import precision_scope
from jaxmdp.backend.rounding import allowance, divide, exp, expm1, unit_roundoff
from jaxmdp.backend.snapshots import Trace
from jaxmdp.backend.tangents import frozen, with_tangent
from jaxmdp.criteria.solution import Status
from jaxmdp.errors import ModelError, warn_unconverged
from jaxmdp.infinite.numerics import gauss
from jaxmdp.solve import checked_options

Law = Callable[[Array], Array]
"""A JAX function from an age to the cumulative hazard, -log S."""

_FADED = 40.0
"""Ages at which -log E exceeds this are left out."""
_PANELS, _HALVINGS, _ORDER = 1024, 40, 8


def _weibull(shape: Array, scale: Array, age: Array) -> Array:
    return (age / scale) ** shape


def weibull(shape: Any, scale: Any) -> Law:
    """The Weibull law of a lifetime, as its cumulative hazard `(age / scale) ** shape`.

    Args:
        shape: a positive number. Above 1 the hazard rises with age.
        scale: a positive number, the age at which the cumulative hazard is 1.

    Returns:
        A JAX function of age. It is a pytree, so `vmap` can batch it.

    Raises:
        ModelError: if a concrete argument is not positive.

    Examples:
        >>> float(jm.infinite.weibull(2, 10)(5.0))
        0.25
    """
    if not has_tracer(shape, scale):
        if not (np.all(np.asarray(shape) > 0) and np.all(np.asarray(scale) > 0)):
            raise ModelError(f"shape is {shape} and scale {scale}; both must be positive")
        shape, scale = (
            float(x) if np.ndim(x) == 0 else np.asarray(x, float) for x in (shape, scale)
        )
    return jax.tree_util.Partial(_weibull, shape, scale)


def fading_age(law: Law, interest: Array, level: float = _FADED) -> Array:
    """An age just past the one at which the discounted chance of survival is exp(-level)."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        alive = law(middle) + interest * middle < level
        return jnp.where(alive, middle, ends[0]), jnp.where(alive, ends[1], middle)

    longest = jnp.asarray(level / interest, float)
    return lax.fori_loop(0, 60, halve, (longest * 1e-20, longest))[1]


@pytree
class ControlLimit:
    """The best age at which to replace, and the cost from a new machine on.

    Attributes:
        limit: that age. It is infinite if it is best to wait for the failure.
        value: the last iterate. Its error is that of the iteration and of Gauss's quadrature.
        lower: a proven lower bound on the optimal cost.
        upper: a proven upper bound. The two use no smoothness, and so are far wider than the
            error of `value` under a smooth law.
        iterations: the number of steps that were made.
        status: a `Status`, or its code under a transformation.
    """

    limit: Array
    value: Array
    lower: Array
    upper: Array
    iterations: Array
    status: Array

    @property
    def converged(self) -> Array:
        """Whether the iteration settled within the tolerance."""
        return self.status == int(Status.CONVERGED)


@pytree
class _TracedLaw:
    """A law as it is now. Compiled code that knew it by name would miss a change in its globals."""

    constants: Any
    parameters: Any
    trace: Trace = static()

    @classmethod
    def of(cls, law: Law) -> "_TracedLaw":
        law = law if isinstance(law, jax.tree_util.Partial) else jax.tree_util.Partial(law)
        closed = jax.make_jaxpr(lambda law, age: law(age))(law, jnp.asarray(1, float))
        return cls(closed.consts, jax.tree.leaves(law), Trace(closed.jaxpr))

    def __call__(self, age: Array) -> Array:
        return jax.core.eval_jaxpr(self.trace.jaxpr, self.constants, *self.parameters, age)[0]


class _Machine(NamedTuple):
    law: Law
    interest: Array
    cost: Array
    surcharge: Array

    def hazard(self, age: Array) -> Array:
        """-log S. Past the end of a bounded life, a law may give NaN."""
        return jnp.nan_to_num(self.law(age), nan=1e3, posinf=1e3)

    def ages(self) -> Array:
        """The ends of the panels, which are shortest near age 0."""
        even = np.linspace(0, 1, _PANELS + 1)[1:] ** 2
        shares = np.concatenate([[0], even[0] * 0.5 ** np.arange(_HALVINGS, 0, -1), even])
        return fading_age(self.hazard, self.interest) * jnp.asarray(shares, self.cost.dtype)

    def area(self, start: Array, end: Array) -> Array:
        ages, weights = gauss(start, end, _ORDER)
        return (weights * jnp.exp(-self.interest * ages - jax.vmap(self.hazard)(ages))).sum()

    def outlay(self, limit: Array) -> Array:
        """c + a (1 - E)."""
        return self.cost - self.surcharge * expm1(-self.interest * limit - self.hazard(limit))

    def slope(self, limit: Array, value: Array) -> Array:
        rate = jax.jvp(self.hazard, (limit,), (jnp.ones_like(limit),))[1]
        return self.surcharge * rate - self.interest * (self.cost + value)

    def bounds(self, ages: Array) -> tuple[Array, Array]:
        """Bounds on the least V_m, from ages that start at 0."""
        survival, whole = exp(-jax.vmap(self.hazard)(ages)), self.cost + self.surcharge
        discounts, outlays = exp(-self.interest * ages), jax.vmap(self.outlay)(ages)
        spans = discounts[:-1] * -expm1(-self.interest * jnp.diff(ages))
        most = jnp.cumsum(jnp.append(spans * survival[:-1], discounts[-1] * survival[-1]))
        least = jnp.cumsum(spans * survival[1:])
        error = allowance(len(ages) + 256, ages.dtype)
        lower = divide(outlays, most).min() * (1 - error) - whole * (1 + error)
        upper = divide(outlays[1:], least).min() * (1 + error) - whole * (1 - error)
        return jnp.maximum(lower, 0), upper


class _Loop(NamedTuple):
    value: Array
    limit: Array
    settled: Array
    iteration: Array


@jax.jit(static_argnames="method")
def _iterate(
    machine: _Machine, method: str, tol: Array, initial: Array, most: Array
) -> ControlLimit:
    dtype, whole = machine.cost.dtype, machine.cost + machine.surcharge
    unit, ages = unit_roundoff(dtype), machine.ages()
    areas = jnp.append(jnp.zeros(1, dtype), jnp.cumsum(jax.vmap(machine.area)(ages[:-1], ages[1:])))
    outlays = jax.vmap(machine.outlay)(ages)

    def best(value: Array) -> tuple[Array, Array, Array]:
        """The limit that minimises g + alpha V, with its outlay and 1 - alpha."""
        price = machine.interest * (whole + value)
        scores = outlays - price * areas
        at = scores.argmin()
        first = jnp.maximum(at - 1, 0)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            falling = (machine.slope(middle, value) < 0) & (machine.hazard(middle) < _FADED)
            return jnp.where(falling, middle, ends[0]), jnp.where(falling, ends[1], middle)

        ends = (ages[first], ages[jnp.minimum(at + 1, len(ages) - 1)])
        root = lax.fori_loop(0, 56, halve, ends)[0]
        limits = jnp.stack([ages[-1] + jnp.inf, root, ages[at]])
        outlay = jnp.stack([whole, machine.outlay(root), outlays[at]])
        area = jnp.stack([areas[-1], areas[first] + machine.area(ages[first], root), areas[at]])
        # Within rounding, no limit is preferred to a root, and a root to a scanned age.
        noise = 64 * unit * (whole + price * area) * jnp.arange(3, dtype=dtype)
        pick = (outlay - price * area + noise).argmin()
        return limits[pick], outlay[pick], machine.interest * area[pick]

    def step(loop: _Loop) -> _Loop:
        limit, outlay, gap = best(loop.value)
        change = outlay - gap * (whole + loop.value)
        # The limit 0 has the discount 1, so it can be applied once but is no policy.
        remaining = jnp.where(gap > 0, change / gap, jnp.inf)
        exact = (method == "policy") & (gap > 1e3 * unit)
        value = loop.value + jnp.where(exact, remaining, change)
        floor = 16 * unit * (whole + jnp.abs(value)) / (1 if method == "policy" else gap)
        settled = (gap > 1e3 * unit) & (jnp.abs(remaining) <= jnp.maximum(tol, floor))
        return _Loop(value, limit, settled, loop.iteration + 1)

    hazards = jax.vmap(machine.hazard)(ages)
    valid = (machine.interest > 0) & (machine.cost > 0) & (machine.surcharge >= 0)
    valid &= jnp.isfinite(whole + machine.interest + areas[-1]) & (machine.law(ages[0]) == 0)
    valid &= (hazards[1:] >= jnp.minimum(hazards[:-1], 1e3) * (1 - 64 * unit) - 64 * unit).all()
    never = whole / (machine.interest * areas[-1]) - whole
    first = jnp.where(jnp.isnan(initial), never if method == "policy" else 0, initial)
    last = lax.while_loop(
        lambda loop: valid & ~loop.settled & (loop.iteration < most),
        step,
        _Loop(first, jnp.full((), jnp.inf, dtype), jnp.array(False), jnp.int32(0)),
    )
    lower, upper = machine.bounds(ages)
    status = jnp.where(last.settled, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    return ControlLimit(
        jnp.where(valid, best(last.value)[0], jnp.nan),
        jnp.where(valid, last.value, jnp.nan),
        jnp.where(valid, lower, -jnp.inf),
        jnp.where(valid, upper, jnp.inf),
        last.iteration,
        jnp.where(valid, status, int(Status.INVALID)),
    )


@jax.jit
def _with_derivatives(machine: _Machine, found: ControlLimit) -> ControlLimit:
    """Move the limit as a root of the slope does, and the costs as V_m does at that limit."""
    fixed, finite = frozen(machine), found.limit < jnp.inf
    ages = fixed.ages()
    start = jnp.minimum(found.limit, ages[-1])

    def worth(limit: Array) -> Array:
        ends = jnp.where(ages < limit, ages, limit)
        gap = machine.interest * jax.vmap(machine.area)(ends[:-1], ends[1:]).sum()
        return machine.outlay(limit) / gap - (machine.cost + machine.surcharge)

    def slope(limit: Array) -> Array:
        return jnp.where(finite, machine.slope(limit, worth(limit)), limit - start)

    limit = lax.custom_root(slope, start, lambda _, at: at, lambda g, y: y / g(jnp.ones_like(y)))
    # Where the hazard jumps the limit is no root, and nothing says how the jump moves.
    room = unit_roundoff(ages.dtype) ** (1 / 3) * fixed.interest * (fixed.cost + found.value)
    smooth = ~finite | (jnp.abs(fixed.slope(start, found.value)) <= room)
    factor = jnp.where(found.converged & smooth, jnp.ones_like(start), jnp.nan)
    value = worth(limit)
    twins = {"limit": limit, "value": value, "lower": value, "upper": value}
    moving = {name: with_tangent(getattr(found, name), factor * twins[name]) for name in twins}
    return dataclasses.replace(found, **moving)


def control_limit(
    law: Law,
    *,
    interest: Any,
    cost: Any,
    surcharge: Any,
    method: str = "policy",
    tol: Any = 1e-10,
    initial: Any = None,
    max_iterations: Any = 100_000,
) -> ControlLimit:
    """The age at which to replace a machine that has not failed.

    It works under `jit`, `vmap` and `grad`. Derivatives need a continuous law, and are NaN if the
    run did not converge or the hazard jumps at the limit.

    Args:
        law: the cumulative hazard as a JAX function of one age, such as `weibull(2, 10)`. The
            hazard may rise, fall or do both. An infinite or NaN result means that no machine
            lives so long.
        interest: the continuous rate of discount.
        cost: what any replacement costs.
        surcharge: what a failure adds.
        method: "policy" sets the cost V to that of the best limit for V, and needs few steps.
            "value" makes one Bellman backup of V.
        tol: stop when V is this close to the cost of its best limit, or at the precision's floor.
        initial: the first V. By default "policy" starts from never replacing and "value" from 0.
        max_iterations: the most steps.

    Returns:
        A `ControlLimit`, with the age, its cost and bounds on the optimal cost. A concrete call
        warns unless it has converged.

    Raises:
        ModelError: if a number is no scalar, `interest` or `cost` is not positive, `surcharge` is
            negative, or the law does not start at 0 or ever falls.
        ValueError: if `method` is unknown, or `tol` or `max_iterations` is negative.

    Examples:
        >>> law = jm.infinite.weibull(2, 10)
        >>> best = jm.infinite.control_limit(law, interest=0.1, cost=1.0, surcharge=5.0)
        >>> round(float(best.limit), 1), bool(best.lower <= best.value <= best.upper)
        (4.9, True)
    """
    if method not in ("policy", "value"):
        raise ValueError(f'method is {method!r}; use "policy" or "value"')
    if not callable(law):
        raise TypeError(f"law is {law!r}; give a cumulative hazard, such as weibull(2, 10)")
    numbers = (interest, cost, surcharge, tol, np.nan if initial is None else initial)
    # A law may close over tracers, which only its result reveals.
    sample = law(np.ones(()))
    if any(np.ndim(number) for number in (*numbers, sample)):
        raise ModelError("control_limit takes one machine; use jax.vmap for a batch")
    checked_options(tol=tol, max_iterations=max_iterations)
    traced = is_traced(sample, numbers, max_iterations)
    with precision_scope(sample, numbers, max_iterations):
        *prices, tol, initial = (jnp.asarray(number, float) for number in numbers)
        machine = _Machine(_TracedLaw.of(law), *prices)
        result = _iterate(frozen(machine), method, frozen(tol), frozen(initial), max_iterations)
    if traced:
        return _with_derivatives(machine, result) if has_tracer(machine) else result
    *floats, iterations, code = (np.asarray(leaf)[()] for leaf in jax.tree.leaves(result))
    if code == Status.INVALID:
        raise ModelError(
            f"interest is {interest}, cost {cost} and surcharge {surcharge}; the first two must be "
            "positive and the last 0 or more, and the law must start at 0 and never fall"
        )
    if code != Status.CONVERGED:
        warn_unconverged(f"{iterations} iterations", Status(int(code)).message)
    return ControlLimit(*floats, int(iterations), Status(int(code)))  # type: ignore[call-arg, arg-type]
