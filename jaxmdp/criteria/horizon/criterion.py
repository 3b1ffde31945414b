"""A fixed number of steps, solved by backward induction.

If the computed v_n is within e_n of the exact one, no pair's rate (discount times row sum) exceeds
rho, and one sweep rounds by at most delta_n, then

    e_(n+1)  <=  rho e_n + delta_n.

The same holds against the exact value of the greedy policy, so that policy loses at most 2 e_N.
"""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from jaxmdp.backend.arrays import Array, as_array, has_tracer, namespace, pytree, static
from jaxmdp.backend.rounding import allowance, underflow, unit_roundoff
from jaxmdp.backend.tangents import frozen, with_tangent
from jaxmdp.criteria.base import Criterion, Options, Runner, failed
from jaxmdp.criteria.discounted.contraction import Contraction, with_rates
from jaxmdp.criteria.discounted.criterion import Discounted
from jaxmdp.criteria.limits import proven_size, states_tolerance, tolerances
from jaxmdp.criteria.solution import Solution, Status
from jaxmdp.errors import ModelError
from jaxmdp.models import validation
from jaxmdp.models.base import Model
from jaxmdp.models.policies import admissible_pairs

_CHUNK_WORK = 1e8
"""Transitions that a concrete solve reads between two looks at the clock."""
_CHUNK_STEPS = 256


@pytree
class FiniteHorizon(Criterion):
    """Optimise the expected sum of rewards over a fixed number of steps.

    The solution's `policy` is `[steps, S]`, and `policy[0]` is the first decision. Its `value`
    is that of the first step, and can be differentiated.

    Attributes:
        steps: the number of decisions.
        discount: as for `Discounted`, except that it may be 1 or more.
        terminal: `[S]`, what the state after the last step is worth; zero by default.
        per: as for `Discounted`.
    """

    steps: int = static()
    discount: Any = 1.0
    terminal: Any = None
    _: dataclasses.KW_ONLY
    per: str | None = static(None)

    def __post_init__(self) -> None:
        if isinstance(self.steps, bool) or not isinstance(self.steps, int | np.integer):
            raise ModelError(f"steps is {self.steps!r}; give a concrete whole number")
        if self.steps < 0:
            raise ModelError(f"steps is {self.steps}; give a number from 0 upwards")

    def following(self, policy: Any) -> Criterion:
        """The criterion whose solution is the value of a policy, `[S]` or `[steps, S]`."""
        return _Followed(self.steps, self.discount, self.terminal, policy, per=self.per)

    def equation(self, model: Model) -> Contraction:
        if np.isscalar(self.discount) or getattr(self.discount, "shape", None) == ():
            discount = as_array(validation.numbers(self.discount, "the discount"), model.dtype)
            return Contraction(model, discount)
        return Discounted(self.discount, per=self.per).bind(model)

    def solve(self, model: Model, run: Runner) -> Solution:
        return self._solve(model, run, None)

    def _terminal(self, model: Model) -> Array:
        if self.terminal is None:
            return np.zeros(model.n_states, model.dtype)
        terminal = validation.per_state(self.terminal, "terminal", model.n_states)
        terminal = as_array(terminal, model.dtype)
        if not has_tracer(terminal):
            validation.refuse(
                ~np.isfinite(terminal),
                lambda state: (
                    f"state {state}: the terminal value is {terminal[state]}; give a finite number"
                ),
            )
        return model.sign * terminal

    def _solve(
        self, model: Model, run: Runner, given: Array | None, unknown: Array | None = None
    ) -> Solution:
        """Optimise, or follow the `given` choices `[steps, S]`, which fails if one is `unknown`."""
        if run.options.checkpoint is not None:
            raise ValueError("FiniteHorizon saves no checkpoint; leave checkpoint out")
        equation, terminal = self.equation(model), self._terminal(model)
        bare = equation.with_model(equation.model.bare(), None)
        fixed, start = frozen((bare, terminal))
        fixed = with_rates(fixed)[0]
        if not has_tracer(fixed.rates) and not 0 <= fixed.rates.low <= fixed.rates.high < np.inf:
            raise ModelError("a discount is negative or not finite; give numbers from 0 upwards")
        induct = _in_one_piece if run.traced else _in_chunks
        stage, choices, status = induct(fixed, start, given, self.steps, run.options)
        solution = _conclude(model, stage, choices, status, run)
        if not run.traced:
            return solution
        solution = solution if unknown is None else failed(solution, unknown)
        solved = solution.converged | (solution.status == int(Status.PRECISION))
        twin = _policy_value(bare, terminal, choices) * jnp.where(solved, 1, jnp.nan)
        names = ("value", "lower", "upper")
        moving: Any = {name: with_tangent(getattr(solution, name), twin) for name in names}
        return dataclasses.replace(solution, **moving)


