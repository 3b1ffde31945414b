"""Backward induction in which the model, or the set of usable pairs, changes with the step.

That serves a randomised policy, whose mixture may differ at each step, and a terminal value of
minus infinity. A pair that may lead to a state of that value has it too, which the graph decides
exactly. Among the other pairs the bound is that of `induction.py`, with an error for each state.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmdp.backend.arrays import Array, namespace, pytree
from jaxmdp.backend.rounding import allowance, flushed, underflow, up
from jaxmdp.backend.tangents import frozen, jumps
from jaxmdp.criteria.backups import best_admissible, indicator, only_choice, without_subnormals
from jaxmdp.criteria.base import Runner
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.horizon.induction import Outcome, Stage
from jaxmdp.criteria.scaling import common_part
from jaxmdp.criteria.solution import Status
from jaxmdp.models.base import Block, Model
from jaxmdp.models.mixed import mix
from jaxmdp.models.policies import best_rewards
from jaxmdp.models.restricted import Restricted


@pytree
class Steps:
    """An equation, and the policy that is followed in it, if any. A single row serves every step.

    Attributes:
        choices: `[rows, S]`.
        chances: a randomised policy, as rows of pair data.
    """

    equation: Contraction
    choices: Array | None = None
    chances: Array | None = None

    def at(self, step: Array) -> Contraction:
        """The equation of one step. Under a policy its model has one action a state."""
        model, discount = self.equation.model, self.equation.discount
        if self.chances is not None:
            return Contraction(
                mix(model, _row(self.chances, step), self.equation.pair_data), discount
            )
        if self.choices is not None:
            choice = _row(self.choices, step)
            return Contraction(Restricted(model, choice), self.equation.policy_discount(choice))
        return self.equation

    def __call__(self, step: Array) -> tuple[Model, Array]:
        """The model and the discount of one step of a policy."""
        equation = self.at(step)
        return equation.model, equation.discount


def _row(rows: Array, step: Array) -> Array:
    return jnp.asarray(rows)[jnp.minimum(step, len(rows) - 1)]


def induce(steps: Steps, terminal: Array, length: int, run: Runner) -> Outcome:
    """Go back over as many of the `length` steps as the budget allows."""
    limit = length if run.options.max_iterations is None else run.options.iteration_limit
    count = namespace(limit).minimum(limit, length).astype(np.int32)
    stage, rewards, first = _last_stage(steps.equation, terminal)
    if run.traced:

        def back(stage: Stage, step: Array) -> tuple[Stage, Array]:
            return lax.cond(
                stage.count < count, _back, lambda *_: (stage, first), steps, stage, step
            )

        stage, choices = lax.scan(back, stage, jnp.arange(length, dtype=np.int32), reverse=True)
        short = Status.MAX_ITERATIONS
    else:
        steps, choices = jax.device_put(steps), np.tile(np.array(first), (length, 1))
        for done in run.chunks(int(count), 1):
            step = length - 1 - done
            stage, choices[step] = _back(steps, stage, np.int32(step))
        stage, rewards = jax.device_get((stage, rewards))
        short = Status.TIME_LIMIT if stage.count < count else Status.MAX_ITERATIONS
    xp = namespace(stage)
    ended = xp.where(stage.count < length, np.int32(short), np.int32(Status.CONVERGED))
    return Outcome(stage, choices, xp.where(stage.sound, ended, np.int32(Status.INVALID)), rewards)


@jax.jit
def _last_stage(equation: Contraction, terminal: Array) -> tuple[Stage, Array, Array]:
    rates, dtype = equation.rates, terminal.dtype
    sound = equation.model.valid() & (rates.low >= 0) & (rates.high < jnp.inf)
    error = allowance(1, dtype) * jnp.abs(terminal) + underflow(dtype)
    error = jnp.where(terminal == -jnp.inf, 0, error)
    stage = Stage(terminal, error, sound & (terminal < jnp.inf).all(), jnp.zeros((), np.int32))
    return stage, *best_rewards(equation.model)


def _safe_q(block: Block, factors: Array, future: Array, risk: Array) -> tuple[Array, Array]:
    """Q, and the pairs for which it is finite: those admissible that risk no ruined state."""
    usable = (block.rewards != -jnp.inf) & ~((risk > 0) & (factors > 0))
    return jnp.where(usable, block.rewards + factors * future, -jnp.inf), usable


@jax.jit
def _back(steps: Steps, stage: Stage, step: Array) -> tuple[Stage, Array]:
    """The stage before `stage`, and the choice that is made at this `step`."""
    equation = without_subnormals(steps).at(step)
    dtype, accuracy = stage.value.dtype, equation.model.accuracy
    own = allowance(accuracy.reward + 2, dtype)
    inherited = allowance(accuracy.expectation + accuracy.reward + 4, dtype)
    ruined = stage.value == -jnp.inf
    vector = jnp.where(ruined, 0, stage.value)
    doubt = (stage.error + inherited * jnp.abs(vector)) * (1 + inherited)

    def visit(block: Block) -> tuple[Any, None]:
        factors, (future, unsure, risk) = equation.factors(block), block.expected
        q, usable = _safe_q(block, factors, future, risk)
        value, choice = best_admissible(block, q)
        gap = (block.spread(value) - q) * (1 - 2 * own)
        carried = block.best(jnp.where(usable, factors * unsure - gap, -jnp.inf))[0]
        return (value, choice, carried, block.total(usable.astype(np.int32)) > 0), None

    vectors = (vector, doubt, indicator(ruined, dtype))
    value, choice, carried, alive = equation.over_blocks(visit, vectors)[0]
    lost = flushed(accuracy, (jnp.abs(vector) + doubt).max()) * (2 + steps.equation.rates.high)
    error = up(own * jnp.abs(value) + carried + (accuracy.reward_error + lost), 9)
    error = jnp.where((stage.error < jnp.inf).all(), jnp.where(alive, error, 0), jnp.inf)
    sound = stage.sound & (jnp.isfinite(value) | ~alive).all()
    choice = equation.model.choice if isinstance(equation.model, Restricted) else choice
    return Stage(value, error, sound, stage.count + 1), choice


@jax.jit(static_argnames="keep_q")
def backup(equation: Contraction, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
    """`Contraction.backup` for a vector that may be minus infinity."""
    equation, ruined = without_subnormals(equation), vector == -jnp.inf

    def visit(block: Block) -> tuple[Any, Array | None]:
        q, _ = _safe_q(block, equation.factors(block), *block.expected)
        return best_admissible(block, q), q if keep_q else None

    vectors = (jnp.where(ruined, 0, vector), indicator(ruined, vector.dtype))
    return equation.over_blocks(visit, vectors)


def policy_value(steps: Steps, terminal: Array, length: int) -> Array:
    """`induction.policy_value` for any policy, with zero for minus infinity.

    The value jumps if a new transition leads to a state that is worth minus infinity.
    """
    discount = steps.equation.constant_discount

    @jax.checkpoint
    def back(later: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], None]:
        (offset, rest, ruined), equation = later, steps.at(step)
        if discount is not None:
            common = common_part(frozen(jnp.where(ruined, rest[jnp.argmin(ruined)], rest)))
            offset, rest = discount * (offset + common), jnp.where(ruined, 0, rest - common)
        policy = equation.follow(only_choice(equation.model))
        risk = policy.apply(ruined.astype(terminal.dtype))
        ruined = frozen(risk) > 0
        rest = policy.rewards + policy.apply(rest) + jumps(jnp.where(ruined, 0, risk))
        return (offset, jnp.where(ruined, 0, rest), ruined), None

    barred = terminal == -jnp.inf
    last: tuple[Array, ...] = jnp.zeros((), terminal.dtype), jnp.where(barred, 0, terminal), barred
    offset, rest, ruined = lax.scan(back, last, jnp.arange(length, dtype=np.int32), reverse=True)[0]
    return jnp.where(ruined, 0, offset + rest)
