"""Backward induction, and the bound on its rounding error.

Let the computed v_n be within e_n of the exact one, and let a backup compute each pair's Q within
delta. If no pair's discount times row sum exceeds rho, then

    e_(n+1)  =  rho max e_n + delta

bounds the next error, against the optimum and against the value of the greedy policy alike. That
holds for any backup that is monotone and commutes with constants. In an expectation the exact Q is
within d = delta + discount P e_n of the computed one, so a second expectation buys the finer

    e_(n+1)  =  max over a of (d_a - (v_(n+1) - Q_a)).

A third finds the pairs that may lead to a *ruined* state, whose value is minus infinity. They have
that value too, exactly.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array, Scalar
from jaxmdp.backend.engine import fori_loop, is_host, xnp
from jaxmdp.backend.kernels import set_row
from jaxmdp.backend.rounding import allowance, flushed, underflow, up
from jaxmdp.backend.tangents import frozen, jumps
from jaxmdp.criteria.backups import best_admissible, for_indicators, indicator, only_choice
from jaxmdp.criteria.discounted.contraction import Contraction
from jaxmdp.criteria.horizon.stepwise import Steps
from jaxmdp.criteria.scaling import common_part
from jaxmdp.models.base import Block
from jaxmdp.models.restricted import Restricted


class Kind(NamedTuple):
    """Whether to carry an error for each state, and whether a state may then be ruined."""

    by_state: bool = False
    ruin: bool = False


class Stage(NamedTuple):
    """The values with `count` steps to go, and a bound on the error of each."""

    value: Array
    error: Array
    rewards: Array
    """A reward of each state, by which to judge bounds around zero."""
    expands: Array
    """Whether some discount above 1 may have blown one error for all states up."""
    sound: Array
    """Whether all numbers were valid. If not, `count` has stopped before the step at fault."""
    count: Array  # type: ignore[assignment]


def last_stage(terminal: Array, rewards: Array, valid: Array, xp: Any) -> Stage:
    """The stage with no step to go."""
    dtype = terminal.dtype
    error = allowance(1, dtype) * xp.abs(terminal) + underflow(dtype)
    error, sound = xp.where(terminal == -np.inf, 0, error), valid & (terminal < np.inf).all()
    return Stage(terminal, error, rewards, xp.zeros((), bool), sound, xp.zeros((), np.int32))


def induct(
    steps: Steps, stage: Stage, count: Scalar, length: int, kind: Kind
) -> tuple[Stage, Array, Array]:
    """Go back over the last `count` of `length` steps.

    Returns the stage, and the values and choices `[length, S]`, with NaN and 0 where not reached.
    """

    def step(done: Array, loop: tuple[Stage, Array, Array]) -> tuple[Stage, Array, Array]:
        (later, values, choices), row = loop, length - 1 - done
        stage, choice = _back(steps, later, row, kind)
        return stage, set_row(values, row, stage.value), set_row(choices, row, choice)

    shape = (length, len(stage.value))
    loop = stage, xnp.full(shape, np.nan, stage.value.dtype), xnp.zeros(shape, np.int32)
    return fori_loop(xnp.int32(0), count, step, loop) if length else loop


def _back(steps: Steps, stage: Stage, step: Array, kind: Kind) -> tuple[Stage, Array]:
    """The stage before `stage`, and the choice that is made at this `step`."""
    equation, vector, dtype = steps.at(step), stage.value, stage.value.dtype
    accuracy, rates = equation.model.accuracy, equation.rates
    rate = rates.high * (1 + rates.error)
    own = allowance(accuracy.reward + 2, dtype)
    inherited = allowance(accuracy.expectation + accuracy.reward + 4, dtype)
    ruined, alive = None, np.True_
    if kind.ruin:
        equation = equation if is_host() else for_indicators(equation)
        ruined, vector = vector == -np.inf, xnp.where(vector == -np.inf, 0, vector)
    doubt = stage.error + inherited * xnp.abs(vector)
    if kind.by_state:
        # The expectation of the doubt is rounded too.
        doubt = doubt * (1 + inherited)
        value, choice, carried, alive = _backup_with_doubt(equation, vector, doubt, ruined, own)
        valid = not steps.checks_each or equation.model.valid()
    else:
        if steps.assumption is not None:
            equation = equation.with_model(equation.model.stand_ins()[-1], None)
        value, choice, valid = _backup(equation, vector, steps.checks_each)
        doubt = doubt.max()
        carried = rate * doubt
    # Lifting subnormal numbers may add as much as flushing them takes.
    spread = 2 + rates.high if kind.ruin else 1 + rate
    lost = flushed(accuracy, (xnp.abs(vector) + doubt).max()) * spread
    lost = accuracy.reward_error + lost if steps.earns else lost
    error = up(own * xnp.abs(value) + carried + lost, 9)
    if shortfall := equation.model.shortfall:
        rounded = own * xnp.abs(value).max() + rate * inherited * xnp.abs(vector).max() + lost
        error = up(error + shortfall * rounded, 9)
    error = xnp.where((stage.error < np.inf).all(), xnp.where(alive, error, 0), np.inf)
    sound = stage.sound & valid & (xnp.isfinite(value) | ~alive).all()
    sound &= (rates.low >= 0) & (rates.high < np.inf)
    expands = stage.expands | (rates.high > 1 + 2 * rates.error)
    rewards = equation.follow(choice).rewards if steps.checks_each else stage.rewards
    if steps.choices is not None or steps.chances is not None:
        choice = cast(Restricted, equation.model).choice
    count = stage.count + sound.astype(np.int32)
    return Stage(value, error, rewards, expands, sound, count), choice


def _backup(equation: Contraction, vector: Array, checks: bool) -> tuple[Array, Array, Any]:
    """T v, a greedy choice, and a flag. If it `checks`, a fault spoils T v or clears the flag."""

    def visit(block: Block, future: Array) -> tuple[Any, None]:
        q = xnp.where(block.rewards < np.inf, block.rewards + future, np.inf)
        return block.best(xnp.where(block.rewards == -np.inf, -np.inf, q)), None

    model = equation.model
    if checks and model.is_linear and model.assumption is None:
        # That saves a second sweep, which would call a generated model's functions again.
        value, choice = equation.scan(visit, vector)[0]
        return value, choice, True
    value, choice = equation.backup(vector, None, False)[0]
    return value, choice, not checks or model.valid()


def _safe_q(block: Block, factors: Array, future: Array, *risk: Array) -> tuple[Array, Array]:
    """Q, and the pairs for which it is finite: those admissible that risk no ruined state."""
    usable = block.rewards != -np.inf
    if risk:
        usable &= ~((risk[0] > 0) & (factors > 0))
    return xnp.where(usable, block.rewards + factors * future, -np.inf), usable


def _backup_with_doubt(
    equation: Contraction, vector: Array, doubt: Array, ruined: Array | None, own: Array
) -> tuple[Array, Array, Array, Any]:
    """T v, a greedy choice, the most by which a pair's doubt exceeds its gap, and who survives."""

    def visit(block: Block) -> tuple[Any, None]:
        factors, (future, unsure, *risk) = equation.factors(block), block.expected
        q, usable = _safe_q(block, factors, future, *risk)
        value, choice = best_admissible(block, q) if risk else block.best(q)
        # A pair's own rounding exceeds that of the best by at most `own` times its gap.
        gap = (block.spread(value) - q) * (1 - 2 * own)
        carried = block.best(xnp.where(usable, factors * unsure - gap, -np.inf))[0]
        alive = block.total(usable.astype(np.int32)) > 0 if risk else xnp.ones(len(value), bool)
        return (value, choice, carried, alive), None

    marks = () if ruined is None else (indicator(ruined, vector.dtype),)
    return equation.over_blocks(visit, (vector, doubt, *marks))[0]