@pytree
class _Followed(FiniteHorizon):
    policy: Any = None

    def solve(self, model: Model, run: Runner) -> Solution:
        policy, shape = validation.integers(self.policy, "policy"), (self.steps, model.n_states)
        if policy.shape not in (shape, shape[1:]):
            raise ModelError(f"policy has shape {policy.shape}; expected {shape[1:]} or {shape}")
        rows = policy.reshape(-1, model.n_states)
        choices = _each_step(model.to_choice, rows)
        known, choices = choices >= 0, namespace(choices).maximum(choices, 0)
        if not run.traced:
            usable = (known & np.asarray(_admitted(model.bare(), choices))).reshape(-1)
            validation.refuse(
                ~usable,
                lambda i: (
                    f"step {i // shape[1]}, state {i % shape[1]}, action {rows.flat[i]}: "
                    "the policy takes an action that is not admissible"
                ),
            )
        own = self._solve(model, run, namespace(choices).broadcast_to(choices, shape), ~known.all())
        loss = frozen(self._solve(model, run, None).upper - own.lower).max()
        return dataclasses.replace(own, policy_loss=loss * (1 + 4 * unit_roundoff(model.dtype)))


def _each_step(convert: Any, rows: Array) -> Array:
    if has_tracer(rows):
        return jax.vmap(convert)(rows)
    return np.array([convert(row) for row in rows], np.int32).reshape(rows.shape)


@jax.jit
def _admitted(model: Model, choices: Array) -> Array:
    return lax.map(lambda choice: model.follow(choice).rewards > -jnp.inf, choices)


class _Stage(NamedTuple):
    """The values with `count` steps to go, and a bound on their error."""

    value: Array
    error: Array
    sound: Array
    count: Array


@jax.jit
def _last_stage(equation: Contraction, terminal: Array) -> _Stage:
    rates, dtype = equation.rates, terminal.dtype
    sound = equation.model.valid() & (rates.low >= 0) & (rates.high < jnp.inf)
    error = allowance(1, dtype) * jnp.abs(terminal).max() + underflow(dtype)
    return _Stage(terminal, error, sound & jnp.isfinite(terminal).all(), jnp.int32(0))


@jax.jit(static_argnames="length")
def _induct(
    equation: Contraction, stage: _Stage, given: Array | None, count: Array, length: int
) -> tuple[_Stage, Array]:
    """Go back `count` steps, and fill that many rows of choices, the latest decision first."""
    dtype, accuracy = stage.value.dtype, equation.model.accuracy
    rate = equation.rates.high * (1 + equation.rates.error)
    own = allowance(accuracy.reward + 2, dtype)
    inherited = allowance(accuracy.expectation + accuracy.reward + 4, dtype)

    def step(row: Array, loop: tuple[_Stage, Array]) -> tuple[_Stage, Array]:
        stage, choices = loop
        if given is None:
            (value, choice), _ = equation.backup(stage.value, None, False)
        else:
            policy, choice = equation.follow(given[row]), given[row]
            value = policy.rewards + policy.apply(stage.value)
        size = jnp.abs(stage.value).max()
        flushed = underflow(dtype) * accuracy.expectation * (1 + size) * (1 + rate)
        rounding = own * jnp.abs(value).max() + inherited * rate * size
        error = rate * stage.error + (rounding + (accuracy.reward_error + flushed))
        error *= 1 + 10 * unit_roundoff(dtype)
        sound = stage.sound & jnp.isfinite(value).all()
        return _Stage(value, error, sound, stage.count + 1), choices.at[row].set(choice)

    first = equation.model.sweep(_first_admissible)[0]
    choices = jnp.broadcast_to(first, (length, len(first))) if given is None else given
    return (
        lax.fori_loop(jnp.int32(0), count, step, (stage, choices)) if length else (stage, choices)
    )


