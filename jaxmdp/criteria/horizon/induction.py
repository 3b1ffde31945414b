"""Backward induction, and the bound on its rounding error.

Let the computed v_n be within e_n of the exact one, and let a backup compute each pair's Q within
delta. The exact Q is then within d = delta + discount P e_n of the computed one, so

    e_(n+1)  =  max over a of (d_a - (v_(n+1) - Q_a))

bounds the next error, against the optimum and against the value of the greedy policy alike. That
takes a second expectation. One number for all states needs none: e_(n+1) = rho e_n + max delta,
where no pair's discount times row sum exceeds rho.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, Scalar, namespace
from jaxmdp.backend.engine import fori_loop, host_engine, xnp
from jaxmdp.backend.kernels import set_row
from jaxmdp.backend.rounding import allowance, distance, down, flushed, underflow, up
from jaxmdp.backend.tangents import frozen
from jaxmdp.criteria.base import Evidence, Runner
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.hosting import on_either_engine
from jaxmdp.criteria.scaling import common_part
from jaxmdp.criteria.solution import Status
from jaxmdp.models.base import Block
from jaxmdp.models.policies import best_rewards

_CHUNK_WORK = 1e8
"""Transitions that a concrete solve reads between two looks at the clock."""
_CHUNK_STEPS = 256


class Stage(NamedTuple):
    """The values with `count` steps to go, and a bound on the error of each."""

    value: Array
    error: Array
    sound: Array
    count: Array  # type: ignore[assignment]


class Outcome(NamedTuple):
    """The last stage, the choices `[steps, S]`, why the run ended, and each state's best reward."""

    stage: Stage
    choices: Array
    ended: Array
    rewards: Array

    def evidence(self) -> Evidence:
        """The bounds. They are infinite unless every step was made."""
        xp, (value, error, *_) = namespace(self), self.stage
        proven = (self.ended == int(Status.CONVERGED)) & (error < np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            lower = xp.where(proven, down(value - error, 1), -np.inf)
            upper = xp.where(proven, up(value + error, 1), np.inf)
        return Evidence(lower, upper, distance(upper, lower), self.rewards)


class Induction(NamedTuple):
    """An equation with its rates, the terminal value, and any choices that are to be followed."""

    equation: Contraction
    terminal: Array
    given: Array | None
    steps: int

    @property
    def expands(self) -> Array:
        """Whether some discount above 1 may blow one error for all states up."""
        return self.equation.rates.high > 1 + 2 * self.equation.rates.error

    def run(self, run: Runner, by_state: bool, wanted: Array | bool = True) -> Outcome:
        """Go back over as many steps as the budget allows, or over none unless `wanted`."""
        options = run.options
        limit = self.steps if options.max_iterations is None else options.iteration_limit
        xp = namespace(limit, wanted)
        count = xp.where(wanted, xp.minimum(limit, self.steps), 0).astype(np.int32)
        last, rewards, first = _last_stage(self.equation, self.terminal)
        if run.traced:
            rows = self.given
            rows = xnp.broadcast_to(first, (self.steps, len(first))) if rows is None else rows
            stage, choices = _compiled(self.equation, last, rows[::-1], count, self._kind(by_state))
            choices, short = choices[::-1], Status.MAX_ITERATIONS
        else:
            stage, choices = self._in_chunks(run, last, first, int(count), by_state)
            short = Status.TIME_LIMIT if stage.count < count else Status.MAX_ITERATIONS
            rewards = np.asarray(rewards)
        xp = namespace(stage)
        ended = xp.where(stage.count < self.steps, np.int32(short), np.int32(Status.CONVERGED))
        return Outcome(
            stage, choices, xp.where(stage.sound, ended, np.int32(Status.INVALID)), rewards
        )

    def _kind(self, by_state: bool) -> tuple[bool, bool]:
        return self.given is not None, by_state

    def _in_chunks(
        self, run: Runner, stage: Stage, first: Array, limit: int, by_state: bool
    ) -> tuple[Stage, np.ndarray]:
        steps, kind = self.steps, self._kind(by_state)
        on_host = run.on_host(self.equation, limit * (1 + by_state))
        equation = on_host or jax.device_put(self.equation)
        length = int(np.clip(_CHUNK_WORK // (equation.model.work.sweep + 1), 1, _CHUNK_STEPS))
        blank = np.broadcast_to(np.asarray(first), (length, len(first)))
        choices = np.tile(blank[0], (steps, 1)) if self.given is None else np.array(self.given)
        for done in run.chunks(limit, length):
            rows, count = (
                np.maximum(steps - 1 - done - np.arange(length), 0),
                min(length, limit - done),
            )
            part = blank if self.given is None else choices[rows]
            with contextlib.nullcontext() if on_host is None else host_engine():
                induct = _compiled if on_host is None else _induct
                stage, found = induct(equation, stage, np.array(part), np.int32(count), kind)
            choices[rows[:count]] = np.asarray(found)[:count]
        if self.given is None and 0 < (done := int(stage.count)) < steps:
            choices[: steps - done] = choices[steps - done]
        return jax.device_get(stage), choices


@on_either_engine
def _last_stage(equation: Contraction, terminal: Array) -> tuple[Stage, Array, Array]:
    """The stage with no step to go, and each state's best reward with a choice that earns it."""
    rates, dtype = equation.rates, terminal.dtype
    sound = equation.model.valid() & (rates.low >= 0) & (rates.high < np.inf)
    error = allowance(1, dtype) * xnp.abs(terminal) + underflow(dtype)
    stage = Stage(terminal, error, sound & xnp.isfinite(terminal).all(), xnp.int32(0))
    return stage, *best_rewards(equation.model)


def _induct(
    equation: Contraction, stage: Stage, choices: Array, count: Scalar, kind: tuple[bool, bool]
) -> tuple[Stage, Array]:
    """Go back `count` steps, and follow or fill that many rows of choices, the latest first."""
    (follows, by_state), dtype, accuracy = kind, stage.value.dtype, equation.model.accuracy
    rate = equation.rates.high * (1 + equation.rates.error)
    own = allowance(accuracy.reward + 2, dtype)
    inherited = allowance(accuracy.expectation + accuracy.reward + 4, dtype)

    def step(row: Array, loop: tuple[Stage, Array]) -> tuple[Stage, Array]:
        stage, choices = loop
        doubt, choice = stage.error + inherited * xnp.abs(stage.value), choices[row]
        # The expectation of the doubt is rounded too.
        doubt = doubt * (1 + inherited) if by_state else doubt.max()
        if follows:
            policy = equation.follow(choice)
            value = policy.rewards + policy.apply(stage.value)
            carried = policy.apply(doubt) if by_state else rate * doubt
        elif by_state:
            value, choice, carried = _backup_with_doubt(equation, stage.value, doubt, own)
        else:
            (value, choice), carried = equation.backup(stage.value, None, False)[0], rate * doubt
        lost = flushed(accuracy, (xnp.abs(stage.value) + doubt).max()) * (1 + rate)
        error = up(own * xnp.abs(value) + carried + (accuracy.reward_error + lost), 9)
        sound = stage.sound & xnp.isfinite(value).all()
        error = xnp.where((stage.error < np.inf).all(), error, np.inf)
        return Stage(value, error, sound, stage.count + 1), set_row(choices, row, choice)

    return (
        fori_loop(xnp.int32(0), count, step, (stage, choices)) if len(choices) else (stage, choices)
    )


def _backup_with_doubt(
    equation: Contraction, vector: Array, doubt: Array, own: Array
) -> tuple[Array, Array, Array]:
    """T v, a greedy choice, and the most by which a pair's discounted doubt exceeds its gap."""

    def visit(block: Block) -> tuple[Any, None]:
        future, unsure = (equation.factors(block) * part for part in block.expected)
        allowed = block.rewards > -np.inf
        q = xnp.where(allowed, block.rewards + future, -np.inf)
        value, choice = block.best(q)
        # A pair's own rounding exceeds that of the best by at most `own` times its gap.
        gap = (block.spread(value) - q) * (1 - 2 * own)
        return (value, choice, block.best(xnp.where(allowed, unsure - gap, -np.inf))[0]), None

    return equation.over_blocks(visit, (vector, doubt))[0]


@jax.jit
def policy_value(equation: Contraction, terminal: Array, choices: Array) -> Array:
    """The value of fixed choices, for its derivatives. The reverse pass keeps one vector a step.

    With one discount, what all values have in common is carried apart, so that it does not round
    their differences away.
    """
    discount = equation.constant_discount

    @jax.checkpoint
    def step(later: tuple[Array, Array], choice: Array) -> tuple[tuple[Array, Array], None]:
        offset, rest = later
        if discount is not None:
            common = common_part(frozen(rest))
            offset, rest = discount * (offset + common), rest - common
        return (offset, equation.policy_backup(choice, rest)), None

    offset, rest = jax.lax.scan(
        step, (jnp.zeros((), terminal.dtype), terminal), choices, reverse=True
    )[0]
    return offset + rest


_compiled = jax.jit(_induct, static_argnames="kind")