@jax.jit(static_argnames="keep_q")
def backup(equation: Contraction, vector: Array, keep_q: bool) -> tuple[Any, Array | None]:
    """`Contraction.backup` for a vector that may be minus infinity."""
    equation, ruined = for_indicators(equation), vector == -jnp.inf

    def visit(block: Block) -> tuple[Any, Array | None]:
        q, _ = _safe_q(block, equation.factors(block), *block.expected)
        return best_admissible(block, q), q if keep_q else None

    marks = (indicator(ruined, vector.dtype),) if equation.model.is_linear else ()
    return equation.over_blocks(visit, (jnp.where(ruined, 0, vector), *marks))


@jax.jit(static_argnames=("length", "ruin"))
def policy_values(steps: Steps, terminal: Array, length: int, ruin: bool) -> tuple[Array, Array]:
    """A policy's first value and all `[length + 1, S]`, for their derivatives, with 0 for ruin.

    The reverse pass keeps one vector a step. With one discount, what all values have in common is
    carried apart, so that it does not round their differences away. The value jumps if a new
    transition leads to a ruined state.
    """

    @jax.checkpoint
    def back(later: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], Array]:
        (offset, rest, ruined), equation = later, steps.at(step)
        if (discount := equation.constant_discount) is not None:
            common = common_part(frozen(jnp.where(ruined, rest[jnp.argmin(ruined)], rest)))
            offset, rest = discount * (offset + common), jnp.where(ruined, 0, rest - common)
        choice = only_choice(equation.model)
        rest = equation.policy_backup(choice, rest)
        if ruin:
            risk = for_indicators(equation).follow(choice).apply(ruined.astype(terminal.dtype))
            ruined = frozen(risk) > 0
            rest = jnp.where(ruined, 0, rest + jumps(jnp.where(ruined, 0, risk)))
        return (offset, rest, ruined), jnp.where(ruined, 0, offset + rest)

    barred = terminal == -jnp.inf
    last = jnp.where(barred, 0, terminal)
    if not length:
        return last, last[None]
    later: tuple[Array, ...] = jnp.zeros((), terminal.dtype), last, barred
    numbers = jnp.arange(length, dtype=np.int32)
    (offset, rest, ruined), values = jax.lax.scan(back, later, numbers, reverse=True)
    return jnp.where(ruined, 0, offset + rest), jnp.concatenate([values, last[None]])