def _first_admissible(block: Any) -> tuple[Array, None]:
    return block.best((block.rewards > -jnp.inf).astype(jnp.float32))[1], None


def _allowed_steps(steps: int, options: Options) -> Array:
    limit = steps if options.max_iterations is None else options.max_iterations
    return as_array(namespace(limit).minimum(limit, steps), np.int32)


def _in_one_piece(
    equation: Contraction, terminal: Array, given: Array | None, steps: int, options: Options
) -> tuple[_Stage, Array, Array]:
    count, backwards = _allowed_steps(steps, options), None if given is None else given[::-1]
    stage, choices = _induct(equation, _last_stage(equation, terminal), backwards, count, steps)
    status = jnp.where(count < steps, int(Status.MAX_ITERATIONS), int(Status.CONVERGED))
    return stage, choices[::-1], status


def _in_chunks(
    equation: Contraction, terminal: Array, given: Array | None, steps: int, options: Options
) -> tuple[_Stage, Array, Array]:
    equation, limit = jax.device_put(equation), int(_allowed_steps(steps, options))
    length = int(np.clip(_CHUNK_WORK // (equation.model.work.sweep + 1), 1, _CHUNK_STEPS))
    stage, choices = _last_stage(equation, terminal), np.empty((steps, len(terminal)), np.int32)
    status = Status.MAX_ITERATIONS if limit < steps else Status.CONVERGED
    hidden, delay = (None, 2) if options.progress is None else (not options.progress, 0)
    with tqdm(total=limit, desc="solving", leave=False, disable=hidden, delay=delay) as bar:
        for done in range(0, max(limit, 1), length):
            rows = np.maximum(steps - 1 - done - np.arange(length), 0)
            count, part = min(length, limit - done), None
            if given is not None and steps:
                part = given[rows]
            stage, found = _induct(equation, stage, part, np.int32(count), length)
            choices[rows[:count]] = np.asarray(found)[:count]
            bar.update(count)
            if done + count < limit and time.monotonic() > (options.deadline or np.inf):
                status = Status.TIME_LIMIT
                break
    choices[: steps - done - count] = np.asarray(found)[max(count - 1, 0)]
    return jax.device_get(stage), choices if given is None else given, np.int32(status)


def _conclude(model: Model, stage: _Stage, choices: Array, status: Array, run: Runner) -> Solution:
    xp, unit, options = jnp if run.traced else np, unit_roundoff(model.dtype), run.options
    proven = stage.sound & (status == int(Status.CONVERGED)) & (stage.error < np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        margin = (stage.error + 2 * unit * xp.abs(stage.value)) * (1 + 4 * unit)
        lower = xp.where(proven, stage.value - margin, -np.inf)
        upper = xp.where(proven, stage.value + margin, np.inf)
        if states_tolerance(options):
            (tol, rtol), size = tolerances(options, model.dtype), proven_size(lower, upper)
            met = (upper - lower <= tol + rtol * size) | ((size == 0) & (options.tol is None))
            status = xp.where(proven & ~met.all(), int(Status.PRECISION), status)

    admissible = functools.partial(admissible_pairs, model)
    return Solution(
        xp.where(stage.sound, stage.value, np.nan),
        lower,
        upper,
        _each_step(model.to_policy, choices),
        xp.where(proven, 2 * stage.error, np.inf),
        xp.where(stage.sound, status, int(Status.INVALID)).astype(np.int32),
        stage.count,
        admissible() if model.holds_pairs else None,
        solver="BackwardInduction",
        _find_active=None if model.holds_pairs or run.traced else admissible,
    )


@jax.jit
def _policy_value(equation: Contraction, terminal: Array, choices: Array) -> Array:
    """The value of fixed choices. The reverse pass keeps one vector a step."""

    @jax.checkpoint
    def step(value: Array, choice: Array) -> tuple[Array, None]:
        policy = equation.follow(choice)
        return policy.rewards + policy.apply(value), None

    return lax.scan(step, terminal, choices, reverse=True)[0]
