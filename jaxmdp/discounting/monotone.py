"""Algorithm 4.1 of van Nunen and Wessels (1977): rising iterates, with inexact maximisation.

Each step takes a policy f with v' = T_f v >= max(v, T v - slack mu). With m and M the least and
greatest of (v' - v) / mu, rho_f the least rate of f and rho_hi the greatest of all pairs,

    v' + rho_f m / (1 - rho_f) mu  <=  v_f  <=  v*  <=  v' + (slack + rho_hi M) / (1 - rho_hi) mu

The distance between these ends the iteration. The slack is only the maximiser's word, so the
reported upper bound comes from one exact backup at the end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, as_array, has_tracer, is_traced, pytree, stored
from jaxmdp.backend.precision import in_current_precision, precision_scope
from jaxmdp.backend.rounding import allowance, distance
from jaxmdp.backend.tangents import frozen, with_tangent
from jaxmdp.criteria.base import Evidence, failed
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.derivatives.rule import with_derivatives
from jaxmdp.discounting.weights import check_arguments, contracting
from jaxmdp.driver.budget import DEFAULT_MAX_ITERATIONS, DEFAULT_TOLERANCE, Budget, Options
from jaxmdp.driver.fingerprint import Fingerprint
from jaxmdp.driver.status import Goal, decide
from jaxmdp.driver.watch import Watch
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.solve import checked_initial, checked_options, in_plain_types, warn_unless_converged

_RUNNING = int(Status.RUNNING)
_CHUNK_WORK = 2e8
"""Transitions that a concrete run reads before it returns to Python, where Ctrl-C is heard."""

Maximiser = Callable[[Array], Array]


@pytree
class MonotoneSolution(Solution):
    """A `Solution` from `monotone_iteration`.

    Attributes:
        iterate: `[S]`, the last iterate. Iterates approach the optimum from the worse side.
    """

    iterate: Array | None = None


class _Loop(NamedTuple):
    before: Array
    value: Array
    choice: Array
    iteration: Array
    status: Array


def _weights(equation: Contraction) -> Array:
    model = equation.model
    return jnp.ones(model.n_states, model.dtype) if equation.weights is None else equation.weights


def _step(equation: Contraction, choice: Array, vector: Array) -> tuple[Array, Array]:
    """T_f v, and the least rate of f."""
    policy, weights = equation.follow(stored(lambda: choice)), _weights(equation)
    carried = stored(lambda: policy.apply(weights))
    return stored(lambda: policy.rewards + policy.apply(vector)), equation.weighed(carried).min()


@jax.jit
def _start(equation: Contraction, initial: Array) -> _Loop:
    """Lower the first vector by a multiple of the weights until T v >= v."""
    (updated, _), _ = equation.backup(initial, None, False)
    weights = _weights(equation)
    vector = initial + jnp.minimum(((updated - initial) / weights).min(), 0) * (
        weights / equation.rates.gap
    )
    (_, choice), _ = equation.backup(vector, None, False)
    status = jnp.where(equation.valid(), jnp.int32(_RUNNING), jnp.int32(Status.INVALID))
    return _Loop(vector, vector, choice, jnp.int32(0), status)


@jax.jit(static_argnames="maximize")
def _advance(
    equation: Contraction,
    maximize: Maximiser | None,
    tol: Array,
    slack: Array,
    loop: _Loop,
    until: Array,
) -> _Loop:
    model, weights, rates = equation.model, _weights(equation), equation.rates

    def iterate(loop: _Loop) -> _Loop:
        kept, _ = _step(equation, loop.choice, loop.value)
        if maximize is None:
            (offered, offer), _ = equation.backup(loop.value, None, False)
            better = offered > kept + slack * weights
        else:
            policy = validation.integers(maximize(model.sign * loop.value), "the policy")
            if policy.shape != weights.shape:
                raise ModelError(f"maximize gave shape {policy.shape}; expected {weights.shape}")
            offer = model.to_choice(policy.astype(np.int32))
            offer = jnp.where(offer >= 0, offer, loop.choice)
            better = _step(equation, offer, loop.value)[0] > kept
        choice = jnp.where(better, offer, loop.choice)
        value, slowest = _step(equation, choice, loop.value)
        rise = (value - loop.value) / weights
        width = (slack + rates.high * rise.max()) / rates.gap - slowest * rise.min() / (1 - slowest)
        status = jnp.where((rise > 0).any(), _RUNNING, int(Status.PRECISION))
        # A tenth of the tolerance is left for rounding.
        status = jnp.where(width * weights.max() < 0.9 * tol, int(Status.CONVERGED), status)
        status = jnp.where(jnp.isfinite(value).all(), status, int(Status.INVALID))
        value = jnp.maximum(value, loop.value)
        return _Loop(loop.value, value, choice, loop.iteration + 1, status.astype(jnp.int32))

    return lax.while_loop(lambda s: (s.status == _RUNNING) & (s.iteration < until), iterate, loop)


def _in_chunks(
    equation: Contraction, advance: Any, first: Array, tol: float, limit: int, options: Options
) -> _Loop:
    """A concrete run. It resumes from any vector, since `_start` makes that a valid one."""
    model, rates, done, chunk = equation.model, equation.rates, 0, 1

    def describe(problem: Fingerprint) -> None:
        problem.add_model(model)
        problem.add("rates", np.array([rates.low, rates.high], np.float32))

    with Watch(options) as watch:
        if saved := watch.resume("monotone_iteration", describe):
            first = saved.shaped("vector", first.shape).astype(model.dtype)
            done = max(min(int(saved["iterations"]), limit - 1), 0)
        loop = _start(equation, first)._replace(iteration=jnp.int32(done))
        while loop.status == _RUNNING and done < limit:
            loop = advance(loop, min(done + chunk, limit))
            done, value = int(loop.iteration), np.asarray(loop.value)
            chunk = min(2 * chunk, 1 + int(_CHUNK_WORK / (model.work.sweep + 2000)))
            if loop.status == int(Status.INVALID):
                break
            excess = float((value - np.asarray(loop.before)).max() / rates.gap) / tol
            watch.note(f"step {done}", excess=excess, state={"vector": value, "iterations": done})
            if loop.status == _RUNNING and (stop := watch.stop):
                loop = loop._replace(status=jnp.int32(stop))
    return loop


@jax.jit
def _conclude(equation: Contraction, tol: Array, loop: _Loop) -> MonotoneSolution:
    model = equation.model
    exact = equation.examine(loop.before, model.admissible() if model.holds_pairs else None)
    followed, slowest = _step(equation, loop.choice, loop.before)
    measured = equation.rates._replace(
        low=slowest * (1 - 2 * allowance(model.accuracy.expectation + 3, model.dtype))
    )
    lower = dataclasses.replace(equation, rates=measured).enclose(loop.before, followed).lower
    width, goal = distance(exact.upper, lower), Goal.of(Budget(tol=tol), model.dtype)
    blame = jnp.where(2 * exact.floor.max() > 0.1 * tol, int(Status.PRECISION), int(Status.STALLED))
    stopped = (loop.status == int(Status.TIME_LIMIT)) | (loop.status == int(Status.INTERRUPTED))
    status = jnp.where(stopped, loop.status, blame)
    status = jnp.where(loop.status == _RUNNING, int(Status.MAX_ITERATIONS), status)
    solution = MonotoneSolution(
        lower / 2 + exact.upper / 2,
        lower,
        exact.upper,
        loop.choice,
        width.max(),
        decide(goal, Evidence(lower, exact.upper, width, 0 * width), status.astype(jnp.int32)),
        loop.iteration,
        exact.active,
        solver="monotone iteration",
        iterate=model.sign * loop.value,
    )
    sound = (loop.status != int(Status.INVALID)) & jnp.isfinite(exact.upper - lower).all()
    if exact.active is not None:
        active = jnp.where(sound, exact.active, model.admissible())
        solution = dataclasses.replace(solution, _active=active)
    return failed(solution, ~sound)  # type: ignore[return-value]


def monotone_iteration(
    mdp: Model,
    criterion: Discounted,
    *,
    tol: Array | float = DEFAULT_TOLERANCE,
    slack: Array | None = None,
    maximize: Maximiser | None = None,
    initial: Array | None = None,
    max_iterations: Array | int = DEFAULT_MAX_ITERATIONS,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> MonotoneSolution:
    """Improve values monotonically, with a maximisation that may be inexact.

    This is algorithm 4.1 of van Nunen and Wessels (1977). It works under `jit`, `vmap` and `grad`,
    with the derivatives of `solve`. In a concrete call Ctrl-C returns the bounds so far.

    Args:
        mdp: the model.
        criterion: a `Discounted` with no temperature.
        tol: the width of the bounds, and the policy's loss, at which to stop.
        slack: how far, in units of the weights, a chosen action may fall short of the best. It
            must be below `tol * (1 - rate) / max(weights)`, and is half of that by default.
        maximize: a JAX function from values `[S]` to a policy `[S]` within `slack` of the best.
            Steps then read only that policy's transitions and the last one's. By default a state
            keeps its action until another is better by more than `slack`.
        initial: a guess `[S]`. It is worsened as far as is needed for the iterates to be monotone.
        max_iterations: the most steps.
        progress: as for `solve`.
        time_limit: seconds, as for `solve`.
        checkpoint: a path or a `Checkpoint`, as for `solve`.

    Returns:
        A `Solution` that also has the last `iterate`. Its bounds come from one exact backup, so
        they hold even if `maximize` misses its slack.

    Raises:
        ModelError: if the problem does not contract, or has a temperature.
        ValueError: if `tol`, `slack` or `max_iterations` is out of range.

    Examples:
        >>> found = jm.discounting.monotone_iteration(jm.problems.forest(), jm.Discounted(0.9))
        >>> found.value.round(2).tolist(), bool((found.iterate <= found.upper).all())
        ([26.24, 29.48, 33.48], True)
    """
    check_arguments(mdp, criterion)
    if criterion.temperature is not None:
        raise ModelError("the monotone iteration takes a plain maximum; leave the temperature out")
    if not has_tracer(tol, max_iterations) and not (tol > 0 and max_iterations >= 0):
        raise ValueError("tol must be positive, and max_iterations from 0 upwards")
    numbers = (mdp, criterion, tol, slack, initial, max_iterations)
    options = checked_options(progress=progress, time_limit=time_limit, checkpoint=checkpoint)
    if traced := is_traced(numbers):
        options.require_concrete()
    with precision_scope(numbers):
        tol, slack, initial = frozen((tol, slack, initial))
        problem = (mdp.for_solving(), in_current_precision(criterion))
        equation = contracting(frozen(problem[0]), frozen(problem[1]), traced)
        model = equation.model
        tol = as_array(tol, model.dtype)
        room = tol * equation.rates.gap / as_array(_weights(equation)).max()
        if slack is not None and not has_tracer(slack, room) and not 0 <= slack < room:
            raise ValueError(f"slack is {slack}; for this tol it must be from 0 to {room:.3g}")
        slack = as_array(room / 2 if slack is None else slack, model.dtype)
        first = np.zeros(model.n_states) if initial is None else checked_initial(model, initial)
        first = model.sign * as_array(first, model.dtype)
        advance = functools.partial(_advance, equation, maximize, tol, slack)
        if traced:
            loop = advance(_start(equation, first), max_iterations)
        else:
            limit = int(min(max_iterations, 2**30))
            loop = _in_chunks(equation, advance, first, float(tol), limit, options)
        solution = _conclude(equation, tol, loop)
        active = None if solution._active is None else model.from_pair_data(solution._active, False)
        policy = model.to_policy(solution.policy)
        solution = dataclasses.replace(solution, policy=policy, _active=active)
        solution = solution if model.sign > 0 else solution._negated()  # type: ignore[assignment]
    if traced:
        moving = with_derivatives(*problem, solution)
        iterate = with_tangent(solution.iterate, moving.value)
        return dataclasses.replace(cast(MonotoneSolution, moving), iterate=iterate)
    solution = in_plain_types(solution)
    stalled = solution.status == Status.STALLED
    return warn_unless_converged(solution, "maximize misses its slack" if stalled else None)
