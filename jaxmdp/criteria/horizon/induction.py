"""Backward induction, and the bound on its rounding error.

Let the computed v_n be within e_n of the exact one, and let a backup compute each pair's Q within
delta. The exact Q is then within d = delta + discount P e_n of the computed one, so

    e_(n+1)  =  max over a of (d_a - (v_(n+1) - Q_a))

bounds the next error, against the optimum and against the value of the greedy policy alike. That
takes a second expectation. One number for all states needs none: e_(n+1) = rho e_n + max delta,
where no pair's discount times row sum exceeds rho.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, namespace
from jaxmdp.backend.rounding import allowance, distance, down, flushed, underflow, up
from jaxmdp.criteria.base import Evidence, Runner
from jaxmdp.criteria.discounted.contraction import Contraction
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

    def run(self, run: Runner, by_state: bool, wanted: Array = True) -> Outcome:
        """Go back over as many steps as the budget allows, or over none unless `wanted`."""
        options = run.options
        limit = self.steps if options.max_iterations is None else options.iteration_limit
        xp = namespace(limit, wanted)
        count = xp.where(wanted, xp.minimum(limit, self.steps), 0).astype(np.int32)
        last, rewards, first = _last_stage(self.equation, self.terminal)
        if run.traced:
            rows = self.given
            rows = jnp.broadcast_to(first, (self.steps, len(first))) if rows is None else rows
            stage, choices = _induct(self.equation, last, rows[::-1], count, self._kind(by_state))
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
        equation, steps = jax.device_put(self.equation), self.steps
        length = int(np.clip(_CHUNK_WORK // (equation.model.work.sweep + 1), 1, _CHUNK_STEPS))
        blank = np.broadcast_to(np.asarray(first), (length, len(first)))
        choices = np.tile(blank[0], (steps, 1)) if self.given is None else np.array(self.given)
        for done in run.chunks(limit, length):
            rows, count = (
                np.maximum(steps - 1 - done - np.arange(length), 0),
                min(length, limit - done),
            )
            part = blank if self.given is None else choices[rows]
            stage, found = _induct(equation, stage, part, np.int32(count), self._kind(by_state))
            choices[rows[:count]] = np.asarray(found)[:count]
        if self.given is None and 0 < (done := int(stage.count)) < steps:
            choices[: steps - done] = choices[steps - done]
        return jax.device_get(stage), choices


@jax.jit
def _last_stage(equation: Contraction, terminal: Array) -> tuple[Stage, Array, Array]:
    """The stage with no step to go, and each state's best reward with a choice that earns it."""
    rates, dtype = equation.rates, terminal.dtype
    sound = equation.model.valid() & (rates.low >= 0) & (rates.high < jnp.inf)
    error = allowance(1, dtype) * jnp.abs(terminal) + underflow(dtype)
    stage = Stage(terminal, error, sound & jnp.isfinite(terminal).all(), jnp.int32(0))
    return stage, *best_rewards(equation.model)


@jax.jit(static_argnames="kind")
def _induct(
    equation: Contraction, stage: Stage, choices: Array, count: Array, kind: tuple[bool, bool]
) -> tuple[Stage, Array]:
    """Go back `count` steps, and follow or fill that many rows of choices, the latest first."""
    (follows, by_state), dtype, accuracy = kind, stage.value.dtype, equation.model.accuracy
    rate = equation.rates.high * (1 + equation.rates.error)
    own = allowance(accuracy.reward + 2, dtype)
    inherited = allowance(accuracy.expectation + accuracy.reward + 4, dtype)

    def step(row: Array, loop: tuple[Stage, Array]) -> tuple[Stage, Array]:
        stage, choices = loop
        doubt, choice = stage.error + inherited * jnp.abs(stage.value), choices[row]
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
        lost = flushed(accuracy, (jnp.abs(stage.value) + doubt).max()) * (1 + rate)
        error = up(own * jnp.abs(value) + carried + (accuracy.reward_error + lost), 9)
        sound = stage.sound & jnp.isfinite(value).all()
        error = jnp.where((stage.error < jnp.inf).all(), error, jnp.inf)
        return Stage(value, error, sound, stage.count + 1), choices.at[row].set(choice)

    return (
        lax.fori_loop(jnp.int32(0), count, step, (stage, choices))
        if len(choices)
        else (stage, choices)
    )


def _backup_with_doubt(
    equation: Contraction, vector: Array, doubt: Array, own: Array
) -> tuple[Array, Array, Array]:
    """T v, a greedy choice, and the most by which a pair's discounted doubt exceeds its gap."""

    def visit(block: Block) -> tuple[Any, None]:
        future, unsure = (equation.factors(block) * part for part in block.expected)
        allowed = block.rewards > -jnp.inf
        q = jnp.where(allowed, block.rewards + future, -jnp.inf)
        value, choice = block.best(q)
        # A pair's own rounding exceeds that of the best by at most `own` times its gap.
        gap = (block.spread(value) - q) * (1 - 2 * own)
        return (value, choice, block.best(jnp.where(allowed, unsure - gap, -jnp.inf))[0]), None

    return equation.over_blocks(visit, (vector, doubt))[0]
